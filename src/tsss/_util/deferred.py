"""Arrays with a row for each triangle that are too large to hold, and are worked out in pieces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Floats, Integers
from .threads import in_threads

# A piece has about this many entries.
PIECE_ENTRIES = 1 << 20


@dataclass(frozen=True)
class Deferred:
    """function(*arguments), whose row i depends only on row i of each argument.

    The function can be pickled, and uses one thread.
    """

    function: Callable[..., Floats]
    arguments: tuple[Any, ...]
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Integers) -> "Deferred":
        arguments = tuple(argument[rows] for argument in self.arguments)
        return Deferred(self.function, arguments, (len(arguments[0]), *self.shape[1:]))

    def __add__(self, other: "Rows") -> "Deferred":
        return Deferred(np.add, (self, other), self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(computed(self), dtype)


Rows = Floats | Deferred


def computed(rows: Rows) -> Floats:
    return rows.function(*map(computed, rows.arguments)) if isinstance(rows, Deferred) else rows


def is_deferred(*arguments: object) -> bool:
    return any(isinstance(argument, Deferred) for argument in arguments)


def deferred(function: Callable[..., Floats], *arguments: Any) -> Deferred:
    first = function(*(computed(argument[:1]) for argument in arguments))
    return Deferred(function, arguments, (len(arguments[0]), *first.shape[1:]))


def mapped(function: Callable[..., Floats], *arguments: Any) -> Rows:
    """function(*arguments), which is deferred if any of them is."""
    return deferred(function, *arguments) if is_deferred(*arguments) else function(*arguments)


def pieces(*arguments: Any) -> Iterator[slice]:
    step = max(PIECE_ENTRIES // max(int(np.prod(argument.shape[1:])) for argument in arguments), 1)
    return (slice(start, start + step) for start in range(0, len(arguments[0]), step))


def reduced(function: Callable[..., Floats], threads: int, *arguments: Any) -> Floats:
    """function(*arguments), for a result that is small enough to hold."""
    whole = mapped(function, *arguments)
    if not isinstance(whole, Deferred):
        return whole
    result = np.empty(whole.shape)

    def fill(rows: slice) -> None:
        result[rows] = computed(whole[rows])

    for _ in in_threads(fill, pieces(*arguments), threads):
        pass
    return result
