"""Matrices that are sums of one block for each triangle, and the constraints between triangles."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from .._geometry.basis import LocalBasis
from .._geometry.triangulation import Triangulation
from .._util.arrays import Floats, Integers
from .._util.caching import memoised


@dataclass
class Pattern:
    """Which unknowns each triangle and each constraint touches."""

    mesh: Triangulation
    unknowns: Integers
    constraints: Any
    row_triangles: Integers

    @classmethod
    def of(cls, basis: LocalBasis) -> "Pattern":
        return cls(basis.mesh, basis.unknowns, basis.constraints, basis.row_triangles)

    @property
    def size(self) -> int:
        return int(self.constraints.shape[1])

    @memoised
    def analysis(self) -> _core.Analysis:
        """One symbolic analysis serves every penalty and every set of data."""
        rows = self.constraints
        start, column = (a.astype(np.int32) for a in (rows.indptr, rows.indices))
        return _core.Analysis(
            self.mesh.native, self.unknowns, self.size, start, column, self.row_triangles
        )

    def multiply(
        self,
        x: Floats,
        threads: int,
        first: Floats,
        second: Floats | None = None,
        weight: float = 0,
    ) -> Floats:
        """(first + weight * second) @ x, for matrices given as triangles' blocks."""
        second = first if second is None else second
        return _core.multiply(self.unknowns, first, second, weight, x, threads)

    def diagonal(self, blocks: Floats) -> Floats:
        entries = np.einsum("tii->ti", blocks).ravel()
        return np.bincount(self.unknowns.ravel(), entries, self.size).astype(float, copy=False)

    def identity(self) -> Floats:
        """Blocks that add up to the identity matrix."""
        share = 1 / np.bincount(self.unknowns.ravel())[self.unknowns]
        return share[:, :, None] * np.eye(share.shape[1])
