"""Newton's steps for the fit, between which the penalties and any dispersion are learned."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._geometry.points import Points
from .._model.equations import CANCELLATION
from .._solve import SolveError
from .._util.arrays import TINY, Floats, evenly
from .._util.messages import Advance, no_progress
from ..mesh import geometry
from ..space import SplineSpace
from .equations import Centring, Equations, Estimate
from .families import Family
from .layout import Layout
from .predictor import Predictor
from .rows import Rows
from .stack import Smoothing, Stack
from .sums import Accumulator, TermSums

MAX_STEPS, MAX_HALVINGS = 150, 25
# Learning stops after so many steps, settled or not.
MAX_LEARNING = 60
# The fit has converged once a step moves it by under this many standard errors, squared, for each
# row. A step may raise the objective by this share, which is its rounding.
TOLERANCE, ROUNDING = 1e-13, 1e-11
# A dispersion is learned from at most so many rows, until it changes the weights by this share.
DISPERSION_ROWS, SETTLED = 200_000, 2e-3
# No more than this share of the rows' degrees of freedom counts as spent.
MOST_SPENT = 0.95
# A robust fit that spends more than this can meet most rows exactly, and call the rest outliers.
# A search stops within this factor of either limit.
ROBUST_SPENT, NO_ROOM = 0.4, 1.05
# A coefficient may vary by more than the data can show. So that its errors allow for that, its map
# keeps so many degrees of freedom, if there are so many rows to each.
UNSEEN_EDF, UNSEEN_ROWS = 4, 50
# A penalty is settled once a step promises under this in -2 log likelihood, and this for each
# degree of freedom.
NEGLIGIBLE, NEGLIGIBLE_SHARE = 0.02, 4e-4
# One step changes it by at most this factor, and all of them by this.
MAX_FACTOR, MAX_RANGE = 20.0, 1e9
# The steps of Fellner and Schall are short. They are lengthened by this at first, and then by what
# the last two show, within these limits.
FIRST_REACH, REACHES = 1.5, (0.7, 8.0)


@dataclass(frozen=True)
class Pass:
    """The working sums at some η, and its losses: under the last family, and under the next."""

    sums: TermSums
    losses: Floats

    def __add__(self, other: "Pass") -> "Pass":
        return Pass(self.sums + other.sums, self.losses + other.losses)


@dataclass(frozen=True)
class Reading:
    """How to sum rows. A family with a free scale takes the noise's local `precision` into account.

    If it `is_scoring`, the weights are the expected ones, and not Newton's. No row asks for
    a step over the `longest`.
    """

    space: SplineSpace
    layout: Layout
    shift: Floats
    precision: Floats | None
    outside: str
    is_scoring: bool = False
    longest: float = np.inf

    def _local(self, points: Points, family: Family) -> Any:
        if self.precision is None or not family.has_free_scale:
            return 1.0
        return self.precision[geometry(self.space.mesh).find(points)]

    def link(self, start: Predictor | None, family: Family, rows: Rows, threads: int) -> Floats:
        """Where the predictor has no value, or there is none, the family's start."""
        if start is None:
            return family.start(rows.y, rows.weights)
        eta = start.link(rows, threads)
        if np.isnan(eta).any():
            return np.where(np.isnan(eta), family.start(rows.y, rows.weights), eta)
        return eta

    def read(
        self, at: Predictor | None, families: tuple[Family, Family], rows: Rows, threads: int
    ) -> Pass:
        own, losses = Accumulator(self.space, self.layout, self.shift, threads), np.zeros(2)
        for _, block in rows.blocks(8 * self.layout.size):
            with np.errstate(all="ignore"):
                y, eta = block.y, self.link(at, families[1], block, threads)
                local = self._local(block.data.points, families[1])
                weights, shares = block.weights * local, 1 if block.shares is None else block.shares
                each = [
                    np.nansum(shares * own.losses(y, eta, weights))
                    for own in dict.fromkeys(families)
                ]
                work = families[1].scoring if self.is_scoring else families[1].working
                steps, working = work(y, eta, weights)
                steps = steps.clip(-self.longest, self.longest)
                steps += eta if block.offset is None else eta - block.offset
            losses += each[0], each[-1]
            own.add(block.with_values(steps, working * (shares / local)))
        sums = own.total(rows, self.outside)
        if rows.shares is not None:
            sums = replace(sums, counts=sums.counts * rows.shares[rows.data.used()].mean())
        return Pass(sums, losses)

    def adapted(self, family: Family, at: Predictor | None, rows: Rows, spent: float) -> Family:
        """To those rows, which all have a value and a weight."""
        if not family.adapts:
            return family
        eta = family.start(rows.y, rows.weights) if at is None else at.link(rows, 1)
        weights, held = rows.weights * self._local(rows.data.points, family), ~np.isnan(eta)
        weights = weights[held] if np.ndim(weights) else weights
        return family.adapted(rows.y[held], eta[held], weights, min(spent, MOST_SPENT))


