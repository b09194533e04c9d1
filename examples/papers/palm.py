"""The PALM paper.

Teng, Yang, Yu and Song's tables 1 to 3: penalty PALM and PD, with a limit and with a price.

python examples/papers/palm.py            a generated market
python examples/papers/palm.py FOLDER     OR-Library's indtrack5.txt to indtrack8.txt
"""

from _data import arguments, indtrack, portfolio, show

import cvxcard
from cvxcard import datasets
from cvxcard.algorithms import PALM, PD

FILES = {225: 5, 457: 6, 1319: 7, 2152: 8}
LIMITS, PRICES = (5, 10, 15, 20, 30, 40), (0.5, 0.25, 0.125, 0.05, 0.005, 0.0005)
# For each n, the best cost from ten random starts at each limit or price.
TABLE_1_PALM = {
    225: (1.7842e-4, 1.5240e-4, 1.5232e-4, 1.5232e-4, 1.5232e-4, 1.5232e-4),
    457: (2.6266e-4, 1.8599e-4, 1.3284e-4, 9.8891e-5, 9.1567e-5, 8.6726e-5),
    1319: (1.8077e-4, 1.6438e-4, 1.1801e-4, 9.2538e-5, 4.2876e-5, 3.6967e-5),
    2152: (1.8146e-4, 1.7579e-4, 1.3741e-4, 9.3411e-5, 4.5588e-5, 4.2670e-5),
}
TABLE_1_PD = {
    225: (2.3530e-4, 3.0953e-4, 3.0313e-4, 3.2824e-4, 3.0961e-4, 3.1291e-4),
    457: (3.0176e-4, 2.4378e-4, 2.7324e-4, 2.5183e-4, 2.8593e-4, 2.9410e-4),
    1319: (3.8429e-4, 2.4849e-4, 2.2851e-4, 2.4690e-4, 2.4782e-4, 1.9983e-4),
    2152: (1.8909e-4, 3.0916e-4, 2.1240e-4, 1.7906e-4, 1.8286e-4, 1.7271e-4),
}
TABLE_2_PALM = {
    225: (1.6833e-4, 1.5281e-4, 1.5232e-4, 1.5232e-4, 1.5232e-4, 1.5232e-4),
    457: (1.7264e-4, 1.4723e-4, 1.2052e-4, 9.3158e-5, 8.7316e-5, 8.6581e-5),
    1319: (1.3093e-4, 7.1708e-5, 5.9326e-5, 4.6440e-5, 4.1075e-5, 3.6171e-5),
    2152: (7.5337e-5, 6.7408e-5, 5.4683e-5, 4.8687e-5, 3.9030e-5, 3.5940e-5),
}
TABLE_3_PALM = {
    225: (2.503, 1.2503, 0.5003, 0.4503, 0.0502, 0.0027),
    457: (5.0002, 2.7502, 1.5002, 0.7002, 0.0902, 0.0072),
    1319: (6.0001, 3.0001, 2.0001, 0.9001, 0.1251, 0.0151),
    2152: (5.5001, 3.5001, 1.8751, 0.9501, 0.1251, 0.013),
}
TABLE_3_PD = {
    225: (112.5, 56.25, 28.13, 11.12, 0.2004, 0.0204),
    457: (228.5, 114.3, 57.16, 22.85, 0.2004, 0.0204),
    1319: (659.5, 329.6, 164.9, 65.95, 0.2004, 0.0203),
    2152: (1076, 538.3, 269.1, 107.6, 0.2003, 0.0203),
}


def costs(mean, cov, with_pd, **rule):
    """The costs of PALM, PD and `auto`."""
    problem, priced = portfolio(mean, cov / 2, mean.mean(), **rule), "price" in rule
    methods = (PALM.paper(priced=priced), with_pd and PD.paper(priced=priced), "auto")
    return [cvxcard.solve(problem, algorithm=method).value if method else "" for method in methods]


given = arguments(
    __doc__, list(FILES), "PD too, which takes minutes a row, or hours when n is large"
)
if given.folder is None:
    print("A generated market. Give a folder to compare with the paper's tables.")
    market = datasets.factor_market(40)
    show("", "palm", "auto")
    show("K = 5", *costs(market.mean, market.cov, False, k=5)[::2])
    show("price 5e-4", *costs(market.mean, market.cov, False, price=5e-4)[::2])
for n in given.sizes if given.folder else ():
    mean, cov = indtrack(given.folder, FILES[n])
    print(f"n = {n}")
    show("K", "palm", "table 1", "table 2", "pd", "table 1", "auto")
    for row, k in enumerate(LIMITS):
        palm, pd, auto = costs(mean, cov, given.baselines, k=k)
        show(k, palm, TABLE_1_PALM[n][row], TABLE_2_PALM[n][row], pd, TABLE_1_PD[n][row], auto)
    show("price", "palm", "table 3", "", "pd", "table 3", "auto")
    for row, price in enumerate(PRICES):
        palm, pd, auto = costs(mean, cov, given.baselines, price=price)
        show(price, palm, TABLE_3_PALM[n][row], "", pd, TABLE_3_PD[n][row], auto)
