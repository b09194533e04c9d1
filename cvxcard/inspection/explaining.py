"""What cvxcard makes of a problem, in words, before anything is solved."""

from __future__ import annotations

import textwrap

import cvxpy as cp

from cvxcard.atoms.rule_atom import RuleAtom, quote
from cvxcard.bridge import survey
from cvxcard.bridge.parse import Parser
from cvxcard.running.summary import summarise
from cvxcard.strategies.methods import every_algorithm

_WIDTH = 88
_MOST_QUOTED = 6


def explain(problem: cp.Problem) -> str:
    """What was recognised, what each algorithm would solve, and why the others do not apply.

    Nothing is solved and the problem is left as it was.

    Raises:
        ModelError: For a mistake in the model or its data, as a solve would.
    """
    survey.require_problem(problem)
    roots = (problem.objective, *problem.constraints)
    atoms = [node for root in roots for node in survey.nodes(root) if isinstance(node, RuleAtom)]
    if not atoms:
        return "The problem holds no card, zero_or_at_least or within, so CVXPY solves it as it is."
    algorithms = every_algorithm()
    models = {
        keep: Parser(problem, keep_sets=keep).parse().model
        for keep in {algorithm._keeps_sets for algorithm in algorithms.values()}
    }
    applying, others = [], []
    for name, algorithm in algorithms.items():
        model = models[algorithm._keeps_sets]
        if (obstacle := algorithm._obstacle(model)) is None:
            text = algorithm._describe(model)
            applying.append(_entry(name, text[0].upper() + text[1:].removesuffix(".") + "."))
        else:
            others.append(_entry(name, obstacle))

    quoted = list(dict.fromkeys(quote(atom) for atom in atoms))
    if len(quoted) > _MOST_QUOTED:
        quoted[_MOST_QUOTED - 1 :] = [f"and {len(quoted) - _MOST_QUOTED + 1} more"]
    sections = {
        "The model": [f"  {line}" for line in summarise(models[False])],
        "Recognised": [f"  {text}" for text in quoted],
        "Algorithms that apply": applying,
        "Algorithms that do not": others,
    }
    return "\n\n".join("\n".join([title, *lines]) for title, lines in sections.items() if lines)


def _entry(name: str, text: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=f"  {name:7}",
        subsequent_indent=" " * 9,
        break_on_hyphens=False,
    )
