"""The fit when no mesh is given, or an energy is to be learned on a large one."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from .._data.folds import Folds, count_bins, deal
from .._data.rows import Data
from .._data.sketch import SiteSketch
from .._data.sources import InMemory
from .._model.accumulation import accumulate, check_size
from .._model.priors.learned import LearnedEnergy
from .._model.spectra import PowerLaw
from .._model.sums import Groups, count_points
from .._posterior.posterior import Posterior
from .._select.mesh.direct import choice_in_space
from .._select.mesh.meshing import Start
from .._select.mesh.planning import choose_mesh, estimation_data
from .._select.mesh.search import MAX_UNKNOWNS, MeshSearch
from .._select.penalty.comparison import SpaceComparison
from .._select.penalty.path import MAX_KEPT_COLUMNS
from .._select.prior.comparison import PriorComparison, count_unknowns
from .._select.prior.learning import learn, why_not_estimable
from .._select.prior.preliminary import VecchiaEstimate
from .._select.settings import Settings
from .._util.arrays import evenly
from .._util.messages import progress_bar, warn
from .._util.threads import serial_blas
from ..mesh import Mesh, geometry
from ..space import SplineSpace
from .reading import (
    TrainingStatistics,
    already_reported,
    count_strays,
    read,
    require_data,
    within_domain,
)
from .solving import choose, fit_winner
from .training import fit_learned

HELD_BACK = (
    f"the search for a mesh stopped at its limit of {MAX_UNKNOWNS:,} unknowns, and the data "
    'support more; give a finer mesh or resolution, or use energy="auto", which goes much further'
)


def _search(settings: Settings, data: Data, overview: Groups, folds: Folds | None) -> Posterior:
    """With the energy that the settings hold."""
    k, threads = data.n_columns, settings.threads
    rules = settings.rules(count_points(overview).min(), folds)
    # A few evenly spaced columns choose the mesh, with one penalty.
    in_one_go = k == 1 or (k <= MAX_KEPT_COLUMNS and not settings.per_column)
    columns = evenly(k, MAX_KEPT_COLUMNS)
    sample = data if k <= MAX_KEPT_COLUMNS else replace(data, values=data.values[:, columns])
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        shared = rules if in_one_go else replace(rules, per_column=False)
        comparison = SpaceComparison(settings.model, shared, threads, advance)
        energy = settings.model.energy
        if isinstance(energy, LearnedEnergy) and isinstance(energy.spectrum, PowerLaw):
            for space in _own_spaces(settings, energy.mesh, data):
                comparison.enter(space, accumulate(space, sample, count_bins(folds), threads))
        else:
            search = MeshSearch(settings, sample, comparison)
            search.run()
            if search.is_held_back:
                warn(HELD_BACK)
        if not in_one_go:
            (path, choice), caution = comparison.winner(), comparison.caution
            if caution:
                warn(caution)
            check_size([path.space], folds, k)
            groups = accumulate(path.space, data, count_bins(folds), threads)
            comparison = SpaceComparison(settings.model, rules, threads, advance)
            comparison.enter(path.space, groups, float(choice.penalty[0]))
        return fit_winner(settings, comparison, data.flat, chose_mesh=True)


def _own_spaces(settings: Settings, mesh: Mesh, data: Data) -> list[SplineSpace]:
    """A power law needs a small space, so it keeps the mesh on which it was learned."""
    if (geometry(mesh).find(data.points)[data.used()] < 0).any():
        raise ValueError(
            "this energy is of the smooth kind, which keeps its own mesh, and some points lie "
            'outside that; pass a coarse mesh, or energy="auto" to learn another'
        )
    return settings.spaces(mesh)


def _learn(settings: Settings, data: Data, overview: Groups, folds: Folds | None) -> Posterior:
    threads, start = settings.threads, Start.of(settings, data)
    sample = estimation_data(settings, data, start.mesh)
    statistics = lru_cache(maxsize=1)(lambda space: accumulate(space, sample, 1, threads))
    first = settings.space(start.mesh, settings.pilot)
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        comparison = PriorComparison(
            statistics, settings.model.center, threads, advance, settings.allows_power_law
        )
        choice = learn(
            comparison,
            first,
            SiteSketch.of(sample),
            partial(choose_mesh, settings, sample, start, comparison),
        )

    def statistics_in(space: SplineSpace) -> TrainingStatistics:
        check_size([space], folds, data.n_columns)
        is_known = sample.n_columns == data.n_columns and folds is None
        own = statistics(space) if is_known else accumulate(space, data, count_bins(folds), threads)
        return TrainingStatistics([space], [own], folds, len(data), data.flat)

    return fit_learned(
        settings, choice, statistics_in, lambda own: _search(own, data, overview, folds)
    )


def fit_automatically(
    settings: Settings, data: Data, folds: Folds | None
) -> tuple[Posterior, TrainingStatistics]:
    """The fit, and what a stream would go on from."""
    data, strays = within_domain(settings, data)
    data = settings.model.observations.working_data(deal(data, folds, settings.seed))
    # One cheap pass finds bad data before the search meets them.
    overview = accumulate(
        SplineSpace(Mesh.octahedron(), 1, 0), replace(data, labels=None), 1, settings.threads
    )
    require_data(count_strays(overview, strays), data.flat)
    fitted = (_learn if settings.learns else _search)(settings, data, overview, folds)
    fitted = replace(fitted, groups=count_strays(fitted.groups, strays))
    return fitted, TrainingStatistics.of_fit(fitted)


def _vecchia_space(settings: Settings) -> SplineSpace | None:
    """The space on a given mesh, if that is too large to learn an energy by fits."""
    if settings.mesh is None or not settings.learns:
        return None
    space = settings.space(settings.mesh, settings.pilot)
    return space if count_unknowns(space) > MAX_UNKNOWNS else None


def uses_vecchia(settings: Settings) -> bool:
    return _vecchia_space(settings) is not None


def fit_by_vecchia(
    settings: Settings, data: Data, folds: Folds | None
) -> tuple[Posterior, TrainingStatistics] | None:
    """On a large given mesh. None if there is none, or the data are too few or constant."""
    if (space := _vecchia_space(settings)) is None:
        return None
    source, threads = InMemory(data, None), settings.threads
    statistics = read(settings, [space], source, folds, already_reported)
    require_data(statistics.groups[0], data.flat)
    pooled = [sums.pooled() for sums in statistics.groups[0]]
    if why_not_estimable(space, pooled, settings.model.center, statistics.sketch):
        return None
    inside = data[np.flatnonzero(geometry(space.mesh).find(data.points, threads) >= 0)]
    start = Start.of(settings, inside)
    sample = estimation_data(settings, inside, start.mesh)
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        if (
            vecchia := VecchiaEstimate.of(sample, start, settings.model.center, threads, advance)
        ) is None:
            return None
        choice = choice_in_space(vecchia.varied_field(), space, lambda _: pooled, threads)
    del inside, sample, vecchia
    fitted = fit_learned(
        settings, choice, lambda _: statistics, lambda own: choose(own, statistics)
    )
    return fitted, statistics
