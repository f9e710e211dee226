"""Confidence bands from the posterior, and the parts that the bootstrap's bands share."""

from collections.abc import Iterator
from numbers import Real
from statistics import NormalDist

import numpy as np

from .arrays import Floats
from .coordinates import Points
from .fitted import Fitted
from .runtime import serial_blas
from .spline import Spline

# Posterior draws for a simultaneous band: enough for 50 beyond the level, within these limits.
MIN_DRAWS = 1000
MAX_DRAWS = 20_000
DRAWS_AT_ONCE = 200
# Values held at once, over points and draws.
BLOCK_VALUES = 1 << 20


def check_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; not {level!r}")
    return float(level)


def normal_quantile(level: float) -> float:
    return -NormalDist().inv_cdf((1 - level) / 2)


def in_blocks(draws: Spline, points: Points, threads: int) -> Iterator[tuple[slice, Floats]]:
    """The values of many splines, a few rows at a time."""
    step = max(BLOCK_VALUES // draws._pieces.shape[2], 1)
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        yield rows, draws._values(points[rows], threads)


def largest_ratios(draws: Spline, scale: Floats, points: Points, threads: int) -> Floats:
    """For each draw, its largest size over the points, in units of `scale`."""
    largest = np.zeros(draws._pieces.shape[2])
    for rows, values in in_blocks(draws, points, threads):
        valid = scale[rows] > 0
        ratios = np.abs(values[valid]) / scale[rows][valid, None]
        largest = np.maximum(largest, ratios.max(axis=0, initial=0))
    return largest


def simultaneous_quantiles(
    fitted: Fitted, points: Points, scale: Floats, level: float, seed: int, threads: int
) -> Floats:
    """For each column, the multiple of the standard error that holds a posterior draw at all the
    points with probability `level`. `scale` is the standard error over σ."""
    quantiles, rng = np.zeros(len(fitted.penalty)), np.random.default_rng(seed)
    n_draws = int(np.clip(50 / (1 - level), MIN_DRAWS, MAX_DRAWS))
    with serial_blas:
        for problem, factor in fitted.factors(threads):
            columns, space, ratios = problem.sums.columns, problem.space, []
            at_once = int(
                np.clip(32 * BLOCK_VALUES // space._basis.unknowns.size, 8, DRAWS_AT_ONCE)
            )
            offset = np.zeros((space.mesh.n_triangles, at_once))
            for _ in range(0, n_draws, at_once):
                pieces = space._basis.coefficients(factor.sample(rng, at_once))
                draws = Spline._from_pieces(space, pieces, offset, False)
                ratios.append(largest_ratios(draws, scale[:, columns[0]], points, threads))
            quantiles[columns] = np.quantile(np.concatenate(ratios), level)
    return np.maximum(quantiles, normal_quantile(level))
