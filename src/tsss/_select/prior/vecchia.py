"""Vecchia's likelihood, which needs no mesh: each value is kriged from a few earlier ones.

The order is random, so early values have distant neighbours, and all scales are met. With r the
error of such a prediction and σ²v its variance, -2 log likelihood is n log σ² + Σ log v for each
column, whose σ² is the mean of r² / v.
"""

from dataclasses import dataclass, replace

import numpy as np

from ... import _core
from ..._geometry.places import shuffled
from ..._geometry.points import Points
from ..._geometry.triangulation import Triangulation
from ..._model.spectra import Derivatives, Spectrum
from ..._model.variogram import tabulate
from ..._util.arrays import TINY, Floats, Integers, evenly
from .objective import DerivativeLimits, Objective, Slopes

NEIGHBOURS = 16
# The density of the data is judged from the distance to this neighbour.
DENSITY_NEIGHBOUR = 6
# A start has a degree of freedom for this many points, and this many harmonics within its range.
START_POINTS, START_HARMONICS = 8, 3
# The constant has at least the energy that the other orders give a wave with this share of the L
# that spans the data. No likelihood can tell longer ranges apart.
LONGEST_WAVE = 0.01
# Each order keeps this share of the energy of some wave. With much less, the slope in its weight
# would come from waves far finer than the data, and mislead.
LEAST_SHARE = 3e-3
# A wave that spans some 30 of the data's spacings has this share of the L of their finest.
GAP_WAVE = 3e-3


@dataclass(frozen=True)
class Neighbourhoods:
    """Points in a random order, and the earlier neighbours of some of them.

    Attributes
    ----------
    values : (columns, n) array
        About their means.
    variances : (n,) array
        The inverse weights.
    targets : (m,) array of int
    neighbours : (m, NEIGHBOURS) array of int
        The nearest first, and -1 for none.
    """

    points: Floats
    values: Floats
    variances: Floats
    targets: Integers
    neighbours: Integers

    @classmethod
    def of(cls, points: Floats, values: Floats, weights: Floats) -> "Neighbourhoods":
        """With no targets yet. `values` are (n, columns)."""
        order, none = shuffled(points), np.empty((0, NEIGHBOURS), dtype=np.int32)
        ordered = np.ascontiguousarray(values[order].T, dtype=float)
        return cls(points.take(order, axis=0), ordered, 1 / weights[order], none[:, 0], none)

    def around(self, most: int, barriers: Triangulation | None, threads: int) -> "Neighbourhoods":
        """With up to so many targets. A neighbour must be in sight within any `barriers`."""
        targets = evenly(len(self.points), most)
        locator = None if barriers is None else barriers.locator
        found = _core.earlier_neighbours(self.points, targets, NEIGHBOURS, locator, threads)
        return replace(self, targets=targets, neighbours=found)[np.flatnonzero(found[:, 0] >= 0)]

    def __getitem__(self, targets: Integers) -> "Neighbourhoods":
        neighbours = self.neighbours.take(targets, axis=0)
        return replace(self, targets=self.targets[targets], neighbours=neighbours)

    @property
    def places(self) -> Points:
        return Points(self.points.take(self.targets, axis=0))

    def densities(self) -> Floats:
        """The points to a unit of area, round the targets that have enough neighbours."""
        full = self[np.flatnonzero(self.neighbours[:, DENSITY_NEIGHBOUR] >= 0)]
        steps = full.places.array - self.points[full.neighbours[:, DENSITY_NEIGHBOUR]]
        discs = np.pi * np.einsum("nx,nx->n", steps, steps) * full.targets / len(self.points)
        return DENSITY_NEIGHBOUR / discs[discs > 0]


