"""Tables of points, as people and spreadsheets save them."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from .._geometry.points import POLE_TOLERANCE
from .._util.arrays import Floats
from .._util.messages import warn
from .._util.names import likeness, plain, words
from .numerals import MISSING, decimal_marks, parse_angle, parse_number, tidy

DELIMITERS = ",;\t| "
# The header is looked for within this many rows and characters, and numbers within as many rows.
PREAMBLE, PREAMBLE_CHARACTERS = 200, 1 << 17
# UTF-16 without a mark shows in its first bytes: half of them are zero for Latin text.
SNIFFED_BYTES, ZERO_SHARE = 400, 1 / 4
# An error quotes this many characters of the first line.
QUOTED = 80
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMPASS = {"n", "s", "e", "w", "north", "south", "east", "west"}
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}

Row = tuple[int, list[str]]  # A line number, and the cells


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    encoding = encoding or next((name for bom, name in _BOMS.items() if raw.startswith(bom)), None)
    even, odd = raw[:SNIFFED_BYTES:2].count(0), raw[1:SNIFFED_BYTES:2].count(0)
    if encoding is None and even + odd > ZERO_SHARE * len(raw[:SNIFFED_BYTES]):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8"), False
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"it cannot be read as {encoding}: {error}") from None
    return raw.decode("cp1252", errors="replace"), True


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader, line = (
        csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True),
        1,
    )
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; is a quotation mark left open?") from None


def _matches(header: list[str], name: str | None, axis: str | None = None) -> list[int]:
    """The columns that best fit a given name, or else an axis."""
    if name is None:
        scores = [likeness(axis or "", cell) for cell in header]
    else:
        scores = [
            (cell == name) + (plain(cell) == plain(name)) + (words(cell) == words(name) != [])
            for cell in header
        ]
    return [i for i, score in enumerate(scores) if score == max(*scores, 1)]


def _one(header: list[str], found: list[int], option: str) -> int:
    if len(found) > 1:
        raise ValueError(
            f"the columns {', '.join(repr(header[i]) for i in found)} could each be meant; "
            f"name one with --{option}"
        )
    return found[0]


def _has_digit(cells: list[str], column: int) -> bool:
    return column < len(cells) and any(c.isdigit() for c in cells[column])


def _find_header(text: str, lon: str | None, lat: str | None) -> tuple[str, Row, list[int]]:
    """The delimiter, the header and its two columns: the last such row before the numbers begin."""
    for delimiter in DELIMITERS:
        best = None
        for line, cells in islice(_rows(text[:PREAMBLE_CHARACTERS], delimiter), PREAMBLE):
            found = _matches(cells, lon, "lon"), _matches(cells, lat, "lat")
            if (
                best
                and all(_has_digit(cells, columns[0]) for columns in best[1])
                and not all(found)
            ):
                break
            if all(found) and found[0] != found[1]:
                best = (line, cells), found
        if best:
            header = best[0][1]
            return (
                delimiter,
                best[0],
                [_one(header, f, axis) for f, axis in zip(best[1], ("lon", "lat"), strict=True)],
            )
    first = " ".join(text.lstrip()[:QUOTED].splitlines()[:1])
    raise ValueError(
        f"no header row names the columns {lon or 'longitude'} and {lat or 'latitude'} (the file "
        f"starts {first!r}); name them with --lon and --lat"
    )


def _counts_backwards(heading: str, directions: str) -> bool:
    """Whether it names the second of the directions "ew" or "ns", and not the first."""
    named = {word[0] for word in re.findall(r"[a-z]+", plain(heading)) if word in _COMPASS}
    return named & set(directions) == {directions[1]}


@dataclass
class Table:
    """The rows below the header, with the longitude and latitude at the columns `axes`."""

    header: list[str]
    rows: list[Row]
    axes: list[int]

    def _texts(self, column: int) -> list[str]:
        return [tidy(cells[column]) for _, cells in self.rows]

    def _marks(self, column: int) -> set[str]:
        return {decimal_marks(text, column in self.axes) for text in self._texts(column)} - {""}

    def numbers(self, column: int) -> Floats:
        texts, marks, name = self._texts(column), self._marks(column), self.header[column]
        if not marks:
            # Only the like of 1,234 is left. The coordinates' own decimal mark is one here too.
            shown = {mark for text in texts if text not in MISSING for mark in ",." if mark in text}
            marks = (self._marks(self.axes[0]) | self._marks(self.axes[1])) or {"."}
            if shown - marks:
                line, cells = next(
                    row
                    for row, text in zip(self.rows, texts, strict=True)
                    if set(text) & (shown - marks)
                )
                raise ValueError(
                    f"line {line}: {cells[column]!r} in column {name!r} is ambiguous: its "
                    "mark could "
                    "be decimal or for thousands; save the numbers without thousands separators"
                )
        mark, values = max(marks), np.empty(len(texts))
        directions = {self.axes[0]: "ew", self.axes[1]: "ns"}.get(column)
        for i, text in enumerate(texts):
            try:
                values[i] = (
                    parse_angle(text, mark, directions) if directions else parse_number(text, mark)
                )
            except ValueError as error:
                line, cells = self.rows[i]
                raise ValueError(
                    f"line {line}: {cells[column]!r} in column {name!r} {error}"
                ) from None
        # Under a heading such as "Longitude (°W)", plain numbers count the other way.
        if directions and _counts_backwards(name, directions):
            values *= [1 if set(text) & set(directions) else -1 for text in texts]
        return values

    def points(self) -> Floats:
        """(n, 2), with NaN for an empty cell."""
        points = np.column_stack([self.numbers(column) for column in self.axes])
        beyond = np.flatnonzero(np.abs(points[:, 1]) > 90 + POLE_TOLERANCE)
        if len(beyond):
            raise ValueError(
                f"line {self.rows[beyond[0]][0]}: the latitude {points[beyond[0], 1]:g} is beyond "
                "±90°; the columns may be swapped, or hold metres or a fill value"
            )
        return points

    def value_column(self, name: str | None) -> int:
        others = [i for i in range(len(self.header)) if i not in self.axes]
        if name is not None:
            found = _matches(self.header, name)
        else:
            found = [
                i
                for i in others
                if self.header[i].strip()
                and any(
                    re.fullmatch(r"[-+(]?[.,]?\d[-+\d.,' e]*\)?", t)
                    for t in self._texts(i)[:PREAMBLE]
                )
            ]
        if not found:
            problem = (
                f"there is no column {name!r}" if name else "no column holds numbers to smooth"
            )
            raise ValueError(f"{problem}; the columns are {', '.join(map(repr, self.header))}")
        return _one(self.header, found, "value")


def read_table(path: Path, lon: str | None, lat: str | None, encoding: str | None = None) -> Table:
    text, guessed = _decode(path.read_bytes(), encoding)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError("it is not a text table; save a spreadsheet as CSV")
    delimiter, (start, header), axes = _find_header(text, lon, lat)
    header = [cell.strip() for cell in header]
    while not header[-1]:
        header.pop()
    rows: list[Row] = []
    for line, cells in _rows(text, delimiter):
        if line <= start or (
            cells[0].startswith("#") and not all(_has_digit(cells, a) for a in axes)
        ):
            continue
        cells += [""] * (len(header) - len(cells))
        if not all(_has_digit(cells, column) for column in axes):
            is_units = not rows and not any(
                _has_digit(cells, c) or tidy(cells[c]) in MISSING - {"-"} for c in axes
            )
            is_note = sum(bool(cell.strip()) for cell in cells) == 1
            if is_units or is_note or [cell.strip() for cell in cells[: len(header)]] == header:
                continue
        if any(cell.strip() for cell in cells[len(header) :]):
            raise ValueError(
                f"line {line} has {len(cells)} cells but the header has {len(header)}; cells that "
                f"hold {delimiter!r}, such as decimal commas, must be quoted"
            )
        if any(cell.count(delimiter) >= 2 * len(header) - 2 and "\n" in cell for cell in cells):
            raise ValueError(
                f"line {line} has a quotation mark that is left open, and swallows later rows"
            )
        rows.append((line, cells[: len(header)]))
    if rows and any(plain(cell).rstrip(":") in _TOTALS for cell in rows[-1][1]):
        labels = [plain(cell).rstrip(":") for _, cells in rows[:-1] for cell in cells]
        if _TOTALS.isdisjoint(labels):
            warn(f"line {rows.pop()[0]} of {path} looks like a row of totals, and is left out")
    if not rows:
        raise ValueError("there are no rows below the header")
    if guessed and not all(cell.replace("°", "").isascii() for _, cells in rows for cell in cells):
        warn(
            f"{path} is not UTF-8, and is read as Windows-1252; if its text looks wrong, "
            "pass --encoding"
        )
    return Table(header, rows, axes)


def _as_text(cell: str) -> str:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return (
        "'" + cell
        if risky and not re.fullmatch(r"\s*[-+][\d.,]+([eE][-+]?\d+)?\s*", cell)
        else cell
    )


def write_table(
    path: Path, table: Table, parsed: dict[int, Floats], results: dict[str, Floats]
) -> None:
    """Standard CSV, with the `parsed` columns as plain numbers and the results added."""

    def cells(values: Floats) -> list[str]:
        return ["" if value != value else repr(value) for value in values.tolist()]

    names = [_as_text(name) for name in table.header]
    for axis, name, directions in zip(
        table.axes, ("longitude", "latitude"), ("ew", "ns"), strict=True
    ):
        if _counts_backwards(names[axis], directions):
            names[axis] = name  # The numbers now count east and north.
    columns = [
        cells(parsed[i]) if i in parsed else [_as_text(row[i]) for _, row in table.rows]
        for i in range(len(names))
    ]
    for name, values in results.items():
        while name in names:
            name += "_new"
        names.append(name)
        columns.append(cells(values))
    text = io.StringIO()
    csv.writer(text).writerows([names, *zip(*columns, strict=True)])
    # Spreadsheets need the byte-order mark to recognise UTF-8.
    path.write_bytes(text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig"))
