"""Which zeros stand for no data, as on the medial wall and where a scan has no coverage."""

import numpy as np
from scipy import sparse

from ..._util.arrays import Booleans, Integers
from ..._util.imports import LateModule
from ..._util.messages import warn

# A connected patch of zeros in a map is the medial wall if it holds between these shares of the
# vertices. Smaller ones may be chance, and larger ones a threshold.
WALL_SHARE = (0.01, 0.2)
# Chance makes no patch of so many.
PATCH = 10

_csgraph = LateModule("scipy.sparse.csgraph")


def _patch_sizes(zero: Booleans, triangles: Integers) -> Integers:
    """For each vertex, the size of its patch of zeros, or 0."""
    triangles = triangles[zero[triangles].any(axis=1)]
    start, end = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    both = zero[start] & zero[end]
    graph = sparse.coo_array(
        (np.ones(both.sum()), (start[both], end[both])), shape=(len(zero),) * 2
    )
    patch = _csgraph.connected_components(graph, directed=False)[1]
    return np.bincount(patch)[patch] * zero


def _doubt(zeros: Booleans, taken: str) -> None:
    warn(
        f"{zeros.sum():,} vertices, such as {np.argmax(zeros)}, lie in patches of zeros, which are "
        f'taken as {taken}; say which they are with zeros="missing" or "data" (--zeros)'
    )


def missing_zeros(zero: Booleans, triangles: Integers, is_series: bool, has_wall: bool) -> Booleans:
    """Of the vertices that are zero in every frame. `has_wall` if a mask or NaN has shown that."""
    if is_series:
        if zero.mean() > WALL_SHARE[1]:
            _doubt(zero, "missing")
        return zero
    if zero.sum() < min(PATCH, WALL_SHARE[0] * len(zero)):
        return np.zeros_like(zero)
    sizes = _patch_sizes(zero, triangles)
    wall = sizes == sizes.max()
    wall &= not has_wall and WALL_SHARE[0] <= wall.mean() and zero.mean() <= WALL_SHARE[1]
    if (others := (sizes >= PATCH) & ~wall).any():
        _doubt(others, "data")
    return wall
