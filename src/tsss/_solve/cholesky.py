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
from .._util.imports import LateModule, optional
from .._util.threads import serial_blas
from .errors import SingularError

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
        return self._analysis.solve(self._panels(), b, True, self._threads)

    def colour(self, noise: Floats) -> Floats:
        """L⁻ᵀ turns white noise into noise with covariance K⁻¹."""
        return self._analysis.solve(self._panels(), noise, False, self._threads)

    def inverse_blocks(self) -> Floats:
        """The entries of K⁻¹ within each triangle."""
        return self._analysis.invert(self._panels(), self._threads)

    def log_determinant(self) -> float:
        return self._analysis.log_determinant(self._panels())


class FrontalCholesky(Cholesky):
    """The multifrontal factorisation of the C++ core, which is threaded and releases the GIL."""

    def _factorise(self, terms: Terms) -> None:
        panels = self._analysis.factorise(*terms, self._threads)
        if panels is None:
            raise SingularError
        self._own_panels = panels

    def _panels(self) -> Floats:
        return self._own_panels


class _Outside(Cholesky):
    """A library's factorisation of the assembled matrix."""

    def _factorise(self, terms: Terms) -> None:
        self._ranks = self._analysis.ranks()
        n = len(self._ranks)
        self._decompose(sparse.csc_matrix(self._analysis.lower_triangle(*terms), shape=(n, n)))

    def solve(self, b: Floats) -> Floats:
        ranked = np.empty(b.shape, order="F")
        ranked[self._ranks] = b
        return np.ascontiguousarray(self._solve(ranked)[self._ranks])

    @memoised
    def _copied_panels(self) -> Floats:
        factor = sparse.csc_array(self._factor())
        rows, start = (a.astype(np.int32, copy=False) for a in (factor.indices, factor.indptr))
        return self._analysis.panels_from(factor.data[: start[-1]], rows[: start[-1]], start)

    def _panels(self) -> Floats:
        return self._copied_panels

    @abstractmethod
    def _decompose(self, lower: Any) -> None: ...

    @abstractmethod
    def _solve(self, b: Floats) -> Floats: ...

    @abstractmethod
    def _factor(self) -> Any: ...


class CholmodCholesky(_Outside):
    """CHOLMOD's supernodal factorisation, through scikit-sparse 0.4 or 0.5."""

    def _decompose(self, lower: Any) -> None:
        cholmod = import_cholmod()
        self._is_new = hasattr(cholmod, "CholeskyFactor")
        try:
            with serial_blas:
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

    def _solve(self, b: Floats) -> Floats:
        return self._handle.solve(b).reshape(b.shape) if self._is_new else self._handle(b)

    def _factor(self) -> Any:
        return self._handle.get_factor(kind="LL", lower=True) if self._is_new else self._handle.L()


class ScipyCholesky(_Outside):
    """SuperLU without pivoting, which gives L D Lᵀ."""

    def _decompose(self, lower: Any) -> None:
        matrix = sparse.csc_array(lower + sparse.tril(lower, -1).T)
        try:
            self._handle = _sparse_linalg.splu(
                matrix, "NATURAL", 0.0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            raise SingularError from None
        self._pivots = self._handle.U.diagonal()
        in_order = np.array_equal(self._handle.perm_r, np.arange(matrix.shape[0]))
        if not (in_order and (self._pivots > 0).all()):
            raise SingularError

    def _solve(self, b: Floats) -> Floats:
        return self._handle.solve(b)

    def _factor(self) -> Any:
        return self._handle.L @ sparse.diags_array(np.sqrt(self._pivots))


BACK_ENDS: dict[str, type[Cholesky]] = {
    "frontal": FrontalCholesky,
    "cholmod": CholmodCholesky,
    "scipy": ScipyCholesky,
}
