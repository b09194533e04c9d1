"""A branch and bound on the big-M model that owes nothing to cvxcard: CVXPY and Clarabel alone."""

import cvxpy as cp
import numpy as np

_WHOLE = 1e-7


def has_point_below(cost, rows, integers, cutoff, nodes):
    """Whether a tree of this many nodes finds a cost below `cutoff`, with these variables whole."""
    whole = cp.hstack([cp.vec(variable, order="F") for variable, _ in integers])
    most = np.concatenate([np.full(variable.size, float(top)) for variable, top in integers])
    ends = cp.Parameter(2 * whole.size)
    problem = cp.Problem(cp.Minimize(cost), [*rows, cp.hstack([-whole, whole]) <= ends])
    # CVXPY compiles twice, which shows the places of the ends in Clarabel's right side.
    sides = []
    for marks in (np.arange(1.0, ends.size + 1), np.zeros(ends.size)):
        ends.value = marks
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        sides.append(data["b"].copy())
    places = np.argsort(sides[0] - sides[1])[-ends.size :]

    waiting = [(np.zeros(whole.size), most)]
    while waiting and (nodes := nodes - 1) >= 0:
        low, high = waiting.pop()
        data["b"][places] = np.append(-low, high)
        answer = chain.solver.solve_via_data(data, False, False, {})
        if str(answer.status) != "Solved" or answer.obj_val + inverse[-1]["offset"] >= cutoff:
            continue
        if np.array_equal(low, high):
            return True
        values = np.clip(low + np.array(answer.s)[places[: whole.size]], low, high)
        fractions = np.where(np.abs(values - np.rint(values)) > _WHOLE, values % 1, 0.0)
        if not fractions.any():
            waiting.append((np.rint(values), np.rint(values)))
            continue
        column, down, up = np.argmax(fractions), high.copy(), low.copy()
        down[column], up[column] = np.floor(values[column]), np.ceil(values[column])
        waiting += [(low, down), (up, high)]
    return False
