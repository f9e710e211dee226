"""The sums that stand for the data. They add, so folds, chunks and machines merge alike."""

from dataclasses import dataclass, replace

import numpy as np

from .._geometry.bernstein import Parts
from .._util.arrays import Floats, Integers


def design_length(parts: Parts) -> int:
    return parts.squared.width + parts.width + 2


def response_length(parts: Parts) -> int:
    return parts.width + 2


@dataclass(frozen=True)
class Sums:
    """The sums of some columns of y that are missing in the same rows.

    A bin is one triangle of one fold, so without folds the bins are the triangles. Below, m are
    the monomials of a point's barycentric coordinates, and y has `shift` taken off.

    Attributes
    ----------
    design : (bins, design_length) array
        `products`, `monomials`, `weights` and `counts` side by side, as the core fills them.
    response : (bins, response_length, columns) array
        Likewise `cross_products`, `totals` and `squares`.
    shift : (columns,) array
        A typical value, which keeps a large mean from swamping the sums of squares.
    columns : (columns,) array of int
        Which columns of y these are, in rising order.
    missing, outside : int
        How many rows had no value, and how many lay outside the mesh or domain.
    """

    design: Floats
    response: Floats
    shift: Floats
    columns: Integers
    n_folds: int = 1
    missing: int = 0
    outside: int = 0

    @classmethod
    def zeros(
        cls, n_triangles: int, parts: Parts, n_folds: int, shift: Floats, columns: Integers
    ) -> "Sums":
        bins = n_folds * n_triangles
        design = np.zeros((bins, design_length(parts)))
        response = np.zeros((bins, response_length(parts), len(columns)))
        return cls(design, response, shift, columns, n_folds)

    @property
    def _width(self) -> int:
        return self.cross_products.shape[1]

    @property
    def products(self) -> Floats:
        """Σ w m mᵀ, as the sums of the monomials of twice the degree."""
        return self.design[:, : -2 - self._width]

    @property
    def monomials(self) -> Floats:
        """Σ w m."""
        return self.design[:, -2 - self._width : -2]

    @property
    def weights(self) -> Floats:
        """Σ w."""
        return self.design[:, -2]

    @property
    def counts(self) -> Floats:
        """Σ 1."""
        return self.design[:, -1]

    @property
    def constant_response(self) -> Floats:
        """Laid out as `response`, the cross products and totals of y = 1."""
        return self.design[:, -2 - self._width :, None]

    @property
    def cross_products(self) -> Floats:
        """Σ w y m."""
        return self.response[:, :-2]

    @property
    def totals(self) -> Floats:
        """Σ w y."""
        return self.response[:, -2]

    @property
    def squares(self) -> Floats:
        """Σ w y²."""
        return self.response[:, -1]

    @property
    def count(self) -> int:
        return round(self.counts.sum())

    @property
    def fold_counts(self) -> Integers:
        return self.counts.reshape(self.n_folds, -1).sum(axis=1).astype(int)

    def pooled(self, times: Integers | None = None) -> "Sums":
        """The folds as one, each counted once or else as often as `times` says."""
        if self.n_folds == 1 and times is None:
            return self
        weights = np.ones(self.n_folds) if times is None else times.astype(float)
        used = np.flatnonzero(weights)

        def pool(sums: Floats) -> Floats:
            folds = sums.reshape(self.n_folds, -1, *sums.shape[1:])
            total = np.zeros_like(folds[0])
            for fold in used:
                total += folds[fold] if weights[fold] == 1 else weights[fold] * folds[fold]
            return total

        return replace(self, design=pool(self.design), response=pool(self.response), n_folds=1)

    def weighted(self, factors: Floats) -> "Sums":
        """As if each bin's weights had been multiplied by its factor."""
        design, response = self.design * factors[:, None], self.response * factors[:, None, None]
        design[:, -1] = self.counts
        return replace(self, design=design, response=response)

    def restricted(self, columns: Integers) -> "Sums":
        """Only the given columns of y, which must be among these."""
        if len(columns) == len(self.columns):
            return self
        at = np.searchsorted(self.columns, columns)
        response = np.ascontiguousarray(self.response[..., at])
        return replace(self, response=response, shift=self.shift[at], columns=columns)

    def __add__(self, other: "Sums") -> "Sums":
        # The heavier side keeps its shift: the other may hold no data at all.
        if other.weights.sum() > self.weights.sum():
            self, other = other, self
        total = replace(
            self,
            design=self.design + other.design,
            response=self.response + other.response,
            missing=self.missing + other.missing,
            outside=self.outside + other.outside,
        )
        # About this side's shift, the other side's values are y + step.
        step, weights = other.shift - self.shift, other.weights[:, None]
        total.cross_products[:] += other.monomials[:, :, None] * step
        total.totals[:] += weights * step
        total.squares[:] += squares_about(-step, 0, other.totals, weights)
        return total


# The statistics of all the columns of y: one entry for each pattern of missing rows.
Groups = list[Sums]


def squares_about(
    level: Floats, squares: Floats | float, totals: Floats, weights: Floats
) -> Floats:
    """Σ w (y - a)² = Σ w y² + a (a Σ w - 2 Σ w y)."""
    return squares + level * (level * weights - 2 * totals)


def merge(first: Groups, second: Groups) -> Groups:
    """Add two sets of groups. Columns stay together if they are so on both sides."""
    group_of = np.empty(count_columns(second), dtype=int)
    for index, b in enumerate(second):
        group_of[b.columns] = index
    merged = []
    for a in first:
        for index in np.unique(group_of[a.columns]):
            columns = a.columns[group_of[a.columns] == index]
            merged.append(a.restricted(columns) + second[index].restricted(columns))
    return merged


def count_columns(groups: Groups) -> int:
    return sum(len(group.columns) for group in groups)


def count_points(groups: Groups) -> Integers:
    """The valid points of each column."""
    counts = np.zeros(count_columns(groups), dtype=int)
    for group in groups:
        counts[group.columns] = group.count
    return counts
