"""Tuples behind a pointer, and functions that are compiled only inside their kernel."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from cvxcard.utilities.compiled import IS_TESTED_NUMBA, by_reference, inner

pytestmark = pytest.mark.skipif(not IS_TESTED_NUMBA, reason="this Numba gets plain njit")


class Part(NamedTuple):
    flags: np.ndarray
    factor: float


class Whole(NamedTuple):
    table: np.ndarray
    part: Part
    sums: np.ndarray


@inner
def weighted(part, row):
    total = 0.0
    for k in range(len(row)):
        total += part.factor * row[k] * part.flags[k]
    return total


@numba.njit(_nrt=False)
def sum_rows(whole):
    for k in range(whole.table.shape[0]):
        whole.sums[k] = weighted(whole.part, whole.table[k])


def test_a_kernel_reads_and_writes_through_the_pointer():
    for height in (2, 5):
        table, flags = np.arange(3 * height, dtype=np.float32).reshape(height, 3), [1, 0, 2]
        whole = Whole(table, Part(np.array(flags, np.uint8), -0.5), np.zeros(height))
        sum_rows(by_reference(whole))
        np.testing.assert_array_equal(whole.sums, -0.5 * table @ flags)
    assert len(sum_rows.signatures) == 1


def test_an_array_with_gaps_is_refused():
    with pytest.raises(ValueError, match="contiguous"):
        by_reference(Part(np.zeros(6)[::2], 1.0))
