"""The normal equations (G + λP)θ = b that a set of sums defines, and their residuals.

θ holds the maps' unknowns x, and then the coefficients β of the active columns.
"""

import numpy as np

from .._geometry.basis import LocalBasis
from .._geometry.bernstein import multinomials
from .._geometry.triangulation import Triangulation
from .._solve import Solver, traces
from .._util.arrays import TINY, Floats, Integers, group_sums
from .._util.caching import memoised
from .._util.deferred import Rows, reduced
from .discretisation import Discretisation, gram_blocks
from .sums import Sums, squares_about

# Residual sums of squares come from differences, which are rounding below this share of the total.
CANCELLATION = 1e-14
_ONE_MAP = np.ones(1)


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
    level = level[mesh.components]
    return squares_about(level, sums.squares, sums.totals, sums.weights[:, None]).sum(axis=0)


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
        scales: Floats = _ONE_MAP,
    ) -> None:
        self.basis, self.statistics, self.level, self._threads = basis, statistics, level, threads
        self._sums = sums = statistics if precision is None else statistics.weighted(precision)
        self._scales = scales
        self.weights, totals, squares = map(
            self._by_piece, (sums.weights, sums.totals, sums.squares)
        )
        self.rhs = self._projected([sums.projectable(j)[0] for j in range(len(scales))], level)
        about_level = squares_about(level, squares, totals, self.weights[:, None])
        self.total_squares = about_level.sum(axis=0)
        self.size_squares = np.maximum(squares.sum(axis=0), self.total_squares)

    def _by_piece(self, values: Floats) -> Floats:
        return group_sums(self.basis.mesh.components, values, self.basis.mesh.n_components)

    def _projected(self, sums_by_map: list[Floats], level: Floats) -> Floats:
        """ZᵀBᵀW(z - level), from each map's sums of w v z m, for some columns z."""
        basis, parts = self.basis, []
        level = level if len(level) == 1 else level[basis.components]
        for place, sums in enumerate(sums_by_map):
            parts.append(basis.project(sums))
            parts[-1] -= basis.project(self._sums.projectable(place)[1]) * level
        if len(parts) == 1:
            return parts[0]
        return np.vstack([scale * part for scale, part in zip(self._scales, parts, strict=True)])

    def weighted(self, precision: Floats) -> "LeastSquares":
        return LeastSquares(self.basis, self.statistics, self.level, self._threads, precision)

    @memoised
    def gram(self) -> Rows:
        """G = ZᵀBᵀWBZ."""
        return gram_blocks(self.basis, self._sums, self._scales, self._threads)

    @property
    def offset(self) -> Floats:
        return offsets(self.basis.mesh, self.statistics, self.level)

    def above_rounding(self, squares: Floats) -> Floats:
        """A sum of squares, raised to the least that can be told from zero."""
        return np.maximum(squares, CANCELLATION * self.size_squares + TINY)

    def penalised_squares(self, x: Floats) -> Floats:
        """Σ w (y - s)² + λ xᵀPx = Σ w y² - xᵀb, if x is the solution."""
        return self.above_rounding(self.total_squares - _dots(x, self.rhs))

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
        """Σ w (y - s)² in each triangle, with its rounding, for a surface alone."""
        local = x[self.basis.unknowns]
        along = np.einsum("tak,tak->tk", self.basis.coefficients(x), self._triangle_rhs)
        image = reduced(np.matmul, self._threads, self.gram, local)
        return self.triangle_squares - 2 * along + np.einsum("tak,tak->tk", local, image)

    def mean_leverages(self, covariance: Rows) -> Floats:
        """For each triangle t, tr (A⁻¹G_t) over its number of points."""
        counts = np.maximum(self.statistics.counts, 1)
        return traces(covariance, self.gram, self._threads) / counts


