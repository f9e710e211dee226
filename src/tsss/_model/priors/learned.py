"""An energy that was learned from data: a spectrum, and how the signal and the noise vary."""

from dataclasses import dataclass, field

import numpy as np

from ..._geometry.basis import LocalBasis
from ..._geometry.points import Points
from ..._geometry.triangulation import Triangulation
from ..._solve import EnergyMatrix, modal_energy
from ..._util.arrays import Floats
from ...mesh import Mesh, geometry
from ..spectra import NODES, PowerLaw, Spectrum, strength_for
from .hessian import Energy

# The places in `LearnedEnergy.logs`.
STIFFNESS, PRECISION, REACH, HIDDEN = range(4)
# A piece of mesh is far smaller than any wave that was resolved if its area is under this over
# their finest L. A fit is flat there anyway, so it is made no stiffer than a piece of that size.
# Its constant would be lost to rounding otherwise.
SMALL_PIECE = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class LearnedEnergy:
    """Σ τ ∫ (the spectrum's energy) over the triangles, for noise of variance σ² / ωw.

    Attributes
    ----------
    logs : (triangles, 3, 4) array
        At each corner of `mesh`, the logarithms of τ; of ω; of the finest L that the mesh resolved
        at the data nearby; and of the L beyond which those data could not tell waves from noise.
    replicate_share : float or None
        The share of the noise's variance that differs between the rows of one site. The rows of
        a site are then fitted as one. None leaves them as they are.
    is_guess : bool
        Whether the spectrum owes nothing to the values.
    """

    spectrum: Spectrum
    mesh: Mesh
    logs: Floats = field(repr=False)
    replicate_share: float | None = None
    is_guess: bool = False

    def __repr__(self) -> str:
        return f"<learned energy: {self.spectrum.kind}, on {self.mesh.n_triangles:,} triangles>"

    def logs_at(self, points: Points) -> Floats:
        """(n, 4). Outside the mesh, those of the nearest triangle."""
        return geometry(self.mesh).interpolate(self.logs, points)

    def _on_triangles(self, mesh: Triangulation) -> Floats:
        if mesh.equals(geometry(self.mesh)):
            return self.logs.mean(axis=1)
        return self.logs_at(Points(mesh.centres))

    def matrix(self, basis: LocalBasis, threads: int) -> EnergyMatrix:
        if isinstance(self.spectrum, PowerLaw):
            return modal_energy(basis, self.spectrum.energy)
        blocks = basis.energy_blocks(self.weights(basis.mesh), threads)
        return EnergyMatrix.definite(blocks, basis.n_unknowns)

    def weights(self, mesh: Triangulation) -> Floats:
        """(triangles, 4), of each order of a spectrum of derivatives."""
        logs = self._on_triangles(mesh)
        areas = np.bincount(mesh.components, mesh.areas)[mesh.components]
        shrinkage = np.minimum(areas * np.exp(logs[:, REACH]) / SMALL_PIECE, 1)
        weights = np.outer(np.exp(logs[:, STIFFNESS]), self.spectrum.numbers)
        weights[:, 2:] *= np.column_stack([shrinkage, shrinkage**2])
        return weights

    def noise_precision(self, mesh: Triangulation) -> Floats | None:
        return np.exp(self._on_triangles(mesh)[:, PRECISION])

    def expected_edf(self, weights: Floats, areas: Floats, penalty: float) -> Floats:
        return areas * self.spectrum.modes_passed(weights / areas / penalty, NODES[-1])

    def penalty_for(self, weights: Floats, areas: Floats, edf: float) -> float:
        return strength_for(self.spectrum, weights, areas, NODES[-1], edf)

    def gap_variance(self, logs: Floats, finest: Floats) -> Floats:
        """Over σ² / λ: of the waves beyond L = finest that the mesh did resolve at the data."""
        beyond = self.spectrum.variance_beyond
        missed = np.maximum(beyond(finest) - beyond(np.exp(logs[:, REACH])), 0)
        return missed * np.exp(-logs[:, STIFFNESS])

    def hidden_variance(self, logs: Floats) -> Floats:
        """Over σ² / λ: of the waves so fine that they were taken for noise."""
        return self.spectrum.variance_beyond(np.exp(logs[:, HIDDEN])) * np.exp(-logs[:, STIFFNESS])


def replicate_share(energy: Energy) -> float | None:
    """The φ at which a fit with this energy merges the rows of a site, if it does."""
    return energy.replicate_share if isinstance(energy, LearnedEnergy) else None
