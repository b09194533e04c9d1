"""The cache of kernels, the notice, and the command that compiles them all."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import cvxcard
from cvxcard.__main__ import compile_kernels
from cvxcard.utilities.compiled import KERNELS

CALLER = """
from cvxcard.utilities.callee import constant
from cvxcard.utilities.compiled import kernel

@kernel
def first():
    return constant()

@kernel
def second():
    return constant()
"""
CALLEE = """
from cvxcard.utilities.compiled import inner

@inner
def constant():
    return {}
"""


def test_the_command_compiles_every_kernel():
    compile_kernels()
    ours = [k for k in KERNELS if k.py_func.__module__.startswith("cvxcard.")]
    # A kernel that a cached one calls is part of that one's code, and is not loaded itself.
    cached = [
        list(Path(k.stats.cache_path).glob(f"*.{k.py_func.__qualname__}-*.nbi")) for k in ours
    ]
    assert [k for k, files in zip(ours, cached, strict=True) if not files] == []
    assert len(ours) > 10


def test_a_change_in_any_file_compiles_anew_and_says_so_once(tmp_path):
    package = tmp_path / "cvxcard"
    shutil.copytree(
        Path(cvxcard.__file__).parent / "utilities",
        package / "utilities",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (package / "__init__.py").touch()
    (package / "utilities" / "caller.py").write_text(CALLER)

    def run(constant):
        (package / "utilities" / "callee.py").write_text(CALLEE.format(constant))
        code = "from cvxcard.utilities.caller import *; print(first() + second())"
        environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True
        )
        return int(done.stdout), done.stderr.count(b"cvxcard is compiling")

    assert [run(1), run(1), run(20)] == [(2, 1), (2, 0), (40, 1)]