class NormalEquations(LeastSquares):
    """With the priors, the noise's precision, and the border of the active columns.

    A search passes the solver a typical penalty. Held-out data take the levels of the equations
    that they are `like`.

    Attributes
    ----------
    means : (components, active) array
        The levels of the active columns, which are taken out as y's are.
    cross : (unknowns, active) array
        G between the maps and those columns.
    squares : (active, active) array
        G among those columns.
    """

    means: Floats
    cross: Floats

    def __init__(
        self,
        discretisation: Discretisation,
        sums: Sums,
        typical_penalty: float | None = None,
        like: "NormalEquations | None" = None,
    ) -> None:
        self.discretisation, self.system = discretisation, discretisation.system
        self.active, self._typical_penalty = discretisation.active, typical_penalty
        basis, threads = discretisation.basis, discretisation.threads
        level, self.means = (like.level, like.means) if like else self._levels(sums)
        precision, scales = discretisation.precision, discretisation.scales
        super().__init__(basis, sums, level, threads, precision, scales)
        self.cross, self.squares = np.empty((self.system.size, 0)), np.empty((0, 0))
        if len(self.active):
            self._add_border()

    def _levels(self, sums: Sums) -> tuple[Floats, Floats]:
        model, mesh, active = self.discretisation.model, self.discretisation.basis.mesh, self.active
        pieces = mesh.n_components
        if model.has_intercept:
            return np.zeros((pieces, len(sums.shift))), np.zeros((pieces, len(active)))
        means = np.tile(-sums.origin[active], (pieces, 1))
        if model.center and len(active):
            totals = group_sums(mesh.components, sums.pairs[:, [0, *active]], pieces)
            means = totals[:, 1:] / np.maximum(totals[:, :1], TINY)
        return levels(mesh, sums, model.center), means

    def _add_border(self) -> None:
        sums, active, means = self._sums, self.active, self.means
        cross = np.pad(sums.cross[:, :, active], [(0, 0), (0, 0), (0, 0), (0, 2)])
        self.cross = self._projected(list(cross.transpose(1, 0, 3, 2)), means)
        totals, of_y = self._by_piece(sums.pairs[:, active]), self._by_piece(sums.y_totals)
        centred = totals - self.weights[:, None] * means
        whole = self.column_squares[np.ix_(active, active)]
        self.squares = whole - means.T @ totals - centred.T @ means
        along = of_y[:, active].sum(axis=0) - means.T @ of_y[:, 0] - centred.T @ self.level
        self.rhs = np.vstack([self.rhs, along])

    def restricted(self, columns: Integers) -> "NormalEquations":
        if len(columns) == len(self.statistics.columns):
            return self
        return NormalEquations(
            self.discretisation, self.statistics.restricted(columns), self._typical_penalty
        )

    @memoised
    def column_squares(self) -> Floats:
        """Σ w u uᵀ for all the layout's columns, about their origins."""
        return self._sums.column_squares

    @memoised
    def solver(self) -> Solver:
        """Of the maps alone."""
        return Solver(self.system, self.gram, self.discretisation.solver, self._typical_penalty)

    def times_gram(self, theta: Floats) -> Floats:
        x, beta = np.ascontiguousarray(theta[: self.system.size]), theta[self.system.size :]
        image = self.system.pattern.multiply(x, self._threads, self.gram)
        if not len(beta):
            return image
        return np.vstack([image + self.cross @ beta, self.cross.T @ x + self.squares @ beta])

    def fitted_squares(self, theta: Floats) -> Floats:
        """θᵀGθ."""
        return _dots(theta, self.times_gram(theta))

    def residual_squares(self, theta: Floats) -> Floats:
        """Σ w (y - s)² = Σ w y² - 2 θᵀb + θᵀGθ."""
        return self.above_rounding(
            self.total_squares - 2 * _dots(theta, self.rhs) + self.fitted_squares(theta)
        )

    def roughness(self, theta: Floats) -> Floats:
        """λ xᵀPx = θᵀb - θᵀGθ, if θ is the solution."""
        return np.maximum(_dots(theta, self.rhs) - self.fitted_squares(theta), 0)

    def likeliest_scale(self, theta: Floats) -> Floats:
        """σ² by the restricted likelihood. NaN if what has no energy fits the values alone."""
        discretisation, free = self.discretisation, self.solver.null_dimension
        if not (discretisation.null_counts[0] or discretisation.model.has_intercept):
            free += int(np.count_nonzero(self.weights))
        left = self.statistics.count - free - len(discretisation.layout.reported)
        return self.penalised_squares(theta) / (left if left > 0 else np.nan)
