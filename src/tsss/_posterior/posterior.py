"""A finished fit: its surface, and the uncertainty that is worked out when first asked for."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._geometry.points import Points
from .._geometry.polynomial import PiecewisePolynomial
from .._model.bounds import Bounds
from .._model.equations import NormalEquations
from .._model.priors.learned import PRECISION, STIFFNESS, LearnedEnergy
from .._model.priors.width import LocalEnergy
from .._model.specification import Specification
from .._model.sums import Groups, Sums, count_points
from .._solve import Factor, Pattern, Solution
from .._util.arrays import TINY, Floats, Integers, blanked, squeezed
from .._util.caching import memoised
from .._util.messages import warn
from .._util.threads import serial_blas
from ..domain import Domain, region_of
from ..space import SplineSpace, finest_waves
from ..spline import Spline, polynomial_of, trusted_spline

# The local factors are looked up for this many points at a time.
POINTS_AT_ONCE = 1 << 17
# The spectrum is known only roughly at waves finer than the data, so at most this share of a
# typical value's noise is put down to them.
MOST_HIDDEN = 0.5


class GoodnessOfFit(NamedTuple):
    """For each column of y."""

    edf: Floats
    deviance: Floats


def by_penalty(penalty: Floats) -> list[Integers]:
    """The places of each distinct penalty, in rising order."""
    return [np.flatnonzero(penalty == value) for value in np.unique(penalty)]


def shared_factors(groups: Groups, penalty: Floats) -> list[tuple[Sums, Integers]]:
    """The blocks of columns that share a factorisation: one group, and one penalty."""
    return [(s, s.columns[at]) for s in groups for at in by_penalty(penalty[s.columns])]


@dataclass
class Posterior:
    """A fit. Nothing in it changes, but for the last two fields being filled in.

    Attributes
    ----------
    flat : bool
        Whether y had one axis.
    groups : list of Sums
        Pooled over any folds.
    penalty : (columns,) array
    route : str
        The solver that gave the surface.
    criterion : str or None
        The name of the one that chose, if anything was chosen.
    domain : Domain or None
        Outside it there is no result.
    redundancy : float
        How many rows tell as much as one independent value.
    least_sigma : (columns,) array or None
        σ by another estimate than the residuals', where those can be too small: a learned energy's
        likelihood, or a fit to the sites of redundant rows.
    merged_rows : int
        How many rows were lost by taking those of each site as one.
    bounded : Spline or None
        What is predicted, if there are `bounds`. All else is of the fit without them.
    known_variance : (triangles, width, blocks) array or None
        The B-coefficients of bᵀ(G + λP)⁻¹b, for each of the `shared_factors`.
    """

    model: Specification
    space: SplineSpace
    surface: PiecewisePolynomial
    flat: bool
    groups: Groups
    penalty: Floats
    route: str
    criterion: str | None
    selection: NDArray[Any]
    domain: Domain | None = None
    redundancy: float = 1.0
    least_sigma: Floats | None = None
    merged_rows: int = 0
    bounds: Bounds | None = None
    bounded: Spline | None = None
    known_goodness: GoodnessOfFit | None = None
    known_variance: Floats | None = field(default=None, repr=False)

    @memoised
    def spline(self) -> Spline:
        if self.bounded is not None:
            return self.bounded
        return trusted_spline(self.space, self.surface.coefficients, self.surface.offset, self.flat)

    @property
    def n_columns(self) -> int:
        return len(self.penalty)

    @property
    def counts(self) -> Integers:
        return count_points(self.groups)

    @property
    def n_missing(self) -> int:
        return sum(group.missing * len(group.columns) for group in self.groups)

    @property
    def noise_fwhm(self) -> float:
        """In radians, or 0 if the noise was taken to be white."""
        return self.model.energy.noise_fwhm if isinstance(self.model.energy, LocalEnergy) else 0.0

    @property
    def had_repeats(self) -> bool:
        return self.merged_rows > 0 or (self.redundancy > 1 and not self.noise_fwhm)

    def shaped(self, values: Floats) -> Any:
        return squeezed(values, self.flat)

    def masked(self, points: Points, values: Floats) -> Floats:
        """Sets values outside the domain to NaN, in place."""
        if self.domain is not None:
            values[~region_of(self.domain).contains(points)] = np.nan
        return values

    def values(self, points: Points, threads: int) -> Floats:
        surface = self.surface if self.bounded is None else polynomial_of(self.bounded)
        return self.clipped(self.masked(points, surface.values(points, threads)))

    def clipped(self, values: Floats) -> Floats:
        """In place. The surface itself passes its bounds only by rounding."""
        return values if self.bounds is None else np.clip(values, *self.bounds, out=values)

    def predict(
        self, points: Points, with_errors: bool, threads: int, with_noise: bool = False
    ) -> tuple[Floats, ...]:
        """The values and, if asked, their standard errors, shaped like y."""
        values = self.values(points, threads)
        if not with_errors:
            return (self.shaped(values),)
        errors = blanked(self.spread(points, threads, with_noise), values) * self.sigma(threads)
        return self.shaped(values), self.shaped(errors)

    def factors(self, threads: int) -> Iterator[tuple[NormalEquations, Factor]]:
        """Each block's equations, factorised anew: factors are too large to keep."""
        discretisation = self.model.discretise(self.space, threads)
        for group, columns in shared_factors(self.groups, self.penalty):
            equations = self.model.equations(discretisation, group.restricted(columns))
            yield equations, equations.solver.factor(float(self.penalty[columns[0]]))

    def _solutions(self, threads: int) -> Iterator[tuple[NormalEquations, Solution]]:
        for equations, factor in self.factors(threads):
            solution = factor.solve_sharply(equations.rhs)
            if solution.caution:
                warn(solution.caution)
            yield equations, solution

    def analyse(
        self, solutions: Iterable[tuple[NormalEquations, Solution]], threads: int
    ) -> tuple[GoodnessOfFit, Floats]:
        """Fill in the last two fields, from a solution for each of the `shared_factors`."""
        goodness, variances = GoodnessOfFit(*np.zeros((2, self.n_columns))), []
        with serial_blas:
            for equations, solution in solutions:
                at = equations.statistics.columns
                goodness.deviance[at] = self.model.observations.deviance(equations, solution.x)
                goodness.edf[at] = solution.factor.edf()
                variances.append(equations.basis.variance(solution.factor.covariance(), threads))
        self.known_goodness = self.known_goodness or goodness
        self.known_variance = np.stack(variances, axis=-1)
        return self.known_goodness, self.known_variance

    def goodness(self, threads: int) -> GoodnessOfFit:
        return self.known_goodness or self.analyse(self._solutions(threads), threads)[0]

    def variance(self, threads: int) -> Floats:
        if self.known_variance is None:
            return self.analyse(self._solutions(threads), threads)[1]
        return self.known_variance

    def sigma(self, threads: int) -> Floats:
        """The noise's standard deviation at a weight of 1: NaN if the fit interpolates."""
        edf, deviance = self.goodness(threads)
        if isinstance(self.model.energy, LearnedEnergy):
            # The mean takes one, which that energy does not leave free.
            edf = np.maximum(edf, self.model.center)
        sigma = self.model.observations.scale(deviance, self.counts - edf)
        if isinstance(self.model.energy, LocalEnergy):
            sigma = sigma * self.model.energy.noise_ratio
        return sigma if self.least_sigma is None else np.fmax(sigma, self.least_sigma)

    @memoised
    def _mesh_logs(self) -> Floats:
        """At each corner, the logarithm of the finest L that the space resolves there."""
        corners = Pattern.of_corners(self.surface.mesh).unknowns
        finest = np.bincount(corners.ravel(), np.repeat(np.log(finest_waves(self.space)), 3))
        return (finest / np.bincount(corners.ravel()))[corners][..., None]

    def local_factors(self, points: Points) -> tuple[Floats, Floats]:
        """τ and ω."""
        if not isinstance(self.model.energy, LearnedEnergy):
            return np.ones(len(points)), np.ones(len(points))
        factors = np.exp(self.model.energy.logs_at(points))
        return factors[:, STIFFNESS], factors[:, PRECISION]

    def _beside_spline(self, with_noise: bool) -> float:
        """As `beyond_spline`, for an energy that was not learned."""
        energy = self.model.energy
        return 1.0 if with_noise else energy.hidden if isinstance(energy, LocalEnergy) else 0.0

    def beyond_spline(self, points: Points, with_noise: bool) -> Floats:
        """(n, columns) variances over σ² that no spline holds: of finer waves, and any noise."""
        energy = self.model.energy
        if not isinstance(energy, LearnedEnergy):
            return np.full((len(points), self.n_columns), self._beside_spline(with_noise))
        finest = np.exp(self.surface.mesh.interpolate(self._mesh_logs, points)[:, 0])
        logs, scale = energy.logs_at(points), 1 / np.where(self.penalty > 0, self.penalty, np.inf)
        variance, noise = (
            np.outer(energy.gap_variance(logs, finest), scale),
            np.exp(-logs[:, [PRECISION]]),
        )
        if with_noise:
            return variance + noise
        weight = self.groups[0].weights.sum() / self.groups[0].count
        hidden = np.outer(energy.hidden_variance(logs), scale)
        return variance + np.minimum(hidden, MOST_HIDDEN * noise / weight)

    @memoised
    def variances_of_means(self) -> Floats:
        """(components, columns), over σ². They are taken off first, so the energy misses them."""
        mesh, precision = self.surface.mesh, self.model.energy.noise_precision(self.surface.mesh)
        assert precision is not None
        weights = np.empty((mesh.n_components, self.n_columns))
        for sums in self.groups:
            own = np.bincount(mesh.components, sums.weights * precision)
            weights[:, sums.columns] = own[:, None]
        return self.model.center / np.maximum(weights, TINY)

    def spread(self, points: Points, threads: int, with_noise: bool = False) -> Floats:
        """(n, columns) standard errors over σ, on all of the mesh.

        For the paper's estimator they are √(bᵀ(G + λP)⁻¹b).
        """
        block_of = np.zeros(self.n_columns, dtype=int)
        for index, (_, columns) in enumerate(shared_factors(self.groups, self.penalty)):
            block_of[columns] = index
        coefficients, mesh = self.variance(threads), self.surface.mesh
        no_offset = np.zeros((len(mesh), coefficients.shape[2]))
        posterior = PiecewisePolynomial(mesh, self.surface.parts.squared, coefficients, no_offset)
        variance = self.redundancy * np.maximum(posterior.values(points, threads), 0)
        if not isinstance(self.model.energy, LearnedEnergy):
            return np.sqrt(variance + self._beside_spline(with_noise))[:, block_of]
        variance = variance[:, block_of]
        for start in range(0, len(points), POINTS_AT_ONCE):
            own, rows = (
                points[start : start + POINTS_AT_ONCE],
                variance[start : start + POINTS_AT_ONCE],
            )
            piece = mesh.components[mesh.find(own, threads)] if mesh.n_components > 1 else [0]
            np.maximum(rows, self.variances_of_means[piece], out=rows)
            rows += self.beyond_spline(own, with_noise)
        return np.sqrt(variance, out=variance)
