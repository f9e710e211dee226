"""Sparse Cholesky factorisations of K = G + λP + CᵀC: ours, CHOLMOD's and SciPy's.

All eliminate in the order of one nested dissection, so one selected inverse serves them all.
"""

from abc import ABC, abstractmethod
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from .. import _core
from .._util.arrays import Floats
from .._util.caching import memoised
from .._util.forks import fork_guard
from .._util.imports import LateModule, optional
from .._util.threads import serial_blas
from .errors import SingularError
from .pattern import Pattern

# G, P, λ and the entries of C.
Terms = tuple[Floats, Floats, float, Floats]

_sparse_linalg = LateModule("scipy.sparse.linalg")


def import_cholmod() -> ModuleType:
    return optional("sksparse.cholmod", "cholmod")


class Cholesky(ABC):
    """K = L Lᵀ. Raises SingularError if K is not numerically positive definite."""

    def __init__(self, analysis: _core.Analysis, terms: Terms, threads: int) -> None:
        self._analysis, self._threads = analysis, threads
        self._factorise(terms)

    @abstractmethod
    def _factorise(self, terms: Terms) -> None: ...

    @abstractmethod
    def _panels(self) -> Floats:
        """L, as the core stores it."""

    def solve(self, b: Floats) -> Floats:
        return self._analysis.solve(self._panels(), b, True, True, self._threads)

    def colour(self, noise: Floats) -> Floats:
        """L⁻ᵀ turns white noise into noise with covariance K⁻¹."""
        return self._analysis.solve(self._panels(), noise, False, True, self._threads)

    def inverse_blocks(self) -> Floats:
        """The entries of K⁻¹ within each triangle."""
        return self._analysis.invert(self._panels(), np.empty((0, 0)), self._threads)

    def log_determinant(self) -> float:
        return self._analysis.log_determinant(self._panels())


class FrontalCholesky(Cholesky):
    """The multifrontal factorisation of the C++ core, which is threaded and releases the GIL."""

    def _factorise(self, terms: Terms) -> None:
        panels = self._analysis.factorise(*terms, self._threads)
        if panels is None:
            raise SingularError
        self._own_panels = panels[0]

    def _panels(self) -> Floats:
        return self._own_panels


def factorise_blocks(pattern: Pattern, blocks: Floats, threads: int) -> Cholesky:
    """Of a matrix on a pattern that has no constraints."""
    return FrontalCholesky(pattern.analysis, (blocks, blocks, 0.0, np.empty(0)), threads)


def _assembled(analysis: _core.Analysis, terms: Terms) -> Any:
    """The lower triangle of K, in the order of elimination."""
    data, rows, start = analysis.lower_triangle(*terms)
    return sparse.csc_matrix((data, rows, start), shape=(len(start) - 1,) * 2)


def _as_panels(analysis: _core.Analysis, factor: Any) -> Floats:
    factor = sparse.csc_array(factor)
    rows, start = (a.astype(np.int32, copy=False) for a in (factor.indices, factor.indptr))
    return analysis.panels_from(factor.data[: start[-1]], rows[: start[-1]], start)


class CholmodCholesky(Cholesky):
    """CHOLMOD's supernodal factorisation, through scikit-sparse 0.4 or 0.5."""

    def _factorise(self, terms: Terms) -> None:
        cholmod, lower = import_cholmod(), _assembled(self._analysis, terms)
        self._is_new, self._ranks = hasattr(cholmod, "CholeskyFactor"), self._analysis.ranks()
        try:
            with serial_blas.without_teams():
                if self._is_new:
                    matrix = sparse.csc_array(lower)
                    self._handle = cholmod.CholeskyFactor(
                        matrix, lower=True, order="natural", supernodal_mode="supernodal"
                    )
                    self._handle.factorize(matrix)
                else:
                    self._handle = cholmod.cholesky(
                        lower, mode="supernodal", ordering_method="natural"
                    )
        except cholmod.CholmodNotPositiveDefiniteError:
            raise SingularError from None

    def solve(self, b: Floats) -> Floats:
        if self._is_new:  # Its own solve takes a diagonal of many scales for a singular matrix.
            return super().solve(b)
        ranked = np.empty(b.shape, order="F")
        ranked[self._ranks] = b
        return np.ascontiguousarray(self._handle(ranked)[self._ranks])

    @memoised
    def _copied_panels(self) -> Floats:
        handle = self._handle
        factor = handle.get_factor(kind="LL", lower=True) if self._is_new else handle.L()
        return _as_panels(self._analysis, factor)

    def _panels(self) -> Floats:
        return self._copied_panels


class ScipyCholesky(FrontalCholesky):
    """SuperLU without pivoting, which gives L D Lᵀ.

    The factor is copied at once. SciPy ties SuperLU's memory to the thread that made it, and
    raises, in a forked child or at exit, if another thread still had some.
    """

    def _factorise(self, terms: Terms) -> None:
        fork_guard.close_at_exit()
        lower = _assembled(self._analysis, terms)
        matrix = sparse.csc_array(lower + sparse.tril(lower, -1).T)
        try:
            handle = _sparse_linalg.splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise SingularError from None
        pivots, factor = handle.U.diagonal(), handle.L
        in_order = np.array_equal(handle.perm_r, np.arange(len(pivots)))
        del handle  # A traceback would keep it.
        if not (in_order and (pivots > 0).all()):
            raise SingularError
        self._own_panels = _as_panels(self._analysis, factor @ sparse.diags_array(np.sqrt(pivots)))


BACK_ENDS: dict[str, type[Cholesky]] = {
    "frontal": FrontalCholesky,
    "cholmod": CholmodCholesky,
    "scipy": ScipyCholesky,
}
