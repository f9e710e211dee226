"""The normal equations (G + λP)x = b that a set of statistics defines, and their residuals."""

import numpy as np

from .._geometry.basis import LocalBasis
from .._geometry.bernstein import multinomials
from .._geometry.triangulation import Triangulation
from .._solve import PARTS, Solver, System, solver_for, traces
from .._util.arrays import TINY, Floats, group_sums
from .._util.caching import memoised
from .._util.deferred import Rows, reduced
from ..space import SplineSpace, block_entries, local_basis
from .priors.hessian import Energy
from .sums import Sums, squares_about

# Residual sums of squares come from differences, which are rounding below this share of the total.
CANCELLATION = 1e-14


class Discretisation:
    """A space with its basis and its energy's matrix: all of the equations that needs no data."""

    def __init__(self, space: SplineSpace, energy: Energy, solver: str, threads: int) -> None:
        self.space, self.energy, self.threads = space, energy, threads
        self.solver = solver_for(solver, block_entries(space))
        self.basis: LocalBasis = local_basis(space, defers=self.solver == PARTS)
        self.system = System(self.basis, energy.matrix(self.basis, threads), threads)
        self.precision = energy.noise_precision(self.basis.mesh)


def component_means(mesh: Triangulation, statistics: Sums) -> Floats:
    """(components, columns) weighted means, less the shift. Without data, the overall mean."""
    weights, totals = (
        group_sums(mesh.components, sums, mesh.n_components)
        for sums in (statistics.weights[:, None], statistics.totals)
    )
    overall = totals.sum(axis=0) / weights.sum()
    return np.where(weights > 0, totals / np.where(weights > 0, weights, 1), overall)


def levels(mesh: Triangulation, statistics: Sums, center: bool) -> Floats:
    """The constant about which each component is fitted, less the shift: its mean, or zero."""
    if center:
        return component_means(mesh, statistics)
    return np.tile(-statistics.shift, (mesh.n_components, 1))


def offsets(mesh: Triangulation, statistics: Sums, level: Floats) -> Floats:
    """(triangles, columns) constants to add to a solution: NaN on components without data."""
    has_data = np.bincount(mesh.components, statistics.weights)[:, None] > 0
    return np.where(has_data, level + statistics.shift, np.nan)[mesh.components]


def squares_about_levels(mesh: Triangulation, sums: Sums, level: Floats) -> Floats:
    """(columns,) Σ w (y - level)², with a level for each component."""
    own = level[mesh.components]
    return squares_about(own, sums.squares, sums.totals, sums.weights[:, None]).sum(axis=0)


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("uk,uk->k", a, b)


