"""What must hold after the last snippet under each heading of the manual, in the page's names."""

CHECKS = {
    "docs/index.md": {
        "cvxcard": ["np.count_nonzero(w.value) == 3", "mean @ w.value >= 0.01 - 1e-9"],
    },
    "docs/extending.md": {
        "A set in a few lines": ["np.ptp(np.flatnonzero(x.value)) == 2"],
        "Optional hooks": ["np.allclose(np.abs(x.value), 1)"],
        "Sparse principal components": [
            "np.isclose(np.linalg.norm(v.value), 1) and np.count_nonzero(v.value) == 4"
        ],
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
        'Proofs: `algorithm="exact"`': ['result.status == "optimal" and result.gap <= 1e-4'],
        "The MIP rewriting": ["np.isclose(rewritten.value, 8) and np.isclose(x.value[4], 2)"],
    },
    "docs/engines/change_points.md": {"Change points": ['problem.status == "optimal"']},
}
