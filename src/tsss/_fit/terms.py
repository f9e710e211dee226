"""Readies the sums of a model with terms, and its energies, for one another."""

from dataclasses import replace

import numpy as np

from .._model.energy import Energies
from .._model.identification import check_columns
from .._model.sums import Groups, Sums, common_means, compact
from .._select.settings import Settings
from .._util.arrays import Floats
from .._util.messages import warn
from ..mesh import geometry
from ..space import SplineSpace, dimension_per_triangle
from .plan import Plan

# A search for the penalties starts with a degree of freedom for so many rows, and with at most
# this share of the space.
ROWS_PER_EDF, SPACE_SHARE = 10, 0.4
# A varying term is far from centred if its mean is this many of its standard deviations from 0.
OFF_CENTRE = 5


def _centres(settings: Settings, groups: Groups) -> Floats:
    """Where a penalty is given for a known prior, it is for the columns as they are."""
    sums = groups[0]
    means = np.append(0, common_means(groups)[1 : sums.layout.n_maps])
    if settings.penalties is None or settings.learns:
        return means
    spreads = sums.about(sums.layout, np.append(means, sums.origin[len(means) :])).spreads
    for place in np.flatnonzero(np.abs(means) > OFF_CENTRE * spreads):
        warn(
            f"column {sums.layout.name(place)!r} lies far from 0, where the given penalty smooths "
            f"the surface; subtract its mean, {means[place]:.6g}, or leave the penalty to be chosen"
        )
    return 0 * means


def with_terms(settings: Settings, groups: Groups) -> tuple[Settings, Groups]:
    """With an energy for each map, and with the columns checked and about the maps' centres."""
    if not settings.terms.columns:
        return settings, groups
    groups, energies = compact(groups), settings.model.energies
    for sums in groups:
        check_columns(sums)
    layout, origin = groups[0].layout, groups[0].origin
    if len(energies.members) == 1:
        energies = Energies.of(energies.members[0], _centres(settings, groups))
    energies.check_count(layout.n_maps)
    origin = np.append(energies.centres, origin[layout.n_maps :])
    model = settings.model.with_energy(energies)
    return replace(settings, model=model), [sums.about(layout, origin) for sums in groups]


def first_penalties(plan: Plan, settings: Settings, space: SplineSpace, sums: Sums) -> Floats:
    """For each map, where a search starts: the plan's guess, or else a moderate one."""
    if plan.guess:
        return plan.guess(sums)
    size = dimension_per_triangle(space.degree, space.smoothness) * np.count_nonzero(sums.counts)
    edf = max(min(sums.count / ROWS_PER_EDF / sums.layout.n_maps, SPACE_SHARE * size), 1)
    pairs = zip(settings.model.energies.members, sums.map_weights.T, strict=True)
    return np.array([e.prior.penalty_for(w, geometry(space.mesh).areas, edf) for e, w in pairs])
