"""Positive values whose spread grows as their mean."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._util.arrays import Booleans, Floats
from ..._util.messages import span
from .family import LEAST_SCALE, LEAST_WEIGHT, Family, Working, stats
from .links import exp


@dataclass(frozen=True)
class Gamma(Family):
    """The variance is φμ², and the dispersion is φ."""

    name, adapts, is_rescored, has_free_scale = "gamma", True, True, True
    demand = "positive values; for data with zeros, use bounds=(0, None) instead"

    def faults(self, y: Floats) -> Booleans:
        return y <= 0

    def variance(self, mean: Floats) -> Any:
        return self.dispersion * mean**2

    def working(self, y: Floats, eta: Floats, w: Any) -> Working:
        ratios = y * exp(-eta)
        curvature = np.maximum(ratios, LEAST_WEIGHT)
        return Working((ratios - 1) / curvature, w * curvature)

    def scoring(self, y: Floats, eta: Floats, w: Any) -> Working:
        return Working(y * exp(-eta) - 1, w * np.ones(len(y)))

    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        return 2 * w * (y * exp(-eta) + eta)

    def adapted(self, y: Floats, eta: Floats, w: Any, spent: float) -> Self:
        """Pearson's estimate."""
        pearson = max(float(np.mean(w * (y * exp(-eta) - 1) ** 2)) / (1 - spent), LEAST_SCALE**2)
        return replace(self, dispersion=pearson, scale=pearson)

    def law(self, mean: Floats, variance: Floats) -> Any:
        return stats.gamma(mean**2 / variance, scale=variance / mean)

    def describe(self, dispersion: Floats, pearson: Floats) -> dict[str, str]:
        shown = f"{span(dispersion, '.4g')}: the variance is that times the mean squared"
        return super().describe(dispersion, pearson) | {"dispersion": shown}
