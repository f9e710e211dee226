"""The rank and the determinant of the constraints, from sparse factors of I + CᵀRC."""

import numpy as np

from .._geometry.basis import LocalBasis
from .._util.arrays import Floats
from .._util.threads import serial_blas
from .cholesky import Cholesky, FrontalCholesky
from .dense_basis import DENSE_LIMIT, kernel, prefers_dense
from .errors import SolveError
from .pattern import Pattern

# The trace of (I + ρCᵀC)⁻¹ counts the singular values of C under 1 / √ρ. If it is within SLACK of
# one whole number at both values of ρ, none lies near them.
COUNTING_WEIGHTS = (1e10, 1e12)
SLACK = 0.3
# For a determinant, the lightest row is weighted this much beside I. Its error is about the
# inverse of this for each row, and the rounding grows with it.
LIGHTEST_ROW = 1e7


def _factorise(pattern: Pattern, weights: Floats, threads: int) -> tuple[Cholesky, float]:
    """The factor of I + CᵀRC, and the trace of its inverse."""
    rows, identity = pattern.constraints, pattern.identity()
    values = rows.data * np.repeat(np.sqrt(weights), np.diff(rows.indptr))
    factor = FrontalCholesky(pattern.analysis, (identity, identity, 0.0, values), threads)
    return factor, float(np.vdot(factor.inverse_blocks(), identity))


def dimension(basis: LocalBasis) -> int:
    """The dimension of the null space of C."""
    pattern = Pattern.of(basis)
    n_rows = pattern.constraints.shape[0]
    if n_rows == 0:
        return pattern.size
    with serial_blas:
        if not prefers_dense(pattern.size, basis.is_overconstrained):
            loose, tight = (
                _factorise(pattern, np.full(n_rows, rho), 1)[1] for rho in COUNTING_WEIGHTS
            )
            if abs(loose - tight) < SLACK and abs(tight - round(tight)) < SLACK:
                return round(tight)
            if pattern.size > DENSE_LIMIT:
                raise SolveError(
                    f"the dimension is about {tight:.0f}, but depends on rounding: the smoothness "
                    "conditions on this mesh are nearly dependent"
                )
        return kernel(pattern.constraints.toarray())[0].shape[1]


def log_pseudo_determinant(pattern: Pattern, weights: Floats, threads: int) -> float:
    """log |CᵀRC|₊, the sum of the logarithms of its eigenvalues that are not zero.

    For a large s, log |I + s CᵀRC| is that plus rank × log s.
    """
    scale = LIGHTEST_ROW / weights.min()
    factor, nullity = _factorise(pattern, scale * weights, threads)
    if abs(nullity - round(nullity)) > SLACK:
        raise SolveError(
            "the determinant depends on rounding: the smoothness conditions are nearly dependent, "
            "or the triangles' scales differ too much"
        )
    return factor.log_determinant() - (pattern.size - round(nullity)) * float(np.log(scale))
