"""The data of a plain fit that stands in for one map of a larger model."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.rows import Data
from .._geometry.places import along_curve
from .._model.energy import Energy
from .._posterior.posterior import Posterior
from .._select.penalty.reml import UNSEEN_EDF
from .._select.settings import Settings
from .._util.arrays import TINY, Floats, group_sums

# A pool has the weight of one toss of a fair coin, unless that would leave fewer than so many.
POOL_WEIGHT, LEAST_POOLS = 0.25, 200
# A fit is rough if it has this share of its points' degrees of freedom.
ROUGH_SHARE = 0.2


def working_residuals(start: Posterior, data: Data, threads: int) -> tuple[Floats, Floats]:
    """(n, columns) steps from a fit, and one weight for each row.

    A family's columns have weights of their own. They get the mean, with steps scaled to it.
    """
    eta = start.link(data, threads)
    if not start.families:
        steps = data.values - eta
        return steps, data.row_weights * ~np.isnan(steps).all(axis=1)
    with np.errstate(all="ignore"):
        pairs = zip(start.families, data.values.T.astype(float), eta.T, strict=True)
        steps, weights = np.transpose(
            [f.scoring(y, at, data.row_weights) for f, y, at in pairs], (1, 2, 0)
        )
        weights = np.where(np.isnan(steps), 0, weights)
        mean = weights.sum(axis=1) / np.maximum((weights > 0).sum(axis=1), 1)
        return steps * np.sqrt(weights / mean[:, None]), mean


def pooled(data: Data, steps: Floats, total: float) -> Data:
    """Neighbours are pooled until they have some weight. `total` is all the working weight.

    A small count says next to nothing nearly always, and much once in a while. A plain fit would
    take that for noise that is small, and a signal that is rough. The sums of several are nearly
    normal. Each pool is put at its middle row, and `steps` are the values less the pilot's.
    """
    if data.weights is None:
        return data
    rows = data.used()
    rows = rows[along_curve(data.points[rows].unit_vectors())]
    weights = data.weights[rows, 0]
    shares = np.minimum(weights / weights.sum() * max(total / POOL_WEIGHT, LEAST_POOLS), 1)
    pool = np.unique(np.floor(np.cumsum(shares) - shares / 2), return_inverse=True)[1]
    totals: Any = np.bincount(pool, weights)
    middles = np.searchsorted(np.cumsum(weights), np.cumsum(totals) - totals / 2)
    pools = data[middles := rows[middles.clip(max=len(rows) - 1)]]
    sums = group_sums(pool, weights[:, None] * np.nan_to_num(steps[rows]), len(totals))
    return pools.with_values(pools.values + sums / totals[:, None] - steps[middles], totals)


def _smoothed(fitted: Posterior) -> Energy:
    """Under a logarithm, the waves that a fit misses would make its mean too low.

    A rough prior leaves much to those. With a smoother one they count as dispersion, which keeps
    the mean.
    """
    sums, areas = fitted.groups[0], fitted.surface.mesh.areas
    held = sums.counts > 0
    density, points = (
        float(np.exp(np.average(np.log(totals[held] / areas[held]), weights=sums.weights[held])))
        for totals in (sums.weights, sums.counts)
    )
    prior = fitted.model.prior.at_least_thin_plate(density / (fitted.penalty[0] + TINY), points)
    return replace(fitted.model.energy, prior=prior)


def energy_for(settings: Settings, place: int, fitted: Posterior) -> Energy:
    """Of the map at that place, from its plain fit.

    Only the surface's has noise that varies, and only if the family leaves that open.
    """
    energy, family, table = fitted.model.energy, settings.model.family, fitted.selection
    if not (settings.learns and energy.prior.is_proper):
        return energy
    # If the field is rough, and no dispersion can take up its finest waves, that would overshoot.
    is_rough = (edf := np.mean(table["edf"][table["chosen"]])) > ROUGH_SHARE * fitted.counts[0]
    if family.link.is_curved and (family.adapts or not is_rough):
        energy = _smoothed(fitted)
    # A coefficient's penalty already allows for what the data cannot show. Under a curved link,
    # bands cover without that allowance too, once a signal was found.
    if place or (family.link.is_curved and edf > UNSEEN_EDF):
        energy = energy.with_noise(hidden=0.0)
    is_open = place == 0 and family.has_free_scale
    return energy if is_open else energy.with_noise(mesh=None, logs=None)
