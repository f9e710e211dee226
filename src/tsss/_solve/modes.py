"""Energies that are any function of the Laplacian, on spaces small enough to diagonalise it."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import eigh, qr

from .._geometry.basis import LocalBasis
from .._geometry.bernstein import Parts
from .._geometry.triangulation import Triangulation
from .._util.arrays import Floats
from .._util.deferred import computed
from .dense import DenseFactor
from .dense_basis import DENSE_LIMIT, kernel
from .errors import SingularError, SolverLimitError
from .gram import Gram
from .iteration import Refined
from .pattern import Pattern
from .system import EnergyMatrix, Modes


@lru_cache(maxsize=1)
def _diagonalise(
    vertices: bytes, triangles: bytes, parts: Parts, smoothness: int
) -> tuple[Floats, Floats]:
    corners = np.frombuffer(triangles, dtype=np.int32).reshape(-1, 3)
    mesh = Triangulation(np.frombuffer(vertices).reshape(-1, 3), corners)
    basis = LocalBasis(mesh, parts, smoothness)
    pattern, energies = Pattern.of(basis), [basis.energy_blocks(order, 1) for order in (0, 1)]
    # In these units, triangles of all sizes have a like mass.
    scale = 1 / np.sqrt(pattern.diagonal(energies[0]))
    rows = pattern.constraints.toarray() * scale
    splines = scale[:, None] * kernel(rows / np.linalg.norm(rows, axis=1, keepdims=True))[0]
    mass, gradient = (splines.T @ pattern.multiply(splines, 1, blocks) for blocks in energies)
    try:
        waves, vectors = eigh(gradient, mass)
    except np.linalg.LinAlgError:
        raise SingularError("the splines on this mesh are too nearly dependent") from None
    return np.maximum(waves, 0), splines @ vectors


def eigenfunctions(basis: LocalBasis) -> tuple[Floats, Floats]:
    """L, and as columns the splines of unit mass for which ∫ ∇s·∇v = L ∫ sv for all splines v."""
    if basis.n_unknowns > DENSE_LIMIT:
        raise SolverLimitError(
            f"this energy is of the smooth kind, whose limit is {DENSE_LIMIT} unknowns, and this "
            f'space has {basis.n_unknowns}; use a coarser mesh, or energy="auto" to learn another'
        )
    mesh = basis.mesh
    corners = mesh.triangles.astype(np.int32).tobytes()
    return _diagonalise(mesh.vertices.tobytes(), corners, basis.parts, basis.smoothness)


def modal_energy(basis: LocalBasis, energy: Callable[[Floats], Floats]) -> EnergyMatrix:
    """The one that gives an eigenfunction the energy(L)."""
    waves, vectors = eigenfunctions(basis)
    modes = Modes(vectors, energy(waves))
    return EnergyMatrix.definite(computed(basis.energy_blocks(0, 1)), basis.n_unknowns, modes)


class ModalRoute(DenseFactor):
    """G + λP in the eigenfunctions, each scaled so that λP is the identity."""

    caution = None

    def __init__(self, gram: Gram, modes: Modes, penalty: float) -> None:
        pattern, columns = gram.system.pattern, modes.vectors / np.sqrt(penalty * modes.energies)
        data = columns.T @ pattern.multiply(columns, 1, gram.data)
        super().__init__(pattern, columns, data + np.eye(len(data)), data)

    def solve(self, b: Floats, tolerance: float) -> Refined:
        return Refined(self.estimate(b), 0.0)

    def logdet(self) -> float:
        volume = 2 * np.log(np.abs(qr(self._columns, mode="r")[0].diagonal())).sum()
        return float(2 * np.log(self._lower.diagonal()).sum() - volume)
