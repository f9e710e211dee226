"""Confidence bands from the posterior, and the parts that the bootstrap's bands share."""

from collections.abc import Iterator
from numbers import Real
from statistics import NormalDist

import numpy as np

from .._geometry.points import PointBlocks, Points
from .._geometry.polynomial import PiecewisePolynomial
from .._util.arrays import Floats, blanked
from .._util.threads import serial_blas
from .posterior import Posterior

# A simultaneous band takes enough posterior draws for this many to fall outside it, which puts
# its level within a seventh of its distance from 1. The limits bound the time.
DRAWS_BEYOND = 50
MIN_DRAWS, MAX_DRAWS = 1000, 20_000
# Draws are made in batches: wide enough for matrix products, and of about this many coefficients.
BATCH_SIZES = (8, 200)
BATCH_COEFFICIENTS = 1 << 25
# Values held at once, over points and draws.
BLOCK_VALUES = 1 << 20


def check_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; not {level!r}")
    return float(level)


def normal_quantile(level: float) -> float:
    """The z with P(|Z| < z) = level."""
    return -NormalDist().inv_cdf((1 - level) / 2)


def count_draws(level: float) -> int:
    return int(np.clip(DRAWS_BEYOND / (1 - level), MIN_DRAWS, MAX_DRAWS))


def in_blocks(
    draws: PiecewisePolynomial, points: Points, threads: int
) -> Iterator[tuple[slice, Floats]]:
    """The values of many functions, a few rows at a time."""
    step = max(BLOCK_VALUES // draws.n_columns, 1)
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        yield rows, draws.values(points[rows], threads)


def largest_ratios(
    draws: PiecewisePolynomial,
    scale: Floats,
    points: PointBlocks,
    threads: int,
    scatter: tuple[Floats, np.random.Generator] | None = None,
) -> Floats:
    """For each draw, its largest size over the points, in units of `scale`.

    `scatter` adds independent errors with those standard deviations.
    """
    largest = np.zeros(draws.n_columns)
    for block, own in points:
        for rows, values in in_blocks(draws, own, threads):
            units = scale[block][rows]
            if scatter is not None:
                values[:] += scatter[0][block][rows, None] * scatter[1].standard_normal(
                    values.shape
                )
            ratios = np.abs(values[units > 0]) / units[units > 0, None]
            largest = np.maximum(largest, ratios.max(axis=0, initial=0))
    return largest


def _simultaneous_quantiles(
    fitted: Posterior,
    points: PointBlocks,
    spread: Floats,
    level: float,
    seed: int,
    threads: int,
    with_noise: bool,
) -> Floats:
    """For each column, the multiple of `spread` that holds a posterior draw at all the points."""
    quantiles, rng = np.zeros(fitted.n_columns), np.random.default_rng(seed)
    n_draws = count_draws(level)
    beyond = points.map(lambda block: np.sqrt(fitted.beyond_spline(block, with_noise)))
    with serial_blas:
        for equations, first in fitted.factors(threads):
            factor = first.solve(equations.rhs[:, :1]).factor  # It may have to give way.
            columns, basis, ratios = equations.statistics.columns, equations.basis, []
            batch = int(np.clip(BATCH_COEFFICIENTS // basis.unknowns.size, *BATCH_SIZES))
            own = beyond[:, columns[0]]
            scatter = (own, rng) if own.any() else None
            for _ in range(0, n_draws, batch):
                x = np.sqrt(fitted.redundancy) * factor.sample(rng, batch)
                draws = PiecewisePolynomial.from_unknowns(basis, x)
                ratios.append(
                    largest_ratios(draws, spread[:, columns[0]], points, threads, scatter)
                )
            quantiles[columns] = np.quantile(np.concatenate(ratios), level)
    return np.maximum(quantiles, normal_quantile(level))


def limits(fitted: Posterior, values: Floats, width: Floats) -> tuple[Floats, Floats]:
    """values ∓ width, in the memory of those two."""
    values -= width
    width *= 2
    width += values
    return fitted.shaped(fitted.clipped(values)), fitted.shaped(fitted.clipped(width))


def posterior_band(
    fitted: Posterior,
    points: PointBlocks,
    level: float,
    seed: int | None,
    threads: int,
    with_noise: bool,
) -> tuple[Floats, Floats]:
    """Pointwise, or with a seed for the draws, simultaneous."""

    def evaluate(block: Points) -> tuple[Floats, Floats]:
        values = fitted.values(block, threads)
        return values, blanked(fitted.spread(block, threads, with_noise), values)

    values, spread = points.gather(evaluate)
    quantile: Floats | float = normal_quantile(level)
    if seed is not None:
        quantile = _simultaneous_quantiles(fitted, points, spread, level, seed, threads, with_noise)
    spread *= quantile * fitted.sigma(threads)
    return limits(fitted, values, spread)
