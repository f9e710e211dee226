"""The grid on which a fit is asked for."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._geometry.extents import bounding_box
from .._util.arrays import Floats
from .._util.distances import in_degrees
from .._util.imports import optional
from .cf.references import base_name
from .layout import Layout, Names, layout_of

# A spacing that gives more cells than this is refused. Each takes about 60 bytes.
MAX_CELLS = 100_000_000
# Ends that miss a multiple of the spacing by this share of it are on that multiple.
ROUNDING = 1e-6
# Degrees are rounded to this many decimals, so that 3 × 0.1 is 0.3.
DECIMALS = 10


def spaced_axes(points: Floats, spacing: Any) -> tuple[Floats, Floats]:
    """The multiples of a spacing that span the points. Longitudes keep to the points' own range."""
    step = in_degrees(spacing, "the spacing of onto")
    west, east, south, north = bounding_box(points, 0)
    start = 0 if points[:, 0].max() > 180 else -180
    is_round = east - west + 2 * step >= 360
    west, east = (
        (start, start + 360)
        if is_round
        else np.add((west, east), 360 * (west < start and east < 0))
    )
    ends = [
        (np.floor(low / step + ROUNDING), np.ceil(high / step - ROUNDING))
        for low, high in ((west, east), (south, north))
    ]
    if (cells := np.prod([high - low + 1 for low, high in ends])) > MAX_CELLS:
        raise ValueError(
            f"a spacing of {spacing} gives {cells:,.0f} cells, and the limit is {MAX_CELLS:,}; use "
            f"at least {1.01 * step * np.sqrt(cells / MAX_CELLS):.3g}deg"
        )
    lon, lat = ((np.arange(low, high + 1) * step).round(DECIMALS) + 0.0 for low, high in ends)
    if is_round:
        lon = lon[(lon >= start) & (lon < start + 360)]
    return lon, lat[np.abs(lat) <= 90]


def _of_axes(lon: Any, lat: Any, layout: Layout) -> Any:
    lon, lat = np.asarray(lon), np.asarray(lat)
    if lon.ndim != lat.ndim or lon.ndim not in (1, 2):
        raise ValueError(f"onto needs two axes or two 2-D arrays; found {lon.shape}, {lat.shape}")
    names = layout.names or ("lon", "lat")
    coords = {}
    for name, values, axis, unit in zip(names, (lon, lat), "XY", ("east", "north"), strict=True):
        attrs = {"units": f"degrees_{unit}"} | ({"axis": axis} if values.ndim == 1 else {})
        coords[name] = ((name,) if values.ndim == 1 else ("y", "x"), values, attrs)
    return optional("xarray", "io").Dataset(coords=coords)


def _apart_from(target: Layout, taken: set[Any]) -> Layout:
    """Without the names that the frames use, as a track's `time` would be."""
    new = {name: f"{name}_onto" for name in (*target.dims, *target.variables) if name in taken}
    grid = optional("xarray", "io").Dataset(coords=target.variables)
    grid = grid.rename(
        {old: name for old, name in new.items() if old in (*grid.dims, *grid.coords)}
    )
    return replace(
        target,
        dims=tuple(new.get(dim, dim) for dim in target.dims),
        variables=dict(grid.variables),
        names=target.names
        and (new.get(target.names[0], target.names[0]), new.get(target.names[1], target.names[1])),
        mapping=new.get(target.mapping, target.mapping),
    )


def target_of(onto: Any, layout: Layout, names: Names, taken: set[Any]) -> Layout:
    """`names` are used if that grid has them."""
    if isinstance(onto, tuple | list) and len(onto) == 2:
        onto = _of_axes(onto[0], onto[1], layout)
    elif not hasattr(onto, "coords"):
        axes = spaced_axes(layout.points()[layout.placed()], onto)
        onto = _of_axes(*axes, layout if layout.is_regular else replace(layout, names=None))
    known = getattr(onto, "variables", onto.coords)
    lon, lat = (name if name and base_name(name) in known else None for name in names)
    target = layout_of(onto, (lon, lat))
    systems = [
        grid.variables[grid.mapping].attrs.get("COORDSYS")
        for grid in (layout, target)
        if grid.mapping
    ]
    if len({str(system)[0].upper().replace("Q", "C") for system in systems if system}) > 1:
        raise ValueError(
            f"the maps have the coordinate systems {systems[0]} and {systems[1]}; rotate one "
            "first, as with healpy.Rotator"
        )
    # A time axis along which the positions do not change is no part of the grid.
    variables = {
        name: variable.isel({dim: 0 for dim in variable.dims if dim not in target.dims})
        for name, variable in target.variables.items()
    }
    return _apart_from(replace(target, variables=variables), taken)
