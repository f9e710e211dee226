"""Fits to data with repeated sites. The smoothing is chosen from the sites, not from the rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._inference.fitted import Fitted
from .._model.data import Data
from .._model.learned import LearnedEnergy, replicate_share
from .._model.sites import LEAST_REPEATED, Sites
from .._select.folds import Folds
from .._util.arrays import TINY
from .._util.messages import held_warnings, warn
from ..domain import region_of
from ..mesh import geometry
from .learning import LEAST_SITES
from .reading import TrainingStatistics, already_reported
from .settings import Settings
from .sources import InMemory, Source
from .training import fit_like

Result = tuple[Fitted, TrainingStatistics]

# Replicates are taken as independent if their scatter is within this many standard errors of the
# noise's, though never under this share of it.
CHANCE, LEAST_INDEPENDENT = 2.5, 0.5
# The sites are fitted again if what that first fit showed changes a weight by more than this share.
REFIT = 0.1
# The few sites with the most rows, beyond this quantile, do not set the penalty of all.
TYPICAL_SITES = 0.9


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
    return Sites.of(data, used[inside])


def as_fitted(settings: Settings, fitted: Fitted, source: Source) -> Source:
    """The training data, with their sites merged if the fit merged them."""
    share = replicate_share(fitted.model.energy)
    if share is None or not fitted.merged_rows:
        return source
    sites = find_sites(settings, source.sample(already_reported)[0])
    return source if sites is None else InMemory(sites.merged(share), None)


def _typical_redundancy(sites: Sites, share: float) -> float:
    """The paper's estimator fits the rows, so its penalty and its variance grow by this factor.

    Weights that are r times too large multiply a mean's variance by Σr² / Σr.
    """
    own = sites.redundancy(share)
    own = np.minimum(own, np.quantile(own, TYPICAL_SITES))
    return float(own @ own / own.sum())


def _estimate_share(sites: Sites, fitted: Fitted, threads: int, scale: float) -> float:
    """φ, from a fit that took it for 0. That fit's noise is σ² (1 - φ + φ mean(1/m))."""
    has_replicates = sites.freedom > 0
    if not has_replicates.any():
        return 0.0
    within = sites.scatter[has_replicates] / sites.freedom[has_replicates]
    between = np.nan_to_num(fitted.sigma(threads)[has_replicates] ** 2) / scale
    total = between + within * (1 - np.mean(1 / sites.replicates))
    share = float(np.mean(np.minimum(within / np.maximum(total, TINY), 1)))
    left = max(fitted.counts.max() - fitted.goodness(threads).edf.max(), 1)
    error = np.sqrt(2 / sites.freedom.max() + 2 / left) * np.mean(1 / sites.replicates)
    return 1.0 if share > max(np.exp(-CHANCE * error), LEAST_INDEPENDENT) else share


def _as_merged(result: Result, sites: Sites, data: Data, share: float) -> Result:
    """Records the merging, and counts what was missing by rows."""
    fitted, missing = result[0], np.count_nonzero(np.isnan(data.values), axis=0)
    assert isinstance(fitted.model.energy, LearnedEnergy)
    model = replace(fitted.model, energy=replace(fitted.model.energy, replicate_share=share))
    if data.n_columns > 1:
        groups = [
            replace(
                sums.restricted(sums.columns[missing[sums.columns] == count]), missing=int(count)
            )
            for sums in fitted.groups
            for count in np.unique(missing[sums.columns])
        ]
        fitted = replace(fitted, groups=groups, known_variance=None)
    return replace(
        fitted, model=model, merged_rows=int(sites.rows.sum() - len(sites.rows))
    ), result[1]


def fit_with_repeats(
    settings: Settings, data: Data, folds: Folds | None, fit: Callable[[Data], Result]
) -> Result:
    """`fit` takes each row for an independent value."""
    sites = find_sites(settings, data)
    if sites is None:
        return fit(data)
    if (given := replicate_share(settings.model.energy)) is not None:
        return _as_merged(fit(sites.merged(given)), sites, data, given)

    def redundancy(share: float) -> float:
        return _typical_redundancy(sites, share) if settings.is_hessian else 1.0

    cautions: list[str] = []
    if sites.freedom.any() and len(sites.rows) < LEAST_SITES:
        share, result = 1.0, None
    else:
        with held_warnings() as cautions:
            result = fit(sites.merged(0.0, redundancy(0.0)))
        share = _estimate_share(sites, result[0], settings.threads, redundancy(0.0))
    if np.average(1 / sites.redundancy(share), weights=sites.rows) > 1 - LEAST_REPEATED / 2:
        return fit(data)
    if result is None or np.abs(sites.redundancy(share) / sites.redundancy(0.0) - 1).max() > REFIT:
        result = fit(sites.merged(share, redundancy(share)))
    else:
        share = 0.0
        for caution in cautions:
            warn(caution)
    if isinstance(result[0].model.energy, LearnedEnergy):
        return _as_merged(result, sites, data, share)
    fitted, statistics = fit_like(settings, result[0], InMemory(data, None), folds)
    return replace(fitted, redundancy=redundancy(share)), statistics
