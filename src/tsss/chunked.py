"""Dask arrays: workers sum their own chunks, and the sums merge in a tree."""

from dataclasses import replace
from typing import Any

import numpy as np

from .automatic import fit_automatically
from .coordinates import as_points
from .data import as_data, warn_if_suspicious
from .fitted import Fitted
from .runtime import optional
from .settings import Settings
from .space import SplineSpace
from .training import Digest, digest_data, train

FAN_IN = 4
# Without a mesh, the space is chosen in memory from at most this many rows, evenly spaced.
MAX_SAMPLE = 2_000_000


def is_dask(*arrays: object) -> bool:
    return any(type(array).__module__.startswith("dask.array") for array in arrays)


def _by_rows(array: Any, chunks: Any = None) -> Any:
    """A Dask array of known size, cut only between rows."""
    array = optional("dask.array", "dask").asanyarray(array)
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    if array.ndim == 0 or (chunks and sum(chunks) != len(array)):
        raise ValueError(
            f"X, y and sample_weight must have the same number of rows; one has shape {array.shape}"
        )
    return array.rechunk((chunks or array.chunks[0], *[-1] * (array.ndim - 1)))


def _sum_chunk(job: tuple[Settings, list[SplineSpace]], first_row: int, *arrays: Any) -> Digest:
    settings, spaces = job
    try:
        data = as_data(arrays[0], arrays[1], arrays[2] if arrays[2:] else None, settings.threads)
        warn_if_suspicious(data)
        # The mesh need not travel back.
        return replace(digest_data(settings, spaces, data, first_row), spaces=[])
    except ValueError as error:
        raise ValueError(f"in the chunk that starts at row {first_row}: {error}") from None


def _merge(first: Digest, *others: Digest) -> Digest:
    return sum(others, first)


def _digest(settings: Settings, spaces: list[SplineSpace], arrays: list[Any]) -> Digest:
    delayed = optional("dask", "dask").delayed
    # Dask runs many tasks at once, so each gets one thread.
    job = delayed((replace(settings, threads=1, progress=False), spaces), traverse=False)
    starts = np.cumsum([0, *arrays[0].chunks[0][:-1]]).tolist()
    chunks = zip(starts, *(array.to_delayed().ravel() for array in arrays), strict=True)
    tasks = [delayed(_sum_chunk)(job, *chunk) for chunk in chunks]
    while len(tasks) > 1:
        tasks = [delayed(_merge)(*tasks[i : i + FAN_IN]) for i in range(0, len(tasks), FAN_IN)]
    return replace(tasks[0].compute(), spaces=spaces)


def fit(settings: Settings, X: Any, y: Any, sample_weight: Any) -> tuple[Fitted, Digest | None]:
    settings.require_dealt_folds()
    given = [X, y] if sample_weight is None else [X, y, sample_weight]
    chunks = _by_rows(next(array for array in given if is_dask(array))).chunks[0]
    arrays = [_by_rows(array, chunks) for array in given]
    if settings.mesh is None:
        stride = (sum(chunks) - 1) // MAX_SAMPLE + 1 or 1
        x, values, *weights = optional("dask", "dask").compute(*(a[::stride] for a in arrays))
        data = as_data(x, values, weights[0] if weights else None, settings.threads)
        warn_if_suspicious(data)
        fitted = fit_automatically(settings, data)
        if stride == 1:
            return fitted, None
        spaces = [fitted.space]
    else:
        spaces = settings.spaces(settings.mesh)
    digest = _digest(settings, spaces, arrays)
    return train(settings, digest), digest


def _predict_chunk(points: Any, fitted: Fitted, with_errors: bool) -> Any:
    result = fitted.predict(as_points(points, "X", 1), with_errors, 1)
    return np.stack(result if with_errors else [result], axis=1)


def predict(fitted: Fitted, X: Any, with_errors: bool, threads: int) -> Any:
    dask, dask_array, points = optional("dask", "dask"), optional("dask.array", "dask"), _by_rows(X)
    as_points(np.empty((0, *points.shape[1:])), "X")
    if with_errors:
        fitted.variance(threads)  # Once, here, and not on every worker.
    model = dask.delayed([fitted], traverse=False)[0]
    shape = (1 + with_errors,) if fitted.spline._flat else (1 + with_errors, len(fitted.penalty))
    result = dask_array.concatenate(
        [
            dask_array.from_delayed(
                dask.delayed(_predict_chunk)(chunk, model, with_errors), (n, *shape), float
            )
            for chunk, n in zip(points.to_delayed().ravel(), points.chunks[0], strict=True)
        ]
    )
    return (result[:, 0], result[:, 1]) if with_errors else result[:, 0]
