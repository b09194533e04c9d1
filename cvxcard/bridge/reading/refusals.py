"""The errors for a count in a place where it has no sound meaning. Each names a way forward."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from cvxcard.atoms.card import Card, signed_part
from cvxcard.atoms.rule_atom import RuleAtom, quote
from cvxcard.errors import ModelError


def misplaced_count(source: cp.Expression, whole: Any) -> ModelError:
    """For a source that holds a count, or that is a rule put to another use."""
    if isinstance(source, RuleAtom):
        return ModelError(
            f"{quote(whole)} takes {quote(source)} apart. Put that rule in the list of "
            "constraints as it is."
        )
    return ModelError(
        f"{quote(source)} has a count inside a nonlinear atom or a product, which has no sound "
        "meaning here. Use card only in sums with constant weights: as a limit, "
        "card(x) <= K, or as a price, cost + price * card(x)."
    )


def rescaled_limit(
    constraint: cp.Constraint, variable: cp.Variable, by_product: bool
) -> ModelError:
    """For a count that is bounded by a multiple of a scalar variable."""
    start = f"{quote(constraint)} bounds a rule by a multiple of {variable.name()}, which"
    own = (
        "To have the count paid for, add price * card(x) to the cost. To try several limits, "
        "make the limit a Parameter and call cvxcard.sweep."
    )
    if not by_product:
        return ModelError(f"{start} holds a variable. {own}")
    return ModelError(
        f"{start} holds a variable. A library that rescales its constraints writes that, as "
        "PyPortfolioOpt's max_sharpe does, and so changes the question. Maximise the ratio itself, "
        f"mean @ w / cp.norm(root.T @ w), or call cvxcard.portfolio.max_sharpe. Otherwise: {own}"
    )


def signed_under_moving_size(atom: RuleAtom) -> ModelError:
    counted = quote(signed_part(atom.args[0])[0])
    return ModelError(
        f"The size in {quote(atom)} holds a variable, which needs entries that cannot be "
        f"negative. Add {counted} >= 0, or bind one sign at a time with cp.pos and cp.neg."
    )


def count_under_count(atom: Card) -> ModelError:
    """For a limit that sets one count against another, but is no hierarchy."""
    return ModelError(
        f"{quote(atom)} bounds other counts, but its entries may be as small as one likes, and "
        "1e-300 would count. For entries that each need a parent, write "
        "card(x[children], axis=()) <= card(x[parents], axis=()). Otherwise give nonzeros a "
        f"minimum size: zero_or_at_least({quote(atom.args[0])}, 0.01)."
    )


def discrete_parent(atom: Card) -> ModelError:
    return ModelError(
        f"{quote(atom)} is a parent, and gets a tiny value where it is best at zero, but a set or "
        "an equality with an integer variable rules that out. State its smallest nonzero value: "
        f"zero_or_at_least({quote(atom.args[0])}, size)."
    )


def vanishing_count(atom: Card, role: str) -> ModelError:
    """For a count that a tiny entry could raise to the model's advantage."""
    inside, side = signed_part(atom.args[0])
    start = (
        f"{quote(atom)} is {role}, but its entries may be as small as one likes, and 1e-300 would "
        "count."
    )
    other = "Write that constraint with <=" if "equality" in role else "Use card(...) <= K alone"
    if atom.counts_pairs:
        return ModelError(f"{start} {other}.")
    counted = quote(atom.args[0] if side else inside)
    return ModelError(
        f"{start} {other}, or give nonzeros a minimum size: zero_or_at_least({counted}, 0.01)."
    )
