"""Tables of points, as people, spreadsheets and archives save them."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..._util.formats import format_of, opened
from ..._util.messages import warn
from ..._util.names import plain
from .binary import arrow_cells, read_parquet, read_sheets
from .columns import Table
from .header import Header, find_header, has_digit, is_number, matches, only
from .numerals import MISSING, tidy
from .text import Row, decode, split_rows
from .writing import write_table

__all__ = ["Table", "read_table", "write_table"]

# Commas come after the delimiters that files with decimal commas have.
DELIMITERS = ";\t|, "
# The header is looked for within this many characters, and an error quotes this many.
PREAMBLE_CHARACTERS, QUOTED = 1 << 17, 80
_SPACED = re.compile(r"^\s*-?\d+,\d+ +-?\d+,\d+ +\S", re.MULTILINE)
_SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


def _data_rows(rows: Iterable[Row], header: Header) -> tuple[list[Row], list[str]]:
    """Without comments, notes and repeats of the header; and the units of the two axes."""
    names, axes, kept, units = header.names, header.axes, list[Row](), ["", ""]
    for line, cells in rows:
        if line <= header.line:
            continue
        cells += [""] * (len(names) - len(cells))
        is_placed = has_digit(cells, axes[0]) and has_digit(cells, axes[1])
        is_marked = cells[0].startswith("#") and not _SHEET_ERROR.fullmatch(cells[0])
        if is_marked and (not is_placed or cells[0] == "#" or 0 in axes):
            continue
        if not is_placed:
            is_units = not kept and not any(
                has_digit(cells, c) or tidy(cells[c]) in MISSING - {"-"} for c in axes
            )
            is_note = sum(bool(cell.strip()) for cell in cells) == 1 or cells[0].startswith(">")
            if is_units and not is_note:
                units = [f"{known} {cells[axis]}" for known, axis in zip(units, axes, strict=True)]
            if is_units or is_note or [cell.strip() for cell in cells[: len(names)]] == names:
                continue
        if len(cells) > len(names) and any(cell.strip() for cell in cells[len(names) :]):
            raise ValueError(
                f"line {line} has {len(cells)} cells but the header has {len(names)}; cells that "
                "hold the delimiter, such as decimal commas, must be quoted"
            )
        kept.append((line, cells[: len(names)]))
    return kept, units


def _table(path: Path, rows: Iterable[Row], header: Header, unit: str) -> Table:
    names = [cell.strip() for cell in header.names]
    while not names[-1]:
        names.pop()
    kept, units = _data_rows(rows, Header(header.line, names, header.axes))
    if kept and any(plain(cell).rstrip(":") in _TOTALS for cell in kept[-1][1]):
        labels = [plain(cell).rstrip(":") for _, cells in kept[:-1] for cell in cells]
        if _TOTALS.isdisjoint(labels):
            warn(f"{unit} {kept.pop()[0]} of {path} looks like a row of totals, and is left out")
    if not kept:
        raise ValueError("there are no rows below the header")
    columns = [list(cells) for cells in zip(*(cells for _, cells in kept), strict=True)]
    return Table(
        names,
        columns,
        np.array([line for line, _ in kept]),
        header.axes,
        unit,
        axis_units=tuple(units),
    )


def _no_header(lon: str | None, lat: str | None, found: str) -> ValueError:
    return ValueError(
        f"no header row names the columns {lon or 'longitude'} and {lat or 'latitude'} ({found}); "
        "give their names with --lon and --lat, or their numbers, as in --lon 1 --lat 2"
    )


def _text_header(text: str, lon: str | None, lat: str | None) -> tuple[str, Header] | None:
    for delimiter in DELIMITERS:
        rows = split_rows(text[:PREAMBLE_CHARACTERS], delimiter)
        header = find_header(rows, lon, lat)
        # In "1,5 2,5 3,5" the commas are decimal.
        if header and not (
            delimiter == "," and header.is_numbered and _SPACED.search(text[:QUOTED])
        ):
            return delimiter, header
    return None


def _read_text(path: Path, lon: str | None, lat: str | None, encoding: str | None) -> Table:
    with opened(path) as file:
        text, guessed = decode(file.read(), encoding)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(
            "it is neither a text table nor in any format that is known; save it as CSV"
        )
    found = _text_header(text, lon, lat)
    if found is None and not (lon or lat) and ".xyz" in path.name.lower():
        found = _text_header(text, "1", "2")  # As GMT and GDAL write them.
    if found is None:
        first = " ".join(text.lstrip()[:QUOTED].splitlines()[:1])
        raise _no_header(lon, lat, f"the file starts {first!r}")
    delimiter, header = found

    def is_data(cells: list[str]) -> bool:
        return all(axis < len(cells) and is_number(cells[axis]) for axis in header.axes)

    rows = list(split_rows(text, delimiter, is_data, len(header.names)))
    if header.is_numbered and delimiter == " ":  # A row may end in a name of any length.
        width = max(len(cells) for _, cells in rows if is_data(cells))
        header = Header(header.line, [str(n + 1) for n in range(width)], header.axes)
    table = _table(path, rows, header, "line")
    if guessed and not all("".join(cells).replace("°", "").isascii() for cells in table.columns):
        warn(
            f"{path} is not UTF-8, and is read as Windows-1252; if its text looks wrong, "
            "pass --encoding"
        )
    return table


def _read_sheet(path: Path, lon: str | None, lat: str | None, sheet: str | None) -> Table:
    sheets = dict(read_sheets(path))
    listed = ", ".join(map(repr, sheets))
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"there is no sheet {sheet!r}; the sheets are {listed}")
    headers = {name: find_header(sheets[name], lon, lat) for name in ([sheet] if sheet else sheets)}
    found = {name: header for name, header in headers.items() if header}
    if not found:
        raise _no_header(lon, lat, f"the sheets are {listed}")
    if len(found) > 1:
        raise ValueError(
            f"the sheets {', '.join(map(repr, found))} each hold a table; name one, as in "
            f"{path}:{next(iter(found))}"
        )
    ((name, header),) = found.items()
    return _table(path, sheets[name], header, "row")


def _read_parquet(path: Path, lon: str | None, lat: str | None) -> Table:
    typed = read_parquet(path)
    names, axes = typed.column_names, []
    for name, axis in ((lon, "lon"), (lat, "lat")):
        if not (found := matches(names, name, axis)):
            if b"geo" in (typed.schema.metadata or {}):
                raise ValueError(
                    "it is GeoParquet, whose geometry is not read; add columns of longitude and "
                    "latitude, as from geopandas's get_coordinates()"
                )
            raise _no_header(lon, lat, f"the columns are {', '.join(map(repr, names))}")
        axes.append(only(names, found, axis))
    if typed.num_rows == 0:
        raise ValueError("there are no rows")
    columns = list(map(arrow_cells, typed.columns))
    return Table(names, columns, np.arange(1, typed.num_rows + 1), axes, "row", typed=typed)


def read_table(
    path: Path,
    lon: str | None,
    lat: str | None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    if (kind := format_of(path)) == "Excel":
        return _read_sheet(path, lon, lat, sheet)
    if sheet is not None:
        raise ValueError(f"it is no spreadsheet, so it has no sheet {sheet!r}")
    return (
        _read_parquet(path, lon, lat) if kind == "Parquet" else _read_text(path, lon, lat, encoding)
    )
