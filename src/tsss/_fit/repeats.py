"""Fits to data with repeated sites. The smoothing is chosen from the sites, not from the rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._data.folds import Folds
from .._data.rows import Data
from .._data.sites import LEAST_REPEATED, MANY_REPEATED, Sites, are_widespread
from .._data.sources import InMemory, Source
from .._model.priors.learned import LearnedEnergy, replicate_share
from .._posterior.posterior import Posterior
from .._select.prior.learning import LEAST_SITES
from .._select.settings import Settings
from .._util.arrays import TINY
from .._util.messages import held_warnings, warn
from ..domain import region_of
from ..mesh import geometry
from .reading import TrainingStatistics, already_reported
from .training import are_harmless, fit_like

Result = tuple[Posterior, TrainingStatistics]

# Replicates are taken as independent if their scatter is within this many standard errors of the
# noise's, though never under this share of it.
CHANCE, LEAST_INDEPENDENT = 2.5, 0.5
# The sites are fitted again if what that first fit showed changes a weight by more than this share.
REFIT = 0.1
# In the penalty of all, a site's redundancy counts up to this many times the geometric mean.
TYPICAL = 2.0
# Redundancy is uneven if fitting the rows would raise the error of their mean by this factor.
UNEVEN = 1.25


def find_sites(settings: Settings, data: Data) -> Sites | None:
    """None also for data that the fit will refuse, so that it can name the rows."""
    used = data.used()
    if settings.mesh is not None:
        inside = geometry(settings.mesh).find(data.points, settings.threads)[used] >= 0
    elif settings.domain is not None:
        inside = region_of(settings.domain).contains(data.points)[used]
    else:
        inside = np.ones(len(used), dtype=bool)
    if (settings.outside == "raise" and not inside.all()) or np.isinf(data.values).any():
        return None
    if settings.is_hessian:
        return Sites.of(data, used[inside], are_widespread)
    return Sites.of(data, used[inside])


def as_fitted(settings: Settings, fitted: Posterior, source: Source) -> Source:
    """The training data, with their sites merged if the fit merged them."""
    share = replicate_share(fitted.model.energy)
    if share is None or not fitted.merged_rows:
        return source
    sites = find_sites(
        settings.with_energy(fitted.model.energy), source.sample(already_reported)[0]
    )
    return source if sites is None else InMemory(sites.merged(share), None)


def _typical_redundancy(sites: Sites, share: float) -> float:
    """The paper's estimator fits the rows, so its penalty and its variance grow by this factor.

    Weights that are r times too large multiply a mean's variance by Σr² / Σr.
    """
    own = sites.redundancy(share)
    own = np.minimum(own, TYPICAL * np.exp(np.log(own).mean()))
    return float(own @ own / own.sum())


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


def _with_share(fitted: Posterior, share: float | None) -> Posterior:
    energy = fitted.model.energy
    if not isinstance(energy, LearnedEnergy) or energy.replicate_share == share:
        return fitted
    return replace(
        fitted, model=replace(fitted.model, energy=replace(energy, replicate_share=share))
    )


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
        fitted = replace(fitted, groups=groups, known_variance=None)
    merged_rows = int(sites.rows.sum()) - len(sites.rows)
    return replace(_with_share(fitted, share), merged_rows=merged_rows), result[1]


def _choose_on_sites(
    settings: Settings, sites: Sites, fit: Callable[[Data], Result]
) -> tuple[Result, float] | None:
    """The fit to the sites, and φ. None if the rows are as good as independent."""

    def scale(share: float) -> float:
        return _typical_redundancy(sites, share) if settings.is_hessian else 1.0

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
        if not are_harmless(fitted, len(sites.rows), within, settings.threads).all():
            return None
    for caution in cautions:
        warn(caution)
    return fitted, statistics


def _on_rows(
    settings: Settings,
    data: Data,
    folds: Folds | None,
    chosen: Posterior,
    sites: Sites,
    share: float,
) -> Result:
    """The paper's estimator, with the smoothing and the noise that the sites showed."""
    own, scale = sites.redundancy(share), _typical_redundancy(sites, share)
    if np.sqrt(np.mean(own**2)) > UNEVEN * own.mean():
        warn(
            "some sites are repeated far more often than others, and the paper's energy weights "
            "every row alike: the fit leans to those sites, and its errors are too small there; "
            'use energy="auto", or average each site\'s rows first'
        )
    fitted, statistics = fit_like(settings, chosen, InMemory(data, None), folds)
    noise = chosen.sigma(settings.threads) / np.sqrt(scale)
    return replace(fitted, redundancy=scale, least_sigma=noise), statistics


def fit_with_repeats(
    settings: Settings, data: Data, folds: Folds | None, fit: Callable[[Data], Result]
) -> Result:
    """`fit` takes each row for an independent value."""
    sites, given = find_sites(settings, data), replicate_share(settings.model.energy)
    if sites is None:
        return fit(data)
    if given is not None and not settings.chooses:
        return _as_merged(fit(sites.merged(given)), sites, data, given)
    if settings.is_hessian and (result := _fit_if_harmless(settings, data, sites, fit)):
        return result
    if (found := _choose_on_sites(settings, sites, fit)) is None:
        fitted, statistics = fit(data)
        return _with_share(fitted, None), statistics
    if isinstance(found[0][0].model.energy, LearnedEnergy):
        return _as_merged(found[0], sites, data, found[1])
    return _on_rows(settings, data, folds, found[0][0], sites, found[1])
