"""How densely the points lie, from their sums alone."""

import numpy as np

from .._geometry.bernstein import Parts, exponents, multinomials
from .._geometry.triangulation import Triangulation
from .._util.arrays import Floats
from .statistics import SufficientStatistics

# A density is taken from at least this many points, pooled over at most so many rings of triangles.
LEAST_POINTS, MAX_RINGS = 8, 6
# So many points in a triangle show how much of it they cover.
SHOWING_POINTS = 12
# Even points have this variance across each of two directions, relative to the area of their patch.
# It is 12 for a rectangle, 12.6 for a disc and 10.4 for a triangle.
AREA_PER_SPREAD = 12
# Points along a line still stand for this share of their triangle.
LEAST_COVER = 1e-6


def covered_areas(mesh: Triangulation, parts: Parts, sums: SufficientStatistics) -> Floats:
    """The part of each triangle that its points span, or all of it if they are too few to tell."""
    areas, full = mesh.areas.copy(), np.flatnonzero(sums.counts >= SHOWING_POINTS)
    degree, own = 2 * parts.degree, Parts(2 * parts.degree, 1)
    # Bernstein polynomials are the chances of multinomial draws, whose moments give the points'.
    chances = sums.products[full, : own.width] * multinomials(own)
    chances /= chances.sum(axis=1, keepdims=True)
    a, b = exponents(own)[:, :2].T
    mean_a, mean_b = chances @ a / degree, chances @ b / degree
    aa, bb, ab = (chances @ m / (degree * (degree - 1)) for m in (a * (a - 1), b * (b - 1), a * b))
    spread = (aa - mean_a**2) * (bb - mean_b**2) - (ab - mean_a * mean_b) ** 2
    # In barycentric coordinates the triangle's area is a half.
    areas[full] *= np.clip(2 * AREA_PER_SPREAD * np.sqrt(spread.clip(0)), LEAST_COVER, 1)
    return areas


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


def densities(mesh: Triangulation, parts: Parts, sums: SufficientStatistics) -> Floats:
    """(triangles, 2): the weight and the points to a steradian. In gaps, as at their edges."""
    pooled = np.column_stack([sums.weights, sums.counts, covered_areas(mesh, parts, sums)])
    found, left = np.full((len(mesh), 2), np.nan), sums.counts > 0
    for ring in range(MAX_RINGS + 1):
        # Each ring takes in about one triangle's worth more.
        done = left & ((pooled[:, 1] * (1 + 2 * ring) >= LEAST_POINTS) | (ring == MAX_RINGS))
        found[done], left = pooled[done, :2] / pooled[done, 2:], left & ~done
        if not left.any():
            break
        pooled = _with_neighbours(mesh, pooled) / 4
    return filled(mesh, found)
