"""The fit when no mesh is given, or an energy is to be learned on a large one."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from .._fit.learning import Lesson, hindrance, learn, teaching_columns
from .._fit.reading import (
    TrainingStatistics,
    already_reported,
    check_size,
    count_strays,
    read,
    require_data,
    within_domain,
)
from .._fit.settings import Settings
from .._fit.solving import choose, fit_winner
from .._fit.sources import InMemory
from .._fit.training import fit_learned
from .._inference.fitted import Fitted
from .._model.accumulation import accumulate
from .._model.data import Data
from .._model.learned import LearnedEnergy
from .._model.sketch import SiteSketch
from .._model.spectra import PowerLaw
from .._model.statistics import Groups, count_points
from .._select.comparison import SpaceComparison
from .._select.contest import Contest, count_unknowns
from .._select.folds import Folds, count_bins, deal
from .._select.path import MAX_KEPT_COLUMNS
from .._solve import DENSE_LIMIT
from .._util.arrays import evenly
from .._util.messages import progress_bar, warn
from .._util.threads import serial_blas
from ..mesh import Mesh, geometry
from ..space import SplineSpace
from .direct import in_splines, lesson_of, plan_fit, plan_tiles
from .growth import Growth
from .meshing import Start
from .search import MAX_UNKNOWNS, MeshSearch
from .sizing import Sizing
from .survey import Survey

# A field with fewer degrees of freedom than this is simple.
SIMPLE_EDF = 200
# Fits have missed what a survey saw if their score for each value is worse by this, or if they have
# under this share of its degrees of freedom.
MISSED_SCORE, MISSED_SHARE = 0.05, 0.05
HELD_BACK = (
    f"the search for a mesh stopped at its limit of {MAX_UNKNOWNS:,} unknowns, and the data "
    'support more; give a finer mesh or resolution, or use energy="auto", which goes much further'
)


def _search(settings: Settings, data: Data, survey: Groups, folds: Folds | None) -> Fitted:
    """With the energy that the settings hold."""
    k, threads = data.n_columns, settings.threads
    rules = settings.rules(count_points(survey).min(), folds)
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


def _teachers(settings: Settings, data: Data, mesh: Mesh) -> Data:
    """The columns that are to teach."""
    data = replace(data, labels=None)
    if data.n_columns == 1:
        return data
    coarse = SplineSpace(mesh, 1, 0)
    groups = accumulate(coarse, data, 1, settings.threads)
    columns = teaching_columns(coarse, groups, settings.model.center)
    return data if len(columns) == data.n_columns else replace(data, values=data.values[:, columns])


def _is_overtaken(contest: Contest, survey: Survey) -> bool:
    """Whether the survey saw much that the fits so far have missed, as detail within clusters."""
    if contest.best is None or survey.is_averaged:
        return contest.best is None or contest.best.found.edf.mean() < MISSED_SHARE * survey.edf
    return contest.best.score / contest.n_values > survey.score + MISSED_SCORE


def _follow_survey(
    settings: Settings, survey: Survey, start: Start, contest: Contest, growth: Growth
) -> Lesson | None:
    """A detailed field gives its mesh directly. For a simple one, fits are cheap to compare."""
    is_direct = survey.is_detailed and settings.model.solver != "dense"
    if survey.is_smooth and survey.edf > SIMPLE_EDF:
        # The survey overrates its detail, and high degrees on a coarse mesh may do much better.
        growth.run(None, survey.score if is_direct else None)
        if not (growth.is_cut_short or _is_overtaken(contest, survey)):
            return None
    if is_direct:
        lesson = plan_fit(settings, survey, start, contest.statistics)
        # With its local factors, it may turn out to have only a few local features. And splines
        # with kinks follow a spectrum so loosely that they do better to learn their own.
        own = lesson.candidates[0][0]
        if own.edf > SIMPLE_EDF and (
            settings.smoothness or count_unknowns(own.space) > MAX_UNKNOWNS
        ):
            return lesson
    field = survey.even_field()
    grading = plan_tiles(settings, Sizing(field, survey.samples, settings.threads), start.grading)[
        0
    ]
    growth.run((grading, in_splines(field.spectrum, settings.smoothness)))
    return None


def _choose_mesh(settings: Settings, data: Data, start: Start, contest: Contest) -> Lesson | None:
    """Without a lesson, the choice is the contest's."""
    survey = Survey.of(data, start, settings.model.center, settings.threads, contest.advance)
    growth, lesson = Growth(settings, data, contest, start), None
    if survey is None:
        growth.run(None)
    else:
        lesson = _follow_survey(settings, survey, start, contest, growth)
    if growth.is_limited:
        warn(
            "larger spaces were left out of the choice: the dense solver's limit is "
            f"{DENSE_LIMIT} unknowns; use another solver"
        )
    return lesson


def _learn(settings: Settings, data: Data, survey: Groups, folds: Folds | None) -> Fitted:
    threads, start = settings.threads, Start.of(settings, data)
    sample = _teachers(settings, data, start.mesh)
    statistics = lru_cache(maxsize=1)(lambda space: accumulate(space, sample, 1, threads))
    first = settings.space(start.mesh, settings.pilot)
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        contest = Contest(
            statistics, settings.model.center, threads, advance, settings.allows_power_law
        )
        lesson = learn(
            contest,
            first,
            SiteSketch.of(sample),
            partial(_choose_mesh, settings, sample, start, contest),
        )

    def statistics_in(space: SplineSpace) -> TrainingStatistics:
        check_size([space], folds, data.n_columns)
        is_known = sample.n_columns == data.n_columns and folds is None
        own = statistics(space) if is_known else accumulate(space, data, count_bins(folds), threads)
        return TrainingStatistics([space], [own], folds, len(data), data.flat)

    return fit_learned(
        settings, lesson, statistics_in, lambda own: _search(own, data, survey, folds)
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


def _surveyed_space(settings: Settings) -> SplineSpace | None:
    """The space on a given mesh, if that is too large to learn an energy by fits."""
    if settings.mesh is None or not settings.learns:
        return None
    space = settings.space(settings.mesh, settings.pilot)
    return space if count_unknowns(space) > MAX_UNKNOWNS else None


def is_surveyed(settings: Settings) -> bool:
    return _surveyed_space(settings) is not None


def fit_surveyed(
    settings: Settings, data: Data, folds: Folds | None
) -> tuple[Fitted, TrainingStatistics] | None:
    """On a large given mesh. None if there is none, or the data are too few or constant."""
    if (space := _surveyed_space(settings)) is None:
        return None
    source, threads = InMemory(data, None), settings.threads
    statistics = read(settings, [space], source, folds, already_reported)
    require_data(statistics.groups[0], data.flat)
    pooled = [sums.pooled() for sums in statistics.groups[0]]
    if hindrance(space, pooled, settings.model.center, statistics.sketch):
        return None
    inside = data[np.flatnonzero(geometry(space.mesh).find(data.points, threads) >= 0)]
    start = Start.of(settings, inside)
    teachers = _teachers(settings, inside, start.mesh)
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        if (survey := Survey.of(teachers, start, settings.model.center, threads, advance)) is None:
            return None
        lesson = lesson_of(survey.varied_field(), space, lambda _: pooled, threads)
    del inside, teachers, survey
    fitted = fit_learned(
        settings, lesson, lambda _: statistics, lambda own: choose(own, statistics)
    )
    return fitted, statistics
