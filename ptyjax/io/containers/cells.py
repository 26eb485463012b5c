"""From text to rows of cells, and from cells to numbers, in any of the forms that people and spreadsheets save."""

import csv
import io
import re
from typing import NamedTuple

import charset_normalizer
import numpy as np
from jaxtyping import Float

from ...errors import InputError

# Of two that split a text equally well, the earlier is taken.
# Digits are the same in every code page, and µ in most.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_SEPARATORS = ("\t", ";", "|", ",", " ")
_INSPECTED_ROWS = 200
# A spreadsheet's error, such as #DIV/0!, is a cell and no comment.
_ERROR = r"#(?:[A-Z]+[!?]|DIV/0!|N/[AV]|NV)"
_COMMENT = re.compile(rf"\s*(?!{_ERROR}(?:[\s,;|]|$))(#|%|//)")
_MISSING = re.compile(rf"|[-+]?(nan|inf)|n/?a|null|none|[-–—?]+|{_ERROR}", re.IGNORECASE)


def _number(mark: str, others: str) -> re.Pattern:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{others} '’])(\d{{2,3}}(?P=group))*\d{{3}}"
    return re.compile(rf"[-+]?(({whole})({mark}\d+|\.)?|{mark}\d+)([eEdD][-+]?\d+)?")


_NUMBERS = {".": _number(r"\.", ","), ",": _number(",", r"\.")}


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False

    @property
    def numbers(self) -> int:
        return 0 if self.is_comment else sum(map(is_number, self.cells))

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def is_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in _NUMBERS.values())


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def rows_in(content: bytes) -> list[Row]:
    """By the separator that gives the most rows of numbers, and then the fewest broken ones."""
    text = str(charset_normalizer.from_bytes(content, threshold=1.0, cp_isolation=_ENCODINGS).best() or "")
    text = re.sub("[\xa0\u2009\u202f]", " ", text).replace("\u2212", "-").replace("\x1a", "")
    text = re.sub("\r\n?", "\n", text).replace("\0", "")
    start = "\n".join(text.split("\n", _INSPECTED_ROWS)[:_INSPECTED_ROWS])

    def merit(separator: str) -> tuple[int, int, int]:
        rows = [row for row in _split(start, separator) if not row.is_comment]
        broken = [
            c
            for row in rows
            for c in row.cells
            if re.fullmatch(r"[-+\s.,;|eE]*\d[-+\d\s.,;|eE'’]*", c) and not is_number(c)
        ]
        return (
            sum(row.numbers > 0 for row in rows if len(row.cells) > 1),
            -len(broken),
            -max((row.numbers for row in rows), default=0),
        )

    return _split(text, max(_SEPARATORS, key=merit))


def _split(text: str, separator: str) -> list[Row]:
    lines = text.split("\n")
    comments = [bool(_COMMENT.match(line)) for line in lines]
    lines = [
        line.lstrip("#%/ ").replace('"', "") if marked else line for line, marked in zip(lines, comments, strict=True)
    ]
    if separator == " ":  # A unit in brackets belongs to the name before it.
        lines = [" ".join(re.sub(r"(?<=\w) +(?=[(\[])", "", line).split()) for line in lines]
    try:
        return _read(lines, comments, separator, strict=True)
    except csv.Error:  # A quote that is never closed would swallow the lines after it.
        return _read(lines, comments, separator, quoting=csv.QUOTE_NONE)


def _read(lines: list[str], comments: list[bool], separator: str, **dialect: int) -> list[Row]:
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True, **dialect)  # type: ignore[arg-type]
    rows = []
    done = 0
    for cells in reader:
        rows.append(
            Row(done + 1, [" ".join(cell.split()).removeprefix("=").strip("\"'") for cell in cells], comments[done])
        )
        done = reader.line_num
    return rows


def numbers_in(rows: list[Row], columns: list[int], notes: list[str]) -> Float[np.ndarray, "rows columns"]:
    """With NaN for what is missing. All cells must have one decimal mark, and any one of them may show which."""
    cells = [(row.line, column, row.cell(column)) for row in rows for column in columns]
    for line, column, cell in cells:
        if not (is_number(cell) or is_missing(cell)):
            raise InputError(f"line {line}: expected a number in column {column + 1}, found {cell!r}")
    given = [cell for *_, cell in cells if not is_missing(cell)]
    against = {mark: next((c for c in given if not form.fullmatch(c)), None) for mark, form in _NUMBERS.items()}
    if all(against.values()):
        raise InputError(f"{against['.']!r} has a decimal comma, and {against[',']!r} a point: use one of the two")
    mark = "," if against["."] else "." if against[","] else _likelier_mark(given, notes)
    return np.reshape([np.nan if is_missing(cell) else _value(cell, mark) for *_, cell in cells], (len(rows), -1))


def _value(cell: str, mark: str) -> float:
    return float(re.sub(rf"[^-+\de{mark}]", "", cell.lower().replace("d", "e")).replace(mark, "."))


def _likelier_mark(cells: list[str], notes: list[str]) -> str:
    """Every mark has three digits after it, so it may as well group thousands."""
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    marks = set(re.findall("[.,]", "".join(marked)))
    plain = [abs(_value(c, ".")) for c in cells if not re.search("[.,]", c)]
    if len(marks) != 1:
        if marks:
            raise InputError(f"either the points or the commas may mark decimals or thousands, as in {marked[0]!r}")
        return "."
    (mark,) = marks
    # Read as decimals, thousands would all lie far below the numbers that have no mark.
    if plain and 100 <= max(plain) < 1000 and max(plain) > 10 * min(abs(_value(c, mark)) for c in marked):
        if max(plain) > 3 * max(abs(_value(c, mark)) for c in marked) and len(marked) > 2:
            notes.append(f"the {mark!r} in {marked[0]!r} was taken to group thousands")
            return "." if mark == "," else ","
    elif mark == "." or not plain:
        if mark == ",":
            notes.append(f"the comma in {marked[0]!r} was taken to mark decimals, not thousands")
        return mark
    if mark == ".":
        return mark
    raise InputError(f"the comma in {marked[0]!r} may mark decimals or thousands: write the numbers with a point")
