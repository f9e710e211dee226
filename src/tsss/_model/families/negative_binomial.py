"""Counts that scatter more than Poisson's."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._util.arrays import TINY, Floats
from ..._util.imports import LateModule
from ..._util.messages import span
from .family import INSET, LEAST_WEIGHT, Working
from .links import exp
from .poisson import Poisson

# The limits of the negative binomial's α.
DISPERSIONS = (1e-7, 1e3)

_special, _optimize = LateModule("scipy.special"), LateModule("scipy.optimize")


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is μ + αμ², and the dispersion is α."""

    name, adapts, is_rescored = "negative_binomial", True, True
    dispersion: float = 0.3

    def variance(self, mean: Floats) -> Any:
        return mean * (1 + self.dispersion * mean)

    def working(self, y: Floats, eta: Floats, w: Any) -> Working:
        mean = exp(eta)
        excess = 1 + self.dispersion * mean
        curvature = np.maximum(mean / excess * (1 + self.dispersion * y) / excess, LEAST_WEIGHT)
        return Working((y + INSET - mean) / excess / curvature, w * curvature)

    def scoring(self, y: Floats, eta: Floats, w: Any) -> Working:
        mean = np.maximum(exp(eta), LEAST_WEIGHT)
        return Working(y / mean - 1, w * mean / (1 + self.dispersion * mean))

    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        alpha, y = self.dispersion, y + INSET
        return 2 * w * ((y + 1 / alpha) * np.log1p(alpha * exp(eta)) - y * eta)

    def adapted(self, y: Floats, eta: Floats, w: Any, spent: float) -> Self:
        """By Cox and Reid's likelihood, with leverages that go as the root of the weights."""
        if not y.any():
            return self
        mean, w = exp(eta), w * np.ones(len(y))
        roots = np.sqrt(self.scoring(y, eta, w).weights)
        leverages = np.minimum(spent * roots / (roots.mean() + TINY), 1)
        counts, which = np.unique(y, return_inverse=True)
        totals = np.bincount(which, w)

        def loss(log: float) -> float:
            size = np.exp(-log)
            fixed = _special.gammaln(counts + size) - _special.gammaln(size) + counts * log
            return (w * (y + size) - leverages / 2) @ np.log1p(mean / size) - totals @ fixed

        found = _optimize.minimize_scalar(loss, bounds=np.log(DISPERSIONS), options={"xatol": 1e-4})
        return replace(self, dispersion=float(np.exp(found.x)))

    def describe(self, dispersion: Floats, pearson: Floats) -> dict[str, str]:
        numbers = f"{span(dispersion, '.4g')} (theta {span(1 / dispersion, '.4g')})"
        shown = f"{numbers}: variance = mean + that x mean^2"
        return super().describe(dispersion, pearson) | {"dispersion": shown}
