"""Rows that lie at one place, or so close together that only noise can tell them apart.

A site's rows share part of their noise: y = s + u + e, with u common to the site. Where e has the
share φ of the noise's variance, the mean of m rows has the variance σ² (1 - φ + φ/m).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .. import _core
from .._geometry.points import Points, normalised
from .._util.arrays import Booleans, Floats, Integers, group_sums, scrambled
from .._util.imports import LateModule
from .data import Data

# The core's keys resolve this many halvings of a cube.
KEY_LEVELS = 21
# Repeats matter once they are this share of the rows.
LEAST_REPEATED = 0.01
# Places cluster into sites within cubes of some size if that merges at least this many, while cubes
# this many halvings larger merge fewer, and under this share more. Under the second share, the
# largest such size is taken.
LEAST_MERGED, PLATEAU_LEVELS, PLATEAU_GROWTH, FLAT_GROWTH = 5, 2, 0.25, 0.03
# Clusters under this size, in radians, are always sites: about 60 m on the Earth. Larger ones are
# if there are this many, and each has at most this many places.
SITE_SIZE, LEAST_CLUSTERS, MOST_PLACES = 1e-5, 20, 16
# Equal values at a site are no sign of copying if two sites agree more often than this.
CHANCE_OF_TIES = 0.05
# Keeps the cubes' faces off round coordinates.
_OFFSET = np.sqrt([2, 3, 5]) / 7
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

_spatial, _graphs = LateModule("scipy.spatial"), LateModule("scipy.sparse.csgraph")


def place_keys(points: Floats, low: Floats, extent: float) -> tuple[Integers, float]:
    """Morton's keys of unit vectors that lie within `extent` of `low`, and the smallest cube."""
    cell = 1.5 * extent / 2**KEY_LEVELS
    return _core.place_keys(points, low - extent * _OFFSET, cell), cell


def _starts(keys: Integers, level: int) -> Booleans:
    """Which sorted keys are the first in their cube, of 2^level smallest ones a side."""
    return np.append(True, (keys[1:] ^ keys[:-1]) >> np.uint64(3 * level) > 0)


def _plateau(keys: Integers, levels: range, least_sites: int, least_merged: int) -> int | None:
    """The level among these at which distinct sorted keys form clusters, if there is one."""
    counts = np.array([np.count_nonzero(_starts(keys, level)) for level in range(KEY_LEVELS)])
    at = np.array(levels, dtype=int)
    merged, further = len(keys) - counts[at], counts[at] - counts[at + PLATEAU_LEVELS]
    growth = np.maximum(further / counts[at], FLAT_GROWTH)
    is_plateau = (merged >= np.maximum(further, least_merged)) & (growth < PLATEAU_GROWTH)
    is_plateau &= counts[at] >= least_sites
    return (
        int(at[is_plateau][::-1][np.argmin(growth[is_plateau][::-1])]) if is_plateau.any() else None
    )


