"""The check on a generator's arguments."""

from numbers import Real

from cvxcard.errors import ModelError


def whole(value: float, name: str, least: int = 1) -> int:
    if not isinstance(value, Real) or not float(value).is_integer() or value < least:
        raise ModelError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)
