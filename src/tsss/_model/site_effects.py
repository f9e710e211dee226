"""Repeated sites beside terms or a family. Their rows share 1 - φ of the noise's variance.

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
        known = self.noise / self.typical
        return float(
            np.clip(known * self.noise / ((known + self._spread) * variance + TINY), 1e-12, 1)
        )


@dataclass(frozen=True)
class SiteEffects:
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
    def of(cls, data: Data) -> "SiteEffects | None":
        """None if few rows repeat a site."""
        used = data.used()
        site = label_sites(data, used)
        if site.max() + 1 > (1 - LEAST_REPEATED) * len(site):
            return None
        order = np.argsort(site, kind="stable")
        rows = data[used[order]]
        columns = np.column_stack([rows.values, *rows.encoded(rows.layout)])
        return cls(used[order], site[order], count_copies(site[order], columns))

    @property
    def _replicates(self) -> Floats:
        return np.asarray(np.bincount(self.site) / self.copies, dtype=float)

    def _steps(self, values: Floats, weights: Floats) -> Floats:
        """Of those rows, from the means of their sites."""
        values, weights = values[self.rows].astype(float), weights[self.rows]
        weights = weights * ~np.isnan(values)
        values = np.nan_to_num(values)
        values -= values[np.searchsorted(self.site, self.site)]
        totals = np.bincount(self.site, weights) + TINY
        return values - (np.bincount(self.site, weights * values) / totals)[self.site]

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
        counted = weights[self.rows] / self.copies[self.site]
        sizes: Any = np.bincount(self.site, counted * along**2)
        held = np.flatnonzero(sizes > NO_SLOPE * sizes.mean())
        left = np.maximum(self._replicates - 2, 0).sum()
        if (
            min(left, len(held)) < LEAST_SITES
            or sizes.sum() < counted @ multiplier[self.rows] ** 2 / 2
        ):
            return None
        slopes = np.bincount(self.site, counted * along * steps) / (sizes + TINY)
        noise = counted @ (steps - slopes[self.site] * along) ** 2 / left
        points = data.points[self.rows[np.searchsorted(self.site, held)]]
        return Slopes(points, slopes[held], sizes[held], float(sizes.mean()), float(noise) + TINY)

    def shared(self, data: Data, share: float) -> Data:
        """The rows of a site lose weight together, and lie in one fold."""
        shares, labels = np.ones(len(data)), data.labels
        shares[self.rows] = 1 / redundancy(self._replicates, self.copies, share)[self.site]
        if labels is not None:
            labels, starts = labels.copy(), np.searchsorted(self.site, self.site)
            labels[self.rows] = labels[
                self.rows[starts + self.site % np.bincount(self.site)[self.site]]
            ]
        return replace(data, shares=shares, labels=labels)

    def whitened(self, data: Data, shares: list[float]) -> Data:
        """Rows with independent noise, given a φ for each map. Copies count once."""
        data, layout = self.shared(data.less_offset(), shares[0]), data.layout
        weights = data.row_weights * data.shares
        columns = [column.astype(float) for column in (*data.encoded(layout), *data.values.T)]
        steps = [self._steps(column, weights) for column in columns]
        stretch = np.sqrt(1 + self._replicates * (1 / max(shares[0], LEAST_SHARE) - 1))[self.site]
        new = [step * stretch for step in steps]
        for place, share in enumerate(shares[1:]):
            if share < 1:
                pull = weights[self.rows] * (along := new[place])
                sizes = np.bincount(self.site, pull * along) + TINY
                lost = 1 - 1 / np.sqrt(1 + sizes / sizes.mean() * (1 / share - 1))[self.site]
                slopes = (np.bincount(self.site, pull * column) / sizes for column in new)
                new = [c - lost * along * s[self.site] for c, s in zip(new, slopes, strict=True)]
        for column, before, after in zip(columns, steps, new, strict=True):
            column[self.rows] += after - before
        u, values = np.hsplit(np.column_stack(columns), [layout.size - 1])
        terms = tuple(u[:, layout.owners[1:] == term] for term in range(len(data.columns)))
        distinct = np.full(len(data), self._replicates.sum() / len(self.rows))
        rows = data.with_values(values, weights)
        return replace(rows, layout=replace(layout, whitened=True), columns=terms, shares=distinct)

    def whitened_to(self, working: Data, shares: list[float], weight: float) -> Data:
        """A family's working rows, likewise, with so much weight in all."""
        rows = self.whitened(
            working.with_values(working.values, np.nan_to_num(working.row_weights)), shares
        )
        return rows.with_values(
            rows.values, rows.row_weights * weight / rows.row_weights[rows.used()].sum()
        )
