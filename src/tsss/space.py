"""Spaces of spherical splines, and the paper's matrices."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from . import _core
from .arrays import check_integer
from .basis import LocalBasis, Parts, n_terms, to_csr
from .mesh import Mesh
from .runtime import thread_count
from .solve import System, dimension

MAX_DEGREE = 8
MAX_SMOOTHNESS = 2
# The most triangles × (coefficients per triangle)². A fit takes about 100 bytes for each.
MAX_BLOCK_ENTRIES = 100_000_000


def check_mesh(mesh: object) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a tsss.Mesh, not {type(mesh).__name__}")
    return mesh


class SplineSpace:
    """The splines on a mesh with a given degree d and r continuous derivatives.

    The matrices act on B-coefficients, triangle by triangle. Within a triangle they are ordered
    by falling powers of the first barycentric coordinate, then of the second.

    Parameters
    ----------
    mesh : Mesh
    degree : int
        From 1 to 8.
    smoothness : int
        From 0 to 2.
    homogeneous : bool
        True gives the paper's S_d^r. False gives the direct sum of S_d^r and S_{d-1}^r, each
        with its own energy, and with all the degree-d coefficients first.

    Examples
    --------
    >>> SplineSpace(Mesh.octahedron(1), 3, homogeneous=False).dimension
    57
    """

    def __init__(
        self, mesh: Mesh, degree: int, smoothness: int = 1, homogeneous: bool = True
    ) -> None:
        self._mesh = check_mesh(mesh)
        if not isinstance(homogeneous, bool | np.bool_):
            raise ValueError(f"homogeneous must be True or False, not {homogeneous!r}")
        self._parts = Parts(check_integer(degree, "degree", 1, MAX_DEGREE), 1 if homogeneous else 2)
        self._smoothness = check_integer(smoothness, "smoothness", 0, MAX_SMOOTHNESS)
        most = MAX_BLOCK_ENTRIES // self._parts.width**2
        if mesh.n_triangles > most:
            raise ValueError(
                f"{mesh.n_triangles:,} triangles at degree {degree} are too large for memory: "
                f"the limit is {most:,}; use a coarser mesh or a lower degree"
            )
        self._cached_system: System | None = None

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    @property
    def degree(self) -> int:
        return self._parts.degree

    @property
    def smoothness(self) -> int:
        return self._smoothness

    @property
    def homogeneous(self) -> bool:
        return self._parts.count == 1

    @cached_property
    def dimension(self) -> int:
        """The number of coefficients less the rank of M: the paper's "Dim"."""
        return dimension(self._system(thread_count()))

    def design_matrix(self, points: ArrayLike) -> Any:
        """B, the Bernstein polynomials at the points. A point outside the mesh is an error."""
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
            for d in self._parts.degrees
        ]
        return sparse.hstack(blocks, format="csr")

    def energy_matrix(self) -> Any:
        """P, block diagonal, with cᵀPc the integral of the squared Hessian."""
        n = self.mesh.n_triangles
        identity = np.empty((0, 3), dtype=np.int32), np.empty((n, 0, 3, 3))
        blocks = [
            _core.energy_blocks(self.mesh._native, d, 1, *identity, thread_count())
            for d in self._parts.degrees
        ]
        return sparse.block_diag(
            [sparse.bsr_array((b, np.arange(n), np.arange(n + 1))) for b in blocks], format="csr"
        )

    def smoothness_matrix(self) -> Any:
        """M, with Mc = 0 exactly when the pieces join with the space's smoothness."""
        blocks = [
            to_csr(
                _core.smoothness_matrix(self.mesh._native, d, self.smoothness),
                self.mesh.n_triangles * n_terms(d),
            )
            for d in self._parts.degrees
        ]
        return sparse.block_diag(blocks, format="csr")

    @cached_property
    def _basis(self) -> LocalBasis:
        return LocalBasis(self.mesh, self._parts, self.smoothness)

    def _system(self, threads: int) -> System:
        if self._cached_system is None:
            self._cached_system = System(self._basis, self.smoothness, threads)
        return self._cached_system

    def _fresh(self) -> "SplineSpace":
        """The same space without its cached matrices."""
        return SplineSpace(self.mesh, self.degree, self.smoothness, self.homogeneous)

    def __reduce__(self) -> tuple[Any, ...]:
        return SplineSpace, (self.mesh, self.degree, self.smoothness, self.homogeneous)

    def __repr__(self) -> str:
        return (
            f"SplineSpace({self.mesh!r}, degree={self.degree}, smoothness={self.smoothness}, "
            f"homogeneous={self.homogeneous})"
        )
