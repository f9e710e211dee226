"""Results as CF asks for them: named, compressed, and with every variable that they refer to."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._util.imports import optional
from .missing import describes_storage
from .references import OF_THE_GRID, OF_THE_VALUES, base_name, described, references

# The first version that allows 64-bit and unsigned integers, which coordinates may be.
CONVENTIONS = "CF-1.9"
COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}
# Attributes that describe the stored values, and would be wrong of the results.
_STALE = re.compile(r"_.*|actual_(range|m..)|flag_.*|data_m..|least_significant_digit|coordinates")
# Those of coordinates that describe the input's own storage.
_NOT_COPIED = ("_ChunkSizes", "compress")
# Global ones that describe the input's grid.
_OF_THE_FILE_GRID = re.compile(
    r"geospatial_.*|.*most_l.*itude|featureType|cdm_data_type|spatial_res.*"
)


def result_attributes(field: Any, name: str, is_own_grid: bool) -> dict[str, Any]:
    """For the "fit", the "residual" or the "standard_error"."""
    dropped = OF_THE_VALUES if is_own_grid else (*OF_THE_VALUES, *OF_THE_GRID, "location")
    attrs = {
        key: value
        for key, value in field.attrs.items()
        if key not in dropped and not describes_storage(key) and not _STALE.fullmatch(str(key))
    }
    if is_own_grid:
        attrs |= {k: v for k, v in field.encoding.items() if k in OF_THE_GRID[1:]}
    label = attrs.get("long_name", field.name or "field")
    if name == "fit":
        return {"long_name": str(label)} | attrs
    attrs.pop("standard_name", None)
    return attrs | {"long_name": f"{name.replace('_', ' ')} of {label}"}


def _fits(variable: Any, dataset: Any) -> bool:
    return all(dataset.sizes.get(dim, size) == size for dim, size in variable.sizes.items())


def completed(dataset: Any, pool: Mapping[Any, Any]) -> Any:
    """With what its attributes name, from the pool; or without those attributes."""
    dataset, waiting = dataset.copy(), list(dataset.variables)
    while waiting:
        name = waiting.pop()
        for key, paths in references(dataset.variables[name]).items():
            variable = dataset.variables[name]
            if key == "coordinates" and name in dataset.data_vars:
                continue
            text = re.sub(r"\S*/", "", str(described(variable)[key]))
            new = [n for n in map(base_name, paths) if n not in dataset.variables]
            is_there = all(n in pool and _fits(pool[n], dataset) for n in new)
            variable.attrs.pop(key, None)
            variable.encoding.pop(key, None)
            if key != "coordinates" and paths and is_there:
                # There xarray looks for bounds, which it then does not list as coordinates.
                (variable.encoding if key == "bounds" else variable.attrs)[key] = text
                dataset = dataset.assign_coords({n: pool[n].copy(deep=False) for n in new})
                waiting += new
            elif key == "formula_terms":  # CF allows such a name only with its terms.
                variable.attrs.pop("standard_name", None)
    return dataset


def global_attributes(attrs: Mapping[Any, Any], command: str, is_own_grid: bool) -> dict[Any, Any]:
    """From those of the input."""
    kept = {
        key: value
        for key, value in attrs.items()
        if key not in ("conventions", "external_variables", "coordinates")
        and not str(key).startswith("_")
        and (is_own_grid or not _OF_THE_FILE_GRID.fullmatch(str(key)))
    }
    others = re.findall(r"UGRID-[\d.]+", str(attrs.get("Conventions"))) if is_own_grid else []
    return (
        {"title": "Smoothed by tsss"}
        | kept
        | {
            "Conventions": " ".join([CONVENTIONS, *others]),
            "history": "\n".join(filter(None, [command, str(attrs.get("history", ""))])),
        }
    )


def _stored(given: Any, is_axis: bool, is_result: bool) -> Any:
    variable = given.to_base_variable()
    named = {key: described(given)[key] for key, names in references(given).items() if names}
    variable.attrs = {k: v for k, v in given.attrs.items() if k not in _NOT_COPIED} | named
    variable.encoding = {k: v for k, v in given.encoding.items() if k in ("dtype", "char_dim_name")}
    if variable.ndim and variable.dtype.kind in "iuf":
        variable.encoding |= COMPRESSION
    if is_axis:
        variable.attrs = {
            k: v for k, v in variable.attrs.items() if k not in ("_FillValue", "missing_value")
        }
    # xarray would give every float a fill value, which CF forbids for axes and bounds.
    is_whole = not is_result and variable.dtype.kind == "f" and np.isfinite(variable.values).all()
    if is_whole and "_FillValue" not in variable.attrs:
        variable.encoding["_FillValue"] = None
    return variable


def for_a_file(dataset: Any) -> Any:
    """With all that xarray would guess spelled out."""
    variables = {
        name: _stored(variable, name in dataset.dims, name in dataset.data_vars)
        for name, variable in dataset.variables.items()
    }
    return optional("xarray", "io").Dataset(variables)
