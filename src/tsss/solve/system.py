"""The part of a penalised fit that no data change: the energy, the constraints and their shape."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import _core
from ..arrays import Floats, Integers, group_sums
from ..basis import LocalBasis
from ..mesh import Mesh


class SolveError(ValueError):
    """The system has no accurate solution by this route."""


class SingularError(SolveError):
    """The data and the energy together leave some spline undetermined."""


@dataclass
class Pattern:
    """Which unknowns each triangle and each constraint touches."""

    mesh: Mesh
    unknowns: Integers
    constraints: Any
    row_triangles: Integers

    @property
    def size(self) -> int:
        return int(self.constraints.shape[1])

    @cached_property
    def analysis(self) -> _core.Analysis:
        """One symbolic analysis serves every penalty and every set of data."""
        rows = self.constraints
        start, column = (a.astype(np.int32) for a in (rows.indptr, rows.indices))
        return _core.Analysis(
            self.mesh._native, self.unknowns, self.size, start, column, self.row_triangles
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


class System(Pattern):
    """A space's side of: minimise xᵀ(G + λP)x - 2bᵀx subject to Cx = 0."""

    def __init__(self, basis: LocalBasis, smoothness: int, threads: int) -> None:
        super().__init__(basis.mesh, basis.unknowns, basis.constraints, basis.row_triangles)
        self._basis, self._threads = basis, threads
        self.corner_slots = basis.corner_slots
        degrees = basis.parts.degrees
        # With d <= 2r the constraints outnumber the unknowns, and are close to dependent.
        self.overconstrained = any(0 < d <= 2 * smoothness for d in degrees)
        # Without a smooth join, an odd degree has no energy in any piecewise linear function.
        self.kinks_are_free = smoothness == 0 and any(d % 2 for d in degrees)
        self.cache: dict[str, Any] = {}

    @cached_property
    def energy(self) -> Floats:
        return self._basis.energy_blocks(self._threads)

    @cached_property
    def energy_diagonal(self) -> Floats:
        return self.diagonal(self.energy)

    def energy_noise(self, rng: np.random.Generator, draws: int) -> Floats:
        """Normal vectors with covariance P."""
        values, vectors = np.linalg.eigh(self.energy)
        # What is left of the null space after rounding would grow with the penalty.
        roots = np.sqrt(np.where(values > 1e-13 * values[:, -1:], values, 0))
        local = (vectors * roots[:, None]) @ rng.standard_normal((*roots.shape, draws))
        return group_sums(self.unknowns.ravel(), local.reshape(-1, draws), self.size)

    @cached_property
    def pieces(self) -> Integers:
        """The connected piece of the mesh that each unknown belongs to."""
        pieces = np.zeros(self.size, dtype=np.int32)
        if self.mesh._n_pieces > 1:
            pieces[self.unknowns] = self.mesh._pieces[:, None]
        return pieces

    def by_piece(self, values: Floats) -> Floats:
        return group_sums(self.pieces, values, self.mesh._n_pieces)

    @cached_property
    def anchor_triangles(self) -> Integers:
        """The largest triangle of each piece."""
        if self.mesh._n_pieces == 1:
            return np.argmax(self.mesh._areas, keepdims=True)
        order = np.lexsort((-self.mesh._areas, self.mesh._pieces))
        return order[np.searchsorted(self.mesh._pieces[order], np.arange(self.mesh._n_pieces))]

    @cached_property
    def anchors(self) -> Integers:
        """(pieces, q) unknowns whose values determine a function without energy."""
        return self.unknowns[self.anchor_triangles][:, self.corner_slots]

    @cached_property
    def anchor_inverse(self) -> Floats:
        """From values at the anchors to the coefficients of 1, x, y and z."""
        return np.linalg.inv(self._basis.null_space[self.anchors])

    @cached_property
    def null_space(self) -> Floats:
        """(unknowns, q): on each piece, functions without energy that are 1 at one anchor each."""
        null = np.einsum("ui,uij->uj", self._basis.null_space, self.anchor_inverse[self.pieces])
        null[self.anchors] = np.eye(null.shape[1])
        return null
