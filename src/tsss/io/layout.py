"""Where the cells of a field are."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._util.arrays import Booleans, Floats
from .._util.imports import optional
from .._util.names import likeness, plain
from ..domain.grids import MAX_LATITUDE, is_placed
from .cf import positions, projections
from .cf.attaching import with_neighbours
from .cf.references import described, references
from .cf.times import is_time

Names = tuple[str | None, str | None]
# CF's features that are points or lines, between which nothing is known to lie.
FEATURES = (
    "point",
    "timeseries",
    "trajectory",
    "profile",
    "timeseriesprofile",
    "trajectoryprofile",
)


@dataclass(frozen=True)
class Layout:
    """Degrees east and north: the axes of a regular grid, or else two arrays of its shape.

    Attributes
    ----------
    variables : dict
        What describes the grid in a file, as xarray's variables.
    names : (str, str) or None
        Which of those are the longitude and the latitude, if any are.
    mapping : str or None
        Which is the grid mapping.
    is_scattered : bool
        Whether the points are known to be stations or tracks, and not cells.
    """

    lon: Floats
    lat: Floats
    dims: tuple[Any, ...]
    variables: dict[Any, Any] = field(default_factory=dict)
    names: tuple[Any, Any] | None = None
    mapping: Any = None
    is_scattered: bool = False

    @property
    def is_regular(self) -> bool:
        return self.lon.ndim < len(self.dims)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.lat.size, self.lon.size) if self.is_regular else self.lon.shape

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def points(self) -> Floats:
        both = np.meshgrid(self.lon, self.lat) if self.is_regular else (self.lon, self.lat)
        return np.stack(both, axis=-1).reshape(-1, 2)

    def placed(self) -> Booleans:
        """Which cells have a position."""
        return is_placed(self.lon, self.lat[:, None] if self.is_regular else self.lat).ravel()


def _without_repeats(x: Any, y: Any, source: Any) -> tuple[Any, Any]:
    """Without the dimensions along which nothing moves: those hold frames."""
    for dim in [d for d in x.dims if d in y.dims]:
        is_step = is_time(dim, source)
        if x.ndim == 1 or (x.sizes[dim] == 1 and not is_step):
            continue
        first = [axis.isel({dim: 0}) for axis in (x, y)]
        if all(axis.broadcast_equals(one) for axis, one in zip((x, y), first, strict=True)):
            x, y = first
        elif is_step and x.ndim > 2:
            raise ValueError(
                f"the positions change along {dim}, so each step has a grid of its own; take one "
                f"with isel({dim}=0) (--select {dim}=0)"
            )
    return x, y


def _from_degrees(source: Any, names: tuple[Any, Any]) -> Layout:
    xarray = optional("xarray", "io")
    coordinates = [positions.values_of(source.coords[name]) for name in names]
    values, units = positions.in_degrees(*coordinates)
    x, y = (xarray.Variable(c.dims, v) for c, v in zip(coordinates, values, strict=True))
    x, y = _without_repeats(x, y, source)
    if x.ndim == y.ndim == 1 and x.dims != y.dims:
        if (np.abs(y.values) > MAX_LATITUDE).any() and np.abs(y.values).max() <= 360:
            raise ValueError(f"{names[1]} goes beyond ±90°; longitude and latitude may be swapped")
        dims = (*y.dims, *x.dims)
    else:
        sizes = {d: n for d, n in source.sizes.items() if d in (*x.dims, *y.dims)}
        x, y, dims = x.set_dims(sizes), y.set_dims(sizes), tuple(sizes)
    lat = np.where(np.abs(y.values) <= MAX_LATITUDE, y.values.clip(-90, 90), y.values)
    variables = {}
    for name, unit, word in zip(names, units, ("longitude", "latitude"), strict=True):
        variables[name] = variable = source.coords[name].variable.copy(deep=False)
        variable.attrs = {"standard_name": word, **variable.attrs, "units": unit}
    return Layout(x.values, lat, dims, variables, names)


def _from_mapping(source: Any, mapping: Any, axes: tuple[Any, Any]) -> Layout:
    x, y = (positions.values_of(source.coords[name]) for name in axes)
    y, x = optional("xarray", "io").broadcast(y, x)
    return Layout(*projections.unprojected(mapping, x, y), x.dims)


def _is_true_position(coordinate: Any, is_named: bool) -> bool:
    """Under a mapping, an axis that is only named like a longitude is the map's own."""
    if coordinate.ndim > 1 or likeness("lon", "", coordinate.attrs):
        return bool(positions.values_of(coordinate).notnull().any())
    return coordinate.dims != (coordinate.name,) and not is_named


