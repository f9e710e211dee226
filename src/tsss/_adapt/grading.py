"""Graded meshes of the whole sphere, by red-green refinement of the icosahedron."""

from dataclasses import dataclass

import numpy as np

from .._geometry.points import normalised
from .._geometry.triangulation import QUARTERS
from .._util.arrays import Booleans, Floats, Integers
from .._util.caching import memoised
from ..mesh import Mesh, trusted_mesh

# Sorts after every edge's key, so that a search among the keys always lands on one.
_LAST_KEY = 2**62


def _edge_keys(start: Integers, end: Integers) -> Integers:
    return np.minimum(start, end).astype(np.int64) << 32 | np.maximum(start, end)


def _sides(triangles: Integers) -> tuple[Integers, Integers]:
    return np.roll(triangles, -1, axis=1), np.roll(triangles, 1, axis=1)


@dataclass(frozen=True)
class Grading:
    """Nearly equilateral leaves, of which each has at most one side that a neighbour has split.

    `keys` are the sorted edges that have been split, and `middles` their midpoints.
    """

    vertices: Floats
    leaves: Integers
    keys: Integers
    middles: Integers

    @classmethod
    def icosahedron(cls) -> "Grading":
        mesh = Mesh.icosahedron()
        return cls(mesh.vertices, mesh.triangles, np.array([_LAST_KEY]), np.array([-1]))

    def _middle(self, start: Integers, end: Integers) -> Integers:
        """The midpoint of each edge, or -1."""
        keys = _edge_keys(start, end)
        at = np.searchsorted(self.keys, keys)
        return np.where(self.keys[at] == keys, self.middles[at], -1)

    def _quartered(self, marked: Booleans) -> "Grading":
        parents = self.leaves[marked]
        fresh = np.setdiff1d(_edge_keys(*_sides(parents)), self.keys)
        midpoints = normalised(self.vertices[fresh >> 32] + self.vertices[fresh & 2**32 - 1])
        keys = np.concatenate([self.keys, fresh])
        middles = np.concatenate([self.middles, len(self.vertices) + np.arange(len(fresh))])
        order = np.argsort(keys)
        grown = Grading(np.vstack([self.vertices, midpoints]), parents, keys[order], middles[order])
        children = np.hstack([parents, grown._middle(*_sides(parents))])[:, QUARTERS].reshape(-1, 3)
        return Grading(
            grown.vertices, np.vstack([self.leaves[~marked], children]), grown.keys, grown.middles
        )

    def refined(self, marked: Booleans) -> "Grading":
        """Split the marked leaves in four, and as many others as keep the sizes graded."""
        grading = self
        while marked.any():
            grading = grading._quartered(marked)
            start, end = _sides(grading.leaves)
            middle = grading._middle(start, end)
            twice = np.maximum(grading._middle(start, middle), grading._middle(middle, end)) >= 0
            marked = ((middle >= 0).sum(axis=1) > 1) | twice.any(axis=1)
        return grading

    @memoised
    def tiles(self) -> Mesh:
        """The leaves themselves, with a slit wherever a large one meets two small ones."""
        return trusted_mesh(self.vertices, self.leaves)

    def conforming(self) -> tuple[Mesh, Integers]:
        """The mesh in which leaves with a split side are halved, and each triangle's leaf."""
        middle = self._middle(*_sides(self.leaves))
        halved, side = np.nonzero(middle >= 0)
        apex, start, end = (self.leaves[halved, (side + k) % 3] for k in range(3))
        triangles = self.leaves.copy()
        triangles[halved] = np.column_stack([apex, start, middle[halved, side]])
        triangles = np.vstack([triangles, np.column_stack([apex, middle[halved, side], end])])
        return trusted_mesh(self.vertices, triangles), np.append(
            np.arange(len(self.leaves)), halved
        )
