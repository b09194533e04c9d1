"""Small tables, as text for a terminal and as HTML for a notebook."""

from __future__ import annotations

import math
from html import escape
from typing import NamedTuple

_FIRST_SHOWN, _LAST_SHOWN = 15, 10  # rows of a long table: together they fit a screen


def cell_for(value: float, style: str = ".6g") -> str:
    """A number for a cell. NaN stands for no value, and leaves the cell empty."""
    return "" if math.isnan(value) else format(value, style)


def shortened(rows: list[list[str]]) -> list[list[str]]:
    """The first and last rows of a long table, with dots between."""
    if len(rows) <= _FIRST_SHOWN + _LAST_SHOWN:
        return rows
    return [*rows[:_FIRST_SHOWN], ["..."] * len(rows[0]), *rows[-_LAST_SHOWN:]]


class Table(NamedTuple):
    """A row with fewer cells than the head lets its last one run on to the end."""

    head: list[str]
    rows: list[list[str]]
    words: tuple[int, ...] = ()  # the columns that are flush left

    def _runs_on(self, row: list[str], column: int) -> bool:
        return column == len(row) - 1 < len(self.head) - 1

    def text(self) -> str:
        widths = [0] * len(self.head)
        for row in (self.head, *self.rows):
            for column, cell in enumerate(row):
                widths[column] = max(widths[column], 0 if self._runs_on(row, column) else len(cell))
        return "\n".join(
            "  ".join(
                cell.ljust(widths[column])
                if column in self.words or self._runs_on(row, column)
                else cell.rjust(widths[column])
                for column, cell in enumerate(row)
            ).rstrip()
            for row in (self.head, *self.rows)
        )

    def html(self) -> str:
        """Every cell is escaped, so that a user's names stay text."""
        body = "".join(self._html_row(row, "td") for row in self.rows)
        return (
            f"<table><thead>{self._html_row(self.head, 'th')}</thead><tbody>{body}</tbody></table>"
        )

    def _html_row(self, row: list[str], tag: str) -> str:
        cells = []
        for column, cell in enumerate(row):
            span = len(self.head) - column if self._runs_on(row, column) else 1
            side = "left" if column in self.words or span > 1 else "right"
            cells.append(
                f'<{tag} colspan="{span}" style="text-align: {side}">{escape(cell)}</{tag}>'
            )
        return f"<tr>{''.join(cells)}</tr>"
