"""The constrained solve for small problems: a dense basis of the null space of C."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack, qr, svd

from ..arrays import Floats
from .iteration import TOLERANCE, Refinement
from .null_space import Loads
from .system import SingularError, System

# Singular values of C, whose rows have unit length, under this count as zero.
RANK_TOLERANCE = 1e-10
# A pivoted QR is several times quicker than an SVD, and is trusted if no pivot lies in this range.
UNCLEAR_PIVOTS = (1e-12, 1e-3)


def _kernel(rows: Floats) -> tuple[Floats, float]:
    """An orthonormal basis of the null space, and its error: rounding over the smallest nonzero
    singular value."""
    if rows.size == 0:
        return np.eye(rows.shape[1]), 0.0
    vectors, triangle, _ = qr(rows.T, pivoting=True, check_finite=False)
    values = np.abs(triangle.diagonal())
    if ((values > UNCLEAR_PIVOTS[0]) & (values < UNCLEAR_PIVOTS[1])).any():
        vectors, values, _ = svd(
            rows.T, full_matrices=len(rows) < rows.shape[1], check_finite=False
        )
    rank = np.count_nonzero(values > RANK_TOLERANCE)
    return vectors[:, rank:], 1e-15 / values[:rank].min(initial=1)


class DenseBasis:
    """The functions without energy, then an orthonormal basis of the splines that vanish at the
    anchors. The energy is exactly zero on the first kind, so any penalty is safe."""

    def __init__(self, system: System, threads: int) -> None:
        free = np.ones(system.size, dtype=bool)
        free[system.anchors] = False
        kernel, self.error = _kernel(system.constraints.toarray()[:, free])
        n_null, q = system.anchors.size, system.anchors.shape[1]
        self.rough = np.zeros((system.size, n_null + kernel.shape[1]))
        self.rough[free, n_null:] = kernel
        self.columns = self.rough.copy()
        places = q * system.pieces[:, None] + np.arange(q)
        np.put_along_axis(self.columns, places, system.null_space, axis=1)
        self.energy = self.rough.T @ system.multiply(self.rough, threads, system.energy)

    @staticmethod
    def of(system: System, threads: int) -> "DenseBasis":
        if "dense" not in system.cache:
            system.cache["dense"] = DenseBasis(system, threads)
        return system.cache["dense"]


class DenseLoads:
    """G in the dense basis, with and without its pins."""

    def __init__(self, loads: Loads) -> None:
        self.loads, self.basis = loads, DenseBasis.of(loads.system, loads.threads)
        self.data = self._project(loads.data)
        self.gram = self.data if loads.gram is loads.data else self._project(loads.gram)

    def _project(self, blocks: Floats) -> Floats:
        columns = self.basis.columns
        return columns.T @ self.loads.system.multiply(columns, self.loads.threads, blocks)


class DenseFactor:
    """G + λP in the dense basis."""

    name = "dense"
    drift = 0.0

    def __init__(self, dense: DenseLoads, penalty: float) -> None:
        self._dense, self._penalty, self._columns = dense, penalty, dense.basis.columns
        self.basis_error = dense.basis.error
        matrix = dense.gram + penalty * dense.basis.energy
        self._lower, failed = lapack.dpotrf(matrix, lower=True)
        if failed:
            raise SingularError("the matrix is not positive definite")
        norm = np.abs(matrix).sum(axis=0).max()
        self._rounding = 1e-15 / max(lapack.dpocon(self._lower, norm, uplo="L")[0], 1e-300)

    def _multiply(self, y: Floats) -> Floats:
        # From the triangles' own blocks: the dense matrices mix scales, and lose the small ones.
        loads, rough = self._dense.loads, self._dense.basis.rough
        system, threads = loads.system, loads.threads
        data = self._columns.T @ system.multiply(self._columns @ y, threads, loads.gram)
        return data + self._penalty * (rough.T @ system.multiply(rough @ y, threads, system.energy))

    def _precondition(self, b: Floats) -> Floats:
        return lapack.dpotrs(self._lower, b, lower=True)[0]

    def back(self, y: Floats) -> Floats:
        return self._columns @ y

    def solve(self, b: Floats, tolerance: float = TOLERANCE) -> Floats:
        # Scores are wanted to few digits, which the condition number often guarantees.
        if tolerance > max(TOLERANCE, 10 * self._rounding):
            return self.estimate(b)
        refinement = Refinement(self._multiply, self._precondition)
        return self.back(refinement.solve(self._columns.T @ b, tolerance))

    def estimate(self, b: Floats) -> Floats:
        return self.back(self._precondition(self._columns.T @ b))

    @cached_property
    def _root(self) -> Floats:
        """R with RᵀR the inverse."""
        return lapack.dtrtri(self._lower, lower=True)[0]

    def sample(self, rng: np.random.Generator, draws: int) -> Floats:
        return self.back(self._root.T @ rng.standard_normal((len(self._root), draws)))

    @property
    def covariance(self) -> Floats:
        local = (self._columns @ self._root.T)[self._dense.loads.system.unknowns]
        return local @ local.transpose(0, 2, 1)

    def edf(self) -> float:
        return float(np.vdot(self._root @ self._dense.data, self._root))
