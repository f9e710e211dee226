"""Graded meshes of the whole sphere, by red-green refinement of the icosahedron."""

from dataclasses import dataclass

import numpy as np

from ... import _core
from ..._util.arrays import Booleans, Floats, Integers
from ..._util.caching import memoised
from ...domain.carving import ICOSAHEDRAL_EDGE, geodesic_mesh
from ...mesh import Mesh, trusted_mesh

# Halving the edges of these geodesic meshes comes within about 15% of any length.
FREQUENCIES = np.array([1, 3, 5])


@dataclass(frozen=True)
class Grading:
    """Nearly equilateral leaves, of which each has at most one side that a neighbour has split.

    Attributes
    ----------
    splits : (edges, 3) array of int
        The ends of each edge that has been split, and its midpoint.
    middles : (leaves, 3) array of int
        The midpoint of the side opposite each corner, or -1.
    """

    vertices: Floats
    leaves: Integers
    splits: Integers
    middles: Integers

    @classmethod
    def of(cls, mesh: Mesh) -> "Grading":
        none = np.full_like(mesh.triangles, -1)
        return cls(mesh.vertices, mesh.triangles, none[:0], none)

    @classmethod
    def icosahedron(cls) -> "Grading":
        return cls.of(Mesh.icosahedron())

    @classmethod
    def towards(cls, edge: float) -> tuple["Grading", int]:
        """A geodesic mesh, and how often to halve its edges to come nearest to that length."""
        halvings = np.log2(ICOSAHEDRAL_EDGE / edge / FREQUENCIES)
        best = np.argmin(np.abs(halvings - halvings.round().clip(0)))
        return cls.of(geodesic_mesh(int(FREQUENCIES[best]))), max(round(halvings[best]), 0)

    def refined_with(
        self, marked: Booleans, points: Floats, homes: Integers, threads: int
    ) -> tuple["Grading", Integers]:
        """As `refined`, and the new leaves of unit vectors that lay in the leaves `homes`."""
        arrays = self.vertices, self.leaves, self.splits
        vertices, leaves, splits, middles, homes = _core.refine(
            *arrays, marked, points, homes, threads
        )
        return Grading(vertices, leaves, splits, middles), homes

    def refined(self, marked: Booleans) -> "Grading":
        """Split the marked leaves in four, and as many others as keep the sizes graded."""
        return self.refined_with(marked, self.vertices[:0], self.leaves[:0, 0], 1)[0]

    @memoised
    def tiles(self) -> Mesh:
        """The leaves themselves, with a slit wherever a large one meets two small ones."""
        return trusted_mesh(self.vertices, self.leaves)

    def conforming(self) -> tuple[Mesh, Integers]:
        """The mesh in which leaves with a split side are halved, and each triangle's leaf."""
        halved, side = np.nonzero(self.middles >= 0)
        apex, start, end = (self.leaves[halved, (side + k) % 3] for k in range(3))
        triangles, middle = self.leaves.copy(), self.middles[halved, side]
        triangles[halved] = np.column_stack([apex, start, middle])
        triangles = np.vstack([triangles, np.column_stack([apex, middle, end])])
        leaves = np.append(np.arange(len(self.leaves)), halved)
        return trusted_mesh(self.vertices, triangles), leaves
