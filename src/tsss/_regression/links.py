"""What a plain fit needs, to stand in for a family with a curved link."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.rows import Data
from .._geometry.places import along_curve
from .._model.spectra import NODES, Derivatives, PowerLaw, Spectrum
from .._posterior.posterior import Posterior
from .._util.arrays import TINY, Floats

# A pool has the weight of one toss of a fair coin, unless that would leave fewer than so many.
POOL_WEIGHT, LEAST_POOLS = 0.25, 200
# A power law of a higher power than this is smoother than a thin plate.
SMOOTH_POWER = 2.5
# At the waves that a fit only just passes, the gradient has at most this share of the energy, and
# the mass that.
TENSION, MASS, NO_SHARE = 0.05, 1e-4, 1e-12
# Those waves are taken to have at least so many points to a degree of freedom.
POINTS_PER_EDF = 3
# A fit is rough if it has this share of its points' degrees of freedom.
ROUGH_SHARE = 0.2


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
    own = data[middles := rows[middles.clip(max=len(rows) - 1)]]
    change = np.bincount(pool, weights * steps[rows]) / totals - steps[middles]
    return replace(own, values=own.values + change[:, None], weights=totals[:, None])


def is_rough(fitted: Posterior) -> bool:
    """If so, and no dispersion can take up the finest waves, a thin plate would overshoot."""
    table = fitted.selection
    return bool(np.mean(table["edf"][table["chosen"]]) > ROUGH_SHARE * fitted.counts[0])


def stiffened(spectrum: Spectrum, fitted: Posterior) -> Spectrum:
    """At least as smooth as a thin plate, at the waves that the fit only just passes.

    Under a logarithm, the waves that a fit misses would make its mean too low. A rough spectrum
    leaves much to those. With a smoother one they count as dispersion, which keeps the mean.
    """
    sums, areas = fitted.groups[0], fitted.surface.mesh.areas
    held = sums.counts > 0
    density, points = (
        np.exp(np.average(np.log(own[held] / areas[held]), weights=sums.weights[held]))
        for own in (sums.weights, sums.counts)
    )
    passed = np.interp(density / (fitted.penalty[0] + TINY), spectrum.energy(NODES), NODES)
    passed = np.clip(passed, 2, 2 + 4 * np.pi * points / POINTS_PER_EDF)
    terms, total = Derivatives.terms(passed), float(spectrum.energy(passed))
    if not isinstance(spectrum, PowerLaw):
        shares = spectrum.numbers * terms
    elif spectrum.numbers[2] > SMOOTH_POWER and spectrum.energy(0.0) < MASS**0.5 * total:
        return spectrum
    else:
        shares = np.array([spectrum.energy(0.0), total, 0, NO_SHARE * total])
    shares[:2] = np.minimum(shares[:2], total * np.array([MASS, TENSION]))
    shares[2] += max(total - shares.sum(), NO_SHARE * total)
    return Derivatives(shares / terms)
