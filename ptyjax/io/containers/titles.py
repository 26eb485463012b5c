"""What the titles of a table's columns say: which hold the row and the column coordinate, and in what unit."""

import re

from ...errors import InputError
from ...units import UNITS, unit_name

_AXIS_OF = {"y": 0, "vertical": 0, "vert": 0, "x": 1, "horizontal": 1, "horiz": 1, "hor": 1}
_INDEX_OF = {"row": 0, "rows": 0, "col": 1, "cols": 1, "column": 1, "columns": 1}
# These may be joined to an axis's name, as in "samx".
_JOINED = "pos(?:ition)?|sam(?:ple)?|scan|stage|motor|piezo|enc(?:oder)?|coord|set|meas|um|nm|mm|px"
# Of several columns for one axis, the highest in rank is taken.
_RANKS = {
    -2: r"err(or)?|diff\w*|delta|std\w*|dev\w*|sigma|rms|vel\w*|speed|index|idx|size|step|offset",
    -1: r"set\w*|target|nominal|comm?and\w*|cmd|demand\w*|plan\w*|request\w*|soll",
    1: r"meas\w*|act(ual)?|read\w*|rbv?|enc\w*|real|feedback|interferometer|ist",
}


def is_unit(word: str) -> bool:
    return unit_name(word.strip("()[]")) in (*UNITS["length"], "px")


def _words(title: str) -> list[str]:
    title = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", title).lower()
    joined = (re.fullmatch(f"({_JOINED})?([xy])({_JOINED})?", word) or word for word in re.findall(r"[^\W\d_]+", title))
    return [part for word in joined for part in ([word] if isinstance(word, str) else word.groups()) if part]


def candidates(header: list[str]) -> tuple[list[int], list[int]]:
    """The columns that name each axis: by x and y, as row and column, or as twins such as "ssx" and "ssy"."""

    def by(axes: dict[str, int]) -> tuple[list[int], list[int]]:
        named = [{axes[word] for word in _words(title) if word in axes} for title in header]
        return [n for n, own in enumerate(named) if own == {0}], [n for n, own in enumerate(named) if own == {1}]

    lower = [title.lower() for title in header]
    twins = [
        (lower.index(twin), n)
        for n, title in enumerate(lower)
        for at in re.finditer("x", title)
        if (twin := title[: at.start()] + "y" + title[at.end() :]) in lower
    ]
    readings = [by(_AXIS_OF), ([y for y, _ in twins], [x for _, x in twins]), by(_INDEX_OF)]
    return next((option for option in readings if all(option)), readings[0])


def chosen_columns(header: list[str], notes: list[str]) -> list[int]:
    """For the row and the column coordinate, or none if the header names neither."""

    def rank(column: int) -> int:
        words = _words(header[column])
        return next((rank for rank, form in _RANKS.items() if any(re.fullmatch(form, word) for word in words)), 0)

    found = candidates(header)
    if not any(found):
        return []
    best = [[column for column in some if rank(column) == max(map(rank, some))] for some in found]
    if any(len(some) != 1 for some in best):
        raise InputError(f"the header {header} must name one x and one y column: choose with --position-columns Y X")
    columns = best[0] + best[1]
    if any(len(some) > 1 for some in found):
        notes.append(
            f"the positions are from {header[columns[0]]!r} and {header[columns[1]]!r}; see --position-columns"
        )
    return columns


def named_column(header: list[str], name: str | int) -> int:
    """By its title, with or without the unit, or by its number from 1."""
    wanted = str(name).strip().lower()
    for titles in (header, [re.sub(r"\s*[(\[].*", "", title) for title in header]):
        if len(found := [n for n, title in enumerate(titles) if title.lower() == wanted]) == 1:
            return found[0]
    if not (wanted.isdecimal() and int(wanted)):
        raise InputError(f"--position-columns names {name!r}, but the columns are {header or 'without titles'}")
    return int(wanted) - 1


def unit_of(title: str) -> str | None:
    """In brackets, or as the last word."""
    brackets = re.findall(r"[(\[]([^)\]]+)[)\]]", title)
    words = [word for inner in brackets for word in re.findall(r"[^\W\d_]+", inner)] + _words(title)[1:][-1:] * title[
        -1:
    ].isalpha()
    if known := [word for word in words if is_unit(word)]:
        return unit_name(known[0])
    if brackets and not any(re.fullmatch(form, brackets[0].lower()) for form in _RANKS.values()):
        raise InputError(f"the column {title!r} has the unknown unit {brackets[0]!r}")
    return None
