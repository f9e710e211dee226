"""Divides a pattern into parts, which are subtrees of its dissection, and the fronts above them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .. import _core
from .._util.arrays import Integers
from .pattern import Pattern


@dataclass(frozen=True)
class Node:
    """A part, or a front that joins two nodes.

    Attributes
    ----------
    unknowns : array of int
        In the order of elimination. It eliminates the first `pivots`, and the rest are its border.
    children : tuple
        Empty for a part. Otherwise two nodes, each with the places of its border in `unknowns`.
    """

    unknowns: Integers
    pivots: int
    children: tuple[tuple["Node", Integers], ...] = ()

    @property
    def border(self) -> Integers:
        return self.unknowns[self.pivots :]

    def upwards(self) -> list["Node"]:
        """Its subtree, with children before their parents."""
        return [*(node for child, _ in self.children for node in child.upwards()), self]


@dataclass(frozen=True)
class Shape:
    """All that the analysis of one part needs, numbered within it."""

    vertices: Any
    triangles: Integers
    unknowns: Integers
    rows: Any
    row_triangles: Integers
    kept: int

    def analyse(self) -> _core.Analysis:
        mesh, rows = _core.Mesh(self.vertices, self.triangles), self.rows
        start, column = (indices.astype(np.int32) for indices in (rows.indptr, rows.indices))
        pairs = np.column_stack([self.row_triangles] * 2)
        return _core.Analysis(
            mesh, self.unknowns, rows.shape[1], start, column, pairs, self.kept, 1
        )


def _renumbered(indices: Integers, distinct: Integers, limit: int) -> Integers:
    places = np.empty(limit, dtype=np.int32)  # Only the pages that are written take up memory.
    places[distinct] = np.arange(len(distinct))
    return places[indices]


class Division:
    """Into parts of at most so many triangles. A constraint goes with the earlier of its two.

    Attributes
    ----------
    root : Node
    parts : list of Node
    triangles, rows : lists of arrays of int
        Those of each part.
    """

    def __init__(self, pattern: Pattern, size: int) -> None:
        self._pattern = pattern
        order, nodes = _core.dissect(pattern.mesh.native, size, pattern.threads)
        leaves = np.flatnonzero(nodes[:, 2] < 0)
        self.triangles = [order[begin:end] for begin, end in nodes[leaves, :2]]
        self._place = np.empty(len(order), dtype=np.int32)
        self._place[order] = np.arange(len(order))
        self._starts = nodes[leaves, 0]
        self._owners = self._place[pattern.row_triangles].min(axis=1)
        by_owner = np.argsort(self._owners, kind="stable").astype(np.int32)
        self.rows = np.split(by_owner, np.searchsorted(self._owners[by_owner], self._starts[1:]))
        touched = [self._touched(part) for part in range(len(leaves))]
        home = self._homes(nodes, leaves, touched)
        built: list[Node] = []
        for index, (left, right) in enumerate(nodes[:, 2:]):
            below = [] if left < 0 else [built[left], built[right]]
            unknowns = np.union1d(*(c.border for c in below)) if below else touched.pop(0)
            unknowns = unknowns[np.argsort(home[unknowns], kind="stable")]
            children = tuple((c, _renumbered(c.border, unknowns, pattern.size)) for c in below)
            built.append(Node(unknowns, int(np.count_nonzero(home[unknowns] == index)), children))
        self.root, self.parts = built[-1], [built[leaf] for leaf in leaves]

    def _touched(self, part: int) -> Integers:
        pattern, is_touched = self._pattern, np.zeros(self._pattern.size, dtype=bool)
        is_touched[pattern.unknowns[self.triangles[part]]] = True
        is_touched[pattern.constraints[self.rows[part]].indices] = True
        return np.flatnonzero(is_touched).astype(np.int32)

    def _homes(self, nodes: Integers, leaves: Integers, touched: list[Integers]) -> Integers:
        """For each unknown, the lowest node above all the parts that touch it."""
        parent = np.zeros(len(nodes), dtype=np.int32)
        home = np.full(self._pattern.size, -1, np.int32)
        for index in np.flatnonzero(nodes[:, 2] >= 0):
            parent[nodes[index, 2:]] = index
        for leaf, unknowns in zip(leaves, touched, strict=True):
            ancestors = np.where(home[unknowns] < 0, leaf, home[unknowns])
            while (is_low := ancestors < leaf).any():
                ancestors[is_low] = parent[ancestors[is_low]]
            home[unknowns] = ancestors
        return home

    def shape(self, part: int, constraints: Any) -> Shape:
        """`constraints` are the pattern's, with any values."""
        pattern, node, triangles = self._pattern, self.parts[part], self.triangles[part]
        rows, corners = constraints[self.rows[part]], pattern.mesh.triangles[triangles]
        vertices, size = np.unique(corners), len(node.unknowns)
        columns = _renumbered(rows.indices, node.unknowns, pattern.size)
        return Shape(
            pattern.mesh.vertices[vertices],
            _renumbered(corners, vertices, len(pattern.mesh.vertices)),
            _renumbered(pattern.unknowns[triangles], node.unknowns, pattern.size),
            csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], size)),
            self._owners[self.rows[part]] - self._starts[part],
            size - node.pivots,
        )
