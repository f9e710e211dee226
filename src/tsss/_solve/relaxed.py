"""Factors in which the constraints are only heavily penalised, for likelihoods.

With J = CᵀRC, the energy Q + J is an exact prior on pieces that nearly join, and G + Q + J is its
posterior. The determinant of J then cancels from the likelihood, and no solve needs refinement.
"""

import numpy as np

from .._util.arrays import Floats
from .._util.forks import fork_guard
from .cholesky import Cholesky, FrontalCholesky
from .pattern import Pattern
from .sparse import row_scales

# The ratio of R to the diagonal. The pieces' freedom falls as its inverse, and rounding grows.
RHO = 1e4
# Data that outweigh the energy stiffen the joins by at most this factor, as the prior's own factor
# must bear them too.
MAX_DATA_SHARE = 1e2
# This share of the diagonal of Q + J is added to it. It outweighs rounding, which could otherwise
# leave the longest waves on the finest triangles with a negative energy.
RIDGE = 1e-14


class Relaxation:
    """J for the energy Q, beside data whose matrix has at most this diagonal."""

    def __init__(self, pattern: Pattern, energy: Floats, data: Floats, threads: int) -> None:
        self._pattern, self._threads = pattern, threads
        rows, diagonal = pattern.constraints, pattern.diagonal(energy)
        self._values = rows.data
        if rows.shape[0]:
            scales = row_scales(rows, diagonal + np.minimum(data, MAX_DATA_SHARE * diagonal))
            self._values = rows.data * np.repeat(np.sqrt(RHO * scales), np.diff(rows.indptr))
            diagonal += np.bincount(rows.indices, self._values**2, pattern.size)
        ridge = RIDGE * (diagonal / np.bincount(pattern.unknowns.ravel()))[pattern.unknowns]
        self._energy = energy.copy()
        np.einsum("tii->ti", self._energy)[:] += ridge

    def factor(self, gram: Floats | None = None) -> Cholesky:
        """Of Q + J, or of G + Q + J. Raises SingularError if rounding prevails."""
        fork_guard.pause()
        second = (self._energy, 0.0) if gram is None else (gram, 1.0)
        terms = (self._energy, *second, self._values)
        return FrontalCholesky(self._pattern.analysis, terms, self._threads)
