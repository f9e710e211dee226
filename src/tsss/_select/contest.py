"""Learns an energy in one space after another, and keeps the most likely."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._model.statistics import Groups
from .._solve import SolveError
from .._util.messages import Advance
from ..space import SplineSpace, finest_waves, unknowns_per_triangle
from .ascent import Ascent, Learned
from .choice import unscored_table
from .families import DerivativesLikelihood, PowerLawLikelihood
from .likelihood import Likelihood

# A larger space must gain this much in -2 log likelihood. One that is slow to solve must also
# gain this much for each value, which is what a prediction error smaller by 0.4% would.
LEAST_GAIN, WORTHWHILE = 2.0, 0.008
# Spaces with fewer unknowns than this are quick. In others, a search that starts from an earlier
# one's result takes at most this many rounds.
QUICK_UNKNOWNS, SLOW_ROUNDS = 9000, 3
# There, a higher degree is tried only if the fit uses this share of the degrees of freedom.
CROWDED = 0.15
# A power law competes if the best fit has fewer degrees of freedom than this, in spaces of at most
# this many unknowns.
SMOOTH_EDF, SMOOTH_UNKNOWNS = 200, 1400
# A signal that n values do not show is left this many degrees of freedom over n, within these
# limits: few values can hide much.
UNSEEN_EDF, UNSEEN_LIMITS = 100, (0.3, 4)


def count_unknowns(space: SplineSpace) -> float:
    """Roughly."""
    each = unknowns_per_triangle(space.degree, space.smoothness)
    return space.mesh.n_triangles * each * (1 if space.homogeneous else 2)


def is_quick(space: SplineSpace) -> bool:
    return count_unknowns(space) < QUICK_UNKNOWNS


def higher_degrees(space: SplineSpace, degrees: Sequence[int]) -> list[int]:
    """Those to try next. Odd ones hold no constants, so a quick space keeps to any even ones."""
    higher = [degree for degree in degrees if degree > space.degree]
    even = [degree for degree in higher if degree % 2 == 0]
    return even if even and is_quick(space) else higher


class Contest:
    """`statistics` gives the sums in a space, of the columns that are to teach.

    Attributes
    ----------
    leaders : list
        Each result that was the best so far, with its row of the table.
    n_values : int
        How many values there are, over all those columns.
    """

    def __init__(
        self,
        statistics: Callable[[SplineSpace], Groups],
        center: bool,
        threads: int,
        advance: Advance,
    ) -> None:
        self.statistics, self.center = statistics, center
        self._threads, self._advance = threads, advance
        self._rows: list[NDArray[Any]] = []
        self.n_values = 0
        self.leaders: list[tuple[Learned, int]] = []

    @property
    def best(self) -> Learned | None:
        return self.leaders[-1][0] if self.leaders else None

    def margin(self, space: SplineSpace) -> float:
        """What this space must gain to be worth its size."""
        return LEAST_GAIN + (0 if is_quick(space) else WORTHWHILE * self.n_values)

    def _run(
        self, space: SplineSpace, family: type[Likelihood], run: Callable[[Ascent], Learned]
    ) -> Learned | None:
        groups = self.statistics(space)
        self.n_values = sum(sums.count * len(sums.columns) for sums in groups)
        try:
            with np.errstate(all="ignore"):
                learned = run(
                    Ascent(family(space, groups, self.center, self._threads), self._advance)
                )
        except SolveError:
            return None
        row = unscored_table(space, np.array([learned.penalty]))
        row["edf"], row["score"] = learned.found.edf.mean(), learned.score
        if self.best is None or learned.score < self.best.score:
            self.leaders.append((learned, len(self._rows)))
        self._rows.append(row)
        return learned

    def enter(self, space: SplineSpace, earlier: Learned | None = None) -> Learned | None:
        """Learn the derivatives' weights, from what another space did. None if that fails."""
        if earlier is None or is_quick(space):
            return self._run(space, DerivativesLikelihood, lambda ascent: ascent.run(earlier))
        return self._run(
            space,
            DerivativesLikelihood,
            lambda ascent: replace(ascent.run(earlier, SLOW_ROUNDS), has_converged=True),
        )

    def assume(self, space: SplineSpace, has_signal: bool) -> None:
        """Make the winner a spectrum that owes nothing to the values."""
        self.leaders = []
        edf = None if has_signal else float(np.clip(UNSEEN_EDF / self.n_values, *UNSEEN_LIMITS))
        self._run(space, DerivativesLikelihood, lambda ascent: ascent.assume(edf))

    def climb(self, start: Learned, spaces: Sequence[SplineSpace]) -> None:
        """Try these spaces in turn, for as long as they improve. A slow one must be needed."""
        splines = finest_waves(start.space) @ start.found.surface.mesh.areas / (4 * np.pi)
        if not is_quick(start.space) and start.found.edf.max() < CROWDED * splines:
            return
        for space in spaces:
            learned = self.enter(space, start)
            if learned is None or learned.score > start.score - self.margin(space):
                break
            start = learned

    def try_power_law(self, spaces: Sequence[SplineSpace]) -> None:
        """In the highest degree that is small enough, and even if it can be."""
        small = [space for space in spaces if count_unknowns(space) <= SMOOTH_UNKNOWNS]
        space = min(small, key=lambda s: (s.degree % 2, -s.degree), default=None)
        if space is not None and (self.best is None or self.best.found.edf.mean() < SMOOTH_EDF):
            self._run(space, PowerLawLikelihood, Ascent.run)

    def table(self, chosen: int) -> NDArray[Any]:
        """A row of `selection_` for each search."""
        table = np.concatenate(self._rows)
        table["chosen"] = np.arange(len(table)) == chosen
        return table
