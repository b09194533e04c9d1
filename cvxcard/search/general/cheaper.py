"""For a model whose only cost is its prices: ask again and again for a cheaper feasible support.

Such a cost is flat on each support, so a quadratic model of it shows no way forward. The slack
left in the constraints does, and a search can widen that under a limit on the price.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcard.model.model import Model, Objective
from cvxcard.running.run import Run, Stop
from cvxcard.search.general.elastic import elastic


def only_prices_count(model: Model) -> bool:
    program, prices = model.program, model.rules.prices
    return bool(prices.any() and program.is_costless)


def seek_cheaper(run: Run, search: Callable[[Run], None]) -> None:
    model, rules = run.model, run.model.rules
    widened = elastic(model.program)
    widened = replace(widened, lower=np.append(model.program.lower, -1.0))
    step = np.abs(rules.prices[rules.prices != 0]).min()
    while (best := run.best) is not None and not run.finished:
        capped = replace(
            rules,
            weights=sp.csr_array(
                sp.vstack([rules.weights, sp.csr_array(rules.prices[None] / step)])
            ),
            least=np.append(rules.least, -np.inf),
            most=np.append(rules.most, rules.price(best.support) / step - 0.5),
            prices=np.zeros(len(rules.prices)),
        )
        integer = np.zeros(widened.size, bool)
        slack = Model(widened, capped, Objective(), integer, model.lifted, model.names)
        side = run.aside(slack, until=lambda found: found.cost < 0)
        side.start = np.append(best.solution.z, 0.0)
        with suppress(Stop):
            search(side)
        if side.best is not None and side.cost < 1e-8:
            run.offer(side.best.support)
        run.record_best()
        run.check_time()
        if run.best is best:
            return
