"""The rows that a Vecchia estimate learns from."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._data.rows import Data, column_groups
from ..._geometry.places import cell_labels
from ..._geometry.points import normalised
from ..._geometry.triangulation import Triangulation
from ..._util.arrays import Floats, group_sums

# A row with less than this share of the largest weight tells nothing, and could overflow.
LEAST_WEIGHT = 1e-30


@dataclass(frozen=True)
class Sample:
    """The rows in which some columns have values, about the mean of each piece of a mesh.

    Attributes
    ----------
    level : float
        The mean square of those means.
    """

    points: Floats
    values: Floats
    weights: Floats
    level: float

    @classmethod
    def _of(cls, data: Data, mesh: Triangulation, threads: int) -> "Sample":
        data = data if len(used := data.used()) == len(data) else data[used]
        weights = np.ones(len(data)) if data.weights is None else data.weights[:, 0].astype(float)
        weights, count = np.maximum(weights, LEAST_WEIGHT * weights.max()), mesh.n_components
        piece = mesh.components[mesh.find(data.points, threads) if count > 1 else [0]]
        totals = group_sums(piece, weights[:, None] * data.values, count)
        means = totals[piece] / group_sums(piece, weights, count)[piece, None]
        return cls(
            data.points.unit_vectors(), data.values - means, weights, float(np.mean(means**2))
        )

    @classmethod
    def all_of(cls, data: Data, mesh: Triangulation, threads: int) -> list["Sample"]:
        """One for each set of columns that are missing in the same rows."""
        if len(groups := column_groups(data.values)) == 1:
            return [cls._of(data, mesh, threads)]
        return [
            cls._of(replace(data, values=data.values[:, columns]), mesh, threads)
            for columns in groups
        ]

    def averaged(self, most: int) -> "Sample":
        """Over cells of at most so many points."""
        cell = cell_labels(self.points, most)
        total, shares = partial(group_sums, cell, n_groups=cell.max() + 1), self.weights[:, None]
        points, weights = normalised(total(shares / shares.max() * self.points)), total(shares)
        return Sample(points, total(shares * self.values) / weights, weights[:, 0], self.level)
