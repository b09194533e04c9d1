"""Runs one engine alone, so that no proof can cover up for it."""

import contextlib
from unittest import mock

import cvxcard
from cvxcard.bridge.parse import Parser
from cvxcard.strategies import auto, order


@contextlib.contextmanager
def only(search):
    row = order.Strategy(lambda model: True, search, "the engine under test")
    with mock.patch.object(order, "STRATEGIES", (row,)), mock.patch.object(auto, "prove"):
        yield


def solve_by(search, problem, **options):
    with only(search):
        return cvxcard.solve(problem, **options)


def model_of(problem):
    return Parser(problem).parse().model
