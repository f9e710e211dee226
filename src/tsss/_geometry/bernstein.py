"""Bernstein polynomials on one triangle, and the order of their coefficients.

Inside the package, coefficients are (triangles, width, columns) arrays: a triangle's degree-d
coefficients come first, then any of degree d - 1.
"""

from dataclasses import dataclass
from functools import cache
from math import factorial
from typing import Any

import numpy as np

from .._util.arrays import Floats, Integers


def n_terms(degree: int) -> int:
    """The number of Bernstein polynomials B_ijk = d! / (i! j! k!) b₀^i b₁^j b₂^k of degree d."""
    return (degree + 1) * (degree + 2) // 2


@dataclass(frozen=True)
class Parts:
    """The degrees d, d - 1, ... of the `count` polynomials that add up on each triangle."""

    degree: int
    count: int

    @classmethod
    def of(cls, degree: int, homogeneous: bool) -> "Parts":
        return cls(degree, 1 if homogeneous else 2)

    @property
    def degrees(self) -> range:
        return range(self.degree, self.degree - self.count, -1)

    @property
    def width(self) -> int:
        return sum(n_terms(d) for d in self.degrees)

    @property
    def squared(self) -> "Parts":
        """The parts of a product of two such sums."""
        return Parts(2 * self.degree, 2 * self.count - 1)

    def is_overconstrained(self, smoothness: int) -> bool:
        """With d ≤ 2r the constraints outnumber the unknowns, and are close to dependent."""
        return any(0 < d <= 2 * smoothness for d in self.degrees)


@cache
def exponents(parts: Parts) -> Integers:
    return np.array(
        [(d - s, s - k, k) for d in parts.degrees for s in range(d + 1) for k in range(s + 1)]
    )


@cache
def multinomials(parts: Parts) -> Floats:
    """The factor between each Bernstein polynomial and its monomial."""
    return np.array(
        [
            factorial(i + j + k) / (factorial(i) * factorial(j) * factorial(k))
            for i, j, k in exponents(parts)
        ]
    )


@cache
def products(parts: Parts) -> tuple[Integers, Floats]:
    """For each pair of Bernstein polynomials, their product's monomial and its factor."""
    position = {tuple(e): i for i, e in enumerate(exponents(parts.squared).tolist())}
    powers = exponents(parts)
    moment = [[position[tuple(e)] for e in row] for row in (powers[:, None] + powers).tolist()]
    return np.array(moment, dtype=np.int32), np.outer(multinomials(parts), multinomials(parts))


def from_public(coefficients: Any, parts: Parts) -> Any:
    """(triangles, width, columns) from the public order, which has one degree after another."""
    n_triangles = len(coefficients) // parts.width
    blocks = np.split(coefficients, [n_triangles * n_terms(parts.degree)])
    shaped = [
        p.reshape(n_triangles, n_terms(d), -1) for p, d in zip(blocks, parts.degrees, strict=False)
    ]
    return np.concatenate(shaped, axis=1)


def to_public(coefficients: Any, parts: Parts) -> Any:
    """The inverse of `from_public`, as (coefficients, columns)."""
    columns = coefficients.shape[2]
    if parts.count == 1:
        return coefficients.reshape(-1, columns)
    blocks = np.split(coefficients, [n_terms(parts.degree)], axis=1)
    return np.concatenate([p.reshape(-1, columns) for p in blocks])
