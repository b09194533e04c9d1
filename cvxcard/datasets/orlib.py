"""Readers for the portfolio files of J. E. Beasley's OR-Library."""

from __future__ import annotations

import codecs
import math
import re
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cvxcard.datasets.markets import Market
from cvxcard.errors import ModelError
from cvxcard.utilities.arrays import Floats


class Prices(NamedTuple):
    """Weekly prices of an index and of its members.

    Attributes:
        benchmark: The index's price in each week.
        assets: The members' prices, weeks x assets.
    """

    benchmark: Floats
    assets: Floats


class _Line(NamedTuple):
    path: Path
    number: int
    values: list[float]

    def error(self, fault: str) -> ModelError:
        return ModelError(
            f"{self.path}, line {self.number}: {fault}. Mend the line or fetch the file again."
        )

    def expect(self, count: int, what: str) -> list[float]:
        if len(self.values) != count:
            found = " ".join(f"{value:g}" for value in self.values[:6])
            raise self.error(f"expected {what}, but found '{found}'")
        return self.values

    def whole(self, value: float, what: str, most: float = math.inf) -> int:
        if not value.is_integer() or not 1 <= value <= most:
            limit = "1 or more" if most == math.inf else f"from 1 to {most}"
            raise self.error(f"{what} is {value:g}, but must be a whole number, {limit}")
        return int(value)


def read_port(path: str | PathLike[str]) -> Market:
    """Read port1.txt to port5.txt: the weekly means and the covariance.

    The file holds the number of assets, a line "mean deviation" for each, and a line
    "i j correlation" for each pair.

    Args:
        path: The file, from OR-Library.

    Returns:
        A `Market`.
    """
    head, *lines = _read_lines(path)
    (count,) = head.expect(1, "the number of assets alone, as a port file begins")
    n = head.whole(count, "the number of assets")
    for asset, line in enumerate(lines[:n], 1):
        if line.expect(2, f"the mean and the deviation of asset {asset} of {n}")[1] < 0:
            raise line.error("a standard deviation is negative")
    if len(lines) <= n:
        raise [head, *lines][-1].error(f"the file ends before the correlations of its {n} assets")
    mean, deviation = np.array([line.values for line in lines[:n]]).T

    correlation = np.full((n, n), np.nan)
    for line in lines[n:]:
        first, second, value = line.expect(3, "two assets and their correlation")
        i, j = (line.whole(asset, "an asset's number", n) - 1 for asset in (first, second))
        if abs(value) > 1 + 1e-6 or (i == j and value < 1 - 1e-6):
            raise line.error(f"assets {i + 1} and {j + 1} cannot have correlation {value:g}")
        if not math.isnan(correlation[i, j]) and correlation[i, j] != value:
            raise line.error(f"assets {i + 1} and {j + 1} already have another correlation")
        correlation[i, j] = correlation[j, i] = value
    missing = np.argwhere(np.isnan(correlation)) + 1
    if len(missing):
        pair = missing[0].tolist()
        line = next((line for line in lines[n:] if line.values[:2] > pair), lines[-1])
        raise line.error(f"the correlation of assets {pair[0]} and {pair[1]} is missing near here")
    return Market(mean.copy(), correlation * np.outer(deviation, deviation))


def read_indtrack(path: str | PathLike[str]) -> Prices:
    """Read indtrack1.txt to indtrack8.txt: the weekly prices of an index and of its members.

    The file holds the numbers of stocks and of periods, then one series of prices after another,
    the index first. Files 7 and 8 hold one stock more than they say; all are returned.

    Args:
        path: The file, from OR-Library.

    Returns:
        The `Prices`.
    """
    lines = _read_lines(path)
    header = [(line, value) for line in lines[:2] for value in line.values][:2]
    if len(header) < 2:
        raise lines[0].error("expected the numbers of stocks and of periods")
    stocks = header[0][0].whole(header[0][1], "the number of stocks")
    weeks = header[1][0].whole(header[1][1], "the number of periods") + 1
    for line in lines:
        if min(line.values) <= 0:
            raise line.error(f"a price is {min(line.values):g}, but prices are positive")
    prices = np.array([value for line in lines for value in line.values])[2:]
    if len(prices) not in ((stocks + 1) * weeks, (stocks + 2) * weeks):
        body = lines[lines.index(header[1][0]) + 1 :]
        raise (_first_uneven(body, weeks) or lines[-1]).error(
            f"prices are missing or doubled here or earlier: the file holds {len(prices)}, and an "
            f"index with {stocks} stocks over {weeks} weeks has {(stocks + 1) * weeks}"
        )
    series = prices.reshape(-1, weeks)
    return Prices(series[0].copy(), np.ascontiguousarray(series[1:].T))


def _first_uneven(lines: list[_Line], weeks: int) -> _Line | None:
    """The first line that is neither full nor the end of a series."""
    width = len(lines[0].values) if lines else 0
    seen = 0
    for line in lines:
        seen += len(line.values)
        if len(line.values) > width or (len(line.values) < width and seen % weeks):
            return line
    return None


def _read_lines(path: str | PathLike[str]) -> list[_Line]:
    """The lines that hold numbers, however the file was saved."""
    path = Path(path).expanduser()
    text = _decode(path.read_bytes()).replace("\N{MINUS SIGN}", "-")
    # Commas part the numbers of a file that has decimal points, and are its decimal mark otherwise.
    text = text.replace(",", " " if "." in text else ".")
    text = re.sub('[;"\x1a\ufeff\u200b]', " ", text)
    lines = []
    for number, row in enumerate(re.split("\r*\n|\r", text), 1):
        line = _Line(path, number, [])
        for word in row.split():
            try:
                value = float(word)
            except ValueError:
                value = math.nan
            if not math.isfinite(value):
                raise line.error(f"{word[:20]!r} is not a finite number")
            line.values.append(value)
        if line.values:
            lines.append(line)
    if not lines:
        raise ModelError(f"{path} is empty. Fetch the file again.")
    return lines


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:  # UTF-16 without its mark: the first character is ASCII
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # digits and spaces are the same in every Western code page
        return data.decode("latin-1")
