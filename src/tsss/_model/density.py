"""How densely the points lie, from their sums alone."""

import numpy as np

from .._geometry.bernstein import Parts, exponents, multinomials
from .._geometry.triangulation import Triangulation
from .._util.arrays import TINY, Floats
from .sums import Sums

# A density is taken from at least this many points, pooled over at most so many rings of triangles.
LEAST_POINTS, MAX_RINGS = 8, 6
# So many points in a triangle show how much of it they cover.
SHOWING_POINTS = 12
# Even points have this variance across each of two directions, relative to the area of their patch.
# It is 12 for a rectangle, 12.6 for a disc and 10.4 for a triangle.
AREA_PER_SPREAD = 12
# Points are one site if they span under this share of the width and of their triangle.
ONE_SITE = 0.05


def _extents(mesh: Triangulation, parts: Parts, sums: Sums) -> Floats:
    """(2, triangles): the long and the short side of a rectangle as spread as the points."""
    sides, full = np.zeros((2, len(mesh))), np.flatnonzero(sums.counts > 1)
    degree, squared = 2 * parts.degree, Parts(2 * parts.degree, 1)
    # Bernstein polynomials are the chances of multinomial draws, whose moments give the points'.
    chances = sums.products[full, : squared.width] * multinomials(squared)
    chances /= chances.sum(axis=1, keepdims=True) + TINY
    a, b = exponents(squared)[:, :2].T
    mean_a, mean_b = chances @ a / degree, chances @ b / degree
    aa, bb, ab = (chances @ m / (degree * (degree - 1)) for m in (a * (a - 1), b * (b - 1), a * b))
    aa, bb, ab = aa - mean_a**2, bb - mean_b**2, ab - mean_a * mean_b
    # In barycentric coordinates the triangle's area is a half.
    area = 2 * AREA_PER_SPREAD * mesh.areas[full] * np.sqrt((aa * bb - ab**2).clip(0))
    u, v = (mesh.corners[full, at] - mesh.corners[full, 2] for at in (0, 1))
    squares = (aa[:, None] * u * u + bb[:, None] * v * v + 2 * ab[:, None] * u * v).sum(axis=1)
    squares = np.maximum(AREA_PER_SPREAD * squares, 2 * area)
    sides[0, full] = np.sqrt((squares + np.sqrt((squares**2 - 4 * area**2).clip(0))) / 2)
    sides[1, full] = area / (sides[0, full] + TINY)
    return sides


class Cover:
    """How the points lie within each triangle, as a kernel of some width sees them."""

    def __init__(self, mesh: Triangulation, parts: Parts, sums: Sums) -> None:
        self._mesh, self._counts, self._sides = mesh, sums.counts, _extents(mesh, parts, sums)

    def areas(self, width: float) -> Floats:
        """The part that they span, or all of it if they are too few to tell."""
        spanned = np.minimum(np.maximum(self._sides, width).prod(axis=0), self._mesh.areas)
        return np.where(self.sites(width) >= SHOWING_POINTS, spanned, self._mesh.areas)

    def sites(self, width: float) -> Floats:
        is_one = self._sides[0] < ONE_SITE * np.minimum(width, self._mesh.sizes)
        return np.where(is_one, np.minimum(self._counts, 1), self._counts)


def _with_neighbours(mesh: Triangulation, values: Floats) -> Floats:
    """(triangles, k) sums over each triangle and those across its sides."""
    beside = np.where(mesh.twins < 0, np.arange(len(mesh))[:, None], mesh.twins // 3)
    return values + values[beside].sum(axis=1)


def filled(mesh: Triangulation, values: Floats) -> Floats:
    """(triangles, k) positive values, where rows of NaN take those of the nearest others."""
    logs = np.log(values)
    while (unknown := np.isnan(logs[:, 0])).any():
        totals = _with_neighbours(mesh, np.column_stack([np.nan_to_num(logs), ~unknown]))
        if not (reached := unknown & (totals[:, -1] > 0)).any():
            logs[unknown] = np.nanmean(logs, axis=0)
        logs[reached] = totals[reached, :-1] / totals[reached, -1:]
    return np.exp(logs)


def densities(mesh: Triangulation, parts: Parts, sums: Sums, width: float) -> Floats:
    """(triangles, 2): the weight and the points to a steradian. In gaps, as at their edges."""
    cover = Cover(mesh, parts, sums)
    pooled = np.column_stack([sums.weights, sums.counts, cover.areas(width), cover.sites(width)])
    found, left = np.full((len(mesh), 2), np.nan), sums.counts > 0
    for ring in range(MAX_RINGS + 1):
        # Each ring takes in about one triangle's worth more.
        done = left & ((pooled[:, 3] * (1 + 2 * ring) >= LEAST_POINTS) | (ring == MAX_RINGS))
        found[done], left = pooled[done, :2] / pooled[done, 2:3], left & ~done
        if not left.any():
            break
        pooled = _with_neighbours(mesh, pooled) / 4
    return filled(mesh, found)
