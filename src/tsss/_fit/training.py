"""From statistics to a fit, on a given mesh."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._data.folds import Folds
from .._data.rows import MAX_SUMS
from .._data.screening import Screening
from .._data.sites import are_widespread
from .._data.sources import Inspect, Source
from .._model.accumulation import check_size, count_sums
from .._model.priors.hessian import HessianEnergy
from .._model.priors.width import density_of
from .._model.sums import Groups, count_columns
from .._posterior.posterior import Posterior
from .._select.penalty.choice import unscored_table
from .._select.penalty.comparison import space_key
from .._select.penalty.criteria import REML
from .._select.prior.comparison import PriorComparison
from .._select.prior.learning import (
    PriorChoice,
    estimation_columns,
    learn,
    learn_on_mesh,
    renumbered,
)
from .._select.settings import Settings, pilot_degree
from .._solve import SolveError
from .._util.arrays import Booleans, Floats
from .._util.messages import progress_bar, warn
from .._util.threads import serial_blas
from ..space import MAX_BLOCK_ENTRIES, SplineSpace, block_entries
from .cautions import report, settings_after
from .reading import TrainingStatistics, already_reported, read, require_data
from .solving import choose, solve_at

# Repeated sites are harmless if the fit has fewer degrees of freedom than this for each site, and
# their rows scatter by at least this share of its noise's variance.
HARMLESS_EDF, HARMLESS_SCATTER = 0.25, 0.5
# Densities that differ by less than this give the same width, to 2%.
UNLIKE_DENSITY = 1.08


def fit_learned(
    settings: Settings,
    choice: PriorChoice,
    statistics_in: Callable[[SplineSpace], TrainingStatistics],
    fit_otherwise: Callable[[Settings], Posterior],
) -> Posterior:
    """With the most likely energy that can be solved to full accuracy, or else the paper's."""
    for learned, row in reversed(choice.candidates):
        statistics = statistics_in(learned.space)
        own = settings_after(
            settings,
            learned.space,
            learned.energy,
            learned.penalty,
            count_columns(statistics.groups[0]),
        )
        with suppress(SolveError):
            fitted = choose(own, statistics, with_errors=not settings.is_draft)
            if choice.has_converged is not None:
                report(fitted, choice.has_converged)
            if own.fixed_penalty is None:
                return fitted
            table = choice.table.copy()
            table["penalty"][row], table["chosen"] = own.fixed_penalty, np.arange(len(table)) == row
            if fitted.known_goodness is not None:
                table["edf"][row] = fitted.known_goodness.edf.mean()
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


def _learn(settings: Settings, statistics: TrainingStatistics) -> Posterior:
    spaces, sketch = statistics.spaces, statistics.sketch
    pooled = [sums.pooled() for sums in statistics.groups[0]]
    columns = estimation_columns(spaces[0], pooled, settings.model.center)

    def statistics_in(space: SplineSpace) -> TrainingStatistics:
        return replace(statistics, spaces=[space], groups=[statistics.groups[spaces.index(space)]])

    def estimation_data(space: SplineSpace) -> Groups:
        return renumbered(statistics_in(space).groups[0], columns)

    first = _pilot(spaces)
    if block_entries(first) > MAX_BLOCK_ENTRIES:
        raise ValueError(
            "this mesh is past the size limit for learning an energy from sums alone, as in a "
            'stream; pass the energy_ of a fit to some of the rows, or energy="hessian"'
        )
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        comparison = PriorComparison(
            estimation_data,
            settings.model.center,
            settings.threads,
            advance,
            settings.allows_power_law,
        )
        choice = learn(comparison, first, sketch, lambda: learn_on_mesh(comparison, first, spaces))
    return fit_learned(settings, choice, statistics_in, lambda own: choose(own, statistics))


def _by_width(settings: Settings, fwhm: float, statistics: TrainingStatistics) -> Posterior:
    """The fullest columns set the energy. Sparser ones make up for that by their penalty."""
    space, groups = statistics.spaces[0], [sums.pooled() for sums in statistics.groups[0]]
    ground = density_of(space, max(groups, key=lambda sums: sums.count), fwhm)
    ground.warn_unless_carried(space, fwhm)
    energy, penalty = ground.energy(fwhm)
    own, penalties = settings.with_energy(energy), np.full(count_columns(groups), penalty)
    for sums in groups if len(groups) > 1 else ():
        logs = np.log(density_of(space, sums, fwhm).weights / ground.weights)
        if abs(log := np.average(logs, weights=sums.counts)) > np.log(UNLIKE_DENSITY):
            penalties[sums.columns] *= np.exp(log)
    if np.ptp(penalties) == 0:
        return choose(replace(own, penalties=penalties[:1]), statistics)
    table = unscored_table(space, np.unique(penalties), penalties.shape)
    table["chosen"] = table["penalty"][:, None] == penalties
    return solve_at(own, space, groups, penalties, statistics.flat, table)


def are_harmless(
    fitted: Posterior, n_sites: float, within: Floats | float, threads: int
) -> Booleans:
    """For each column of a fit to the rows, given the variance within their sites."""
    is_coarse = fitted.goodness(threads).edf < HARMLESS_EDF * n_sites
    return is_coarse & (within > HARMLESS_SCATTER * fitted.sigma(threads) ** 2)


def _repeats_do_harm(settings: Settings, statistics: TrainingStatistics, fitted: Posterior) -> bool:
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
) -> Posterior:
    """Choose among the spaces of `first` and any others, which come by rising degree."""
    require_data(first.groups[0], first.flat)
    if settings.fwhm is not None:
        return _by_width(settings, settings.fwhm, first)
    fitted = _learn(settings, first) if settings.learns else choose(settings, first, others)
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
) -> tuple[Posterior, TrainingStatistics]:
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
) -> tuple[Posterior, TrainingStatistics]:
    statistics = read_spaces(settings, spaces, source, folds, inspect)
    return train_spaces(settings, spaces, source, statistics)


def fit_like(
    settings: Settings, chosen: Posterior, source: Source, folds: Folds | None
) -> tuple[Posterior, TrainingStatistics]:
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
    fitted = solve_at(settings, chosen.space, groups, chosen.penalty, chosen.flat, chosen.selection)
    return replace(fitted, criterion=chosen.criterion), statistics
