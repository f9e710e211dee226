"""The local basis Z of a spline space, and the change between its unknowns and coefficients.

Inside the package, coefficients are (triangles, width, columns) arrays: a triangle's degree-d
coefficients come first, then any of degree d - 1.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import factorial
from typing import Any

import numpy as np
from scipy import sparse

from . import _core
from .arrays import Floats, Integers
from .mesh import Mesh


def n_terms(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


@dataclass(frozen=True)
class Parts:
    """The degrees d, d - 1, ... of the `count` polynomials that add up to one piece."""

    degree: int
    count: int

    @property
    def degrees(self) -> range:
        return range(self.degree, self.degree - self.count, -1)

    @property
    def width(self) -> int:
        return sum(n_terms(d) for d in self.degrees)

    @property
    def squared(self) -> "Parts":
        """The parts of a product of two pieces."""
        return Parts(2 * self.degree, 2 * self.count - 1)


@cache
def _exponents(parts: Parts) -> Integers:
    return np.array(
        [(d - s, s - k, k) for d in parts.degrees for s in range(d + 1) for k in range(s + 1)]
    )


@cache
def multinomials(parts: Parts) -> Floats:
    """The factor between each Bernstein polynomial and its monomial."""
    return np.array(
        [
            factorial(i + j + k) / (factorial(i) * factorial(j) * factorial(k))
            for i, j, k in _exponents(parts)
        ]
    )


@cache
def products(parts: Parts) -> tuple[Integers, Floats]:
    """For each pair of Bernstein polynomials, their product's monomial and its factor."""
    position = {tuple(e): i for i, e in enumerate(_exponents(parts.squared).tolist())}
    exponents = _exponents(parts)
    moment = [
        [position[tuple(e)] for e in row] for row in (exponents[:, None] + exponents).tolist()
    ]
    return np.array(moment, dtype=np.int32), np.outer(multinomials(parts), multinomials(parts))


def to_csr(arrays: tuple[Floats, Integers, Integers], n_columns: int) -> Any:
    return sparse.csr_array(arrays, shape=(len(arrays[2]) - 1, n_columns))


class LocalBasis:
    """Unknowns that settle all the smoothness that is local, and the constraints that remain.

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
    null_space : (unknowns, q) array
        The functions without energy: 1 for an even part; x, y and z for an odd one.
    corner_slots : (q,) array of int
        Places in a triangle whose unknowns are values at corners and determine such a function.
    """

    def __init__(self, mesh: Mesh, parts: Parts, smoothness: int) -> None:
        self.mesh, self.parts = mesh, parts
        n, width = 0, 0
        unknowns, terms, maps, bases, constraints, pairs, nulls, slots = ([] for _ in range(8))
        for d in parts.degrees:
            index, corner, corner_maps, z, c, pair, null = _core.local_basis(
                mesh._native, d, smoothness
            )
            unknowns.append(index + n)
            terms.append(corner + width)
            maps.append(corner_maps.reshape(mesh.n_triangles, -1, 3, 3))
            bases.append(to_csr(z, len(null)))
            constraints.append(to_csr(c, len(null)))
            pairs.append(pair)
            nulls.append(null)
            slots += [width + i for i in ([0, n_terms(d - 1), n_terms(d) - 1] if d % 2 else [0])]
            n, width = n + len(null), width + n_terms(d)
        self.n_unknowns = n
        self.unknowns, self.row_triangles = np.hstack(unknowns), np.vstack(pairs)
        self.corner_slots = np.array(slots)
        self._corners = np.vstack(terms), np.hstack(maps)
        self.matrix, self.constraints, self.null_space = bases[0], constraints[0], nulls[0]
        if parts.count > 1:
            order = from_public(np.arange(mesh.n_triangles * width), parts).ravel()
            self.matrix = _diagonal(*bases)[order]
            self.constraints = _diagonal(*constraints)
            self.null_space = np.zeros((n, 4))
            self.null_space[: len(nulls[0]), : nulls[0].shape[1]] = nulls[0]
            self.null_space[len(nulls[0]) :, nulls[0].shape[1] :] = nulls[1]

    def energy_blocks(self, threads: int) -> Floats:
        """Each triangle's block of ZᵀPZ."""
        degree, count = self.parts.degree, self.parts.count
        return _core.energy_blocks(self.mesh._native, degree, count, *self._corners, threads)

    def gram_blocks(self, moments: Floats, threads: int) -> Floats:
        """Each triangle's block of ZᵀBᵀWBZ."""
        return _core.gram_blocks(moments, *products(self.parts), *self._corners, threads)

    def variance(self, covariance: Floats, threads: int) -> Floats:
        """The B-coefficients, in `parts.squared`, of bᵀ Z covariance Zᵀ b."""
        squared = self.parts.squared
        monomials = _core.quadratic_forms(
            covariance, squared.width, *products(self.parts), *self._corners, threads
        )
        return monomials / multinomials(squared)

    def coefficients(self, x: Floats) -> Floats:
        return (self.matrix @ x).reshape(self.mesh.n_triangles, self.parts.width, -1)

    def right_hand_side(self, sums: Floats) -> Floats:
        """ZᵀBᵀWy, from (triangles, width + 2, columns) sums of monomials."""
        return self._gather @ sums.reshape(-1, sums.shape[-1])

    @cached_property
    def _gather(self) -> Any:
        z, shape = self.matrix, (self.mesh.n_triangles, self.parts.width)
        lengths = np.diff(z.indptr)
        data = z.data * np.repeat(np.tile(multinomials(self.parts), shape[0]), lengths)
        padded = np.zeros((shape[0], shape[1] + 2), dtype=np.int32)
        padded[:, :-2] = lengths.reshape(shape)
        start = np.concatenate([[0], padded.cumsum()], dtype=z.indices.dtype)
        return to_csr((data, z.indices, start), self.n_unknowns).T


def _diagonal(a: Any, b: Any) -> Any:
    """Two CSR arrays along a diagonal, with their entries in order and their zeros kept."""
    columns = np.concatenate([a.indices, b.indices + a.shape[1]])
    start = np.concatenate([a.indptr, b.indptr[1:] + a.indptr[-1]])
    return to_csr((np.concatenate([a.data, b.data]), columns, start), a.shape[1] + b.shape[1])


def from_public(coefficients: Any, parts: Parts) -> Any:
    """(triangles, width, columns) from the public order, which has one degree after another."""
    n_triangles = len(coefficients) // parts.width
    pieces = np.split(coefficients, [n_triangles * n_terms(parts.degree)])
    shaped = [
        p.reshape(n_triangles, n_terms(d), -1) for p, d in zip(pieces, parts.degrees, strict=False)
    ]
    return np.concatenate(shaped, axis=1)


def to_public(coefficients: Any, parts: Parts) -> Any:
    """The inverse of `from_public`, as (coefficients, columns)."""
    columns = coefficients.shape[2]
    if parts.count == 1:
        return coefficients.reshape(-1, columns)
    pieces = np.split(coefficients, [n_terms(parts.degree)], axis=1)
    return np.concatenate([p.reshape(-1, columns) for p in pieces])
