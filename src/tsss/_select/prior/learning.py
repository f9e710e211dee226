"""Learning an energy from statistics, and telling the user what could not be learned."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._data.sketch import SiteSketch
from ..._model.equations import CANCELLATION, levels, squares_about_levels
from ..._model.sums import Groups, Sums, count_columns
from ..._util.arrays import TINY, Floats, Integers, evenly
from ..._util.messages import warn
from ...mesh import geometry
from ...space import SplineSpace
from ..penalty.path import MAX_KEPT_COLUMNS
from .comparison import PriorComparison, higher_degrees, is_quick
from .estimate import PriorEstimate

# Fewer sites than this cannot show a spectrum.
LEAST_SITES = 10
# A signal must gain this much, in -2 log likelihood, over noise alone.
SIGNAL_EVIDENCE = 6.0
# A field with the share f of the variance and the correlation c gains about f² Σ c² / 2 over pairs
# of sites. At a range of a twentieth of the region that is (nf / 40)² for n sites, so it stays
# under that evidence up to an f of about this over n, but no more than the second.
UNSEEN_SITES, MOST_UNSEEN = 100, 0.5
# This many of the columns that are used are picked for their clear signal, lest one be overlooked.
CLEAREST = 2
# Values are constant if their squares about the mean are under this share of those about zero.
CONSTANT = 1e-28
# On a mesh that is slow, a higher degree is tried only if the fit uses this share of the space.
CROWDED = 0.15

Statistics = Callable[[SplineSpace], Groups]


@dataclass(frozen=True)
class PriorChoice:
    """What learning ends with.

    Attributes
    ----------
    candidates : list
        Each with its row of the table. The last is the best, and the others are to fall back on.
    has_converged : bool or None
        None if nothing was learned, and the user has been told.
    """

    candidates: list[tuple[PriorEstimate, int]]
    table: NDArray[Any]
    has_converged: bool | None


def column_variances(space: SplineSpace, groups: Groups, center: bool) -> Floats:
    """Of each column, at a weight of 1, about the level of each piece. Rounding counts as none."""
    mesh, variances = geometry(space.mesh), np.zeros(count_columns(groups))
    for sums in groups:
        squares = squares_about_levels(mesh, sums, levels(mesh, sums, center))
        rounding = CONSTANT * sums.weights.sum() * sums.shift**2
        rounding += CANCELLATION * sums.squares.sum(axis=0)
        variances[sums.columns] = np.where(squares > rounding, squares / sums.count, 0)
    return variances


def estimation_columns(space: SplineSpace, groups: Groups, center: bool) -> Integers:
    """A few columns that vary: those that differ most between triangles, and evenly spaced ones."""
    variances = column_variances(space, groups, center)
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


def why_not_estimable(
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
    if not column_variances(space, groups, center).any():
        return (
            "the values are constant, so the field's range and spread and the noise cannot be "
            "learned: the fit is that constant"
        )
    return None


def learn_on_mesh(
    comparison: PriorComparison, pilot: SplineSpace, spaces: list[SplineSpace]
) -> None:
    """Among spaces on one mesh, by rising degree."""
    first = comparison.enter(pilot)
    if first is not None and not comparison.descend(first, spaces):
        higher = higher_degrees(pilot, [space.degree for space in spaces])
        comparison.climb(
            first,
            [space for space in spaces if space.degree in higher],
            0 if is_quick(pilot) else CROWDED,
        )
    comparison.try_power_law(spaces)


def _with_doubt(
    candidates: list[tuple[PriorEstimate, int]], sums: Sums, evidence: float
) -> list[tuple[PriorEstimate, int]]:
    """With the variance of a signal of short range that may have been taken for noise.

    The clearer the signal that was found, the less likely it is that the data missed its range.
    """
    share = UNSEEN_SITES / sums.count * SIGNAL_EVIDENCE / max(evidence, SIGNAL_EVIDENCE)
    variance = float(min(share, MOST_UNSEEN) * sums.count / sums.weights.sum())
    return [
        (replace(found, noise=replace(found.noise, hidden=variance)), row)
        for found, row in candidates
    ]


def learn(
    comparison: PriorComparison,
    first: SplineSpace,
    sketch: SiteSketch | None,
    search: Callable[[], PriorChoice | None],
) -> PriorChoice:
    """Run a search, unless there is nothing to learn in the first space, and warn.

    A search that gives no choice of its own has entered spaces into the comparison.
    """
    groups = comparison.statistics(first)
    if reason := why_not_estimable(first, groups, comparison.center, sketch):
        comparison.assume(first, has_signal=True)
        warn(reason)
        return PriorChoice(comparison.leaders, comparison.table, None)
    choice, best = search(), comparison.best
    if sketch and sketch.lies_on_a_line:
        warn(
            "the points lie on one line or circle, so how the field varies across it cannot be "
            "learned: it is taken to vary as it does along it"
        )
    if choice:
        return choice
    if best is None:
        return PriorChoice([], comparison.table, None)
    has_converged: bool | None = best.has_converged
    if (evidence := best.found.flat_loss - best.score) < SIGNAL_EVIDENCE:
        comparison.assume(first, has_signal=False)
        has_converged = None
        warn(
            "the data show no signal beyond their mean, so the field's range and spread cannot be "
            "learned: the fit stays near the mean, and its standard errors allow for a signal too "
            "weak or too fine to show"
        )
    candidates = _with_doubt(comparison.leaders, max(groups, key=lambda s: s.count), evidence)
    return PriorChoice(candidates, comparison.table, has_converged)
