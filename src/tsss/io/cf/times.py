"""Time axes, which stay as they are stored unless they must be compared."""

import re
import warnings
from typing import Any

import numpy as np

from ..._util.imports import optional
from ..._util.names import plain
from .positions import values_of

# Names that files give to calendars, beside CF's own.
_CALENDARS = {"360": "360_day", "365": "noleap", "no_leap": "noleap"}
# In a year. Its months are taken to be of one length, so that all calendars are alike.
DAYS = 365.25


def has_epoch(coordinate: Any) -> bool:
    return " since " in str(coordinate.attrs.get("units"))


def is_time(dim: Any, source: Any) -> bool:
    if re.fullmatch(r"t|.*time.*|date|(day|month|year)s?", plain(dim)):
        return True
    if dim not in source.coords:
        return False
    coordinate = source.coords[dim]
    return bool(
        coordinate.dtype.kind == "M" or coordinate.attrs.get("axis") == "T" or has_epoch(coordinate)
    )


def dates_of(coordinate: Any) -> Any:
    """As ISO text, or None if they cannot be told."""
    if not has_epoch(coordinate):
        return None
    calendar, units = plain(coordinate.attrs.get("calendar", "standard")), coordinate.attrs["units"]
    numbers, cftime = np.ravel(values_of(coordinate).values), optional("cftime", "io")
    try:
        with warnings.catch_warnings(action="ignore"):  # CF has no year 0, but climatologies do.
            dates = cftime.num2date(
                numbers, units, _CALENDARS.get(calendar, calendar), has_year_zero=True
            )
        return np.reshape([date.isoformat(timespec="seconds") for date in dates], coordinate.shape)
    except (ValueError, OverflowError, AttributeError):
        return None


def fractional_years(year: Any, month: Any, day: Any, hour: Any) -> Any:
    return year + (month - 1) / 12 + (day - 1 + hour / 24) / DAYS


def years_of(coordinate: Any) -> Any:
    """With their fractions, or None if it holds no dates."""
    if has_epoch(coordinate) and (dates := dates_of(coordinate)) is not None:
        parts = [re.match(r"(-?\d+)-(\d+)-(\d+)T(\d+)", date) for date in dates.ravel()]
        year, month, day, hour = np.array([match.groups() for match in parts if match], float).T
    elif coordinate.dtype.kind in "MO" and hasattr(coordinate, "dt"):
        names = "year", "month", "day", "hour"
        year, month, day, hour = (np.ravel(getattr(coordinate.dt, name)) for name in names)
    else:
        return None
    return np.reshape(fractional_years(year, month, day, hour), coordinate.shape)
