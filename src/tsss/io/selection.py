"""Picks steps of a field's dimensions, from text such as time=0, depth=500.0 or time=2020-01-31."""

import re
from typing import Any

import numpy as np

from .._util.imports import optional
from .._util.messages import warn
from .cf.positions import values_of
from .masks import SAME_LABEL

# An error lists this many labels.
LISTED = 6


def _labels(field: Any, name: str, text: str) -> Any:
    """As text for a date or a name, and otherwise as numbers."""
    own = field.coords[name]
    if own.dtype.kind not in "iuf":
        return np.char.strip(own.values.astype(str))
    if " since " in str(own.attrs.get("units")) and re.match(r"\d{1,4}-\d", text):
        calendar = own.attrs.get("calendar", "standard").lower()
        dates = optional("cftime", "io").num2date(
            values_of(own).values, own.attrs["units"], calendar
        )
        return np.array([date.isoformat() for date in dates])
    return values_of(own).values


def _matches(labels: Any, text: str) -> Any:
    if labels.dtype.kind == "U":
        exact = labels == text
        return np.flatnonzero(
            exact if exact.any() else np.char.startswith(labels, text.replace(" ", "T"))
        )
    try:
        return np.flatnonzero(np.isclose(labels, float(text), SAME_LABEL, 0))
    except ValueError:
        return np.empty(0, dtype=int)


def _steps(field: Any, name: str, text: str) -> tuple[Any, Any]:
    """The dimension, and an index or several."""
    is_labelled = name in field.coords and field.coords[name].ndim == 1
    if not is_labelled and name not in field.dims:
        raise ValueError(f"{field.name} has no dimension {name!r}, but {dict(field.sizes)}")
    dim = field.coords[name].dims[0] if is_labelled else name
    labels = _labels(field, name, text) if is_labelled else np.empty(0)
    found, size = _matches(labels, text), field.sizes[dim]
    if re.fullmatch(r"-?\d+", text) and -size <= int(text) < size:
        index = int(text) % size
        if len(found) and index not in found and labels.dtype.kind != "U":
            warn(
                f"{name}={text} is step {index}, from 0, where {name} is {labels[index]:g}; "
                f"write {name}={text}.0 for the step where it is {text}"
            )
        return dim, index
    if len(found) == 0:
        shown = ", ".join(map(str, labels[:LISTED])) + ", ..." * (len(labels) > LISTED)
        raise ValueError(
            f"{name} has no step {text}: give an index from 0 to {size - 1}"
            + (f", or one of its values, {shown}" if shown else "")
        )
    return dim, int(found[0]) if len(found) == 1 else found


def chosen_steps(field: Any, selections: dict[str, str]) -> dict[Any, Any]:
    """For `isel`."""
    return dict(_steps(field, name, text) for name, text in selections.items())


def selected_like(array: Any, field: Any, steps: dict[Any, Any]) -> Any:
    """A mask or weights at the steps that were chosen of the whole field, unless labels tell."""
    for dim, step in steps.items():
        alike = [d for d, n in array.sizes.items() if n == field.sizes[dim] and d not in field.dims]
        if dim in array.coords and dim in field.coords:
            if np.array_equal(array.coords[dim].values, field.coords[dim].values):
                array = array.isel({dim: step})
        elif array.sizes.get(dim) == field.sizes[dim]:
            array = array.isel({dim: step})
        elif dim not in array.dims and alike and array.dims.index(alike[0]) < array.ndim - 1:
            array = array.isel({alike[0]: step})
    return array
