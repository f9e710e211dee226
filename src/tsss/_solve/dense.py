"""The route for small problems: G + λP in a dense basis of the null space of C."""

import numpy as np
from scipy.linalg import lapack

from .._util.arrays import TINY, Floats
from .._util.caching import memoised
from .._util.deferred import Rows
from .dense_basis import ROUNDING
from .errors import SingularError
from .gram import Gram
from .iteration import ROUNDING_FLOOR, TOLERANCE, Refined, refine
from .pattern import Pattern

# LAPACK's estimate of a condition number can be this much too low.
CONDITION_SLACK = 10


class DenseGram:
    """G in the dense basis, with and without its pins."""

    def __init__(self, gram: Gram) -> None:
        self.gram, self.basis = gram, gram.system.dense_basis
        self.data = self._project(gram.data)
        self.pinned = self.data if gram.blocks is gram.data else self._project(gram.blocks)

    def _project(self, blocks: Rows) -> Floats:
        system, columns = self.gram.system, self.basis.columns
        return columns.T @ system.pattern.multiply(columns, system.threads, blocks)


class DenseFactor:
    """The Cholesky factor of A in a dense basis. `data` is G in that basis."""

    name = "dense"

    def __init__(self, pattern: Pattern, columns: Floats, matrix: Floats, data: Floats) -> None:
        self._pattern, self._columns, self._data = pattern, columns, data
        self._lower, failed = lapack.dpotrf(matrix, lower=True)
        if failed:
            raise SingularError

    def _precondition(self, b: Floats) -> Floats:
        return lapack.dpotrs(self._lower, b, lower=True)[0]

    def estimate(self, b: Floats) -> Floats:
        return self._columns @ self._precondition(self._columns.T @ b)

    @memoised
    def _root(self) -> Floats:
        """R with RᵀR the inverse."""
        return lapack.dtrtri(self._lower, lower=True)[0]

    def sample(self, rng: np.random.Generator, draws: int) -> Floats:
        return self._columns @ (self._root.T @ rng.standard_normal((len(self._root), draws)))

    def covariance(self) -> Floats:
        local = (self._columns @ self._root.T)[self._pattern.unknowns]
        return local @ local.transpose(0, 2, 1)

    def edf(self) -> float:
        return float(np.vdot(self._root @ self._data, self._root))


class DenseRoute(DenseFactor):
    def __init__(self, dense: DenseGram, penalty: float) -> None:
        self._dense, self._penalty = dense, penalty
        self._system = dense.gram.system
        matrix = dense.pinned + penalty * dense.basis.energy
        super().__init__(self._system.pattern, dense.basis.columns, matrix, dense.data)
        norm = np.abs(matrix).sum(axis=0).max()
        self._rounding = ROUNDING / max(lapack.dpocon(self._lower, norm, uplo="L")[0], TINY)

    @property
    def caution(self) -> str | None:
        if self._dense.basis.error <= ROUNDING_FLOOR:
            return None
        return (
            "the smoothness conditions on this mesh are nearly dependent, so rounding "
            f"may change the fit by a relative {self._dense.basis.error:.0e}"
        )

    def _multiply(self, y: Floats) -> Floats:
        # From the triangles' own blocks: the dense matrices mix scales, and lose the small ones.
        system, rough = self._system, self._dense.basis.rough
        data = system.pattern.multiply(self._columns @ y, system.threads, self._dense.gram.blocks)
        energy = system.pattern.multiply(rough @ y, system.threads, system.energy.blocks)
        return self._columns.T @ data + self._penalty * (rough.T @ energy)

    def solve(self, b: Floats, tolerance: float) -> Refined:
        """The drift counts as zero: no other route has a more accurate inverse."""
        # Scores are wanted to few digits, which the condition number often guarantees.
        if tolerance > max(TOLERANCE, CONDITION_SLACK * self._rounding):
            return Refined(self.estimate(b), 0.0)
        y, _ = refine(self._multiply, self._precondition, None, self._columns.T @ b, tolerance)
        return Refined(self._columns @ y, 0.0)

    def logdet(self) -> float:
        """The basis V is not orthonormal, so this is log |VᵀAV| - log |VᵀV|."""
        volume = np.linalg.slogdet(self._columns.T @ self._columns)[1]
        return float(2 * np.log(self._lower.diagonal()).sum() - volume)
