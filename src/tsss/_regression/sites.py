"""Repeated sites in a regression, whose rows share the part 1 - φ of their noise's variance.

The rows cannot be merged, as their columns differ. Instead each site's mean gets the weight that it
has in a plain fit, and the steps from that mean are stretched until their noise has the same size.
Least squares on those rows is generalised least squares with a random effect for each site.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._model.sites import LEAST_REPEATED, count_copies, label_sites, redundancy
from .._util.arrays import TINY, Floats, Integers
from ..space import SplineSpace
from .layout import Layout
from .rows import Rows
from .sums import Accumulator, TermSums, typical_shift

# The steps within a site are stretched as if φ were at least this.
LEAST_SHARE = 1e-4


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
        squares = weights[self.rows] * self._steps(residuals, weights) ** 2 / self.copies[self.site]
        within = np.nansum(squares) / max(float(np.sum(self._replicates - 1)), 1)
        return float(min(within / (variance + TINY), 1))

    def shared(self, rows: Rows, share: float) -> Rows:
        shares = np.ones(len(rows))
        shares[self.rows] = 1 / redundancy(self._replicates, self.copies, share)[self.site]
        return replace(rows, shares=shares)

    def sums(
        self, space: SplineSpace, layout: Layout, rows: Rows, share: float, threads: int
    ) -> TermSums:
        """As `linear_sums`. Copies count once."""
        rows = self.shared(rows.less_offset(), share)
        weights = rows.weights * rows.shares
        stretch = np.sqrt(redundancy(self._replicates, self.copies * 0 + 1, share))
        excess = stretch[self.site] / np.sqrt(max(share, LEAST_SHARE)) - 1

        def stretched(values: Floats) -> Floats:
            own = values.astype(float)
            own[self.rows] += excess * self._steps(own, weights)
            return own

        own = Accumulator(space, layout, typical_shift(rows, layout), threads)
        data = rows.with_values(stretched(rows.y), weights).data
        own.add_columns(data, list(map(stretched, rows.encoded(layout))))
        sums = own.total(rows, "ignore")
        return replace(sums, counts=sums.counts * self._replicates.sum() / len(self.rows))
