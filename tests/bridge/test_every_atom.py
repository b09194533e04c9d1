"""Every atom, cone and variable attribute of CVXPY, under a loose and a binding limit.

Each is solved as CVXPY solves its best support, or refused in words that docs/limits.md lists.
"""

import inspect
import re
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.atom import Atom

import cvxcard
from cvxcard import ModelError, card

LIMITS = (Path(__file__).parents[2] / "docs" / "limits.md").read_text("utf-8")
GOAL, MIXING = np.array([0.9, 0.5]), np.array([[1.0, 0.4], [-0.3, 0.8]])
SPD = np.array([[2.0, 0.3], [0.3, 1.0]])


def positive(x):
    return MIXING @ x + 1.5


def square(x):
    return SPD + cp.diag(x) + x[0] * np.array([[0, 0.2], [0.2, 0]])


def symmetric(x):
    """A symmetric variable that equals `square(x)`, for atoms that insist on one."""
    matrix = cp.Variable((2, 2), symmetric=True)
    return matrix, [matrix == square(x)]


def on_symmetric(atom):
    def build(x):
        matrix, ties = symmetric(x)
        return atom(matrix), ties

    return build


def perspective(x):
    s = cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(x), s) + s, [s >= 0.2]


def support_function(x):
    y = cp.Variable(2)
    return cp.suppfunc(y, [cp.norm(y - 0.2) <= 0.5])(x)


OF_A_VECTOR = [
    "abs",
    "conj",
    "cumsum",
    "cummax",
    "diag",
    "diff",
    "exp",
    "hstack",
    "huber",
    "imag",
    "log_sum_exp",
    "logistic",
    "max",
    "mean",
    "min",
    "neg",
    "norm",
    "norm1",
    "norm2",
    "norm_inf",
    "pnorm",
    "pos",
    "ptp",
    "real",
    "square",
    "std",
    "sum",
    "sum_squares",
    "transpose",
    "tv",
    "var",
    "vstack",
    "squeeze",
    "stack",
]
OF_A_POSITIVE = [
    "entr",
    "geo_mean",
    "harmonic_mean",
    "inv_pos",
    "inv_prod",
    "log",
    "log1p",
    "loggamma",
    "log_normcdf",
    "sqrt",
    "xexp",
    "prod",
    "cumprod",
]
OF_A_MATRIX = [
    "lambda_max",
    "lambda_min",
    "log_det",
    "normNuc",
    "sigma_max",
    "tr_inv",
    "trace",
    "upper_tri",
    "mixed_norm",
    "psd_wrap",
    "hermitian_wrap",
    "symmetric_wrap",
    "skew_symmetric_wrap",
]
# These are not DCP.
OTHERS = ["ceil", "floor", "length", "sign", "one_minus_pos"]
ATOMS = {
    **{name: lambda x, name=name: getattr(cp, name)(x - 0.2) for name in OF_A_VECTOR + OTHERS},
    **{name: lambda x, name=name: getattr(cp, name)(positive(x)) for name in OF_A_POSITIVE},
    **{name: lambda x, name=name: getattr(cp, name)(square(x)) for name in OF_A_MATRIX},
    **{name: lambda x, name=name: getattr(cp, name)([x, x - 1]) for name in ("hstack", "vstack")},
    "bmat": lambda x: cp.bmat([[square(x), SPD]]),
    "broadcast_to": lambda x: cp.broadcast_to(x, (3, 2)),
    "concatenate": lambda x: cp.concatenate([x, 2 * x]),
    "condition_number": on_symmetric(lambda m: cp.condition_number(m)),
    "conv": lambda x: cp.conv(GOAL, x),
    "convolve": lambda x: cp.convolve(GOAL, x),
    "cvar": lambda x: cp.cvar(MIXING @ x, 0.3),
    "deep_flatten": lambda x: cp.deep_flatten([x, x[0]]),
    "diff_pos": lambda x: cp.diff_pos(positive(x)[0] + 5, positive(x)[1]),
    "dist_ratio": lambda x: cp.dist_ratio(x, np.zeros(2), 3 * np.ones(2)),
    "dotsort": lambda x: cp.dotsort(x, np.array([0.2, 0.7])),
    "einsum": lambda x: cp.einsum("ij,j->i", MIXING, x),
    "eye_minus_inv": lambda x: cp.eye_minus_inv(square(x) / 9),
    "gen_lambda_max": lambda x: cp.gen_lambda_max(square(x), square(x / 2)),
    "gmatmul": lambda x: cp.gmatmul(SPD, cp.Variable(2, pos=True)),
    "kl_div": lambda x: cp.kl_div(positive(x), 1 + x[0]),
    "kron": lambda x: cp.kron(SPD, square(x)),
    "lambda_sum_largest": lambda x: cp.lambda_sum_largest(square(x), 1),
    "lambda_sum_smallest": lambda x: cp.lambda_sum_smallest(square(x), 1),
    "matmul": lambda x: cp.matmul(MIXING, x),
    "matrix_frac": lambda x: cp.matrix_frac(x + 1, square(x)),
    "maximum": lambda x: cp.maximum(x, 0.3, 2 * x[0]),
    "minimum": lambda x: cp.minimum(x, 0.3),
    "moveaxis": lambda x: cp.moveaxis(square(x), [0], [1]),
    "multiply": lambda x: cp.multiply(GOAL, x),
    "outer": lambda x: cp.outer(x, GOAL),
    "partial_trace": lambda x: cp.partial_trace(cp.kron(SPD, square(x)), (2, 2)),
    "partial_transpose": lambda x: cp.partial_transpose(cp.kron(SPD, square(x)), (2, 2)),
    "permute_dims": lambda x: cp.permute_dims(square(x), [1, 0]),
    "perspective": perspective,
    "pf_eigenvalue": lambda x: cp.pf_eigenvalue(square(x)),
    "pnorm": lambda x: cp.pnorm(x - 0.2, 3) - cp.pnorm(positive(x), 0.5) / 9,
    "power": lambda x: cp.power(x + 0.1, 1.5) + cp.power(x, 4),
    "promote": lambda x: cp.promote(x[0], (2,)),
    "quad_form": lambda x: cp.quad_form(x, SPD),
    "quad_over_lin": lambda x: cp.quad_over_lin(x - 0.2, 1 + x[0]),
    "quantum_cond_entr": lambda x: (
        cp.quantum_cond_entr((pair := symmetric(x))[0], (2, 1)),
        pair[1],
    ),
    "quantum_rel_entr": on_symmetric(lambda m: cp.quantum_rel_entr(m, cp.Constant(SPD), (2, 2))),
    "rel_entr": lambda x: cp.rel_entr(positive(x), 1 + x[0]),
    "reshape": lambda x: cp.reshape(x, (1, 2), order="C"),
    "resolvent": lambda x: cp.resolvent(square(x), 9),
    "scalar_product": lambda x: cp.scalar_product(x, GOAL),
    "scalene": lambda x: cp.scalene(x - 0.2, 0.3, 0.6),
    "stack": lambda x: cp.stack([x, 2 * x]),
    "sum_largest": lambda x: cp.sum_largest(MIXING @ x, 1),
    "sum_smallest": lambda x: cp.sum_smallest(MIXING @ x, 1),
    "suppfunc": support_function,
    "swapaxes": lambda x: cp.swapaxes(square(x), 0, 1),
    "vdot": lambda x: cp.vdot(GOAL, x),
    "vec": lambda x: cp.vec(square(x), order="F"),
    "vec_to_upper_tri": lambda x: cp.vec_to_upper_tri(cp.hstack([x, x[0]])),
    "von_neumann_entr": on_symmetric(lambda m: cp.von_neumann_entr(m)),
}


