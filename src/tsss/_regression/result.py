"""A finished regression, and the uncertainty that is worked out when first asked for."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.polynomial import PiecewisePolynomial
from .._model.observations import MIN_RESIDUAL_DF
from .._model.priors.learned import LearnedEnergy
from .._model.specification import Specification
from .._posterior.posterior import GoodnessOfFit, Posterior
from .._util.arrays import Floats, Integers
from .._util.caching import memoised
from .._util.threads import serial_blas
from ..domain import Domain
from ..space import SplineSpace, parts_of
from .equations import Centring, Equations
from .families import Family
from .iteration import likeliest_scale
from .layout import Layout
from .predictor import Predictor
from .stack import Smoothing, Stack
from .sums import TermSums


@dataclass(frozen=True)
class Errors:
    """The posterior covariance is the scale times what `Equations` gives for these.

    Attributes
    ----------
    freedom : (1 + maps,) array
        The degrees of freedom: in all, and then of each map.
    squares : (2,) array
        The scale, and the weighted squares of the working residuals.
    """

    variances: Floats
    shadows: Floats
    active: Integers
    means: Floats
    freedom: Floats
    squares: Floats

    @property
    def scale(self) -> float:
        return float(self.squares[0])


@dataclass
class Regression:
    """Nothing in it changes, but for the last field being filled in.

    Attributes
    ----------
    sums : TermSums
        For a family, the working ones at the fit.
    covariance : array
        Over the scale, of the columns that have a coefficient. The covariates' come last.
    solver, route : str
        The one that was asked for, and the one that gave the fit.
    has_sites : bool
        Whether repeated sites had noise of their own.
    """

    space: SplineSpace
    sums: TermSums
    smoothing: Smoothing
    centring: Centring
    solver: str
    family: Family
    predictor: Predictor
    covariance: Floats
    route: str
    criterion: str | None
    selection: NDArray[Any]
    has_converged: bool
    domain: Domain | None
    has_sites: bool = False
    known_errors: Errors | None = field(default=None, repr=False)

    @property
    def layout(self) -> Layout:
        return self.sums.layout

    @property
    def n_maps(self) -> int:
        return self.sums.n_maps

    def equations(self, threads: int) -> Equations:
        """Factorised anew: factors are too large to keep."""
        stack = Stack(
            self.space, self.smoothing.energies, self.sums.spreads, self.centring.is_free, threads
        )
        return Equations(stack, self.sums, self.smoothing, self.centring, self.solver)

    def _scale(self, equations: Equations) -> float:
        if not self.family.is_linear:
            return self.family.scale
        left = self.sums.count - equations.freedom.total
        scale = equations.residual_squares / left if left > MIN_RESIDUAL_DF else np.nan
        is_learned = isinstance(self.smoothing.energies.members[0], LearnedEnergy)
        return float(np.fmax(scale, likeliest_scale(equations)) if is_learned else scale)

    def analyse(self, equations: Equations) -> Errors:
        own = equations.sharpened()
        own.warn_if_inexact()
        self.known_errors = Errors(
            own.variances(),
            own.shadows(),
            own.active,
            own.means,
            np.append(own.freedom.total, own.freedom.of_maps),
            np.array([self._scale(own), own.residual_squares]),
        )
        return self.known_errors

    def errors(self, threads: int) -> Errors:
        if self.known_errors is not None:
            return self.known_errors
        with serial_blas:
            return self.analyse(self.equations(threads))

    @property
    def coefficients(self) -> Floats:
        return self.predictor.beta[self.layout.reported]

    def coefficient_covariance(self, threads: int) -> Floats:
        """What a covariate shares with the surface is split by the spectrum.

        A learned one is itself uncertain, so that part of the variance is raised, after Kenward
        and Roger, by twice the spectrum's numbers over the degrees of freedom that showed them.
        """
        errors, columns = self.errors(threads), self.layout.reported
        first, energy = len(self.covariance) - len(columns), self.smoothing.energies.members[0]
        own = self.covariance[first:, first:]
        if isinstance(energy, LearnedEnergy) and len(columns):
            precision = energy.noise_precision(self.predictor.maps.mesh)
            assert precision is not None
            squares, at = np.tensordot(precision, self.sums.squares, 1), np.append(0, columns)
            sizes = np.sqrt(np.outer(squares[at, at], squares[at, at]))
            alone = (np.linalg.inv(squares[np.ix_(at, at)] / sizes) / sizes)[1:, 1:]
            numbers = 2 * energy.spectrum.length
            own = own + numbers / max(errors.freedom[1], numbers) * (own - alone)
        return errors.scale * own

    def dispersion(self, threads: int) -> float:
        return self.errors(threads).scale if self.family.is_linear else self.family.dispersion

    def sigma(self, threads: int) -> float:
        own = self.dispersion(threads) if self.family.has_free_scale else 1
        return float(np.sqrt(own))

    def surface_at(self, columns: Floats) -> PiecewisePolynomial:
        """The linear predictor where the layout's columns have those values, with no offset."""
        maps, steps = self.predictor.maps, np.append(1, (columns - self.predictor.shift)[1:])
        own = steps[: self.n_maps, None]
        offset = maps.offset @ own + self.predictor.beta @ steps
        return replace(maps, coefficients=maps.coefficients @ own, offset=offset)

    def _view(self, place: int) -> Posterior:
        linear, maps = self.predictor.linear_parts(), self.predictor.maps
        linear[:, place] = 0
        energy = self.smoothing.energies.members[place]
        return Posterior(
            model=Specification(self.centring.center, self.solver, energy),
            space=self.space,
            surface=maps.column(place) if place else self.surface_at(self.sums.means),
            flat=True,
            groups=[self.sums.of_map(place, parts_of(self.space), linear, maps.coefficients)],
            penalty=self.smoothing.penalties[place : place + 1],
            route=self.route,
            criterion=self.criterion,
            selection=self.selection,
            domain=self.domain,
        )

    @memoised
    def views(self) -> list[Posterior]:
        """Each map as a plain fit, for its prior and its data, but not for its errors.

        The first is the surface at the columns' means.
        """
        return [self._view(place) for place in range(self.n_maps)]

    def described(self, place: int, threads: int) -> Posterior:
        """A view, with that map's degrees of freedom and the scale."""
        errors = self.errors(threads)
        goodness = GoodnessOfFit(errors.freedom[place + 1 : place + 2], np.zeros(1))
        sigma = np.sqrt(errors.squares[:1])
        return replace(self.views[place], known_goodness=goodness, least_sigma=sigma)
