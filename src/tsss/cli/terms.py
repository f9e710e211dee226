"""The options that name a regression's columns, and those columns in a table."""

import re
from collections.abc import Container
from typing import Any

import numpy as np

from .._model.families import FAMILIES
from .._util.messages import warn
from .._util.names import plain
from ..io.table import Table
from .results import value_names

AT_MEANS = "On this grid the fit is for covariates and varying terms at their means, and no offset."
_FACTOR = re.compile(r"factor\((.+)\)")


def has_terms(args: Any) -> bool:
    return bool(args.covariate or args.varying or args.offset)


def named_terms(args: Any, known: Container[str]) -> tuple[dict[str, Any], dict[str, bool]]:
    """The estimator's options; and each column, with whether it is marked as a factor."""
    options: dict[str, Any] = {}
    marked = {args.offset: False} if args.offset else {}
    for option, given in (("varying", args.varying), ("covariates", args.covariate)):
        for text in filter(None, value_names(given, known)):
            match = None if text in known else _FACTOR.fullmatch(text)
            options.setdefault(option, []).append(name := match[1] if match else text)
            marked[name] = bool(match)
    return options | ({"offset": args.offset} if args.offset else {}), marked


def table_terms(table: Table, marked: dict[str, bool], option: str) -> dict[str, Any]:
    """Dates become years."""
    terms = {}
    for name, is_factor in marked.items():
        column = table.value_column(name, option)
        if is_factor:
            terms[name] = table.labels(column)
        elif (years := table.years(column)) is not None:
            terms[name] = years
        elif table.is_categorical(column):
            terms[name] = table.labels(column)
        else:
            try:
                terms[name] = table.numbers(column)
            except ValueError as error:
                raise ValueError(f"{error}; if it names levels, give 'factor({name})'") from None
        if terms[name].dtype == object:
            _warn_of_spellings(name, terms[name])
    return terms


def _warn_of_spellings(name: str, labels: Any) -> None:
    seen: dict[str, str] = {}
    for label in dict.fromkeys(filter(None, labels)):
        if (other := seen.setdefault(plain(label).rstrip("."), label)) != label:
            warn(
                f"column {name!r} has both {other!r} and {label!r}, which are taken for two levels"
            )
            return


def check_values(table: Table, column: int, values: Any, family: str | None) -> None:
    """Here, where a row can be named by its line."""
    distribution = FAMILIES[family or "gaussian"]()
    if (faults := distribution.faults(values)) is not None and faults.any():
        row = int(np.argmax(faults))
        raise ValueError(
            f"{table.place(row)}: {table.header[column]!r} is {values[row]:g}, but the {family} "
            f"family needs {distribution.demand}"
        )
