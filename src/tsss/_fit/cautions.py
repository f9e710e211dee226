"""Warns of what the data could not show."""

import numpy as np

from .._posterior.posterior import Posterior
from .._posterior.summary import REMEDIES, is_interpolating
from .._select.penalty.criteria import MALLOWS
from .._select.prior.learning import column_variances
from .._util.messages import warn

# No noise is seen if its variance is under this share of the values', or the fit leaves under this
# share of their degrees of freedom.
NOISE_FREE, INTERPOLATING = 1e-6, 0.01
# Fewer values than this may well need most of their degrees of freedom.
MANY_VALUES = 200


def _shows_no_noise(fitted: Posterior) -> bool:
    variances = column_variances(fitted.space, fitted.groups, center=True)
    known = fitted.known_goodness
    sigma = np.inf if fitted.least_sigma is None else fitted.least_sigma
    quiet = (sigma**2 < NOISE_FREE * variances) | (variances == 0)
    return bool(quiet.all() or (known and (known.edf > (1 - INTERPOLATING) * fitted.counts).all()))


def warn_if_interpolating(fitted: Posterior) -> None:
    """If the data chose that, and `report` has not said so."""
    if fitted.criterion in (None, MALLOWS) or fitted.counts.max() < MANY_VALUES:
        return
    if fitted.model.prior.is_proper and _shows_no_noise(fitted):
        return
    known, table = fitted.known_goodness, fitted.selection
    edf = known.edf if known else np.mean(table["edf"][table["chosen"]])
    if is_interpolating(edf, np.maximum(fitted.counts, MANY_VALUES)):
        warn(f"the fit nearly interpolates, and removes little noise; {REMEDIES}")


def report(fitted: Posterior, has_converged: bool) -> None:
    """Warn of what could not be learned, as far as that needs no further factor."""
    if _shows_no_noise(fitted):
        warn(
            "no noise could be told from the signal, so its size was not learned: the fit nearly "
            f"interpolates, and sigma_ is only what the spline cannot follow; {REMEDIES}"
        )
    elif not has_converged:
        warn(
            "the search for the energy did not converge: the fit is the best that it found, but "
            "the field's range and spread, and the standard errors in gaps, are uncertain"
        )
