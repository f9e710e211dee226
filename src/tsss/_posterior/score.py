"""R², from sums that add over chunks."""

from dataclasses import dataclass

import numpy as np

from .._data.rows import Data, refuse_infinite
from .._util.arrays import Floats
from .posterior import Posterior


def _ratio(a: Floats, b: Floats) -> Floats:
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)


@dataclass(frozen=True)
class ScoreSums:
    """For each column, where there is a value and a fit: Σ w, ȳ, Σ w (y - ȳ)², Σ w (y - s)²."""

    weight: Floats
    mean: Floats
    total: Floats
    residual: Floats

    @classmethod
    def of(cls, fitted: Posterior, data: Data, threads: int) -> "ScoreSums":
        refuse_infinite(data.values)
        errors = data.values - fitted.mean(fitted.link(data, threads))
        weights = ~np.isnan(errors) * np.float64(1 if data.weights is None else data.weights)
        values, weight = np.where(weights > 0, data.values, 0), weights.sum(axis=0)
        mean = _ratio((weights * values).sum(axis=0), weight)
        total = (weights * (values - mean) ** 2).sum(axis=0)
        return cls(weight, mean, total, np.nansum(weights * errors**2, axis=0))

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        """The squares within the two parts, and those between their means."""
        weight, step = self.weight + other.weight, other.mean - self.mean
        share = _ratio(other.weight, weight)
        total = self.total + other.total + step**2 * self.weight * share
        return ScoreSums(weight, self.mean + share * step, total, self.residual + other.residual)

    def r_squared(self) -> float:
        """The mean over the columns. A constant one scores 1 if it is fitted exactly, or else 0."""
        if not (self.weight > 0).all():
            raise ValueError(
                "there is no valid data to score: y is missing wherever there is a fit"
            )
        shares = np.where(self.total > 0, _ratio(self.residual, self.total), self.residual > 0)
        return float(1 - shares.mean())
