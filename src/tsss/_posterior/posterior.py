"""A solved model: its mean, and the uncertainty that is worked out when first asked for."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.layout import Layout
from .._data.rows import Data
from .._geometry.points import Points
from .._geometry.polynomial import PiecewisePolynomial
from .._model.bounds import Bounds
from .._model.discretisation import Discretisation
from .._model.equations import NormalEquations
from .._model.families import Family
from .._model.model import Model
from .._model.predictor import Predictor
from .._model.solved import Solved
from .._model.sums import Groups, Sums, common_means, count_points
from .._util.arrays import Floats, Integers, squeezed
from .._util.caching import memoised
from .._util.messages import warn
from .._util.threads import serial_blas
from ..domain import Domain, region_of
from ..space import SplineSpace
from ..spline import Spline, polynomial_of, trusted_spline

# With fewer residual degrees of freedom than this, a fit interpolates, and shows no noise.
MIN_RESIDUAL_DF = 1e-4


class GoodnessOfFit(NamedTuple):
    """For each column of y. A family's deviance is that of its working values."""

    edf: Floats
    deviance: Floats


@dataclass(frozen=True)
class Errors:
    """The posterior covariance over the scale, for each of the `shared_factors`.

    Attributes
    ----------
    variance : (triangles, width, blocks × pairs of maps) array
        The B-coefficients of the maps' covariances, given the coefficients.
    slopes, covariances : lists
        How the fit moves with each coefficient, and the covariance of those. The covariates' come
        last. The lists are empty if there are none.
    map_edf : (maps, columns) array
    """

    variance: Floats
    slopes: list[Predictor]
    covariances: list[Floats]
    map_edf: Floats


def by_penalty(penalty: Floats) -> list[Integers]:
    """The places of each distinct penalty, in rising order."""
    return [np.flatnonzero(penalty == value) for value in np.unique(penalty)]


def shared_factors(groups: Groups, penalty: Floats) -> list[tuple[Sums, Integers]]:
    """The blocks of columns that share a factorisation: one group, and one penalty."""
    return [(s, s.columns[at]) for s in groups for at in by_penalty(penalty[s.columns])]


class Analysis:
    """Gathers the errors from one block's solution after another."""

    def __init__(self) -> None:
        self._columns: list[Integers] = []
        self._numbers: list[Floats] = []
        self._variances: list[Floats] = []
        self._slopes: list[Predictor] = []
        self._covariances: list[Floats] = []

    def add(self, solved: Solved) -> None:
        if caution := solved.sharpened().solution.caution:
            warn(caution)
        deviance = solved.equations.residual_squares(solved.theta)
        freedom = np.outer([solved.edf, *solved.map_edf], np.ones(len(deviance)))
        self._columns.append(solved.equations.statistics.columns)
        self._numbers.append(np.vstack([deviance, freedom]))
        self._variances += solved.variances()
        if len(solved.covariance):
            self._slopes.append(solved.slopes())
            self._covariances.append(solved.covariance)

    def results(self) -> tuple[GoodnessOfFit, Errors]:
        numbers = np.hstack(self._numbers)[:, np.argsort(np.concatenate(self._columns))]
        variance = np.stack(self._variances, axis=-1)
        errors = Errors(variance, self._slopes, self._covariances, numbers[2:])
        return GoodnessOfFit(numbers[1], numbers[0]), errors


