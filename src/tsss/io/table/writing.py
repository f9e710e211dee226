"""Writes a table with its results, as CSV or Parquet."""

import bz2
import csv
import gzip
import io
import lzma
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.arrays import Floats
from ..._util.formats import named_format
from ..._util.imports import optional
from .columns import Table, counts_backwards, says_radians

_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}


def _as_text(cell: str) -> str:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return (
        "'" + cell
        if risky and not re.fullmatch(r"\s*[-+][\d.,]+([eE][-+]?\d+)?\s*", cell)
        else cell
    )


def _cells(column: Any) -> list[str]:
    if not isinstance(column, np.ndarray):
        return list(map(_as_text, column))
    return ["" if value != value else repr(value) for value in column.tolist()]


def write_columns(path: Path, names: list[str], columns: list[Any]) -> None:
    """Parquet if the name says so, and otherwise standard CSV."""
    if named_format(path) == "Parquet":
        arrow = optional("pyarrow", "tables")
        arrays = [
            arrow.array(c, from_pandas=True) if isinstance(c, np.ndarray | list) else c
            for c in columns
        ]
        optional("pyarrow.parquet", "tables").write_table(arrow.table(arrays, names=names), path)
        return
    text = io.StringIO()
    csv.writer(text).writerows([map(_as_text, names), *zip(*map(_cells, columns), strict=True)])
    # Spreadsheets need the byte-order mark to recognise UTF-8.
    raw = text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")
    path.write_bytes(_COMPRESSORS.get(path.suffix.lower(), bytes)(raw))


def write_table(
    path: Path, table: Table, parsed: dict[int, Floats], results: dict[str, Floats]
) -> None:
    """With the `parsed` columns as plain numbers, and the results added."""
    names = list(table.header)
    for axis, name, directions in zip(
        table.axes, ("longitude", "latitude"), ("ew", "ns"), strict=True
    ):
        # The numbers are now degrees east and north.
        if (
            counts_backwards(names[axis], directions)
            or says_radians(names[axis])
            or names[axis] == str(axis + 1)
        ):
            names[axis] = name
    is_typed = table.typed is not None and named_format(path) == "Parquet"
    columns = [
        parsed.get(i, column)
        for i, column in enumerate(table.typed.columns if is_typed else table.columns)
    ]
    for name, values in results.items():
        while name in names:
            name += "_new"
        names.append(name)
        columns.append(values)
    write_columns(path, names, columns)
