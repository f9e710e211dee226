"""What a posterior says of new rows. Results are NaN outside the mesh or domain, and where a column
is missing."""

import numpy as np

from .._data.rows import Data
from .._util.arrays import Floats, blanked
from .._util.imports import LateModule
from .posterior import Posterior
from .variance import Variance

# Rows with terms are worked on in blocks of about so many numbers.
BLOCK_VALUES = 1 << 22

_special = LateModule("scipy.special")


def link_errors(posterior: Posterior, data: Data, threads: int, with_noise: bool) -> Floats:
    """Of η. Only a linear model's include the noise, which the others have on the mean's scale."""
    variance, errors = Variance(posterior, threads), []
    step = BLOCK_VALUES // posterior.layout.size if data.columns else len(data)
    for block in data.blocks(step or 1) or [data]:
        u = posterior.columns(block)
        if posterior.families:
            errors.append(np.sqrt(variance.of(block.points, u, with_noise)))
        else:
            errors.append(variance.spread(block.points, u, with_noise))
    whole = errors[0] if len(errors) == 1 else np.vstack(errors)
    whole *= posterior.scale(threads)
    return whole


def mean_errors(
    posterior: Posterior, data: Data, eta: Floats, threads: int, with_noise: bool
) -> Floats:
    """Of the mean, by the delta method, or of a new value of weight 1."""
    errors = blanked(link_errors(posterior, data, threads, with_noise), eta)
    if not posterior.families:
        return errors
    errors *= posterior.model.family.link.slope(eta)
    if with_noise:
        mean, local = posterior.mean(eta), posterior.model.noise.variance(data.points)
        for column, family in enumerate(posterior.families):
            noise = family.variance(mean[:, column]) * local
            errors[:, column] = np.sqrt(family.new_variance(noise, errors[:, column] ** 2))
    return errors


def predict(
    posterior: Posterior,
    data: Data,
    threads: int,
    with_errors: bool = False,
    with_noise: bool = False,
) -> tuple[Floats, ...]:
    """(n, columns) means and, if asked, their standard errors."""
    eta = posterior.link(data, threads)
    if not with_errors:
        return (posterior.mean(eta),)
    return posterior.mean(eta), mean_errors(posterior, data, eta, threads, with_noise)


def trust(posterior: Posterior, data: Data, threads: int) -> Floats:
    """The share of its weight that each row keeps, under a family that discounts any."""
    eta = posterior.link(data, threads)
    weights = data.row_weights / posterior.model.noise.variance(data.points)
    shares = [
        f.trust(data.values[:, c], eta[:, c], weights) for c, f in enumerate(posterior.families)
    ]
    return np.column_stack([share for share in shares if share is not None])


def quantile_residuals(
    posterior: Posterior, data: Data, column: int, threads: int
) -> tuple[Floats, Floats]:
    """η, and Dunn and Smyth's residuals, which are standard normal if the model is right."""
    eta, residuals = posterior.link(data, threads)[:, column], np.full(len(data), np.nan)
    held = np.flatnonzero(np.isfinite(eta + data.values[:, column]) & (data.row_weights > 0))
    rows, family = data[held], posterior.column_families(threads)[column]
    y = rows.values[:, column]
    weights = rows.row_weights / posterior.model.noise.variance(rows.points)
    if family.is_linear:
        residuals[held] = (y - eta[held]) * np.sqrt(weights / family.dispersion)
        return eta, residuals
    chances = np.random.default_rng(0).uniform(*family.ranks(y, posterior.mean(eta[held]), weights))
    residuals[held] = _special.ndtri(np.clip(chances, 1e-15, 1 - 1e-15))
    return eta, residuals
