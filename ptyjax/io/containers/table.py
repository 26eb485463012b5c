"""Positions from a text table, however a spreadsheet or a person saved it."""

import codecs
import csv
import itertools
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ...units import UNITS, unit_name

MOST_TABLE_BYTES = 2**29
# A spreadsheet's error, such as #DIV/0!, is a cell and no comment.
_COMMENT = re.compile(r"\s*#(?!(?:[A-Z]+[!?]|DIV/0!|N/[AV]|NV)(?:[\s,;|]|$))")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# What spreadsheets and people call a row that sums up those above it.
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sums?|mean|average|avg|median|min(imum)?|max(imum)?|std(ev)?|count"
    r"|summe|gesamt|ergebnis|mittelwert|somme|moyenne|suma|promedio|totale|σ",
)
_AXIS_OF = {"y": 0, "row": 0, "rows": 0, "vertical": 0, "x": 1, "col": 1, "cols": 1, "column": 1, "horizontal": 1}


class Table(NamedTuple):
    """Two columns of numbers. If they were `named`, they are in the order (row, column)."""

    positions: Float[np.ndarray, "frames 2"]
    named: bool
    unit: str | None
    notes: tuple[str, ...] = ()


def parse_table(content: bytes) -> Table:
    """Lines before the first row of numbers are titles, and the last of them may name the columns and their unit."""
    text = _decode(content).replace("\u2212", "-").replace("\xa0", " ")
    lines = [(n, line.strip("\x1a")) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"\x1a')]
    rows = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    # The separator is the first that splits the most lines into two numbers or more.
    separator = max(";\t|, ", key=lambda s: sum(_is_data(_split(line, s)) for _, line in rows[:200]))
    first = next((number for number, line in rows if _is_data(_split(line, separator))), None)
    if first is None:
        raise InputError("holds no row with two numbers")
    above = [(number, _split(_without_gaps(line), separator)) for number, line in rows if number < first][-2:]
    faulty = len(above) == 2 and any(map(_NUMBER.fullmatch, above[1][1])) and _names_both_axes(above[0][1])
    if faulty and sum(_is_unit(cell.strip("()[]")) for cell in above[1][1]) < 2:
        first = above[1][0]  # Under a header, a line with one number is a faulty row, and no title.
    body = [(number, _split(line, separator)) for number, line in rows if number >= first]
    body, notes = _without_summaries(body)
    titles = [line.lstrip("# ") for number, line in lines if number < first and re.search(r"\w", line)]
    header = _header([_split(_without_gaps(title), separator) for title in titles[-2:]])
    typical = next((row for _, row in body if _is_data(row)), body[0][1])
    columns, named, unit = _columns(header, typical)
    cells = [[_cell(row, column, number, len(typical)) for column in columns] for number, row in body]
    _refuse_thousands(cells)
    return Table(np.array([[float(cell.replace(",", ".")) for cell in row] for row in cells]), named, unit, notes)


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if content[:200].count(0) > len(content[:200]) // 4:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # Digits are the same in every code page, and µ in most.
        return content.decode("cp1252", "replace")


def _split(line: str, separator: str) -> list[str]:
    cells = line.split() if separator == " " else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_gaps(title: str) -> str:
    """A unit in brackets belongs to the name before it, even where spaces separate the columns."""
    return re.sub(r"(?<=\w) +(?=[(\[])", "", title)


def _is_data(cells: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= 2


def _without_summaries(body: list[tuple[int, list[str]]]) -> tuple[list[tuple[int, list[str]]], tuple[str, ...]]:
    """The numbered rows without the totals and means at their end, and a note for each of those."""

    def label(cells: list[str]) -> str | None:
        return next((cell for cell in cells if _SUMMARY.fullmatch(cell.lower().rstrip(":. "))), None)

    end = len(body)
    if label(body[0][1]) is None:  # Otherwise such words are what a column holds.
        while label(body[end - 1][1]):
            end -= 1
    notes = (
        f"line {number} of the positions is labelled {label(cells)!r}, and was left out" for number, cells in body[end:]
    )
    return body[:end], tuple(notes)


def _header(titles: list[list[str]]) -> list[str]:
    """The last line of titles, or the last two if the second holds only units."""
    if len(titles) < 2 or not _is_row_of_units(*titles):
        return titles[-1] if titles else []
    names, units = titles[0], [cell.strip("()[]") for cell in titles[1]]
    if len(units) < len(names) and len(set(units)) == 1:  # Spaces cannot show which columns have none.
        units = len(names) * units[:1]
    return [
        f"{name} [{unit}]" if unit.strip("-") else name
        for name, unit in itertools.zip_longest(names, units, fillvalue="")
    ]


def _is_row_of_units(above: list[str], cells: list[str]) -> bool:
    unknown = _names_both_axes(above) and not _names_both_axes(cells) and len(cells) == len(above)
    unknown = unknown and not any(map(_NUMBER.fullmatch, cells))
    return unknown or any(_is_unit(cell.strip("()[]")) and not _axes(cell) for cell in cells)


def _is_unit(word: str) -> bool:
    return unit_name(word) in (*UNITS["length"], "px")


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", title.lower())


def _axes(title: str) -> set[int]:
    bare = [re.sub(r"^(pos(ition)?|sam(ple)?|scan)|pos(ition)?$", "", word) for word in _words(title)]
    return {_AXIS_OF[word] for word in bare if word in _AXIS_OF}


def _names_both_axes(titles: list[str]) -> bool:
    return {0} in map(_axes, titles) and {1} in map(_axes, titles)


def _columns(header: list[str], first: list[str]) -> tuple[list[int], bool, str | None]:
    """Which columns hold the row and the column coordinate, whether the header said so, and their unit."""
    found: tuple[list[int], list[int]] = ([], [])
    units = set()
    for index, title in enumerate(header[: len(first)]):
        if axes := _axes(title):
            found[min(axes)].append(index)
            known = [unit_name(word) for word in _words(title) if _is_unit(word)]
            if not known and (bracket := re.search(r"[(\[](.+)[)\]]", title)):
                raise InputError(f"the column {title!r} has the unknown unit {bracket[1]!r}")
            units.add(known[-1] if known else None)
    if (found[0] and found[1]) or ((found[0] or found[1]) and len(header) >= len(first)):
        if len(found[0]) != 1 or len(found[1]) != 1 or len(units) > 1:
            raise InputError(f"the header {header} must name one x and one y column, in one unit")
        return found[0] + found[1], True, units.pop()
    numeric = [index for index, cell in enumerate(first) if _NUMBER.fullmatch(cell)]
    if len(numeric) > 2:
        raise InputError(
            f"has {len(numeric)} columns of numbers, and no header says which are x and y: add one. "
            "A decimal comma needs another separator, such as a semicolon"
        )
    return numeric, False, None


def _cell(row: list[str], column: int, line: int, width: int) -> str:
    if len(row) > width and _NUMBER.fullmatch(row[width]):
        raise InputError(f"line {line} has {len(row)} columns, but the first row has {width}")
    if column >= len(row) or not _NUMBER.fullmatch(row[column]):
        raise InputError(
            f"line {line}: expected a number in column {column + 1}, found {row[column : column + 1] or 'nothing'}"
        )
    return row[column]


def _refuse_thousands(cells: list[list[str]]) -> None:
    """A comma is a decimal mark unless it could as well group thousands."""
    flat = [cell for row in cells for cell in row]
    commas = [cell for cell in flat if "," in cell]
    grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
    if commas and (any("." in cell for cell in flat) or (grouped and len(commas) < len(flat))):
        raise InputError(f"the comma in {commas[0]!r} may mark decimals or thousands: write the numbers with a point")
