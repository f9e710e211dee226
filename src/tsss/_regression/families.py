"""How values scatter about their mean, and how that mean follows from the linear predictor η."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._util.arrays import TINY, Booleans, Floats
from .._util.imports import LateModule

# Counts and proportions are moved this far inside their range. Then the best η is finite, also
# where all are 0 or the classes are separated. No mean above 1e-4 changes by a millionth.
INSET = 1e-10
# Exponentials are taken of at most this, so that a step which overshoots is still judged.
MAX_LINK = 250.0
# A row has at least this working weight. A floor changes the steps, and not where they end.
LEAST_WEIGHT = 1e-13
# Counts may be this far from whole, as those that were computed from rates are.
WHOLE = 1e-6
# The limits of the negative binomial's α.
DISPERSIONS = (1e-7, 1e3)
# Student's degrees of freedom. With 4, normal noise costs about 4% in error, and up to a fifth of
# the values may be outliers.
FREEDOM = 4.0
# Its scale is found in so many rounds, and stays above this share of the values' spread.
SCALE_ROUNDS, LEAST_SCALE = 12, 1e-7
# A value is common if it is this share of all.
COMMON = 0.1
# The scale is at least this share of the step to which values are rounded.
ROUNDED = 0.7
# The mean slope of its influence is taken to be at least this.
LEAST_SLOPE = 0.3
# Far out its loss is concave. There a row keeps this share of the weight that it has in the mean.
LEAST_BEND = 0.2

_special, _optimize = LateModule("scipy.special"), LateModule("scipy.optimize")
_stats = LateModule("scipy.stats")


class Working(NamedTuple):
    """Least squares with these weights, on η plus these steps, improves on η."""

    steps: Floats
    weights: Floats


def _exp(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -MAX_LINK, MAX_LINK))


@dataclass(frozen=True)
class Family(ABC):
    """Weights w are a number or an array. Rows that are missing give NaN.

    Attributes
    ----------
    dispersion : float
        The family's own parameter, if it `adapts` one.
    scale : float
        The factor on (G + λP)⁻¹ that gives the covariance, for G of the working weights.
    """

    name: ClassVar[str]
    link: ClassVar[str] = "log"
    is_linear: ClassVar[bool] = False
    adapts: ClassVar[bool] = False
    # Whether errors come from `scoring`, where that differs from `working`.
    is_rescored: ClassVar[bool] = False
    # Whether the scale is estimated.
    has_free_scale: ClassVar[bool] = False
    # What the values must be.
    demand: ClassVar[str] = ""

    dispersion: float = 1.0
    scale: float = 1.0

    def faults(self, y: Floats) -> Booleans | None:
        return None

    def start(self, y: Floats, w: Any) -> Floats:
        """An η for each value by itself."""
        return np.log(y)

    def mean(self, eta: Floats) -> Floats:
        return _exp(eta)

    def slope(self, eta: Floats) -> Floats:
        """Of the mean in η."""
        return _exp(eta)

    @abstractmethod
    def variance(self, mean: Floats) -> Any:
        """Of a value of weight 1."""

    @abstractmethod
    def working(self, y: Floats, eta: Floats, w: Any) -> Working:
        """Newton's."""

    def scoring(self, y: Floats, eta: Floats, w: Any) -> Working:
        """With weights that do not depend on the values."""
        return self.working(y, eta, w)

    @abstractmethod
    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        """The deviance of each row, but for a term that η does not change."""

    def adapted(self, y: Floats, eta: Floats, w: Any, spent: float) -> Self:
        """To some rows, of whose degrees of freedom a fit has spent that share."""
        return self

    @abstractmethod
    def law(self, mean: Floats, variance: Floats) -> Any:
        """SciPy's distribution of new values, with those moments."""

    def ranks(self, y: Floats, mean: Floats, w: Any) -> tuple[Floats, Floats]:
        """The chances of a value below y, and of one up to y."""
        own = self.law(mean, self.variance(mean) / w).cdf(y)
        return own, own


