"""Spaces of spherical splines, and the paper's matrices."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from . import _core
from ._geometry.basis import LocalBasis, to_csr
from ._geometry.bernstein import Parts, n_terms
from ._solve import dimension
from ._util.arrays import Floats, check_integer
from ._util.threads import thread_count
from .mesh import Mesh, geometry

__all__ = ["SplineSpace"]

# The core's loops are compiled for each degree up to this. More smoothness would need more still.
MAX_DEGREE = 8
MAX_SMOOTHNESS = 2
# The most triangles × (coefficients per triangle)², with one factorisation and in parts.
MAX_BLOCK_ENTRIES, MAX_PARTED_ENTRIES = 100_000_000, 1_200_000_000


def check_mesh(mesh: object) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a tsss.Mesh, not {type(mesh).__name__}")
    return mesh


def most_triangles(degree: int, homogeneous: bool) -> int:
    """The size limit of a mesh for one factorisation."""
    return MAX_BLOCK_ENTRIES // Parts.of(degree, homogeneous).width ** 2


class SplineSpace:
    """The splines on a mesh with a given degree d and r continuous derivatives.

    The matrices act on B-coefficients, triangle by triangle. Within a triangle they are ordered
    by falling powers of the first barycentric coordinate, then of the second.

    Parameters
    ----------
    mesh : Mesh
        The triangulation.
    degree : int
        From 1 to 8.
    smoothness : int, default 1
        From 0 to 2.
    homogeneous : bool, default True
        True gives the paper's :math:`S_d^r`. False gives the direct sum of :math:`S_d^r` and
        :math:`S_{d-1}^r`, each with its own energy, and with all the degree-d coefficients first.

    Examples
    --------
    >>> tsss.SplineSpace(tsss.Mesh.octahedron(1), 3, homogeneous=False).dimension
    57
    """

    def __init__(
        self, mesh: Mesh, degree: int, smoothness: int = 1, homogeneous: bool = True
    ) -> None:
        self._mesh = check_mesh(mesh)
        if not isinstance(homogeneous, bool | np.bool_):
            raise ValueError(f"homogeneous must be True or False, not {homogeneous!r}")
        self._degree = check_integer(degree, "degree", 1, MAX_DEGREE)
        self._smoothness = check_integer(smoothness, "smoothness", 0, MAX_SMOOTHNESS)
        self._homogeneous = bool(homogeneous)
        self._dimension: int | None = None
        most = MAX_PARTED_ENTRIES // parts_of(self).width ** 2
        if mesh.n_triangles > most:
            raise ValueError(
                f"{mesh.n_triangles:,} triangles at degree {degree} are too large for memory: "
                f"the limit is {most:,}; use a coarser mesh or a lower degree"
            )

    @property
    def mesh(self) -> Mesh:
        """The triangulation."""
        return self._mesh

    @property
    def degree(self) -> int:
        """The degree d of the polynomials."""
        return self._degree

    @property
    def smoothness(self) -> int:
        """The number r of derivatives that are continuous across edges."""
        return self._smoothness

    @property
    def homogeneous(self) -> bool:
        """Whether there is one degree, and not the direct sum of two."""
        return self._homogeneous

    @property
    def dimension(self) -> int:
        """The number of coefficients less the rank of M, which the paper calls Dim."""
        if self._dimension is None:
            self._dimension = dimension(local_basis(self))
        return self._dimension

    def design_matrix(self, points: ArrayLike) -> Any:
        """Give B, the Bernstein polynomials at the points.

        Parameters
        ----------
        points : array_like of shape (n, 2) or (n, 3)
            All within the mesh.

        Returns
        -------
        scipy.sparse.csr_array of shape (n, m)
            With ``B @ c`` the values of the spline whose m coefficients are c.

        Examples
        --------
        >>> tsss.SplineSpace(tsss.Mesh.octahedron(), 2).design_matrix([[10, 20]]).shape
        (1, 48)
        """
        triangle, barycentric = self.mesh.locate(points)
        if (triangle < 0).any():
            raise ValueError(
                f"{np.count_nonzero(triangle < 0)} points lie outside the mesh, the first in row "
                f"{np.argmin(triangle)}; find them with mesh.locate"
            )
        blocks = [
            sparse.bsr_array(
                (_core.bernstein(d, barycentric)[:, None], triangle, np.arange(len(triangle) + 1)),
                shape=(len(triangle), self.mesh.n_triangles * n_terms(d)),
            ).tocsr()
            for d in parts_of(self).degrees
        ]
        return sparse.hstack(blocks, format="csr")

    def energy_matrix(self) -> Any:
        """Give P, the matrix of the roughness that a fit penalises.

        Returns
        -------
        scipy.sparse.csr_array of shape (m, m)
            Block diagonal, with ``c @ P @ c`` the integral of the squared Hessian.

        Examples
        --------
        >>> tsss.SplineSpace(tsss.Mesh.octahedron(), 2).energy_matrix().shape
        (48, 48)
        """
        n, corners = self.mesh.n_triangles, geometry(self.mesh).corners
        weights = np.tile([0.0, 0, 1, 0], (n, 1))
        identity = np.empty((0, 3), dtype=np.int32), np.empty((n, 0, 3, 3))
        blocks = [
            _core.energy_blocks(corners, weights, d, 1, *identity, thread_count())
            for d in parts_of(self).degrees
        ]
        return sparse.block_diag(
            [sparse.bsr_array((b, np.arange(n), np.arange(n + 1))) for b in blocks], format="csr"
        )

    def smoothness_matrix(self) -> Any:
        """Give M, the conditions under which the polynomials join.

        Returns
        -------
        scipy.sparse.csr_array of shape (conditions, m)
            With ``M @ c`` zero exactly when the spline has the space's smoothness.

        Examples
        --------
        >>> tsss.SplineSpace(tsss.Mesh.octahedron(), 2, smoothness=0).smoothness_matrix().shape
        (36, 48)
        """
        blocks = [
            to_csr(
                _core.smoothness_matrix(geometry(self.mesh).native, d, self.smoothness),
                self.mesh.n_triangles * n_terms(d),
            )
            for d in parts_of(self).degrees
        ]
        return sparse.block_diag(blocks, format="csr")

    def __reduce__(self) -> tuple[Any, ...]:
        return SplineSpace, (self.mesh, self.degree, self.smoothness, self.homogeneous)

    def __repr__(self) -> str:
        return (
            f"SplineSpace({self.mesh!r}, degree={self.degree}, smoothness={self.smoothness}, "
            f"homogeneous={self.homogeneous})"
        )


def parts_of(space: SplineSpace) -> Parts:
    return Parts.of(space.degree, space.homogeneous)


def block_entries(space: SplineSpace) -> int:
    return space.mesh.n_triangles * parts_of(space).width ** 2


def local_basis(space: SplineSpace, defers: bool = False) -> LocalBasis:
    """Built anew, as it is too large for the space to keep."""
    return LocalBasis(geometry(space.mesh), parts_of(space), space.smoothness, defers)


def dimension_per_triangle(degree: int, smoothness: int) -> float:
    """A large mesh has 3/2 edges and 1/2 vertex for each triangle.

    Each edge takes away its conditions, and each vertex gives back those that repeat around it.
    """
    conditions = sum(degree + 1 - order for order in range(smoothness + 1))
    at_vertex = (smoothness + 1) * (smoothness + 2) / 2
    return max((degree + 1) * (degree + 2) / 2 - 3 / 2 * conditions + at_vertex / 2, 1 / 2)


def unknowns_per_triangle(degree: int, smoothness: int) -> float:
    """d² / 2 for a continuous spline, less 2 where six points round a vertex share two slopes."""
    return degree**2 / 2 - 2 * (smoothness > 0 and degree > 2)


def finest_waves(space: SplineSpace) -> Floats:
    """For each triangle, the l(l + 1) below which there are as many harmonics as splines."""
    per_triangle = dimension_per_triangle(space.degree, space.smoothness)
    return 4 * np.pi * per_triangle / geometry(space.mesh).areas
