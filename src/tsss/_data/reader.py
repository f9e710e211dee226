"""Makes rows of the user's arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._geometry.points import as_points
from .._util.arrays import Floats, Integers, first_row
from .._util.lazy import is_lazy
from .._util.names import column_names
from ..domain import Domain, region_of
from .columns import Factor, Features, Places, Table, read_columns
from .layout import Layout
from .rows import Data, as_data, at_points, refuse_outside
from .terms import NO_TERMS, Column, Terms


def _incomplete(named: dict[Column, Floats | Factor]) -> Any:
    """The rows that lack a column, or False. An infinite value is refused."""
    flags: Any = False
    for name, column in named.items():
        if isinstance(column, Factor):
            flags = flags | (column.codes < 0)
        elif not np.isfinite(column).all():
            if (infinite := np.isinf(column)).any():
                raise ValueError(
                    f"column {name!r} is infinite in row {first_row(infinite)}; make that NaN, "
                    "which leaves the row out"
                )
            flags = flags | np.isnan(column)
    return flags


@dataclass(frozen=True)
class Reader:
    """A fitted model knows the `features` and the `layout`. `check` refuses impossible values.

    Training rows may have to lie in a `domain`, and a linear model `subtracts_offset` from them.
    If it `squeezes`, a y of one column counts as having one axis.
    """

    terms: Terms = NO_TERMS
    features: Features | None = None
    layout: Layout | None = None
    check: Callable[[Data], None] | None = None
    domain: Domain | None = None
    outside: str = "ignore"
    subtracts_offset: bool = False
    squeezes: bool = False

    def check_table(self, X: Any) -> Features | None:
        """The checks that read no row. With terms, they give the features."""
        if not self.terms:
            if self.features:
                self.features.check(column_names(X))
            return None
        if not is_lazy(X):
            table = Table(X)
            found = Features(table.count, table.names)
        elif X.ndim == 2:
            count = len(X.columns) if hasattr(X, "columns") else X.shape[1]
            found = Features(count, column_names(X))
        else:
            raise ValueError(f"X must have two dimensions, rows and columns; found {X.ndim}")
        Places.of(self.terms, found, self.features)
        return found

    def rows(self, X: Any, y: Any, weights: Any, threads: int) -> Data:
        """Without y, they have no values."""
        columns: tuple[Floats | Factor, ...] = ()
        if self.terms:
            factors = self.layout.factors if self.layout else set()
            points, columns, offset = read_columns(X, self.terms, self.features, factors, threads)
        else:
            points, offset = as_points(X, "X", threads), None
        data = at_points(points) if y is None else as_data(points, y, weights, threads)
        data = replace(data, flat=True) if self.squeezes and data.n_columns == 1 else data
        if self.check and y is not None:
            self.check(data)
        if not self.terms:
            return data
        data = replace(data, layout=Layout.of(self.terms, columns), columns=columns, offset=offset)
        if self.layout:
            data.check_against(self.layout)
        if np.any(incomplete := _incomplete(data.named_columns())):
            data = replace(data, values=np.where(incomplete[:, None], np.nan, data.values))
        return data

    def prepared(self, data: Data) -> tuple[Data, Integers]:
        """With no weight outside the domain; and how many values of each column lie there."""
        data = data.less_offset() if self.subtracts_offset else data
        if self.domain is None:
            return data, np.zeros(data.n_columns, dtype=int)
        inside, used = region_of(self.domain).contains(data.points), data.used()
        if len(strays := used[~inside[used]]):
            if self.outside == "raise":
                refuse_outside(strays, "domain")
            data = data.with_values(data.values, inside * data.row_weights)
        return data, np.count_nonzero(~np.isnan(data.values[strays]), axis=0)