def operator_entropy(x):
    (first, ties), (second, third) = symmetric(x), (cp.Variable((2, 2), PSD=True) for _ in "ab")
    return [*ties, second == SPD, cp.OpRelEntrConeQuad(first, second, third, 2, 2)]


CONES = {
    "Equality": lambda x: [x[0] + x[1] == 0.4],
    "Inequality": lambda x: [MIXING @ x <= 0.4],
    "Zero": lambda x: [cp.Zero(x[0] + x[1] - 0.4)],
    "NonNeg": lambda x: [cp.NonNeg(0.4 - cp.sum(x))],
    "NonPos": lambda x: [cp.constraints.NonPos(cp.sum(x) - 0.4)],
    "SOC": lambda x: [cp.SOC(np.array([0.5, 0.7]), cp.vstack([x, 2 * x - 0.1]), axis=1)],
    "PSD": lambda x: [square(x) << 2.4 * np.eye(2)],
    "ExpCone": lambda x: [cp.ExpCone(x, np.ones(2), 1.5 - x[::-1])],
    "PowCone3D": lambda x: [cp.PowCone3D(1 - x[0], 1 - x[1], cp.Constant(0.8), 0.3)],
    "PowCone3DApprox": lambda x: [cp.PowCone3DApprox(1 - x[0], 1 - x[1], cp.Constant(0.8), 0.25)],
    "PowConeND": lambda x: [
        cp.PowConeND(cp.hstack([1 - x, 1]), cp.Constant(0.8), np.array([0.5, 0.3, 0.2]))
    ],
    "RelEntrConeQuad": lambda x: [cp.RelEntrConeQuad(1 + x[0], 1 - x[1], cp.Constant(0.5), 3, 3)],
    "OpRelEntrConeQuad": operator_entropy,
    "FiniteSet": lambda x: [cp.FiniteSet(x, [0, 0.4, 1])],
}
ATTRIBUTES = {
    **dict.fromkeys(("nonneg", "nonpos", "pos", "neg", "symmetric", "diag", "PSD"), True),
    **dict.fromkeys(("NSD", "complex", "imag", "hermitian", "boolean", "integer"), True),
    "sparsity": ([0, 1], [1, 1]),
    "bounds": [-0.2, 0.6],
}


