"""The normal equations, solved at one penalty.

With K = G + λP for the maps, B their products with the active columns, and H = K⁻¹B, the
coefficients solve the Schur complement Σ w u uᵀ - BᵀH, whose inverse C is their covariance.
"""

from functools import partial

import numpy as np

from .._solve import TOLERANCE, Solution
from .._util.arrays import Floats
from .._util.caching import memoised
from .._util.deferred import mapped, reduced
from .equations import NormalEquations
from .identification import EXPLAINED, check_determined
from .predictor import Predictor

# A map can nearly hold an intercept or its own mean coefficient. This share of their squares is
# added to them, which settles how the two divide it, and is far above the solver's error.
RIDGE = 1e-8


def _pair_block(maps: int, j: int, k: int, blocks: Floats) -> Floats:
    """The symmetric part of the block between two maps."""
    blocks = blocks.reshape(len(blocks), maps, blocks.shape[1] // maps, maps, -1)
    return (blocks[:, j, :, k] + blocks[:, k, :, j]) / 2


class Solved:
    """Covariances are over the scale. If it `is_lenient`, a column that the data do not determine
    gets no coefficient, as a level that a fold of cross-validation lacks.

    Attributes
    ----------
    theta : (unknowns + active, columns) array
    solution : Solution
        Of the maps' equations, with their factor.
    covariance : (active, active) array
        C.
    """

    covariance: Floats

    def __init__(
        self,
        equations: NormalEquations,
        penalty: float,
        tolerance: float = TOLERANCE,
        is_lenient: bool = False,
    ) -> None:
        self.equations, self.penalty, active = equations, penalty, equations.active
        self._size, layout = equations.system.size, equations.statistics.layout
        self._sides = equations.rhs[: self._size]
        if len(active):  # The complement is a difference, and needs all the digits.
            self._sides, tolerance = np.hstack([equations.cross, self._sides]), TOLERANCE
        self.solution: Solution = equations.solver.factor(penalty).solve(self._sides, tolerance)
        self._shadows, x = np.hsplit(self.solution.x, [len(active)])
        self.covariance, self._ridge = np.empty((0, 0)), np.empty(0)
        if len(active):
            squares = equations.column_squares
            self._ridge = RIDGE * squares.diagonal()[active] * (active < layout.n_maps)
            schur = equations.squares - equations.cross.T @ self._shadows + np.diag(self._ridge)
            if is_lenient:
                sizes = squares.diagonal()[active]
                schur += np.diag(np.where(sizes > 0, EXPLAINED * sizes, 1))
            self.covariance = check_determined(layout, active, (schur + schur.T) / 2, squares)
        self.theta = self._bordered(x, equations.rhs)

    def _bordered(self, x: Floats, b: Floats) -> Floats:
        """θ, from what the maps alone make of b."""
        if not len(self.covariance):
            return x
        beta = self.covariance @ (b[self._size :] - self.equations.cross.T @ x)
        return np.vstack([x - self._shadows @ beta, beta])

    def solve(self, b: Floats, tolerance: float = TOLERANCE) -> Floats:
        """θ for other right-hand sides."""
        return self._bordered(self.solution.factor.solve(b[: self._size], tolerance).x, b)

    def sharpened(self) -> "Solved":
        """This, with the factor whose inverse is the most accurate."""
        if not self.solution.is_sharp:
            self.solution = self.solution.factor.solve_sharply(self._sides)
            vars(self).pop("freedom", None)
        return self

    @memoised
    def predictor(self) -> Predictor:
        return Predictor.of(self.equations, self.theta, self.equations.offset)

    @memoised
    def _directions(self) -> Floats:
        """How θ moves with each coefficient, if the maps follow."""
        return np.vstack([-self._shadows, np.eye(len(self.covariance))])

    def slopes(self) -> Predictor:
        """How the fit moves with each coefficient, likewise."""
        return Predictor.of(self.equations, self._directions, 0.0)

    def sample(self, rng: np.random.Generator, draws: int) -> Floats:
        """Draws of θ about its mean."""
        x = self.solution.factor.sample(rng, draws)
        if not len(self.covariance):
            return x
        spreads = np.sqrt(self.covariance.diagonal())
        values, vectors = np.linalg.eigh(self.covariance / np.outer(spreads, spreads))
        root = spreads[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        theta = self._directions @ (root @ rng.standard_normal((len(root), draws)))
        theta[: self._size] += x
        return theta

    @memoised
    def freedom(self) -> Floats:
        """Of each map: its share of tr K⁻¹G, less what it held of the columns."""
        equations, factor, maps = self.equations, self.solution.factor, self.n_maps
        freedom = np.array([factor.edf()]) if maps == 1 else np.zeros(maps)
        if maps > 1:
            by_slot = partial(np.einsum, "tab,tab->ta")
            rows = reduced(by_slot, equations.system.threads, factor.covariance(), equations.gram)
            freedom = rows.reshape(len(rows), maps, -1).sum(axis=(0, 2))
        if len(self.covariance):
            pulls = equations.times_gram(self._directions)[: self._size]
            held = np.einsum("uc,uc->u", self._shadows @ self.covariance, pulls)
            freedom = freedom - held.reshape(maps, -1).sum(axis=1)
        return freedom

    @property
    def n_maps(self) -> int:
        return self.equations.statistics.layout.n_maps

    @property
    def map_edf(self) -> Floats:
        """With each map's mean."""
        kept, active = 1 - self._ridge * self.covariance.diagonal(), self.equations.active
        return self.freedom + np.bincount(active, kept, self.n_maps)[: self.n_maps]

    @property
    def edf(self) -> float:
        return float(self.map_edf.sum()) + len(self.equations.statistics.layout.reported)

    @property
    def penalised_freedom(self) -> Floats:
        """Of each map, without its functions that have no energy."""
        counts = self.equations.discretisation.null_counts
        free = self.equations.solver.null_dimension * counts / max(counts.sum(), 1)
        return np.maximum(self.freedom - free, 0)

    def pulls(self) -> Floats:
        """(maps, their unknowns, columns) Px, for each map's own P at a ratio of 1."""
        left = (self.equations.rhs - self.equations.times_gram(self.theta))[: self._size]
        penalties = self.penalty * self.equations.discretisation.model.energies.ratios
        penalties = np.where(penalties > 0, penalties, np.inf)
        return left.reshape(self.n_maps, -1, left.shape[1]) / penalties[:, None, None]

    def triangle_residual_squares(self) -> Floats:
        equations, precision = self.equations, self.equations.discretisation.precision
        if len(self.theta) == equations.basis.n_unknowns:
            return equations.triangle_residual_squares(self.theta)
        squares = self.predictor.partial_sums(equations.statistics, None).squares
        return squares if precision is None else precision[:, None] * squares

    def mean_leverages(self) -> Floats:
        """In each triangle. What the coefficients add is shared by all the rows alike."""
        factor, equations = self.solution.factor, self.equations
        leverages = equations.mean_leverages(factor.covariance())
        if len(self.covariance):
            leverages += (self.edf - factor.edf()) / equations.statistics.count
        return leverages

    def variances(self) -> list[Floats]:
        """The B-coefficients of bᵀK⁻¹b, for each pair of maps by rows of the lower triangle."""
        discretisation = self.equations.discretisation
        covariance = self.solution.factor.covariance()
        basis, scales, threads = discretisation.basis, discretisation.scales, discretisation.threads
        if len(scales) == 1:
            return [basis.variance(covariance, threads)]
        return [
            basis.variance(
                mapped(partial(_pair_block, len(scales), int(j), int(k)), covariance), threads
            )
            * (scales[j] * scales[k])
            for j, k in zip(*np.tril_indices(len(scales)), strict=True)
        ]
