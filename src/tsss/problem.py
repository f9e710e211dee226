"""The normal equations that a set of sums defines, and the errors that follow from them."""

from functools import cached_property

import numpy as np

from .arrays import Floats, group_sums
from .basis import multinomials
from .moments import Sums
from .solve import Solver
from .space import SplineSpace

# Residual sums of squares come from differences, which are rounding below this share of the total.
CANCELLATION = 1e-14
# A triangle whose mean leverage is within this of 1 interpolates its points.
INTERPOLATES = 1e-4


class Problem:
    """The least-squares problem of one fold's sums, about a constant on each piece of the mesh.

    Parameters
    ----------
    level : (pieces, columns) array, optional
        That constant, less the sums' shift. By default the weighted mean if `center`, else zero.
    """

    def __init__(
        self,
        space: SplineSpace,
        sums: Sums,
        center: bool,
        threads: int,
        level: Floats | None = None,
    ) -> None:
        self.space, self.sums, self.threads = space, sums, threads
        self.system = space._system(threads)
        mesh, basis = space.mesh, space._basis
        design, response = sums.design[0], sums.response[0]
        self.weights = group_sums(mesh._pieces, design[:, -2], mesh._n_pieces)
        totals = group_sums(mesh._pieces, response[:, -2:], mesh._n_pieces)
        weights = self.weights[:, None]
        if level is None and center:
            overall = totals[:, 0].sum(axis=0) / weights.sum()
            level = np.where(weights > 0, totals[:, 0] / np.where(weights > 0, weights, 1), overall)
        self.level = np.zeros_like(totals[:, 0]) - sums.shift if level is None else level
        self.rhs = basis.right_hand_side(response)
        ones = basis.right_hand_side(sums.ones[0, :, :, None])
        self.rhs -= ones * (self.level if mesh._n_pieces == 1 else self.level[self.system.pieces])
        self.squares = (totals[:, 1] + self.level * (self.level * weights - 2 * totals[:, 0])).sum(
            axis=0
        )
        self.floor = CANCELLATION * np.maximum(totals[:, 1].sum(axis=0), self.squares) + 1e-300

    @cached_property
    def gram(self) -> Floats:
        return self.space._basis.gram_blocks(self.sums.design[0], self.threads)

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.system, self.gram, self.threads)

    @property
    def offset(self) -> Floats:
        """(triangles, columns) constants to add to the solution: NaN on pieces without data."""
        offset = np.where(self.weights[:, None] > 0, self.level + self.sums.shift, np.nan)
        return offset[self.space.mesh._pieces]

    def errors(self, x: Floats) -> tuple[Floats, Floats]:
        """The residual sum of squares of each column and, if x is the solution, λ × its energy."""
        along = np.einsum("uk,uk->k", x, self.rhs)
        fitted = np.einsum("uk,uk->k", x, self.system.multiply(x, self.threads, self.gram))
        return np.maximum(self.squares - 2 * along + fitted, self.floor), np.maximum(
            along - fitted, 0
        )

    @cached_property
    def _by_triangle(self) -> tuple[Floats, Floats]:
        """Each triangle's own BᵀWy and sum of squares, about its piece's level."""
        response, ones = self.sums.response[0], self.sums.ones[0]
        level = self.level[self.space.mesh._pieces]
        right = response[:, :-2] - ones[:, :-2, None] * level[:, None]
        right *= multinomials(self.space._parts)[:, None]
        return right, response[:, -1] + level * (level * ones[:, -1:] - 2 * response[:, -2])

    def local_gcv(self, x: Floats, covariance: Floats) -> Floats:
        """The sum of w r² / (1 - h)², with h the mean leverage in each point's own triangle.

        GCV takes h over all points, and so flatters a fit that interpolates where data are
        sparse. This comes close to leaving one point out, and still needs only the sums.
        """
        (right, squares), own = self._by_triangle, x[self.system.unknowns]
        along = np.einsum("tak,tak->tk", self.space._basis.coefficients(x), right)
        rss = squares - 2 * along + np.einsum("tak,tak->tk", own, self.gram @ own)
        counts = np.maximum(self.sums.design[0, :, -1], 1)
        left = (1 - np.einsum("tab,tab->t", covariance, self.gram) / counts)[:, None]
        # Where the residuals are only rounding, all that is known to predict is the mean.
        errors = np.where(left > INTERPOLATES, rss / np.maximum(left, INTERPOLATES) ** 2, squares)
        return np.maximum(np.maximum(errors, 0).sum(axis=0), self.floor)