def afresh(problem, options):
    for variable in problem.variables():
        variable.value = None  # CVXPY 1.9 cannot reduce cp.cvar of a variable with a value
    return problem.solve(**options)


def agrees_or_is_refused(name, x, cost, constraints, tolerance=2e-5):
    """x has two entries that count."""
    for limit, zeros in ((2, [[]]), (1, [[x[0] == 0], [x[1] == 0]])):
        try:
            result = cvxcard.solve(cp.Problem(cp.Minimize(cost), [*constraints, card(x) <= limit]))
        except ModelError as error:
            convex = cp.Problem(cp.Minimize(cost), constraints).is_dcp()
            assert f"`{name}`" in LIMITS if convex else re.search("DCP|one ratio", str(error))
            return
        problems = [cp.Problem(cp.Minimize(cost), constraints + extra) for extra in zeros]
        discrete = name in ("boolean", "integer", "FiniteSet")
        options = (
            {"solver": cp.SCIPY} if discrete else {"solver": cp.CLARABEL, "use_quad_obj": False}
        )
        try:
            best = min(afresh(problem, options) for problem in problems)
        except NotImplementedError:
            pytest.skip("this release of CVXPY cannot solve it")
        assert result.value == pytest.approx(best, rel=tolerance, abs=tolerance)
        assert result.status in ("optimal", "feasible") and result.bound <= best + 2 * tolerance


@pytest.fixture(autouse=True)
def _quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@pytest.mark.parametrize("name", [name for name in ATOMS if hasattr(cp, name)])
def test_atom(name, beaten_bounds):
    x = cp.Variable(2)
    built = ATOMS[name](x)
    term, ties = built if isinstance(built, tuple) else (built, [])
    term = cp.sum(term) * (-0.3 if term.is_concave() else 0.3)
    box, distance = [*ties, cp.abs(x) <= 1], cp.sum_squares(x - GOAL)
    agrees_or_is_refused(name, x, distance + term, box)
    if not term.is_affine():  # a constraint takes another path than the cost
        level = cp.Variable()
        agrees_or_is_refused(name, x, distance + level, [*box, term <= level])
    if name.startswith("quantum") and abs(cp.quantum_rel_entr(SPD, SPD).value) > 1e-9:
        # CVXPY 1.6 evaluates these atoms wrongly, so a point's value must beat the cones' bound.
        assert beaten_bounds
        beaten_bounds.clear()


@pytest.mark.parametrize("name", [name for name in CONES if hasattr(cp.constraints, name)])
def test_cone(name):
    x = cp.Variable(2)
    agrees_or_is_refused(name, x, cp.norm1(x - GOAL) + x[1] / 9, CONES[name](x))


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attribute(name):
    matrix = cp.Variable((2, 2), **{name: ATTRIBUTES[name]})
    goal = np.array([[1.2, -0.7], [0.4, -1.6]]) + matrix.is_complex() * 1j * MIXING
    goal = goal if matrix.is_complex() else goal.real
    agrees_or_is_refused(name, matrix[:, 1], cp.sum(cp.abs(matrix - goal)), [])


def test_nothing_is_left_out():
    """A new atom, cone or attribute of CVXPY needs its line above."""
    public = {name: item for name, item in vars(cp).items() if name[0] != "_" and callable(item)}
    atoms = {n for n, item in public.items() if item.__module__.startswith("cvxpy.atoms")}
    # The classes with capitals are what the functions above return.
    returned = {n for n in atoms if inspect.isclass(public[n]) and issubclass(public[n], Atom)}
    assert {n for n in atoms - set(ATOMS) if not (n in returned and n[0].isupper())} == set()
    cones = {n for n, item in vars(cp.constraints).items() if inspect.isclass(item)}
    assert cones - set(CONES) <= {"Constraint", "Cone", "SvecPSD"}  # these are never written
    assert set(cp.Variable().attributes) == set(ATTRIBUTES)
