from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import cvxcard
from cvxcard.utilities.blas import one_blas_thread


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


def with_two_threads():
    """Set the count, and leave other threads free to change it."""
    earlier = threadpool_limits(2, "blas")
    with threadpool_limits():
        return earlier


def test_overlapping_solves_give_the_threads_back():
    with with_two_threads(), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        with ThreadPoolExecutor(1) as reader:
            one.submit(first.__enter__).result()
            other.submit(second.__enter__).result()
            assert max(reader.submit(threads).result(), default=1) == 1
        one.submit(first.__exit__, None, None, None).result()
        other.submit(second.__exit__, None, None, None).result()
        assert threads() == before


def test_another_thread_can_set_its_own_limit_after_a_solve():
    def limited():
        with threadpool_limits(1):
            return threads()

    earlier = with_two_threads()
    with one_blas_thread():
        pass
    with earlier, ThreadPoolExecutor(1) as pool:
        assert max(pool.submit(limited).result(), default=1) == 1
