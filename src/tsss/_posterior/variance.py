"""The posterior variance of any combination of a model's maps and coefficients.

A combination has a row u of the layout's columns at each point, less their origin. Its first few,
v, multiply the maps. Variances here are over the scale.
"""

import numpy as np

from .._geometry.points import Points
from .._geometry.polynomial import PiecewisePolynomial
from .._solve import Pattern
from .._util.arrays import TINY, Floats
from .._util.caching import memoised
from ..space import finest_waves
from .posterior import Posterior

# Variances are worked out for so many points at a time, or fewer beside many coefficients.
POINTS_AT_ONCE, VALUES_AT_ONCE = 1 << 17, 1 << 22
# The spectrum is known only roughly at waves finer than the data, so at most this share of a
# typical value's noise is put down to them.
MOST_HIDDEN = 0.5


class Variance:
    """Results are (n, columns), on all of the mesh. u has a row for each point, or one for all."""

    def __init__(self, posterior: Posterior, threads: int) -> None:
        self._posterior, self._threads = posterior, threads
        self._mesh, self._model = posterior.predictor.maps.mesh, posterior.model

    @memoised
    def _finest_logs(self) -> Floats:
        """At each corner, the logarithm of the finest L that the space resolves there."""
        corners = Pattern.of_corners(self._mesh).unknowns
        logs = np.log(finest_waves(self._posterior.space))
        finest = np.bincount(corners.ravel(), np.repeat(logs, 3))
        return (finest / np.bincount(corners.ravel()))[corners][..., None]

    @memoised
    def _mean_weights(self) -> Floats:
        """(maps, columns) of w v². A linear model's columns share their weights."""
        posterior = self._posterior
        groups = posterior.groups if posterior.families else posterior.groups[:1]
        return np.column_stack([sums.map_weights.sum(axis=0) / sums.count for sums in groups])

    def beyond_splines(self, points: Points, u: Floats, with_noise: bool) -> Floats:
        """Of the waves that no spline holds. With the noise, less those that it includes."""
        posterior, energies = self._posterior, self._model.energies
        total = np.zeros((len(points), posterior.n_columns))

        def finest() -> Floats:
            return np.exp(self._mesh.interpolate(self._finest_logs, points)[:, 0])

        for place, energy in enumerate(energies.members):
            if not u[:, place].any():
                continue
            variance = np.full((1, 1), 0.0 if with_noise else energy.noise.hidden)
            if unresolved := energy.prior.unresolved(points, finest):
                penalty = posterior.penalty * energies.ratios[place]
                gap, hidden = (
                    np.outer(v, 1 / np.where(penalty > 0, penalty, np.inf)) for v in unresolved
                )
                variance = variance + gap
                if place or not with_noise:
                    noise = energy.noise.variance(points)[:, None] / self._mean_weights[place]
                    variance += np.minimum(hidden, MOST_HIDDEN * noise)
            total += u[:, place, None] ** 2 * variance
        return total

    @memoised
    def _of_levels(self) -> Floats:
        """(components, columns). They are taken off first, so a proper prior misses them."""
        mesh, posterior = self._mesh, self._posterior
        precision = self._model.noise.precision(mesh)
        weights = np.empty((mesh.n_components, posterior.n_columns))
        for sums in posterior.groups:
            held = sums.weights if precision is None else sums.weights * precision
            weights[:, sums.columns] = np.bincount(mesh.components, held)[:, None]
        return self._model.center / np.maximum(weights, TINY)

    def _of_splines(self, points: Points, u: Floats) -> Floats:
        posterior, threads = self._posterior, self._threads
        errors, members = posterior.errors(threads), self._model.energies.members
        no_offset, parts = np.zeros(errors.variance.shape[::2]), posterior.predictor.maps.parts
        variance = PiecewisePolynomial(
            self._mesh, parts.squared, errors.variance, no_offset
        ).values(points, threads)
        if len(members) > 1:
            # Noise that is correlated for the surface need not be for a coefficient.
            shares = np.array([energy.noise.redundancy for energy in members])
            v = u[:, : len(members)] * np.sqrt(shares / shares[0])
            j, k = np.tril_indices(len(members))
            pairs = v[:, j] * v[:, k] * np.where(j == k, 1, 2)
            variance = (variance.reshape(len(points), -1, len(j)) * pairs[:, None]).sum(axis=2)
        variance = np.maximum(variance, 0)
        for block, (slopes, covariance) in enumerate(
            zip(errors.slopes, errors.covariances, strict=True)
        ):
            moves = slopes.values(points, u, threads)
            variance[:, block] += np.einsum("nc,nc->n", moves @ covariance, moves)
        return variance[:, posterior.blocks] * posterior.redundancy

    def _of_block(self, points: Points, u: Floats, with_noise: bool) -> Floats:
        variance, mesh = self._of_splines(points, u), self._mesh
        if self._model.prior.is_proper and self._model.family.is_linear:
            piece = (
                mesh.components[mesh.find(points, self._threads)] if mesh.n_components > 1 else [0]
            )
            np.maximum(variance, u[:, :1] * self._of_levels[piece], out=variance)
        variance += self.beyond_splines(points, u, with_noise)
        return variance

    def of(self, points: Points, u: Floats, with_noise: bool = False) -> Floats:
        """The noise itself is never included. For the paper's estimator it is bᵀ(G + λP)⁻¹b."""
        step = min(POINTS_AT_ONCE, VALUES_AT_ONCE // (u.shape[1] * self._posterior.layout.n_maps))
        variance = np.empty((len(points), self._posterior.n_columns))
        for start in range(0, len(points), step):
            at = slice(start, start + step)
            variance[at] = self._of_block(points[at], u[at] if len(u) > 1 else u, with_noise)
        return variance

    def spread(self, points: Points, u: Floats | None = None, with_noise: bool = False) -> Floats:
        """Its root, with that of a new value of weight 1 if asked. By default u is typical."""
        variance = self.of(points, self._posterior.typical_columns if u is None else u, with_noise)
        if with_noise:
            variance += self._model.noise.variance(points)[:, None]
        return np.sqrt(variance, out=variance)


def coefficient_covariance(posterior: Posterior, threads: int) -> Floats:
    """(columns, covariates, covariates), with the scale.

    What a covariate shares with the surface is split by the prior. One that was estimated is itself
    uncertain, so that part of the variance is raised, after Kenward and Roger, by twice the prior's
    numbers over the degrees of freedom that showed them.
    """
    reported, model = posterior.layout.reported, posterior.model
    result = np.empty((posterior.n_columns, len(reported), len(reported)))
    if not len(reported):
        return result
    errors, precision = posterior.errors(threads), model.noise.precision(posterior.surface.mesh)
    at, numbers = np.append(0, reported), 2 * model.prior.n_estimated
    for sums in posterior.groups:
        squares = (sums if precision is None else sums.weighted(precision)).column_squares
        sizes = np.sqrt(np.outer(squares[at, at], squares[at, at]))
        alone = (np.linalg.inv(squares[np.ix_(at, at)] / sizes) / sizes)[1:, 1:]
        for column in sums.columns:
            known = errors.covariances[posterior.blocks[column]][-len(reported) :, -len(reported) :]
            doubt = (
                0 if model.noise.fwhm else numbers / max(errors.map_edf[0, column], numbers, TINY)
            )
            result[column] = known + doubt * (known - alone)
    return result * (posterior.scale(threads) ** 2 * posterior.redundancy)[:, None, None]
