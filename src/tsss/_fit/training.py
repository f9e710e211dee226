"""From statistics to a fit, on a given mesh."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.polynomial import PiecewisePolynomial
from .._inference.fitted import Fitted, GoodnessOfFit, by_penalty
from .._model.accumulation import MAX_SUMS, count_sums
from .._model.energy import HessianEnergy
from .._model.equations import NormalEquations
from .._model.learned import LearnedEnergy
from .._model.screening import Screening
from .._model.sites import are_widespread
from .._model.statistics import Groups, count_columns, count_points
from .._select.choice import unscored_table
from .._select.comparison import SpaceComparison, space_key
from .._select.contest import Contest
from .._select.criteria import REML
from .._select.folds import Folds
from .._solve import SolveError
from .._util.arrays import Booleans, Floats
from .._util.messages import progress_bar, warn
from .._util.threads import serial_blas
from ..space import SplineSpace
from .learning import learn, learn_on_mesh, renumbered, settings_after, teaching_columns
from .reading import TrainingStatistics, already_reported, check_size, read, require_data
from .settings import Settings, pilot_degree
from .sources import Inspect, Source

# Degrees that nobody listed are tried up to this far past the best: one odd and one even.
DEGREES_PAST_BEST = 2
# On a mesh smaller than this, in steradians, points that miss a linear function are no surprise.
MIN_AREA_TO_WARN = 0.1
# Repeated sites are harmless if the fit has fewer degrees of freedom than this for each site, and
# their rows scatter by at least this share of its noise's variance.
HARMLESS_EDF, HARMLESS_SCATTER = 0.25, 0.5


def _warn_if_undetermined(equations: NormalEquations, is_tied: bool) -> None:
    heaviest_is_pinned = equations.solver.gram.pinned[np.argmax(equations.weights)]
    if is_tied:
        warn(
            "with smoothness=0 and an odd degree the penalty does not tie vertices together, and "
            "the data miss some: the fit is the mean there; use smoothness=1 or an even degree"
        )
    elif heaviest_is_pinned and equations.discretisation.space.mesh.area > MIN_AREA_TO_WARN:
        warn(
            "the points lie on one circle or in too few places to determine a linear function: the "
            "fit is taken to be flat across them, and its standard errors leave that doubt out"
        )


def _solve(
    settings: Settings,
    all_equations: list[NormalEquations],
    penalty: Floats,
    flat: bool,
    selection: NDArray[Any],
    goodness: GoodnessOfFit | None = None,
) -> Fitted:
    """The fit of every column at its penalty. A search's `goodness` is kept if it is accurate."""
    discretisation = all_equations[0].discretisation
    x: Floats = np.empty((discretisation.system.size, len(penalty)))
    offset = np.empty((discretisation.space.mesh.n_triangles, len(penalty)))
    sigma, is_learned = np.empty(len(penalty)), isinstance(settings.model.energy, LearnedEnergy)
    for equations in all_equations:
        columns, is_tied = equations.statistics.columns, False
        offset[:, columns] = equations.offset
        for at in by_penalty(penalty[columns]):
            factor = equations.solver.factor(float(penalty[columns[at[0]]]))
            if len(at) == len(penalty):  # Copies of many columns would cost more than the solve.
                solution = factor.solve(equations.rhs)
                x = solution.x
            else:
                solution = factor.solve(equations.rhs[:, at])
                x[:, columns[at]] = solution.x
            goodness = goodness if solution.is_sharp else None
            is_tied, route = is_tied or solution.factor.is_tied, solution.factor.name
            if solution.caution:
                warn(solution.caution)
        _warn_if_undetermined(equations, is_tied)
        if is_learned:
            sigma[columns] = equations.likeliest_sigma(x[:, columns])
    return Fitted(
        model=settings.model,
        space=discretisation.space,
        surface=PiecewisePolynomial.from_unknowns(discretisation.basis, x, offset),
        flat=flat,
        groups=[equations.statistics for equations in all_equations],
        penalty=penalty,
        route=route,
        criterion=None,
        selection=selection,
        domain=settings.domain,
        least_sigma=sigma if is_learned else None,
        known_goodness=goodness,
    )


