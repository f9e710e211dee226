"""Student's t, which resists outliers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._util.arrays import Booleans, Floats
from .family import LEAST_SCALE, Working, stats
from .gaussian import Gaussian

# Student's degrees of freedom. With 4, normal noise costs about 4% in error, and up to a fifth of
# the values may be outliers.
FREEDOM = 4.0
# Its scale is found in so many rounds.
SCALE_ROUNDS = 12
# A value is common if it is this share of all.
COMMON = 0.1
# The scale is at least this share of the step to which values are rounded.
ROUNDED = 0.7
# The mean slope of its influence is taken to be at least this.
LEAST_SLOPE = 0.3
# Far out its loss is concave. There a row keeps this share of the weight that it has in the mean.
LEAST_BEND = 0.2

# A fit that spends more than this share of the rows' freedom can meet most of them exactly, and
# call the rest outliers.
ROBUST_SPENT = 0.4


def _ties(y: Floats) -> tuple[Booleans, float]:
    """The rows that show the noise, and the step to which the values seem to be rounded.

    A fit can meet a common value exactly, as on dry days. That would shrink a robust scale to 0.
    """
    values, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    is_loose = (counts <= max(COMMON * len(y), 1))[which]
    is_rounded = 1 < len(values) < len(y) * COMMON
    step = float(np.quantile(np.diff(values), 0.5, method="lower")) if is_rounded else 0.0
    return is_loose | (is_rounded or is_loose.mean() < COMMON / 2), step


@dataclass(frozen=True)
class Student(Gaussian):
    """The dispersion is the square of its scale."""

    name, is_linear, adapts = "student", False, True
    most_spent = ROBUST_SPENT

    def start(self, y: Floats, w: Any) -> Floats:
        return np.full(len(y), np.nanmedian(y))

    def variance(self, mean: Floats) -> Any:
        return self.dispersion * FREEDOM / (FREEDOM - 2)

    def trust(self, y: Floats, eta: Floats, w: Any) -> Floats:
        """The share of its weight that each row keeps."""
        return 1 / (1 + w * (y - eta) ** 2 / (FREEDOM * self.dispersion))

    def working(self, y: Floats, eta: Floats, w: Any) -> Working:
        trust = self.trust(y, eta, w)
        bend = np.maximum(2 * trust - 1, LEAST_BEND)
        return Working((y - eta) / bend, w * (1 + 1 / FREEDOM) * trust * bend)

    def scoring(self, y: Floats, eta: Floats, w: Any) -> Working:
        """Huber's pseudo-values, whose noise has light tails."""
        steps = (y - eta) * self.trust(y, eta, w) * (FREEDOM + 3) / FREEDOM
        return Working(steps, w * np.ones(len(y)))

    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        unit = FREEDOM * self.dispersion
        return (FREEDOM + 1) * self.dispersion * np.log1p(w * (y - eta) ** 2 / unit)

    def adapted(self, y: Floats, eta: Floats, w: Any, spent: float) -> Self:
        """The scale is Huber's sandwich, which holds whatever the noise's true law."""
        squares, (is_loose, step) = w * (y - eta) ** 2 / (1 - spent), _ties(y)
        squares = squares[is_loose]
        spread = w * (y - np.median(y)) ** 2
        least = LEAST_SCALE**2 * float(np.median(spread) or spread.mean() or 1)
        floor = max(least, float(np.median(w)) * (ROUNDED * step) ** 2)
        square = max(float(np.median(squares)), floor)
        for _ in range(SCALE_ROUNDS):
            kept = (FREEDOM + 1) / (FREEDOM + squares / square)
            square = max(float(np.mean(kept * squares)), floor)
        bend = 2 * FREEDOM / (FREEDOM + 1) * kept - 1
        slope = max(np.mean(kept * bend), LEAST_SLOPE)
        scale = np.mean(kept * np.maximum(bend, LEAST_BEND)) * np.mean(kept**2 * squares) / slope**2
        return replace(self, dispersion=square, scale=max(float(scale), least))

    def law(self, mean: Floats, variance: Floats) -> Any:
        return stats.t(FREEDOM, mean, np.sqrt(variance * (FREEDOM - 2) / FREEDOM))

    def describe(self, dispersion: Floats, pearson: Floats) -> dict[str, str]:
        family = super().describe(dispersion, pearson)["family"]
        return {"family": f"{family}, {FREEDOM:g} degrees of freedom; sigma is its scale"}
