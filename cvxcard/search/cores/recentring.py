"""The search: walk on a core around the present point, fit what the walk finds, and recentre."""

from __future__ import annotations

import math
import time
from random import Random

from cvxcard.model.rules import support_key
from cvxcard.running.run import Run, Stop, Unsuited
from cvxcard.search.cores.core import Core
from cvxcard.search.cores.engine import Engine, Fit
from cvxcard.search.walks.kicks import kick
from cvxcard.search.walks.paths import Score
from cvxcard.search.walks.walk import Start, Visit, walk
from cvxcard.utilities.arrays import Ints

SOLVE_EXPONENT = 0.7  # budgets grow as this power of the entries, as convex solves here do
_GAIN = 1e-7  # of the cost: a smaller improvement is rounding
_RELIEF = 1e-3  # of a violation: a smaller fall is no progress
_TURNS = 5  # under a time limit, exact solves take turns with this many times as much searching
_ATTEMPTS = 6  # further cores around an infeasible point, before it is given up
_WITHOUT_A_POINT = 4  # times the budget: what comes next is far slower
_WALK = 200  # units of work, for the calls around a walk
_USUAL_GAP, _MOST_ZEAL = 0.004, 3.0  # of a tight bound; the search grows in step with the gap
_HOPELESS = 30  # times the best cost: a kicked support that is so much dearer is likely infeasible
_TEMPERATURE = 0.01  # of the cost: how much worse a local optimum may be, typically, to be kicked


