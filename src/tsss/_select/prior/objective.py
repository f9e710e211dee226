"""What a maximiser needs of a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np

from ..._geometry.triangulation import Triangulation
from ..._model.spectra import Derivatives, Spectrum
from ..._util.arrays import Floats

# One step multiplies the energy of a wave by at most this.
MAX_FACTOR = 8.0
# Each order keeps this share of the energy of some wave, so that the slope in its weight is known.
LEAST_SHARE = 1e-7
# On the finest waves, the energy stays between these multiples of the data's weight. Beyond them
# the noise, or else the signal, is lost in rounding.
SOFTEST, STIFFEST = 1e-5, 1e8


@dataclass(frozen=True)
class Slopes:
    """-2 log likelihood, and its slopes and average information in the logarithms of the numbers.

    Attributes
    ----------
    shares : (numbers,) array
        The degrees of freedom that each number governs.
    squares, freedom : (2, triangles) arrays
        The sums of squares of the signal and of the noise, in units of σ², and their expectations.
    variance, edf : (columns,) arrays
    """

    loss: float
    slopes: Floats
    information: Floats
    shares: Floats
    squares: Floats
    freedom: Floats
    variance: Floats
    edf: Floats


Found = TypeVar("Found", bound=Slopes, covariant=True)


class Objective(ABC, Generic[Found]):
    """Of a spectrum, and of τ and ω on the triangles of a mesh, which hold `counts` values."""

    has_stiffness: ClassVar[bool]
    mesh: Triangulation
    counts: Floats
    threads: int

    @abstractmethod
    def start(self, edf: float | None = None) -> Spectrum:
        """A spectrum for data of which only the places are known, with about this freedom."""

    @abstractmethod
    def step_limits(self, spectrum: Spectrum, found: Slopes) -> tuple[Floats, Floats]:
        """How far each number may move at once."""

    @abstractmethod
    def moved(self, spectrum: Spectrum, step: Floats) -> Spectrum:
        """For small steps, each number times 1 + step. The result can be solved with."""

    @abstractmethod
    def evaluate(self, spectrum: Spectrum, stiffness: Floats, precision: Floats) -> Found:
        """With τ and ω for each triangle. Raises SingularError if rounding prevails."""


class DerivativeLimits:
    """For regions with these counts of values, densities of weight, and finest waves."""

    def __init__(
        self, counts: Floats, density: Floats, finest: Floats, least_share: float = LEAST_SHARE
    ) -> None:
        self._least = least_share
        # What each order's finest waves would cost beside the data, at a weight of 1.
        self._relative = Derivatives.terms(finest) / density[:, None]
        self._shares, self._ceiling = counts / counts.sum(), STIFFEST / self._relative.max(axis=0)
        self._terms = Derivatives.terms(np.geomspace(1, finest.max() + 2, 20))

    def step_limits(self, spectrum: Spectrum, found: Slopes) -> tuple[Floats, Floats]:
        """An order with little say may grow until it has some. The mass always has its say."""
        shares = np.maximum(found.shares / found.shares.sum(), self._least)
        shares[0] = 1
        low = np.where(shares > 1 / 2, 1 / MAX_FACTOR, 1 / MAX_FACTOR**2) - 1
        high = np.minimum((MAX_FACTOR - 1) / shares, self._ceiling / spectrum.numbers - 1)
        return low, np.maximum(high, LEAST_SHARE)

    def moved(self, spectrum: Spectrum, step: Floats) -> Derivatives:
        weights = spectrum.numbers * (1 + step)
        typical = np.exp(self._shares @ np.log(self._relative @ weights))
        weights[:] *= max(float(SOFTEST / typical), 1.0)
        least = self._least * ((self._terms @ weights)[:, None] / self._terms).min(axis=0)
        return Derivatives(np.minimum(np.maximum(weights, least), self._ceiling))
