"""The sums that stand for a regression's rows. They add, so chunks and machines merge alike."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._data.rows import MAX_SUMS, Data
from .._fit.reading import refuse_outside
from .._geometry.bernstein import Parts, multinomials, products
from .._model.sums import Sums
from .._util.arrays import Floats, evenly
from .._util.forks import fork_guard
from ..mesh import geometry
from ..space import SplineSpace, parts_of
from .layout import Layout
from .request import Terms
from .rows import Rows

# A shift is the median of so many of the rows.
SHIFT_SAMPLE = 63


@dataclass(frozen=True)
class TermSums:
    """For each triangle. u are the layout's columns less their `shift`, and m the monomials.

    The first few of u, which are 1 and the varying terms, each multiply a map. Those are v.

    Attributes
    ----------
    products : (triangles, maps, maps, squared width) array
        Σ w v vᵀ m mᵀ, as the sums of the monomials of twice the degree.
    cross : (triangles, maps, columns, width) array
        Σ w v uᵀ m.
    squares : (triangles, columns, columns) array
        Σ w u uᵀ.
    """

    layout: Layout
    shift: Floats
    products: Floats
    cross: Floats
    squares: Floats
    counts: Floats
    missing: int = 0
    outside: int = 0

    @property
    def n_maps(self) -> int:
        return self.cross.shape[1]

    @property
    def count(self) -> int:
        return round(self.counts.sum())

    @property
    def weights(self) -> Floats:
        """(triangles, maps) Σ w v²."""
        return np.einsum("tjj->tj", self.squares)[:, : self.n_maps]

    @property
    def spreads(self) -> Floats:
        """The root mean square of each of v."""
        totals = self.weights.sum(axis=0)
        return np.sqrt(totals / totals[0])

    @property
    def means(self) -> Floats:
        """Of each column, without its shift taken off."""
        totals = self.squares[:, 0].sum(axis=0)
        return self.shift + totals / totals[0]

    def about(self, layout: Layout, shift: Floats) -> "TermSums":
        """In another layout, which may have other levels."""
        if layout == self.layout and np.array_equal(shift, self.shift):
            return self
        old = self.layout.keys
        change = np.array([[float(own == key) for own in old] for key in layout.keys])
        change[:, 0] += change @ self.shift - shift
        maps = change[: self.n_maps, : self.n_maps]
        return replace(
            self,
            layout=layout,
            shift=shift,
            products=np.einsum("aj,bk,tjkq->tabq", maps, maps, self.products, optimize=True),
            cross=np.einsum("aj,tjcw->tacw", maps, change @ self.cross),
            squares=change @ self.squares @ change.T,
        )

    def scaled(self, factor: float) -> "TermSums":
        """As if the weights had been multiplied by it."""
        names = "products", "cross", "squares"
        return replace(self, **{name: factor * getattr(self, name) for name in names})

    def with_levels(self, layout: Layout) -> "TermSums":
        known = dict(zip(self.layout.keys, self.shift, strict=True))
        return self.about(layout, np.array([known.get(key, 0.0) for key in layout.keys]))

    def compact(self) -> "TermSums":
        """Without the levels that no row with a weight has."""
        layout, sizes = self.layout, np.einsum("tcc->c", self.squares)
        held = {key for key, size in zip(layout.keys, sizes, strict=True) if size > 0}
        levels = (
            own and tuple(level for level in own if (term, level[1]) in held)
            for term, own in enumerate(layout.levels)
        )
        return self.with_levels(Layout(layout.terms, tuple(levels)))

    def __add__(self, other: "TermSums") -> "TermSums":
        # The heavier side keeps its shift: the other may hold no data at all.
        if other.weights[:, 0].sum() > self.weights[:, 0].sum():
            self, other = other, self
        missing, outside = self.missing + other.missing, self.outside + other.outside
        if not other.squares.any():
            return replace(self, missing=missing, outside=outside)
        a = self.with_levels(self.layout.joined(other.layout))
        b = other.about(a.layout, a.shift)
        totals = (getattr(a, n) + getattr(b, n) for n in ("products", "cross", "squares", "counts"))
        return TermSums(a.layout, a.shift, *totals, missing, outside)  # type: ignore[call-arg]

    def of_map(self, place: int, parts: Parts, linear: Floats, coefficients: Floats) -> Sums:
        """Those of a plain fit of one map, to what the other terms leave of y.

        `linear` has each triangle's multiples of u, and `coefficients` the maps' B-coefficients.
        """
        left, factors = -linear, multinomials(parts)
        left[:, -1] += 1
        cross, totals = np.einsum("tjcw,tc->tjw", self.cross, left), self.squares @ left[..., None]
        own, total = cross[:, place], totals[:, place, 0]
        squares = np.einsum("tc,tc->t", left, totals[..., 0])
        moment, scale = products(parts)
        for k in (others := [k for k in range(self.n_maps) if k != place]):
            spline = coefficients[..., k]
            total = total - (self.cross[:, k, place] * spline) @ factors
            squares = squares - 2 * (cross[:, k] * spline) @ factors
            for j in (place, *others):
                image = np.einsum("tab,tb->ta", self.products[:, j, k][:, moment] * scale, spline)
                if j == place:
                    own = own - image / factors
                else:
                    squares = squares + np.einsum("ta,ta->t", image, coefficients[..., j])
        design = self.products[:, place, place], self.cross[:, place, place]
        return Sums(
            np.column_stack([*design, self.weights[:, place], self.counts]),
            np.column_stack([own, total, np.maximum(squares, 0)])[..., None],
            np.zeros(1),
            np.zeros(1, dtype=int),
            missing=self.missing,
            outside=self.outside,
        )


def typical_shift(rows: Rows, layout: Layout) -> Floats:
    """A value of each column of numbers, which keeps a large mean from swamping the sums."""
    some = rows[evenly(len(rows), SHIFT_SAMPLE)]
    if not len(used := some.data.used()):
        some, used = rows, rows.data.used()
    some, shift = some[used[evenly(len(used), SHIFT_SAMPLE)]], np.zeros(layout.size)
    if len(some):
        shift[1:] = np.sort([*some.encoded(layout), some.y], axis=1)[:, len(some) // 2]
    return shift * [level is None for _, level in layout.keys]


def _zeros(space: SplineSpace, layout: Layout) -> list[Floats]:
    t, maps, q, parts = space.mesh.n_triangles, layout.terms.n_maps, layout.size, parts_of(space)
    shapes = (t, maps, maps, parts.squared.width), (t, maps, q, parts.width), (t, q, q), (t,)
    if sum(np.prod(shape, dtype=float) for shape in shapes) > MAX_SUMS / 4:
        raise ValueError(
            f"{q - 2} covariates and levels on {t:,} triangles are too large for memory: the sums' "
            f"limit is {MAX_SUMS // 4:,} numbers; use fewer, or a coarser mesh"
        )
    return [np.zeros(shape) for shape in shapes]


def _mirrored(lower: Floats) -> Floats:
    rows, columns = np.triu_indices(lower.shape[1], 1)
    lower[:, rows, columns] = lower[:, columns, rows]
    return lower


class Accumulator:
    """Sums one block of rows after another."""

    def __init__(self, space: SplineSpace, layout: Layout, shift: Floats, threads: int) -> None:
        self._mesh, self._parts, self._threads = geometry(space.mesh), parts_of(space), threads
        self._layout, self._shift, self._arrays = layout, shift, _zeros(space, layout)
        self._tally = np.zeros(3, dtype=int)

    def add(self, rows: Rows) -> None:
        self.add_columns(rows.data, rows.encoded(self._layout))

    def add_columns(self, data: Data, columns: list[Floats]) -> None:
        fork_guard.pause()
        product, cross, squares, counts = self._arrays
        self._tally += _core.accumulate_terms(
            self._mesh.locator,
            data.points.array,
            data.points.radius,
            [*(own[:, None] for own in columns), data.values],
            data.weights,
            self._shift,
            self._parts.degree,
            self._parts.count,
            product,
            cross,
            squares,
            counts,
            self._threads,
        )

    def total(self, rows: Rows, outside: str) -> TermSums:
        """Once all those rows are added."""
        (product, cross, squares, counts), (missing, lost, _) = self._arrays, self._tally.tolist()
        if lost and outside == "raise":
            used = rows.data.used()
            refuse_outside(used[self._mesh.find(rows.data.points)[used] < 0], "mesh")
        if not np.isfinite(squares).all():
            raise ValueError("a column, y or a weight is so large that it overflows; rescale it")
        arrays = _mirrored(product), cross, _mirrored(squares), counts
        return TermSums(self._layout, self._shift, *arrays, missing, lost + rows.strays)


def linear_sums(
    space: SplineSpace, terms: Terms, outside: str, rows: Rows, threads: int
) -> TermSums:
    """Of the values less any offset."""
    rows, layout = rows.less_offset(), Layout.of(terms, rows.columns)
    own = Accumulator(space, layout, typical_shift(rows, layout), threads)
    for _, block in rows.blocks(layout.size):
        own.add(block)
    return own.total(rows, outside)