@dataclass(frozen=True)
class Gaussian(Family):
    name, link, is_linear, has_free_scale = "gaussian", "identity", True, True

    def start(self, y: Floats, w: Any) -> Floats:
        return y

    def mean(self, eta: Floats) -> Floats:
        return eta

    def slope(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def variance(self, mean: Floats) -> Any:
        return self.dispersion

    def working(self, y: Floats, eta: Floats, w: Any) -> Working:
        return Working(y - eta, w * np.ones(len(y)))

    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        return w * (y - eta) ** 2

    def law(self, mean: Floats, variance: Floats) -> Any:
        return _stats.norm(mean, np.sqrt(variance))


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
        own = max(float(np.median(squares)), floor)
        for _ in range(SCALE_ROUNDS):
            kept = (FREEDOM + 1) / (FREEDOM + squares / own)
            own = max(float(np.mean(kept * squares)), floor)
        bend = 2 * FREEDOM / (FREEDOM + 1) * kept - 1
        slope = max(np.mean(kept * bend), LEAST_SLOPE)
        scale = np.mean(kept * np.maximum(bend, LEAST_BEND)) * np.mean(kept**2 * squares) / slope**2
        return replace(self, dispersion=own, scale=max(float(scale), least))

    def law(self, mean: Floats, variance: Floats) -> Any:
        return _stats.t(FREEDOM, mean, np.sqrt(variance * (FREEDOM - 2) / FREEDOM))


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
        mean = _exp(eta)
        curvature = np.maximum(mean, LEAST_WEIGHT)
        return Working((y + INSET - mean) / curvature, w * curvature)

    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        return 2 * w * (_exp(eta) - (y + INSET) * eta)

    def law(self, mean: Floats, variance: Floats) -> Any:
        excess = np.maximum(variance / mean - 1, DISPERSIONS[0])
        return _stats.nbinom(mean / excess, 1 / (1 + excess))

    def ranks(self, y: Floats, mean: Floats, w: Any) -> tuple[Floats, Floats]:
        law = self.law(mean, self.variance(mean))
        return law.cdf(y.round() - 1), law.cdf(y.round())


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is μ + αμ², and the dispersion is α."""

    name, adapts, is_rescored = "negative_binomial", True, True
    dispersion: float = 0.3

    def variance(self, mean: Floats) -> Any:
        return mean * (1 + self.dispersion * mean)

    def working(self, y: Floats, eta: Floats, w: Any) -> Working:
        mean = _exp(eta)
        excess = 1 + self.dispersion * mean
        curvature = np.maximum(mean / excess * (1 + self.dispersion * y) / excess, LEAST_WEIGHT)
        return Working((y + INSET - mean) / excess / curvature, w * curvature)

    def scoring(self, y: Floats, eta: Floats, w: Any) -> Working:
        mean = np.maximum(_exp(eta), LEAST_WEIGHT)
        return Working(y / mean - 1, w * mean / (1 + self.dispersion * mean))

    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        own, y = self.dispersion, y + INSET
        return 2 * w * ((y + 1 / own) * np.log1p(own * _exp(eta)) - y * eta)

    def adapted(self, y: Floats, eta: Floats, w: Any, spent: float) -> Self:
        """By Cox and Reid's likelihood, with leverages that go as the root of the weights."""
        if not y.any():
            return self
        mean, w = _exp(eta), w * np.ones(len(y))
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


@dataclass(frozen=True)
class Binomial(Family):
    name, link = "binomial", "logit"
    demand = "proportions from 0 to 1; divide successes by trials, and give those as the weights"

    def faults(self, y: Floats) -> Booleans:
        return (y < 0) | (y > 1)

    def start(self, y: Floats, w: Any) -> Floats:
        return np.log((w * y + 0.5) / (w * (1 - y) + 0.5))

    def mean(self, eta: Floats) -> Floats:
        return 1 / (1 + _exp(-eta))

    def slope(self, eta: Floats) -> Floats:
        odds = _exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def variance(self, mean: Floats) -> Any:
        return mean * (1 - mean)

    def working(self, y: Floats, eta: Floats, w: Any) -> Working:
        odds = _exp(eta)
        failure = 1 / (1 + odds)
        success = odds * failure
        curvature = np.maximum(success * failure, LEAST_WEIGHT)
        steps = ((y + INSET) * failure - (1 - y + INSET) * success) / curvature
        return Working(steps, w * curvature)

    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        both = np.log1p(_exp(-np.abs(eta))) + np.abs(eta) * INSET
        return 2 * w * (both + np.maximum(eta, 0) - y * eta)

    def law(self, mean: Floats, variance: Floats) -> Any:
        return _stats.bernoulli(mean)

    def ranks(self, y: Floats, mean: Floats, w: Any) -> tuple[Floats, Floats]:
        trials = np.maximum(np.round(w), 1)
        law, successes = _stats.binom(trials, mean), np.round(y * trials)
        return law.cdf(successes - 1), law.cdf(successes)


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
        ratios = y * _exp(-eta)
        curvature = np.maximum(ratios, LEAST_WEIGHT)
        return Working((ratios - 1) / curvature, w * curvature)

    def scoring(self, y: Floats, eta: Floats, w: Any) -> Working:
        return Working(y * _exp(-eta) - 1, w * np.ones(len(y)))

    def losses(self, y: Floats, eta: Floats, w: Any) -> Floats:
        return 2 * w * (y * _exp(-eta) + eta)

    def adapted(self, y: Floats, eta: Floats, w: Any, spent: float) -> Self:
        """Pearson's estimate."""
        own = max(float(np.mean(w * (y * _exp(-eta) - 1) ** 2)) / (1 - spent), LEAST_SCALE**2)
        return replace(self, dispersion=own, scale=own)

    def law(self, mean: Floats, variance: Floats) -> Any:
        return _stats.gamma(mean**2 / variance, scale=variance / mean)


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "student": Student,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "gamma": Gamma,
}
