"""The user's X, y and weights, in memory or in Dask's chunks, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._geometry.points import check_columns
from .._util.arrays import Floats, Integers
from .._util.imports import optional
from .._util.lazy import Chunks, in_chunk, is_lazy, partitions
from .._util.names import column_names
from .columns import Features
from .folds import Folds, plan_folds
from .reader import Reader
from .rows import Data, check_shapes, joined, refuse_infinite
from .screening import Screening

Summand = TypeVar("Summand", bound=Any)
Results = tuple[Floats, ...]

# Of lazy data, at most this many evenly spaced rows are held in memory to choose a mesh. That is
# several to each degree of freedom of the largest that may be chosen. With many columns they are
# fewer, down to this share.
MAX_SAMPLE, LEAST_SHARE = 10_000_000, 0.2


@dataclass(frozen=True)
class Inspection:
    """What the first pass over the rows finds. `strays` lie outside the domain, for each column."""

    screening: Screening
    strays: Integers

    def __add__(self, later: "Inspection") -> "Inspection":
        return Inspection(self.screening + later.screening, self.strays + later.strays)


class Source(ABC):
    """Checked rows, which can be read as often as needed. The first pass screens any values."""

    features: Features
    n_columns: int
    is_lazy: bool
    inspection: Inspection | None

    @property
    def fits_in_memory(self) -> bool:
        return True

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __iter__(self) -> Iterator[Data]:
        """The chunks in order, in this process."""

    @abstractmethod
    def total(self, function: Callable[[Data, int], Summand]) -> Summand:
        """The sum of `function(rows, threads)` over the chunks."""

    @abstractmethod
    def sample(self) -> Data:
        """Rows in memory: all of them if they fit, and otherwise evenly spaced ones."""

    @abstractmethod
    def folded(self, cv: Any, groups: Any) -> tuple["Source", Folds]:
        """The source with each row's bin, unless the folds are dealt, and those folds."""

    @abstractmethod
    def gather(self, function: Callable[[Data], Results]) -> Results:
        """The function's arrays, each with a row for every row."""

    def holding(self, data: Data) -> "Source":
        """Rows that were made from these, and need no screening."""
        return InMemory(data, self.features, self._threads, self.inspection)

    _threads: int


class InMemory(Source):
    is_lazy = False

    def __init__(
        self, data: Data, features: Features, threads: int, inspection: Inspection | None = None
    ) -> None:
        self._data, self.n_columns, self._threads = data, data.n_columns, threads
        self.features, self.inspection = features, inspection

    def __len__(self) -> int:
        return len(self._data)

    def __iter__(self) -> Iterator[Data]:
        yield self._data

    def total(self, function: Callable[[Data, int], Summand]) -> Summand:
        return function(self._data, self._threads)

    def sample(self) -> Data:
        return self._data

    def folded(self, cv: Any, groups: Any) -> tuple[Source, Folds]:
        data = self._data
        y = data.values[:, 0] if data.flat else data.values
        folds, labels = plan_folds(cv, data.points.array, y, groups)
        return self.holding(replace(data, labels=labels)), folds

    def gather(self, function: Callable[[Data], Results]) -> Results:
        return function(self._data)


class TableChunks(Chunks):
    """X comes first, and stays as it is, with its names and categories."""

    def __init__(self, arrays: dict[str, Any]) -> None:
        X = arrays["X"]
        self._parts: list[Any] | None = None
        if is_lazy(X) and hasattr(type(X), "to_dask_array"):
            self._parts, lengths = partitions(X)
            stand_in = optional("dask.array", "dask").zeros(sum(lengths), chunks=(lengths,))
        else:
            X = X if is_lazy(X) or hasattr(X, "shape") else np.array(X, dtype=object)
            stand_in = X if is_lazy(X) else np.broadcast_to(0.0, len(X))
        super().__init__(arrays | {"X": stand_in})
        if not is_lazy(X):
            rows, pairs = getattr(X, "iloc", X), zip(self.starts, self.sizes, strict=True)
            self._parts = [rows[start : start + size] for start, size in pairs]

    def _rows(self) -> Iterator[tuple[Any, ...]]:
        for place, (start, X, *others) in enumerate(super()._rows()):
            yield start, X if self._parts is None else self._parts[place], *others


def _chunk_rows(reader: Reader, threads: int, first_row: int, *chunk: Any) -> Data:
    X, y, weights, labels = chunk
    labels = None if labels is None else labels.astype(np.int32)
    return replace(reader.rows(X, y, weights, threads), labels=labels, first_row=first_row)


