"""Which columns of X enter the model, and in what role."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

Column = str | int


def _columns(given: Any, name: str) -> tuple[Column, ...]:
    if given is None:
        return ()
    listed = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    for column in listed:
        if not isinstance(column, str | Integral) or isinstance(column, bool):
            raise ValueError(
                f"{name} takes columns of X, by name or position, and not their values; "
                f"found {column!r}"
            )
    return tuple(str(column) if isinstance(column, str) else int(column) for column in listed)


@dataclass(frozen=True)
class Terms:
    """Columns of X. Without any, it is false."""

    varying: tuple[Column, ...] = ()
    covariates: tuple[Column, ...] = ()
    offset: Column | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Terms":
        varying, covariates, offset = (
            _columns(given.get(name), name) for name in ("varying", "covariates", "offset")
        )
        if len(offset) > 1:
            raise ValueError("offset is one column of X; add several up first")
        both = varying + covariates
        for column in (column for column in both if both.count(column) > 1):
            raise ValueError(
                f"column {column!r} is listed twice among covariates and varying; list it once: a "
                "varying coefficient includes its mean"
            )
        return cls(varying, covariates, offset[0] if offset else None)

    @property
    def columns(self) -> tuple[Column, ...]:
        """Those with coefficients."""
        return self.varying + self.covariates

    def __bool__(self) -> bool:
        return bool(self.columns) or self.offset is not None


NO_TERMS = Terms()
