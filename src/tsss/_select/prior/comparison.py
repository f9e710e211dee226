"""Learns an energy in one space after another, and keeps the most likely."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model.spectra import Spectrum
from ..._model.sums import Groups
from ..._solve import SolveError
from ..._util.messages import Advance
from ...space import SplineSpace, dimension_per_triangle, finest_waves, unknowns_per_triangle
from .estimate import PriorEstimate, estimate_in
from .likelihood import Evaluation, Likelihood
from .maximiser import LOADINGS, Maximiser, Optimum
from .spectral import DerivativesLikelihood, PowerLawLikelihood

# A larger space must gain this much in -2 log likelihood. One that is slow to solve must also
# gain this much for each value, which is what a prediction error smaller by 0.4% would.
LEAST_GAIN, WORTHWHILE = 2.0, 0.008
# Spaces with fewer unknowns than this are quick. In others, a search that starts from an earlier
# one's result takes at most this many rounds.
QUICK_UNKNOWNS, SLOW_ROUNDS = 9000, 3
# A power law competes if the best fit has fewer degrees of freedom than this, in spaces of at most
# this many unknowns.
SMOOTH_EDF, SMOOTH_UNKNOWNS = 200, 1400
# Derivatives spend about this many degrees of freedom for each that a very smooth field needs.
STEEP_WASTE = 2
# A signal that n values do not show is left this many degrees of freedom over n, within these
# limits: few values can hide much.
UNSEEN_EDF, UNSEEN_LIMITS = 100, (0.3, 4)


def count_unknowns(space: SplineSpace) -> float:
    """Roughly."""
    each = unknowns_per_triangle(space.degree, space.smoothness)
    return space.mesh.n_triangles * each * (1 if space.homogeneous else 2)


def is_quick(space: SplineSpace) -> bool:
    return count_unknowns(space) < QUICK_UNKNOWNS


def suits_power_law(found: Evaluation, space: SplineSpace) -> bool:
    """Whether a power law in this space may beat a fit with a spectrum of derivatives.

    That spectrum rises no faster than L³. Where its highest order has most of the say, the field
    may be smoother still, and the fit's degrees of freedom then overstate its detail.
    """
    edf, is_steep = found.edf.mean(), found.shares[-1] > found.shares[1:-1].sum()
    dimension = space.mesh.n_triangles * dimension_per_triangle(space.degree, space.smoothness)
    return bool(edf < SMOOTH_EDF or (is_steep and edf < STEEP_WASTE * dimension))


def higher_degrees(space: SplineSpace, degrees: Sequence[int]) -> list[int]:
    """Those to try next. Odd ones hold no constants, so a quick space keeps to any even ones."""
    higher = [degree for degree in degrees if degree > space.degree]
    even = [degree for degree in higher if degree % 2 == 0]
    return even if even and is_quick(space) else higher


@dataclass(frozen=True)
class SpaceOptimum(Optimum[Evaluation]):
    """What was found in a space."""

    space: SplineSpace


class PriorComparison:
    """`statistics` gives the sums in a space, of the columns that estimate the prior.

    Attributes
    ----------
    best : SpaceOptimum or None
    leaders : list
        Each estimate that was the best so far, with its row of the table.
    n_values : int
        How many values there are, over all those columns.
    """

    def __init__(
        self,
        statistics: Callable[[SplineSpace], Groups],
        center: bool,
        threads: int,
        advance: Advance,
        allows_power_law: bool = True,
    ) -> None:
        self._allows_power_law = allows_power_law
        self.statistics, self.center = statistics, center
        self._threads, self.advance = threads, advance
        self._rows: list[NDArray[Any]] = []
        self.n_values = 0
        self.leaders: list[tuple[PriorEstimate, int]] = []
        self.best: SpaceOptimum | None = None

    def margin(self, space: SplineSpace) -> float:
        """What this space must gain to be worth its size."""
        return LEAST_GAIN + (0 if is_quick(space) else WORTHWHILE * self.n_values)

    def _run(
        self,
        space: SplineSpace,
        family: Callable[[SplineSpace, Groups, bool, int], Likelihood],
        run: Callable[[Maximiser[Evaluation]], Optimum[Evaluation]],
    ) -> SpaceOptimum | None:
        groups = self.statistics(space)
        self.n_values = sum(sums.count * len(sums.columns) for sums in groups)
        try:
            with np.errstate(all="ignore"):
                likelihood = family(space, groups, self.center, self._threads)
                maximiser = Maximiser(likelihood, self.advance)
                learned = SpaceOptimum(**vars(run(maximiser)), space=space)
        except SolveError:
            return None
        spectrum, local = learned.parameters.spectrum, learned.parameters.logs @ LOADINGS
        estimate = estimate_in(space, likelihood.fullest, spectrum, local, maximiser.model)
        if self.best is None or learned.score < self.best.score:
            self.best = learned
            self.leaders.append((estimate, len(self._rows)))
        self._rows.append(estimate.row(learned.score, learned.found.edf.mean()))
        return learned

    def enter(
        self, space: SplineSpace, earlier: SpaceOptimum | Spectrum | None = None
    ) -> SpaceOptimum | None:
        """Learn the derivatives' weights, from what was found elsewhere. None if that fails."""
        if not isinstance(earlier, SpaceOptimum) or is_quick(space):
            return self._run(space, DerivativesLikelihood, lambda maximiser: maximiser.run(earlier))
        return self._run(
            space,
            DerivativesLikelihood,
            lambda maximiser: replace(maximiser.run(earlier, SLOW_ROUNDS), has_converged=True),
        )

    def assume(self, space: SplineSpace, has_signal: bool) -> None:
        """Make the winner a spectrum that owes nothing to the values."""
        self.best, self.leaders = None, []
        edf = None if has_signal else float(np.clip(UNSEEN_EDF / self.n_values, *UNSEEN_LIMITS))
        self._run(space, DerivativesLikelihood, lambda maximiser: maximiser.assume(edf))
        self.leaders = [
            (replace(estimate, prior=replace(estimate.prior, is_guess=True)), row)
            for estimate, row in self.leaders
        ]

    def climb(self, start: SpaceOptimum, spaces: Sequence[SplineSpace], least: float) -> None:
        """If a fit uses this share of its space, try these in turn, as long as they improve."""
        splines = finest_waves(start.space) @ start.found.surface.mesh.areas / (4 * np.pi)
        if start.found.edf.max() < least * splines:
            return
        for space in spaces:
            learned = self.enter(space, start)
            if learned is None or learned.score > start.score - self.margin(space):
                break
            start = learned

    def descend(self, start: SpaceOptimum, spaces: Sequence[SplineSpace]) -> bool:
        """Try the next lower degree among these, if it has room for the fit. Says whether it has.

        A higher degree then has nothing to add. A lower one leaves out waves that are only noise,
        and an odd one has no energy in a linear function. Like a higher one, it must win clearly.
        """
        lower = [space for space in spaces if space.degree < start.space.degree]
        if not (lower and is_quick(start.space)):
            return False

        def run(maximiser: Maximiser[Evaluation]) -> Optimum[Evaluation]:
            optimum = maximiser.run(start)
            return replace(optimum, score=optimum.score + LEAST_GAIN)

        leverage, space = start.found.leverage, lower[-1]
        # Σ leverage² / Σ leverage is what a triangle holds where the degrees of freedom are.
        room = dimension_per_triangle(space.degree, space.smoothness)
        if has_room := bool(leverage @ leverage < room * leverage.sum()):
            self._run(space, DerivativesLikelihood, run)
        return has_room

    def try_power_law(self, spaces: Sequence[SplineSpace]) -> None:
        """In the highest degree that is small enough, and even if it can be."""
        if not self._allows_power_law:
            return
        small = [space for space in spaces if count_unknowns(space) <= SMOOTH_UNKNOWNS]
        space = min(small, key=lambda s: (s.degree % 2, -s.degree), default=None)
        if space is not None and (self.best is None or suits_power_law(self.best.found, space)):
            is_even = self.best is not None and self.best.is_even
            family = partial(
                PowerLawLikelihood,
                is_even=is_even,
                like=self.best.parameters.spectrum if self.best else None,
            )
            edf = float(self.best.found.edf.mean()) if self.best else None
            self._run(
                space, family, lambda search: search.run(search.guess(edf), varies=not is_even)
            )

    @property
    def table(self) -> NDArray[Any]:
        """A row of `selection_` for each search."""
        return np.concatenate(self._rows) if self._rows else np.empty(0)
