"""Finds the points that share a site: one place, or a cluster far tighter than their spacing."""

import numpy as np
from scipy import sparse

from .. import _core
from .._util.arrays import Booleans, Floats, Integers, scrambled
from .._util.imports import LateModule

# The core's keys resolve this many halvings of a cube.
KEY_LEVELS = 21
# Places cluster into sites within cubes of some size if that merges at least this many, while cubes
# this many halvings larger merge fewer, and under this share more. Sizes under the second share
# are equally clear.
LEAST_MERGED, PLATEAU_LEVELS, PLATEAU_GROWTH, FLAT_GROWTH = 5, 2, 0.25, 0.03
# Clusters are always sites if they are under this size, in radians (about 60 m on the Earth), and
# under this share of the points' extent.
SITE_SIZE, SITE_SHARE = 1e-5, 1e-3
# Larger ones are if there are this many, and each fills at most this many cubes, this many halvings
# under the largest clear size. Any other may be a dense survey.
LEAST_CLUSTERS, MOST_PLACES, PLACE_LEVELS = 20, 16, 4
# Points are taken to span at least this, so that the smallest cubes are wider than rounding.
LEAST_EXTENT = 1e-8
# Keeps the cubes' faces off round coordinates.
_OFFSET = np.sqrt([2, 3, 5]) / 7

_spatial, _graphs = LateModule("scipy.spatial"), LateModule("scipy.sparse.csgraph")


def place_keys(points: Floats, low: Floats, extent: float) -> tuple[Integers, float]:
    """Morton's keys of unit vectors that lie within `extent` of `low`, and the smallest cube."""
    cell = 1.5 * extent / 2**KEY_LEVELS
    return _core.place_keys(points, low - extent * _OFFSET, cell), cell


def enclosing_cube(points: Floats) -> tuple[Floats, float]:
    """Its lowest corner, and its side, which is the unit vectors' extent."""
    low, high = (np.array([end(axis) for axis in points.T]) for end in (np.min, np.max))
    return low, max(float((high - low).max()), LEAST_EXTENT)


def _own_keys(points: Floats) -> tuple[Integers, float]:
    """In cubes that are as small as the points' extent allows."""
    return place_keys(points, *enclosing_cube(points))


def cube_hashes(points: Floats, side: float) -> Integers:
    """Of the cubes, of up to that side, that hold unit vectors. The lattice is the same for all."""
    keys, cell = place_keys(points, np.full(3, -1.0), 2.0)
    if side >= cell:
        return scrambled(keys >> np.uint64(3 * int(np.log2(side / cell))))
    for axis in np.floor(points / side + _OFFSET).astype(np.int64).view(np.uint64).T:
        keys = scrambled(keys ^ axis)
    return keys


def shuffled(points: Floats) -> Integers:
    """An order of unit vectors that looks random, and does not depend on the one they came in."""
    return np.argsort(scrambled(_own_keys(points)[0]))


def along_curve(points: Floats) -> Integers:
    """An order of unit vectors in which most are close to the next."""
    return np.argsort(_own_keys(points)[0])


def cell_labels(points: Floats, most: int) -> Integers:
    """From 0 up. Cubes are halved, axis by axis, until they hold at most so many points."""
    keys = _own_keys(points)[0]
    order = np.argsort(keys)
    keys = keys[order]
    # Each two neighbours in that order are parted by halving the box of their common bits.
    bits = np.frexp((keys[1:] ^ keys[:-1]).astype(float))[1].astype(np.uint64)
    rest = (np.uint64(1) << bits) - np.uint64(1)
    sizes = np.searchsorted(keys, keys[1:] | rest, "right") - np.searchsorted(
        keys, keys[1:] & ~rest
    )
    labels = np.empty(len(keys), dtype=int)
    labels[order] = np.append(0, np.cumsum((sizes > most) & (bits > 0)))
    return labels


def _starts(keys: Integers, level: int) -> Booleans:
    """Which sorted keys are the first in their cube, of 2^level smallest ones a side."""
    return np.append(True, (keys[1:] ^ keys[:-1]) >> np.uint64(3 * level) > 0)


def _plateau(keys: Integers, levels: range, least_sites: int, least_merged: int) -> Integers:
    """The levels among these at which distinct sorted keys form the clearest clusters, if any."""
    steps = keys[1:] ^ keys[:-1]
    counts = 1 + np.array([np.count_nonzero(steps >= 8**level) for level in range(KEY_LEVELS)])
    at = np.array(levels, dtype=int)
    merged, further = len(keys) - counts[at], counts[at] - counts[at + PLATEAU_LEVELS]
    growth = np.maximum(further / counts[at], FLAT_GROWTH)
    is_plateau = (merged >= np.maximum(further, least_merged)) & (growth < PLATEAU_GROWTH)
    is_plateau &= counts[at] >= least_sites
    return at[is_plateau & (growth == growth[is_plateau].min(initial=np.inf))]


def _clusters(keys: Integers, points: Floats, level: int, cell: float) -> Integers:
    """A label for each sorted key. Cubes are linked, as their faces cut through some clusters."""
    starts = _starts(keys, level)
    count = int(starts.sum())
    pairs = _spatial.KDTree(points[starts]).query_pairs(cell * 2**level, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return _graphs.connected_components(links, directed=False)[1][np.cumsum(starts) - 1]


def _joined(labels: Integers, is_new_place: Booleans, most: float) -> Integers:
    """For each point, the first of its cluster; or itself, if that has too many places."""
    leader = np.unique(labels, return_index=True)[1][labels]
    return np.where(
        np.bincount(labels, is_new_place)[labels] > most, np.arange(len(labels)), leader
    )


def site_labels(points: Floats, only_tiny: bool = False) -> Integers:
    """From 0 up, for unit vectors. Equal ones are joined, then tiny clusters, then small ones."""
    low, extent = enclosing_cube(points)
    keys, cell = place_keys(points, low, extent)
    order = np.argsort(keys)
    starts, last = _starts(keys[order], 0), KEY_LEVELS - PLATEAU_LEVELS
    first, labels = order[starts], np.empty(len(keys), dtype=int)
    labels[order] = np.cumsum(starts) - 1
    tiny = int(np.clip(np.log2(min(SITE_SIZE, SITE_SHARE * extent) / cell) + 1, 1, last))
    for levels, least, merged, most in (
        (range(1, tiny), 2, max(LEAST_MERGED - (len(keys) - len(first)), 1), np.inf),
        (range(tiny, last), LEAST_CLUSTERS, LEAST_MERGED, MOST_PLACES),
    )[: 2 - only_tiny]:
        if len(found := _plateau(keys[first], levels, least, merged)):
            # Large cubes would also join some sites that are merely close.
            level = int(found[-1] if levels.start == 1 else found[:2][-1])
            clusters = _clusters(keys[first], points[first], level, cell)
            places = _starts(keys[first], max(int(found[-1]) - PLACE_LEVELS, 0))
            leaders = _joined(clusters, places, most)
            kept, renumbered = np.unique(leaders, return_inverse=True)
            labels, first = renumbered[labels], first[kept]
    return labels
