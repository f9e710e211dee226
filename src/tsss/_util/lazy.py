"""Arrays that Dask holds, bare or within an xarray or a data frame, read a chunk at a time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from .arrays import as_floats
from .forks import fork_guard
from .imports import optional

Result = TypeVar("Result")

# How many results one task merges. A tree keeps any worker from holding them all.
FAN_IN = 4


def is_dask_array(values: object) -> bool:
    return type(values).__module__.startswith("dask.array")


def is_lazy(values: object) -> bool:
    """Whether it is a Dask array, a Dask data frame or series, or an xarray that wraps one."""
    if not hasattr(type(values), "__dask_graph__"):
        return False
    is_frame = hasattr(type(values), "to_dask_array")
    is_xarray = hasattr(type(values), "dims") and hasattr(type(values), "data")
    return is_dask_array(values) or is_frame or (is_xarray and is_dask_array(values.data))  # type: ignore[attr-defined]


def partitions(frame: Any) -> tuple[list[Any], tuple[int, ...]]:
    """A data frame's, delayed, and their lengths."""
    dask = optional("dask", "dask")
    # Optimised apart, X and y would each get a shuffle of their own, with its own order of rows.
    parts = frame.to_delayed(optimize_graph=False)
    with fork_guard.left():
        return list(parts), dask.compute(*map(dask.delayed(len), parts))


def _from_frame(frame: Any, name: str) -> Any:
    dask, dask_array = optional("dask", "dask"), optional("dask.array", "dask")
    width = (len(frame.columns),) if frame.ndim == 2 else ()
    parts, lengths = partitions(frame)
    return dask_array.concatenate(
        [
            dask_array.from_delayed(dask.delayed(as_floats)(part, name), (n, *width), float)
            for part, n in zip(parts, lengths, strict=True)
        ]
    )


def _as_array(values: Any, name: str) -> Any:
    """A NumPy array, or a Dask array of known shape."""
    if not is_lazy(values):
        return as_floats(values, name)
    if hasattr(type(values), "to_dask_array"):
        return _from_frame(values, name)
    array = values if is_dask_array(values) else values.data
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


@contextmanager
def in_chunk(first_row: int) -> Iterator[None]:
    """Errors count rows from their chunk's start, so they get that added."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in the chunk that starts at row {first_row}: {error}") from None


def _run(job: list[Callable[..., Result]], first_row: int, *chunks: Any) -> Result:
    with in_chunk(first_row):
        return job[0](first_row, *chunks)


def _merge(merge: Callable[[Result, Result], Result], *results: Result) -> Result:
    return reduce(merge, results)


class Chunks:
    """Arrays with the same rows, all cut where the first lazy one is. None stays None."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self.arrays: dict[str, Any] = {
            name: None if array is None else _as_array(array, name)
            for name, array in arrays.items()
        }
        shapes = {name: a.shape for name, a in self.arrays.items() if a is not None}
        if len({shape[:1] for shape in shapes.values()}) > 1 or () in shapes.values():
            found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
            raise ValueError(f"the arrays must have the same number of rows, but {found}")
        self.sizes: tuple[int, ...] = next(filter(is_dask_array, self.arrays.values())).chunks[0]
        self.starts: list[int] = np.cumsum([0, *self.sizes[:-1]]).tolist()

    def __len__(self) -> int:
        return sum(self.sizes)

    def _cut(self, array: Any) -> list[Any]:
        if array is None:
            return [None] * len(self.sizes)
        if is_dask_array(array):
            rows = array.rechunk((self.sizes, *[-1] * (array.ndim - 1)))
            return list(rows.to_delayed(optimize_graph=False).ravel())  # As in partitions.
        return np.split(array, self.starts[1:])

    def _rows(self) -> Iterator[tuple[Any, ...]]:
        return zip(self.starts, *map(self._cut, self.arrays.values()), strict=True)

    def tasks(self, function: Callable[..., object]) -> list[Any]:
        """A delayed `function(first_row, *chunks)` for each chunk."""
        delayed = optional("dask", "dask").delayed
        # As a node of its own, what the function carries is sent to each worker once.
        job = delayed([function], traverse=False)
        return [delayed(_run)(job, *row) for row in self._rows()]

    def reduce(
        self, function: Callable[..., Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        """Run the tasks, and merge their results in the order of the rows."""
        tasks, delayed = self.tasks(function), optional("dask", "dask").delayed
        while len(tasks) > 1:
            groups = (tasks[i : i + FAN_IN] for i in range(0, len(tasks), FAN_IN))
            tasks = [delayed(_merge)(merge, *group) for group in groups]
        with fork_guard.left():
            return tasks[0].compute()

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        """`(first_row, *chunks)` in this process, one at a time."""
        for row in self._rows():
            with fork_guard.left():
                chunks = optional("dask", "dask").compute(*row, traverse=False)
            yield chunks
