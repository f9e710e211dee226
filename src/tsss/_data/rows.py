"""Rows of data, checked but not copied."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._geometry.points import Points, as_points
from .._util.arrays import Floats, Integers, as_floats, first_row
from .columns import Factor
from .layout import PLAIN, Layout
from .terms import Column

# The most numbers that the sums may hold: 4 GB.
MAX_SUMS = 500_000_000
# So many of a factor's levels are listed in an error.
LISTED = 8


@dataclass(frozen=True)
class Data:
    """Some consecutive rows of the data, or all.

    Attributes
    ----------
    values : (n, k) array
        NaN where missing, and in rows that lack a column.
    weights : (n, 1) array or None
    flat : bool
        Whether y had one axis.
    labels : (n,) array of int, or None
        Each row's bin, if there are folds.
    first_row : int
        Where the rows start, among all those of a stream or a lazy array.
    columns : tuple
        For each of the layout's terms: numbers, a factor, or a 2-D array of its columns u.
    shares : (n,) array or None
        Where sites repeat, how much of an independent value each row is.
    """

    points: Points
    values: Floats
    weights: Floats | None
    flat: bool
    labels: Integers | None = None
    first_row: int = 0
    layout: Layout = PLAIN
    columns: tuple[Floats | Factor, ...] = ()
    offset: Floats | None = None
    shares: Floats | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | Integers) -> "Data":
        return replace(
            self,
            points=self.points[rows],
            values=self.values[rows],
            weights=None if self.weights is None else self.weights[rows],
            labels=None if self.labels is None else self.labels[rows],
            columns=tuple(column[rows] for column in self.columns),
            offset=None if self.offset is None else self.offset[rows],
            shares=None if self.shares is None else self.shares[rows],
        )

    @property
    def n_columns(self) -> int:
        return self.values.shape[1]

    def blocks(self, size: int) -> list["Data"]:
        """Views of at most `size` rows each."""
        return [
            replace(self[start : start + size], first_row=self.first_row + start)
            for start in range(0, len(self), size)
        ]

    def used(self) -> Integers:
        """The rows with a value and a weight."""
        used = ~np.isnan(self.values).all(axis=1)
        return np.flatnonzero(used if self.weights is None else used & (self.weights[:, 0] > 0))

    @property
    def row_weights(self) -> Any:
        """(n,), or the number 1."""
        return 1.0 if self.weights is None else self.weights[:, 0].astype(float)

    def column(self, index: int) -> "Data":
        """With one response."""
        return replace(self, values=self.values[:, index, None])

    def with_values(self, values: Floats, weights: Floats | None) -> "Data":
        """From (n,) arrays, or (n, k) values."""
        weights = None if weights is None else weights[:, None]
        return replace(
            self, values=values[:, None] if values.ndim == 1 else values, weights=weights
        )

    def without_terms(self) -> "Data":
        return replace(self, layout=PLAIN, columns=(), offset=None, shares=None)

    def less_offset(self) -> "Data":
        if self.offset is None:
            return self
        return replace(self, values=self.values - self.offset[:, None].astype(float), offset=None)

    def named_columns(self) -> dict[Column, Floats | Factor]:
        """With any offset."""
        terms = self.layout.terms
        named = dict(zip(terms.columns, self.columns, strict=True))
        if terms.offset is not None and self.offset is not None:
            named[terms.offset] = self.offset
        return named

    def encoded(self, layout: Layout) -> list[Floats]:
        """The layout's columns after the 1."""
        encoded: list[Floats] = []
        for term, (column, levels) in enumerate(zip(self.columns, layout.levels, strict=True)):
            count = np.count_nonzero(layout.owners == term)
            if isinstance(column, Factor):
                places = column.places_in(levels or ()) - (len(levels or ()) - count)
                encoded += [(places == at).astype(np.float32) for at in range(count)]
            else:
                encoded += list(column.T) if column.ndim == 2 else [column] * count
        return encoded

    def check_against(self, layout: Layout) -> None:
        """Refuse what the model has no coefficient for."""
        for column, levels, name in zip(
            self.columns, layout.levels, layout.terms.columns, strict=True
        ):
            if isinstance(column, Factor) and (new := column.places_in(levels or ()) == -2).any():
                row, known = first_row(new), [repr(level) for _, level in levels or ()]
                listed = ", ".join(known[:LISTED]) + ", ..." * (len(known) > LISTED)
                raise ValueError(
                    f"column {name!r} has the level {column.levels[column.codes[row]][1]!r} in row "
                    f"{row}, which was not seen in training; it had {listed or 'numbers'}"
                )


def at_points(points: Points) -> Data:
    """Rows with no values."""
    return Data(points, np.empty((len(points), 0)), None, flat=False)


def joined(parts: list[Data], threads: int) -> Data:
    """One after another."""

    def join(arrays: list[Any]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays)

    layout, columns = reduce(Layout.joined, (part.layout for part in parts)), []
    for term, levels in enumerate(layout.levels):
        pieces: list[Any] = [part.columns[term] for part in parts]
        codes = pieces if levels is None else [piece.places_in(levels) for piece in pieces]
        columns.append(join(codes) if levels is None else Factor(join(codes), levels))
    weights = None
    if any(part.weights is not None for part in parts):
        weights = join([np.ones((len(p), 1)) if p.weights is None else p.weights for p in parts])
    return Data(
        as_points(join([part.points.array for part in parts]), "X", threads),
        join([part.values for part in parts]),
        weights,
        parts[0].flat,
        join([part.labels for part in parts]),
        layout=layout,
        columns=tuple(columns),
        offset=join([part.offset for part in parts]),
    )


def refuse_outside(rows: Integers, region: str) -> None:
    raise ValueError(
        f"{len(rows)} training points lie outside the {region}, the first in row {rows[0]}; pass "
        f'outside="ignore" to leave them out, or use a {region} that holds them'
    )


def require_y(y: object) -> None:
    if y is None:
        raise ValueError("the model requires y to be passed, but the target y is None")


def check_shapes(n: int, values: tuple[int, ...], weights: tuple[int, ...] | None) -> None:
    """Of y and sample_weight, for n points."""
    if len(values) not in (1, 2) or values[0] != n or 0 in values[1:]:
        raise ValueError(
            f"y must have shape ({n},) or ({n}, k), a row for each row of X; found {values}"
        )
    if weights not in (None, (n,)):
        raise ValueError(f"sample_weight must have shape ({n},), to match X; found {weights}")


def as_data(
    X: ArrayLike | Points, y: ArrayLike, sample_weight: ArrayLike | None, threads: int
) -> Data:
    require_y(y)
    points, values = as_points(X, "X", threads), as_floats(y, "y")
    weights = None if sample_weight is None else as_floats(sample_weight, "sample_weight")
    check_shapes(len(points), values.shape, None if weights is None else weights.shape)
    if weights is not None:
        if len(weights) and not (weights.min() >= 0 and weights.max() < np.inf):
            row = first_row(~(np.isfinite(weights) & (weights >= 0)))
            raise ValueError(
                f"sample_weight has a negative, NaN or infinite weight in row {row}: "
                f"{weights[row]}; a weight of 0 leaves a row out"
            )
        weights = weights[:, None]
    return Data(points, values[:, None] if values.ndim == 1 else values, weights, values.ndim == 1)


def refuse_infinite(values: Floats) -> None:
    """Raise if a response is infinite."""
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"y has an infinite value in row {first_row(infinite)}; mark missing values with NaN"
        )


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
