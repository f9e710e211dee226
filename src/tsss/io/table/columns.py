"""A table's columns, and the numbers in them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._geometry.points import POLE_TOLERANCE
from ..._util.arrays import Floats, Integers
from ..._util.names import plain
from ..cf.missing import SINGLE_ROUNDING
from ..cf.times import fractional_years
from .header import PREAMBLE, matches, only
from .numerals import MISSING, decimal_marks, parse_angle, parse_number, tidy

_COMPASS = {"n", "s", "e", "w", "north", "south", "east", "west"}
# A column of these characters alone may be plain numbers, which are read at once.
_NUMBER = re.compile(r"(?!\d{4}-\d\d-)[-+(]?[.,]?\d[-+\d.,' e]*\)?")
_DATE = re.compile(r"(\d{4})-(0\d|1[0-2])(?:-(\d\d)(?:[t ](\d\d))?|$)")
_OTHER_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?<!\d{4}-\d\d-\d\d)(?!\d)"
    r"|(\d\d?[-. ]+[a-z]{3,9}|[a-z]{3,9}\.? \d\d?)[-.,/ ]+\d{2,4}$"
)
_PLAIN = re.compile(r"[-+\d.eE\n]*")
# A float holds any number of so many digits. Longer ones are compared as text.
SAFE_DIGITS = 15
# Beyond these, a longitude or a latitude may be a mark for a missing one.
_ANGLE_LIMITS = (360, 90)


def counts_backwards(heading: str, directions: str) -> bool:
    """Whether it names the second of the directions "ew" or "ns", and not the first."""
    named = {word[0] for word in re.findall(r"[a-z]+", plain(heading)) if word in _COMPASS}
    return named & set(directions) == {directions[1]}


def says_radians(heading: str) -> bool:
    return not {"rad", "radian", "radians"}.isdisjoint(re.findall(r"[a-z]+", plain(heading)))


def _as_number(mark: str) -> float:
    try:
        return parse_number(tidy(mark), "," if "," in mark and "." not in mark else ".")
    except ValueError:
        return np.nan


def _alike(cells: set[str], text: str) -> set[str]:
    """Those that are the text; or are so but for case, as numbers, or as times on that date."""
    is_date, number = re.fullmatch(r"\d{4}-\d\d(-\d\d)?", text), _as_number(text)
    if is_date:
        return {cell for cell in cells if cell.strip().startswith(text)}
    exact = {cell for cell in cells if cell.strip() == text}
    if np.isnan(number) or len(text) > SAFE_DIGITS:
        return exact or {cell for cell in cells if plain(cell) == plain(text)}
    return {cell for cell in cells if _as_number(cell) == number}


@dataclass(frozen=True)
class Table:
    """What is below the header, with the longitude and latitude at the columns `axes`.

    Attributes
    ----------
    columns : list
        Each is a list of text, or an array of numbers.
    lines : array of int
        Where each row is in its file, counted as `unit` says.
    missing : tuple of str
        Further marks for a missing number.
    axis_units : (str, str)
        What a row below the header says of the two axes.
    typed : pyarrow.Table or None
        The same rows with their own types, if the file had any.
    """

    header: list[str]
    columns: list[Any]
    lines: Integers
    axes: list[int]
    unit: str = "line"
    missing: tuple[str, ...] = ()
    axis_units: tuple[str, ...] = ("", "")
    typed: Any = field(default=None, repr=False)

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def _heading(self, column: int) -> str:
        unit = self.axis_units[self.axes.index(column)] if column in self.axes else ""
        return f"{self.header[column]} {unit}"

    def _texts(self, column: int) -> list[str]:
        marks = {tidy(mark) for mark in self.missing if np.isnan(_as_number(mark))}
        return ["" if text in marks else text for text in map(tidy, self.columns[column])]

    def _marks(self, column: int) -> set[str]:
        if isinstance(self.columns[column], np.ndarray):
            return {"."}
        return {decimal_marks(text, column in self.axes) for text in self._texts(column)} - {""}

    def _fault(self, row: int, column: int, problem: object) -> ValueError:
        cell, name = self.columns[column][row], self.header[column]
        return ValueError(f"{self.place(row)}: {str(cell)!r} in column {name!r} {problem}")

    def _decimal_mark(self, column: int, texts: list[str]) -> str:
        if marks := self._marks(column):
            return max(marks)
        # Only the like of 1,234 is left. The coordinates' own decimal mark is one here too.
        marks = (self._marks(self.axes[0]) | self._marks(self.axes[1])) or {"."}
        for row, text in enumerate(texts):
            if text not in MISSING and set(text) & ({",", "."} - marks):
                raise self._fault(
                    row,
                    column,
                    "is ambiguous: its mark could be decimal or for thousands; save the numbers "
                    "without thousands separators",
                )
        return max(marks)

    def _plain_numbers(self, column: int) -> Floats | None:
        """If all are plain, and some number shows that the point is a decimal one."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return cells.astype(float)
        if not _PLAIN.fullmatch("\n".join(cells)):
            return None
        if not any(decimal_marks(cell, column in self.axes) for cell in cells[:PREAMBLE]):
            return None
        try:
            values = np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            return None
        return None if np.isinf(values).any() else values

    def _parsed(self, column: int, directions: str | None) -> Floats:
        # Under a heading such as "Longitude (°W)", plain numbers count the other way.
        heading = self._heading(column)
        sign = -1 if directions and counts_backwards(heading, directions) else 1
        if (values := self._plain_numbers(column)) is not None:
            return sign * self._without_marks(values, column)
        texts = self._texts(column)
        mark, values = self._decimal_mark(column, texts), np.empty(len(texts))
        for row, text in enumerate(texts):
            try:
                values[row] = (
                    parse_angle(text, mark, directions) if directions else parse_number(text, mark)
                )
            except ValueError as error:
                advice = "" if any(map(str.isdigit, text)) else "; if it is a gap, use --missing"
                raise self._fault(row, column, f"{error}{advice}") from None
        signs = [1 if set(text) & set(directions) else sign for text in texts] if directions else 1
        return self._without_marks(values, column) * signs

    def _without_marks(self, values: Floats, column: int) -> Floats:
        for number in map(_as_number, self.missing):
            if column not in self.axes or abs(number) > _ANGLE_LIMITS[self.axes.index(column)]:
                values[np.isclose(values, number, SINGLE_ROUNDING, 0)] = np.nan
        return values

    def numbers(self, column: int) -> Floats:
        values = self._parsed(column, {self.axes[0]: "ew", self.axes[1]: "ns"}.get(column))
        if np.isinf(values).any():
            raise self._fault(int(np.argmax(np.isinf(values))), column, "is infinite")
        return (
            np.degrees(values)
            if column in self.axes and says_radians(self._heading(column))
            else values
        )

    def is_categorical(self, column: int) -> bool:
        """If its file says so, or no row has a number."""
        cells = self.columns[column]
        if self.typed is not None:
            described = (self.typed.schema.pandas_metadata or {}).get("columns", [])
            kinds = {entry.get("name"): entry.get("pandas_type") for entry in described}
            is_text = "string" in str(self.typed.schema.types[column])
            if is_text or kinds.get(self.header[column]) == "categorical":
                return True
        return not (
            isinstance(cells, np.ndarray) or any(_NUMBER.fullmatch(tidy(c)) for c in set(cells))
        )

    def years(self, column: int) -> Floats | None:
        """With their fractions, if it holds ISO dates."""
        if isinstance(self.columns[column], np.ndarray):
            return None
        texts = self._texts(column)
        first = next((row for row, text in enumerate(texts) if text not in MISSING), 0)
        if _OTHER_DATE.match(texts[first]):
            raise self._fault(first, column, "looks like a date; write those as 2020-01-31")
        if not _DATE.match(texts[first]):
            return None
        parts = np.full((len(texts), 4), np.nan)
        for row, text in enumerate(texts):
            if found := _DATE.match(text):
                parts[row] = [
                    float(part or default)
                    for part, default in zip(found.groups(), "0010", strict=True)
                ]
            elif text not in MISSING:
                raise self._fault(row, column, "is no date such as 2020-01-31, as the first is")
        return fractional_years(*parts.T)

    def labels(self, column: int) -> Any:
        """An array of its text, with None where that is missing. "None" may name a level."""
        if isinstance(self.columns[column], np.ndarray):
            return np.array([None if v != v else f"{v:.15g}" for v in self.numbers(column)], object)
        pairs = zip(self.columns[column], self._texts(column), strict=True)
        gaps = MISSING - {"none"}
        marks = gaps | set(map(tidy, self.missing))
        return np.array([None if text in marks else cell.strip() for cell, text in pairs], object)

    def points(self) -> Floats:
        """(n, 2), with NaN for an empty cell."""
        points = np.column_stack([self.numbers(column) for column in self.axes])
        beyond = np.flatnonzero(np.abs(points[:, 1]) > 90 + POLE_TOLERANCE)
        if len(beyond):
            raise ValueError(
                f"{self.place(beyond[0])}: the latitude {points[beyond[0], 1]:g} is beyond ±90°; "
                "the columns may be swapped, or hold metres, or a fill value for --missing"
            )
        return points

    def _holds_numbers(self, column: int) -> bool:
        cells = self.columns[column]
        return isinstance(cells, np.ndarray) or any(
            _NUMBER.fullmatch(tidy(cell)) for cell in cells[:PREAMBLE]
        )

    def value_column(
        self, name: str | None, option: str = "value", taken: Sequence[int] = ()
    ) -> int:
        """The column that is named, or else the only one with numbers that is not taken."""
        if name is not None:
            found = matches(self.header, name)
        else:
            others = [
                i
                for i, name in enumerate(self.header)
                if name.strip() and i not in (*self.axes, *taken)
            ]
            found = list(filter(self._holds_numbers, others))
        if not found:
            problem = (
                f"there is no column {name!r}" if name else "no column holds numbers to smooth"
            )
            raise ValueError(f"{problem}; the columns are {', '.join(map(repr, self.header))}")
        return only(self.header, found, option)

    def where(self, name: str, text: str) -> "Table":
        """The rows in which a column has that text, or that number."""
        column = self.value_column(name, "select")
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            rows = np.flatnonzero(cells == (int(text) if text.isdecimal() else _as_number(text)))
        else:
            equal = _alike(set(cells), text)
            rows = np.flatnonzero([cell in equal for cell in cells])
        if len(rows) == 0:
            raise ValueError(
                f"no row has {text!r} in column {name!r}, which starts with {str(cells[0])!r}"
            )
        columns = [
            c[rows] if isinstance(c, np.ndarray) else [c[i] for i in rows] for c in self.columns
        ]
        typed = None if self.typed is None else self.typed.take(rows)
        return replace(self, columns=columns, lines=self.lines[rows], typed=typed)