class Recentring:
    def __init__(self, run: Run, engine: Engine, budget: float) -> None:
        self._run, self._engine, self._budget = run, engine, budget * run.options.effort
        self._random = Random(int(run.rng.integers(2**32)))
        self._fitted: dict[bytes, Fit | float] = {}  # a number is a cutoff that it did not beat
        self._settled: set[bytes] = set()  # the supports from which no step was found
        self._walking = 0.0
        self._earlier: list[Fit] = []  # the last few that were the best
        self._offered: Fit | None = None
        self._offer_work = self._offer_seconds = self._offered_at = 0.0
        self.best: Fit | None = None

    @property
    def work(self) -> float:
        return self._engine.work + self._walking

    def run(self, supports: list[Ints], near: Fit, for_kicks: float = math.inf) -> None:
        """Descend from the best of these supports, and then from kicks, for at most that work."""
        run = self._run
        try:
            # The last one may break a limit, or have no fit. A walk from it can mend either.
            unfitted = near._replace(score=Score(), support=supports[-1])
            self._descend(self._best_of(supports, near, math.inf) or unfitted)
            if self.best is not None and not self.best.score.violation:
                self._budget = min(self._budget, self.work + for_kicks * run.options.effort)
            # In a sweep the neighbours check each other.
            self._restart_until_agreed(0.5 if run.neighbour else 1.0)
        except (Stop, KeyboardInterrupt):
            run.grant_last_solve()
            raise
        finally:
            self._offer_best()
        # A fit's tolerance may have passed a support that the exact solve turns down.
        while self._earlier and self._earlier[-1].score.cost < run.cost and not run.finished:
            run.check_time(grace=True)
            self._engine.offer(self._earlier.pop())
        run.record_best()
        if run.best is None and not run.finished:
            raise Unsuited("no feasible support was found")

    def _restart_until_agreed(self, share: float) -> None:
        """Kick and descend, until enough descents have come back to the best point."""
        current, votes, turn, found_at = self.best, 0.0, 0, 0
        share *= self._run.options.effort
        while current is not None and self.best is not None and not self._must_stop():
            if votes >= share * self._zeal() * (self._engine.habits.votes + found_at / 2):
                return
            before, turn = self.best, turn + 1
            core = self._engine.core(current, self._random)
            start = kick(core.rules, core.support, self._random, turn - found_at)
            # The model knows its centre best, so a walk on it often goes straight back there.
            walked = self._walk(core, start, 0)
            self._walking += core.tableau.work + _WALK
            walked = [
                s for s in walked[:1] if not isinstance(self._fitted.get(support_key(s)), Fit)
            ]
            ceiling = before.score.cost + _HOPELESS * abs(before.score.cost)
            ceiling = math.inf if before.score.violation else ceiling
            kicked = self._best_of(walked or [core.whole(start.support)], current, ceiling)
            if kicked is None or (kicked.score.violation and ceiling < math.inf):
                votes += 0.5 * (not walked)  # only the model has come back
                continue
            found = self._descend(kicked)
            if self.best is not before:
                votes, found_at = 0, turn
            votes += not _beats(self.best, found) and self.best is before
            leniency = _TEMPERATURE * abs(current.score.cost) * self._random.expovariate(1)
            if Score(found.score.violation, found.score.cost - leniency) <= current.score:
                current = found

    def _offer_best(self) -> None:
        """Offer the best point, if that is still to do."""
        best, run = self.best, self._run
        if best is not None and best is not self._offered and not best.score.violation:
            self._offered, before = best, run.solver.work
            started = time.perf_counter()
            if run.seconds_left() <= 0:
                run.grant_last_solve()
            self._engine.offer(best)
            self._offer_work, self._offered_at = run.solver.work - before, self.work
            self._offer_seconds = time.perf_counter() - started

    def _descend(self, fit: Fit) -> Fit:
        attempts = _ATTEMPTS
        self._note(fit)
        while support_key(fit.support) not in self._settled and not self._must_stop():
            core = self._engine.core(fit, self._random)
            supports = self._proposals(core)
            self._walking += core.tableau.work + _WALK
            cutoff = math.inf if fit.score.violation else fit.score.cost
            found = self._best_of(supports, fit, cutoff)
            if found is not None and _beats(found, fit):
                fit = found
                self._note(fit)
            elif not fit.score.violation or (attempts := attempts - 1) < 0:
                self._settled.add(support_key(fit.support))
        return fit

    def _proposals(self, core: Core) -> list[Ints]:
        habits, tableau = self._engine.habits, core.tableau
        near = tableau.neighbours() if habits.neighbours and tableau.jump(core.support) else []
        kicks = int(habits.kicks * min(self._run.options.effort, 1.0))
        walked = self._walk(core, Start(core.support), habits.patience, kicks)
        return walked + [core.whole(support) for support in near[: habits.neighbours]]

    def _walk(self, core: Core, start: Start, patience: int, kicks: int = 0) -> list[Ints]:
        visits: list[Visit] = []
        kept = self._engine.habits.visits
        for turn in range(1, kicks + 2):
            walk(core.tableau, start, self._random, patience, visits, kept, self._is_late)
            if turn <= kicks:
                start = kick(
                    core.rules, visits[0].support if visits else core.support, self._random, turn
                )
        return [core.whole(visit.support) for visit in visits]

    def _best_of(self, supports: list[Ints], near: Fit, cutoff: float) -> Fit | None:
        rules, fitted = self._run.model.rules, self._fitted
        keyed = {support_key(support): support for support in supports}
        known = {key: fitted.get(key, -math.inf) for key in keyed}
        fresh = [
            key
            for key, before in known.items()
            if isinstance(before, float) and before < cutoff and rules.allows(keyed[key])
        ]
        fits = self._engine.fit([keyed[key] for key in fresh], near, cutoff) if fresh else []
        known |= {key: fit or float(cutoff) for key, fit in zip(fresh, fits, strict=True)}
        fitted |= known
        found = [fit for fit in known.values() if isinstance(fit, Fit)]
        return min(found, key=lambda fit: fit.score, default=None)

    def _note(self, fit: Fit) -> None:
        if self.best is not None and not _beats(fit, self.best):
            return
        if self.best is not None and not self.best.score.violation:
            self._earlier = [*self._earlier[-2:], self.best]
        self.best = fit
        run = self._run
        if fit.score.violation:
            return
        is_due = (
            run.options.time_limit and self.work - self._offered_at >= _TURNS * self._offer_work
        )
        if is_due or fit.score.cost - run.bound <= run.options.gap * abs(fit.score.cost):
            self._offer_best()
            run.record_best()
        elif fit.score.cost < run.cost:
            run.record(fit.z, fit.score.cost, support=fit.support)

    def _zeal(self) -> float:
        """A factor on the votes and the budget."""
        if not self._engine.habits.has_tight_bound or self.best is None:
            return 1.0
        cost = self.best.score.cost
        usual = _USUAL_GAP * abs(cost) or math.inf
        most = 1.0 if self._run.neighbour else _MOST_ZEAL
        return min(max((cost - self._run.bound) / usual, 1 / _MOST_ZEAL), most)

    def _is_late(self) -> bool:
        return self._run.seconds_left() <= 2 * self._offer_seconds

    def _must_stop(self) -> bool:
        has_point = self.best is not None and not self.best.score.violation
        spent = self.work > self._budget * (max(self._zeal(), 1) if has_point else _WITHOUT_A_POINT)
        return spent or self._run.finished or self._is_late()


def _beats(one: Fit, other: Fit) -> bool:
    if one.score.violation or other.score.violation:
        return one.score.violation < (1 - _RELIEF) * other.score.violation
    return one.score.cost < other.score.cost - _GAIN * abs(other.score.cost)
