"""The cache of kernels, the wait for the compiler, and the command that compiles them all."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import pytest

import cvxcard
from cvxcard.__main__ import compile_kernels
from cvxcard.utilities.compiled import IS_TESTED_NUMBA, KERNELS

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
# The other process compiles only once the test has let it.
MAIN = """
import pathlib, time

def compile_kernels(package):
    from cvxcard.utilities.caller import first
    for _ in range(600):
        if pathlib.Path("go").exists():
            return first()
        time.sleep(0.1)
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


@pytest.fixture
def run(tmp_path):
    """Runs code beside a package of two tiny kernels. Gives its output, and counts the notices."""
    package = tmp_path / "cvxcard"
    shutil.copytree(
        Path(cvxcard.__file__).parent / "utilities",
        package / "utilities",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (package / "__init__.py").touch()
    (package / "__main__.py").write_text(MAIN)
    (package / "utilities" / "caller.py").write_text(CALLER)

    def run(code="print(first() + second())", constant=1, before=""):
        (package / "utilities" / "callee.py").write_text(CALLEE.format(constant))
        imports = "from cvxcard.utilities.caller import *; from cvxcard.utilities.compiled import *"
        command = [sys.executable, "-c", "\n".join([dedent(before), imports, dedent(code)])]
        environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), done.stderr.count("cvxcard is compiling")

    return run


def test_a_change_in_any_file_compiles_anew_and_says_so_once(run):
    assert [run(), run(), run(constant=20)] == [("2", 1), ("2", 0), ("40", 1)]


@pytest.mark.skipif(not IS_TESTED_NUMBA, reason="this Numba gets plain njit")
def test_a_user_who_cannot_write_loads_what_the_build_has_compiled(run):
    # Modes do not bind root, so the call by which Numba tries a folder is made to fail.
    cannot_write = """
        import tempfile
        def refuse(**options):
            raise PermissionError
        tempfile.TemporaryFile = refuse
    """
    assert run("print(first())") == ("1", 1)
    assert run("print(is_ready(first), first())", before=cannot_write) == ("True 1", 0)
    assert run("print(is_ready(second), second())", before=cannot_write) == ("False 1", 1)


def test_under_a_time_limit_another_process_compiles(run):
    code = """
        def time_is_up():
            raise TimeoutError
        with compiling_in_time(time_is_up):
            try:
                first()
            except TimeoutError:
                print(is_ready(first))
        Path("go").touch()
        with compiling_in_time(lambda: None):
            print(first(), sum(first.stats.cache_hits.values()))
            print(second(), sum(second.stats.cache_hits.values()))  # which that one leaves out
    """
    assert run(code) == ("False\n1 1\n1 0", 1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_child_that_is_forked_while_a_thread_compiles_can_compile(run):
    code = """
        import gc, multiprocessing, threading
        class Pause(event.Listener):
            def on_start(self, _):
                print(gc.isenabled(), flush=True)
                started.set()
                time.sleep(0.3)
            def on_end(self, _):
                pass
        started = threading.Event()
        event.register("numba:compile", Pause())
        threading.Thread(target=first).start()
        started.wait()
        child = multiprocessing.get_context("fork").Process(target=second, daemon=True)
        child.start()
        child.join(60)
        print(child.exitcode)
    """
    assert run(code)[0].split() == ["True", "True", "0"]


def test_an_untested_numba_gets_plain_njit(run):
    later = "import numba; numba.version_info = numba.version_info._replace(short=(9, 0))"
    code = """
        fields = (1.0, 2.0)
        private = [name for name in sys.modules if name.endswith((".linking", ".references"))]
        print(first() + second(), by_reference(fields) is fields, private)
    """
    assert run(code, before=later) == ("2 True []", 1)
