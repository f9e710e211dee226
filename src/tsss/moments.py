"""The sums that stand for the data. They add, so folds, chunks and machines merge alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from . import _core
from .arrays import Booleans, Floats, Integers
from .data import Data, refuse_infinite
from .space import SplineSpace

# Values read between two chances to handle Ctrl-C.
VALUES_PER_CALL = 1 << 23
MIN_ROWS_PER_CALL = 1 << 15
# The most numbers that the sums may hold: 4 GB.
MAX_SUMS = 500_000_000


@dataclass(frozen=True)
class Sums:
    """The sums of some columns of y that are missing in the same rows.

    With m the monomials of a triangle's barycentric coordinates, and y less `shift`:

    Attributes
    ----------
    design : (folds, triangles, ...) array
        The sums of w m mᵀ as monomials of twice the degree, of w m, of w, and the count.
    response : (folds, triangles, width + 2, columns) array
        The sums of w y m, of w y, and of w y².
    shift : (columns,) array
        A typical value, which keeps a large mean from swamping the sums of squares.
    """

    design: Floats
    response: Floats
    shift: Floats
    columns: Integers
    missing: int = 0
    outside: int = 0

    @classmethod
    def zeros(cls, space: SplineSpace, folds: int, shift: Floats, columns: Integers) -> "Sums":
        parts, bins = space._parts, (folds, space.mesh.n_triangles)
        return cls(
            np.zeros((*bins, parts.squared.width + parts.width + 2)),
            np.zeros((*bins, parts.width + 2, len(columns))),
            shift,
            columns,
        )

    @property
    def count(self) -> int:
        return round(self.design[..., -1].sum())

    @property
    def ones(self) -> Floats:
        """What `response` would be for y = 1, without its last axis."""
        ones = self.design[..., -self.response.shape[2] :].copy()
        ones[..., -1] = ones[..., -2]
        return ones

    def pooled(self, folds: Booleans | None = None) -> "Sums":
        """The chosen folds, or all, as one."""
        if len(self.design) == 1:
            return self
        picked = slice(None) if folds is None else folds
        design, response = (a[picked].sum(axis=0)[None] for a in (self.design, self.response))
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
        if other.design[..., -2].sum() > self.design[..., -2].sum():
            self, other = other, self
        step = other.shift - self.shift
        response = self.response + other.response + other.ones[..., None] * step
        weight = other.design[..., -2, None]
        response[:, :, -1] += step * (2 * other.response[:, :, -2] + (step - 1) * weight)
        missing, outside = self.missing + other.missing, self.outside + other.outside
        return Sums(
            self.design + other.design, response, self.shift, self.columns, missing, outside
        )


def merge(first: list[Sums], second: list[Sums]) -> list[Sums]:
    """Add two sets of groups. Columns stay together if they are so on both sides."""
    group_of = np.empty(sum(len(b.columns) for b in second), dtype=int)
    for index, b in enumerate(second):
        group_of[b.columns] = index
    merged = []
    for a in first:
        for index in np.unique(group_of[a.columns]):
            columns = a.columns[group_of[a.columns] == index]
            merged.append(a.restricted(columns) + second[index].restricted(columns))
    return merged


def column_groups(values: Floats) -> list[Integers]:
    """The sets of columns that are missing in the same rows."""
    if values.shape[1] == 1:
        return [np.zeros(1, dtype=int)]
    with np.errstate(all="ignore"):
        complete = np.isfinite(values.sum(axis=0))
    groups: dict[bytes, list[int]] = {b"": list(np.flatnonzero(complete))}
    if not complete.all():
        refuse_infinite(values)
        patterns = np.packbits(np.isnan(values), axis=0)
        for column in np.flatnonzero(~complete):
            groups.setdefault(patterns[:, column].tobytes(), []).append(int(column))
    return [np.array(columns) for columns in groups.values() if columns]


def _typical(space: SplineSpace, data: Data) -> Floats:
    """The median of each column over a few of the rows that count."""
    for stride in (max(len(data) // 63, 1), max(len(data) // 4095, 1), 1):
        sample = data[::stride]
        sample = sample[sample.used()]
        rows = np.flatnonzero(space.mesh._find(sample.points, 1) >= 0)
        if len(rows):
            values = np.sort(sample.values[rows[:: len(rows) // 64 + 1]], axis=0)
            return values[len(values) // 2].astype(float)
    return np.zeros(data.values.shape[1])


def add_rows(
    space: SplineSpace,
    data: Data,
    sums: Sums,
    threads: int,
    wild: tuple[int, int, int] | None = None,
) -> tuple[int, int, int]:
    """Add to the sums in place. Returns how many rows were missing, outside and infinite."""
    return _core.accumulate(
        space.mesh._locator,
        data.points.array,
        data.points.radius,
        data.values,
        data.weights,
        data.labels,
        sums.shift,
        space._parts.degree,
        space._parts.count,
        sums.design,
        sums.response,
        wild,
        threads,
    )


def rows_per_call(columns: int) -> int:
    return max(VALUES_PER_CALL // columns, MIN_ROWS_PER_CALL)


def accumulate(
    space: SplineSpace,
    data: Data,
    folds: int,
    threads: int,
    advance: Callable[[int], object] = lambda _: None,
) -> list[Sums]:
    """The one pass over the data."""
    groups, parts = column_groups(data.values), space._parts
    per_bin = len(groups) * parts.squared.width + (parts.width + 2) * data.values.shape[1]
    if folds * space.mesh.n_triangles * per_bin > MAX_SUMS:
        raise ValueError(
            f"{folds} folds of {data.values.shape[1]} responses on {space.mesh.n_triangles:,} "
            f"triangles are too large for memory: the sums' limit is {MAX_SUMS:,} numbers; use "
            "fewer folds, or fit fewer responses at a time"
        )
    result = []
    for columns in groups:
        own = data if len(groups) == 1 else replace(data, values=data.values[:, columns])
        sums = Sums.zeros(space, folds, _typical(space, own), columns)
        tally, step = np.zeros(3, dtype=int), rows_per_call(len(columns))
        for start in range(0, len(own), step):
            tally += add_rows(space, own[start : start + step], sums, threads)
            advance(min(step, len(own) - start))
        if tally[2]:
            refuse_infinite(data.values)
        if not (
            np.isfinite(sums.response[:, :, -1]).all() and np.isfinite(sums.design[..., -2]).all()
        ):
            raise ValueError("y or sample_weight is so large that its squares overflow; rescale it")
        result.append(replace(sums, missing=int(tally[0]), outside=int(tally[1])))
    return result
