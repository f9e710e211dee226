"""Rows that lie at one place, or so close together that only noise can tell them apart.

A site's rows share part of their noise: y = s + u + e, with u common to the site. Where e has the
share φ of the noise's variance, the mean of m rows has the variance σ² (1 - φ + φ/m).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._geometry.places import MOST_PLACES, along_curve, site_labels
from .._geometry.points import Points, normalised
from .._util.arrays import Floats, Integers, group_sums, scrambled
from .rows import Data, column_groups

# Repeats matter once they are this share of the rows.
LEAST_REPEATED = 0.01
# At under that share of the sites, such as a grid's poles, they sway one penalty for all only from
# this share.
MANY_REPEATED = 0.2
# Equal values at a site are no sign of copying if two sites agree more often than this.
CHANCE_OF_TIES = 0.05
# Rows are split by groups of columns only if that makes at most this many values.
MAX_SPLIT_VALUES = 50_000_000
# Clusters are dense surveys, and no sites, if neighbours within them differ by under this share of
# the variance between any two of their rows. About so many columns are looked at.
SURVEY_SHARE, SURVEY_COLUMNS = 0.5, 8
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def are_widespread(sizes: Floats | Integers) -> bool:
    """Whether sites of these sizes would mislead the choice of one penalty for all."""
    return bool(
        np.mean(sizes > 1) >= LEAST_REPEATED or len(sizes) < (1 - MANY_REPEATED) * sizes.sum()
    )


def _hashes(values: Floats) -> Integers:
    factors = scrambled(np.arange(1, values.shape[1] + 1, dtype=np.uint64) * _GOLDEN) | np.uint64(1)
    return (scrambled(np.nan_to_num(values.astype(float)).view(np.uint64)) * factors).sum(axis=1)


def count_copies(site: Integers, values: Floats) -> Integers:
    """For each site, how often over all its rows are listed. The rows are in order of site."""
    hashes = _hashes(values)
    order = np.lexsort((hashes, site))
    new_site = np.diff(site, prepend=-1) > 0
    new_value = np.flatnonzero(new_site | np.append(True, np.diff(hashes[order]) != 0))
    shared, n = np.unique(hashes[order][new_value], return_counts=True)[1], len(new_value)
    if shared @ (shared - 1) > CHANCE_OF_TIES * n * (n - 1):
        return np.ones(site[-1] + 1, dtype=int)
    lengths = np.diff(new_value, append=len(site))
    return np.gcd.reduceat(lengths, np.flatnonzero(new_site[new_value]))


def _are_surveys(site: Integers, points: Floats, values: Floats) -> bool:
    """Whether, within large clusters, values that are close in place are close in value too."""
    rows = np.flatnonzero(np.bincount(site)[site] > MOST_PLACES)
    if len(rows) < len(site) / 2:
        return False

    def squares(order: Integers) -> Floats:
        """The mean squared step between different values of one site."""
        order = order[np.argsort(site[order], kind="stable")]
        steps = np.diff(values[order], axis=0)[np.diff(site[order]) == 0].astype(float)
        return np.nansum(steps**2, axis=0) / np.maximum((np.abs(steps) > 0).sum(axis=0), 1)

    at_random = np.random.default_rng(0).permutation(rows)
    with np.errstate(all="ignore"):
        near = squares(at_random[along_curve(points[at_random])])
        return bool((near < SURVEY_SHARE * squares(at_random)).any())


def label_sites(data: Data, usable: Integers) -> Integers:
    """The site of each of those rows."""
    points = data.points[usable].unit_vectors()
    site = site_labels(points)
    values = data.values[:, :: data.n_columns // SURVEY_COLUMNS + 1][usable]
    return site_labels(points, only_tiny=True) if _are_surveys(site, points, values) else site


def redundancy(replicates: Floats, copies: Integers, share: float) -> Floats:
    """How many of each site's rows tell as much as one independent value, at this φ."""
    return ((1 - share) * replicates + share) * copies


def _stacked(parts: list[Data]) -> Data:
    weights = [np.ones((len(p), 1)) if p.weights is None else p.weights for p in parts]
    labels = [p.labels for p in parts if p.labels is not None]
    return Data(
        Points(np.vstack([part.points.unit_vectors() for part in parts])),
        np.vstack([part.values for part in parts]),
        np.vstack(weights, dtype=float),
        parts[0].flat,
        np.concatenate(labels) if labels else None,
    )


