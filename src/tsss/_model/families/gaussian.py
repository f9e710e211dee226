"""Normal noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._util.arrays import Floats
from .family import Family, Working, stats
from .links import IDENTITY


@dataclass(frozen=True)
class Gaussian(Family):
    name, link, is_linear, has_free_scale = "gaussian", IDENTITY, True, True

    def variance(self, mean: Floats) -> Any:
        return self.dispersion

    def working(self, y: Floats, eta: Floats, w: Any) -> Working:
        return Working(y - eta, w * np.ones(len(y)))

    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        return w * (y - eta) ** 2

    def law(self, mean: Floats, variance: Floats) -> Any:
        return stats.norm(mean, np.sqrt(variance))

    def smoothing_scale(self, seen: float) -> float:
        return seen if self.is_linear else self.scale
