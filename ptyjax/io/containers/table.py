"""Positions from a text table, however a spreadsheet or a person saved it."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ...units import UNITS
from .cells import Row, is_missing, is_number, numbers_in, rows_in
from .titles import candidates, chosen_columns, is_unit, named_column, unit_of

MOST_TABLE_BYTES = 2**29
# What spreadsheets and people call a row that sums up those above it.
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sums?|mean|average|avg|median|min(imum)?|max(imum)?|std(ev)?|count"
    r"|summe|gesamt|ergebnis|mittelwert|somme|moyenne|suma|promedio|totale|σ",
)
# A header is sought among this many rows.
_MOST_TITLES = 200


class Table(NamedTuple):
    """Two columns of numbers, with NaN where one is missing. If they were `named`, their order is (row, column)."""

    positions: Float[np.ndarray, "frames 2"]
    named: bool
    unit: str | None
    notes: tuple[str, ...] = ()
    gaps: tuple[int, ...] = ()
    """The rows before which there is an empty one. Only the count of frames tells if that is a missing position."""


def parse_table(content: bytes, wanted: Sequence[str | int] | None = None) -> Table:
    """`wanted` names the columns of the row and the column coordinate."""
    header, rows = _header_and_body(rows_in(content))
    notes: list[str] = []
    body = _without_footers([row for row in rows if any(row.cells) and row.cells != header], notes)
    columns = [named_column(header, name) for name in wanted] if wanted else chosen_columns(header, notes)
    named = bool(columns)
    width = max(len(header), _width(next((row for row in body if row.numbers > 1), body[0])))
    columns = columns or _unnamed_columns(body, notes)
    for row in body:
        if any(map(is_number, row.cells[width:])):
            raise InputError(
                f"line {row.line} has {len(row.cells)} columns, where {width} are expected. A decimal comma needs "
                "another separator, such as a semicolon"
            )
    positions = numbers_in(body, columns, notes)
    if empty := [column for column, values in zip(columns, positions.T, strict=True) if np.isnan(values).all()]:
        raise InputError(f"column {empty[0] + 1} holds no number, but one x and one y are needed")
    units = [unit_of(header[column]) if column < len(header) else None for column in columns]
    if units[0] != units[1]:
        if not set(units) <= set(UNITS["length"]):
            raise InputError(f"the header {header} must give x and y a length each, or one unit")
        positions[:, 1] *= UNITS["length"][str(units[1])] / UNITS["length"][str(units[0])]
    gaps = np.searchsorted([row.line for row in body], [row.line for row in rows if not any(row.cells)])
    return Table(positions, named, units[0], tuple(notes), tuple(gaps.tolist()))


def parse_list(content: bytes) -> Float[np.ndarray, " values"]:
    """The numbers of one row, or the last of each row."""
    rows = [row for row in rows_in(content) if row.numbers]
    if not rows:
        raise InputError("holds no number")
    columns = [n for n, cell in enumerate(rows[0].cells) if is_number(cell)]
    return numbers_in(rows, columns if len(rows) == 1 else columns[-1:], []).ravel()


def _width(row: Row) -> int:
    return max((n + 1 for n, cell in enumerate(row.cells) if cell), default=0)


def _header_and_body(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The header is the last row above the numbers that names both axes, and otherwise the last that is as wide."""
    full = [n for n, row in enumerate(rows[:_MOST_TITLES]) if row.numbers > 1] or [
        n for n, row in enumerate(rows) if row.numbers
    ]
    if not full or all(len(rows[n].cells) < 2 for n in full):
        raise InputError("holds no row with two numbers")
    naming = [n for n, row in enumerate(rows[: full[len(full) // 2]]) if not row.numbers and all(candidates(row.cells))]
    # A title may hold numbers too, and a header may come again.
    at = max((n for n in naming if n < full[0]), default=min(naming, default=-1))
    if at < 0:
        typical = rows[full[len(full) // 2]]
        first = next(
            n
            for n, row in enumerate(rows)
            if not row.is_comment and _is_like(row, typical) or n == full[len(full) // 2]
        )
        above = [n for n in range(first) if _width(rows[n]) >= _width(typical) and not rows[n].numbers]
        above = (
            above[:-1] if len(above) > 1 and all(is_unit(c) or is_missing(c) for c in rows[above[-1]].cells) else above
        )
        if not above or (rows[above[-1]].is_comment and _width(rows[above[-1]]) > _width(typical)):
            return [], [row for row in rows[first:] if not row.is_comment]
        at = above[-1]
    header = rows[at].cells
    below = rows[at + 1 :]
    body = [row for row in below if not row.is_comment and not re.fullmatch(r"[-=_:+]{3,}", "".join(row.cells))]
    following = next((row for row in below if any(row.cells)), None)
    if following and not any(map(is_number, following.cells)) and _is_row_of_units(header, following.cells):
        units = [cell.strip("()[]") for cell in following.cells]
        units = len(header) * units[:1] if len(units) < len(header) and len(set(units)) == 1 else units
        pairs = itertools.zip_longest(header, units, fillvalue="")
        return [name if is_missing(unit) else f"{name} [{unit}]" for name, unit in pairs], [
            r for r in body if r is not following
        ]
    return header, body


def _is_like(row: Row, typical: Row) -> bool:
    """Whether it has numbers, or what was meant for them, where a typical row has."""
    cells = [row.cell(n) for n, cell in enumerate(typical.cells) if is_number(cell)]
    meant = [bool(re.match(r"[-+]?[.,]?\d", cell)) or is_missing(cell) for cell in cells]
    has_room = len(row.cells) >= _width(typical) and any(row.cells)
    is_title = not all(meant) and (not row.numbers or len(row.cells) != len(typical.cells) or not all(row.cells[:2]))
    return has_room and any(meant) and not is_title and not (row.cells[0].endswith((":", "=")) and not all(meant))


def _is_row_of_units(header: list[str], cells: list[str]) -> bool:
    if all(map(is_missing, cells)):
        return any(cell == "-" for cell in cells) and not all(cells)
    return any(map(is_unit, cells)) or len(cells) == len(header) and all(len(cell) < 12 for cell in cells)


def _without_footers(body: list[Row], notes: list[str]) -> list[Row]:
    """Without the totals, means and remarks at the end, and with a note for each."""

    def label(row: Row) -> str | None:
        is_remark = not row.numbers and not all(map(is_missing, row.cells)) and sum(map(bool, row.cells)) == 1
        labels = (cell for cell in row.cells if _SUMMARY.fullmatch(cell.lower().rstrip(":. ")) or is_remark and cell)
        return next(labels, None)

    if not any(row.numbers for row in body):
        raise InputError("holds no row with two numbers")
    end = len(body)
    if label(body[0]) is None:  # Otherwise such words are what a column holds.
        while label(body[end - 1]):
            end -= 1
    notes += [f"line {row.line} of the positions is labelled {label(row)!r}, and was left out" for row in body[end:]]
    return body[:end]


def _unnamed_columns(body: list[Row], notes: list[str]) -> list[int]:
    fullest = max(body[:_MOST_TITLES], key=lambda row: row.numbers)
    columns = [n for n, cell in enumerate(fullest.cells) if is_number(cell)]
    counted = [row.cell(columns[0]) for row in body]
    if (
        len(columns) == 3
        and len(body) > 3
        and any(counted == [str(n + first) for n in range(len(body))] for first in (0, 1))
    ):
        notes.append("the first column of the positions counts the rows, and was left out")
        return columns[1:]
    if len(columns) != 2:
        raise InputError(
            f"has {len(columns)} columns of numbers, and no header says which are x and y: add one, or give "
            "--position-columns. A decimal comma needs another separator, such as a semicolon"
        )
    return columns
