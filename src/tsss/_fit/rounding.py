"""The bounded surface where the data chose the smoothing: the spline nearest to the cut-off fit.

A field that lies on its bound over a region meets it in a corner, which the energy does not
expect. The least penalised squares within the bounds then bulge there, and are less accurate than
the free fit cut off. So that is the aim, with its ripples flattened where they are only noise. The
nearest spline within the bounds, on a finer mesh if there is room, rounds its corner.
"""

from collections.abc import Iterator

import numpy as np

from .._data.rows import Data
from .._geometry.bernstein import Parts, exponents
from .._geometry.points import Points, normalised
from .._model.accumulation import accumulate
from .._model.bounds import Bounds
from .._model.equations import LeastSquares
from .._posterior.posterior import Posterior
from .._posterior.variance import Variance
from .._solve import PARTS, EnergyMatrix, Solver, System, solver_for
from .._util.arrays import TINY, Floats
from .._util.deferred import mapped
from .._util.imports import LateModule
from ..mesh import geometry
from ..space import SplineSpace, block_entries, local_basis

# The mesh is refined until a triangle has under this many of the fit's degrees of freedom, as long
# as its blocks have at most so many entries.
FINE_EDF, MOST_ENTRIES = 0.2, 1_200_000
# Ripples are judged over so many degrees of freedom, and over a number of triangles in this range.
POOLED_EDF, POOLED_TRIANGLES = 4, (6, 200)
# A point keeps its height if its own square, in standard errors, is far above this.
OWN_SQUARE = 3
# Nothing is flattened where the error's variance is this share of the field's, as in a gap.
UNINFORMED = 0.25
# Beyond so many standard errors from a bound, what is flattened is lost in rounding.
FARTHEST = 1e6

_spatial = LateModule("scipy.spatial")


def _halved(blocks: Floats) -> Floats:
    return blocks / 2


class Rounding:
    """The least-squares problems of following the aim, at a lattice of points in each triangle.

    Attributes
    ----------
    offset : (triangles, columns) array
        The free fit's, brought within the bounds, in the finer `space`.
    """

    def __init__(self, fitted: Posterior, bounds: Bounds, threads: int) -> None:
        self._fitted, self._bounds, self._threads = fitted, bounds, threads
        space, edf = fitted.space, float(fitted.goodness(threads).edf.mean())
        self._counts = np.sum([sums.counts for sums in fitted.groups], axis=0)
        each = edf / np.count_nonzero(self._counts)
        while each > FINE_EDF and 4 * block_entries(space) <= MOST_ENTRIES:
            space = SplineSpace(space.mesh.refine(), space.degree, space.smoothness)
            each /= 4
        self.space, self._mesh = space, geometry(space.mesh)
        children = len(self._mesh) // len(fitted.surface.mesh)
        self.offset = np.repeat(np.clip(fitted.surface.offset, *bounds), children, axis=0)
        self._lattice = (exponents(Parts(space.degree + 1, 1)) + 1 / 3) / (space.degree + 2)
        corners = space.mesh.vertices[space.mesh.triangles]
        self._points = Points(normalised((self._lattice @ corners).reshape(-1, 3)))
        count = int(min(np.clip(POOLED_EDF / max(each, TINY), *POOLED_TRIANGLES), len(corners)))
        tree = _spatial.KDTree(self._mesh.centres)
        self._near = tree.query(space.mesh.vertices, list(range(1, count + 1)))[1]

    def _flattened(self, heights: Floats, errors: Floats, informed: Floats) -> Floats:
        """The share of each height above a bound that is put down to noise."""
        squares = np.nan_to_num((heights / errors) ** 2)
        pooled = squares.mean(axis=1)[self._near].mean(axis=1)[self.space.mesh.triangles]
        pooled = np.maximum(pooled @ self._lattice.T, squares / OWN_SQUARE)
        return np.minimum(informed / (pooled + TINY), 1) ** 2

    def _aim(self, values: Floats, errors: Floats, counts: Floats) -> Floats:
        """From (triangles, lattice) arrays, and the number of data near each triangle."""
        (lower, upper), held = self._bounds, counts > 0
        spread = np.cov(values[held].ravel(), aweights=np.repeat(counts[held], values.shape[1]))
        variance = min(float(np.sqrt(spread)), (upper - lower) / 2) ** 2
        informed = np.nan_to_num(np.maximum(1 - errors**2 / (UNINFORMED * variance + TINY), 0))
        aim, errors = np.clip(values, lower, upper), np.nan_to_num(errors) + TINY
        farthest = FARTHEST * errors
        for bound, sign in ((lower, 1), (upper, -1)):
            if np.isfinite(bound):
                heights = np.clip(sign * (values - bound), 0, farthest)
                share = self._flattened(heights, errors, informed)
                aim -= share * np.clip(aim - bound, -farthest, farthest)
        return aim

    def problems(self) -> Iterator[tuple[int, Solver, float, Floats]]:
        """For each column: it, and a solver, a penalty and a right-hand side."""
        fitted, threads, size = self._fitted, self._threads, len(self._lattice)
        values = fitted.surface.values(self._points, threads).reshape(len(self._mesh), size, -1)
        errors = (Variance(fitted, threads).spread(self._points) * fitted.scale(threads)).reshape(
            values.shape
        )
        counts = np.repeat(self._counts, len(values) // len(self._counts))
        for column in range(fitted.n_columns):
            is_held = counts * ~np.isnan(self.offset[:, column])
            aim = self._aim(values[..., column], errors[..., column], is_held)
            values[..., column] = np.nan_to_num(aim - self.offset[:, column, None])
        weights = np.repeat(self._mesh.areas / self._mesh.areas.mean(), size)[:, None]
        data = Data(self._points, values.reshape(len(weights), -1), weights, False)
        in_parts = solver_for(fitted.model.solver, block_entries(self.space)) == PARTS
        basis, sums = local_basis(self.space, in_parts), accumulate(self.space, data, 1, threads)[0]
        squares = LeastSquares(
            basis, sums, np.tile(-sums.shift, (self._mesh.n_components, 1)), threads
        )
        # The points determine every spline, so half of their matrix serves as the energy.
        half = mapped(_halved, squares.gram)
        system = System(basis, EnergyMatrix.definite(half, basis.n_unknowns), threads)
        solver = Solver(system, half, PARTS if in_parts else "auto")
        for column in range(fitted.n_columns):
            yield column, solver, 1.0, squares.rhs[:, column]
