"""A finished fit: its spline, and the statistics that are worked out when first asked for."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Integers
from .coordinates import Points
from .domain import Domain
from .moments import Sums
from .problem import Problem
from .runtime import serial_blas, warn
from .solve import Factor
from .space import SplineSpace
from .spline import Spline, evaluate


@dataclass(frozen=True)
class Statistics:
    """Degrees of freedom and residual sums of squares, by column."""

    edf: Floats
    rss: Floats


@dataclass
class Fitted:
    """`penalty` has an entry for each column of y, and `groups` are pooled over folds.

    `variance` holds the B-coefficients of bᵀ(G + λP)⁻¹b, with a last axis over `blocks`.
    """

    spline: Spline
    groups: list[Sums]
    penalty: Floats
    center: bool
    solver: str
    criterion: str | None
    selection: NDArray[Any]
    known_statistics: Statistics | None = None
    known_variance: Floats | None = field(default=None, repr=False)
    domain: Domain | None = None

    @property
    def space(self) -> SplineSpace:
        return self.spline.space

    @property
    def counts(self) -> Integers:
        counts = np.zeros(len(self.penalty), dtype=int)
        for sums in self.groups:
            counts[sums.columns] = sums.count
        return counts

    def masked(self, points: Points, values: Floats) -> Floats:
        """Sets values outside the domain to NaN, in place."""
        if self.domain is not None:
            values[~self.domain._region.contains(points)] = np.nan
        return values

    def values(self, points: Points, threads: int) -> Floats:
        return self.masked(points, self.spline._values(points, threads))

    def predict(self, points: Points, with_errors: bool, threads: int) -> Any:
        values, shaped = self.values(points, threads), self.spline._shaped
        if not with_errors:
            return shaped(values)
        return shaped(values), shaped(
            self.spread(points, threads) * self.sigma(threads) + 0 * values
        )

    def blocks(self) -> list[tuple[Sums, Integers]]:
        """The columns that share a factorisation: one group, and one penalty."""
        return [
            (s, s.columns[at]) for s in self.groups for at in _by_penalty(self.penalty[s.columns])
        ]

    def factors(self, threads: int) -> Iterator[tuple[Problem, Factor]]:
        """Each block's problem, factorised anew: factors are too large to keep."""
        space = self.space._fresh()
        for sums, columns in self.blocks():
            problem = Problem(space, sums.restricted(columns), self.center, threads)
            yield problem, problem.solver.factor(float(self.penalty[columns[0]]))

    def _analyse(self, threads: int) -> tuple[Statistics, Floats]:
        edf, rss = np.zeros((2, len(self.penalty)))
        variances = []
        with serial_blas:
            for problem, factor in self.factors(threads):
                rss[problem.sums.columns] = problem.errors(factor.solve(problem.rhs))[0]
                factor.sharpen(problem.rhs)
                if factor.caution:
                    warn(factor.caution)
                edf[problem.sums.columns] = factor.edf()
                variances.append(problem.space._basis.variance(factor.covariance(), threads))
        self.known_statistics = self.known_statistics or Statistics(edf, rss)
        self.known_variance = np.stack(variances, axis=-1)
        return self.known_statistics, self.known_variance

    def statistics(self, threads: int) -> Statistics:
        return self.known_statistics or self._analyse(threads)[0]

    def variance(self, threads: int) -> Floats:
        return self._analyse(threads)[1] if self.known_variance is None else self.known_variance

    def sigma(self, threads: int) -> Floats:
        """The noise's standard deviation at a weight of 1: NaN if the fit interpolates."""
        statistics = self.statistics(threads)
        left = self.counts - statistics.edf
        return np.sqrt(statistics.rss / np.where(left > 1e-4, left, np.nan))

    def spread(self, points: Points, threads: int) -> Floats:
        """(n, columns) posterior standard errors over σ."""
        blocks = [columns for _, columns in self.blocks()]
        block_of = np.zeros(len(self.penalty), dtype=int)
        for index, columns in enumerate(blocks):
            block_of[columns] = index
        undefined = np.ascontiguousarray(0 * self.spline._offset[:, [c[0] for c in blocks]])
        mesh, parts = self.space.mesh, self.space._parts.squared
        variance = evaluate(mesh, parts, self.variance(threads), undefined, points, threads)
        return np.sqrt(np.maximum(variance, 0))[:, block_of]


def _by_penalty(penalty: Floats) -> list[Integers]:
    return [np.flatnonzero(penalty == value) for value in np.unique(penalty)]


def solve_all(
    problems: list[Problem],
    penalty: Floats,
    center: bool,
    flat: bool,
    criterion: str | None,
    selection: NDArray[Any],
    statistics: Statistics | None = None,
) -> Fitted:
    """The fit of every column at its penalty. A search's `statistics` are kept if accurate."""
    space = problems[0].space
    x: Floats = np.empty((problems[0].system.size, len(penalty)))
    offset = np.empty((space.mesh.n_triangles, len(penalty)))
    sharp = True
    for problem in problems:
        columns = problem.sums.columns
        offset[:, columns] = problem.offset
        for at in _by_penalty(penalty[columns]):
            factor = problem.solver.factor(float(penalty[columns[at[0]]]))
            if len(at) == len(penalty):
                x = factor.solve(problem.rhs)
            else:
                x[:, columns[at]] = factor.solve(problem.rhs[:, at])
            sharp &= factor.is_sharp
            if factor.caution:
                warn(factor.caution)
        _warn_if_undetermined(problem)
    spline = Spline._from_pieces(space._fresh(), space._basis.coefficients(x), offset, flat)
    groups = [problem.sums for problem in problems]
    return Fitted(
        spline,
        groups,
        penalty,
        center,
        factor.name,
        criterion,
        selection,
        statistics if sharp else None,
    )


def _warn_if_undetermined(problem: Problem) -> None:
    if problem.solver.tied:
        warn(
            "with smoothness=0 and an odd degree the penalty does not tie vertices together, and "
            "the data miss some: the fit is the mean there; use smoothness=1 or an even degree"
        )
    elif problem.solver.loads.pinned[np.argmax(problem.weights)] and problem.space.mesh.area > 0.1:
        warn(
            "the points lie on one circle or in too few places to determine a linear function: the "
            "fit is taken to be flat across them, and its standard errors leave that doubt out"
        )
