"""Masks and weights, as users give them, on the dimensions of a field."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from .._geometry.nearness import search_tree
from .._util.imports import optional
from .._util.messages import warn
from .._util.names import plain
from ..coordinates import from_lonlat
from .cf.attaching import matching_dims
from .cf.missing import decoded
from .cf.times import dates_of, is_time
from .coverage import Coverage
from .layout import Layout, layout_of

# Fractions that were regridded or packed pass their ends by up to this share.
OVERSHOOT = 0.01
# Two grids are one if most cells agree to this many degrees. Land may have junk in either.
SAME_PLACE = 1e-4
# Labels of levels and times agree to this share, as one may have been through float32.
SAME_LABEL = 1e-6
_SHARES = re.compile(r"sft[a-z]f|lsm|(land|sea|ocn|ocean)_?(area_)?frac|frland|frocean")


def inside_of(mask: Any, allows_fields: bool = False) -> Any:
    """True where a DataArray is 1, or at least half. A field may count wherever it has a value."""
    if mask.dtype == bool:
        return mask
    mask = decoded(mask)
    low, high, is_whole = float(mask.min()), float(mask.max()), bool(mask.notnull().all())
    is_share = _SHARES.search(plain(f"{mask.name} {mask.attrs.get('standard_name')}"))
    is_percent = is_share or plain(mask.attrs.get("units")) in ("%", "percent")
    full = 100 if (is_percent and high > 1 + OVERSHOOT) or abs(high / 100 - 1) <= OVERSHOOT else 1
    if low >= -OVERSHOOT * full and high <= (1 + OVERSHOOT) * full:
        is_binary = not ((mask > 0) & (mask < full)).any()
        if is_whole or is_share or is_binary or "mask" in plain(mask.name) or not allows_fields:
            return (mask >= full / 2).assign_attrs(mask.attrs)
    found = f"{mask.name or 'this'} is no mask: it runs from {low:g} to {high:g}"
    if allows_fields and not is_whole:
        warn(f"{found}, so a cell is taken to be inside wherever it has a value")
        return mask.notnull().assign_attrs(mask.attrs)
    advice = (
        "cdo eqc,CODE in.nc mask.nc" if allows_fields else "field == code, or numpy.isfinite(field)"
    )
    raise ValueError(
        f"{found}, but must hold 1 (inside) and 0, fractions or percentages; make one with {advice}"
    )


def own_layout(array: Any) -> Layout | None:
    try:
        return layout_of(array)
    except ValueError:
        return None


def is_same_grid(first: Layout, second: Layout) -> bool:
    if first.shape != second.shape:
        return False
    apart = np.abs((first.points() - second.points() + 180) % 360 - 180).max(axis=1)
    agree = (apart < SAME_PLACE)[first.placed() & second.placed()]
    return bool(agree.all() if first.is_regular else agree.sum() > len(agree) / 2)


def _resampled(array: Any, array_layout: Layout, layout: Layout, beyond: Any) -> Any:
    """By the nearest cell."""
    placed, points = np.flatnonzero(array_layout.placed()), np.nan_to_num(layout.points())
    points[~layout.placed()] = 0
    nearest = placed[
        search_tree(from_lonlat(*array_layout.points()[placed].T)).query(from_lonlat(*points.T))[1]
    ]
    extent = Coverage(replace(array_layout, is_scattered=False)).domain(array_layout.placed())
    others = [d for d in array.dims if d not in array_layout.dims]
    values = array.transpose(*others, *array_layout.dims).values
    values = values.reshape(*values.shape[: len(others)], -1)[..., nearest]
    if extent is not None:
        values[..., ~extent.contains(points)] = beyond
    coords = {d: array.coords[d].variable for d in others if d in array.coords}
    return optional("xarray", "io").DataArray(
        values.reshape(*values.shape[:-1], *layout.shape), coords, (*others, *layout.dims)
    )


def _on_grid(array: Any, field: Any, layout: Layout, beyond: Any) -> Any:
    """With the layout's dimensions, and labels on its other ones alone."""
    array_layout = own_layout(array)
    if array_layout is not None and not is_same_grid(array_layout, layout):
        return _resampled(array, array_layout, layout, beyond)
    sizes = dict(zip(layout.dims, layout.shape, strict=True))
    if array_layout is not None:
        names = dict(zip(layout.dims, array_layout.dims, strict=True))
    elif set(array.dims) <= set(field.dims):
        names = {d: d for d in layout.dims if d in array.dims}
    elif (found := matching_dims(sizes, array)) is not None:
        names = found
    else:
        raise ValueError(f"it has the dimensions {dict(array.sizes)}, and no positions")
    if array_layout is None:  # Axes of a map may run the other way.
        labelled = [d for d in names if d == names[d] and d in array.indexes and d in field.indexes]
        array = array.isel({d: matching_steps(array, d, field, d) for d in labelled})
    kept = [d for d in array.dims if d not in names.values()]
    array = array.drop_vars([n for n in array.coords if n not in kept])
    return array.rename({old: new for new, old in names.items() if old != new})