def dispersion_rows(rows: Rows) -> Rows:
    used = rows.data.used()
    return rows[used[evenly(len(used), DISPERSION_ROWS)]]


class PenaltySearch:
    """Maximises the restricted likelihood: at its top, each map's λ xᵀPx / σ² is its freedom."""

    def __init__(self, start: Floats, patience: float, most: float = MOST_SPENT) -> None:
        """No step takes the fit past that share of the rows' degrees of freedom."""
        self._most = most
        self._limits, self._patience = (
            np.log(start) + np.log([[1 / MAX_RANGE], [MAX_RANGE]]),
            patience,
        )
        self._last: tuple[Floats, Floats] | None = None

    def step(self, equations: Equations, scale: float) -> Smoothing | None:
        """None if they are settled."""
        smoothing, freedom = equations.smoothing, equations.freedom.penalised
        rough = smoothing.penalties * equations.estimate.energies / scale
        logs, pull = np.log(smoothing.penalties), np.log((freedom + TINY) / (rough + TINY))
        reach = np.full(len(logs), FIRST_REACH)
        if self._last is not None:
            moved, fall = logs - self._last[0], self._last[1] - pull
            is_known = np.abs(moved) > 1e-3
            slope = np.where(is_known, fall / np.where(is_known, moved, 1), 1 / FIRST_REACH)
            reach = 1 / np.clip(slope, 1 / REACHES[1], 1 / REACHES[0])
        step = np.clip(reach * pull, -np.log(MAX_FACTOR), np.log(MAX_FACTOR))
        step = np.clip(logs + step, *self._limits) - logs
        # A thin plate's degrees of freedom go as 1 / √λ.
        room = self._most * equations.sums.count / max(equations.freedom.total, TINY)
        step = np.maximum(step, -2 * np.log(room) if room > NO_ROOM else 0)
        least = min(UNSEEN_EDF, equations.sums.count / UNSEEN_ROWS)
        floor = np.log(np.maximum(freedom[1:] / least, 1 / MAX_FACTOR))
        step[1:] = np.minimum(
            step[1:], np.maximum(FIRST_REACH * floor, self._limits[0, 1:] - logs[1:])
        )
        gain = np.abs(step * (freedom - rough)) / 2
        is_settled = gain < self._patience * (NEGLIGIBLE + NEGLIGIBLE_SHARE * freedom)
        is_settled[1:] &= (floor > -np.log(2)) | (step[1:] == 0)
        is_settled |= (freedom < NEGLIGIBLE) & (step > 0)
        self._last = logs, pull
        if is_settled.all():
            return None
        return smoothing.at(np.exp(logs + np.where(is_settled & (freedom < 1), 0, step)))


@dataclass(frozen=True)
class Outcome:
    """`trouble` says what did not converge, if anything."""

    equations: Equations
    family: Family
    trouble: str | None
    predictor: Predictor

    @classmethod
    def of(cls, equations: Equations, family: Family, trouble: str | None) -> "Outcome":
        predictor = Predictor.of(equations.stack.basis, equations.sums, equations.estimate)
        return cls(equations, family, trouble, predictor)


def likeliest_scale(equations: Equations) -> float:
    """Of Gaussian noise."""
    rough = equations.smoothing.penalties @ equations.estimate.energies
    left = equations.sums.count - equations.null_counts.sum() - len(equations.sums.layout.reported)
    left -= np.count_nonzero(equations.means[:, 0]) * (not equations.null_counts[0])
    squares = max(float(equations.residual_squares + rough), CANCELLATION * equations.total_squares)
    return squares / max(float(left), 1) + TINY


def _smoothing_scale(equations: Equations, family: Family, noise: float) -> float:
    """Real counts mostly scatter more than Poisson's, and the fit should not follow that."""
    return max(likeliest_scale(equations), noise, 1) if family.name == "poisson" else family.scale


