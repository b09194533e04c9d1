"""The log that `verbose=True` prints, in CVXPY's manner."""

from __future__ import annotations

import math

from cvxcard.result import Result, Step

_WIDTH = 79  # as in CVXPY's log
_ALL_SHOWN, _THEN_EVERY = 20, 10  # steps: a long history is thinned out, to fit a screen or two


class Log:
    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled

    def section(self, title: str, rule: str = "-") -> None:
        if self.enabled:
            print(rule * _WIDTH, title.center(_WIDTH), rule * _WIDTH, sep="\n", flush=True)

    def line(self, text: str) -> None:
        if self.enabled:
            print(f"(cvxcard) {text}", flush=True)

    def step(self, step: Step) -> None:
        thinned = step.iteration > _ALL_SHOWN and step.iteration % _THEN_EVERY
        if not self.enabled or (thinned and step.infeasibility):
            return
        if step.iteration == 0:
            print(
                f"{'step':>5} {'value':>13} {'bound':>13} {'gap':>8} {'nonzeros':>8} "
                f"{'infeas.':>9} {'penalty':>9} {'seconds':>7}"
            )
        gap = "" if step.infeasibility else f"{relative_gap(step.cost, step.bound):.2%}"
        penalty = "" if math.isnan(step.penalty) else f"{step.penalty:.2e}"
        print(
            f"{step.iteration:5d} {step.cost:13.6e} {step.bound:13.6e} {gap:>8} {step.nonzeros:8d} "
            f"{step.infeasibility:9.2e} {penalty:>9} {step.seconds:7.2f}",
            flush=True,
        )

    def summary(self, result: Result) -> None:
        self.section("Summary")
        self.line(f"Status: {result.status}")
        self.line(f"Value: {result.value:.6e}, bound: {result.bound:.6e}, gap: {result.gap:.2%}")
        self.line(f"Solving took {result.seconds:.3e} seconds")


def relative_gap(value: float, bound: float) -> float:
    if value == bound:
        return 0.0
    return abs(value - bound) / abs(value) if value and math.isfinite(value) else math.inf