def _located(source: Any, lon: str | None, lat: str | None, mapping: Any) -> Layout:
    coords = source.coords
    found = positions.best_pairs(source, coords, positions.pairs(coords, lon, lat))
    if len(found) > 1:
        raise ValueError(
            f"several coordinates could be the position: {' or '.join(map(str, found))}; name "
            "them with lon= and lat= (--lon, --lat)"
        )
    if projections.is_healpix(mapping):
        if not found:
            dim, x, y = projections.healpix_grid(source, mapping)
            return Layout(x, y, (dim,))
    elif mapping is not None and not (found and _is_true_position(coords[found[0][0]], bool(lon))):
        axes = lon or projections.map_axis(source, "x"), lat or projections.map_axis(source, "y")
        if axes[0] != axes[1] and all(name in coords for name in axes):
            if projections.is_geographic(mapping):
                return _from_degrees(source, axes)
            return _from_mapping(source, mapping, axes)
    if not found:
        raise positions.no_position(source, lon, lat)
    return _from_degrees(source, found[0])


def _typical_field(dataset: Any, names: Names) -> Any:
    """A DataArray on the grid that most of a dataset's variables have."""
    xarray, pool = optional("xarray", "io"), dataset.variables
    parts = {n for v in pool.values() for named in references(v).values() for n in named}
    parts |= {name for pair in positions.pairs(pool, *names) for name in pair}
    fields = [v for name, v in dataset.data_vars.items() if name not in parts and v.ndim]
    tails = [v.dims[-2:] for v in fields]
    for candidate in sorted(fields, key=lambda v: (-min(v.ndim, 2), -tails.count(v.dims[-2:]))):
        candidate = with_neighbours(candidate, pool, names)
        if positions.pairs(candidate.coords, *names) or projections.mapping_name(candidate):
            return candidate
    best = positions.best_pairs(dataset, pool, positions.pairs(pool, *names))
    dims = {d for name in best[0] for d in pool[name].dims} if best else set(dataset.dims)
    sizes = {d: n for v in pool.values() for d, n in v.sizes.items() if d in dims}
    blank = xarray.DataArray(np.broadcast_to(0.0, tuple(sizes.values())), dims=tuple(sizes))
    return with_neighbours(blank, pool, names)


def rival_positions(source: Any, layout: Layout) -> set[Any]:
    """The coordinates that place other variables, as on a staggered grid."""
    found = {name for pair in positions.pairs(source.coords, None, None) for name in pair}
    return found - {*(layout.names or ()), *source.dims}


def layout_of(source: Any, names: Names = (None, None)) -> Layout:
    """Of a DataArray or a Dataset."""
    if hasattr(source, "data_vars"):
        source = _typical_field(source, names)
    name = projections.mapping_name(source)
    layout = _located(source, *names, None if name is None else source.coords[name])
    rivals = rival_positions(source, layout)
    variables = {
        n: c.variable
        for n, c in source.coords.items()
        if n == name or (c.dims and set(c.dims) <= set(layout.dims) and n not in rivals)
    }
    is_table = layout.dims == ("index",)  # As pandas names it.
    is_scattered = (
        is_table
        or plain(described(source).get("featureType")) in FEATURES
        or any("cf_role" in c.attrs and c.ndim for c in variables.values())
    )
    return replace(
        layout, variables=variables | layout.variables, mapping=name, is_scattered=is_scattered
    )
