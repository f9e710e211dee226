"""Fits to data with repeated sites. The smoothing is chosen from the sites, not from the rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._data.folds import deal
from .._data.rows import Data
from .._data.sites import LEAST_REPEATED, MANY_REPEATED, Sites, are_widespread
from .._data.sketch import SiteSketch
from .._data.sources import Source
from .._model.site_effects import SiteEffects
from .._posterior.posterior import Posterior
from .._select.prior.learning import LEAST_SITES
from .._select.settings import Settings
from .._util.arrays import TINY, Booleans, Floats
from .._util.messages import held_warnings, warn
from ..mesh import geometry
from .assembly import chosen_by
from .learning import uses_vecchia
from .outliers import without_outliers
from .plan import Fit, Plan, Result
from .reading import TrainingStatistics

# Of more rows than this, a sketch of the sites first shows whether any repeat.
MANY_ROWS = 50_000
# Repeated sites are harmless if the fit has fewer degrees of freedom than this for each site, and
# their rows scatter by at least this share of its noise's variance.
HARMLESS_EDF, HARMLESS_SCATTER = 0.25, 0.5
# Replicates are taken as independent if their scatter is within this many standard errors of the
# noise's, though never under this share of it.
CHANCE, LEAST_INDEPENDENT = 2.5, 0.5
# The sites are fitted again if what that first fit showed changes a weight by more than this share.
REFIT = 0.1
# In the penalty of all, a site's redundancy counts up to this many times the geometric mean.
TYPICAL = 2.0
# Redundancy is uneven if fitting the rows would raise the error of their mean by this factor.
UNEVEN = 1.25


def _find_sites(settings: Settings, data: Data) -> Sites | None:
    """None also for data that the fit will refuse, so that it can name the rows."""
    used = data.used()
    inside = np.ones(len(used), dtype=bool)
    if settings.mesh is not None:
        inside = geometry(settings.mesh).find(data.points, settings.threads)[used] >= 0
    if (settings.outside == "raise" and not inside.all()) or np.isinf(data.values).any():
        return None
    if settings.has_improper_prior:
        return Sites.of(data, used[inside], are_widespread)
    return Sites.of(data, used[inside])


def as_fitted(settings: Settings, fitted: Posterior, source: Source) -> Source:
    """The training data, less any outliers, and with their sites as a linear fit took them."""
    if fitted.outliers:
        with held_warnings():
            source = without_outliers(settings, source)[0]
    if not (fitted.merged_rows or fitted.has_site_effects):
        return source
    data, shares = replace(source.sample(), layout=fitted.layout), fitted.model.site_shares
    if fitted.merged_rows and (
        sites := _find_sites(settings.with_energy(fitted.model.energy), data)
    ):
        data = sites.merged(shares[0])
    elif not fitted.families and (effects := SiteEffects.of(data)):
        data = effects.whitened(data, shares)
    return source.holding(data)


def _are_harmless(
    fitted: Posterior, n_sites: float, within: Floats | float, threads: int
) -> Booleans:
    """For each column of a fit to the rows, given the variance within their sites."""
    is_coarse = fitted.goodness(threads).edf < HARMLESS_EDF * n_sites
    return is_coarse & (
        within > HARMLESS_SCATTER * fitted.sigma(threads) ** 2 * (not fitted.families)
    )


def _typical_redundancy(sites: Sites, share: float) -> float:
    """The paper's estimator fits the rows, so its penalty and its variance grow by this factor.

    Weights that are r times too large multiply a mean's variance by Σr² / Σr.
    """
    each = sites.redundancy(share)
    each = np.minimum(each, TYPICAL * np.exp(np.log(each).mean()))
    return float(each @ each / each.sum())


def _estimate_share(sites: Sites, fitted: Posterior, threads: int, scale: float) -> float:
    """φ, from a fit that took it for 0. That fit's noise is σ² (1 - φ + φ mean(1/m))."""
    has_replicates = sites.freedom > 0
    within = sites.scatter[has_replicates] / sites.freedom[has_replicates]
    between = np.nan_to_num(fitted.sigma(threads)[has_replicates] ** 2) / scale
    total = between + within * (1 - np.mean(1 / sites.replicates))
    share = float(np.mean(np.minimum(within / np.maximum(total, TINY), 1)))
    left = max(fitted.counts.max() - fitted.goodness(threads).edf.max(), 1)
    error = np.sqrt(2 / sites.freedom.max() + 2 / left) * np.mean(1 / sites.replicates)
    return 1.0 if share > max(np.exp(-CHANCE * error), LEAST_INDEPENDENT) else share