class LeastSquares:
    """The data's part of the equations: statistics without folds, about a level on each component.

    If a `precision` is given, it multiplies the weights in each triangle.

    Attributes
    ----------
    statistics : Sums
        As they were passed. Every other attribute has the precision in it.
    level : (components, columns) array
        As `levels` gives them.
    weights : (components,) array
    rhs : (unknowns, columns) array
        b = ZᵀBᵀW(y - level).
    total_squares : (columns,) array
        Σ w (y - level)².
    size_squares : (columns,) array
        The size of the sums from which that is a difference.
    """

    def __init__(
        self,
        basis: LocalBasis,
        statistics: Sums,
        level: Floats,
        threads: int,
        precision: Floats | None = None,
    ) -> None:
        self.basis, self.statistics, self.level, self._threads = basis, statistics, level, threads
        self._sums = own = statistics if precision is None else statistics.weighted(precision)
        mesh = basis.mesh
        self.weights, totals, squares = (
            group_sums(mesh.components, sums, mesh.n_components)
            for sums in (own.weights, own.totals, own.squares)
        )
        self.rhs, ones = basis.project(own.response), basis.project(own.constant_response)
        self.rhs -= ones * (level if mesh.n_components == 1 else level[basis.components])
        self.total_squares = squares_about(level, squares, totals, self.weights[:, None]).sum(
            axis=0
        )
        self.size_squares = np.maximum(squares.sum(axis=0), self.total_squares)

    def weighted(self, precision: Floats) -> "LeastSquares":
        return LeastSquares(self.basis, self.statistics, self.level, self._threads, precision)

    @memoised
    def gram(self) -> Rows:
        """G = ZᵀBᵀWBZ."""
        return self.basis.gram_blocks(self._sums.design, self._threads)

    @property
    def offset(self) -> Floats:
        return offsets(self.basis.mesh, self.statistics, self.level)

    def above_rounding(self, squares: Floats) -> Floats:
        """A sum of squares, raised to the least that can be told from zero."""
        return np.maximum(squares, CANCELLATION * self.size_squares + TINY)

    def penalised_squares(self, x: Floats) -> Floats:
        """Σ w (y - s)² + λ xᵀPx = Σ w y² - xᵀb, if x is the solution."""
        return self.above_rounding(self.total_squares - _dots(x, self.rhs))

    def likeliest_sigma(self, x: Floats) -> Floats:
        """If the energy is a proper prior. NaN if the levels alone fit the values."""
        left = self.statistics.count - np.count_nonzero(self.weights)
        return np.sqrt(self.penalised_squares(x) / (left or np.nan))

    @memoised
    def triangle_squares(self) -> Floats:
        """(triangles, columns) Σ w (y - level)²."""
        sums, level = self._sums, self.level[self.basis.mesh.components]
        return squares_about(level, sums.squares, sums.totals, sums.weights[:, None])

    @memoised
    def _triangle_rhs(self) -> Floats:
        """Each triangle's own BᵀW(y - level)."""
        sums, level = self._sums, self.level[self.basis.mesh.components]
        centred = sums.cross_products - sums.monomials[:, :, None] * level[:, None]
        return centred * multinomials(self.basis.parts)[:, None]

    def triangle_residual_squares(self, x: Floats) -> Floats:
        """Σ w (y - s)² in each triangle, with its rounding."""
        own = x[self.basis.unknowns]
        along = np.einsum("tak,tak->tk", self.basis.coefficients(x), self._triangle_rhs)
        return (
            self.triangle_squares
            - 2 * along
            + np.einsum("tak,tak->tk", own, reduced(np.matmul, self._threads, self.gram, own))
        )

    def mean_leverages(self, covariance: Rows) -> Floats:
        """For each triangle t, tr (A⁻¹G_t) over its number of points."""
        counts = np.maximum(self.statistics.counts, 1)
        return traces(covariance, self.gram, self._threads) / counts


class NormalEquations(LeastSquares):
    """With the energy, and its noise's precision. A search passes the solver a typical penalty."""

    def __init__(
        self,
        discretisation: Discretisation,
        statistics: Sums,
        level: Floats,
        typical_penalty: float | None = None,
    ) -> None:
        own = discretisation
        super().__init__(own.basis, statistics, level, own.threads, own.precision)
        self.discretisation, self.system, self._typical_penalty = own, own.system, typical_penalty

    @memoised
    def solver(self) -> Solver:
        return Solver(self.system, self.gram, self.discretisation.solver, self._typical_penalty)

    def _fitted_squares(self, x: Floats) -> Floats:
        return _dots(x, self.system.pattern.multiply(x, self._threads, self.gram))

    def residual_squares(self, x: Floats) -> Floats:
        """Σ w (y - s)² = Σ w y² - 2 xᵀb + xᵀGx."""
        return self.above_rounding(
            self.total_squares - 2 * _dots(x, self.rhs) + self._fitted_squares(x)
        )

    def roughness(self, x: Floats) -> Floats:
        """λ xᵀPx = xᵀb - xᵀGx, if x is the solution."""
        return np.maximum(_dots(x, self.rhs) - self._fitted_squares(x), 0)
