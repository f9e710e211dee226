"""A fit at a given penalty as a linear map, for many frames on one set of points."""

from typing import Any

import numpy as np

from .._data.rows import Data
from .._geometry.points import Points
from .._util.arrays import Floats, group_sums
from .._util.threads import serial_blas
from ..mesh import geometry
from ..space import SplineSpace
from .accumulation import accumulate
from .discretisation import Discretisation
from .equations import NormalEquations
from .model import Model

# Relative to a frame's largest deviation from its mean. It is below the rounding of float32.
TOLERANCE = 1e-6


class Targets:
    """Places at which a space's splines are evaluated again and again."""

    def __init__(self, space: SplineSpace, basis: Any, points: Points) -> None:
        home = geometry(space.mesh).find(points)
        self.held = home >= 0
        self.pieces = geometry(space.mesh).components[home[self.held]]
        self.design = space.design_matrix(points[self.held].array) @ basis.matrix


class Operator:
    """One factorisation serves all. The space is homogeneous and holds the points."""

    def __init__(
        self,
        space: SplineSpace,
        model: Model,
        penalty: float,
        points: Points,
        weights: Floats | None,
        threads: int,
    ) -> None:
        data = Data(points, np.zeros((len(points), 1)), weights, flat=True)
        with serial_blas:
            discretisation = Discretisation(model, space, threads)
            equations = NormalEquations(discretisation, accumulate(space, data, 1, threads)[0])
            self.factor = equations.solver.factor(penalty)
        self._space, self._basis, self._center = space, discretisation.basis, model.center
        self._sources = self.targets(points)
        self.weights = np.ones(len(points)) if weights is None else weights[:, 0].astype(float)
        self.precision: Floats = np.ones(len(points))
        if discretisation.precision is not None:
            self.precision = discretisation.precision[self._basis.mesh.find(points)]
        self._projection = self._sources.design.T.multiply(self.weights * self.precision).tocsr()

    def targets(self, points: Points) -> Targets:
        return Targets(self._space, self._basis, points)

    def apply(self, values: Floats, targets: Targets | None = None) -> Floats:
        """From (points, frames) values, none missing. The fit is NaN where there is none."""
        count = self._basis.mesh.n_components
        pieces = self._sources.pieces
        targets = targets or self._sources
        totals = np.bincount(pieces, self.weights, count)[:, None]
        sums = group_sums(pieces, self.weights[:, None] * values, count)
        level = self._center * sums / np.where(totals > 0, totals, np.nan)
        with serial_blas:
            x = self.factor.solve(self._projection @ (values - level[pieces]), TOLERANCE).x
        fit = targets.design @ x
        fit += level if count == 1 else level[targets.pieces]
        if targets.held.all():
            return fit
        whole = np.full((len(targets.held), values.shape[1]), np.nan)
        whole[targets.held] = fit
        return whole
