"""Parquet files and spreadsheets, through their own libraries."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._util.formats import is_compressed, opened
from ..._util.imports import optional
from .text import Row


def read_parquet(path: Path) -> Any:
    """An Arrow table, without the index that pandas adds."""
    arrow = optional("pyarrow", "tables")
    source: Path | io.BytesIO = path.resolve()
    if path.is_file() and is_compressed(path):
        with opened(path) as file:
            source = io.BytesIO(file.read())
    try:
        table = optional("pyarrow.parquet", "tables").read_table(source)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"it is a truncated or damaged Parquet file ({error})") from None
    return table.drop_columns([n for n in table.column_names if n.startswith("__index_level_")])


def arrow_cells(column: Any) -> Any:
    """Numbers as an array, and anything else as text."""
    arrow = optional("pyarrow", "tables")
    if arrow.types.is_decimal(column.type):
        column = column.cast(arrow.float64())
    is_whole = arrow.types.is_integer(column.type) and not column.null_count
    if is_whole or arrow.types.is_floating(column.type):
        return column.to_numpy()
    return ["" if cell is None else str(cell) for cell in column.to_pylist()]


def _text(cell: object) -> str:
    """A spreadsheet's numbers are all floats. A fourth decimal shows that the point is decimal."""
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    return text + "0" if len(text.partition(".")[2]) == 3 and "e" not in text else text


def read_sheets(path: Path) -> Iterator[tuple[str, list[Row]]]:
    """Each sheet's name, and its rows that are not empty."""
    calamine = optional("python_calamine", "tables")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(path.read_bytes()))
        for name in book.sheet_names:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            texts = (list(map(_text, cells)) for cells in rows)
            yield (
                name,
                [(at, cells) for at, cells in enumerate(texts, 1) if any(map(str.strip, cells))],
            )
    except calamine.CalamineError as error:
        raise ValueError(f"it is no readable spreadsheet ({error}); save it as CSV") from None
