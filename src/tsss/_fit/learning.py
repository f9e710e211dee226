"""The selector that estimates the prior by likelihood, with the mesh and degree if open."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from .._data.sketch import SiteSketch
from .._model.accumulation import accumulate
from .._model.energy import Energy
from .._model.sums import Groups, count_columns, renumbered
from .._posterior.posterior import Posterior
from .._select.mesh.direct import choice_in_space
from .._select.mesh.meshing import Start
from .._select.mesh.planning import choose_mesh, estimation_data
from .._select.mesh.search import MAX_UNKNOWNS
from .._select.penalty.criteria import REML
from .._select.prior.comparison import PriorComparison, count_unknowns
from .._select.prior.learning import (
    PriorChoice,
    estimation_columns,
    learn,
    learn_on_mesh,
    why_not_estimable,
)
from .._select.prior.preliminary import VecchiaEstimate
from .._select.settings import Settings
from .._util.messages import Advance, warn
from ..mesh import geometry
from ..space import MAX_BLOCK_ENTRIES, SplineSpace, block_entries
from .assembly import chosen_by
from .cautions import report
from .plan import Plan, pilot_space
from .reading import TrainingStatistics

# The sums that a fit in a space is to be solved on, if they are at hand.
Known = Callable[[SplineSpace], TrainingStatistics | None]


def uses_vecchia(settings: Settings) -> bool:
    """Whether a given mesh is too large to estimate a prior by fits."""
    if settings.mesh is None or not settings.learns:
        return False
    return count_unknowns(settings.space(settings.mesh, settings.pilot)) > MAX_UNKNOWNS


def _comparison(
    settings: Settings, sums_in: Callable[[SplineSpace], Groups], advance: Advance
) -> PriorComparison:
    center, threads = settings.model.center, settings.threads
    return PriorComparison(sums_in, center, threads, advance, settings.allows_power_law)


def _with_the_mesh(plan: Plan, advance: Advance) -> tuple[PriorChoice, Known]:
    settings, data = plan.settings, plan.rows.sample()
    plan.overview()
    start = Start.of(settings, data)
    sample = estimation_data(settings, data, start.mesh)
    sums_in = lru_cache(maxsize=1)(lambda space: accumulate(space, sample, 1, settings.threads))
    comparison = _comparison(settings, sums_in, advance)
    search = partial(choose_mesh, settings, sample, start, comparison)
    choice = learn(
        comparison, settings.space(start.mesh, settings.pilot), SiteSketch.of(sample), search
    )

    def known(space: SplineSpace) -> TrainingStatistics | None:
        if plan.folds or sample.n_columns < data.n_columns:
            return None
        return TrainingStatistics([space], [sums_in(space)], None, len(data), data.flat)

    return choice, known


def _by_vecchia(plan: Plan, advance: Advance) -> PriorChoice | None:
    """None if the data are too few or constant."""
    settings, data, statistics = plan.settings, plan.rows.sample(), plan.statistics
    assert statistics is not None
    space, pooled = statistics.spaces[0], [sums.pooled() for sums in statistics.groups[0]]
    center, threads = settings.model.center, settings.threads
    if why_not_estimable(space, pooled, center, statistics.sketch):
        return None
    inside = data[np.flatnonzero(geometry(space.mesh).find(data.points, threads) >= 0)]
    start = Start.of(settings, inside)
    vecchia = VecchiaEstimate.of(
        estimation_data(settings, inside, start.mesh), start, center, threads, advance
    )
    if vecchia is None:
        return None
    return choice_in_space(vecchia.varied_field(), space, lambda _: pooled, threads)


def _from_sums(settings: Settings, statistics: TrainingStatistics, advance: Advance) -> PriorChoice:
    spaces, first = statistics.spaces, pilot_space(statistics.spaces)
    if block_entries(first) > MAX_BLOCK_ENTRIES:
        raise ValueError(
            "this mesh is past the size limit for learning an energy from sums alone, as in a "
            'stream; pass the energy_ of a fit to some of the rows, or energy="hessian"'
        )
    pooled = [sums.pooled() for sums in statistics.groups[0]]
    columns = estimation_columns(spaces[0], pooled, settings.model.center)
    comparison = _comparison(
        settings, lambda space: renumbered(statistics.groups[spaces.index(space)], columns), advance
    )
    return learn(
        comparison, first, statistics.sketch, partial(learn_on_mesh, comparison, first, spaces)
    )


def _unlearned(posterior: Posterior) -> Posterior:
    warn(
        "no energy could be learned, as rounding prevailed: the fit uses "
        'energy="hessian", which may overshoot in gaps'
    )
    return posterior


def _planned(plan: Plan, choice: PriorChoice, known: Known, n_columns: int) -> Plan:
    """With the most likely prior. The others are to fall back on, and last of all the paper's."""
    if not choice.candidates:
        return replace(plan, settings=plan.settings.with_energy(Energy()), finish=_unlearned)
    (*others, (estimate, row)), settings = choice.candidates, plan.settings
    estimate = estimate if settings.penalties is None else estimate.for_given_penalty()
    settings = replace(
        settings.with_energy(estimate.energy).in_space(estimate.space), wants_errors=True
    )
    settings = settings if settings.asks_for_penalty(n_columns) else settings.at(estimate.penalty)

    def finish(posterior: Posterior) -> Posterior:
        if choice.has_converged is not None:
            report(posterior, choice.has_converged)
        if settings.fixed_penalty is None:
            return posterior
        table = choice.table.copy()
        table["penalty"][row], table["chosen"] = (
            settings.fixed_penalty,
            np.arange(len(table)) == row,
        )
        if posterior.known_goodness is not None:
            table["edf"][row] = posterior.known_goodness.edf.mean()
        return chosen_by(posterior, REML.name, table)

    fallback = partial(_planned, plan, replace(choice, candidates=others), known, n_columns)
    return replace(
        plan, settings=settings, statistics=known(estimate.space), finish=finish, fallback=fallback
    )


def settle_prior(plan: Plan, advance: Advance) -> Plan:
    settings, found = plan.settings, None
    if not settings.learns:
        return plan
    if settings.mesh is None:
        return _planned(plan, *_with_the_mesh(plan, advance), plan.rows.n_columns)
    if is_large := plan.source is not None and uses_vecchia(settings):
        plan = replace(
            plan, settings=settings.in_space(settings.space(settings.mesh, settings.pilot))
        )
    plan = plan.summed()
    statistics = plan.statistics
    assert statistics is not None
    plan.require_data(statistics.groups[0], statistics.flat)
    if is_large:
        found = _by_vecchia(plan, advance)
    choice = found or _from_sums(settings, statistics, advance)
    return _planned(plan, choice, lambda _: statistics, count_columns(statistics.groups[0]))
