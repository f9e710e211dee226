"""Predictions at a Dask array of points, which are Dask arrays themselves."""

from functools import partial
from typing import Any

import numpy as np

from .._geometry.points import as_points, check_columns
from .._posterior.posterior import Posterior
from .._util.arrays import Floats
from .._util.imports import optional
from .._util.lazy import Chunks


def _predict_chunk(
    fitted: Posterior, with_errors: bool, with_noise: bool, _: int, X: Any
) -> Floats:
    return np.stack(fitted.predict(as_points(X, "X", 1), with_errors, 1, with_noise), axis=1)


def predict_lazily(
    fitted: Posterior, X: Any, with_errors: bool, threads: int, with_noise: bool
) -> tuple[Any, ...]:
    dask_array, chunks = optional("dask.array", "dask"), Chunks({"X": X})
    check_columns(X, chunks.arrays["X"].shape, "X")
    if with_errors:
        fitted.variance(threads)  # Once, here, and not on every worker.
    shape = (1 + with_errors,) if fitted.flat else (1 + with_errors, fitted.n_columns)
    tasks = zip(
        chunks.tasks(partial(_predict_chunk, fitted, with_errors, with_noise)),
        chunks.sizes,
        strict=True,
    )
    both = dask_array.concatenate(
        [dask_array.from_delayed(t, (n, *shape), float) for t, n in tasks]
    )
    return tuple(both[:, i] for i in range(shape[0]))
