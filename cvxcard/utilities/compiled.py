"""How kernels are compiled.

A user waits for the compiler once, so kernels are plain loops over arrays that the caller owns.
Without allocation Numba needs no reference counting, which halves its compile time.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from cvxcard.utilities.linking import Pipeline, linked

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise; infinities and NaNs keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


_NOTICE = (
    "cvxcard is compiling its kernels, once. That takes some seconds. To do it ahead of time, "
    "run: python -m cvxcard compile"
)
KERNELS: list[Any] = []


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it on disk."""
    # Numba names its cache by this, and would itself notice changes only to the kernel's own file.
    function.__qualname__ += f"_{_package_digest()}"
    try:
        KERNELS.append(numba.njit(cache=True, pipeline_class=Pipeline, **_OPTIONS)(function))
    except RuntimeError:  # no folder is writable: compile in each process
        KERNELS.append(numba.njit(pipeline_class=Pipeline, **_OPTIONS)(function))
    return cast(Function, KERNELS[-1])


@cache
def _package_digest() -> str:
    digest = blake2b(digest_size=6)
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It has no entry point for Python."""
    return linked(function, _OPTIONS)


class _Notice(event.Listener):
    """Numba reports a compilation only if its cache has no entry."""

    is_due = True

    def on_start(self, started: event.Event) -> None:
        if self.is_due and started.data["dispatcher"] in KERNELS:
            self.is_due = False
            print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