def _by_columns(rows: Data, site: Integers) -> tuple[Data, Integers]:
    """Where a site's rows miss different columns, it becomes a site for each group of columns."""
    missing = np.isnan(rows.values)
    differs = (missing != missing[np.unique(site, return_index=True)[1][site]]).any(axis=1)
    is_mixed = (np.bincount(site, differs) > 0)[site]
    groups = column_groups(rows.values[is_mixed]) if is_mixed.any() else []
    if not 0 < len(groups) * is_mixed.sum() * rows.n_columns <= MAX_SPLIT_VALUES:
        return rows, site
    parts, labels = [rows[np.flatnonzero(~is_mixed)]], [site[~is_mixed]]
    for place, columns in enumerate(groups, start=1):
        at = np.flatnonzero(is_mixed & ~missing[:, columns[0]])
        is_own = np.isin(np.arange(rows.n_columns), columns)
        parts.append(replace(rows[at], values=np.where(is_own, rows.values[at], np.nan)))
        labels.append(site[at] + place * len(site))
    return _stacked(parts), np.unique(np.concatenate(labels), return_inverse=True)[1]


@dataclass(frozen=True)
class Sites:
    """The usable rows of some data, by site.

    Attributes
    ----------
    means : Data
        A row for each site that repeats: its mean place and values, and its rows' total weight.
    rest : Data
        The rows that are alone at their site, and those that were not usable.
    rows, copies : (sites,) arrays of int
        How many rows each site has, and how often over they are all listed. Those that repeat come
        first.
    scatter, freedom : (columns,) arrays
        The weighted squares about the sites' means, and their degrees of freedom, less copies.
    """

    means: Data
    rest: Data
    rows: Integers
    copies: Integers
    scatter: Floats
    freedom: Floats

    @classmethod
    def of(
        cls, data: Data, usable: Integers, matter: Callable[[Integers], bool] = lambda _: True
    ) -> "Sites | None":
        """None if few of the usable rows repeat a site, or sites of those sizes do not `matter`."""
        if len(usable) < 2:
            return None
        site = label_sites(data, usable)
        sizes = np.bincount(site)
        if len(sizes) > (1 - LEAST_REPEATED) * len(site) or not matter(sizes):
            return None
        repeats = sizes[site] > 1
        repeated, site = _by_columns(
            data[usable[repeats]], np.unique(site[repeats], return_inverse=True)[1]
        )
        if site.max() + 1 == len(site):
            return None
        rest = data[np.setdiff1d(np.arange(len(data)), usable[repeats], assume_unique=True)]
        order = np.argsort(site, kind="stable")
        return cls._summed(repeated[order], site[order], rest, int(np.count_nonzero(~repeats)))

    @classmethod
    def _summed(cls, repeated: Data, site: Integers, rest: Data, singles: int) -> "Sites":
        starts, rows = np.flatnonzero(np.diff(site, prepend=-1)), np.bincount(site)
        weights = (
            np.ones((len(site), 1)) if repeated.weights is None else repeated.weights.astype(float)
        )
        valid = ~np.isnan(repeated.values)
        copies = count_copies(site, repeated.values)
        count = len(rows)
        with np.errstate(all="ignore"):
            # About one of the site's own values, so that copies have exactly no scatter.
            first = np.fmax.reduceat(repeated.values, starts).astype(float)
            moments = group_sums(
                site, weights * np.nan_to_num(repeated.values - first[site]), count
            )
            means = first + moments / group_sums(site, weights * valid, count)
            squares = (
                weights * np.nan_to_num(repeated.values - means[site]) ** 2 / copies[site, None]
            )
        freedom = np.maximum(group_sums(site, valid * 1.0, count) / copies[:, None] - 1, 0)
        # Each site is in the fold of one of its rows. Always the first could leave folds empty.
        picks = scrambled(np.arange(1, count + 1, dtype=np.uint64) * _GOLDEN) >> np.uint64(33)
        merged = replace(
            repeated[starts + picks.astype(int) % rows],
            points=Points(normalised(group_sums(site, repeated.points.unit_vectors(), count))),
            values=means.astype(repeated.values.dtype),
            weights=group_sums(site, weights, count),
        )
        sizes, copies = (np.pad(a, (0, singles), constant_values=1) for a in (rows, copies))
        return cls(merged, rest, sizes, copies, squares.sum(axis=0), freedom.sum(axis=0))

    @property
    def replicates(self) -> Floats:
        return np.asarray(self.rows / self.copies, dtype=float)

    def redundancy(self, share: float) -> Floats:
        return redundancy(self.replicates, self.copies, share)

    def merged(self, share: float, scale: float = 1.0) -> Data:
        """A row for each site, weighted by what it tells, times `scale`. The rest follow."""
        data, count = _stacked([self.means, self.rest]), len(self.means)
        assert data.weights is not None
        data.weights[:count, 0] /= self.redundancy(share)[:count]
        return replace(data, weights=scale * data.weights)
