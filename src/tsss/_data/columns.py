"""Takes X apart: into the point, and columns of numbers or of levels."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._geometry.points import Points, as_points, refuse_latitude_first
from .._util.arrays import Floats, Integers, as_floats, first_row
from .._util.names import column_names, likeness
from .terms import Column, Terms

# Each level of a factor is a dense column of the equations, so the columns are at most so many.
MAX_COEFFICIENTS = 200

# Its place among any categories that the column declares, and its name. Levels sort in that order.
Level = tuple[int, str]


@dataclass(frozen=True)
class Features:
    """The columns of the X that a model was fitted to."""

    count: int
    names: tuple[str, ...] | None

    def check(self, names: tuple[str, ...] | None) -> None:
        """Other names are welcome, as are other coordinates, but not the same in another order."""
        names, known = names or (), self.names or ()
        if any(name in known and known[i : i + 1] != (name,) for i, name in enumerate(names)):
            raise ValueError(
                f"the columns of X are {list(names)}, but the model was fitted to {list(known)}; "
                "pass them in the same order"
            )


@dataclass(frozen=True)
class Factor:
    """Each row's place among the levels, or -1 if it is missing."""

    codes: Integers
    levels: tuple[Level, ...]

    def __getitem__(self, rows: Any) -> "Factor":
        return Factor(self.codes[rows], self.levels)

    def places_in(self, levels: tuple[Level, ...]) -> Integers:
        """-1 where missing, and -2 for a level that is not among those."""
        known = {name: place for place, (_, name) in enumerate(levels)}
        return np.array([*(known.get(name, -2) for _, name in self.levels), -1])[self.codes]


