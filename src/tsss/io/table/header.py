"""Finds a table's header, and its columns of longitude and latitude."""

import re
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from ..._util.names import likeness, plain, words
from .numerals import MISSING, tidy
from .text import Row

# The header is looked for within this many rows, and numbers within as many.
PREAMBLE = 200
_NUMBER = re.compile(r"[nsew]?[-+(]?[.,]?\d[-+\d.,' e°′″\":]*[)nsew]?")


class Header(NamedTuple):
    """The rows follow the line `line`. Columns without names are named by their numbers."""

    line: int
    names: list[str]
    axes: list[int]

    @property
    def is_numbered(self) -> bool:
        return self.names[:2] == ["1", "2"]


def matches(header: list[str], name: str | None, axis: str | None = None) -> list[int]:
    """The columns that best fit a given name or number, or else an axis."""
    if name is None:
        scores = [likeness(axis or "", cell) for cell in header]
    else:
        is_bare = not re.search(r"[(\[°]", name)  # A name without a unit matches any unit.
        scores = [
            (cell == name)
            + (plain(cell) == plain(name))
            + (is_bare and words(cell) == words(name) != [])
            for cell in header
        ]
    if name and not any(scores) and name.isdecimal() and 0 < int(name) <= len(header):
        return [int(name) - 1]
    return [i for i, score in enumerate(scores) if score == max(*scores, 1)]


def only(header: list[str], found: list[int], option: str) -> int:
    if len(found) > 1:
        raise ValueError(
            f"the columns {', '.join(repr(header[i]) for i in found)} could each be meant; "
            f"name one with --{option}"
        )
    return found[0]


def has_digit(cells: list[str], column: int) -> bool:
    return column < len(cells) and any(c.isdigit() for c in cells[column])


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(tidy(cell)) is not None


def _by_names(rows: list[Row], lon: str | None, lat: str | None) -> Header | None:
    """The last row that names the two columns, before the numbers begin."""
    best = None
    for line, cells in rows:
        # In "# lon lat", the mark is no column.
        cells = cells[1:] if cells[0] == "#" and not _is_as_wide(cells, rows, line) else cells
        found = matches(cells, lon, "lon"), matches(cells, lat, "lat")
        if best and all(has_digit(cells, columns[0]) for columns in best[1]) and not all(found):
            break
        if all(found) and found[0] != found[1]:
            best = (line, cells), found
    if best is None:
        return None
    (line, names), found = best
    return Header(
        line,
        names,
        [
            only(names, candidates, axis)
            for candidates, axis in zip(found, ("lon", "lat"), strict=True)
        ],
    )


def _is_as_wide(cells: list[str], rows: list[Row], line: int) -> bool:
    """Whether any later row of numbers has as many cells."""
    return any(
        at > line and len(row) >= len(cells) and not row[0].startswith("#") for at, row in rows
    )


def _by_numbers(rows: list[Row], axes: list[int]) -> Header | None:
    """Numbers begin at the first row that has them in both columns."""
    for place, (line, cells) in enumerate(rows):
        if (
            max(axes) < len(cells)
            and all(is_number(cells[axis]) for axis in axes)
            and not cells[0].startswith("#")
        ):
            # A row without positions may come first.
            above = [row[row[0] == "#" :] for _, row in rows[:place]]
            for at, names in enumerate(above):
                if (
                    len(names) == len(cells)
                    and not any(is_number(n) or tidy(n) in MISSING - {""} for n in names)
                    and all(names[a].strip() for a in axes)
                ):
                    return Header(rows[at][0], names, axes)
            width = max(len(row) for _, row in rows[place:] if not row[0].startswith("#"))
            start = next(
                at
                for at, row in rows
                if at == line
                or (len(row) == width and any(map(is_number, row)) and not row[0].startswith("#"))
            )
            return Header(start - 1, [str(n + 1) for n in range(width)], axes)
    return None


def find_header(rows: Iterable[Row], lon: str | None, lat: str | None) -> Header | None:
    first = list(islice(rows, PREAMBLE))
    if lon and lat and lon.isdecimal() and lat.isdecimal() and 0 < int(lon) != int(lat) > 0:
        return _by_numbers(first, [int(lon) - 1, int(lat) - 1])
    return _by_names(first, lon, lat)
