"""The papers' methods, as objects that carry their settings: `algorithm=PALM(starts=3)`.

Defaults derive from the problem's scale. `.paper()` gives the constants of the paper's experiments.
"""

from cvxcard.algorithms.dc import DC
from cvxcard.algorithms.l1 import L1
from cvxcard.algorithms.palm import PALM
from cvxcard.algorithms.pd import PD
from cvxcard.algorithms.pspg import PSPG
from cvxcard.algorithms.reweighted import Exp, Lp
from cvxcard.algorithms.rp import RP

__all__ = ["DC", "L1", "PALM", "PD", "PSPG", "RP", "Exp", "Lp"]
