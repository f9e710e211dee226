"""Splines: functions on a mesh."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from .arrays import Floats, as_floats, first_row, frozen
from .basis import Parts, from_public, to_public
from .coordinates import Points, as_points
from .mesh import Mesh
from .runtime import thread_count
from .space import SplineSpace

# Values computed between two chances to handle Ctrl-C.
VALUES_PER_CALL = 1 << 23


def evaluate(
    mesh: Mesh, parts: Parts, pieces: Floats, offset: Floats, points: Points, threads: int
) -> Floats:
    """(n, columns) values of piecewise polynomials, plus (triangles, columns) constants."""

    def block(rows: Points) -> Floats:
        return _core.evaluate(
            mesh._locator,
            rows.array,
            rows.radius,
            parts.degree,
            parts.count,
            pieces,
            offset,
            threads,
        )

    step = max(VALUES_PER_CALL // pieces.shape[2], 1)
    if len(points) <= step:
        return block(points)
    values = np.empty((len(points), pieces.shape[2]))
    for start in range(0, len(points), step):
        values[start : start + step] = block(points[start : start + step])
    return values


class Spline:
    """A member of a spline space, or several side by side.

    Parameters
    ----------
    space : SplineSpace
    coefficients : (m,) or (m, k) array
        B-coefficients, in the order of the space's matrices. With k columns, every result gains
        a last axis of length k.

    Examples
    --------
    >>> mesh = Mesh.octahedron(0)
    >>> height = Spline(SplineSpace(mesh, 1), mesh.vertices[mesh.triangles, 2].ravel())
    >>> height([[10, 30]]).round(12)
    array([0.5])
    """

    def __init__(self, space: SplineSpace, coefficients: ArrayLike) -> None:
        if not isinstance(space, SplineSpace):
            raise ValueError(f"space must be a tsss.SplineSpace, not {type(space).__name__}")
        array = as_floats(coefficients, "coefficients").astype(float, copy=False)
        m = space.mesh.n_triangles * space._parts.width
        if array.ndim not in (1, 2) or len(array) != m or array.size == 0:
            raise ValueError(f"coefficients must have shape ({m},) or ({m}, k), not {array.shape}")
        if not np.isfinite(array).all():
            raise ValueError(
                f"coefficients has a NaN or infinite value in row {first_row(~np.isfinite(array))}"
            )
        self._space, self._flat = space, array.ndim == 1
        self._pieces: Floats = np.ascontiguousarray(from_public(array, space._parts))
        self._offset: Floats = np.zeros((space.mesh.n_triangles, self._pieces.shape[2]))

    @classmethod
    def _from_pieces(
        cls, space: SplineSpace, pieces: Floats, offset: Floats, flat: bool
    ) -> "Spline":
        spline = cls.__new__(cls)
        spline._space, spline._pieces, spline._offset, spline._flat = space, pieces, offset, flat
        return spline

    def _shaped(self, values: Floats) -> Any:
        return values[..., 0][()] if self._flat else values

    @property
    def space(self) -> SplineSpace:
        return self._space

    @property
    def coefficients(self) -> Floats:
        """The B-coefficients, without `offset`."""
        return frozen(self._shaped(to_public(self._pieces, self.space._parts)))

    @property
    def offset(self) -> Floats:
        """A constant added on each triangle: zero, or the mean that a centred fit took out.

        It is NaN on a piece of the mesh where a fit had no data, and the spline has no value.
        """
        return frozen(self._shaped(self._offset))

    def __call__(self, points: ArrayLike) -> Floats:
        """The values at the points: NaN outside the mesh."""
        return self._shaped(self._values(as_points(points), thread_count()))

    def _values(self, points: Points, threads: int) -> Floats:
        space = self.space
        return evaluate(space.mesh, space._parts, self._pieces, self._offset, points, threads)

    def gradient(self, points: ArrayLike) -> Floats:
        """(n, 3) Cartesian gradients along the unit sphere, so in units per radian."""
        checked, mesh, parts = as_points(points), self.space.mesh, self.space._parts
        xyz, threads = checked.unit_vectors(), thread_count()
        result = _core.gradients(
            mesh._locator, xyz, parts.degree, parts.count, self._pieces, threads
        )
        if np.isnan(self._offset).any():
            result += 0 * self._offset[mesh._find(checked), None]
        return self._shaped(result)

    def _integrals(self) -> tuple[Floats, Floats]:
        parts = self.space._parts
        native = self.space.mesh._native
        return _core.integrals(native, parts.degree, parts.count, self._pieces, thread_count())

    def integral(self) -> Any:
        """The integral on the unit sphere, over the triangles where the spline has a value."""
        by_triangle = self._integrals()[0] + self._offset * self.space.mesh._areas[:, None]
        return self._shaped(np.nansum(by_triangle, axis=0))

    def energy(self) -> Any:
        """The roughness that a fit penalises: cᵀPc, in which `offset` has no part."""
        return self._shaped(self._integrals()[1].sum(axis=0))

    def __repr__(self) -> str:
        return f"<Spline in {self.space!r}>"
