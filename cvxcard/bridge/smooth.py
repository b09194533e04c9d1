"""The value and gradient of the cost's terms that are not quadratic.

Each atom's arguments are read once, as affine maps of z and of the atoms inside them. A gradient is
then one pass down the tree for the values and one back up.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxcard.bridge.affine import read
from cvxcard.bridge.survey import nodes
from cvxcard.bridge.variables import Layout
from cvxcard.model.model import Smooth
from cvxcard.model.program import Program
from cvxcard.utilities.arrays import Floats

# Derivatives from the argument x and the value y. CVXPY's own build a sparse matrix each time.
_SLOPES: dict[str, Callable[[Any, Floats, Floats], Floats]] = {
    "logistic": lambda atom, x, y: np.exp(x - y),
    "exp": lambda atom, x, y: y,
    "log": lambda atom, x, y: 1 / x,
    "log1p": lambda atom, x, y: 1 / (1 + x),
    "entr": lambda atom, x, y: -1 - np.log(x),
    "power": lambda atom, x, y: _power_slope(float(atom.p.value), x),
    "huber": lambda atom, x, y: 2 * np.clip(x, -atom.M.value, atom.M.value),
}


def _power_slope(p: float, x: Floats) -> Floats:
    """CVXPY's powers take negative arguments only if p is 2, 4, 8, ..."""
    return np.where((x >= 0) | (p > 1 and np.log2(p) % 1 == 0), p * x ** (p - 1), np.nan)


def smooth_part(
    program: Program, terms: list[tuple[cp.Expression, Floats]], layout: Layout
) -> Smooth:
    trees = [(_Atom(atom, layout), weights) for atom, weights in terms]

    def function(z: Floats) -> tuple[float, Floats]:
        """Outside the cost's domain, the value or the gradient is not finite."""
        total, gradient = 0.0, np.zeros(len(z))
        with np.errstate(all="ignore"):
            for tree, weights in trees:
                value, add_gradient = tree.forward(z)
                total += float(weights @ value)
                add_gradient(weights, gradient)
        return total, gradient

    inner = [node for atom, _ in terms for node in nodes(atom) if isinstance(node, Atom)]
    everywhere = not any(node._domain() for node in inner if node.variables())
    kinds = {
        type(node).__name__
        for atom, _ in terms
        for node in nodes(atom)
        if node.args and node.variables() and not node.is_atom_affine()
    }
    return Smooth(program, function, tuple(sorted(kinds)), everywhere)


# Given weights on a node's entries, adds the gradient of their weighted sum to the second array.
_Backward = Callable[[Floats, Floats], None]


class _Argument:
    def __init__(self, expr: cp.Expression, layout: Layout) -> None:
        affine = read(expr)
        self.offset, self.shape = affine.offset, expr.shape
        self.variables = [(layout.span(v), _both(block.array())) for v, block in affine.variables()]
        self.atoms = [(_Atom(atom, layout), _both(block.array())) for atom, block in affine.atoms()]

    def forward(self, z: Floats) -> tuple[Floats, _Backward]:
        inner = [(*atom.forward(z), maps) for atom, maps in self.atoms]
        value = sum((matrix @ z[span] for span, (matrix, _) in self.variables), self.offset)
        value = sum((matrix @ values for values, _, (matrix, _) in inner), value)

        def backward(weights: Floats, gradient: Floats) -> None:
            for span, (_, transpose) in self.variables:
                gradient[span] += transpose @ weights
            for _, back, (_, transpose) in inner:
                back(transpose @ weights, gradient)

        return value.reshape(self.shape, order="F"), backward


class _Atom:
    def __init__(self, atom: cp.Expression, layout: Layout) -> None:
        self.atom, self.arguments = atom, [_Argument(arg, layout) for arg in atom.args]
        kind = type(atom).__name__.lower().removesuffix("approx")
        self.slope = _SLOPES.get(kind) if isinstance(atom, Elementwise) else None

    def forward(self, z: Floats) -> tuple[Floats, _Backward]:
        values, backs = zip(*(argument.forward(z) for argument in self.arguments), strict=True)
        value = np.ravel(self.atom.numeric(list(values)), order="F")

        def backward(weights: Floats, gradient: Floats) -> None:
            if self.slope is not None:
                slope = self.slope(self.atom, values[0].ravel(order="F"), value)
                return backs[0](slope * weights, gradient)
            jacobians = self.atom._grad(list(values))
            for argument, back, jacobian in zip(self.arguments, backs, jacobians, strict=False):
                if not argument.variables and not argument.atoms:
                    continue
                if jacobian is None:
                    gradient[:] = np.nan
                else:
                    product = jacobian * weights if np.ndim(jacobian) == 0 else jacobian @ weights
                    back(np.ravel(product), gradient)

        return value, backward


def _both(matrix: Any) -> tuple[Any, Any]:
    return matrix, matrix.T
