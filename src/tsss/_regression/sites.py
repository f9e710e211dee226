"""Repeated sites in a regression, whose rows share the part 1 - φ of their noise's variance.

The rows cannot be merged, as their columns differ. Instead each site's mean gets the weight that it
has in a plain fit, and the steps from that mean are stretched until their noise has the same size.
Least squares on those rows is generalised least squares with a random effect for each site. A site
may have a slope of its own in a varying term too, so its steps along that term are shrunk likewise.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.rows import Data
from .._data.sites import LEAST_REPEATED, count_copies, label_sites, redundancy
from .._geometry.nearness import search_tree
from .._geometry.points import Points
from .._util.arrays import TINY, Floats, Integers
from .._util.caching import memoised
from ..space import SplineSpace
from .layout import Layout
from .rows import Rows
from .sums import Accumulator, TermSums, typical_shift

# The steps within a site are stretched as if φ were at least this.
LEAST_SHARE = 1e-4
# A site shows no slope if its squares are under this share of the mean. So many must show one.
NO_SLOPE, LEAST_SITES = 1e-6, 20


@dataclass(frozen=True)
class Slopes:
    """Each site's own slope in a varying term. Its variance is `noise` over its size, and then ρ.

    A map's φ is the share of the first in that variance, at the `typical` size.
    """

    points: Points
    values: Floats
    sizes: Floats
    typical: float
    noise: float

    @memoised
    def _spread(self) -> float:
        """At most ρ, from the nearest neighbours."""
        places = self.points.unit_vectors()
        near = search_tree(places).query(places, [2])[1][:, 0]
        known = self.noise * (1 / self.sizes + 1 / self.sizes[near])
        weights = 1 / (known + np.median(known)) ** 2
        excess = np.average((self.values - self.values[near]) ** 2 - known, weights=weights)
        return max(float(excess) / 2, 0)

    @property
    def data(self) -> Data:
        weights = 1 / (1 / self.sizes + self._spread / self.noise)
        return Data(self.points, self.values[:, None], weights[:, None], True)

    def share(self, variance: float) -> float:
        """φ, from the noise that a fit to those data saw."""
        own = self.noise / self.typical
        return float(np.clip(own * self.noise / ((own + self._spread) * variance + TINY), 1e-12, 1))


@dataclass(frozen=True)
class RepeatedSites:
    """The rows that are fitted, in the order of their `site`.

    Attributes
    ----------
    copies : (sites,) array of int
        How often over all of each site's rows are listed.
    """

    rows: Integers
    site: Integers
    copies: Integers

    @classmethod
    def of(cls, rows: Rows, layout: Layout) -> "RepeatedSites | None":
        used = rows.data.used()
        site = label_sites(rows.data, used)
        if site.max() + 1 > (1 - LEAST_REPEATED) * len(site):
            return None
        order = np.argsort(site, kind="stable")
        own = rows[used[order]]
        columns = np.column_stack([own.y, *own.encoded(layout)])
        return cls(used[order], site[order], count_copies(site[order], columns))

    @property
    def _replicates(self) -> Floats:
        return np.asarray(np.bincount(self.site) / self.copies, dtype=float)

    def _steps(self, values: Floats, weights: Floats) -> Floats:
        """Of those rows, from the means of their sites."""
        own, weights = values[self.rows].astype(float), weights[self.rows]
        own -= own[np.searchsorted(self.site, self.site)]
        totals = np.bincount(self.site, weights) + TINY
        return own - (np.bincount(self.site, weights * own) / totals)[self.site]

    def share(self, residuals: Floats, weights: Floats, variance: float) -> float:
        """φ, from the scatter within the sites and the noise's whole variance."""
        squares = (
            weights[self.rows]
            * self._steps(np.nan_to_num(residuals), weights) ** 2
            / self.copies[self.site]
        )
        within = np.nansum(squares) / max(float(np.sum(self._replicates - 1)), 1)
        return float(min(within / (variance + TINY), 1))

    def slopes(self, data: Data, multiplier: Floats) -> "Slopes | None":
        """Of a map's own data. None unless most of what they tell lies within the sites."""
        weights = np.nan_to_num(
            (1.0 if data.weights is None else data.weights[:, 0]) / multiplier**2
        )
        values = np.nan_to_num(data.values[:, 0] * multiplier)
        along, steps = self._steps(multiplier, weights), self._steps(values, weights)
        own = weights[self.rows] / self.copies[self.site]
        sizes: Any = np.bincount(self.site, own * along**2)
        held = np.flatnonzero(sizes > NO_SLOPE * sizes.mean())
        left = np.maximum(self._replicates - 2, 0).sum()
        if min(left, len(held)) < LEAST_SITES or sizes.sum() < own @ multiplier[self.rows] ** 2 / 2:
            return None
        slopes = np.bincount(self.site, own * along * steps) / (sizes + TINY)
        noise = own @ (steps - slopes[self.site] * along) ** 2 / left
        points = data.points[self.rows[np.searchsorted(self.site, held)]]
        return Slopes(points, slopes[held], sizes[held], float(sizes.mean()), float(noise) + TINY)

    def shared(self, rows: Rows, share: float) -> Rows:
        shares = np.ones(len(rows))
        shares[self.rows] = 1 / redundancy(self._replicates, self.copies, share)[self.site]
        return replace(rows, shares=shares)

    def sums(
        self, space: SplineSpace, layout: Layout, rows: Rows, shares: list[float], threads: int
    ) -> TermSums:
        """As `linear_sums`, with a φ for each map. Copies count once."""
        rows, share = self.shared(rows.less_offset(), shares[0]), shares[0]
        weights = rows.weights * rows.shares
        columns = [own.astype(float) for own in (*rows.encoded(layout), rows.y)]
        steps = [self._steps(own, weights) for own in columns]
        stretch = np.sqrt(1 + self._replicates * (1 / max(share, LEAST_SHARE) - 1))[self.site]
        new = [own * stretch for own in steps]
        for place, own in enumerate(shares[1:]):
            if own < 1:
                pull = weights[self.rows] * (along := new[place])
                sizes = np.bincount(self.site, pull * along) + TINY
                lost = 1 - 1 / np.sqrt(1 + sizes / sizes.mean() * (1 / own - 1))[self.site]
                slopes = (np.bincount(self.site, pull * column) / sizes for column in new)
                new = [c - lost * along * s[self.site] for c, s in zip(new, slopes, strict=True)]
        for column, before, after in zip(columns, steps, new, strict=True):
            column[self.rows] += after - before
        total = Accumulator(space, layout, typical_shift(rows, layout), threads)
        total.add_columns(rows.with_values(columns[-1], weights).data, columns[:-1])
        sums = total.total(rows, "ignore")
        return replace(sums, counts=sums.counts * self._replicates.sum() / len(self.rows))
