"""The variogram of a spectrum, γ(d) = ∫ (1 - J₀(kd)) / p(k²) k dk / 2π, at chords d.

As 1 / p falls with k, it is valid in three dimensions too, and so on the sphere. In log k and log d
the integral is a convolution, which Fourier transforms give at all distances at once.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._util.arrays import Floats
from .._util.imports import LateModule
from .spectra import Derivatives, Spectrum

# The transform has this many nodes, this far apart in log k. They reach so far on either side of
# any wave that matters that its ends do not feel each other.
N_NODES, STEP = 3072, 0.025
# The table spans these chords.
SHORTEST, LONGEST = 1e-9, 2.1

_LOGS = STEP * (np.arange(N_NODES) - N_NODES // 2) - np.log(SHORTEST * LONGEST) / 2
_KEPT = np.flatnonzero((np.log(SHORTEST) < -_LOGS) & (np.log(LONGEST) > -_LOGS))[::-1]
_special = LateModule("scipy.special")


class Variogram(NamedTuple):
    """Cubics on equal intervals of log d², as the core reads them.

    Attributes
    ----------
    cubics : (intervals, 4 powers, 4 terms) array
        Term j is minus the slope of γ in the logarithm of the spectrum's number j. They add to γ.
    sill : (4 terms,) array
        The same at an infinite distance.
    """

    cubics: Floats
    sill: Floats
    start: float
    step: float


@cache
def _kernel() -> tuple[Floats, Floats]:
    """Mellin's transform of 1 - J₀ at s = -1 + iω, times 1 and -s; and each order's energy."""
    s = -1 + 2j * np.pi * np.fft.rfftfreq(N_NODES, STEP)
    logs = (s - 1) * np.log(2) + _special.loggamma(s / 2) - _special.loggamma(1 - s / 2)
    return -np.exp(logs) * [np.ones_like(s), -s], Derivatives.terms(np.exp(2 * _LOGS)).T.copy()


def tabulate(spectrum: Spectrum) -> Variogram:
    """Of a spectrum of derivatives."""
    kernel, terms = _kernel()
    energies = spectrum.numbers[:, None] * terms
    total = energies.sum(axis=0)
    density = energies / total * (terms[1] / (2 * np.pi) / total)
    waves, sill = np.fft.rfft(density * np.exp(_LOGS)), STEP * density.sum(axis=1)
    value, slope = np.fft.irfft(kernel[:, None] * waves)[..., _KEPT] * np.exp(-_LOGS[_KEPT])
    rise, first, last = np.diff(value), STEP * slope[:, :-1], STEP * slope[:, 1:]
    cubics = [value[:, :-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise]
    return Variogram(np.transpose(cubics, (2, 0, 1)).copy(), sill, -2 * _LOGS[_KEPT[0]], 2 * STEP)