def fit_winner(
    settings: Settings, comparison: SpaceComparison, flat: bool, chose_mesh: bool = False
) -> Fitted:
    path, choice = comparison.winner()
    # A search that chose the mesh has already done what the caution would advise.
    if choice.caution and not (chose_mesh and settings.penalties is None):
        warn(choice.caution)
    if comparison.caution:
        warn(comparison.caution)
    criterion = comparison.rules.criterion
    goodness = None if criterion.uses_folds else GoodnessOfFit(choice.edf, choice.deviance)
    fitted = _solve(settings, path.equations, choice.penalty, flat, comparison.table(), goodness)
    return replace(fitted, criterion=criterion.name)


def _solve_at(
    settings: Settings,
    space: SplineSpace,
    groups: Groups,
    penalty: Floats,
    flat: bool,
    selection: NDArray[Any],
) -> Fitted:
    with serial_blas:
        discretisation = settings.model.discretise(space, settings.threads)
        equations = [settings.model.equations(discretisation, sums.pooled()) for sums in groups]
        return _solve(settings, equations, penalty, flat, selection)


def _choose(
    settings: Settings, first: TrainingStatistics, others: Iterable[tuple[SplineSpace, Groups]] = ()
) -> Fitted:
    """With the energy that the settings hold."""
    space, groups, penalty = first.spaces[0], first.groups[0], settings.fixed_penalty
    if penalty is not None:
        penalties = np.full(count_columns(groups), penalty)
        table = unscored_table(space, penalties[:1])
        return _solve_at(settings, space, groups, penalties, first.flat, table)
    rules = settings.rules(count_points(groups).min(), first.folds)
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        comparison = SpaceComparison(settings.model, rules, settings.threads, advance)
        for space, groups in chain(zip(first.spaces, first.groups, strict=True), others):
            best = comparison.best.path.space.degree if comparison.best else space.degree
            if settings.degrees is None and space.degree > best + DEGREES_PAST_BEST:
                break
            comparison.enter(space, groups)
        return fit_winner(settings, comparison, first.flat)


def fit_learned(
    settings: Settings,
    contest: Contest,
    statistics_in: Callable[[SplineSpace], TrainingStatistics],
    fit_otherwise: Callable[[Settings], Fitted],
) -> Fitted:
    """With the most likely energy that can be solved to full accuracy, or else the paper's."""
    for learned, row in reversed(contest.leaders):
        statistics = statistics_in(learned.space)
        own = settings_after(settings, learned, count_columns(statistics.groups[0]))
        with suppress(SolveError):
            fitted = _choose(own, statistics)
            if own.fixed_penalty is None:
                return fitted
            table = contest.table(row)
            table["penalty"][row] = own.fixed_penalty
            return replace(fitted, criterion=REML.name, selection=table)
    fitted = fit_otherwise(settings.with_energy(HessianEnergy()))
    warn(
        "no energy could be learned, as rounding prevailed: the fit uses "
        'energy="hessian", which may overshoot in gaps'
    )
    return fitted


def _pilot(spaces: list[SplineSpace]) -> SplineSpace:
    degree = pilot_degree([space.degree for space in spaces], spaces[0].smoothness)
    return next(space for space in spaces if space.degree == degree)


def _learn(settings: Settings, statistics: TrainingStatistics) -> Fitted:
    spaces, sketch = statistics.spaces, statistics.sketch
    pooled = [sums.pooled() for sums in statistics.groups[0]]
    columns = teaching_columns(spaces[0], pooled, settings.model.center)

    def statistics_in(space: SplineSpace) -> TrainingStatistics:
        return replace(statistics, spaces=[space], groups=[statistics.groups[spaces.index(space)]])

    def teachers(space: SplineSpace) -> Groups:
        return renumbered(statistics_in(space).groups[0], columns)

    first = _pilot(spaces)
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        contest = Contest(teachers, settings.model.center, settings.threads, advance)
        learn(contest, first, sketch, lambda: learn_on_mesh(contest, first, spaces))
    return fit_learned(settings, contest, statistics_in, lambda own: _choose(own, statistics))


