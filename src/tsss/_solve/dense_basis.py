"""A dense basis of the splines that meet the constraints, for small problems."""

import numpy as np
from scipy.linalg import qr, svd

from .._util.arrays import Floats
from .null_space import NullSpace
from .pattern import Pattern

# In unknowns: up to where the dense basis is the quickest, is preferred for an overconstrained
# space, and is allowed at all. At the limit, finding it takes seconds.
DENSE_QUICKEST = 200
DENSE_OVERCONSTRAINED = 700
DENSE_LIMIT = 3000
# Singular values of C, whose rows have unit length, under this count as zero. Rounding leaves
# about 1e-15, and well-shaped triangles at least 1e-3.
RANK_TOLERANCE = 1e-10
# A pivoted QR is several times quicker than an SVD, and is trusted if no pivot lies in this range.
UNCLEAR_PIVOTS = (1e-12, 1e-3)
# A few units in the last place: the relative error of a short sum of products.
ROUNDING = 1e-15


def prefers_dense(size: int, is_overconstrained: bool) -> bool:
    return size <= (DENSE_OVERCONSTRAINED if is_overconstrained else DENSE_QUICKEST)


def kernel(rows: Floats) -> tuple[Floats, float]:
    """An orthonormal basis of the null space, and its error.

    That error is the rounding over the smallest singular value that is not zero.
    """
    if rows.size == 0:
        return np.eye(rows.shape[1]), 0.0
    vectors, triangle, _ = qr(rows.T, pivoting=True, check_finite=False)
    values = np.abs(triangle.diagonal())
    if ((values > UNCLEAR_PIVOTS[0]) & (values < UNCLEAR_PIVOTS[1])).any():
        vectors, values, _ = svd(
            rows.T, full_matrices=len(rows) < rows.shape[1], check_finite=False
        )
    rank = np.count_nonzero(values > RANK_TOLERANCE)
    return vectors[:, rank:], ROUNDING / values[:rank].min(initial=1)


class DenseBasis:
    """The functions without energy, then orthonormal splines that vanish at the anchors.

    `rough` is `columns` with zeros for the first kind. So `energy` is exactly zero on them, and
    any penalty is safe.
    """

    def __init__(self, pattern: Pattern, null: NullSpace, energy: Floats, threads: int) -> None:
        free = np.ones(pattern.size, dtype=bool)
        free[null.anchors] = False
        vanishing, self.error = kernel(pattern.constraints.toarray()[:, free])
        n_null, q = null.anchors.size, len(null.slots)
        self.rough = np.zeros((pattern.size, n_null + vanishing.shape[1]))
        self.rough[free, n_null:] = vanishing
        self.columns = self.rough.copy()
        places = q * null.component[:, None] + np.arange(q)
        np.put_along_axis(self.columns, places, null.basis, axis=1)
        self.energy = self.rough.T @ pattern.multiply(self.rough, threads, energy)
