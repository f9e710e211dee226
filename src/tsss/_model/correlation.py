"""Noise that is correlated as if it had been smoothed by a Gaussian: its width, and draws of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._geometry.nearness import one_in_each_cube, search_tree
from .._util.arrays import Floats, evenly
from .priors.width import FWHM_PER_SIGMA

# A draw is white noise at sources this many of the Gaussian's standard deviations apart. Each place
# takes this many of them, within this many deviations.
SOURCE_SPACING, SOURCES, REACH = 1.0, 36, 3.2
# So many places are weighed at once.
BLOCK = 100_000
# The width is measured at so many places, on so many frames, against this many neighbours each.
SAMPLE, FRAMES, NEIGHBOURS = 20_000, 64, 4
# Neighbours with less than this correlation have white noise, as near as can be told.
WHITE = 0.05
# Frames that are so many apart show the variance of the noise, and little of a trend.
LAG = 8


def _kernels(places: Floats, fwhm: float, threads: int) -> Iterator[Any]:
    """For one block of places after another, the matrix that makes their noise from white noise."""
    sigma = fwhm / FWHM_PER_SIGMA
    sources = one_in_each_cube(places, SOURCE_SPACING * sigma)
    tree = search_tree(sources)
    for block in np.array_split(places, len(places) // BLOCK + 1):
        distance, found = tree.query(
            block, SOURCES, distance_upper_bound=REACH * sigma, workers=threads
        )
        distance[:, 0] = np.nan_to_num(distance[:, 0], posinf=0)
        weights = np.exp(-((distance / sigma) ** 2) / 2)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        rows = (weights.ravel(), found.ravel(), np.arange(len(block) + 1) * SOURCES)
        yield sparse.csr_array(rows, shape=(len(block), len(sources) + 1))


def correlated_draws(places: Floats, fwhm: float, count: int, seed: int, threads: int) -> Floats:
    """(places, count), with variance 1."""
    white, draws = None, []
    for kernel in _kernels(places, fwhm, threads):
        if white is None:
            white = np.random.default_rng(seed).standard_normal((kernel.shape[1], count))
        draws.append(kernel @ white)
    return np.vstack(draws)


def correlated_covariance(places: Floats, fwhm: float, weights: Floats, threads: int) -> Floats:
    """Of the sums of such noise with each column of (places, k) weights."""
    blocks = np.array_split(weights, len(places) // BLOCK + 1)
    pulls: Any = sum(k.T @ b for k, b in zip(_kernels(places, fwhm, threads), blocks, strict=True))
    return pulls.T @ pulls


def variance_between_frames(values: Floats, weights: Floats | None) -> float:
    """At a weight of 1. The frames are far enough apart for the noise of a series to forget."""
    lag = min(LAG, values.shape[1] // 2)
    steps = evenly(values.shape[1] - lag, FRAMES)
    squares = (values[:, steps + lag].astype(float) - values[:, steps]) ** 2 / 2
    return float(np.mean(squares if weights is None else squares * weights))


def estimated_width(places: Floats, values: Floats) -> float:
    """From how alike neighbours change from one frame to the next. It is 0 for white noise."""
    if values.shape[1] < 2:
        raise ValueError(
            'noise_fwhm="auto" needs several frames, whose variation shows the noise; for one map, '
            "give the width, as measured on the residuals of its model"
        )
    some, steps = evenly(len(places), SAMPLE), evenly(values.shape[1] - 1, FRAMES)
    distance, found = search_tree(places).query(places[some], np.arange(2, NEIGHBOURS + 2))
    changes = values[:, steps + 1].astype(float) - values[:, steps]
    changes -= np.nansum(changes, axis=0) / np.isfinite(changes).sum(axis=0).clip(1)
    # Places whose noise is large would otherwise decide alone.
    changes /= (
        np.sqrt(np.nansum(changes**2, axis=1, keepdims=True) + 1e-300) if len(steps) > 8 else 1
    )
    a, b = changes[some, None], changes[np.minimum(found, len(places) - 1)]
    apart = (distance > 0) & np.isfinite(distance)
    products, squares = (np.nansum(terms, axis=2)[apart] for terms in (2 * a * b, a**2 + b**2))
    if not products.sum() > WHITE * squares.sum():
        return 0.0
    # The correlation at a distance d is exp(-2 log 2 d² / FWHM²).
    widths = np.geomspace(0.1, 1000, 200) * np.median(distance[apart])
    expected = [np.exp(-2 * np.log(2) * (distance[apart] / w) ** 2) @ squares for w in widths]
    return float(np.exp(np.interp(products.sum(), expected, np.log(widths))))
