"""Matrices that are sums of one block for each triangle, and the constraints between triangles."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .. import _core
from .._geometry.basis import LocalBasis
from .._geometry.triangulation import Triangulation
from .._util.arrays import Floats, Integers, group_sums
from .._util.caching import memoised
from .._util.deferred import Deferred, Rows, mapped, reduced


def diagonals(blocks: Floats) -> Floats:
    return np.einsum("tii->ti", blocks)


def traces(a: Rows, b: Rows, threads: int = 1) -> Floats:
    """tr AB for each triangle's two symmetric blocks."""
    return reduced(partial(np.einsum, "tab,tab->t"), threads, a, b)


@dataclass
class Pattern:
    """Which unknowns each triangle and each constraint touches."""

    mesh: Triangulation
    unknowns: Integers
    constraints: Any
    row_triangles: Integers
    threads: int = 1

    @classmethod
    def of(cls, basis: LocalBasis, threads: int = 1) -> "Pattern":
        return cls(basis.mesh, basis.unknowns, basis.constraints, basis.row_triangles, threads)

    @classmethod
    def of_corners(cls, mesh: Triangulation, threads: int = 1) -> "Pattern":
        """An unknown at each vertex, of each connected piece, and no constraints."""
        keys = mesh.components[:, None].astype(np.int64) * len(mesh.vertices) + mesh.triangles
        distinct, unknowns = np.unique(keys, return_inverse=True)
        unknowns = unknowns.reshape(-1, 3).astype(np.int32)
        return cls(
            mesh, unknowns, csr_array((0, len(distinct))), np.empty((0, 2), dtype=np.int32), threads
        )

    @property
    def size(self) -> int:
        return int(self.constraints.shape[1])

    @memoised
    def analysis(self) -> _core.Analysis:
        """One symbolic analysis serves every penalty and every set of data."""
        rows = self.constraints
        start, column = (a.astype(np.int32) for a in (rows.indptr, rows.indices))
        return _core.Analysis(
            self.mesh.native,
            self.unknowns,
            self.size,
            start,
            column,
            self.row_triangles,
            0,
            self.threads,
        )

    def multiply(
        self,
        x: Floats,
        threads: int,
        first: Rows,
        second: Rows | None = None,
        weight: float = 0,
    ) -> Floats:
        """(first + weight * second) @ x, for matrices given as triangles' blocks."""
        second = first if second is None else second
        if isinstance(first, Deferred) or isinstance(second, Deferred):
            whole = mapped(lambda a, b: a + weight * b, first, second) if weight else first
            return self.assembled(reduced(lambda a, at: a @ x[at], threads, whole, self.unknowns))
        return _core.multiply(self.unknowns, first, second, weight, x, threads)

    def assembled(self, local: Floats) -> Floats:
        """(unknowns, k) sums of (triangles, width, k) vectors."""
        return group_sums(self.unknowns.ravel(), local.reshape(self.unknowns.size, -1), self.size)

    @memoised
    def _flat(self) -> Integers:
        return self.unknowns.ravel().astype(np.intp)

    def diagonal(self, blocks: Rows) -> Floats:
        entries = reduced(diagonals, self.threads, blocks).ravel()
        return np.bincount(self._flat, entries, self.size).astype(float, copy=False)

    def identity(self) -> Floats:
        """Blocks that add up to the identity matrix."""
        share = 1 / np.bincount(self.unknowns.ravel())[self.unknowns]
        return share[:, :, None] * np.eye(share.shape[1])
