"""A regression's rows, in memory or in Dask's chunks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, TypeVar

import numpy as np

from .._data.rows import require_y
from .._data.screening import Screening
from .._data.sources import LEAST_SHARE, MAX_SAMPLE, Features
from .._fit.reading import within_domain
from .._select.settings import Settings
from .._util.imports import optional
from .._util.lazy import Chunks, in_chunk, is_lazy, partitions
from .._util.names import column_names
from .columns import Places, Table
from .layout import Layout
from .rows import Reader, Rows, joined_rows

Summand = TypeVar("Summand", bound=Any)

# Of lazy rows, at most so many are held in memory to choose the smoothing.
MAX_ROWS = int(LEAST_SHARE * MAX_SAMPLE)


class TableChunks(Chunks):
    """X comes first, and stays as it is, with its names and categories."""

    def __init__(self, X: Any, others: dict[str, Any]) -> None:
        self._parts: list[Any] | None = None
        if is_lazy(X) and hasattr(type(X), "to_dask_array"):
            self._parts, lengths = partitions(X)
            stand_in = optional("dask.array", "dask").zeros(sum(lengths), chunks=(lengths,))
        else:
            X = X if is_lazy(X) or hasattr(X, "shape") else np.array(X, dtype=object)
            stand_in = X if is_lazy(X) else np.broadcast_to(0.0, len(X))
        super().__init__({"X": stand_in, **others})
        if not is_lazy(X):
            rows, pairs = getattr(X, "iloc", X), zip(self.starts, self.sizes, strict=True)
            self._parts = [rows[start : start + size] for start, size in pairs]

    def _rows(self) -> Iterator[tuple[Any, ...]]:
        for place, (start, X, *others) in enumerate(super()._rows()):
            yield start, X if self._parts is None else self._parts[place], *others


def features_of(X: Any) -> Features:
    if not is_lazy(X):
        table = Table(X)
        return Features(table.count, table.names)
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, rows and columns; found {X.ndim}")
    return Features(len(X.columns) if hasattr(X, "columns") else X.shape[1], column_names(X))


def _chunk(reader: Reader, settings: Settings | None, threads: int, *chunk: Any) -> Rows:
    """With no weight outside the settings' domain."""
    first, X, y, weights = chunk
    rows = reader.rows(X, y, weights, threads, first)
    if settings is None:
        return rows
    data, strays = within_domain(settings, rows.data)
    return replace(rows, data=data, strays=int(strays[0]))


def _apply(function: Callable[[Rows, int], Summand], make: Callable[..., Rows], *chunk: Any) -> Any:
    return function(make(1, *chunk), 1)


def _screened(
    function: Callable[[Rows, int], Summand], count: int, rows: Rows, threads: int
) -> "_Pair":
    return _Pair(function(rows, threads), Screening.of(rows.data, count))


@dataclass(frozen=True)
class _Pair:
    result: Any
    screening: Screening

    def __add__(self, other: "_Pair") -> "_Pair":
        return _Pair(self.result + other.result, self.screening + other.screening)


def _every(stride: int, rows: Rows, threads: int) -> list[Rows]:
    kept = rows[np.arange(-rows.data.first_row % stride, len(rows), stride)]
    return [replace(kept, strays=rows.strays)]


class Source:
    """The rows can be read as often as needed. Training data come with their `settings`.

    Attributes
    ----------
    rows : Rows or None
        All of them, if they are in memory.
    """

    def __init__(
        self,
        reader: Reader,
        X: Any,
        y: Any,
        weights: Any,
        threads: int,
        settings: Settings | None = None,
    ) -> None:
        self.features, self._threads, self._terms = features_of(X), threads, reader.terms
        Places.of(reader.terms, self.features, reader.features)
        self._is_screened, self.rows = settings is None, None
        if settings is not None:
            require_y(y)
        if not any(map(is_lazy, (X, y, weights))):
            self.rows = _chunk(reader, settings, threads, 0, X, y, weights)
            return
        self.chunks = TableChunks(X, {"y": y, "sample_weight": weights})
        self.make = partial(
            _chunk, replace(reader, features=reader.features or self.features), settings
        )

    def __len__(self) -> int:
        return len(self.chunks if self.rows is None else self.rows)

    @property
    def fits_in_memory(self) -> bool:
        return self.rows is not None or len(self) <= MAX_ROWS

    def each(self, function: Callable[[Rows], Summand]) -> Iterator[Summand]:
        """Of each chunk, in this process."""
        if self.rows is not None:
            yield function(self.rows)
            return
        for chunk in self.chunks:
            with in_chunk(chunk[0]):
                result = function(self.make(self._threads, *chunk))
            yield result

    def _total(self, function: Callable[[Rows, int], Summand]) -> Summand:
        if self.rows is not None:
            return function(self.rows, self._threads)
        return self.chunks.reduce(partial(_apply, function, self.make), add)

    def total(self, function: Callable[[Rows, int], Summand]) -> Summand:
        """The sum of `function(rows, threads)` over the chunks. The first pass screens them."""
        if self._is_screened:
            return self._total(function)
        both, self._is_screened = self._total(partial(_screened, function, len(self))), True
        both.screening.report()
        return both.result

    def sample(self) -> Rows:
        """Evenly spaced rows. If those are all, they are kept, and later passes read them."""
        if self.rows is not None:
            return self.total(lambda rows, _: rows)
        stride = max(len(self) - 1, 0) // MAX_ROWS + 1
        parts = self.total(partial(_every, stride))
        parts = [part for part in parts if len(part.data.used())] or parts[:1]
        layouts = (Layout.of(self._terms, part.columns) for part in parts)
        rows = joined_rows(parts, reduce(Layout.joined, layouts))
        self.rows = rows if stride == 1 else None
        return rows
