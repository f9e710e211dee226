"""Energies that are the same everywhere, by what they make of each spherical harmonic.

A harmonic of order l has L = l(l + 1) and the energy p(L), so its prior variance is σ² / λp(L).
There are L / 4π harmonics below L to a unit of area, which turns sums over them into integrals.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .._util.arrays import TINY, Floats
from .._util.imports import LateModule

# Integrals over L use these nodes. The last belongs to a wave of about 1 cm on the Earth.
NODES = np.concatenate([[0], 0.1 * 1e17 ** (np.arange(470) / 399)])
# Under a power law, no harmonic's energy is more than e to this power times the constant's.
MAX_EXPONENT = 100
# A search for a strength tries this many at once.
SEARCH_POINTS = 12

_special = LateModule("scipy.special")


def _steps(values: Floats) -> Floats:
    """∫ f dL / 4π from each node to the next, along the last axis. The last is 0."""
    return (values + np.roll(values, -1, axis=-1)) * np.diff(NODES, append=NODES[-1]) / (8 * np.pi)


@dataclass(frozen=True)
class Spectrum(ABC):
    """p(L), from a few positive numbers."""

    kind: ClassVar[str]
    length: ClassVar[int]
    numbers: Floats

    @abstractmethod
    def energy(self, waves: Any) -> Floats:
        """p at these values of L."""

    @abstractmethod
    def scaled(self, factor: float) -> Self: ...

    def variance_beyond(self, waves: Any) -> Floats:
        """The variance at a point, over σ² / λ, of the harmonics beyond each L."""
        return np.interp(waves, NODES, _steps(1 / self.energy(NODES))[::-1].cumsum()[::-1])

    def modes_passed(self, strength: Floats, finest: Any) -> Floats:
        """The degrees of freedom to a unit of area, ∫ ρ / (ρ + λp) dL / 4π up to L = finest.

        `strength` is ρ / λ, for ρ units of weight to a unit of area.
        """
        logs = np.log(np.where(strength > 0, strength, strength.max()))
        grid = np.arange(logs.min(), logs.max() + 1, 0.5)
        nodes = NODES[: np.searchsorted(NODES, np.max(finest)) + 1]
        passed = 1 / (1 + self.energy(nodes) * np.exp(-grid)[:, None])
        table = np.zeros((len(grid), len(nodes) + 1))
        table[:, 1:-1] = ((passed[:, 1:] + passed[:, :-1]) * np.diff(nodes / (8 * np.pi))).cumsum(
            axis=1
        )
        row, down = np.divmod(2 * (logs - grid[0]), 1)
        column, along = np.divmod(np.interp(finest, NODES, np.arange(len(NODES))), 1)
        flat, at = table.ravel(), (row * table.shape[1] + column).astype(int)
        low, high = ((1 - along) * flat[k] + along * flat[k + 1] for k in (at, at + table.shape[1]))
        return (strength > 0) * low ** (1 - down) * high**down

    def covariance(self, distances: Floats, finest: float) -> Floats:
        """Over σ² / λ, at distances in radians, of the harmonics from l = 1 up to L = finest.

        High orders are taken in bands, and Pₗ(cos d) as J₀((l + ½) d), which is Hilb's formula.
        """
        edges = np.unique(np.geomspace(1, np.sqrt(finest) + 2, 3000).round())
        orders = (edges[1:] + edges[:-1] - 1) / 2
        shares = np.diff(edges**2) / self.energy(orders * (orders + 1))
        return _special.j0(np.outer(distances, orders + 0.5)) @ shares / (4 * np.pi)


@dataclass(frozen=True)
class Derivatives(Spectrum):
    """The weights of ∫ s², and of the integrals of the squared derivatives of orders 1 to 3."""

    kind = "derivatives"
    length = 4

    @staticmethod
    def terms(waves: Any) -> Floats:
        """The energy of each order, along a new last axis."""
        hessian = waves * (waves + 1)
        return np.stack([np.ones_like(waves), waves, hessian, waves * hessian], axis=-1)

    def energy(self, waves: Any) -> Floats:
        return self.terms(np.asarray(waves, dtype=float)) @ self.numbers

    def scaled(self, factor: float) -> "Derivatives":
        return Derivatives(self.numbers * factor)


@dataclass(frozen=True)
class PowerLaw(Spectrum):
    """c, κ² and α in p(L) = c (1 + L/κ²)^α: a Matérn field of smoothness α - 1."""

    kind = "power law"
    length = 3

    def log_slopes(self, waves: Floats) -> Floats:
        """Of log p in the logarithms of the three numbers, along a new last axis."""
        _, knee, power = self.numbers
        slopes = -power * waves / (knee + waves), power * np.log1p(waves / knee)
        is_free = slopes[1] < MAX_EXPONENT
        return np.stack([np.ones_like(waves), *(is_free * slope for slope in slopes)], axis=-1)

    def energy(self, waves: Any) -> Floats:
        scale, knee, power = self.numbers
        return scale * np.exp(np.minimum(power * np.log1p(waves / knee), MAX_EXPONENT))

    def scaled(self, factor: float) -> "PowerLaw":
        return PowerLaw(self.numbers * [factor, 1, 1])


SPECTRA: dict[str, type[Spectrum]] = {Derivatives.kind: Derivatives, PowerLaw.kind: PowerLaw}
THIN_PLATE = Derivatives(np.array([0.0, 0.0, 1.0, 0.0]))


def strength_for(
    spectrum: Spectrum, weights: Floats, areas: Floats, finest: Any, edf: float
) -> float:
    """The λ at which regions with these weights have about `edf` degrees of freedom in all."""
    density = weights / areas
    held = density > 0
    density, areas, finest = density[held], areas[held], np.broadcast_to(finest, held.shape)[held]
    typical = np.exp(np.log(density).mean())
    # From where the finest wave passes to where the longest does not.
    low = np.log(typical / spectrum.energy(finest.max())) - 20
    high = np.log(typical / spectrum.energy(2.0)) + 20
    logs = np.array([low, high])
    # Each round tries the values that part the range evenly, all at once.
    for _ in range(2):
        logs = np.linspace(logs[0], logs[-1], SEARCH_POINTS)
        passed = spectrum.modes_passed(np.outer(np.exp(-logs), density), finest) @ areas
        at = int(np.clip(np.count_nonzero(passed > edf), 1, len(logs) - 1))
        logs, passed = logs[at - 1 : at + 1], passed[at - 1 : at + 1]
    return float(np.exp(np.interp(-np.log(edf + TINY), -np.log(passed + TINY), logs)))
