"""Proportions, with the trials as weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._util.arrays import Booleans, Floats
from ..._util.messages import span
from .family import INSET, LEAST_WEIGHT, OVERDISPERSED, Family, Working, stats
from .links import LOGIT, exp

# Pearson's statistic for each degree of freedom is remarked on below this.
UNDERDISPERSED = 0.2


@dataclass(frozen=True)
class Binomial(Family):
    name, link = "binomial", LOGIT
    demand = "proportions from 0 to 1; divide successes by trials, and give those as the weights"

    def faults(self, y: Floats) -> Booleans:
        return (y < 0) | (y > 1)

    def start(self, y: Floats, w: Any) -> Floats:
        return np.log((w * y + 0.5) / (w * (1 - y) + 0.5))

    def variance(self, mean: Floats) -> Any:
        return mean * (1 - mean)

    def working(self, y: Floats, eta: Floats, w: Any) -> Working:
        odds = exp(eta)
        failure = 1 / (1 + odds)
        success = odds * failure
        curvature = np.maximum(success * failure, LEAST_WEIGHT)
        steps = ((y + INSET) * failure - (1 - y + INSET) * success) / curvature
        return Working(steps, w * curvature)

    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        both = np.log1p(exp(-np.abs(eta))) + np.abs(eta) * INSET
        return 2 * w * (both + np.maximum(eta, 0) - y * eta)

    def law(self, mean: Floats, variance: Floats) -> Any:
        return stats.bernoulli(mean)

    def ranks(self, y: Floats, mean: Floats, w: Any) -> tuple[Floats, Floats]:
        trials = np.maximum(np.round(w), 1)
        law, successes = stats.binom(trials, mean), np.round(y * trials)
        return law.cdf(successes - 1), law.cdf(successes)

    def new_variance(self, noise: Floats, doubt: Floats) -> Floats:
        """That of a 0 or a 1 is known from its mean."""
        return noise + 0 * doubt

    def describe(self, dispersion: Floats, pearson: Floats) -> dict[str, str]:
        shown = f"1; Pearson's statistic shows {span(pearson, '.3g')}"
        if pearson.min() < UNDERDISPERSED:
            shown += "; if y holds proportions, give their trials as the weights"
        elif pearson.max() > OVERDISPERSED:
            shown += ", so the errors are too small"
        return super().describe(dispersion, pearson) | {"dispersion": shown}
