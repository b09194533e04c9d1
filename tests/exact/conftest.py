import time

import pytest

from cvxcard.bridge.parse import Parser
from cvxcard.running.options import Options
from cvxcard.running.relaxation import bound_by_rules
from cvxcard.running.run import Run
from cvxcard.running.verdict import conclude


@pytest.fixture
def prove():
    """Runs one prover alone, with no search before it, and gives the checked result."""

    def prove(problem, prover, **options):
        parsed = Parser(problem).parse()
        run = Run(parsed.model, Options(**options), time.perf_counter())
        bound_by_rules(run)
        if not run.finished:
            prover(run)
        return conclude(parsed, run, "exact")[0]

    return prove
