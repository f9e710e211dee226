"""How the mean follows from the linear predictor η."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._util.arrays import Floats

# Exponentials are taken of at most this, so that a step which overshoots is still judged.
MAX_LINK = 250.0


class Link(NamedTuple):
    """The mean and its slope at η, and the η of a mean, which is infinite beyond the range."""

    name: str
    mean: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    of_mean: Callable[[Any], Floats]

    @property
    def is_curved(self) -> bool:
        return self.name != "identity"


def exp(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -MAX_LINK, MAX_LINK))


def _log(mean: Any) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(mean, 0))


def _expit(eta: Floats) -> Floats:
    return 1 / (1 + exp(-eta))


def _expit_slope(eta: Floats) -> Floats:
    odds = exp(-np.abs(eta))
    return odds / (1 + odds) ** 2


def _logit(mean: Any) -> Floats:
    return _log(np.minimum(mean, 1)) - _log(1 - np.maximum(mean, 0))


IDENTITY = Link("identity", np.asarray, np.ones_like, np.asarray)
LOG = Link("log", exp, exp, _log)
LOGIT = Link("logit", _expit, _expit_slope, _logit)