@dataclass(frozen=True)
class Iteration:
    """`patience` is 0 for given penalties, 1 for the best, and more for a rough choice.

    `noise` is the variance that a plain fit saw in the working values.
    """

    centring: Centring
    solver: str
    patience: float
    advance: Advance = no_progress
    tolerance: float = TOLERANCE
    noise: float = 0.0

    def _solve(self, stack: Stack, sums: TermSums, smoothing: Smoothing) -> Equations:
        self.advance(1)
        own = stack.suited_to(smoothing.energies)
        return Equations(own, sums, smoothing, self.centring, self.solver)

    def linear(self, stack: Stack, sums: TermSums, smoothing: Smoothing, family: Family) -> Outcome:
        equations = self._solve(stack, sums, smoothing)
        if not self.patience:
            return Outcome.of(equations, family, None)
        search = PenaltySearch(smoothing.penalties, self.patience)
        for _ in range(MAX_LEARNING):
            if (better := search.step(equations, likeliest_scale(equations))) is None:
                return Outcome.of(equations, family, None)
            try:
                equations = self._solve(equations.stack, sums, better)
            except SolveError:
                break
        return Outcome.of(equations, family, "the search for the penalties")

    def newton(
        self,
        stack: Stack,
        smoothing: Smoothing,
        family: Family,
        first: Pass,
        total: Callable[[Callable[[Rows, int], Pass]], Pass],
        reading: Reading,
        sample: Rows,
    ) -> Outcome:
        """From a first pass. `total` makes the others, and the sample shows the dispersion."""
        most = ROBUST_SPENT if family.name == "student" else MOST_SPENT
        search = PenaltySearch(smoothing.penalties, self.patience, most) if self.patience else None
        seen, last, trouble, is_learning = first, None, None, bool(search or family.adapts)
        equations: Equations | None = None
        for count in range(MAX_STEPS):
            try:
                equations = self._solve(stack, seen.sums, smoothing)
            except SolveError:
                if equations is None:
                    raise
                return Outcome.of(equations, family, "the iteration")
            stack, goal, used, judge = equations.stack, equations.estimate, smoothing, family
            at = Predictor.of(stack.basis, seen.sums, goal)
            size = np.inf if last is None else equations.distance(last) / family.scale
            if is_learning:
                spent = equations.freedom.total / seen.sums.count
                family = reading.adapted(family, at, sample, spent)
                better = (
                    search.step(equations, _smoothing_scale(equations, family, self.noise))
                    if search
                    else None
                )
                smoothing = better or smoothing
                is_calm = size < NEGLIGIBLE_SHARE * max(self.patience, 1) * seen.sums.count
                change = _change(judge, family, sample) / max(self.patience, 1)
                is_learning = not (better is None and is_calm and change < SETTLED)
                if is_learning and count >= MAX_LEARNING:
                    is_learning, trouble = False, "the search for the penalties and the dispersion"
                if not is_learning and self.patience > 1:
                    return Outcome.of(equations, family, trouble)
            if not is_learning and size < self.tolerance * seen.sums.count:
                return Outcome.of(equations, judge, trouble)
            seen, last, family = self._descend(
                seen, last, goal, used, (judge, family), stack, partial(_read, total, reading)
            )
        assert equations is not None
        return Outcome.of(equations, family, "the iteration")

    def _descend(
        self,
        seen: Pass,
        last: Estimate | None,
        goal: Estimate,
        smoothing: Smoothing,
        families: tuple[Family, Family],
        stack: Stack,
        read: Callable[[Predictor, tuple[Family, Family]], Pass],
    ) -> tuple[Pass, Estimate, Family]:
        """As far towards the goal as the objective falls. A shortened step teaches nothing."""
        for _ in range(MAX_HALVINGS):
            found = read(Predictor.of(stack.basis, seen.sums, goal), families)
            if last is None:
                break
            before = seen.losses[1] + smoothing.penalties @ last.energies
            slack = ROUNDING * abs(before) + NEGLIGIBLE * families[0].scale
            if found.losses[0] + smoothing.penalties @ goal.energies <= before + slack:
                break
            goal, families = last.towards(goal, 0.5), (families[0], families[0])
        return found, goal, families[1]


def _read(
    total: Callable[[Callable[[Rows, int], Pass]], Pass],
    reading: Reading,
    at: Predictor,
    families: tuple[Family, Family],
) -> Pass:
    return total(partial(reading.read, at, families))


def _change(old: Family, new: Family, sample: Rows) -> float:
    """In the logarithm of a typical value's variance."""
    mean = np.array([np.mean(sample.y) if old.link == "log" else 0.5]) + TINY**0.25
    return float(np.abs(np.log(new.variance(mean) / old.variance(mean))).max())