def are_harmless(fitted: Fitted, n_sites: float, within: Floats | float, threads: int) -> Booleans:
    """For each column of a fit to the rows, given the variance within their sites."""
    is_coarse = fitted.goodness(threads).edf < HARMLESS_EDF * n_sites
    return is_coarse & (within > HARMLESS_SCATTER * fitted.sigma(threads) ** 2)


def _repeats_do_harm(settings: Settings, statistics: TrainingStatistics, fitted: Fitted) -> bool:
    sketch = statistics.sketch
    if statistics.had_repeats:
        return True
    if not (sketch and sketch.has_repeats(fitted.space.mesh) and are_widespread(sketch.sizes)):
        return False
    return not are_harmless(fitted, sketch.n_sites, sketch.replicate_variance, settings.threads)[0]


def train(
    settings: Settings,
    first: TrainingStatistics,
    others: Iterable[tuple[SplineSpace, Groups]] = (),
) -> Fitted:
    """Choose among the spaces of `first` and any others, which come by rising degree."""
    require_data(first.groups[0], first.flat)
    fitted = _learn(settings, first) if settings.learns else _choose(settings, first, others)
    if settings.checks_repeats and settings.merges and _repeats_do_harm(settings, first, fitted):
        warn(
            "some sites are repeated, and from sums alone copies cannot be told from independent "
            "values: the fit may smooth too little, and its errors be too small; average each "
            "site's rows first, or pass them all to fit as NumPy arrays"
        )
    return fitted


def read_spaces(
    settings: Settings,
    spaces: list[SplineSpace],
    source: Source,
    folds: Folds | None,
    inspect: Inspect,
) -> TrainingStatistics:
    """In all the spaces. With too many responses for that, in the one that is needed first."""
    if folds or sum(count_sums(space, 1, source.n_columns) for space in spaces) <= MAX_SUMS:
        return read(settings, spaces, source, folds, inspect)
    for space in spaces:
        check_size([space], None, source.n_columns)
    first = _pilot(spaces) if settings.learns else spaces[0]
    return read(settings, [first], source, None, inspect)


def train_spaces(
    settings: Settings, spaces: list[SplineSpace], source: Source, statistics: TrainingStatistics
) -> tuple[Fitted, TrainingStatistics]:
    """From what `read_spaces` gave: the fit, and what a stream would go on from."""
    if len(statistics.spaces) == len(spaces):
        return train(settings, statistics), statistics
    later = ((s, read(settings, [s], source, None, already_reported).groups[0]) for s in spaces[1:])
    fitted = train(settings, statistics, later)
    return fitted, TrainingStatistics.of_fit(fitted)


def fit_spaces(
    settings: Settings,
    spaces: list[SplineSpace],
    source: Source,
    folds: Folds | None,
    inspect: Inspect = Screening.report,
) -> tuple[Fitted, TrainingStatistics]:
    statistics = read_spaces(settings, spaces, source, folds, inspect)
    return train_spaces(settings, spaces, source, statistics)


def fit_like(
    settings: Settings, chosen: Fitted, source: Source, folds: Folds | None
) -> tuple[Fitted, TrainingStatistics]:
    """Fit the source in the space and at the penalties that other data chose."""
    spaces = [chosen.space] if settings.mesh is None else settings.spaces(settings.mesh)
    statistics = read_spaces(settings, spaces, source, folds, already_reported)
    keys = [space_key(space) for space in statistics.spaces]
    if space_key(chosen.space) not in keys:
        statistics, keys = (
            read(settings, [chosen.space], source, None, already_reported),
            [space_key(chosen.space)],
        )
    groups = statistics.groups[keys.index(space_key(chosen.space))]
    fitted = _solve_at(
        settings, chosen.space, groups, chosen.penalty, chosen.flat, chosen.selection
    )
    return replace(fitted, criterion=chosen.criterion), statistics
