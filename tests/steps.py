"""Runs one step of the pipeline alone, so that no other step or proof can cover up for it."""

import contextlib
from unittest import mock

import cvxcard
from cvxcard.bridge.parse import Parser
from cvxcard.strategies import auto, pipeline

LOW_RANK, NEWTON = "swaps with low-rank fits", "swaps with Newton fits"
TABLEAU, CONIC = "swaps on the tableau", "swaps with convex solves"


@contextlib.contextmanager
def only(name):
    """The local search or start of this name takes every model."""
    step = next(s for s in (*pipeline.LOCAL_SEARCHES, *pipeline.STARTS) if s.name == name)
    tables = {"CLOSED_FORMS": (), "STARTS": ()}
    tables["LOCAL_SEARCHES"] = (step._replace(applies=lambda model: True),)
    with mock.patch.multiple(pipeline, **tables), mock.patch.object(auto, "prove"):
        yield


@contextlib.contextmanager
def without_proofs():
    with mock.patch.object(pipeline, "CLOSED_FORMS", ()), mock.patch.object(auto, "prove"):
        yield


def solve_by(name, problem, **options):
    with only(name):
        return cvxcard.solve(problem, **options)


def model_of(problem):
    return Parser(problem).parse().model
