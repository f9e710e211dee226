"""The limits within which a surface must stay."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np


class Bounds(NamedTuple):
    """Either may be infinite."""

    lower: float
    upper: float

    @classmethod
    def of(cls, given: Any) -> "Bounds | None":
        """None if nothing is bounded."""
        if given is None:
            return None
        pair = list(given) if np.iterable(given) and not isinstance(given, str) else []
        are_numbers = all(end is None or (isinstance(end, Real) and end == end) for end in pair)
        if len(pair) != 2 or not are_numbers:
            raise ValueError(
                f"bounds must be (lower, upper), each a number or None, such as (0, None); not "
                f"{given!r}"
            )
        lower = -np.inf if pair[0] is None else float(pair[0])
        upper = np.inf if pair[1] is None else float(pair[1])
        if not lower < upper:
            raise ValueError(
                f"bounds are in the wrong order: the lower, {lower:g}, must be below the upper, "
                f"{upper:g}"
            )
        return cls(lower, upper) if np.isfinite([lower, upper]).any() else None

    def __str__(self) -> str:
        words = zip(("at least", "at most"), self, strict=True)
        return " and ".join(f"{word} {end:g}" for word, end in words if np.isfinite(end))
