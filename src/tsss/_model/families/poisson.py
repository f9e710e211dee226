"""Counts whose variance is their mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._util.arrays import Booleans, Floats
from ..._util.messages import span
from .family import INSET, LEAST_WEIGHT, OVERDISPERSED, Family, Working, stats
from .links import exp

# Counts may be this far from whole, as those that were computed from rates are.
WHOLE = 1e-6
# A new count's variance is at least this share above its mean, which keeps its law defined.
LEAST_EXCESS = 1e-7


@dataclass(frozen=True)
class Poisson(Family):
    name, demand = "poisson", "counts: whole numbers from 0; for rates, give counts and an offset"

    def faults(self, y: Floats) -> Booleans:
        return (y < 0) | (np.abs(y - y.round()) > WHOLE)

    def start(self, y: Floats, w: Any) -> Floats:
        return np.log(y + 0.5)

    def variance(self, mean: Floats) -> Any:
        return mean

    def working(self, y: Floats, eta: Floats, w: Any) -> Working:
        mean = exp(eta)
        curvature = np.maximum(mean, LEAST_WEIGHT)
        return Working((y + INSET - mean) / curvature, w * curvature)

    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        return 2 * w * (exp(eta) - (y + INSET) * eta)

    def law(self, mean: Floats, variance: Floats) -> Any:
        excess = np.maximum(variance / mean - 1, LEAST_EXCESS)
        return stats.nbinom(mean / excess, 1 / (1 + excess))

    def ranks(self, y: Floats, mean: Floats, w: Any) -> tuple[Floats, Floats]:
        law = self.law(mean, self.variance(mean))
        return law.cdf(y.round() - 1), law.cdf(y.round())

    def smoothing_scale(self, seen: float) -> float:
        """Real counts mostly scatter more than Poisson's, and the fit should not follow that."""
        return self.scale if self.adapts else max(seen, 1)

    def describe(self, dispersion: Floats, pearson: Floats) -> dict[str, str]:
        advice = ', so the errors are too small: try family="negative_binomial"'
        shown = f"1; Pearson's statistic shows {span(pearson, '.3g')}"
        shown += advice * bool(pearson.max() > OVERDISPERSED)
        return super().describe(dispersion, pearson) | {"dispersion": shown}