def with_share(fitted: Posterior, share: float | None) -> Posterior:
    model = fitted.model
    if not model.prior.is_proper or model.noise.replicate_share == share:
        return fitted
    return fitted.with_model(model.with_energy(model.energy.with_noise(replicate_share=share)))


def _as_merged(result: Result, sites: Sites, data: Data, share: float) -> Result:
    """Records the merging, and counts what was missing by rows."""
    fitted, missing = result[0], np.count_nonzero(np.isnan(data.values), axis=0)
    if data.n_columns > 1:
        groups = [
            replace(
                sums.restricted(sums.columns[missing[sums.columns] == count]), missing=int(count)
            )
            for sums in fitted.groups
            for count in np.unique(missing[sums.columns])
        ]
        fitted = replace(fitted, groups=groups, known_errors=None)
    merged_rows = int(sites.rows.sum()) - len(sites.rows)
    return Result(replace(with_share(fitted, share), merged_rows=merged_rows), result.statistics)


def _choose_on_sites(
    settings: Settings, sites: Sites, fit: Callable[[Data], Result]
) -> tuple[Result, float] | None:
    """The fit to the sites, and φ. None if the rows are as good as independent."""

    def scale(share: float) -> float:
        return _typical_redundancy(sites, share) if settings.has_improper_prior else 1.0

    share, result = 1.0, None
    with held_warnings() as cautions:
        if sites.freedom.any() and len(sites.rows) >= LEAST_SITES:
            result = fit(sites.merged(0.0, scale(0.0)))
            share = _estimate_share(sites, result[0], settings.threads, scale(0.0))
    if np.average(1 / sites.redundancy(share), weights=sites.rows) > 1 - LEAST_REPEATED / 2:
        return None
    if result is None or np.abs(sites.redundancy(share) / sites.redundancy(0.0) - 1).max() > REFIT:
        return fit(sites.merged(share, scale(share))), share
    for caution in cautions:
        warn(caution)
    return result, 0.0


def _fit_if_harmless(
    settings: Settings, data: Data, sites: Sites, fit: Callable[[Data], Result]
) -> Result | None:
    """A few replicates, as on a grid's seam, mostly show themselves harmless in one fit."""
    are_few = len(sites.rows) > (1 - MANY_REPEATED) * sites.rows.sum()
    if not (are_few and sites.freedom.all() and (sites.copies == 1).all()):
        return None
    with held_warnings() as cautions:
        fitted, statistics = fit(data)
        within = sites.scatter / sites.freedom
        if not _are_harmless(fitted, len(sites.rows), within, settings.threads).all():
            return None
    for caution in cautions:
        warn(caution)
    return Result(fitted, statistics)


def _on_rows(plan: Plan, fit: Fit, chosen: Posterior, sites: Sites, share: float) -> Result:
    """The paper's estimator, with the smoothing and the noise that the sites showed."""
    each, scale = sites.redundancy(share), _typical_redundancy(sites, share)
    if np.sqrt(np.mean(each**2)) > UNEVEN * each.mean():
        warn(
            "some sites are repeated far more often than others, and the paper's energy weights "
            "every row alike: the fit leans to those sites, and its errors are too small there; "
            'use energy="auto", or average each site\'s rows first'
        )
    plan = plan if plan.settings.mesh is None else plan.summed()
    settings = plan.settings.with_energy(chosen.model.energy).in_space(chosen.space)
    fitted, statistics = fit(replace(plan, settings=settings, penalty=chosen.penalty))
    noise = chosen.sigma(settings.threads) / np.sqrt(scale)
    fitted = replace(fitted, redundancy=np.full(len(noise), scale), least_sigma=noise)
    return Result(chosen_by(fitted, chosen.criterion, chosen.selection), statistics)


