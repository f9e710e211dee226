"""The part of a penalised fit that no data change: the energy, the constraints and their shape."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._geometry.basis import LocalBasis
from .._util.arrays import Booleans, Floats, Integers
from .._util.caching import memoised
from .._util.deferred import Rows, computed, pieces
from .dense_basis import DenseBasis
from .null_space import Deflation, NullSpace
from .pattern import Pattern

# Eigenvalues of a triangle's energy under this share of its largest are what rounding left of its
# null space. Kept, they would grow with the penalty.
NULL_EIGENVALUE = 1e-13


class Modes(NamedTuple):
    """Splines that span the space, orthonormal in mass and orthogonal in P, and their energies."""

    vectors: Floats
    energies: Floats


@dataclass(frozen=True)
class EnergyMatrix:
    """All that the solver knows of an energy.

    Attributes
    ----------
    blocks : (triangles, width, width) array
        P, in the local basis.
    null_functions : (unknowns, q) array
        The smooth functions on which P is zero. The solver sets it to exactly zero on them.
    null_slots : (q,) array of int
        Places in any triangle whose unknowns determine such a function.
    kinks_are_free : bool
        Whether P is also zero on such functions pieced together, one for each triangle.
    modes : Modes or None
        If given, these define P, which is dense, and the blocks are those of the mass.
    """

    blocks: Rows
    null_functions: Floats
    null_slots: Integers
    kinks_are_free: bool = False
    modes: Modes | None = None

    @classmethod
    def definite(cls, blocks: Rows, size: int, modes: Modes | None = None) -> "EnergyMatrix":
        """One without a null space, on this many unknowns."""
        return cls(blocks, np.zeros((size, 0)), np.zeros(0, dtype=int), False, modes)


class System:
    """P and C. What it keeps for later depends on those alone.

    The `pattern` is by default the basis's own, and may repeat that for several maps.
    """

    def __init__(
        self, basis: LocalBasis, energy: EnergyMatrix, threads: int, pattern: Pattern | None = None
    ) -> None:
        self.pattern, self.energy = pattern or Pattern.of(basis, threads), energy
        self.threads = threads
        self.size, self.is_overconstrained = self.pattern.size, basis.is_overconstrained
        self.null = NullSpace(self.pattern, energy.null_functions, energy.null_slots)
        self.energy_diagonal = self.pattern.diagonal(energy.blocks)
        self._last_deflation: Deflation | None = None

    @memoised
    def dense_basis(self) -> DenseBasis:
        return DenseBasis(self.pattern, self.null, computed(self.energy.blocks), self.threads)

    @memoised
    def deflated_pattern(self) -> Pattern:
        return Deflation.widened(self.pattern, self.null)

    def deflation(self, chosen: Booleans) -> Deflation:
        """Neighbouring penalties mostly choose the same components, so the last is kept."""
        last = self._last_deflation
        if last is None or not np.array_equal(last.chosen, chosen):
            last = Deflation(self.pattern, self.null, self.energy.blocks, chosen)
            self._last_deflation = last
        return last

    def energy_noise(self, rng: np.random.Generator, draws: int) -> Floats:
        """Normal vectors with covariance P."""
        if (modes := self.energy.modes) is not None:
            # Modes with more energy than that have no say, and their rounding would swamp the rest.
            roots = np.sqrt(np.minimum(modes.energies, modes.energies.min() / NULL_EIGENVALUE))
            noise = roots[:, None] * rng.standard_normal((len(roots), draws))
            return self.pattern.multiply(modes.vectors @ noise, self.threads, self.energy.blocks)
        blocks, local = self.energy.blocks, np.empty((*self.pattern.unknowns.shape, draws))
        for rows in pieces(blocks):
            values, vectors = np.linalg.eigh(computed(blocks[rows]))
            roots = np.sqrt(np.where(values > NULL_EIGENVALUE * values[:, -1:], values, 0))
            local[rows] = (vectors * roots[:, None]) @ rng.standard_normal((*roots.shape, draws))
        return self.pattern.assembled(local)
