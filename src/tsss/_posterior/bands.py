"""Confidence bands from the posterior, and the parts that the bootstrap's bands share."""

from collections.abc import Iterator
from numbers import Real
from statistics import NormalDist

import numpy as np

from .._data.rows import Data
from .._data.sources import Source
from .._model.predictor import Predictor
from .._util.arrays import TINY, Floats, blanked
from .._util.threads import serial_blas
from .posterior import Posterior
from .prediction import link_errors, predict
from .variance import Variance

# A simultaneous band takes enough posterior draws for this many to fall outside it, which puts
# its level within a seventh of its distance from 1. The limits bound the time.
DRAWS_BEYOND = 50
MIN_DRAWS, MAX_DRAWS = 1000, 20_000
# Draws are made in batches: wide enough for matrix products, and of about this many coefficients.
BATCH_SIZES = (8, 200)
BATCH_COEFFICIENTS = 1 << 25
# Values held at once, over points and draws.
BLOCK_VALUES = 1 << 20
# Where all counts are 0, or all trials fail, the likelihood falls as exp(-mean) on one side and not
# at all on the other. Its curvature then gives η a standard error over the first, whose square
# times the mean is under the second, and the band ends where that likelihood has fallen instead.
BOUNDLESS, AT_END = 30.0, 10.0


def check_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; not {level!r}")
    return float(level)


def normal_quantile(level: float) -> float:
    """The z with P(|Z| < z) = level."""
    return -NormalDist().inv_cdf((1 - level) / 2)


def count_draws(level: float) -> int:
    return int(np.clip(DRAWS_BEYOND / (1 - level), MIN_DRAWS, MAX_DRAWS))


def in_blocks(draws: Predictor, data: Data, threads: int) -> Iterator[tuple[slice, Floats]]:
    """The values of many functions, a few rows at a time."""
    step = max(BLOCK_VALUES // draws.maps.n_columns, 1)
    for start in range(0, len(data), step):
        rows = slice(start, start + step)
        yield rows, draws.link(data[rows], threads)


def largest_ratios(
    draws: Predictor,
    scale: Floats,
    source: Source,
    threads: int,
    scatter: tuple[Floats, np.random.Generator] | None = None,
) -> Floats:
    """For each draw, its largest size over the rows, in units of `scale`.

    `scatter` adds independent errors with those standard deviations.
    """
    largest = np.zeros(draws.n_columns)
    for data in source:
        chunk = slice(data.first_row, data.first_row + len(data))
        for rows, values in in_blocks(draws, data, threads):
            units = scale[chunk][rows]
            if scatter is not None:
                values += scatter[0][chunk][rows, None] * scatter[1].standard_normal(values.shape)
            ratios = np.abs(values[units > 0]) / units[units > 0, None]
            largest = np.maximum(largest, ratios.max(axis=0, initial=0))
    return largest


def beyond_splines(posterior: Posterior, source: Source, threads: int, with_noise: bool) -> Floats:
    """The standard deviations, over the scale, that are independent from row to row."""
    variance, noise = Variance(posterior, threads), posterior.model.noise

    def deviations(data: Data) -> tuple[Floats]:
        beyond = variance.beyond_splines(data.points, posterior.columns(data), with_noise)
        return (np.sqrt(beyond + noise.variance(data.points)[:, None] if with_noise else beyond),)

    return source.gather(deviations)[0]


def _simultaneous_quantiles(
    posterior: Posterior,
    source: Source,
    errors: Floats,
    level: float,
    seed: int,
    threads: int,
    with_noise: bool,
) -> Floats:
    """For each column, the multiple of its errors that holds a posterior draw at all the rows."""
    quantiles, rng = np.zeros(posterior.n_columns), np.random.default_rng(seed)
    beyond, scale = beyond_splines(posterior, source, threads, with_noise), posterior.scale(threads)
    with serial_blas:
        for solved in posterior.solutions(threads):
            equations, ratios = solved.equations, []
            first, size = equations.statistics.columns[0], equations.system.pattern.unknowns.size
            batch = int(np.clip(BATCH_COEFFICIENTS // size, *BATCH_SIZES))
            scatter = (beyond[:, first], rng) if beyond[:, first].any() else None
            spread = errors[:, first] / scale[first]
            for _ in range(0, count_draws(level), batch):
                theta = np.sqrt(posterior.redundancy[first]) * solved.sample(rng, batch)
                draws = Predictor.of(equations, theta, 0.0)
                ratios.append(largest_ratios(draws, spread, source, threads, scatter))
            quantiles[equations.statistics.columns] = np.quantile(np.concatenate(ratios), level)
    return np.maximum(quantiles, normal_quantile(level))


def limits(posterior: Posterior, eta: Floats, width: Floats) -> tuple[Floats, Floats]:
    """The means at eta ∓ width, which take the memory of those two."""
    eta -= width
    width *= 2
    width += eta
    return posterior.shaped(posterior.mean(eta)), posterior.shaped(posterior.mean(width))


def _band_of_values(
    posterior: Posterior, source: Source, level: float, is_simultaneous: bool, threads: int
) -> tuple[Floats, Floats]:
    """The quantiles of the family. Šidák's level holds for all of the values at once."""
    means, errors = source.gather(lambda data: predict(posterior, data, threads, True, True))
    lower, upper = np.full((2, *means.shape), np.nan)
    for column, family in enumerate(posterior.families):
        held = np.flatnonzero(np.isfinite(errors[:, column]))
        tail = (1 - (level ** (1 / max(len(held), 1)) if is_simultaneous else level)) / 2
        law = family.law(means[held, column], errors[held, column] ** 2 + TINY)
        lower[held, column], upper[held, column] = law.ppf(tail), law.isf(tail)
    return posterior.shaped(lower), posterior.shaped(upper)


def posterior_band(
    posterior: Posterior,
    source: Source,
    level: float,
    seed: int | None,
    threads: int,
    with_noise: bool,
) -> tuple[Floats, Floats]:
    """Pointwise, or with a seed for the draws, simultaneous. It is formed on the link's scale."""
    if with_noise and posterior.families:
        return _band_of_values(posterior, source, level, seed is not None, threads)

    def evaluate(data: Data) -> tuple[Floats, Floats]:
        eta = posterior.link(data, threads)
        return eta, blanked(link_errors(posterior, data, threads, with_noise), eta)

    eta, errors = source.gather(evaluate)
    link, quantile = posterior.model.family.link, np.array(normal_quantile(level))
    if seed is not None:
        quantile = _simultaneous_quantiles(
            posterior, source, errors, level, seed, threads, with_noise
        )
    is_at_end = link.is_curved and (errors > BOUNDLESS) & (link.slope(eta) * errors**2 < AT_END)
    errors *= quantile
    if np.any(is_at_end):
        # The curvature may be that of Newton's last step but one, which was 1 further in.
        errors[is_at_end] = 1 + np.log1p(errors[is_at_end] ** 2 / 2)
    return limits(posterior, eta, errors)