def _comparable(first: Any, second: Any) -> tuple[Any, Any]:
    """Times that count from different epochs are compared as dates."""
    if first.attrs.get("units") != second.attrs.get("units"):
        dates = dates_of(first), dates_of(second)
        if dates[0] is not None and dates[1] is not None:
            return dates
    return first.values, second.values


def matching_steps(array: Any, dim: Any, field: Any, other: Any) -> Any:
    """Which steps of the array's dimension stand for those of the field's coordinate `other`."""
    if dim in array.coords and other in field.coords:
        labels, wanted = _comparable(array.coords[dim], field.coords[other])
        if np.array_equal(labels, wanted):
            return slice(None)
        order = np.argsort(labels)
        if labels.dtype.kind in "iuf" and wanted.dtype.kind in "iuf":
            at = order[
                np.searchsorted(labels[order], wanted - SAME_LABEL * np.abs(wanted)).clip(
                    max=len(labels) - 1
                )
            ]
            if np.allclose(labels[at], wanted, SAME_LABEL, 0):
                return at
        elif labels.dtype.kind == wanted.dtype.kind and np.isin(wanted, labels).all():
            return order[np.searchsorted(labels[order], wanted)]
        if dim == other and array.sizes[dim] == field.sizes.get(other):
            warn(f"the labels of {dim} differ from the field's, so its steps are matched in order")
    if array.sizes[dim] != field.sizes.get(other):
        raise ValueError(f"its {array.sizes[dim]} steps of {dim} are not those of the field")
    return slice(None)


def partners(array: Any, dim: Any, field: Any, layout: Layout) -> list[Any]:
    """The field's namesake of a dimension; or else those of its length and its kind."""
    if dim in field.dims or dim in field.coords:
        return [dim]
    return [
        other
        for other, size in field.sizes.items()
        if size == array.sizes[dim]
        and other not in (*layout.dims, *array.dims)
        and is_time(other, field) == is_time(dim, array)
    ]


def _on_frames(array: Any, field: Any, layout: Layout) -> Any:
    for dim in [d for d in array.dims if d not in layout.dims]:
        found = partners(array, dim, field, layout)
        if array.sizes[dim] == 1:
            array = array.isel({dim: 0}, drop=True)
        elif len(found) == 1:
            array = array.isel({dim: matching_steps(array, dim, field, found[0])})
            array = array.drop_vars(dim, errors="ignore")
            array = array if found == [dim] else array.rename({dim: found[0]})
        elif not found and array.dtype == bool:
            array = merged_levels(array, [dim])
        else:
            raise ValueError(f"its dimension {dim} is none of the field's; name it like one")
    return array


def merged_levels(mask: Any, dims: list[Any]) -> Any:
    if any(mask.sizes[dim] > 1 for dim in dims):
        warn(
            f"the mask varies along {', '.join(map(str, dims))}, which the data lack, so a cell "
            "is inside if it is at any step"
        )
    return mask.any(dims, keep_attrs=True)


def as_data_array(array: Any, field: Any, layout: Layout, name: str) -> Any:
    xarray = optional("xarray", "io")
    if isinstance(array, xarray.DataArray):
        return array
    dims = (
        field.dims if np.ndim(array) == field.ndim else [d for d in field.dims if d in layout.dims]
    )
    if np.shape(array) != tuple(field.sizes[d] for d in dims):
        raise ValueError(
            f"{name} does not match the field's grid {dict(field.sizes)}: its shape is "
            f"{np.shape(array)}"
        )
    return xarray.DataArray(array, dims=dims)


def aligned(array: Any, field: Any, layout: Layout, name: str) -> Any:
    """A variable with some of the field's dimensions. Beyond its own grid it is 0."""
    try:
        variable = _on_frames(_on_grid(array, field, layout, 0), field, layout).variable
        if any(field.sizes[dim] != size for dim, size in variable.sizes.items()):
            raise ValueError(f"it has the dimensions {dict(variable.sizes)}")
    except ValueError as error:
        raise ValueError(
            f"{name} does not match the field's grid {dict(field.sizes)}: {error}"
        ) from None
    return variable
