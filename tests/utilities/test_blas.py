import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import cvxcard


def threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_a_small_solve_takes_one_thread_and_gives_the_others_back():
    rng, x, seen = np.random.default_rng(0), cp.Variable(30), []
    cost = cp.sum_squares(rng.normal(size=(40, 30)) @ x - 1)
    problem = cp.Problem(cp.Minimize(cost), [cvxcard.card(x) <= 5])
    with threadpool_limits(2, "blas"):
        before = threads()
        cvxcard.solve(problem, callback=lambda step: seen.append(threads()))
        assert threads() == before
    assert min(seen[0], default=1) == 1
