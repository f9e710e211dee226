"""The fit when no mesh is given."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from .._fit.learning import learn, teaching_columns
from .._fit.reading import (
    TrainingStatistics,
    check_size,
    count_strays,
    require_data,
    within_domain,
)
from .._fit.settings import Settings
from .._fit.training import fit_learned, fit_winner
from .._inference.fitted import Fitted
from .._model.accumulation import accumulate
from .._model.data import Data
from .._model.learned import LearnedEnergy
from .._model.sketch import SiteSketch
from .._model.spectra import PowerLaw
from .._model.statistics import Groups, count_points
from .._select.comparison import SpaceComparison
from .._select.contest import Contest
from .._select.folds import Folds, count_bins, deal
from .._select.path import MAX_KEPT_COLUMNS
from .._solve import DENSE_LIMIT
from .._util.messages import progress_bar, warn
from .._util.threads import serial_blas
from ..mesh import Mesh, geometry
from ..space import SplineSpace
from .growth import Growth, Start
from .search import MeshSearch


def _search(settings: Settings, data: Data, survey: Groups, folds: Folds | None) -> Fitted:
    """With the energy that the settings hold."""
    k, threads = data.n_columns, settings.threads
    rules = settings.rules(count_points(survey).min(), folds)
    # A few evenly spaced columns choose the mesh, with one penalty.
    in_one_go = k == 1 or (k <= MAX_KEPT_COLUMNS and not settings.per_column)
    columns = np.unique(np.linspace(0, k - 1, MAX_KEPT_COLUMNS).round().astype(int))
    sample = data if k <= MAX_KEPT_COLUMNS else replace(data, values=data.values[:, columns])
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        shared = rules if in_one_go else replace(rules, per_column=False)
        comparison = SpaceComparison(settings.model, shared, threads, advance)
        energy = settings.model.energy
        if isinstance(energy, LearnedEnergy) and isinstance(energy.spectrum, PowerLaw):
            for space in _own_spaces(settings, energy.mesh, data):
                comparison.enter(space, accumulate(space, sample, count_bins(folds), threads))
        else:
            MeshSearch(settings, sample, comparison).run()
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


def _learn(settings: Settings, data: Data, survey: Groups, folds: Folds | None) -> Fitted:
    threads, center, start = settings.threads, settings.model.center, Start.of(settings, data)
    coarse = SplineSpace(start.mesh, 1, 0)
    columns = teaching_columns(
        coarse, accumulate(coarse, replace(data, labels=None), 1, threads), center
    )
    is_all = len(columns) == data.n_columns
    sample = replace(data, values=data.values if is_all else data.values[:, columns], labels=None)
    statistics = lru_cache(maxsize=1)(lambda space: accumulate(space, sample, 1, threads))
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        contest = Contest(statistics, center, threads, advance)
        growth = Growth(settings, sample, contest, start)
        learn(contest, growth.first, SiteSketch.of(sample), growth.run)
    if growth.is_limited:
        warn(
            "larger spaces were left out of the choice: the dense solver's limit is "
            f"{DENSE_LIMIT} unknowns; use another solver"
        )

    def statistics_in(space: SplineSpace) -> TrainingStatistics:
        check_size([space], folds, data.n_columns)
        is_known = is_all and folds is None
        own = statistics(space) if is_known else accumulate(space, data, count_bins(folds), threads)
        return TrainingStatistics([space], [own], folds, len(data), data.flat)

    return fit_learned(
        settings, contest, statistics_in, lambda own: _search(own, data, survey, folds)
    )


def fit_automatically(
    settings: Settings, data: Data, folds: Folds | None
) -> tuple[Fitted, TrainingStatistics]:
    """The fit, and what a stream would go on from."""
    data, strays = within_domain(settings, data)
    data = settings.model.observations.working_data(deal(data, folds, settings.seed))
    # One cheap pass finds bad data before the search meets them.
    survey = accumulate(
        SplineSpace(Mesh.octahedron(), 1, 0), replace(data, labels=None), 1, settings.threads
    )
    require_data(count_strays(survey, strays), data.flat)
    fitted = (_learn if settings.learns else _search)(settings, data, survey, folds)
    fitted = replace(fitted, groups=count_strays(fitted.groups, strays))
    return fitted, TrainingStatistics.of_fit(fitted)
