"""Responses that are being fitted at one smoothing after another.

Those of a linear model are solved at once. One of another family takes Newton's steps.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.rows import Data
from .._data.sources import Source
from .._util.arrays import TINY, Floats, evenly
from .discretisation import Discretisation
from .equations import NormalEquations
from .families import Family
from .medians import MOST_ROWS, LocalMedians
from .predictor import Predictor
from .solved import Solved
from .sums import Sums
from .working import Reading

MAX_HALVINGS = 25
# A step may raise the objective by this share, which is its rounding, and by this many times the
# scale.
ROUNDING, SLACK = 1e-11, 0.02
# A dispersion is learned from at most so many rows.
DISPERSION_ROWS = 200_000
# No line search guards the first step under a curved link, so no row asks for more than this.
FIRST_STEP = 5.0
# A row keeps next to no weight if its residual is this many times the noise's scale.
DROPPED = 12.0


class Estimate(NamedTuple):
    """θ, and (maps, their unknowns, columns) values of Px."""

    theta: Floats
    pulls: Floats

    @classmethod
    def of(cls, solved: Solved) -> "Estimate":
        return cls(solved.theta, solved.pulls())

    @property
    def energies(self) -> Floats:
        """(maps, columns) xᵀPx."""
        x = self.theta[: self.pulls[..., 0].size].reshape(self.pulls.shape)
        return np.maximum(np.einsum("juk,juk->jk", x, self.pulls), 0)


class Responses:
    """Columns of a linear model that share their sums.

    Attributes
    ----------
    solved : Solved
        The latest.
    distance : float
        How far that moved the fit: in standard errors, squared, for each row.
    noise : float
        A variance that the working values are known to show.
    """

    solved: Solved
    estimate: Estimate
    is_split = False

    def __init__(self, sums: Sums, family: Family) -> None:
        self.sums, self.family, self.distance, self.noise = sums, family, 0.0, 0.0
        self._next_family = family

    def solve(self, discretisation: Discretisation, penalty: float) -> None:
        self.solved = Solved(
            NormalEquations(discretisation, self.sums), penalty, is_lenient=self.is_split
        )
        self.estimate = Estimate.of(self.solved)

    @property
    def scales(self) -> Floats:
        """For each column, the noise's variance by which to choose the smoothing."""
        seen = np.fmax(self.solved.equations.likeliest_scale(self.solved.theta), self.noise) + TINY
        return np.array([self._next_family.smoothing_scale(scale) for scale in seen])

    def adapt(self) -> float:
        """Estimate any dispersion. Gives the change in the logarithm of a typical variance."""
        return 0.0

    def descend(self) -> None:
        """Move towards the latest solution, and sum the rows there."""


class Newton(Responses):
    """One column, from a start or else from its values. The sample shows the dispersion.

    Attributes
    ----------
    family : Family
        That of the sums.
    """

    def __init__(
        self,
        reading: Reading,
        source: Source,
        sample: Data,
        family: Family,
        start: Predictor | None,
    ) -> None:
        self.reading, self.source = reading, source
        used = sample.column(reading.like.columns[0]).used()
        self._sample = sample[used[evenly(len(used), DISPERSION_ROWS)]] if family.adapts else sample
        if start is None and not family.link.is_curved:
            medians = LocalMedians.of(self._sample.points, reading.values(self._sample))
            reading = replace(reading, medians=medians)
            family = reading.adapted(family, None, self._sample, 0.0)
        longest = FIRST_STEP if family.link.is_curved else np.inf
        careful = replace(reading, is_scoring=True, longest=longest)
        first = source.total(partial(careful.read, start, (family, family)))
        super().__init__(first.sums, family)
        self._loss = first.losses[1]
        self._last: Estimate | None = None
        self.is_split = reading.times is not None

    def restarted(self, reading: Reading) -> "Newton":
        """From the latest fit, with the rows read in another way."""
        return Newton(reading, self.source, self._sample, self.family, self.solved.predictor)

    def solve(self, discretisation: Discretisation, penalty: float) -> None:
        super().solve(discretisation, penalty)
        self.distance = np.inf
        if self._last is not None:
            squares = self.solved.equations.fitted_squares(self.solved.theta - self._last.theta)
            self.distance = float(squares[0]) / self.family.scale / self.sums.count

    def _adapted(self, solved: Solved, at: Predictor) -> Family:
        return self.reading.adapted(self.family, at, self._sample, solved.edf / self.sums.count)

    def adapt(self) -> float:
        if not self.family.adapts:
            return 0.0
        self._next_family = self._adapted(self.solved, self.solved.predictor)
        mean = np.array([np.mean(self.reading.values(self._sample)) + TINY**0.25])
        ratio = self._next_family.variance(mean) / self.family.variance(mean)
        return float(np.abs(np.log(ratio)).max())

    def descend(self) -> None:
        """As far as the objective falls. A shortened step shows nothing of the dispersion."""
        equations, last, goal = self.solved.equations, self._last, self.estimate
        penalties = self.solved.penalty * equations.discretisation.model.energies.ratios
        families, at = (self.family, self._next_family), self.solved.predictor
        for _ in range(MAX_HALVINGS):
            found = self.source.total(partial(self.reading.read, at, families))
            if last is None:
                break
            before = self._loss + penalties @ last.energies[:, 0]
            slack = ROUNDING * abs(before) + SLACK * self.family.scale
            if found.losses[0] + penalties @ goal.energies[:, 0] <= before + slack:
                break
            goal = Estimate(*((a + b) / 2 for a, b in zip(last, goal, strict=True)))
            families, at = (self.family,) * 2, Predictor.of(equations, goal.theta, equations.offset)
        self.sums, self._loss, self._last = found.sums, found.losses[1], goal
        self.family = self._next_family = families[1]

    def drops_region(self) -> bool:
        """Whether a family that discounts outliers has taken most rows of some region for them."""
        if self.family.link.is_curved:
            return False
        rows = self._sample[evenly(len(self._sample), MOST_ROWS)]
        left = self.reading.values(rows) - self.reading.link(self.solved.predictor, rows, 1)
        left = np.nan_to_num(left) * np.sqrt(rows.row_weights)
        return LocalMedians.of(rows.points, left, DROPPED * self.family.dispersion**0.5) is not None

    def rescored(self) -> tuple[Solved, Family]:
        """With the expected information, which gives the usual errors and degrees of freedom."""
        if not self.family.is_rescored:
            return self.solved, self.family
        at, reading = self.solved.predictor, replace(self.reading, is_scoring=True)
        sums = self.source.total(partial(reading.read, at, (self.family,) * 2)).sums
        equations = NormalEquations(self.solved.equations.discretisation, sums)
        solved = Solved(equations, self.solved.penalty)
        return solved, self._adapted(solved, at) if self.family.has_free_scale else self.family
