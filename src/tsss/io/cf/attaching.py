"""Gives a field the coordinates that lie beside it, in other groups or in another file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._util.imports import optional
from .positions import best_pairs, pairs
from .projections import is_mapping
from .references import base_name, described, named_by

Variables = Mapping[Any, Any]


def matching_dims(sizes: Mapping[Any, int], field: Any) -> dict[Any, Any] | None:
    """The field's name for each dimension: the same one, or that of the last run of such sizes."""
    if all(field.sizes.get(dim) == size for dim, size in sizes.items()):
        return {dim: dim for dim in sizes}
    for order in (list(sizes), list(sizes)[::-1]):
        shape = tuple(sizes[dim] for dim in order)
        for start in reversed(range(field.ndim)):
            if field.shape[start : start + len(shape)] == shape:
                return dict(zip(order, field.dims[start:], strict=False))
    return None


def _fits(variable: Any, field: Any) -> bool:
    return all(field.sizes.get(dim) == size for dim, size in variable.sizes.items())


def _on_dims(variable: Any, dims: list[Any], values: Any) -> Any:
    return optional("xarray", "io").Variable(dims, values, variable.attrs, variable.encoding)


def _fitted_pair(field: Any, lon: Any, lat: Any) -> list[Any] | None:
    """On the field's dimensions. Of a leading one that the field lacks, the first step is taken."""
    while True:
        if (names := matching_dims({**lat.sizes, **lon.sizes}, field)) is not None:
            return [_on_dims(v, [names[d] for d in v.dims], v.values) for v in (lon, lat)]
        first = lon.dims[0] if lon.ndim > 1 and lon.dims[:1] == lat.dims[:1] else None
        if first is None or not (lon.shape[0] == 1 or "time" in str(first).lower()):
            return None
        lon, lat = lon[0], lat[0]


def _positions(field: Any, pool: Variables, names: tuple[Any, Any], by_size: bool) -> Variables:
    found = [p for p in pairs(pool, *names) if all(pool[name].ndim for name in p)]
    named = [p for p in found if all(_fits(pool[name], field) for name in p)]
    if named or not by_size:
        return {name: pool[name] for pair in best_pairs(field, pool, named) for name in pair}
    fitted = {p: pair for p in found if (pair := _fitted_pair(field, pool[p[0]], pool[p[1]]))}
    best = best_pairs(field, pool, list(fitted))
    return {name: variable for p in best for name, variable in zip(p, fitted[p], strict=True)}


def _spread(pool: Variables, dim: Any) -> dict[Any, Any]:
    """The variables of stations or of axes at each step of a ragged or a gathered dimension."""
    indices: dict[Any, Any] = {}
    for name, variable in pool.items():
        if variable.attrs.get("sample_dimension") == dim and variable.ndim == 1:
            indices[variable.dims[0]] = np.arange(variable.size).repeat(variable.values.clip(0))
        elif "instance_dimension" in variable.attrs and variable.dims == (dim,):
            indices[variable.attrs["instance_dimension"]] = variable.values
        elif (
            name == dim
            and set(axes := variable.attrs.get("compress", "").split()) <= set(pool)
            and axes
        ):
            indices |= zip(
                axes, np.unravel_index(variable.values, [pool[a].size for a in axes]), strict=True
            )
    spread = {}
    for outer, index in indices.items():
        # Profiles may in turn belong to stations.
        for name, variable in ({**pool, **_spread(pool, outer)}).items():
            if variable.dims == (outer,):
                spread[name] = _on_dims(variable, [dim], variable.values[index])
    return spread


def with_neighbours(field: Any, pool: Variables, names: tuple[Any, Any]) -> Any:
    """With the axes, the mapping and the positions that its own file holds."""
    for dim in field.dims:
        pool = {**pool, **_spread(pool, dim)}
    named = [base_name(n) for key in ("coordinates", "grid_mapping") for n in named_by(field, key)]
    mappings = [name for name, variable in pool.items() if is_mapping(variable)]
    if "grid_mapping" not in described(field) and len(mappings) == 1:
        named += mappings
    coords = {}
    for name in (n for n in (*field.dims, *named) if n in pool and n not in field.coords):
        neighbour = pool[name].squeeze() if is_mapping(pool[name]) else pool[name]
        if _fits(neighbour, field) and name != field.name:
            coords[name] = neighbour
    field = field.assign_coords(coords)
    # Sizes alone are trusted only where nothing else gives the positions.
    is_lost = not pairs(field.coords, *names) and not any(map(is_mapping, field.coords.values()))
    others = {name: variable for name, variable in pool.items() if name != field.name}
    found = _positions(field, others, names, by_size=is_lost)
    return field.assign_coords(
        {n: position for n, position in found.items() if n not in field.coords}
    )


def with_grid(field: Any, grid: Variables, names: tuple[Any, Any]) -> Any:
    """With the positions of a grid in place of its own, or else with that grid's mapping."""
    if found := _positions(field, grid, names, by_size=True):
        old = {name for pair in pairs(field.coords, None, None) for name in pair}
        return field.drop_vars(old).assign_coords(found)
    if not any(map(is_mapping, grid.values())):
        shapes = [f"{x} {grid[x].shape}, {y} {grid[y].shape}" for x, y in pairs(grid, *names)]
        raise ValueError(
            f"the grid has no longitudes and latitudes that fit {dict(field.sizes)}; it has "
            f"{'; '.join(shapes) or 'none that are named so: use lon= and lat= (--lon, --lat)'}"
        )
    return with_neighbours(field, grid, names)
