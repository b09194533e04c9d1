from cvxcard.algorithms.base import Algorithm
from cvxcard.exact.relaxation import relax
from cvxcard.model.rounding import nearest_support


def refine(run):
    pass


class Auto(Algorithm):
    name = "auto"

    def _obstacle(self, m):
        return None

    def _describe(self, m):
        return ""

    def _run(self, run):
        r = relax(run)
        if r.solved:
            run.offer(nearest_support(run.model.rules, r.z))