@dataclass
class Posterior:
    """Nothing in it changes, but for the last two fields being filled in.

    Attributes
    ----------
    flat : bool
        Whether y had one axis.
    groups : list of Sums
        Pooled over any folds. A family has the working sums of each column.
    penalty : (columns,) array
        The surface's.
    route : str
        The solver that gave the fit.
    criterion : str or None
        The name of the one that chose, if anything was chosen.
    redundancy : (columns,) array
        How many rows tell as much as one independent value.
    domain : Domain or None
        Outside it there is no result.
    families : tuple
        Each column's, with its dispersion and scale. A linear model has none.
    least_sigma : (columns,) array or None
        σ by another estimate than the residuals', where those can be too small: a proper prior's
        likelihood, or a fit to the sites of redundant rows.
    outliers : int
        How many rows were given no weight, as gross outliers.
    merged_rows : int
        How many rows were lost by taking those of each site as one.
    has_site_effects : bool
        Whether the sums are instead of rows that were whitened within their sites.
    bounded : Spline or None
        The linear predictor, if there are `bounds`. All else is of the fit without them.
    """

    model: Model
    space: SplineSpace
    predictor: Predictor
    flat: bool
    groups: Groups
    penalty: Floats
    route: str
    criterion: str | None
    selection: NDArray[Any]
    redundancy: Floats
    domain: Domain | None = None
    families: tuple[Family, ...] = ()
    least_sigma: Floats | None = None
    outliers: int = 0
    merged_rows: int = 0
    has_site_effects: bool = False
    has_converged: bool = True
    bounds: Bounds | None = None
    bounded: Spline | None = None
    known_goodness: GoodnessOfFit | None = None
    known_errors: Errors | None = field(default=None, repr=False)

    @property
    def layout(self) -> Layout:
        return self.predictor.layout

    @memoised
    def typical_columns(self) -> Floats:
        """(1, layout's columns) u, where every column has its mean."""
        return np.append(1, (common_means(self.groups) - self.predictor.origin)[1:])[None]

    @memoised
    def surface(self) -> PiecewisePolynomial:
        """The linear predictor there, without any bounds or offset."""
        return self.predictor.combined(self.typical_columns[0])

    @memoised
    def spline(self) -> Spline:
        """Where every column is 0, and each factor has its first level."""
        if self.bounded is not None:
            return self.bounded
        surface = self.predictor.combined(np.append(1, -self.predictor.origin[1:]))
        return trusted_spline(self.space, surface.coefficients, surface.offset, self.flat)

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
    def had_repeats(self) -> bool:
        is_redundant = self.redundancy.max() > 1 and not self.model.noise.fwhm
        return bool(self.merged_rows or self.has_site_effects or is_redundant)

    @memoised
    def blocks(self) -> Integers:
        """Each column's place among the `shared_factors`."""
        blocks = np.zeros(self.n_columns, dtype=int)
        for index, (_, columns) in enumerate(shared_factors(self.groups, self.penalty)):
            blocks[columns] = index
        return blocks

    def shaped(self, values: Floats) -> Any:
        return squeezed(values, self.flat)

    def masked(self, points: Points, values: Floats) -> Floats:
        """Sets values outside the domain to NaN, in place."""
        if self.domain is not None:
            values[~region_of(self.domain).contains(points)] = np.nan
        return values

    def link(self, data: Data, threads: int) -> Floats:
        """η. Rows that are only points have the columns' means, and no offset."""
        if self.bounded is not None:
            eta = polynomial_of(self.bounded).values(data.points, threads)
        elif data.columns:
            eta = self.predictor.link(data, threads)
        else:
            eta = self.surface.values(data.points, threads)
        return self.masked(data.points, eta if data.offset is None else eta + data.offset[:, None])

    def columns(self, data: Data) -> Floats:
        """u, likewise."""
        return self.predictor.columns(data) if data.columns else self.typical_columns

    def mean(self, eta: Floats) -> Floats:
        """It may be the same array. A bounded surface passes its bounds only by rounding."""
        mean = self.model.family.link.mean(eta)
        return mean if self.bounds is None else np.clip(mean, *self.bounds)

    def solutions(self, threads: int) -> Iterator[Solved]:
        """Each block's equations, solved anew: factors are too large to keep."""
        discretisation = Discretisation(self.model, self.space, threads, self.groups[0])
        for group, columns in shared_factors(self.groups, self.penalty):
            equations = NormalEquations(discretisation, group.restricted(columns))
            yield Solved(equations, float(self.penalty[columns[0]]))

    def _analyse(self, solutions: Iterable[Solved]) -> tuple[GoodnessOfFit, Errors]:
        analysis = Analysis()
        with serial_blas:
            for solved in solutions:
                analysis.add(solved)
        goodness, errors = analysis.results()
        self.known_goodness, self.known_errors = self.known_goodness or goodness, errors
        return self.known_goodness, errors

    def goodness(self, threads: int) -> GoodnessOfFit:
        return self.known_goodness or self._analyse(self.solutions(threads))[0]

    def errors(self, threads: int) -> Errors:
        return self.known_errors or self._analyse(self.solutions(threads))[1]

    def scale(self, threads: int) -> Floats:
        """The root of the factor on (G + λP)⁻¹. In a linear model it is σ, at a weight of 1.

        Then it is NaN if the fit interpolates.
        """
        if self.families:
            return np.sqrt([family.scale for family in self.families])
        edf, deviance = self.goodness(threads)
        # The mean takes one, which a proper prior does not leave free.
        left = self.counts - np.maximum(edf, self.model.center and self.model.prior.is_proper)
        sigma = np.sqrt(deviance / np.where(left > MIN_RESIDUAL_DF, left, np.nan))
        sigma = sigma * self.model.noise.ratio
        return sigma if self.least_sigma is None else np.fmax(sigma, self.least_sigma)

    def column_families(self, threads: int) -> tuple[Family, ...]:
        """A linear model knows its dispersions only once it knows its errors."""
        squares = () if self.families else self.scale(threads) ** 2
        return self.families or tuple(replace(self.model.family, dispersion=s) for s in squares)

    def dispersion(self, threads: int) -> Floats:
        return np.array([family.dispersion for family in self.column_families(threads)])

    def sigma(self, threads: int) -> Floats:
        if not self.families:
            return self.scale(threads)
        return np.sqrt(self.dispersion(threads)) ** self.model.family.has_free_scale

    def with_model(self, model: Model) -> "Posterior":
        return replace(self, model=model)
