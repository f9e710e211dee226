"""Picks steps of a field's dimensions, from text such as time=0, depth=500.0 or time=2020-01-31."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from .._util.messages import warn
from .cf.positions import values_of
from .cf.times import dates_of, has_epoch
from .layout import Layout
from .masks import SAME_LABEL, matching_steps, own_layout, partners

# An error lists this many labels.
LISTED = 6


def _labels(field: Any, name: str, text: str) -> Any:
    """As text for a date or a name, and otherwise as numbers."""
    coordinate = field.coords[name]
    if coordinate.dtype.kind not in "iuf":
        return np.char.strip(coordinate.values.astype(str))
    if has_epoch(coordinate) and re.match(r"\d{1,4}-\d", text):
        if (dates := dates_of(coordinate)) is None:
            raise ValueError(
                f"the dates of {name} cannot be told from {coordinate.attrs['units']!r}; "
                f"give an index, as in {name}=0"
            )
        return dates
    return values_of(coordinate).values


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


def chosen_steps(field: Any, selections: list[tuple[str, str]]) -> dict[Any, Any]:
    """For `isel`."""
    steps = dict(_steps(field, name, text) for name, text in selections)
    if len(steps) < len(selections):
        raise ValueError("--select names one dimension twice; give each once")
    return steps


def selected_like(array: Any, field: Any, steps: dict[Any, Any], layout: Layout) -> Any:
    """A mask or weights at the steps that were chosen of the whole field, if it has them all."""
    array_layout = own_layout(array)
    grid = array_layout.dims if array_layout else array.dims[-len(layout.dims) :]
    for dim in [d for d in array.dims if d not in grid or d in steps]:
        found = partners(array, dim, field, layout)
        if len(found) == 1 and found[0] in steps:
            with suppress(ValueError):
                matched = np.arange(array.sizes[dim])[matching_steps(array, dim, field, found[0])]
                array = array.isel({dim: matched[steps[found[0]]]}, drop=True)
    return array
