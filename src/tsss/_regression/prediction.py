"""What a regression says of new rows: means, standard errors, bands and residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._geometry.points import Points
from .._posterior.bands import normal_quantile
from .._posterior.score import ScoreSums
from .._util.arrays import TINY, Floats
from .._util.imports import LateModule, optional
from .families import Family, Student
from .result import Regression
from .rows import Rows
from .sources import Source
from .variance import Spread

_special = LateModule("scipy.special")

Results = tuple[Floats, ...]


def _in_blocks(fit: Regression, function: Callable[[Rows], Results], rows: Rows) -> Results:
    rows.check_against(fit.layout)
    blocks = [own for _, own in rows.blocks(fit.n_maps * fit.layout.size)] or [rows]
    return tuple(map(np.concatenate, zip(*map(function, blocks), strict=True)))


@dataclass(frozen=True)
class Forecast:
    """Results are NaN outside the mesh or domain, and where a column is missing."""

    fit: Regression
    threads: int

    @property
    def _spread(self) -> Spread:
        return Spread(self.fit, self.threads)

    @property
    def _family(self) -> Family:
        """With the dispersion, which a linear fit has only once its errors are known."""
        return replace(self.fit.family, dispersion=self.fit.dispersion(self.threads))

    def link(self, rows: Rows) -> Floats:
        eta = self.fit.predictor.link(rows, self.threads)
        return eta if self.fit.domain is None else self.fit.views[0].masked(rows.data.points, eta)

    def _columns(self, rows: Rows) -> Floats:
        own = [np.ones(len(rows)), *rows.encoded(self.fit.layout), np.zeros(len(rows))]
        return np.column_stack(own) - self.fit.predictor.shift

    def link_error(self, points: Points, u: Floats, with_noise: bool = False) -> Floats:
        scale = self.fit.errors(self.threads).scale
        return np.sqrt(scale * self._spread.variance(points, u, with_noise))

    def _moments(self, rows: Rows, with_noise: bool, weights: Any = 1.0) -> Results:
        """η, its standard error, and that of the mean or of a new value."""
        eta, points = self.link(rows), rows.data.points
        error = self.link_error(points, self._columns(rows), with_noise) + 0 * eta
        own = error * self.fit.family.slope(eta)
        if with_noise:
            family = self._family
            noise = family.variance(family.mean(eta)) * self._spread.noise(points) / weights
            # The variance of a 0 or a 1 is known from its mean.
            own = np.sqrt(noise + own**2 * (family.link != "logit"))
        return eta, error, own

    def predict(self, with_errors: bool, with_noise: bool, rows: Rows) -> Results:
        def evaluate(block: Rows) -> Results:
            if not with_errors:
                return (self.fit.family.mean(self.link(block)),)
            eta, _, error = self._moments(block, with_noise)
            return self.fit.family.mean(eta), error

        return _in_blocks(self.fit, evaluate, rows)

    def score(self, rows: Rows, _: int) -> ScoreSums:
        return ScoreSums.beside(rows.data, self.predict(False, False, rows)[0][:, None])

    def _simultaneous(self, rows: Rows, error: Floats, *request: Any) -> float:
        level, seed, with_noise = request
        held = np.flatnonzero(error > 0)
        if not len(held):
            return normal_quantile(level)
        points, u = rows.data.points[held], self._columns(rows[held])
        beyond = self._spread.beyond_splines(points, u, with_noise)
        beyond += self._spread.noise(points) if with_noise else 0
        spread = error[held] / np.sqrt(self.fit.errors(self.threads).scale)
        return self._spread.simultaneous_quantile(points, u, beyond, spread, level, seed)

    def band(self, rows: Rows, level: float, seed: int | None, with_noise: bool) -> Results:
        """Formed on the link's scale. That for new values has the quantiles of their family."""
        family = self.fit.family
        eta, error, whole = _in_blocks(
            self.fit, partial(self._moments, with_noise=with_noise), rows
        )
        if with_noise and not family.is_linear:
            held, limits = np.flatnonzero(np.isfinite(whole)), np.full((2, len(rows)), np.nan)
            # Šidák's level holds for all of the values at once.
            each = level if seed is None else level ** (1 / max(len(held), 1))
            law = family.law(family.mean(eta[held]), whole[held] ** 2 + TINY)
            limits[:, held] = law.ppf((1 - each) / 2), law.isf((1 - each) / 2)
            return limits[0], limits[1]
        error, quantile = whole if with_noise else error, normal_quantile(level)
        if seed is not None:
            quantile = self._simultaneous(rows, error, level, seed, with_noise)
        return family.mean(eta - quantile * error), family.mean(eta + quantile * error)

    def trust(self, rows: Rows) -> Results:
        def evaluate(block: Rows) -> Results:
            eta, family = self.link(block), self.fit.family
            assert isinstance(family, Student)
            weights = block.weights / self._spread.noise(block.data.points)
            return (family.trust(block.y, eta, weights),)

        return _in_blocks(self.fit, evaluate, rows)

    def quantile_residuals(self, rows: Rows, rng: np.random.Generator) -> Results:
        """η, and Dunn and Smyth's residuals, which are standard normal if the model is right."""
        rows.check_against(self.fit.layout)
        eta, residuals = self.link(rows), np.full(len(rows), np.nan)
        held = np.flatnonzero(np.isfinite(eta + rows.y) & (rows.weights > 0))
        own = rows[held]
        weights = own.weights / self._spread.noise(own.data.points)
        low, high = self._family.ranks(own.y, self.fit.family.mean(eta[held]), weights)
        residuals[held] = _special.ndtri(np.clip(rng.uniform(low, high), 1e-15, 1 - 1e-15))
        return eta, residuals


def gathered(source: Source, function: Callable[[Rows], Results]) -> Results:
    return tuple(map(np.concatenate, zip(*source.each(function), strict=True)))


def _stacked(function: Callable[[Rows], Results], make: Callable[..., Rows], *chunk: Any) -> Floats:
    return np.column_stack(function(make(1, *chunk)))


def lazily(source: Source, function: Callable[[Rows], Results], count: int) -> tuple[Any, ...]:
    """Dask arrays of the `count` results."""
    dask_array = optional("dask.array", "dask")
    tasks = source.chunks.tasks(partial(_stacked, function, source.make))
    pairs = zip(tasks, source.chunks.sizes, strict=True)
    both = dask_array.concatenate([dask_array.from_delayed(t, (n, count), float) for t, n in pairs])
    return tuple(both[:, i] for i in range(count))
