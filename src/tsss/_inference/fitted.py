"""A finished fit: its surface, and the uncertainty that is worked out when first asked for."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._geometry.points import Points
from .._geometry.polynomial import PiecewisePolynomial
from .._model.equations import NormalEquations
from .._model.specification import Specification
from .._model.statistics import Groups, SufficientStatistics, count_points
from .._solve import Factor
from .._util.arrays import Floats, Integers, blanked, squeezed
from .._util.caching import memoised
from .._util.messages import warn
from .._util.threads import serial_blas
from ..domain import Domain, region_of
from ..space import SplineSpace
from ..spline import Spline, trusted_spline


class GoodnessOfFit(NamedTuple):
    """For each column of y."""

    edf: Floats
    deviance: Floats


def by_penalty(penalty: Floats) -> list[Integers]:
    """The places of each distinct penalty, in rising order."""
    return [np.flatnonzero(penalty == value) for value in np.unique(penalty)]


def shared_factors(groups: Groups, penalty: Floats) -> list[tuple[SufficientStatistics, Integers]]:
    """The blocks of columns that share a factorisation: one group, and one penalty."""
    return [(s, s.columns[at]) for s in groups for at in by_penalty(penalty[s.columns])]


@dataclass
class Fitted:
    """A fit. Nothing in it changes, but for the last two fields being filled in.

    Attributes
    ----------
    flat : bool
        Whether y had one axis.
    groups : list of SufficientStatistics
        Pooled over any folds.
    penalty : (columns,) array
    route : str
        The solver that gave the surface.
    criterion : str or None
        The name of the one that chose, if anything was chosen.
    domain : Domain or None
        Outside it there is no result.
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
    known_goodness: GoodnessOfFit | None = None
    known_variance: Floats | None = field(default=None, repr=False)

    @memoised
    def spline(self) -> Spline:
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

    def shaped(self, values: Floats) -> Any:
        return squeezed(values, self.flat)

    def masked(self, points: Points, values: Floats) -> Floats:
        """Sets values outside the domain to NaN, in place."""
        if self.domain is not None:
            values[~region_of(self.domain).contains(points)] = np.nan
        return values

    def values(self, points: Points, threads: int) -> Floats:
        return self.masked(points, self.surface.values(points, threads))

    def predict(self, points: Points, with_errors: bool, threads: int) -> tuple[Floats, ...]:
        """The values and, if asked, their standard errors, shaped like y."""
        values = self.values(points, threads)
        if not with_errors:
            return (self.shaped(values),)
        errors = blanked(self.spread(points, threads), values) * self.sigma(threads)
        return self.shaped(values), self.shaped(errors)

    def factors(self, threads: int) -> Iterator[tuple[NormalEquations, Factor]]:
        """Each block's equations, factorised anew: factors are too large to keep."""
        discretisation = self.model.discretise(self.space, threads)
        for group, columns in shared_factors(self.groups, self.penalty):
            equations = self.model.equations(discretisation, group.restricted(columns))
            yield equations, equations.solver.factor(float(self.penalty[columns[0]]))

    def _analyse(self, threads: int) -> tuple[GoodnessOfFit, Floats]:
        goodness, variances = GoodnessOfFit(*np.zeros((2, self.n_columns))), []
        with serial_blas:
            for equations, factor in self.factors(threads):
                solution, at = factor.solve_sharply(equations.rhs), equations.statistics.columns
                if solution.caution:
                    warn(solution.caution)
                goodness.deviance[at] = self.model.observations.deviance(equations, solution.x)
                goodness.edf[at] = solution.factor.edf()
                variances.append(equations.basis.variance(solution.factor.covariance(), threads))
        self.known_goodness = self.known_goodness or goodness
        self.known_variance = np.stack(variances, axis=-1)
        return self.known_goodness, self.known_variance

    def goodness(self, threads: int) -> GoodnessOfFit:
        return self.known_goodness or self._analyse(threads)[0]

    def variance(self, threads: int) -> Floats:
        return self._analyse(threads)[1] if self.known_variance is None else self.known_variance

    def sigma(self, threads: int) -> Floats:
        """The noise's standard deviation at a weight of 1: NaN if the fit interpolates."""
        edf, deviance = self.goodness(threads)
        return self.model.observations.scale(deviance, self.counts - edf)

    def spread(self, points: Points, threads: int) -> Floats:
        """(n, columns) posterior standard errors over σ, √(bᵀ(G + λP)⁻¹b), on all of the mesh."""
        block_of = np.zeros(self.n_columns, dtype=int)
        for index, (_, columns) in enumerate(shared_factors(self.groups, self.penalty)):
            block_of[columns] = index
        coefficients, mesh = self.variance(threads), self.surface.mesh
        no_offset = np.zeros((len(mesh), coefficients.shape[2]))
        variance = PiecewisePolynomial(mesh, self.surface.parts.squared, coefficients, no_offset)
        return np.sqrt(np.maximum(variance.values(points, threads), 0))[:, block_of]
