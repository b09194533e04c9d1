"""The sparsity rules as linear rows on binaries.

A column's first piece is taken unless a binary picks another, and the column lies between the
ends of the piece picked. A group has a binary of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.exact.big_m import Box
from cvxcard.model.csr import row_of_entry
from cvxcard.model.model import Model
from cvxcard.model.program import Program
from cvxcard.utilities.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Rewriting:
    """`program` has the model's columns and then the binaries; its cost includes the prices.

    Where the box lacks a bound, the row that needs it is left out. The program is then only a
    relaxation of the model.
    """

    model: Model
    program: Program
    layer: Ints  # the piece that each of the first binaries picks
    slot: Ints

    @property
    def integer(self) -> Bools:
        return np.append(self.model.integer, np.ones(self.binaries, bool))

    @property
    def binaries(self) -> int:
        return self.program.size - self.model.program.size

    @property
    def sizes(self) -> Floats:
        """Good units for the columns; integers keep theirs."""
        sizes = np.append(self.model.program.scaling.columns, np.ones(self.binaries))
        return np.where(self.integer, 1.0, sizes)

    def support(self, z: Floats) -> Ints:
        """The pieces that a solution's binaries pick."""
        picked = z[self.model.program.size :][: len(self.slot)] > 0.5
        support = self.model.rules.rest()
        support[self.slot[picked]] = self.layer[picked]
        return support


def rewrite(model: Model, box: Box) -> Rewriting:
    rules, width = model.rules, model.program.size
    layer, slot = np.nonzero(rules.present[1:])
    layer += 1
    groups = np.flatnonzero(rules.members > 1)
    count = len(slot) + len(groups)
    program = model.program.with_columns(np.zeros(count), np.ones(count))
    identity = sp.eye_array(program.size, format="csr")
    picks, group_on = identity[width : width + len(slot)], identity[width + len(slot) :]

    def spread(values: Floats, row: Ints, height: int) -> Any:
        return sp.csr_array((values, (row, np.arange(len(row)))), shape=(height, len(row)))

    def add(rows: Any, least: Floats | float, most: Floats | float) -> None:
        nonlocal program
        sides = (np.broadcast_to(side, rows.shape[:1]) for side in (least, most))
        program = program.with_rows(rows, *sides)

    others = np.bincount(slot, minlength=rules.size)
    add((spread(np.ones(len(slot)), slot, rules.size) @ picks)[others > 1], -np.inf, 1.0)
    # sign * z >= the first piece's end, moved to the end of the piece picked.
    for sign, ends, limit in ((1, rules.low, box.lower), (-1, -rules.high, -box.upper)):
        ends = np.maximum(ends, limit[rules.columns])
        usable = np.isfinite(np.where(rules.present, ends, 0.0)).all(axis=0)
        ends = np.where(usable & rules.present, ends, 0.0)
        moves = spread(ends[layer, slot] - ends[0, slot], slot, rules.size) @ picks
        add((sign * identity[rules.columns] - moves)[usable], ends[0, usable], np.inf)

    # Whether each entry is on: entry_on @ z + entry_base.
    entry_base = rules.on[0].astype(float)
    entry_on = sp.csr_array((len(rules.slot), program.size))
    for number in range(1, len(rules.on) if len(rules.slot) else 0):
        picked = spread((layer == number).astype(float), slot, rules.size) @ picks
        entry_on = entry_on + sp.diags_array(rules.on[number] - entry_base) @ picked[rules.slot]
    unit, units = rules.entries.unit, len(rules.prices)
    grouped = rules.members[unit] > 1
    alone, together = (spread(mask.astype(float), unit, units) for mask in (~grouped, grouped))
    unit_on = sp.csr_array(
        alone @ entry_on + spread(np.ones(len(groups)), groups, units) @ group_on
    )
    unit_base = alone @ entry_base
    add((unit_on[unit] - entry_on)[grouped], entry_base[grouped], np.inf)
    add((unit_on - together @ entry_on)[groups], -np.inf, (together @ entry_base)[groups])
    fixed_load = rules.weights @ unit_base
    add(rules.weights @ unit_on, rules.least - fixed_load, rules.most - fixed_load)

    program = replace(
        program,
        linear=program.linear + rules.prices @ unit_on,
        constant=program.constant + rules.prices @ unit_base,
    )
    return Rewriting(model, program, layer, slot)


def in_good_units(rewriting: Rewriting) -> Program:
    """The constraints on z / `rewriting.sizes`, with rows near one. The cost is left as it was."""
    program, sizes = rewriting.program, rewriting.sizes
    rows = sp.csr_array(program.rows @ sp.diags_array(sizes))
    row = row_of_entry(rows)
    # A big-M row is measured by its continuous column, so that leaks stay small.
    continuous = np.bincount(row, ~rewriting.integer[rows.indices], rows.shape[0]) > 0
    minor = rewriting.integer[rows.indices] & continuous[row]
    largest = np.zeros(rows.shape[0])
    np.maximum.at(largest, row, np.abs(rows.data) * np.where(minor, 1e-4, 1.0))
    weights = 1 / np.where(largest > 0, largest, 1.0)
    rows.data *= weights[row]
    cones = rewriting.model.program.scaling.cones
    cone_rows = sp.csr_array(program.cone_rows @ sp.diags_array(sizes))
    cone_rows.data *= cones[row_of_entry(cone_rows)]
    return replace(
        program,
        lower=program.lower / sizes,
        upper=program.upper / sizes,
        rows=rows,
        row_lower=program.row_lower * weights,
        row_upper=program.row_upper * weights,
        cone_rows=cone_rows,
        cone_offset=program.cone_offset * cones,
    )
