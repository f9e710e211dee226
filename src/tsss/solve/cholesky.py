"""Sparse Cholesky factorisations of K = G + λP + CᵀC: ours, CHOLMOD's and SciPy's.

All eliminate in the order of one nested dissection, so one selected inverse serves them all.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .. import _core
from ..arrays import Floats
from ..runtime import optional, serial_blas
from .system import SingularError

# G, P, λ and the entries of C.
Terms = tuple[Floats, Floats, float, Floats]

_NOT_POSITIVE = "the matrix is not positive definite"


class Cholesky:
    """The multifrontal factorisation of the C++ core, which is threaded and releases the GIL."""

    def __init__(self, analysis: _core.Analysis, terms: Terms, threads: int) -> None:
        self._analysis, self._threads = analysis, threads
        self._factorise(terms)

    def _factorise(self, terms: Terms) -> None:
        panels = self._analysis.factorise(*terms, self._threads)
        if panels is None:
            raise SingularError(_NOT_POSITIVE)
        self._panels = panels

    def solve(self, b: Floats) -> Floats:
        return self._analysis.solve(self._panels, b, True, self._threads)

    def colour(self, noise: Floats) -> Floats:
        """Turn white noise into noise with covariance K⁻¹."""
        return self._analysis.solve(self._panels, noise, False, self._threads)

    def inverse_blocks(self) -> Floats:
        """The entries of K⁻¹ within each triangle."""
        return self._analysis.invert(self._panels, self._threads)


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

    @cached_property
    def _panels(self) -> Floats:  # type: ignore[override]
        factor = sparse.csc_array(self._factor())
        rows, start = (a.astype(np.int32, copy=False) for a in (factor.indices, factor.indptr))
        return self._analysis.panels_from(factor.data[: start[-1]], rows[: start[-1]], start)

    def _decompose(self, lower: Any) -> None:
        raise NotImplementedError

    def _solve(self, b: Floats) -> Floats:
        raise NotImplementedError

    def _factor(self) -> Any:
        raise NotImplementedError


class CholmodCholesky(_Outside):
    """CHOLMOD's supernodal factorisation, through scikit-sparse 0.4 or 0.5."""

    def _decompose(self, lower: Any) -> None:
        cholmod = optional("sksparse.cholmod", "cholmod")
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
            raise SingularError(_NOT_POSITIVE) from None

    def _solve(self, b: Floats) -> Floats:
        return self._handle.solve(b).reshape(b.shape) if self._is_new else self._handle(b)

    def _factor(self) -> Any:
        return self._handle.get_factor(kind="LL", lower=True) if self._is_new else self._handle.L()


class ScipyCholesky(_Outside):
    """SuperLU without pivoting, which gives L D Lᵀ."""

    def _decompose(self, lower: Any) -> None:
        from scipy.sparse.linalg import splu

        matrix = sparse.csc_array(lower + sparse.tril(lower, -1).T)
        try:
            self._handle = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise SingularError(_NOT_POSITIVE) from None
        self._pivots = self._handle.U.diagonal()
        in_order = np.array_equal(self._handle.perm_r, np.arange(matrix.shape[0]))
        if not (in_order and (self._pivots > 0).all()):
            raise SingularError(_NOT_POSITIVE)

    def _solve(self, b: Floats) -> Floats:
        return self._handle.solve(b)

    def _factor(self) -> Any:
        return self._handle.L @ sparse.diags_array(np.sqrt(self._pivots))


BACK_ENDS: dict[str, type[Cholesky]] = {
    "frontal": Cholesky,
    "cholmod": CholmodCholesky,
    "scipy": ScipyCholesky,
}
