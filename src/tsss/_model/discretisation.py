"""A model in a space: all of its equations that needs no data.

Several maps are one system, whose unknowns follow each other map by map.
"""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._data.layout import PLAIN
from .._geometry.basis import LocalBasis
from .._solve import PARTS, EnergyMatrix, Modes, Pattern, System, solver_for
from .._util.arrays import Floats, Integers
from .._util.deferred import Rows, mapped
from ..space import SplineSpace, block_entries, local_basis, parts_of
from .energy import Energies
from .model import Model
from .sums import Sums, map_slots

# The core takes blocks of up to this width, with the functions without energy.
MAX_WIDTH = 128


def check_width(space: SplineSpace, maps: int) -> None:
    free = 1 + space.degree % 2 * 2 if space.homogeneous else 4
    if maps * (parts_of(space).width + free) > MAX_WIDTH:
        raise ValueError(
            f"{maps - 1} varying terms are too many at degree {space.degree}; use degree 4"
        )


def _stacked(places: Integers, factors: Floats, *blocks: Floats) -> Floats:
    """Each triangle's matrix of the blocks at those (maps, maps) places, times the factors."""
    (t, width, _), maps = blocks[0].shape, len(places)
    whole = np.zeros((t, maps, width, maps, width))
    for j, k in zip(*np.nonzero(factors), strict=True):
        whole[:, j, :, k] = factors[j, k] * blocks[places[j, k]]
    return whole.reshape(t, maps * width, -1)


def _repeated(pattern: Pattern, maps: int) -> Pattern:
    return replace(
        pattern,
        unknowns=np.hstack([pattern.unknowns + place * pattern.size for place in range(maps)]),
        constraints=sparse.csr_array(sparse.block_diag([pattern.constraints] * maps, "csr")),
        row_triangles=np.tile(pattern.row_triangles, (maps, 1)),
    )


def _joined(matrices: list[EnergyMatrix], factors: Floats) -> EnergyMatrix:
    width, maps, modes = matrices[0].blocks.shape[1], len(matrices), None
    if dense := [matrix.modes for matrix in matrices if matrix.modes is not None]:
        energies = [factor * each.energies for factor, each in zip(factors, dense, strict=True)]
        modes = Modes(block_diag(*(each.vectors for each in dense)), np.concatenate(energies))
    stack = partial(_stacked, np.diag(np.arange(maps)), np.eye(maps) if dense else np.diag(factors))
    return EnergyMatrix(
        mapped(stack, *(matrix.blocks for matrix in matrices)),
        block_diag(*(matrix.null_functions for matrix in matrices)),
        np.concatenate([matrix.null_slots + at * width for at, matrix in enumerate(matrices)]),
        any(matrix.kinks_are_free for matrix in matrices),
        modes,
    )


class Discretisation:
    """A model with terms needs some `sums`, for their layout and the sizes of their columns.

    Attributes
    ----------
    scales : (maps,) array
        From the system's unknowns to each map's. They make all the maps' data alike in weight.
    precision : (triangles,) array or None
        The noise's ω.
    null_counts : (maps,) array of int
        How many functions have no energy, on each piece of the mesh.
    active : array of int
        The layout's columns that have a coefficient. A map whose constant has an energy gets its
        mean as one.
    """

    def __init__(
        self, model: Model, space: SplineSpace, threads: int, sums: Sums | None = None
    ) -> None:
        self.model, self.space, self.threads = model, space, threads
        self.layout = layout = sums.layout if sums else PLAIN
        check_width(space, maps := layout.n_maps)
        self.solver = solver_for(model.solver, maps**2 * block_entries(space))
        self.basis: LocalBasis = local_basis(space, defers=self.solver == PARTS)
        self.scales = 1 / sums.spreads if sums and maps > 1 else np.ones(1)
        self.precision = model.noise.precision(self.basis.mesh)
        is_linear, priors = model.family.is_linear, [e.prior for e in model.energies.members]
        self._matrices = [
            prior.matrix(self.basis, threads)
            if is_linear and layout.size == 1
            else prior.joint_matrix(self.basis, threads, has_levels=is_linear and place == 0)
            for place, prior in enumerate(priors)
        ]
        self.null_counts = np.array([len(matrix.null_slots) for matrix in self._matrices])
        is_even = any(degree % 2 == 0 for degree in self.basis.parts.degrees)
        self.holds_constants = (self.null_counts > 0) & is_even
        means = np.flatnonzero(model.center & ~self.holds_constants)
        self.active: Integers = np.append(means[(means > 0) | model.has_intercept], layout.reported)
        pattern = Pattern.of(self.basis, threads)
        self.system = self._system(pattern if maps == 1 else _repeated(pattern, maps))

    def _system(self, pattern: Pattern) -> System:
        factors, matrices = self.model.energies.ratios * self.scales**2, self._matrices
        energy = matrices[0] if len(matrices) == 1 else _joined(matrices, factors)
        return System(self.basis, energy, self.threads, pattern)

    def with_ratios(self, energies: Energies) -> "Discretisation":
        """For the same priors in other proportions. The symbolic analysis is shared."""
        if np.array_equal(energies.ratios, self.model.energies.ratios):
            return self
        twin = copy.copy(self)
        twin.model = self.model.with_energy(energies)
        twin.system = twin._system(self.system.pattern)
        return twin


def gram_blocks(basis: LocalBasis, sums: Sums, scales: Floats, threads: int) -> Rows:
    """G = ZᵀBᵀWBZ, where B has each map's basis times its column."""
    if len(scales) == 1:
        return basis.gram_blocks(sums.design, threads)
    products = np.ascontiguousarray(sums.map_products.swapaxes(0, 1))
    stack = partial(_stacked, map_slots(len(scales)), np.outer(scales, scales))
    return mapped(stack, *(basis.gram_blocks(pair, threads) for pair in products))
