"""Packages that only some functions need."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, user: str, install: str | None = None) -> Any:
    """Import a module, or say who needs it and what to install."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"{user} needs {package}. Install it with: pip install {install or package}",
            name=package,
        ) from None