def level_name(value: Any) -> str:
    """1 and 1.0 are one level, as a missing value makes floats of whole numbers."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _is_missing(value: Any) -> bool:
    is_null = value is None or type(value).__name__ in ("NAType", "NaTType")
    return is_null or (isinstance(value, Real) and value != value) or value == ""


def _factor(codes: Integers, values: list[Any], is_ranked: bool, name: Column) -> Factor:
    held = np.flatnonzero(np.bincount(codes + 1, minlength=len(values) + 1)[1:]).tolist()
    names = {at: level_name(values[at]) for at in held if not _is_missing(values[at])}
    if len(names) > MAX_COEFFICIENTS:
        raise ValueError(
            f"column {name!r} is taken for a factor, and has {len(names):,} levels, such as "
            f"{next(iter(names.values()))!r}; the limit is {MAX_COEFFICIENTS}: merge levels, or "
            "convert it if it holds numbers"
        )
    # Rising whole numbers are their own ranks, so that chunks with other categories agree.
    is_rising = all(isinstance(value, int) for value in values) and values == sorted(values)
    ranks = {text: int(values[at]) if is_rising else at * is_ranked for at, text in names.items()}
    levels = tuple(sorted((rank, text) for text, rank in ranks.items()))
    places = np.full(len(values) + 1, -1, dtype=np.int32)
    places[list(names)] = [levels.index((ranks[text], text)) for text in names.values()]
    return Factor(places[codes], levels)


def _of_objects(array: Any, name: Column, is_factor: bool) -> Floats | Factor:
    seen: dict[Any, int] = {}
    codes = np.array([seen.setdefault(cell, len(seen)) for cell in array.tolist()], dtype=np.int32)
    values = [None if _is_missing(cell) else cell for cell in seen]
    is_text = np.array([isinstance(value, str | bytes) for value in values], dtype=bool)
    if not (is_text.any() or is_factor):
        return as_floats(np.array(values, dtype=object), f"column {name!r}")[codes]
    if not is_factor and any(isinstance(value, Real) for value in values):
        row = first_row(is_text[codes])
        raise ValueError(
            f"column {name!r} holds numbers, but {array[row]!r} in row {row}; make that NaN, or "
            "make the whole column text or categorical"
        )
    return _factor(codes, values, False, name)


def _values(column: Any, name: Column, is_factor: bool) -> Floats | Factor:
    """Categories and text are a factor, and so is anything that is known to be one."""
    if type(column).__module__.startswith("pyarrow"):
        is_factor |= hasattr(column.type, "index_type")
        column = (
            np.array(column.to_pylist(), dtype=object)
            if is_factor
            else column.to_numpy(zero_copy_only=False)
        )
    elif getattr(getattr(column, "dtype", None), "name", "") == "category":
        values = column.cat.categories.tolist()
        is_sorted = all(isinstance(value, str) for value in values) and values == sorted(values)
        return _factor(np.asarray(column.cat.codes, dtype=np.int32), values, not is_sorted, name)
    array = np.asarray(column)
    if array.dtype.kind in "Mm":
        raise ValueError(f"column {name!r} holds times; convert them to numbers, such as years")
    if array.dtype.kind in "OUS" or is_factor:
        return _of_objects(array, name, is_factor)
    return as_floats(column, f"column {name!r}")


def _numbers(values: Floats | Factor, name: Column, role: str) -> Floats:
    if isinstance(values, Factor):
        row = first_row(values.codes >= 0) if len(values.codes) else 0
        raise ValueError(
            f"column {name!r} must hold numbers, as {role}, but has text or categories from row "
            f"{row}"
        )
    return values


class Table:
    """The columns of a data frame, an Arrow table or an array, by position."""

    def __init__(self, X: Any) -> None:
        self.names = column_names(X)
        is_frame = hasattr(X, "columns") and not hasattr(X, "dims")
        if not (is_frame or isinstance(X, np.ndarray)):
            X = np.array(X, dtype=object) if isinstance(X, list | tuple) else np.asarray(X)
        if getattr(getattr(X, "dtype", None), "names", None):
            self.names = X.dtype.names
        elif len(X.shape) != 2:
            raise ValueError(
                "X must be a table or an array of shape (n, columns), with the point and the "
                f"other columns; found the shape {X.shape}"
            )
        labels = list(X.columns) if hasattr(X, "iloc") and not self.names else []
        if any(isinstance(label, Integral) and label != at for at, label in enumerate(labels)):
            raise ValueError(
                f"the columns of X are labelled {labels}, which could be taken for positions; "
                "name them with text, or pass X.to_numpy()"
            )
        self._table, self.count = X, len(self.names) if self.names else X.shape[1]

    def __getitem__(self, place: int) -> Any:
        table = self._table
        if hasattr(table, "iloc"):
            return table.iloc[:, place]
        if isinstance(table, np.ndarray) and table.ndim == 2:
            return table[:, place]
        assert self.names is not None
        return table[self.names[place]]

    def points(self, places: list[int], threads: int) -> Points:
        names = [self.names[at] if self.names else at for at in places]
        if self.names:
            refuse_latitude_first(tuple(names), "the point's columns")
        table, is_run = self._table, places == list(range(places[0], places[-1] + 1))
        if is_run and isinstance(table, np.ndarray) and table.dtype.kind == "f":
            array = table[:, places[0] : places[-1] + 1]
        else:
            pairs = zip(places, names, strict=True)
            columns = [_numbers(_values(self[at], n, False), n, "a coordinate") for at, n in pairs]
            array = np.column_stack(columns)
        return as_points(array, f"X, whose columns {names} are the point,", threads)


@dataclass(frozen=True)
class Places:
    """Where the terms' columns, the offset and the point lie in an X."""

    terms: list[int]
    offset: int | None
    point: list[int]

    @classmethod
    def of(cls, terms: Terms, found: Features, known: Features | None) -> "Places":
        """A table with the names that were fitted may have them in any order, and others too."""
        names, count = found.names, found.count
        if known and known.names and names and set(known.names) <= set(names):
            old = cls.of(terms, known, None)
            new = [names.index(name) for name in known.names]
            offset = None if old.offset is None else new[old.offset]
            return cls([new[at] for at in old.terms], offset, [new[at] for at in old.point])
        if known and not names and count == known.count:
            names = known.names

        def place(column: Column) -> int:
            if isinstance(column, int) and known and known.names and names:
                column = known.names[column]
            if isinstance(column, int) and -count <= column < count:
                return column % count
            if isinstance(column, str) and (names or ()).count(column) == 1:
                return (names or ()).index(column)
            held = f"are {list(names)}" if names else f"have only the positions 0 to {count - 1}"
            fault = "more than one" if column in (names or ()) else "no"
            raise ValueError(f"X has {fault} column {column!r}; its columns {held}")

        places = list(map(place, terms.columns))
        offset = None if terms.offset is None else place(terms.offset)
        point = [at for at in range(count) if at not in places and at != offset]
        left = [names[at] for at in point] if names else []
        has_angles = all(any(likeness(axis, name) for name in left) for axis in ("lon", "lat"))
        if len(point) not in ((2,) if has_angles else (2, 3)):
            raise ValueError(
                "the columns of X that are no covariate, varying term or offset must be the point, "
                f"as longitude and latitude, or x, y and z; they are {left or point}"
            )
        return cls(places, offset, point)


def read_columns(
    X: Any, terms: Terms, known: Features | None, factors: set[int], threads: int
) -> tuple[Points, tuple[Floats | Factor, ...], Floats | None]:
    """The point, the terms' columns and the offset. The terms at the places `factors` are such."""
    table = Table(X)
    places = Places.of(terms, Features(table.count, table.names), known)
    pairs = enumerate(zip(places.terms, terms.columns, strict=True))
    columns = tuple(_values(table[at], name, term in factors) for term, (at, name) in pairs)
    offset = None
    if places.offset is not None and terms.offset is not None:
        values = _values(table[places.offset], terms.offset, False)
        offset = _numbers(values, terms.offset, "an offset")
    return table.points(places.point, threads), columns, offset
