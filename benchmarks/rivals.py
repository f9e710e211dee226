"""Rivals: the paper's two mgcv smooths, through Rscript, and kernel ridge regression; and kriging.

Points are (n, 2) longitude and latitude, or (n, 3). Y is (n,) or (n, reps), and each column is
tuned and fitted on its own. The paper's rivals return their predictions at `test`, shaped as Y is,
and the seconds of each fit, a number or (reps,). Work that columns share is charged in full to
each, so the seconds are those of a lone fit. They leave out prediction, and starting R.
"""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import tsss

BANDWIDTHS = (1.6, 1.1, 0.75, 0.5, 0.33, 0.2, 0.12, 0.07, 0.04)  # Chords of the unit sphere.
RIDGES = np.logspace(-7, 2, 37)


def _lonlat(points):
    """Longitude in [0, 360), as the paper has it: the tensor product has a seam at its ends."""
    points = np.asarray(points, dtype=float)
    lon, lat = (points if points.shape[1] == 2 else tsss.to_lonlat(points)).T
    return np.column_stack([lon % 360, lat])


def _unit_vectors(points):
    return tsss.from_lonlat(*_lonlat(points).T)


def _shaped_as(Y, predictions, seconds):
    return (predictions[:, 0], float(seconds[0])) if np.ndim(Y) == 1 else (predictions, seconds)


def mgcv(x, Y, test, *, basis="sos", k=None, engine="gam", threads=1, m=2, discrete=False):
    """A spline on the sphere ("sos") or a tensor product of latitude and longitude ("te").

    `k` is the whole dimension, by default the paper's 100 or 64; "te" rounds it to a square.
    "gam" chooses the smoothing by GCV, and "bam" by its fast REML, on rounded coordinates if
    `discrete`. `m` is the order of "sos": 2 is the paper's, and 0 is mgcv's default.
    """
    if basis not in ("sos", "te") or engine not in ("gam", "bam"):
        raise ValueError('basis must be "sos" or "te", and engine "gam" or "bam"')
    if shutil.which("Rscript") is None:
        raise SystemExit("the rivals need Rscript with mgcv (on Debian, install r-cran-mgcv)")
    columns = np.asarray(Y, dtype=float).reshape(len(x), -1)
    options = [columns.shape[1], basis, k or {"sos": 100, "te": 64}[basis], engine, threads, m]
    options.append(str(discrete).upper())
    limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(threads))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.column_stack([_lonlat(x), columns]).T.tofile(folder / "train")
        _lonlat(test).T.tofile(folder / "test")
        command = ["Rscript", Path(__file__).with_name("mgcv.R"), folder, *map(str, options)]
        done = subprocess.run(command, env=os.environ | limits, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"mgcv failed:\n{done.stderr}")
        predictions = np.fromfile(folder / "predictions").reshape(-1, len(test)).T
        return _shaped_as(Y, predictions, np.fromfile(folder / "seconds"))


def _gaussian(a, b, bandwidth):
    return np.exp((a @ b.T - 1) / bandwidth**2)


def kernel_ridge(x, Y, test, *, bandwidths=BANDWIDTHS, ridges=RIDGES):
    """Ridge regression about the mean with a Gaussian kernel of the chord, tuned by GCV.

    One eigendecomposition for each bandwidth serves every ridge and column: O(n³) time.
    """
    x, test, n = _unit_vectors(x), _unit_vectors(test), len(x)
    columns, ridges = np.asarray(Y, dtype=float).reshape(n, -1), np.asarray(ridges)
    mean, start = columns.mean(axis=0), time.perf_counter()
    best, chosen = np.full(len(mean), np.inf), np.zeros(len(mean))
    weights = np.zeros(columns.shape)
    for bandwidth in bandwidths:
        values, vectors = np.linalg.eigh(_gaussian(x, x, bandwidth))
        values, rotated = np.maximum(values, 0), vectors.T @ (columns - mean)
        left = ridges[:, None] / (values + ridges[:, None])
        freedom = left.sum(axis=1, keepdims=True)
        # GCV is 0 / 0 near interpolation, so a fit must leave a tenth of the degrees of freedom.
        scores = np.where(freedom > n / 10, left**2 @ rotated**2 / freedom**2, np.inf)
        better = scores.min(axis=0) < best
        ridge = ridges[scores.argmin(axis=0)[better]]
        weights[:, better] = vectors @ (rotated[:, better] / (values[:, None] + ridge))
        best[better], chosen[better] = scores.min(axis=0)[better], bandwidth
    if not np.isfinite(best).all():
        raise ValueError("no bandwidth and ridge gave a fit: Y must be finite, and a ridge larger")
    seconds = np.full(len(mean), time.perf_counter() - start)
    predictions = np.tile(mean, (len(test), 1))
    for bandwidth in np.unique(chosen):
        is_chosen = chosen == bandwidth
        for rows in (slice(first, first + 4096) for first in range(0, len(test), 4096)):
            predictions[rows, is_chosen] += (
                _gaussian(test[rows], x, bandwidth) @ weights[:, is_chosen]
            )
    return _shaped_as(Y, predictions, seconds)


def vecchia(x, y, test, shape, threads, with_noise=False):
    """GPBoost's Matérn kriging on unit vectors, with 20 neighbours to fit and 100 to predict.

    Returns the predictions and, if asked, the standard deviations of new observations.
    """
    import gpboost

    model = gpboost.GPModel(
        gp_coords=_unit_vectors(x),
        cov_function="matern",
        cov_fct_shape=shape,
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=threads,
    )
    model.fit(y, np.ones((len(y), 1)))
    model.set_prediction_data(num_neighbors_pred=100)
    found = model.predict(
        gp_coords_pred=_unit_vectors(test), X_pred=np.ones((len(test), 1)), predict_var=with_noise
    )
    return found["mu"], np.sqrt(found["var"]) if with_noise else None
