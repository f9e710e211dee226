"""The roughness that a fit penalises."""

from typing import Any, Protocol

import numpy as np

from ..._geometry.basis import LocalBasis
from ..._geometry.triangulation import Triangulation
from ..._solve import EnergyMatrix
from ..._util.arrays import Floats


class Energy(Protocol):
    """A quadratic form in the spline that is a sum over triangles."""

    def matrix(self, basis: LocalBasis, threads: int) -> EnergyMatrix:
        """Its blocks and its null space."""

    def noise_precision(self, mesh: Triangulation) -> Floats | None:
        """The factor on each triangle's weights that goes with it, if any."""

    def expected_edf(self, weights: Floats, areas: Floats, penalty: float) -> Floats:
        """Roughly the degrees of freedom of each region, were the mesh too fine to matter."""

    def penalty_for(self, weights: Floats, areas: Floats, edf: float) -> float:
        """The penalty at which those add up to `edf`. Searches take their scale from it."""


class HessianEnergy:
    """The paper's energy, ∫ |Hessian s|², which on a small patch is that of a thin plate."""

    # With ρ units of weight to a unit of area, a thin plate passes the wave number k by
    # 1 / (1 + λk⁴/ρ). Over the plane of wave numbers, that adds up to edf = area × √(ρ/λ) / 8.
    _THIN_PLATE = 8

    def matrix(self, basis: LocalBasis, threads: int) -> EnergyMatrix:
        # An odd degree has no energy in a linear function, nor in a kink that r = 0 allows.
        kinks_are_free = basis.smoothness == 0 and any(d % 2 for d in basis.parts.degrees)
        blocks = basis.energy_blocks(2, threads)
        return EnergyMatrix(blocks, basis.linear_functions, basis.corner_slots, kinks_are_free)

    def noise_precision(self, mesh: Triangulation) -> Floats | None:
        return None

    def expected_edf(self, weights: Floats, areas: Floats, penalty: float) -> Floats:
        return np.sqrt(weights * areas) / (self._THIN_PLATE * np.sqrt(penalty))

    def penalty_for(self, weights: Floats, areas: Floats, edf: float) -> float:
        at_one: Any = self.expected_edf(weights, areas, 1.0).sum()
        return float(at_one**2 / edf**2)
