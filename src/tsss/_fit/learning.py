"""Learning an energy from statistics, and telling the user what could not be learned."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inference.fitted import Fitted
from .._inference.summary import REMEDIES, is_interpolating
from .._model.energy import Energy
from .._model.equations import CANCELLATION, levels, squares_about_levels
from .._model.learned import LearnedEnergy
from .._model.sketch import SiteSketch
from .._model.statistics import Groups, count_columns
from .._select.conclusion import Conclusion
from .._select.contest import Contest, higher_degrees, is_quick
from .._select.path import MAX_KEPT_COLUMNS
from .._util.arrays import TINY, Floats, Integers, evenly
from .._util.messages import warn
from ..mesh import geometry
from ..space import SplineSpace
from .settings import Settings

# Fewer sites than this cannot show a spectrum.
LEAST_SITES = 10
# A signal must gain this much, in -2 log likelihood, over noise alone.
SIGNAL_EVIDENCE = 6.0
# This many of the columns that teach are picked for their clear signal, so that none is overlooked.
CLEAREST = 2
# Values are constant if their squares about the mean are under this share of those about zero.
CONSTANT = 1e-28
# No noise is seen if its variance is under this share of the values', or the fit leaves under this
# share of their degrees of freedom.
NOISE_FREE, INTERPOLATING = 1e-6, 0.01
# Fewer values than this may well need most of their degrees of freedom.
MANY_VALUES = 200
# On a mesh that is slow, a higher degree is tried only if the fit uses this share of the space.
CROWDED = 0.15

Statistics = Callable[[SplineSpace], Groups]


@dataclass(frozen=True)
class Lesson:
    """What learning ends with.

    Attributes
    ----------
    candidates : list
        Each with its row of the table. The last is the best, and the others are to fall back on.
    has_converged : bool or None
        None if nothing was learned, and the user has been told.
    """

    candidates: list[tuple[Conclusion, int]]
    table: NDArray[Any]
    has_converged: bool | None


def _variances(space: SplineSpace, groups: Groups, center: bool) -> Floats:
    """Of each column, at a weight of 1, about the level of each piece. Rounding counts as none."""
    mesh, variances = geometry(space.mesh), np.zeros(count_columns(groups))
    for sums in groups:
        squares = squares_about_levels(mesh, sums, levels(mesh, sums, center))
        rounding = CONSTANT * sums.weights.sum() * sums.shift**2
        rounding += CANCELLATION * sums.squares.sum(axis=0)
        variances[sums.columns] = np.where(squares > rounding, squares / sums.count, 0)
    return variances


def teaching_columns(space: SplineSpace, groups: Groups, center: bool) -> Integers:
    """A few columns that vary: those that differ most between triangles, and evenly spaced ones."""
    variances = _variances(space, groups, center)
    varying = np.flatnonzero(variances)
    if len(varying) <= MAX_KEPT_COLUMNS:
        return varying if len(varying) else np.zeros(1, dtype=int)
    within = np.zeros(len(variances))
    for sums in groups:
        explained = sums.totals**2 / np.maximum(sums.weights, TINY)[:, None]
        left = max(sums.count - np.count_nonzero(sums.counts), 1)
        within[sums.columns] = (sums.squares - explained).sum(axis=0) / left
    clearest = np.argsort(within[varying] / variances[varying])[:CLEAREST]
    spaced = evenly(len(varying), MAX_KEPT_COLUMNS - CLEAREST)
    return varying[np.union1d(clearest, spaced)]


def renumbered(groups: Groups, columns: Integers) -> Groups:
    """Only those columns, counted from 0."""
    kept = [sums.pooled().restricted(np.intersect1d(sums.columns, columns)) for sums in groups]
    return [replace(s, columns=np.searchsorted(columns, s.columns)) for s in kept if len(s.columns)]


def hindrance(
    space: SplineSpace, groups: Groups, center: bool, sketch: SiteSketch | None
) -> str | None:
    """Why nothing can be learned, if that is plain."""
    n_sites: float = max(sums.count for sums in groups)
    n_sites = min(n_sites, sketch.n_sites) if sketch and sketch.n_sites else n_sites
    if n_sites < LEAST_SITES:
        return (
            f"the data lie at only {n_sites:.0f} site{'s' * (n_sites > 1)}, too few to learn the "
            "field's range and spread: both are guesses, and so are the standard errors between "
            "and beyond the sites"
        )
    if not _variances(space, groups, center).any():
        return (
            "the values are constant, so the field's range and spread and the noise cannot be "
            "learned: the fit is that constant"
        )
    return None


def learn_on_mesh(contest: Contest, pilot: SplineSpace, spaces: list[SplineSpace]) -> None:
    """Among spaces on one mesh, by rising degree."""
    if (first := contest.enter(pilot)) is not None:
        higher = higher_degrees(pilot, [space.degree for space in spaces])
        contest.climb(
            first,
            [space for space in spaces if space.degree in higher],
            0 if is_quick(pilot) else CROWDED,
        )
    contest.try_power_law(spaces)


def _shows_no_noise(fitted: Fitted) -> bool:
    variances, known = _variances(fitted.space, fitted.groups, center=True), fitted.known_goodness
    sigma = np.inf if fitted.least_sigma is None else fitted.least_sigma
    quiet = (sigma**2 < NOISE_FREE * variances) | (variances == 0)
    return bool(quiet.all() or (known and (known.edf > (1 - INTERPOLATING) * fitted.counts).all()))


def warn_if_interpolating(fitted: Fitted) -> None:
    """If the data chose that, and `report` has not said so."""
    if fitted.criterion is None or fitted.counts.max() < MANY_VALUES:
        return
    if isinstance(fitted.model.energy, LearnedEnergy) and _shows_no_noise(fitted):
        return
    known, table = fitted.known_goodness, fitted.selection
    edf = known.edf if known else np.mean(table["edf"][table["chosen"]])
    if is_interpolating(edf, np.maximum(fitted.counts, MANY_VALUES)):
        warn(f"the fit nearly interpolates, and removes little noise; {REMEDIES}")


def report(fitted: Fitted, has_converged: bool) -> None:
    """Warn of what could not be learned, as far as that needs no further factor."""
    if _shows_no_noise(fitted):
        warn(
            "no noise could be told from the signal, so its size was not learned: the fit nearly "
            f"interpolates, and sigma_ is only what the spline cannot follow; {REMEDIES}"
        )
    elif not has_converged:
        warn(
            "the search for the energy did not converge: the fit is the best that it found, but "
            "the field's range and spread, and the standard errors in gaps, are uncertain"
        )


def learn(
    contest: Contest,
    first: SplineSpace,
    sketch: SiteSketch | None,
    search: Callable[[], Lesson | None],
) -> Lesson:
    """Run a search, unless there is nothing to learn in the first space, and warn.

    A search that gives no lesson of its own has entered spaces into the contest.
    """
    if reason := hindrance(first, contest.statistics(first), contest.center, sketch):
        contest.assume(first, has_signal=True)
        warn(reason)
        return Lesson(contest.leaders, contest.table, None)
    lesson, best = search(), contest.best
    if sketch and sketch.lies_on_a_line:
        warn(
            "the points lie on one line or circle, so how the field varies across it cannot be "
            "learned: it is taken to vary as it does along it"
        )
    if lesson:
        return lesson
    if best is None or best.score <= best.found.flat_loss - SIGNAL_EVIDENCE:
        return Lesson(contest.leaders, contest.table, best.has_converged if best else None)
    contest.assume(first, has_signal=False)
    warn(
        "the data show no signal beyond their mean, so the field's range and spread cannot be "
        "learned: the fit stays near the mean, and its standard errors allow for little else"
    )
    return Lesson(contest.leaders, contest.table, None)


def settings_after(
    settings: Settings, space: SplineSpace, energy: Energy, penalty: float, n_columns: int
) -> Settings:
    """With the energy, the space and, unless another way was asked for, the penalty."""
    own = settings.with_energy(energy).in_space(space)
    is_asked = own.penalties is not None or own.criterion or (own.per_column and n_columns > 1)
    return own if is_asked else replace(own, penalties=np.array([penalty]))
