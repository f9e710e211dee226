"""Delimited text as rows of cells."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator

from ..._util.messages import warn

# UTF-16 without a mark shows in its first bytes: half of them are zero for Latin text.
SNIFFED_BYTES, ZERO_SHARE = 400, 1 / 4
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A quoted cell has at most this many lines.
MAX_CELL_LINES = 1000

Row = tuple[int, list[str]]  # A line number, and the cells


def decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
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


def _split(line: str, delimiter: str) -> list[str]:
    """One line, in which a quotation mark that is not closed at the end of a cell is plain text."""
    line, mark = line.rstrip("\r\n"), re.escape(delimiter)
    if '"' not in line:
        return line.split() if delimiter == " " else [c.lstrip(" ") for c in line.split(delimiter)]
    cell = re.compile(rf' *(?:"((?:[^"]|"")*+)" *?(?={mark}|$)|([^{mark}]*))')
    cells, at = [], 0
    while at <= len(line) and (match := cell.match(line, at)):
        cells.append(match[2] if match[1] is None else match[1].replace('""', '"'))
        at = match.end() + 1
    return cells


def _spanning(lines: list[str], start: int, delimiter: str) -> tuple[list[str], int] | None:
    """The cells of a well-formed row that takes several lines, and how many it takes."""
    rest = (lines[i] for i in range(start, min(start + MAX_CELL_LINES, len(lines))))
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    return (cells, reader.line_num) if reader.line_num > 1 else None


def split_rows(
    text: str, delimiter: str, is_data: Callable[[list[str]], bool] | None = None, width: int = 0
) -> Iterator[Row]:
    """The rows that are not empty. Quotation marks never join two lines that are whole rows.

    Those have `width` cells, if that is known. `is_data` tells whether cells hold a position.
    """

    def cells_of(line: str) -> list[str]:
        cells = _split(line, delimiter)
        if len(cells) < width == line.count(delimiter) + 1:  # Two stray marks made one cell.
            plain = line.rstrip("\r\n").split(delimiter)
            return cells if is_data and is_data(cells) and not is_data(plain) else plain
        return cells

    lines, at = io.StringIO(text, newline="").readlines(), 0
    while at < len(lines):
        cells, count = cells_of(lines[at]), 1
        is_open = '"' in lines[at] and any(cell.startswith('"') for cell in cells)
        if is_open and (whole := _spanning(lines, at, delimiter)):
            following = list(map(cells_of, lines[at : at + whole[1]]))
            rows = sum(len(other) == (width or len(cells)) > 1 for other in following)
            placed = sum(map(is_data, following)) if is_data else 0
            if rows < 2 and (placed < 2 or len(whole[0]) == width):
                cells, count = whole
                if placed > 1:
                    warn(f"quotation marks make lines {at + 1} to {at + count} one row")
        if any(cell.strip() for cell in cells):
            yield at + 1, cells
        at += count