def _summarise(
    reader: Reader, function: Callable[[Data, int], Summand], n_rows: int | None, *chunk: Any
) -> tuple[Summand, Inspection | None]:
    """The rows are screened if the number of all is given."""
    rows = _chunk_rows(reader, 1, *chunk)  # Dask runs many tasks at once, so each gets one thread.
    data, strays = reader.prepared(rows)
    inspection = None if n_rows is None else Inspection(Screening.of(rows, n_rows), strays)
    return function(data, 1), inspection


def _add_pairs(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    return first[0] + second[0], first[1] and first[1] + second[1]


def _every(stride: int, data: Data, threads: int) -> list[Data]:
    """Copies of the rows whose number is a multiple of the stride."""
    refuse_infinite(data.values)
    return [data[np.arange(-data.first_row % stride, len(data), stride)]]


def _stacked(reader: Reader, function: Callable[[Data], Results], *chunk: Any) -> Floats:
    return np.stack(function(_chunk_rows(reader, 1, *chunk)), axis=1)


class Lazy(Source):
    is_lazy = True

    def __init__(self, reader: Reader, X: Any, y: Any, weights: Any, threads: int) -> None:
        features, self._threads, self.inspection = reader.check_table(X), threads, None
        arrays = {"X": X, "y": y, "sample_weight": weights, "labels": None}
        self._chunks = TableChunks(arrays) if features else Chunks(arrays)
        points, values, weights, _ = self._chunks.arrays.values()
        if features is None:
            check_columns(X, points.shape, "X")
            features = Features(points.shape[1], column_names(X))
        self.features, self.n_columns = features, 0
        self._reader = replace(reader, features=reader.features or features)
        if values is not None:
            check_shapes(len(points), values.shape, None if weights is None else weights.shape)
            self.n_columns = values.shape[1] if values.ndim == 2 else 1

    @property
    def _most_rows(self) -> int:
        width = self.n_columns + len(self._reader.terms.columns)
        return int(MAX_SAMPLE * max(1 / width, LEAST_SHARE))

    @property
    def fits_in_memory(self) -> bool:
        return len(self) <= self._most_rows

    def __len__(self) -> int:
        return len(self._chunks)

    def __iter__(self) -> Iterator[Data]:
        for chunk in self._chunks:
            with in_chunk(chunk[0]):
                data = self._reader.prepared(_chunk_rows(self._reader, self._threads, *chunk))[0]
            yield data

    def total(self, function: Callable[[Data, int], Summand]) -> Summand:
        task = partial(_summarise, self._reader, function, None if self.inspection else len(self))
        result, inspection = self._chunks.reduce(task, _add_pairs)
        if inspection:
            self.inspection = inspection
            inspection.screening.report()
        return result

    def sample(self) -> Data:
        parts = self.total(partial(_every, max(len(self) - 1, 0) // self._most_rows + 1))
        if self._reader.terms:  # A chunk with no value may take a column of text for numbers.
            parts = [part for part in parts if len(part.used())] or parts[:1]
        return joined(parts, self._threads)

    def folded(self, cv: Any, groups: Any) -> tuple[Source, Folds]:
        arrays = self._chunks.arrays
        folds, arrays["labels"] = plan_folds(cv, arrays["X"], arrays["y"], groups)
        return self, folds

    def gather(self, function: Callable[[Data], Results]) -> Results:
        results: Results = ()
        for data in self:
            parts = function(data)
            results = results or tuple(np.empty((len(self), *part.shape[1:])) for part in parts)
            for result, part in zip(results, parts, strict=True):
                result[data.first_row : data.first_row + len(data)] = part
        return results

    def mapped(self, function: Callable[[Data], Results], shape: tuple[int, ...]) -> Results:
        """As `gather`, but Dask arrays. `shape` is their number, and then a row's shape."""
        dask_array = optional("dask.array", "dask")
        tasks = self._chunks.tasks(partial(_stacked, self._reader, function))
        pairs = zip(tasks, self._chunks.sizes, strict=True)
        both = dask_array.concatenate(
            [dask_array.from_delayed(task, (n, *shape), float) for task, n in pairs]
        )
        return tuple(both[:, i] for i in range(shape[0]))


def open_source(reader: Reader, X: Any, y: Any, weights: Any, threads: int) -> Source:
    """Without y, the rows have no values."""
    if any(map(is_lazy, (X, y, weights))):
        return Lazy(reader, X, y, weights, threads)
    features, rows = reader.check_table(X), reader.rows(X, y, weights, threads)
    features = features or Features(rows.points.array.shape[1], column_names(X))
    if y is None:
        return InMemory(rows, features, threads)
    screening = Screening.of(rows, len(rows))
    screening.report()
    data, strays = reader.prepared(rows)
    return InMemory(data, features, threads, Inspection(screening, strays))