def _clusters(keys: Integers, points: Floats, level: int, cell: float) -> Integers:
    """A label for each sorted key. Cubes are linked, as their faces cut through some clusters."""
    starts = _starts(keys, level)
    count = int(starts.sum())
    pairs = _spatial.KDTree(points[starts]).query_pairs(cell * 2**level, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return _graphs.connected_components(links, directed=False)[1][np.cumsum(starts) - 1]


def _site_labels(keys: Integers, points: Floats, cell: float) -> Integers:
    """For sorted keys: equal ones are joined, then tiny clusters, then small ones."""
    first = np.flatnonzero(starts := _starts(keys, 0))
    labels, last = np.cumsum(starts) - 1, KEY_LEVELS - PLATEAU_LEVELS
    tiny = int(np.clip(np.log2(SITE_SIZE / cell) + 1, 1, last))
    for levels, least, merged, most in (
        (range(1, tiny), 2, max(LEAST_MERGED - (len(keys) - len(first)), 1), np.inf),
        (range(tiny, last), LEAST_CLUSTERS, LEAST_MERGED, MOST_PLACES),
    ):
        if (level := _plateau(keys[first], levels, least, merged)) is not None:
            own = _clusters(keys[first], points[first], level, cell)
            own = np.where(np.bincount(own)[own] > most, -1 - np.arange(len(own)), own)
            leaders = np.unique(own, return_index=True, return_inverse=True)
            kept = np.sort(leaders[1])
            labels, first = np.searchsorted(kept, leaders[1][leaders[2]])[labels], first[kept]
    return labels


def _copies(site: Integers, values: Floats) -> Integers:
    """For each site, how often over all its rows are listed."""
    factors = scrambled(np.arange(1, values.shape[1] + 1, dtype=np.uint64) * _GOLDEN) | np.uint64(1)
    hashes = (scrambled(np.nan_to_num(values).view(np.uint64)) * factors).sum(axis=1)
    order = np.lexsort((hashes, site))
    new_site = np.append(True, np.diff(site[order]) > 0)
    new_value = np.flatnonzero(new_site | np.append(True, np.diff(hashes[order]) != 0))
    shared, n = np.unique(hashes[order][new_value], return_counts=True)[1], len(new_value)
    if shared @ (shared - 1) > CHANCE_OF_TIES * n * (n - 1):
        return np.ones(site[-1] + 1, dtype=int)
    return np.gcd.reduceat(
        np.diff(new_value, append=len(site)), np.flatnonzero(new_site[new_value])
    )


@dataclass(frozen=True)
class Sites:
    """The usable rows of some data, by site.

    Attributes
    ----------
    means : Data
        A row for each site: its mean place and values, and its rows' total weight.
    rows, copies : (sites,) arrays of int
        How many rows each has, and how often over they are all listed.
    scatter, freedom : (columns,) arrays
        The weighted squares about the sites' means, and their degrees of freedom, less copies.
    others : Data
        The rows that were not usable.
    """

    means: Data
    rows: Integers
    copies: Integers
    scatter: Floats
    freedom: Floats
    others: Data

    @classmethod
    def of(cls, data: Data, usable: Integers) -> "Sites | None":
        """None if too few of the usable rows repeat a site to matter."""
        if len(usable) < 2:
            return None
        points = data.points[usable].unit_vectors()
        low = np.array([axis.min() for axis in points.T])
        extent = max(max(axis.max() for axis in points.T - low[:, None]), SITE_SIZE)
        keys, cell = place_keys(points, low, extent)
        order = np.argsort(keys)
        labels = _site_labels(keys[order], points[order], cell)
        if labels.max() + 1 > (1 - LEAST_REPEATED) * len(usable):
            return None
        regrouped = np.lexsort((order, labels))
        order = order[regrouped]
        return cls._summed(data, usable[order], points[order], labels[regrouped])

    @classmethod
    def _summed(cls, data: Data, order: Integers, points: Floats, site: Integers) -> "Sites":
        own, starts, count = data[order], np.diff(site, prepend=-1) > 0, int(site[-1]) + 1
        values, rows = own.values.astype(float), np.bincount(site)
        weights = np.ones((len(site), 1)) if own.weights is None else own.weights.astype(float)
        valid, copies = ~np.isnan(values), _copies(site, values)
        with np.errstate(all="ignore"):
            held = group_sums(site, weights * valid, count)
            # About one of the site's own values, so that copies have exactly no scatter.
            first = np.fmax.reduceat(values, np.flatnonzero(starts))
            means = (
                first
                + group_sums(site, weights * np.nan_to_num(values - first[site]), count) / held
            )
            squares = weights * np.nan_to_num(values - means[site]) ** 2 / copies[site, None]
        freedom = np.maximum(group_sums(site, valid * 1.0, count) / copies[:, None] - 1, 0)
        # Each site is in the fold of one of its rows. Always the first could leave folds empty.
        picks = scrambled(np.arange(1, count + 1, dtype=np.uint64) * _GOLDEN) >> np.uint64(33)
        picked = own[np.flatnonzero(starts) + picks.astype(int) % rows]
        total = group_sums(site, weights, count)
        centres = normalised(group_sums(site, points, count))
        others = np.setdiff1d(np.arange(len(data)), order, assume_unique=True)
        merged = replace(picked, points=Points(centres), values=means, weights=total)
        return cls(merged, rows, copies, squares.sum(axis=0), freedom.sum(axis=0), data[others])

    @property
    def replicates(self) -> Floats:
        return np.asarray(self.rows / self.copies, dtype=float)

    def redundancy(self, share: float) -> Floats:
        """How many of each site's rows tell as much as one independent value, at this φ."""
        return self.copies * ((1 - share) * self.replicates + share)

    def merged(self, share: float, scale: float = 1.0) -> Data:
        """A row for each site, weighted by what it tells, times `scale`. The others follow."""
        means, others = self.means, self.others
        assert means.weights is not None
        weights = means.weights * (scale / self.redundancy(share))[:, None]
        return Data(
            Points(np.vstack([means.points.array, others.points.unit_vectors()])),
            np.vstack([means.values, others.values]),
            np.vstack(
                [weights, np.ones((len(others), 1)) if others.weights is None else others.weights]
            ),
            means.flat,
            None if means.labels is None else np.append(means.labels, others.labels),  # type: ignore[arg-type]
        )