class NeighbourLikelihood(Objective[Slopes]):
    """A neighbourhood has the τ and ω of its target. `density` is the typical one of points.

    The loss falls by `lean` for each value, times the logarithm of the gradient's share in the
    energy of a wave as long as a gap.
    """

    has_stiffness = True

    def __init__(
        self,
        groups: list[Neighbourhoods],
        mesh: Triangulation,
        density: float,
        threads: int,
        lean: float = 0.0,
    ) -> None:
        self._lean = lean
        self._groups, self.mesh, self.threads = groups, mesh, threads
        self._homes = [np.maximum(mesh.find(group.places, threads), 0) for group in groups]
        self.counts = np.max([self._by_triangle(home) for home in self._homes], axis=0)
        fullest = max(groups, key=lambda group: len(group.points))
        self._finest, self._weight = 4 * np.pi * density, density * np.mean(1 / fullest.variances)
        self._limits = DerivativeLimits(
            np.ones(1), np.array([self._weight]), np.array([self._finest]), LEAST_SHARE
        )
        self._spanning = 1 / (fullest.points[:1000].var(axis=0).sum() + 1 / self._finest)

    def _by_triangle(self, home: Integers, values: Floats | None = None) -> Floats:
        return np.bincount(home, values, len(self.mesh)).astype(float, copy=False)

    def start(self, edf: float | None = None) -> Spectrum:
        low, high = START_HARMONICS * self._spanning, self._finest / START_POINTS
        shape = Derivatives(np.array([low * high, low + high, 1, 1 / self._finest]))
        return self.moved(shape.scaled(float(self._weight / shape.energy(high))), np.zeros(4))

    def step_limits(self, spectrum: Spectrum, found: Slopes) -> tuple[Floats, Floats]:
        return self._limits.step_limits(spectrum, found)

    def moved(self, spectrum: Spectrum, step: Floats) -> Spectrum:
        weights = self._limits.moved(spectrum, step).numbers
        longest = Derivatives.terms(LONGEST_WAVE * self._spanning)
        return Derivatives(np.append(max(weights[0], weights[1:] @ longest[1:]), weights[1:]))

    def evaluate(self, spectrum: Spectrum, stiffness: Floats, precision: Floats) -> Slopes:
        variogram, loss, variances = tabulate(spectrum), 0.0, []
        (slopes, shares), information = np.zeros((2, 5)), np.zeros((5, 5))
        squares, freedom = np.zeros((2, 2, len(self.mesh)))
        for group, home in zip(self._groups, self._homes, strict=True):
            local, n, nugget = stiffness[home], len(home), (stiffness / precision)[home]
            for values in group.values:
                arrays = (
                    group.points,
                    values,
                    group.variances,
                    group.targets,
                    group.neighbours,
                    nugget,
                )
                v, r = _core.krige(*arrays, *variogram, self.threads)
                scale = np.sqrt(local / v[0])
                variances.append(np.mean((r[0] * scale) ** 2) + TINY)
                loss += n * np.log(variances[-1]) - 2 * np.log(scale).sum()
                # From here on they are standardised, and their slopes relative.
                r *= scale / np.sqrt(variances[-1])
                z, pulls, parts = r[0], r[1:], v[1:] / v[0]
                z_squared, total = z**2, parts.sum(axis=1)
                slopes += parts @ z_squared - total - 2 * pulls @ z
                information += parts @ parts.T + 2 * pulls @ pulls.T - np.outer(total, total) / n
                shares += total
                squares[0] += self._by_triangle(home, z_squared)
                squares[1] += self._by_triangle(home, parts[4] * z_squared - 2 * z * pulls[4])
                freedom += self._by_triangle(home), self._by_triangle(home, parts[4])
        for sums in (squares, freedom):
            sums[1] = np.clip(sums[1], 0, sums[0])
            sums[0] -= sums[1]
        energies = spectrum.numbers * Derivatives.terms(GAP_WAVE * self._finest) * [0, 1, 1, 1]
        lean = self._lean * freedom.sum()
        loss -= lean * np.log(energies[1] / energies.sum())
        slopes[:4] -= lean * (np.eye(4)[1] - energies / energies.sum())
        information[1, 1] += lean * (1 - energies[1] / energies.sum())
        shares = np.maximum(shares[:4], TINY)
        return Slopes(
            float(loss),
            slopes[:4],
            information[:4, :4],
            shares,
            np.maximum(squares, TINY),
            freedom,
            np.array(variances),
            np.full(len(variances), shares.sum() / len(variances)),
        )
