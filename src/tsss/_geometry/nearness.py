"""How near places are to a set of points."""

from typing import Any

import numpy as np

from .._util.arrays import Booleans, Floats, scrambled
from .._util.imports import LateModule
from .._util.threads import thread_count

# In radians: a place at just the distance that was asked for is within it.
ROUNDING = 1e-12
# Added to the three coordinates before they are hashed, so that their order counts.
_AXES = np.array([1 << 60, 2 << 60, 3 << 60], dtype=np.uint64)

_spatial = LateModule("scipy.spatial")


def search_tree(xyz: Floats) -> Any:
    """Boxes that are not shrunk to their points are quicker to build, and to search from afar."""
    return _spatial.KDTree(xyz, balanced_tree=False, compact_nodes=False)


def within(places: Floats, points: Floats, angle: float) -> Booleans:
    """Which unit vectors lie within so many radians of one of the points."""
    chord = 2 * np.sin(min(angle, np.pi) / 2) + ROUNDING
    found = search_tree(points).query(places, distance_upper_bound=chord, workers=thread_count())
    return np.isfinite(found[0])


def one_in_each_cube(xyz: Floats, side: float) -> Floats:
    """Of the points, in a lattice of cubes."""
    cubes = scrambled(np.floor(xyz / side).astype(np.int64).view(np.uint64) + _AXES)
    return xyz[np.unique(np.bitwise_xor.reduce(cubes, axis=1), return_index=True)[1]]
