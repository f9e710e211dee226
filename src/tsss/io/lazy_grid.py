"""Smooths a field that Dask holds, a block of frames at a time, when the results are asked for."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._select.penalty.path import MAX_KEPT_COLUMNS
from .._util.arrays import Floats, Integers, evenly
from .._util.forks import fork_guard
from .._util.imports import optional
from .._util.lazy import is_dask_array
from .._util.messages import warn
from ..smoother import SphericalSmoother
from .columns import Columns, GridJob
from .frames import NO_DATA

# Each block is factorised anew, so it takes several frames: at most this many, this share of all,
# and this many values.
BLOCK_FRAMES, BLOCK_SHARE, BLOCK_VALUES = 64, 1 / 8, 8_000_000


def has_many_lazy_frames(field: Any, cells: int) -> bool:
    return is_dask_array(field.data) and field.size > MAX_KEPT_COLUMNS * cells


def block_sizes(shape: tuple[int, ...], cells: int) -> list[int]:
    """Along each dimension of the frames."""
    room = min(BLOCK_FRAMES, int(BLOCK_SHARE * np.prod(shape)), BLOCK_VALUES // cells)
    sizes = []
    for length in shape:
        sizes.append(max(min(length, room), 1))
        room //= sizes[-1]
    return sizes


def _smooth_block(values: Any, mask: Any, weights: Any, job: GridJob) -> Floats:
    """The fit and any standard error, along a new first axis."""
    layout, target = job.layout, job.target or job.layout
    results, frames = job.run(Columns.of(layout.size, values, mask, weights))
    if len(frames.fitted) < frames.fit.shape[1]:
        warn("some frames have no valid value, and are NaN")
    shape = (*values.shape[: -len(layout.shape)], *target.shape)
    return np.stack([columns.T.reshape(shape) for columns in results.values()])


def _states(values: Any, mask: Any, weights: Any, count: int) -> Any:
    """For each frame of a block: 0 if it is empty, 1 if it is constant, and else 2."""
    columns = Columns.of(int(np.prod(values.shape[count:])), values, mask, weights)
    return (columns.used().any(axis=0).astype(int) + columns.varies()).reshape(values.shape[:count])


def _searched(job: GridJob, given: list[Any]) -> tuple[GridJob, SphericalSmoother]:
    """By evenly spaced frames. If none of those varies, all are looked through for others."""
    dask, arrays = optional("dask", "dask"), optional("dask.array", "dask")
    shape, ndim = given[0].shape[: -len(job.layout.shape)], given[0].ndim

    def read(frames: Integers) -> Columns:
        places = [np.unravel_index(f, shape) for f in frames[evenly(len(frames), MAX_KEPT_COLUMNS)]]
        parts = dask.compute(*(a if a is None else [a[at] for at in places] for a in given))
        return Columns.of(job.layout.size, *(part and np.stack(part) for part in parts))

    columns = read(np.arange(np.prod(shape)))
    if (able := columns.varies()).any():
        columns = columns[able]
    else:
        dropped = range(len(shape), ndim)
        chunks = given[0].rechunk(dict.fromkeys(dropped, -1)).chunks
        whole = [a if a is None else a.rechunk(chunks) for a in given]
        states = arrays.map_blocks(
            _states, *whole, len(shape), drop_axis=dropped, dtype=int
        ).compute()
        columns = read(np.flatnonzero(states == states.max()))
    job, model = job.searched(job.placed_only(columns))
    if model is None:
        raise ValueError(NO_DATA)
    return job, model


def smooth_lazily(job: GridJob, given: list[Any]) -> tuple[dict[str, Any], SphericalSmoother]:
    """Dask arrays whose last dimensions are the grid's, and the searching frames' model.

    The values, the mask and the weights are given likewise. The last two may be None.
    """
    dask, arrays = optional("dask", "dask"), optional("dask.array", "dask")
    grid, target = job.layout.shape, (job.target or job.layout).shape
    count, cells = given[0].ndim - len(grid), int(max(np.prod(grid), np.prod(target)))
    with fork_guard.left():
        job, model = _searched(job, given)
    chunks = (*block_sizes(given[0].shape[:count], cells), *grid)
    values = given[0].rechunk(chunks)
    mask, weights = (a if a is None else a.rechunk(chunks) for a in given[1:])
    # Dask runs many blocks at once, so each gets one thread.
    options = job.options | {"n_threads": 1, "progress": False}
    assert job.shared is not None
    job = replace(job, options=options, shared=replace(job.shared, options=options))
    names = ["fit", "standard_error"][: 1 + job.return_std]
    value_axes = tuple(range(values.ndim))
    axes = dict(enumerate((len(names), *target), values.ndim))
    first, *last = axes
    both = arrays.blockwise(
        _smooth_block,
        (first, *value_axes[:count], *last),
        *(values, value_axes),
        *(mask, None if mask is None else value_axes),
        *(weights, None if weights is None else value_axes),
        job=dask.delayed(job, traverse=False),
        new_axes=axes,
        concatenate=True,
        meta=np.empty((0,) * (count + len(axes))),
    )
    results = {name: both[place] for place, name in enumerate(names)}
    if job.target is None:
        results["residual"] = values - results["fit"]
    return results, model
