"""What must hold after the last snippet under each heading of the manual, in the page's names."""

CHECKS = {
    "docs/index.md": {
        "cvxcard": ["np.count_nonzero(w.value) == 3", "mean @ w.value >= 0.01 - 1e-9"],
    },
    "docs/extending.md": {
        "A set in a few lines": ["np.ptp(np.flatnonzero(x.value)) == 2"],
        "Optional hooks": ["np.allclose(np.abs(x.value), 1)"],
        "Low-rank completion": ["np.allclose(m.value, data, atol=1e-3)"],
    },
    "docs/algorithms/index.md": {
        "One step at a time": ["np.allclose(x.value, [3, 0, 0], atol=1e-5)"]
    },
    "docs/algorithms/dc.md": {"The method": ["np.isclose(value, -0.03125)"]},
    "docs/algorithms/conditions.md": {
        "Optimality conditions": ["report.palm_2_3 and report.rp_4 and report.swap_improves"]
    },
    "docs/algorithms/exact.md": {
        'Bounds and proofs: the tree and `algorithm="exact"`': [
            'result.status == "optimal" and result.gap <= 1e-4'
        ],
        "The MIP rewriting": ["np.isclose(rewritten.value, 8) and np.isclose(x.value[4], 2)"],
    },
    "docs/kinds/change_points.md": {"Change points": ['problem.status == "optimal"']},
    "docs/cookbook.md": {
        "Holdings": ["np.count_nonzero(w.value) == 5"],
        "Trades": ["len(result.support(w - held)) == 4 and result.value < held @ cov @ held"],
        "Fixed trading costs": [
            "np.isclose(result.value, mean @ w.value - 2 * variance.value - paid)"
        ],
        "Fees paid from the budget": ["np.isclose(spent.value, 1) and w.value.sum() < 1"],
        "The UCITS 5/10/40 rule": ["w.value[w.value > 0.05 + 1e-9].sum() <= 0.4 + 1e-7"],
        "Minimum size": ["w.value[w.value > 0].min() >= 0.1 * w.value.sum() - 1e-9 > 0"],
        "Exactly K": ["np.count_nonzero(w.value) == 15"],
        "Sectors": ["len(names) == 3 and counts.max() == 2"],
        "Longs and shorts": ["np.sum(x.value > 0) <= 5 and np.sum(x.value < 0) <= 2"],
        "Maximum Sharpe ratio": [
            "np.isclose(best, sharpe.value) and w.value[w.value > 0].min() >= 0.15 - 1e-9"
        ],
        "CVaR": [
            "np.isclose(value, np.sort(-scenarios @ w.value)[-10:].mean())",
            "np.count_nonzero(w.value) <= 5",
        ],
        "A cap on tracking error": [
            "np.sqrt((w.value - index) @ cov @ (w.value - index)) <= 0.008 * (1 + 1e-6)"
        ],
        "Fewest nonzeros": [
            "list(np.flatnonzero(x.value)) == [3, 8, 20]",
            "fewest == np.count_nonzero(w.value) <= 10",
        ],
        "Best subset with signs": ["list(result.support(beta)) == [1, 4, 15]"],
        "Buy or sell, with tax lots": [
            "np.minimum(bought.value, sold.value).max() < 1e-12 < sold.value.max()"
        ],
        "The smallest feasible K": ["smallest == np.count_nonzero(w.value) == 4"],
        "Hierarchy": ["list(np.flatnonzero(beta.value)) == [0, 2, 4, 16]"],
        "Sparse principal components": [
            "np.isclose(np.linalg.norm(v.value), 1) and np.count_nonzero(v.value) == 4"
        ],
        "Minimum spacing": ["np.diff(np.flatnonzero(spikes.value)).min() >= 4"],
        "Start-ups and minimum run lengths": [
            "np.allclose(output.value, [0, 10, 4, 4, 0, 0, 10, 10, 4, 10, 0, 0])"
        ],
        "Tiered prices": ["np.allclose(order.value, [[0, 0, 150], [0, 0, 0], [20, 0, 0]])"],
        "Change points": ["list(jumps) == [20, 35]"],
        "Rows of a matrix": ["list(np.flatnonzero(B.value.any(axis=1))) == [0, 7, 12]"],
        "A sparse antenna array": ["np.count_nonzero(gains.value) == 6"],
        "Many assets": ["np.count_nonzero(x.value) == 20"],
    },
    "docs/guide.md": {
        "Add a limit": ["np.count_nonzero(w.value) <= 5"],
        "Choose an algorithm": [
            "proven.value <= result.value * (1 + 1e-6)",
            "proven.bound >= result.bound * (1 - 1e-6)",
        ],
        "Look inside": ['table["auto"].status in ("optimal", "feasible")'],
        "Models with booleans": [
            "np.isclose(by_hand.value, result.value) and np.array_equal(on.value, w.value != 0)"
        ],
        "PyPortfolioOpt": ["sum(weight != 0 for weight in weights.values()) <= 5"],
        "skfolio": ["np.count_nonzero(weights) <= 5 and weights[weights > 0].min() >= 0.1 - 1e-9"],
        "Riskfolio-Lib": ["np.count_nonzero(chosen) <= 5"],
        "cvxportfolio": [
            "(history.h_plus.iloc[:, :-1].abs() > 1e-6).sum(axis=1).max() == 4",
            "(history.u.iloc[:, :-1].abs() > 0).sum(axis=1).max() == 2",
        ],
        "Solve again": ["np.isclose(variance, result.value)"],
    },
    "docs/frontiers.md": {
        "Sweeps": [
            'results.settings[2] == {"k": 2, "target": 0.5} and results[2].status == "infeasible"',
            "all(results[i + 3].value <= results[i].value for i in range(6))",
        ],
        "Efficient frontiers": [
            "np.isclose(high, mean.max())",
            "best.returns / best.risk >= max((two := frontiers.at(2)).returns / two.risk) - 1e-9",
        ],
    },
    "docs/kinds/linear.md": {"Linear models": ["not np.any(flow.value.min(axis=1))"]},
    "docs/kinds/integers.md": {
        "Integer variables": ["np.array_equal(lots.value, np.rint(lots.value))"]
    },
}
