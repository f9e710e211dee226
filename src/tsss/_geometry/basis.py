"""The local basis Z of a spline space, and the change between its unknowns and coefficients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .. import _core
from .._util.arrays import Floats, Integers
from .._util.caching import memoised
from .._util.deferred import Rows, deferred, reduced
from .bernstein import Parts, from_public, multinomials, n_terms, products
from .triangulation import Triangulation


def to_csr(arrays: tuple[Floats, Integers, Integers], n_columns: int) -> Any:
    return sparse.csr_array(arrays, shape=(len(arrays[2]) - 1, n_columns))


def _energy(parts: Parts, terms: Integers, threads: int, *rows: Floats) -> Floats:
    corners, weights, maps = rows
    return _core.energy_blocks(corners, weights, parts.degree, parts.count, terms, maps, threads)


def _gram(parts: Parts, terms: Integers, threads: int, moments: Floats, maps: Floats) -> Floats:
    return _core.gram_blocks(moments, *products(parts), terms, maps, threads)


def _variance(parts: Parts, terms: Integers, threads: int, blocks: Floats, maps: Floats) -> Floats:
    sums = _core.quadratic_forms(
        blocks, parts.squared.width, *products(parts), terms, maps, threads
    )
    return np.divide(sums, multinomials(parts.squared), out=sums)


class LocalBasis:
    """Unknowns that settle all the smoothness that is local, and the constraints that remain.

    If it `defers`, its matrices are never held whole.

    Attributes
    ----------
    unknowns : (triangles, width) array of int
        The unknowns on which each triangle depends.
    matrix : sparse array
        Z, from unknowns to coefficients.
    constraints : sparse array
        C = MZ without its zero rows, and with the others of unit length.
    row_triangles : (rows, 2) array of int
        The triangles that each constraint joins.
    linear_functions : (unknowns, q) array
        The function 1 for an even part; x, y and z for an odd one.
    corner_slots : (q,) array of int
        Places in a triangle whose unknowns are values at corners and determine such a function.
    """

    def __init__(
        self, mesh: Triangulation, parts: Parts, smoothness: int, defers: bool = False
    ) -> None:
        self._defers = defers
        self.mesh, self.parts, self.smoothness = mesh, parts, smoothness
        self.is_overconstrained = parts.is_overconstrained(smoothness)
        n, width = 0, 0
        unknowns, terms, maps, bases, constraints, pairs, nulls, slots = ([] for _ in range(8))
        for d in parts.degrees:
            index, corner, corner_maps, z, c, pair, null = _core.local_basis(
                mesh.native, d, smoothness
            )
            unknowns.append(index + n)
            terms.append(corner + width)
            maps.append(corner_maps.reshape(len(mesh), -1, 3, 3))
            bases.append(to_csr(z, len(null)))
            constraints.append(to_csr(c, len(null)))
            pairs.append(pair)
            nulls.append(null)
            slots += [width + i for i in ([0, n_terms(d - 1), n_terms(d) - 1] if d % 2 else [0])]
            n, width = n + len(null), width + n_terms(d)
        self.n_unknowns = n
        self.unknowns, self.row_triangles = np.hstack(unknowns), np.vstack(pairs)
        self.corner_slots = np.array(slots)
        self._terms, self._maps = np.vstack(terms), maps[0] if len(maps) == 1 else np.hstack(maps)
        self.matrix, self.constraints, self.linear_functions = bases[0], constraints[0], nulls[0]
        if parts.count > 1:
            order = from_public(np.arange(len(mesh) * width), parts).ravel()
            self.matrix = _diagonal(*bases)[order]
            self.constraints = _diagonal(*constraints)
            self.linear_functions = np.zeros((n, 4))
            self.linear_functions[: len(nulls[0]), : nulls[0].shape[1]] = nulls[0]
            self.linear_functions[len(nulls[0]) :, nulls[0].shape[1] :] = nulls[1]

    @memoised
    def components(self) -> Integers:
        """The connected component of each unknown."""
        components = np.zeros(self.n_unknowns, dtype=np.int32)
        components[self.unknowns] = self.mesh.components[:, None]
        return components

    def _bound(self, function: Callable[..., Floats], threads: int) -> Callable[..., Floats]:
        return partial(function, self.parts, self._terms, 1 if self._defers else threads)

    def _blocks(self, function: Callable[..., Floats], threads: int, *rows: Floats) -> Rows:
        bound = self._bound(function, threads)
        return deferred(bound, *rows, self._maps) if self._defers else bound(*rows, self._maps)

    def energy_blocks(self, weights: int | Floats, threads: int) -> Rows:
        """Each triangle's block of ZᵀEZ, for one order or a (triangles, 4) mixture of them.

        E integrates the squared derivatives of an order. Order 0 is the mass, 1 the gradient, 2 the
        paper's energy P, and 3 the gradient of that.
        """
        by_order = (
            np.eye(4)[np.full(len(self.mesh), weights)] if isinstance(weights, int) else weights
        )
        return self._blocks(_energy, threads, self.mesh.corners, by_order)

    def gram_blocks(self, moments: Floats, threads: int) -> Rows:
        """Each triangle's block of ZᵀBᵀWBZ, from rows that start with its sums of products."""
        return self._blocks(_gram, threads, moments)

    def variance(self, covariance: Rows, threads: int) -> Floats:
        """The B-coefficients, in `parts.squared`, of bᵀ Z covariance Zᵀ b."""
        return reduced(self._bound(_variance, threads), threads, covariance, self._maps)

    def coefficients(self, x: Floats) -> Floats:
        """The B-coefficients Zx."""
        return (self.matrix @ x).reshape(len(self.mesh), self.parts.width, -1)

    def project(self, sums: Floats) -> Floats:
        """ZᵀBᵀv, from (triangles, width + 2, columns) sums that start with v × the monomials.

        The last two are passed over, which spares a copy of them all.
        """
        return self._projection @ sums.reshape(-1, sums.shape[-1])

    @memoised
    def _projection(self) -> Any:
        """Zᵀ, times the factors between Bernstein polynomials and monomials, with empty columns."""
        z, width, lengths = self.matrix, self.parts.width, np.diff(self.matrix.indptr)
        data = z.data * np.repeat(np.tile(multinomials(self.parts), len(self.mesh)), lengths)
        entries = np.zeros((len(self.mesh), width + 2), dtype=z.indices.dtype)
        entries[:, :width] = lengths.reshape(-1, width)
        start = np.concatenate([[0], entries.cumsum()], dtype=z.indices.dtype)
        return to_csr((data, z.indices, start), self.n_unknowns).T


def _diagonal(a: Any, b: Any) -> Any:
    """Two CSR arrays along a diagonal, with their entries in order and their zeros kept."""
    columns = np.concatenate([a.indices, b.indices + a.shape[1]])
    start = np.concatenate([a.indptr, b.indptr[1:] + a.indptr[-1]])
    return to_csr((np.concatenate([a.data, b.data]), columns, start), a.shape[1] + b.shape[1])
