"""What the rest of the package may ask of a family: how values scatter about their mean."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..._data.rows import Data, refuse_infinite
from ..._util.arrays import Booleans, Floats, first_row
from ..._util.imports import LateModule
from .links import LOG, Link

# Counts and proportions are moved this far inside their range. Then the best η is finite, also
# where all are 0 or the classes are separated. No mean above 1e-4 changes by a millionth.
INSET = 1e-10
# A row has at least this working weight. A floor changes the steps, and not where they end.
LEAST_WEIGHT = 1e-13
# A scale stays above this share of the values' spread.
LEAST_SCALE = 1e-7
# No more than this share of the rows' degrees of freedom counts as spent.
MOST_SPENT = 0.95
# Pearson's statistic for each degree of freedom is remarked on above this.
OVERDISPERSED = 1.5

stats = LateModule("scipy.stats")


class Working(NamedTuple):
    """Least squares with these weights, on η plus these steps, improves on η."""

    steps: Floats
    weights: Floats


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
    link: ClassVar[Link] = LOG
    # Whether one pass of least squares is the fit.
    is_linear: ClassVar[bool] = False
    adapts: ClassVar[bool] = False
    # Whether errors come from `scoring`, where that differs from `working`.
    is_rescored: ClassVar[bool] = False
    # Whether the scale is estimated.
    has_free_scale: ClassVar[bool] = False
    # The share of the rows' degrees of freedom beyond which no search for λ goes.
    most_spent: ClassVar[float] = MOST_SPENT
    # What the values must be.
    demand: ClassVar[str] = ""

    dispersion: float = 1.0
    scale: float = 1.0

    def faults(self, y: Floats) -> Booleans | None:
        """The values that it cannot give."""
        return None

    def check(self, data: Data) -> None:
        if (faults := self.faults(data.values)) is None:
            return
        refuse_infinite(data.values)
        if (faults := faults & (data.weights is None or data.weights > 0)).any():
            row = first_row(faults)
            raise ValueError(
                f"y is {data.values[row][faults[row]][0]:.9g} in row {row}, but the {self.name} "
                f"family needs {self.demand}"
            )

    def start(self, y: Floats, w: Any) -> Floats:
        """An η for each value by itself."""
        return self.link.of_mean(y)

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
        chance = self.law(mean, self.variance(mean) / w).cdf(y)
        return chance, chance

    def deviances(self, y: Floats, eta: Floats, w: Any) -> Floats:
        """The losses, less those of a fit that meets each value."""
        met = self.link.of_mean(y)
        met = np.where(np.isinf(met), np.sign(met) * -np.log(INSET), met)
        return self.losses(y, eta, w) - self.losses(y, met, w)

    def new_variance(self, noise: Floats, doubt: Floats) -> Floats:
        """Of a new value, from the noise's variance and that of the fitted mean."""
        return noise + doubt

    def smoothing_scale(self, seen: float) -> float:
        """The noise by which λ is chosen, if the working values show this much."""
        return self.scale

    def trust(self, y: Floats, eta: Floats, w: Any) -> Floats | None:
        """The share of its weight that each row keeps, if it discounts any."""
        return None

    def describe(self, dispersion: Floats, pearson: Floats) -> dict[str, str]:
        """Rows for a summary, from each response's dispersion and mean squared residual."""
        return {"family": f"{self.name}, {self.link.name} link"}
