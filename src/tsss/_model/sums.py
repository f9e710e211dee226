"""The sums that stand for the data. They add, so folds, chunks and machines merge alike."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from .._data.layout import PLAIN, Layout
from .._geometry.bernstein import Parts
from .._util.arrays import Floats, Integers

# A level of a varying factor has no rows if the others leave it under this share of the weight.
NO_WEIGHT = 1e-12


def design_length(parts: Parts, layout: Layout = PLAIN) -> int:
    maps = layout.n_maps
    products = maps * (maps + 1) // 2 * parts.squared.width
    return products + maps * layout.size * parts.width + len(layout.pairs[0]) + 1


def response_length(parts: Parts, layout: Layout = PLAIN) -> int:
    return layout.n_maps * parts.width + layout.size + 1


def map_slots(maps: int) -> Integers:
    """(maps, maps) places of each pair, by rows of the lower triangle."""
    j, k = np.indices((maps, maps))
    return np.maximum(j, k) * (np.maximum(j, k) + 1) // 2 + np.minimum(j, k)


def _on_pairs(change: Floats, slots: Integers, pairs: tuple[Integers, Integers]) -> Any:
    """The sparse map from packed sums of u uᵀ to the `pairs` of those of (change u)(change u)ᵀ."""
    rows = sparse.csr_array(change)
    both = sparse.csr_array(sparse.kron(rows, rows))[pairs[0] * len(change) + pairs[1]]
    held = np.flatnonzero(slots >= 0)
    unpack = np.ones(len(held)), (held, slots.ravel()[held])
    return both @ sparse.csr_array(unpack, shape=(slots.size, slots.max() + 1))


@dataclass(frozen=True)
class Sums:
    """The sums of some columns of y that are missing in the same rows.

    A bin is one triangle of one fold, so without folds the bins are the triangles. Below, m are
    the monomials of a point's barycentric coordinates, and y has `shift` taken off. u are the
    layout's columns less their `origin`, and v the first few of those, which each multiply a map.
    Without terms, u and v are 1.

    Attributes
    ----------
    design : (bins, design_length) array
        `map_products`, `cross`, `pairs` and `counts` side by side, as the core fills them.
    response : (bins, response_length, columns) array
        Likewise `y_cross`, `y_totals` and `squares`.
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
    layout: Layout = PLAIN
    origin: Floats = field(default_factory=lambda: np.zeros(1))

    @property
    def width(self) -> int:
        return (self.response.shape[1] - self.layout.size - 1) // self.layout.n_maps

    @property
    def _pairs_start(self) -> int:
        return self.design.shape[1] - 1 - len(self.layout.pairs[0])

    @property
    def _cross_start(self) -> int:
        return self._pairs_start - self.layout.n_maps * self.layout.size * self.width

    @property
    def map_products(self) -> Floats:
        """Σ w v vᵀ m mᵀ, for each of the `map_slots`, by the monomials of twice the degree."""
        maps = self.layout.n_maps
        return self.design[:, : self._cross_start].reshape(
            len(self.design), maps * (maps + 1) // 2, -1
        )

    @property
    def cross(self) -> Floats:
        """(bins, maps, layout's columns, width) Σ w v uᵀ m."""
        shape = -1, self.layout.n_maps, self.layout.size, self.width
        return self.design[:, self._cross_start : self._pairs_start].reshape(shape)

    @property
    def pairs(self) -> Floats:
        """Σ w u uᵀ, for each of the layout's pairs. The first are Σ w u."""
        return self.design[:, self._pairs_start : -1]

    @property
    def counts(self) -> Floats:
        """Σ 1."""
        return self.design[:, -1]

    @property
    def y_cross(self) -> Floats:
        """(bins, maps, width, columns) Σ w v y m."""
        maps = self.layout.n_maps
        return self.response[:, : maps * self.width].reshape(-1, maps, self.width, len(self.shift))

    @property
    def y_totals(self) -> Floats:
        """(bins, layout's columns, columns) Σ w u y."""
        return self.response[:, -1 - self.layout.size : -1]

    @property
    def squares(self) -> Floats:
        """Σ w y²."""
        return self.response[:, -1]

    @property
    def products(self) -> Floats:
        """Σ w m mᵀ."""
        return self.map_products[:, 0]

    @property
    def monomials(self) -> Floats:
        """Σ w m."""
        return self.cross[:, 0, 0]

    @property
    def weights(self) -> Floats:
        """Σ w."""
        return self.pairs[:, 0]

    @property
    def cross_products(self) -> Floats:
        """Σ w y m."""
        return self.y_cross[:, 0]

    @property
    def totals(self) -> Floats:
        """Σ w y."""
        return self.y_totals[:, 0]

    def projectable(self, place: int) -> tuple[Floats, Floats]:
        """One map's Σ w v y m and Σ w v m, each with the two more rows that a basis passes over."""
        width = self.width
        start = self._cross_start + place * self.layout.size * width
        of_y = self.response[:, place * width : (place + 1) * width + 2]
        return of_y, self.design[:, start : start + width + 2, None]

    @property
    def map_weights(self) -> Floats:
        """(bins, maps) Σ w v²."""
        return self.pairs[:, self.layout.slots.diagonal()[: self.layout.n_maps]]

    @property
    def spreads(self) -> Floats:
        """The root mean square of each of v."""
        totals = self.map_weights.sum(axis=0)
        return np.sqrt(totals / totals[0])

    @property
    def column_squares(self) -> Floats:
        """Σ w u uᵀ over all the bins."""
        return self.layout.unpacked(self.pairs.sum(axis=0))

    @property
    def means(self) -> Floats:
        """Of the layout's columns, without their origin taken off."""
        totals = self.pairs[:, : self.layout.size].sum(axis=0)
        return self.origin + totals / totals[0]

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
        """As if each bin's weights had been multiplied by its factor, or all by one."""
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

    def of_map(self, place: int) -> "Sums":
        """Without terms, and with the weights w v² of one map. Only the surface's has values."""
        if self.layout.size == 1:
            return self
        products = self.map_products[:, map_slots(self.layout.n_maps)[place, place]]
        design = products, self.cross[:, place, place], self.map_weights[:, place], self.counts
        response = self.cross_products, self.totals[:, None], self.squares[:, None]
        return replace(
            self,
            design=np.column_stack(design),
            response=np.concatenate(response, axis=1) * (place == 0),
            layout=PLAIN,
            origin=np.zeros(1),
        )

    def about(self, layout: Layout, origin: Floats | None = None) -> "Sums":
        """In another layout, which may have other levels. By default each origin stays."""
        if origin is None:
            known = dict(zip(self.layout.keys, self.origin, strict=True))
            origin = np.array([known.get(key, 0.0) for key in layout.keys])
        if layout == self.layout and np.array_equal(origin, self.origin):
            return self
        change = np.array([self.layout.columns_for(*key) for key in layout.keys])
        pairs, (a, b) = self.pairs, layout.pairs
        if layout != self.layout:
            pairs = pairs @ _on_pairs(change, self.layout.slots, layout.pairs).T
        step = change @ self.origin - origin
        pairs = pairs + step[a] * pairs[:, b] + step[b] * (pairs[:, a] + step[a] * pairs[:, :1])
        change[:, 0] += step
        maps, bins = change[: layout.n_maps, : self.layout.n_maps], len(self.design)
        (j, k), slots = np.tril_indices(layout.n_maps), map_slots(self.layout.n_maps)
        of_maps = np.einsum("pj,pk,jks->ps", maps[j], maps[k], np.eye(slots.max() + 1)[slots])
        cross = maps @ (change @ self.cross).reshape(bins, self.layout.n_maps, -1)
        design = [of_maps @ self.map_products, cross, pairs, self.counts]
        response = [
            np.einsum("aj,tjwk->tawk", maps, self.y_cross),
            change @ self.y_totals,
            self.squares,
        ]
        return replace(
            self,
            design=np.ascontiguousarray(np.hstack([part.reshape(bins, -1) for part in design])),
            response=np.hstack([part.reshape(bins, -1, len(self.shift)) for part in response]),
            layout=layout,
            origin=origin,
        )

    def has_rows(self, term: int, level: str) -> bool:
        """Whether any with a weight are at that level of a factor."""
        combination, total = self.layout.columns_for(term, level), self.weights.sum()
        at = np.flatnonzero(combination)
        weight = combination[at] @ (self.origin[at] * total + self.pairs[:, at].sum(axis=0))
        return bool(weight > NO_WEIGHT * total * (term < len(self.layout.terms.varying)))

    def __add__(self, other: "Sums") -> "Sums":
        # The heavier side keeps its shift and origin: the other may hold no data at all.
        if other.weights.sum() > self.weights.sum():
            self, other = other, self
        missing, outside = self.missing + other.missing, self.outside + other.outside
        if not other.weights.any():
            return replace(self, missing=missing, outside=outside)
        if other.layout.size > 1 or self.layout != other.layout:
            self = self.about(self.layout.joined(other.layout))
            other = other.about(self.layout, self.origin)
        design, response = self.design + other.design, self.response + other.response
        total = replace(self, design=design, response=response, missing=missing, outside=outside)
        # About this side's shift, the other side's values are y + step.
        step = other.shift - self.shift
        total.y_cross[:] += other.cross[:, :, 0, :, None] * step
        total.y_totals[:] += other.pairs[:, : self.layout.size, None] * step
        total.squares[:] += squares_about(-step, 0, other.totals, other.weights[:, None])
        return total


