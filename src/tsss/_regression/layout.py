"""The columns of a regression's equations: 1, the varying terms, the covariates, and y."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.arrays import Floats, Integers
from .columns import MAX_COEFFICIENTS, Factor, Level
from .request import Terms


@dataclass(frozen=True)
class Layout:
    """For each of the terms' columns, None for numbers, or the levels, which each get a column."""

    terms: Terms
    levels: tuple[tuple[Level, ...] | None, ...]

    def __post_init__(self) -> None:
        if self.size - 2 > MAX_COEFFICIENTS:
            raise ValueError(
                f"the covariates and their levels are {self.size - 2:,}, and the limit is "
                f"{MAX_COEFFICIENTS}; merge some levels"
            )

    @classmethod
    def of(cls, terms: Terms, columns: list[Floats | Factor]) -> "Layout":
        return cls(terms, tuple(own.levels if isinstance(own, Factor) else None for own in columns))

    @property
    def keys(self) -> list[tuple[int, str | None]]:
        """Each column's term, and its level if it has one. 1 and y are the terms -1 and -2."""
        keys: list[tuple[int, str | None]] = [(-1, None)]
        for term, levels in enumerate(self.levels):
            keys += [(term, None)] if levels is None else [(term, name) for _, name in levels]
        return [*keys, (-2, None)]

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def owners(self) -> Integers:
        return np.array([term for term, _ in self.keys])

    @property
    def factors(self) -> set[int]:
        return {term for term, levels in enumerate(self.levels) if levels is not None}

    @property
    def reported(self) -> Integers:
        """The columns of the covariates, less each factor's first level."""
        owners = self.owners
        is_first = np.isin(owners, list(self.factors)) & (owners != np.roll(owners, 1))
        return np.flatnonzero((owners >= len(self.terms.varying)) & ~is_first)

    def name(self, column: int | np.integer[Any]) -> str:
        term, level = self.keys[column]
        return f"{self.terms.columns[term]}" + ("" if level is None else f"[{level}]")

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
            joined.append(mine and tuple(sorted((rank, name) for name, rank in ranks.items())))
        return Layout(self.terms, tuple(joined))
