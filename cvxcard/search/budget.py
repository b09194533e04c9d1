"""How much work the search may do. Work is counted, not timed, so one seed gives one answer."""

from __future__ import annotations

from cvxcard.run import Run

B = dict(base=4000, per=1.0, times=4, general=1e6)


def budget_for(run: Run, greedy: bool) -> float:
    """A few times the work of the convex solve, which grows with the data that it must factor."""
    program = run.model.program
    entries = program.size + program.rows.nnz + program.cone_rows.nnz
    entries += sum(term.matrix.size for term in program.hessian.terms)
    convex = B["base"] + B["per"] * min(entries, 1000 * entries**0.45)
    return run.options.effort * (B["times"] * convex + (0 if greedy else B["general"]))
