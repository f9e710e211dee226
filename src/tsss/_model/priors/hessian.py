"""The paper's prior."""

from typing import Any

import numpy as np

from ..._geometry.basis import LocalBasis
from ..._solve import EnergyMatrix
from ..._util.arrays import Floats
from .prior import Prior


class HessianPrior(Prior):
    """The energy ∫ |Hessian s|², which on a small patch is that of a thin plate."""

    kind = "hessian"

    # With ρ units of weight to a unit of area, a thin plate passes the wave number k by
    # 1 / (1 + λk⁴/ρ). Over the plane of wave numbers, that adds up to edf = area × √(ρ/λ) / 8.
    _THIN_PLATE = 8

    def __repr__(self) -> str:
        return "<the paper's energy>"

    def matrix(self, basis: LocalBasis, threads: int) -> EnergyMatrix:
        # An odd degree has no energy in a linear function, nor in a kink that r = 0 allows.
        kinks_are_free = basis.smoothness == 0 and any(d % 2 for d in basis.parts.degrees)
        blocks = basis.energy_blocks(2, threads)
        return EnergyMatrix(blocks, basis.linear_functions, basis.corner_slots, kinks_are_free)

    def expected_edf(self, weights: Floats, areas: Floats, penalty: float) -> Floats:
        return np.sqrt(weights * areas) / (self._THIN_PLATE * np.sqrt(penalty))

    def penalty_for(self, weights: Floats, areas: Floats, edf: float) -> float:
        at_one: Any = self.expected_edf(weights, areas, 1.0).sum()
        return float(at_one**2 / edf**2)