# The sums of all the columns of y: one entry for each pattern of missing rows.
Groups = list[Sums]


def common_means(groups: Groups) -> Floats:
    """Of the layout's columns, over the rows of all the columns of y."""
    if len(groups) == 1:
        return groups[0].means
    weights = [sums.weights.sum() * len(sums.columns) for sums in groups]
    return np.average([sums.means for sums in groups], axis=0, weights=weights)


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


def renumbered(groups: Groups, columns: Integers) -> Groups:
    """Only those columns, counted from 0, with any folds pooled."""
    kept = [sums.restricted(np.intersect1d(sums.columns, columns)) for sums in groups]
    return [
        replace(sums.pooled(), columns=np.searchsorted(columns, sums.columns))
        for sums in kept
        if len(sums.columns)
    ]


def compact(groups: Groups) -> Groups:
    """In one layout, without the levels that no row with a weight has."""
    layout = reduce(Layout.joined, (sums.layout for sums in groups))
    levels = tuple(
        all_levels
        and tuple(level for level in all_levels if any(s.has_rows(term, level[1]) for s in groups))
        for term, all_levels in enumerate(layout.levels)
    )
    first = groups[0].about(replace(layout, levels=levels))
    return [first, *(sums.about(first.layout, first.origin) for sums in groups[1:])]
