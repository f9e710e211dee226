"""The user's X, y and weights, in memory or in Dask's chunks, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from .._geometry.points import as_points, check_columns
from .._util.arrays import Integers
from .._util.lazy import Chunks, in_chunk, is_lazy
from .._util.names import column_names
from .folds import Folds, plan_folds
from .rows import Data, as_data, check_shapes, refuse_infinite, require_y
from .screening import Screening

Summand = TypeVar("Summand", bound=Any)
Inspect = Callable[[Screening], object]

# Of lazy data, at most this many evenly spaced rows are held in memory to choose a mesh. That is
# several to each degree of freedom of the largest that may be chosen. With many columns they are
# fewer, down to this share.
MAX_SAMPLE, LEAST_SHARE = 10_000_000, 0.2


@dataclass(frozen=True)
class Features:
    """The columns of the X that a model was fitted to."""

    count: int
    names: tuple[str, ...] | None

    def check(self, names: tuple[str, ...] | None) -> None:
        """Other names are welcome, as are other coordinates, but not the same in another order."""
        names, known = names or (), self.names or ()
        if any(name in known and known[i : i + 1] != (name,) for i, name in enumerate(names)):
            raise ValueError(
                f"the columns of X are {list(names)}, but the model was fitted to {list(known)}; "
                "pass them in the same order"
            )


class Source(ABC):
    """Checked data, which can be read as often as needed."""

    features: Features
    n_columns: int
    is_lazy: bool

    @property
    def _most_rows(self) -> int:
        return int(MAX_SAMPLE * max(1 / self.n_columns, LEAST_SHARE))

    @property
    def fits_in_memory(self) -> bool:
        return not self.is_lazy or len(self) <= self._most_rows

    @abstractmethod
    def __iter__(self) -> Iterator[Data]:
        """The chunks in order, in this process."""

    @abstractmethod
    def total(
        self, function: Callable[[Data], Summand], inspect: Inspect = Screening.report
    ) -> Summand:
        """The sum of the function over the chunks. `inspect` gets the screening of them all."""

    @abstractmethod
    def sample(self, inspect: Inspect = Screening.report) -> tuple[Data, bool]:
        """Rows in memory, and whether they are all. `inspect` gets the screening of all."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def folded(self, cv: Any, groups: Any) -> tuple[Self, Folds]:
        """The source with each row's bin, unless the folds are dealt, and those folds."""


class InMemory(Source):
    is_lazy = False

    def __init__(self, data: Data, names: tuple[str, ...] | None) -> None:
        self._data, self.n_columns = data, data.n_columns
        self.features = Features(data.points.array.shape[1], names)

    def __iter__(self) -> Iterator[Data]:
        yield self._data

    def total(
        self, function: Callable[[Data], Summand], inspect: Inspect = Screening.report
    ) -> Summand:
        inspect(Screening.of(self._data, len(self._data)))
        return function(self._data)

    def sample(self, inspect: Inspect = Screening.report) -> tuple[Data, bool]:
        return self.total(lambda data: data, inspect), True

    def __len__(self) -> int:
        return len(self._data)

    def folded(self, cv: Any, groups: Any) -> tuple["InMemory", Folds]:
        data = self._data
        y = data.values[:, 0] if data.flat else data.values
        folds, labels = plan_folds(cv, data.points.array, y, groups)
        return InMemory(replace(data, labels=labels), self.features.names), folds


def _chunk_data(threads: int, first_row: int, X: Any, y: Any, weights: Any, labels: Any) -> Data:
    labels = None if labels is None else labels.astype(np.int32)
    return replace(as_data(X, y, weights, threads), labels=labels, first_row=first_row)


def _summarise(
    function: Callable[[Data], Summand], n_rows: int, *chunk: Any
) -> tuple[Summand, Screening]:
    data = _chunk_data(1, *chunk)  # Dask runs many tasks at once, so each gets one thread.
    return function(data), Screening.of(data, n_rows)


def _add_pairs(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    return first[0] + second[0], first[1] + second[1]


def _every(stride: int, data: Data) -> list[Data]:
    """Copies of the rows whose number is a multiple of the stride."""
    refuse_infinite(data.values)
    return [data[np.arange(-data.first_row % stride, len(data), stride)]]


def _joined(parts: list[Any]) -> Any:
    return None if parts[0] is None else np.concatenate(parts)


class Lazy(Source):
    is_lazy = True

    def __init__(
        self,
        X: Any,
        y: Any,
        weights: Any,
        labels: Integers | None,
        names: tuple[str, ...] | None,
        threads: int,
    ) -> None:
        require_y(y)
        self._chunks = Chunks({"X": X, "y": y, "sample_weight": weights, "labels": labels})
        points, values, weights, _ = self._chunks.arrays.values()
        check_columns(X, points.shape, "X")
        check_shapes(len(points), values.shape, None if weights is None else weights.shape)
        self.features, self._threads = Features(points.shape[1], names), threads
        self.n_columns = values.shape[1] if values.ndim == 2 else 1

    def __iter__(self) -> Iterator[Data]:
        for first_row, *chunk in self._chunks:
            with in_chunk(first_row):
                data = _chunk_data(self._threads, first_row, *chunk)
            yield data

    def total(
        self, function: Callable[[Data], Summand], inspect: Inspect = Screening.report
    ) -> Summand:
        task = partial(_summarise, function, len(self._chunks))
        result, screening = self._chunks.reduce(task, _add_pairs)
        inspect(screening)
        return result

    def __len__(self) -> int:
        return len(self._chunks)

    def sample(self, inspect: Inspect = Screening.report) -> tuple[Data, bool]:
        stride = max(len(self._chunks) - 1, 0) // self._most_rows + 1
        parts = self.total(partial(_every, stride), inspect)
        data = Data(
            as_points(_joined([part.points.array for part in parts]), "X", self._threads),
            _joined([part.values for part in parts]),
            _joined([part.weights for part in parts]),
            parts[0].flat,
            _joined([part.labels for part in parts]),
        )
        return data, stride == 1

    def folded(self, cv: Any, groups: Any) -> tuple["Lazy", Folds]:
        X, y, weights, _ = self._chunks.arrays.values()
        folds, labels = plan_folds(cv, X, y, groups)
        return Lazy(X, y, weights, labels, self.features.names, self._threads), folds


def open_source(X: Any, y: Any, sample_weight: Any, threads: int) -> Source:
    if any(map(is_lazy, (X, y, sample_weight))):
        return Lazy(X, y, sample_weight, None, column_names(X), threads)
    return InMemory(as_data(X, y, sample_weight, threads), column_names(X))
