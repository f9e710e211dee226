"""The columns u of a model's equations: 1, then the varying terms, and then the covariates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._util.arrays import Floats, Integers
from .._util.caching import memoised
from .columns import MAX_COEFFICIENTS, Factor, Level
from .terms import NO_TERMS, Column, Terms

# All the maps are solved for at once, in a time that grows as the cube of their number.
MAX_VARYING = 6


@dataclass(frozen=True)
class Layout:
    """For each of the terms' columns, None for numbers, or the levels of a factor.

    A covariate has a column for each level. A varying factor has one for each but the first, as
    each costs a map. In rows that were `whitened`, a level's column is no longer 0 or 1.
    """

    terms: Terms = NO_TERMS
    levels: tuple[tuple[Level, ...] | None, ...] = ()
    whitened: bool = False

    def __post_init__(self) -> None:
        if self.n_maps - 1 > MAX_VARYING:
            raise ValueError(
                f"varying has {self.n_maps - 1} columns, counting a factor's levels but the first, "
                f"and the limit is {MAX_VARYING}"
            )
        if self.size - 1 > MAX_COEFFICIENTS:
            raise ValueError(
                f"the covariates and their levels are {self.size - 1:,}, and the limit is "
                f"{MAX_COEFFICIENTS}; merge some levels"
            )

    @classmethod
    def of(cls, terms: Terms, columns: tuple[Floats | Factor, ...]) -> "Layout":
        return cls(terms, tuple(c.levels if isinstance(c, Factor) else None for c in columns))

    @memoised
    def keys(self) -> list[tuple[int, str | None]]:
        """Each column's term, and its level if it has one. The 1 is the term -1."""
        keys: list[tuple[int, str | None]] = [(-1, None)]
        for term, levels in enumerate(self.levels):
            coded = (levels or ())[term < len(self.terms.varying) :]
            keys += [(term, None)] if levels is None else [(term, name) for _, name in coded]
        return keys

    @property
    def size(self) -> int:
        return len(self.keys)

    @memoised
    def owners(self) -> Integers:
        return np.array([term for term, _ in self.keys])

    @memoised
    def n_maps(self) -> int:
        """The first so many columns each multiply a map."""
        return int(np.count_nonzero(self.owners < len(self.terms.varying)))

    @property
    def factors(self) -> set[int]:
        return {term for term, levels in enumerate(self.levels) if levels is not None}

    @memoised
    def reported(self) -> Integers:
        """The columns of the covariates, less each factor's first level."""
        owners = self.owners
        is_first = np.isin(owners, list(self.factors)) & (owners != np.roll(owners, 1))
        return np.flatnonzero((owners >= len(self.terms.varying)) & ~is_first)

    @memoised
    def pairs(self) -> tuple[Integers, Integers]:
        """The columns a ≤ b whose products are summed, in that order. The first are (0, b).

        Two levels of one covariate never share a row, so a factor costs as its levels, and not as
        their square.
        """
        a, b = np.triu_indices(self.size)
        is_kept = (a == b) | (a < self.n_maps) | (self.owners[a] != self.owners[b]) | self.whitened
        return a[is_kept], b[is_kept]

    @memoised
    def slots(self) -> Integers:
        """(size, size) places among the `pairs`, or -1."""
        slots, (a, b) = np.full((self.size, self.size), -1, dtype=np.int32), self.pairs
        slots[a, b] = slots[b, a] = np.arange(len(a))
        return slots

    def unpacked(self, pairs: Floats) -> Floats:
        """Symmetric matrices, from their `pairs` along the last axis."""
        return pairs[..., self.slots] * (self.slots >= 0)

    def label(self, column: int | np.integer[Any]) -> Column:
        """The column of X, with the level if it is a factor."""
        term, level = self.keys[column]
        return self.terms.columns[term] if level is None else f"{self.terms.columns[term]}[{level}]"

    def name(self, column: int | np.integer[Any]) -> str:
        return str(self.label(column))

    def joined(self, other: "Layout") -> "Layout":
        """With the levels of both."""
        for term in self.factors ^ other.factors:
            raise ValueError(
                f"column {self.terms.columns[term]!r} holds numbers in one chunk, and text or "
                "categories in another"
            )
        joined = []
        for mine, theirs in zip(self.levels, other.levels, strict=True):
            ranks = {name: rank for rank, name in (*(theirs or ()), *(mine or ()))}
            levels = tuple(sorted((rank, name) for name, rank in ranks.items()))
            joined.append(None if mine is None else levels)
        return replace(self, levels=tuple(joined))

    def columns_for(self, term: int, level: str | None) -> Floats:
        """The combination of these columns that is a term of numbers, or is 1 at a level."""
        combination = np.array([float(key == (term, level)) for key in self.keys])
        is_varying = 0 <= term < len(self.terms.varying)
        if is_varying and (levels := self.levels[term]) and levels[0][1] == level:
            combination = (self.owners == -1) * 1.0 - (self.owners == term)
        return combination


PLAIN = Layout()
