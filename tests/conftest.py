"""Fixtures: a watch on every bound, and those for drawing or for running what a user would."""

import contextlib
import importlib.util
import io

import pytest

from cvxcard.running.run import Run

OPTIONAL = {"distributed", "matplotlib", "pandas", "pyscipopt"}
OPTIONAL |= {"cvxportfolio", "pypfopt", "riskfolio", "skfolio"}


@pytest.fixture(autouse=True)
def beaten_bounds(monkeypatch):
    """A test fails if a point beats a bound in any of its solves, unless it clears this list."""
    beaten = []
    monkeypatch.setattr(Run, "report_beaten", lambda run, *pair: beaten.append(pair))
    yield beaten
    assert not beaten, f"false bounds, each with the cost of a point: {beaten}"


@pytest.fixture
def pyplot(monkeypatch):
    """pyplot without a screen. Figures are rendered when they are shown, and at the end."""
    pytest.importorskip("matplotlib").use("Agg")
    import matplotlib.pyplot as plt

    def show():
        try:
            for number in plt.get_fignums():
                plt.figure(number).savefig(io.BytesIO(), format="raw", dpi=30)
        finally:
            plt.close("all")

    monkeypatch.setattr(plt, "show", show)
    yield plt
    show()


@pytest.fixture
def as_a_user(request, monkeypatch, tmp_path):
    """A context in an empty folder, which skips the rest if an optional package is absent."""
    monkeypatch.chdir(tmp_path)
    if importlib.util.find_spec("matplotlib"):
        request.getfixturevalue("pyplot")

    @contextlib.contextmanager
    def context():
        try:
            yield
        except ModuleNotFoundError as error:
            if (error.name or "").partition(".")[0] not in OPTIONAL:
                raise
            pytest.skip(f"the rest needs {error.name}")

    return context
