"""The posterior spread of any combination of a regression's maps and coefficients.

A combination has a row u of the layout's columns at each point, less their shift. Its first few
multiply the maps. With h = vᵀH what the maps make of a column there, an error in that column's
coefficient moves the combination by u - h, less what the level takes up.
"""

from dataclasses import dataclass

import numpy as np

from .._geometry.points import Points
from .._geometry.polynomial import PiecewisePolynomial
from .._model.priors.learned import LearnedEnergy
from .._posterior.bands import (
    BATCH_COEFFICIENTS,
    BATCH_SIZES,
    BLOCK_VALUES,
    count_draws,
    normal_quantile,
)
from .._util.arrays import Floats, Integers
from .._util.threads import serial_blas
from .result import Regression


@dataclass(frozen=True)
class Spread:
    """Variances here are over the scale."""

    fit: Regression
    threads: int

    def _values(self, coefficients: Floats, points: Points, is_squared: bool = False) -> Floats:
        maps, offset = self.fit.predictor.maps, np.zeros(coefficients.shape[::2])
        parts = maps.parts.squared if is_squared else maps.parts
        return PiecewisePolynomial(maps.mesh, parts, coefficients, offset).values(
            points, self.threads
        )

    def _of_maps(self, coefficients: Floats, points: Points, u: Floats) -> Floats:
        """(n, k), from the coefficients of k functions for each map."""
        maps = self.fit.n_maps
        values = self._values(coefficients, points).reshape(-1, maps, coefficients.shape[2] // maps)
        return np.einsum("nj,njk->nk", u[:, :maps], values)

    def _pieces(self, points: Points) -> Integers:
        mesh = self.fit.predictor.maps.mesh
        if mesh.n_components == 1:
            return np.zeros(len(points), dtype=int)
        return mesh.components[mesh.find(points, self.threads)]

    def _slopes(self, points: Points, u: Floats, pieces: Integers) -> Floats:
        """In the coefficients."""
        errors = self.fit.errors(self.threads)
        shadows = self._of_maps(errors.shadows, points, u)
        level = u[:, 0] - shadows[:, 0]
        taken = errors.means[:, errors.active][pieces] * level[:, None]
        return u[:, errors.active] - shadows[:, 1:] - taken

    def beyond_splines(self, points: Points, u: Floats, with_noise: bool) -> Floats:
        """Of the waves that no spline holds. With the noise, less those that it includes."""
        total = np.zeros(len(points))
        for place, view in enumerate(self.fit.views):
            if isinstance(view.model.energy, LearnedEnergy) and u[:, place].any():
                own = view.beyond_spline(points, with_noise and place == 0)[:, 0]
                if with_noise and place == 0:
                    own = np.maximum(own - self.noise(points), 0)
                total += u[:, place] ** 2 * own
        return total

    def noise(self, points: Points) -> Floats:
        """The local factor on the noise's variance."""
        return 1 / self.fit.views[0].local_factors(points)[1]

    def variance(self, points: Points, u: Floats, with_noise: bool = False) -> Floats:
        """NaN outside the mesh. The noise itself is never included."""
        fit, errors, pieces = self.fit, self.fit.errors(self.threads), self._pieces(points)
        j, k = np.tril_indices(fit.n_maps)
        pairs = u[:, j] * u[:, k] * np.where(j == k, 1, 2)
        own = np.einsum("np,np->n", self._values(errors.variances, points, True), pairs)
        slopes = self._slopes(points, u, pieces)
        own = np.maximum(own, 0)
        own += np.einsum("nc,nc->n", slopes @ fit.covariance, slopes)
        if fit.family.is_linear and isinstance(fit.views[0].model.energy, LearnedEnergy):
            own = np.maximum(own, u[:, 0] * fit.views[0].variances_of_means[pieces, 0])
        return own + self.beyond_splines(points, u, with_noise)

    def simultaneous_quantile(
        self, points: Points, u: Floats, beyond: Floats, spread: Floats, level: float, seed: int
    ) -> float:
        """The multiple of the spread that holds a posterior draw at all the points.

        `beyond` is the part of its square that is independent from point to point.
        """
        rng, errors, ratios = np.random.default_rng(seed), self.fit.errors(self.threads), []
        pieces, (values, vectors) = self._pieces(points), np.linalg.eigh(self.fit.covariance)
        root, size = vectors * np.sqrt(np.maximum(values, 0)), errors.shadows[..., 0].size
        batch = int(np.clip(BATCH_COEFFICIENTS // (size * self.fit.n_maps), *BATCH_SIZES))
        step = max(BLOCK_VALUES // (batch * self.fit.n_maps), 1)
        blocks = [slice(start, start + step) for start in range(0, len(points), step)]
        slopes = [self._slopes(points[at], u[at], pieces[at]) for at in blocks]
        with serial_blas:
            equations = self.fit.equations(self.threads)
            for _ in range(0, count_draws(level), batch):
                maps = equations.as_splines(equations.factor.sample(rng, batch))
                betas, largest = root @ rng.standard_normal((len(root), batch)), np.zeros(batch)
                for at, of_betas in zip(blocks, slopes, strict=True):
                    draws = self._of_maps(maps, points[at], u[at]) + of_betas @ betas
                    if beyond[at].any():
                        draws += np.sqrt(beyond[at, None]) * rng.standard_normal(draws.shape)
                    largest = np.maximum(largest, (np.abs(draws) / spread[at, None]).max(axis=0))
                ratios.append(largest)
        return max(float(np.quantile(np.concatenate(ratios), level)), normal_quantile(level))
