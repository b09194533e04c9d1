"""The assets and the bounds on their weights, checked and lined up by label."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from cvxcard.errors import ModelError
from cvxcard.utilities.arrays import Floats


@dataclass(frozen=True, eq=False)
class Universe:
    mean: Floats
    cov: Floats
    lower: Floats
    upper: Floats
    min_size: Floats
    labels: Any  # a pandas Index, or None

    def box(self, signs: Floats) -> tuple[Floats, Floats]:
        """The bounds on weights that are held long (1), held short (-1) or not held (0)."""
        size = np.where(self.min_size > 0, self.min_size, -np.inf)
        low = np.where(signs > 0, np.maximum(self.lower, size), self.lower)
        high = np.where(signs < 0, np.minimum(self.upper, -size), self.upper)
        return np.where(signs == 0, 0.0, low), np.where(signs == 0, 0.0, high)

    def risk(self, weights: Floats) -> Floats:
        """The standard deviation of each row of weights."""
        return np.sqrt(np.maximum(np.sum(weights @ self.cov * weights, axis=1), 0.0))


def read_universe(mean: Any, cov: Any, lower: Any, upper: Any, min_size: Any) -> Universe:
    labels = next((item.index for item in (mean, cov) if _is_pandas(item)), None)
    if labels is not None and not labels.is_unique:
        twice = labels[labels.duplicated()][0]
        raise ModelError(f"The asset {twice!r} is listed twice. Give each asset its own label.")
    mean = _numbers(mean, "mean", labels)
    if mean.ndim != 1 or not mean.size:
        raise ModelError(
            f"mean needs one number for each asset, but has shape {mean.shape}. "
            "From a table of returns, pass returns.mean() and returns.cov()."
        )
    n, cov = len(mean), _numbers(cov, "cov", labels)
    if cov.shape != (n, n):
        raise ModelError(f"cov must be {n} x {n}, for the {n} means, but has shape {cov.shape}.")
    if np.abs(cov - cov.T).max() > 1e-6 * np.abs(cov).max():
        raise ModelError("cov is not symmetric. Pass a covariance, such as returns.cov().")
    bounds = []
    for name, given in (("lower", lower), ("upper", upper), ("min_size", min_size)):
        values = _numbers(given, name, labels)
        if values.shape not in ((), (n,)):
            raise ModelError(
                f"{name} needs one number, or one for each of the {n} assets, but has shape "
                f"{values.shape}."
            )
        bounds.append(np.broadcast_to(values, n))
    lower, upper, min_size = bounds
    if np.any(lower > upper):
        raise ModelError("lower is above upper for some asset. Swap or mend the bounds.")
    if np.any(min_size < 0):
        raise ModelError("min_size is a magnitude, for longs and shorts alike. Give 0 or more.")
    return Universe(mean, (cov + cov.T) / 2, lower, upper, min_size, labels)


def read_limits(k: Any, n: int) -> list[int]:
    """One limit or several, in rising order. None is no limit."""
    several = hasattr(k, "__iter__") and getattr(k, "ndim", 1) > 0
    limits = [n if item is None else item for item in (k if several else [k])]
    if not limits or not all(is_count(limit) for limit in limits):
        raise ModelError(
            f"k must be a whole number from 1, several of them, or None for no limit, not {k!r}."
        )
    return sorted({int(limit) for limit in limits})


def is_count(value: Any) -> bool:
    number = isinstance(value, Real) and not isinstance(value, bool)
    return bool(number and value >= 1 and float(value).is_integer())


def no_portfolio(universe: Universe, k: int, verdict: str) -> ModelError:
    """The error for bounds that leave no fully invested portfolio, with the likely cause."""
    forced, most = int(np.sum(universe.lower > 0)), np.sort(universe.upper)[-k:].sum()
    if forced > k:
        cause = (
            f"lower > 0 forces {forced} assets to be held. For a floor on those that are held, "
            "use min_size."
        )
    elif most < 1:
        cause = f"Their upper bounds add up to {most:g} at most. Raise upper or k."
    else:
        cause = "Raise k, or loosen the bounds, min_size or the constraints."
    return ModelError(f"No fully invested portfolio of at most {k} assets {verdict}. {cause}")


def _is_pandas(item: Any) -> bool:
    return hasattr(item, "reindex") and hasattr(item, "axes")


def _numbers(given: Any, name: str, labels: Any) -> Floats:
    """A finite array. What has labels is put in the order of `labels`."""
    if labels is not None and _is_pandas(given) and not (name == "mean" and given.ndim > 1):
        for axis in given.axes:
            if len(odd := axis.symmetric_difference(labels, sort=False)) or not axis.is_unique:
                example = f", such as {odd[0]!r}" if len(odd) else ""
                raise ModelError(
                    f"{name} does not list the same assets as the other data{example}. "
                    "Give every input the same labels."
                )
        given = given.loc[labels] if given.ndim == 1 else given.loc[labels, labels]
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        hint = " Wrap it in pd.Series." if isinstance(given, Mapping) else ""
        raise ModelError(
            f"{name} must hold numbers, but is a {type(given).__name__} that does not.{hint}"
        ) from None
    if not np.isfinite(values).all():
        raise ModelError(f"{name} holds a missing or infinite value. Give finite numbers.")
    return values
