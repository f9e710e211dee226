"""Several maps in one space as one system, whose unknowns follow each other map by map."""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._geometry.basis import LocalBasis
from .._geometry.triangulation import Triangulation
from .._model.priors.hessian import Energy
from .._model.priors.learned import LearnedEnergy
from .._model.spectra import Derivatives
from .._solve import EnergyMatrix, Pattern, System
from .._util.arrays import Booleans, Floats
from .._util.deferred import computed
from ..space import MAX_BLOCK_ENTRIES, SplineSpace, block_entries, local_basis, parts_of

# The core takes blocks of up to this width, with the functions without energy.
MAX_WIDTH = 128
# A map's unknowns are scaled so that its energy stays as it is. If that makes its data this much
# heavier or lighter than the surface's, the energy is scaled anew.
DRIFT = 30.0
# The field's variance is taken from this L on. On an island, a wave of one triangle keeps about 1
# over this of it, which no data could show.
LONGEST_WAVE, MOST_STIFFNESS = 1.0, 3e3
# So too on any shore, in a triangle with under this share of the median area.
SLIVER = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class MapEnergies:
    """Those of the surface and of each varying coefficient.

    Attributes
    ----------
    ratios : (maps,) array
        Each map's penalty over the surface's.
    centres : (maps,) array
        The values of the varying terms at which the surface is penalised. The first is 0.
    """

    members: tuple[Energy, ...]
    ratios: Floats
    centres: Floats

    def __repr__(self) -> str:
        return f"<energies of a surface and {len(self.members) - 1} varying coefficients>"


@dataclass(frozen=True)
class Smoothing:
    """The energies, and the surface's penalty."""

    energies: MapEnergies
    penalty: float

    @property
    def penalties(self) -> Floats:
        return self.penalty * self.energies.ratios

    def at(self, penalties: Floats) -> "Smoothing":
        return Smoothing(replace(self.energies, ratios=penalties / penalties[0]), penalties[0])


def check_room(space: SplineSpace, maps: int) -> None:
    if (
        maps * (parts_of(space).width + (4 if not space.homogeneous else 1 + space.degree % 2 * 2))
        > MAX_WIDTH
    ):
        raise ValueError(
            f"{maps - 1} varying terms are too many at degree {space.degree}; use degree 4"
        )
    if maps**2 * block_entries(space) > MAX_BLOCK_ENTRIES:
        most = MAX_BLOCK_ENTRIES * space.mesh.n_triangles // (maps**2 * block_entries(space))
        raise ValueError(
            f"{space.mesh.n_triangles:,} triangles are too many for a regression with {maps - 1} "
            f"varying terms: the limit is {most:,}; give a coarser mesh"
        )


def _stacked(basis: LocalBasis, maps: int) -> LocalBasis:
    """As far as a `System` reads it."""
    own, size = copy.copy(basis), basis.n_unknowns
    own.unknowns = np.hstack([basis.unknowns + place * size for place in range(maps)])
    own.constraints = sparse.csr_array(sparse.block_diag([basis.constraints] * maps, "csr"))
    own.row_triangles = np.tile(basis.row_triangles, (maps, 1))
    return own


def _on_shore(mesh: Triangulation) -> Booleans:
    """The triangles that share a corner with one on the boundary."""
    corners = Pattern.of_corners(mesh).unknowns
    return np.asarray(np.isin(corners, corners[(mesh.twins < 0).any(axis=1)]).any(axis=1))


def _matrix(energy: Energy, basis: LocalBasis, ties_pieces: bool, threads: int) -> EnergyMatrix:
    """A learned energy is as good as blind to the constant of a small island, or of a spit.

    A few rows may not determine it, and the stiffness of small triangles loses it to rounding. So
    that stiffness is capped. Tied, the constant also varies no more than the field does at a point.
    """
    mesh = basis.mesh
    is_local = isinstance(energy, LearnedEnergy) and isinstance(energy.spectrum, Derivatives)
    if (mesh.twins >= 0).all() or not is_local:
        return energy.matrix(basis, threads)
    assert isinstance(energy, LearnedEnergy)
    areas, weights = np.bincount(mesh.components, mesh.areas), energy.weights(mesh)
    is_island, spectrum = mesh.components != np.argmax(areas), energy.spectrum
    at = is_island | (mesh.areas < SLIVER * np.median(mesh.areas)) & _on_shore(mesh)
    precision = weights[at, 0] / spectrum.numbers[0] / spectrum.variance_beyond(LONGEST_WAVE)
    caps = MOST_STIFFNESS * precision[:, None] * mesh.areas[at, None] ** [1, 2]
    weights[at, 2:] = np.minimum(weights[at, 2:], caps)
    if ties_pieces:
        weights[at, 0] = np.maximum(
            weights[at, 0], is_island[at] * precision / areas[mesh.components[at]]
        )
    return EnergyMatrix.definite(basis.energy_blocks(weights, threads), basis.n_unknowns)


class Stack:
    """P is `factors` times each map's energy.

    Attributes
    ----------
    holds_constants : (maps,) array of bool
        Whether a constant has no energy.
    null_counts : (maps,) array of int
        How many functions have none, on each piece of the mesh.
    """

    def __init__(
        self,
        space: SplineSpace,
        energies: MapEnergies,
        spreads: Floats,
        is_free: bool,
        threads: int,
    ) -> None:
        """`spreads` are the root mean squares of what multiplies each map.

        If the intercept `is_free`, the surface's pieces have no levels of their own.
        """
        self.space, self.basis, self.threads = space, local_basis(space), threads
        self._spreads, self.factors = spreads, energies.ratios / spreads**2
        self._is_free = is_free
        own = [
            _matrix(energy, self.basis, is_free or place > 0, threads)
            for place, energy in enumerate(energies.members)
        ]
        self.null_counts = np.array([len(matrix.null_slots) for matrix in own])
        is_even = any(degree % 2 == 0 for degree in self.basis.parts.degrees)
        self.holds_constants = (self.null_counts > 0) & is_even
        self.precision = energies.members[0].noise_precision(self.basis.mesh)
        if len(own) == 1:
            self.system = System(self.basis, own[0], threads)
        else:
            self.system = System(_stacked(self.basis, len(own)), self._joined(own), threads)

    def _joined(self, matrices: list[EnergyMatrix]) -> EnergyMatrix:
        if any(matrix.modes is not None for matrix in matrices):
            raise ValueError(
                'an energy of the smooth kind cannot go with varying; use energy="auto", or the '
                "energy_ of a model with the same varying terms"
            )
        (t, width), maps = self.basis.unknowns.shape, len(matrices)
        blocks = np.zeros((t, maps, width, maps, width))
        for place, matrix in enumerate(matrices):
            blocks[:, place, :, place] = self.factors[place] * computed(matrix.blocks)
        return EnergyMatrix(
            blocks.reshape(t, maps * width, -1),
            block_diag(*(matrix.null_functions for matrix in matrices)),
            np.concatenate([own.null_slots + at * width for at, own in enumerate(matrices)]),
            any(matrix.kinks_are_free for matrix in matrices),
        )

    def scales(self, energies: MapEnergies) -> Floats:
        """From the system's unknowns to each map's, at those ratios."""
        return np.sqrt(self.factors / energies.ratios)

    def suited_to(self, energies: MapEnergies) -> "Stack":
        if np.abs(np.log(self.scales(energies) * self._spreads)).max() < np.log(DRIFT):
            return self
        return Stack(self.space, energies, self._spreads, self._is_free, self.threads)
