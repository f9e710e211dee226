"""Splines: functions on a mesh."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._geometry.bernstein import from_public, to_public
from ._geometry.points import PointBlocks
from ._geometry.polynomial import PiecewisePolynomial
from ._util.arrays import Floats, as_floats, first_row, frozen, squeezed
from ._util.threads import thread_count
from .mesh import geometry
from .space import SplineSpace, parts_of

__all__ = ["Spline"]


def polynomial_in(space: SplineSpace, coefficients: Floats, offset: Floats) -> PiecewisePolynomial:
    return PiecewisePolynomial(geometry(space.mesh), parts_of(space), coefficients, offset)


class Spline:
    """A member of a spline space, or several side by side.

    Parameters
    ----------
    space : SplineSpace
        The mesh, degree and smoothness.
    coefficients : array_like of shape (m,) or (m, k)
        B-coefficients, in the order of the space's matrices. With k columns, every result gains
        a last axis of length k.

    Examples
    --------
    >>> mesh = tsss.Mesh.octahedron()
    >>> height = tsss.Spline(tsss.SplineSpace(mesh, 1), mesh.vertices[mesh.triangles, 2].ravel())
    >>> height([[10, 30]]).round(12)
    array([0.5])
    >>> height.gradient([[0, 0]]).round(12) + 0
    array([[0., 0., 1.]])
    """

    def __init__(self, space: SplineSpace, coefficients: ArrayLike) -> None:
        if not isinstance(space, SplineSpace):
            raise ValueError(f"space must be a tsss.SplineSpace, not {type(space).__name__}")
        array = as_floats(coefficients, "coefficients").astype(float, copy=False)
        m = space.mesh.n_triangles * parts_of(space).width
        if array.ndim not in (1, 2) or len(array) != m or array.size == 0:
            raise ValueError(f"coefficients must have shape ({m},) or ({m}, k), not {array.shape}")
        if not np.isfinite(array).all():
            raise ValueError(
                f"coefficients has a NaN or infinite value in row {first_row(~np.isfinite(array))}"
            )
        by_triangle = np.ascontiguousarray(from_public(array, parts_of(space)))
        offset = np.zeros((space.mesh.n_triangles, by_triangle.shape[2]))
        self._space, self._flat = space, array.ndim == 1
        self._polynomial = polynomial_in(space, by_triangle, offset)

    @property
    def space(self) -> SplineSpace:
        """The space that the spline belongs to."""
        return self._space

    @property
    def coefficients(self) -> Floats:
        """The B-coefficients, without `offset`."""
        polynomial = self._polynomial
        return frozen(squeezed(to_public(polynomial.coefficients, polynomial.parts), self._flat))

    @property
    def offset(self) -> Floats:
        """A constant added on each triangle: zero, or the mean that a centred fit took out.

        It is NaN on a piece of the mesh where a fit had no data, and the spline has no value.
        """
        return frozen(squeezed(self._polynomial.offset, self._flat))

    def __call__(self, points: ArrayLike) -> Floats:
        """Evaluate the spline.

        Parameters
        ----------
        points : array_like of shape (n, 2) or (n, 3)
            Longitude and latitude in degrees, or Cartesian points on one sphere.

        Returns
        -------
        ndarray of shape (n,) or (n, k)
            NaN outside the mesh.
        """
        values = PointBlocks(points).map(lambda p: self._polynomial.values(p, thread_count()))
        return squeezed(values, self._flat)

    def gradient(self, points: ArrayLike) -> Floats:
        """Evaluate the gradient along the unit sphere, in units per radian.

        Parameters
        ----------
        points : array_like of shape (n, 2) or (n, 3)
            Longitude and latitude in degrees, or Cartesian points on one sphere.

        Returns
        -------
        ndarray of shape (n, 3) or (n, 3, k)
            Cartesian vectors, tangent to the sphere. NaN outside the mesh.
        """
        values = PointBlocks(points).map(lambda p: self._polynomial.gradients(p, thread_count()))
        return squeezed(values, self._flat)

    def integral(self) -> Any:
        """Integrate on the unit sphere, over the triangles where the spline has a value.

        Returns
        -------
        float or ndarray of shape (k,)
            In the spline's units times steradians.
        """
        by_triangle, _ = self._polynomial.integrals(thread_count())
        return squeezed(np.nansum(by_triangle, axis=0), self._flat)

    def energy(self) -> Any:
        """Give the roughness that a fit penalises, in which `offset` has no part.

        Returns
        -------
        float or ndarray of shape (k,)
            The integral of the squared Hessian, ``c @ space.energy_matrix() @ c``.
        """
        _, by_triangle = self._polynomial.integrals(thread_count())
        return squeezed(by_triangle.sum(axis=0), self._flat)

    def __reduce__(self) -> tuple[Any, ...]:
        polynomial = self._polynomial
        return trusted_spline, (self.space, polynomial.coefficients, polynomial.offset, self._flat)

    def __repr__(self) -> str:
        return f"<Spline in {self.space!r}>"


def trusted_spline(space: SplineSpace, coefficients: Floats, offset: Floats, flat: bool) -> Spline:
    """From the arrays of a `PiecewisePolynomial`, which it shares."""
    spline = Spline.__new__(Spline)
    spline._space, spline._flat = space, flat
    spline._polynomial = polynomial_in(space, coefficients, offset)
    return spline


def polynomial_of(spline: Spline) -> PiecewisePolynomial:
    return spline._polynomial
