"""Some rows of a regression's data, checked."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.rows import Data, as_data, refuse_infinite
from .._data.sources import Features
from .._util.arrays import Booleans, Floats, Integers, first_row
from .columns import Factor, read_columns
from .families import Family
from .layout import Layout
from .request import Terms

# Rows are worked on in blocks of about so many numbers, and of at least so many rows.
BLOCK_VALUES, LEAST_BLOCK = 1 << 22, 1 << 14
# So many of a factor's levels are listed in an error.
LISTED = 8


@dataclass(frozen=True)
class Rows:
    """The value is NaN in a row with a missing column. `strays` lay outside the domain.

    Where sites repeat, `shares` say how much of an independent value each row is.
    """

    data: Data
    columns: list[Floats | Factor]
    offset: Floats | None
    strays: int = 0
    shares: Floats | None = None

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: slice | Integers) -> "Rows":
        offset, shares = (None if own is None else own[rows] for own in (self.offset, self.shares))
        return Rows(self.data[rows], [own[rows] for own in self.columns], offset, 0, shares)

    @property
    def y(self) -> Floats:
        return self.data.values[:, 0].astype(float, copy=False)

    @property
    def weights(self) -> Any:
        """Or the number 1."""
        return 1.0 if self.data.weights is None else self.data.weights[:, 0].astype(float)

    def with_values(self, y: Floats, weights: Floats | None) -> "Rows":
        weights = None if weights is None else weights[:, None]
        return replace(self, data=replace(self.data, values=y[:, None], weights=weights))

    def less_offset(self) -> "Rows":
        if self.offset is None:
            return self
        values = self.data.values - self.offset[:, None].astype(float)
        return replace(self, data=replace(self.data, values=values), offset=None)

    def blocks(self, width: int) -> Iterator[tuple[slice, "Rows"]]:
        step = max(BLOCK_VALUES // width, LEAST_BLOCK)
        for start in range(0, len(self), step):
            yield (at := slice(start, start + step)), self[at]

    def incomplete(self) -> Booleans:
        flags = np.zeros(len(self), dtype=bool)
        for own in self.columns if self.offset is None else (*self.columns, self.offset):
            flags |= own.codes < 0 if isinstance(own, Factor) else np.isnan(own)
        return flags

    def encoded(self, layout: Layout) -> list[Floats]:
        """The layout's columns between 1 and y."""
        encoded: list[Floats] = []
        for own, levels in zip(self.columns, layout.levels, strict=True):
            if levels is None:
                encoded.append(np.zeros(len(self)) if isinstance(own, Factor) else own)
                continue
            places = own.places_in(levels) if isinstance(own, Factor) else np.full(len(self), -1)
            encoded += [(places == at).astype(np.float32) for at in range(len(levels))]
        return encoded

    def check_against(self, layout: Layout) -> None:
        """Refuse what the model has no coefficient for."""
        for own, levels, name in zip(
            self.columns, layout.levels, layout.terms.columns, strict=True
        ):
            if not isinstance(own, Factor) or not (new := own.places_in(levels or ()) == -2).any():
                continue
            row, known = first_row(new), [repr(level) for _, level in levels or ()]
            listed = ", ".join(known[:LISTED]) + ", ..." * (len(known) > LISTED)
            raise ValueError(
                f"column {name!r} has the level {own.levels[own.codes[row]][1]!r} in row {row}, "
                f"which was not seen in training; it had {listed or 'numbers'}"
            )


def joined_rows(parts: list[Rows], layout: Layout) -> Rows:
    """One after another."""

    def join(arrays: list[Any]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays)

    columns: list[Floats | Factor] = []
    for term, levels in enumerate(layout.levels):
        own: list[Any] = [part.columns[term] for part in parts]
        columns.append(
            join(own)
            if levels is None
            else Factor(join([f.places_in(levels) for f in own]), levels)
        )
    data = [part.data for part in parts]
    whole = as_data(
        join([own.points.array for own in data]),
        join([own.values for own in data]),
        join([np.ones(len(own)) if own.weights is None else own.weights[:, 0] for own in data]),
        1,
    )
    offset, strays = join([part.offset for part in parts]), sum(part.strays for part in parts)
    return Rows(replace(whole, flat=data[0].flat), columns, offset, strays)


@dataclass(frozen=True)
class Reader:
    """Makes rows of the user's arrays. A fitted model knows the features and the layout."""

    terms: Terms
    family: Family
    features: Features | None = None
    layout: Layout | None = None

    def rows(self, X: Any, y: Any, weights: Any, threads: int, first: int = 0) -> Rows:
        """Without y, all values are 0."""
        factors = self.layout.factors if self.layout else set()
        points, columns, offset, is_complete = read_columns(
            X, self.terms, self.features, factors, threads
        )
        data = as_data(points, np.zeros(len(points)) if y is None else y, weights, threads)  # type: ignore[arg-type]
        if data.n_columns > 1:
            raise ValueError(
                f"y has {data.n_columns} columns, but covariates, varying, offset and family are "
                "for one response; fit them one at a time"
            )
        rows = Rows(replace(data, first_row=first), columns, offset)
        if y is not None:
            self._check_values(rows)
        if not is_complete and (incomplete := rows.incomplete()).any():
            values = np.where(incomplete[:, None], np.nan, data.values)
            rows = replace(rows, data=replace(rows.data, values=values))
        return rows

    def _check_values(self, rows: Rows) -> None:
        refuse_infinite(rows.data.values)
        faults = self.family.faults(rows.y)
        if faults is not None and (faults := faults & (rows.weights > 0)).any():
            row = first_row(faults)
            raise ValueError(
                f"y is {rows.y[row]:.9g} in row {row}, but the {self.family.name} family needs "
                f"{self.family.demand}"
            )