def _merging(plan: Plan, fit: Fit) -> Result:
    """A plain model fits the sites' means."""
    settings, data = plan.settings, plan.rows.sample()
    sites, given = _find_sites(settings, data), settings.model.noise.replicate_share

    def fit_rows(rows: Data) -> Result:
        return fit(plan if rows is data else plan.with_rows(replace(rows, layout=data.layout)))

    if sites is None:
        return fit(plan)
    if given is not None and not settings.chooses:
        return _as_merged(fit_rows(sites.merged(given)), sites, data, given)
    if settings.has_improper_prior and (
        result := _fit_if_harmless(settings, data, sites, fit_rows)
    ):
        return result
    if (found := _choose_on_sites(settings, sites, fit_rows)) is None:
        fitted, statistics = fit(plan)
        return Result(with_share(fitted, None), statistics)
    result, share = found
    if result.posterior.model.prior.is_proper:
        return _as_merged(result, sites, data, share)
    return _on_rows(plan, fit, result.posterior, sites, share)


def _whitening(plan: Plan, fit: Fit) -> Result:
    """The rows of a site differ in their columns, so they get a random effect in common."""
    data, model = plan.rows.sample(), plan.settings.model
    if not (model.family.is_linear and (sites := SiteEffects.of(data))):
        return fit(plan)  # A family's weights change with its fit, so it does that as it goes.
    rows = sites.whitened(deal(data, plan.folds, plan.settings.seed), model.site_shares)
    fitted, statistics = fit(plan.with_rows(rows))
    return Result(replace(fitted, has_site_effects=True), statistics)


def _warn_if_harmful(plan: Plan, fitted: Posterior, statistics: TrainingStatistics | None) -> None:
    """Of rows that were taken for independent."""
    settings, mesh = plan.settings, fitted.space.mesh
    sketch = statistics.sketch if statistics else SiteSketch.of(plan.rows.sample(), mesh)
    if not (statistics and statistics.had_repeats):
        if not (sketch and sketch.has_repeats(mesh) and are_widespread(sketch.sizes)):
            return
        if _are_harmless(fitted, sketch.n_sites, sketch.replicate_variance, settings.threads)[0]:
            return
    if settings.is_plain:
        warn(
            "some sites are repeated, and from sums alone copies cannot be told from independent "
            "values: the fit may smooth too little, and its errors be too small; average each "
            "site's rows first, or pass them all to fit as NumPy arrays"
        )
    else:
        warn(
            "some sites are repeated, and their rows were taken for independent: the fit may "
            'smooth too little, and its errors be too small; with energy="auto" and all the rows '
            "in memory, each site gets noise of its own"
        )


def look_for_repeats(plan: Plan) -> tuple[Plan, bool]:
    """The plan, and whether it holds rows that may repeat sites.

    On a given mesh, the sums of many rows come first, and their sketch says whether to look closer.
    """
    settings, source = plan.settings, plan.source
    if source is None:
        return plan, False
    is_few = not source.is_lazy and (
        len(source) <= MANY_ROWS or not settings.model.family.is_linear
    )
    if is_few or settings.mesh is None or uses_vecchia(settings):
        return plan, True
    if not settings.model.family.is_linear:
        return plan, False
    plan = plan.summed()
    sketch = plan.statistics.sketch if plan.statistics else None
    if sketch and sketch.has_repeats(settings.mesh) and source.fits_in_memory:
        return plan.in_memory(), True
    return plan, False


def with_repeats(plan: Plan, fit: Fit) -> Result:
    """`fit` takes each row for an independent value."""
    settings, has_rows = plan.settings, False
    if not settings.minds_repeats:
        return fit(plan)
    if settings.is_plain or settings.model.has_site_noise:
        plan, has_rows = look_for_repeats(plan)
    if not has_rows:
        fitted, statistics = result = fit(plan)
        if settings.checks_repeats and (settings.is_plain or settings.chooses or settings.fwhm):
            _warn_if_harmful(plan, fitted, statistics)
        return result
    fitted, statistics = (_merging if settings.is_plain else _whitening)(
        plan.changed(checks_repeats=False), fit
    )
    if statistics and settings.mesh is not None:  # A stream may follow, and repeat these sites.
        sketch = statistics.sketch or SiteSketch.of(plan.rows.sample(), settings.mesh)
        statistics = replace(statistics, sketch=sketch, had_repeats=fitted.had_repeats)
    return Result(fitted, statistics)
