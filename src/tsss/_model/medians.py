"""Where a fit that discounts outliers starts.

Its loss has many minima, and it finds the one near its start. From the median of all the values it
would take a high plateau for a crowd of outliers.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._geometry.nearness import search_tree
from .._geometry.points import Points
from .._util.arrays import Floats, evenly

# A value is remote if it is this many median deviations from the median.
REMOTE = 5.0
# A level is the median of so many sites, so about half as many make a plateau. At most so many
# rows are looked at.
NEIGHBOURS, MOST_ROWS = 25, 20_000


@dataclass(frozen=True)
class LocalMedians:
    """The median of all the values, or that of the nearest sites where most of those are remote."""

    centre: float
    reach: float
    tree: Any
    values: Floats

    @classmethod
    def of(cls, points: Points, values: Floats, reach: float | None = None) -> Self | None:
        """None if no region is remote."""
        rows = evenly(len(values), MOST_ROWS)
        centre = float(np.median(values[rows]))
        deviations = np.abs(values[rows] - centre)
        reach = reach or REMOTE * float(np.median(deviations))
        if not reach or np.count_nonzero(deviations > reach) <= NEIGHBOURS // 2:
            return None
        sites, first = np.unique(points[rows].unit_vectors(), axis=0, return_index=True)
        if len(sites) < 2 * NEIGHBOURS:
            return None
        medians = cls(centre, reach, search_tree(sites), values[rows[first]])
        return medians if (medians.at(Points(sites), medians.values) != centre).any() else None

    def at(self, points: Points, values: Floats) -> Floats:
        levels = np.full(len(values), self.centre)
        remote = np.abs(values - self.centre) > self.reach
        if len(rows := np.flatnonzero(remote)):
            near = self.tree.query(points[rows].unit_vectors(), NEIGHBOURS)[1]
            local = np.median(self.values[near], axis=1)
            levels[rows] = np.where(np.abs(local - self.centre) > self.reach, local, self.centre)
        return levels
