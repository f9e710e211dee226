"""Functions that are a polynomial on each triangle: fits, their variances and draws of them."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._util.arrays import VALUES_PER_CALL, Floats, blanked
from .basis import LocalBasis
from .bernstein import Parts
from .points import Points
from .triangulation import Triangulation


@dataclass(frozen=True)
class PiecewisePolynomial:
    """Several functions side by side.

    Attributes
    ----------
    coefficients : (triangles, width, columns) array
        B-coefficients.
    offset : (triangles, columns) array
        A constant added on each triangle. NaN means that the function has no value there.
    """

    mesh: Triangulation
    parts: Parts
    coefficients: Floats
    offset: Floats

    @classmethod
    def from_unknowns(
        cls, basis: LocalBasis, x: Floats, offset: Floats | None = None
    ) -> "PiecewisePolynomial":
        offset = np.zeros((len(basis.mesh), x.shape[1])) if offset is None else offset
        return cls(basis.mesh, basis.parts, basis.coefficients(x), offset)

    @property
    def n_columns(self) -> int:
        return self.coefficients.shape[2]

    def column(self, index: int) -> "PiecewisePolynomial":
        return replace(
            self,
            coefficients=np.ascontiguousarray(self.coefficients[..., index, None]),
            offset=np.ascontiguousarray(self.offset[:, index, None]),
        )

    def _evaluate(self, points: Points, threads: int) -> Floats:
        return _core.evaluate(
            self.mesh.locator,
            points.array,
            points.radius,
            self.parts.degree,
            self.parts.count,
            self.coefficients,
            self.offset,
            threads,
        )

    def values(self, points: Points, threads: int) -> Floats:
        """(n, columns), with NaN outside the mesh."""
        step = max(VALUES_PER_CALL // self.n_columns, 1)
        if len(points) <= step:
            return self._evaluate(points, threads)
        values = np.empty((len(points), self.n_columns))
        for start in range(0, len(points), step):
            values[start : start + step] = self._evaluate(points[start : start + step], threads)
        return values

    def gradients(self, points: Points, threads: int) -> Floats:
        """(n, 3, columns) Cartesian gradients along the unit sphere."""
        parts, xyz = self.parts, points.unit_vectors()
        result = _core.gradients(
            self.mesh.locator, xyz, parts.degree, parts.count, self.coefficients, threads
        )
        if np.isnan(self.offset).any():
            return blanked(result, self.offset[self.mesh.find(points), None])
        return result

    def integrals(self, threads: int) -> tuple[Floats, Floats]:
        """On each triangle, the function's integral and that of its squared Hessian."""
        values, hessians = _core.integrals(
            self.mesh.native, self.parts.degree, self.parts.count, self.coefficients, threads
        )
        return values + self.offset * self.mesh.areas[:, None], hessians
