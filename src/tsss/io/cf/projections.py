"""Longitudes and latitudes from a grid mapping: a rotated pole, a projection or HEALPix."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._util.arrays import Floats
from ..._util.imports import optional
from ..._util.names import plain
from ...domain.projection import to_degrees
from .references import base_name, named_by

_STANDARD_NAMES = {
    "x": ("grid_longitude", "projection_x_coordinate", "projection_x_angular_coordinate"),
    "y": ("grid_latitude", "projection_y_coordinate", "projection_y_angular_coordinate"),
}
_NAMES = {
    "x": ("x", "rlon", "xc", "xgrid", "easting", "lon", "longitude"),
    "y": ("y", "rlat", "yc", "ygrid", "northing", "lat", "latitude"),
}
# Attributes that hold a whole CRS, where CF's own are absent.
_TEXTS = ("proj4", "proj4_params", "proj4text", "proj4_string", "proj4string", "epsg_code", "crs")
_METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1e3),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("us_survey_foot", "us survey foot", "us_survey_feet"), 1200 / 3937),
}
# Some models give the Earth's radius in kilometres.
EARTH_KM = (6300, 6400)
_RADIANS = {"rad": 1.0, "radian": 1.0, "radians": 1.0, "microradian": 1e-6}


def is_mapping(variable: Any) -> bool:
    return not {"grid_mapping_name", "crs_wkt", "spatial_ref"}.isdisjoint(variable.attrs)


def mapping_name(field: Any) -> Any:
    """Of the coordinate that the field names, or else of its only mapping, or None."""
    named = [
        name for name in map(base_name, named_by(field, "grid_mapping")) if name in field.coords
    ]
    found = [name for name, c in field.coords.items() if is_mapping(c)]
    return named[0] if named else found[0] if len(found) == 1 else None


def is_map_axis(name: object, attrs: Mapping[Any, Any], axis: str | None = None) -> bool:
    """Whether it says that it is rotated or projected."""
    return any(
        {attrs.get("standard_name"), plain(name)} & {*_STANDARD_NAMES[letter], _NAMES[letter][1]}
        for letter in axis or "xy"
    ) or (axis is None and bool(re.search(r"\brotated", plain(attrs.get("long_name")))))


def map_axis(field: Any, axis: str) -> Any:
    """The name of the coordinate that is the mapping's "x" or "y", or None."""
    scores = {
        name: 4 * is_map_axis(name, c.attrs, axis)
        + 2 * (plain(c.attrs.get("axis")) == axis)
        + (plain(name) in _NAMES[axis])
        for name, c in field.coords.items()
        if c.ndim
    }
    return max(scores, key=lambda name: scores[name]) if any(scores.values()) else None


def _crs(mapping: Any) -> Any:
    pyproj = optional("pyproj", "geo")
    # pyproj passes the numbers on as JSON, and knows CF's spelling alone.
    attrs = {k: np.asarray(v).squeeze().tolist() for k, v in mapping.attrs.items()}
    attrs = {k: v for k, v in attrs.items() if k != "towgs84"}
    if "longitude_of_projection_origin" in attrs:
        for alias in ("straight_vertical_longitude_from_pole", "longitude_of_central_meridian"):
            attrs.setdefault(alias, attrs["longitude_of_projection_origin"])
    if "semi_major_axis" in attrs and not attrs.keys() & {"semi_minor_axis", "inverse_flattening"}:
        attrs.setdefault("earth_radius", attrs.pop("semi_major_axis"))
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if isinstance(attrs.get(key), float) and EARTH_KM[0] < attrs[key] < EARTH_KM[1]:
            attrs[key] *= 1000
    kind, parallel = attrs.get("grid_mapping_name"), attrs.get("standard_parallel")
    origin = attrs.get("latitude_of_projection_origin")
    if isinstance(parallel, int | float) and isinstance(origin, int | float):
        # With one parallel, pyproj takes no notice of the origin.
        if kind == "lambert_conformal_conic":
            attrs["standard_parallel"] = [parallel, parallel]
        elif kind == "polar_stereographic":
            attrs["standard_parallel"] = float(np.copysign(parallel, origin))
    try:
        return pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
    for text in filter(None, map(attrs.get, _TEXTS)):
        try:
            return pyproj.CRS.from_user_input(text)
        except pyproj.exceptions.CRSError as error:
            fault = error
    raise ValueError(
        f"the grid mapping {mapping.name} cannot be read: {fault}; mend its attributes, or give "
        "longitudes and latitudes with grid= (--grid)"
    )


def _scale(axis: Any, crs: Any, mapping: Any) -> float:
    """From an axis's units to those of the CRS."""
    units = plain(axis.attrs.get("units", ""))
    if not crs.is_projected:
        return float(np.degrees(_RADIANS[units])) if units in _RADIANS else 1.0
    if units in _RADIANS and "perspective_point_height" in mapping.attrs:
        return _RADIANS[units] * float(np.ravel(mapping.attrs["perspective_point_height"])[0])
    if not units:
        return 1.0
    factor, _, unit = units.partition(" ") if units[0].isdigit() else ("1", "", units)
    if unit not in _METRES:
        raise ValueError(f"{axis.name} has the units {units!r}; a projection needs m or km")
    return float(factor) * _METRES[unit] / crs.axis_info[0].unit_conversion_factor


def unprojected(mapping: Any, x: Any, y: Any) -> tuple[Floats, Floats]:
    """Of two DataArrays with one shape. Places off the globe are NaN."""
    scales = [_scale(axis, _crs(mapping), mapping) for axis in (x, y)]
    if scales[0] != 1 and "grid_mapping_name" in mapping.attrs and "crs_wkt" not in mapping.attrs:
        # CF gives the false origin in the axes' units.
        shifts = {k: scales[0] * v for k, v in mapping.attrs.items() if k.startswith("false_")}
        mapping = mapping.assign_attrs(shifts)
    return to_degrees(
        _crs(mapping), x.values * np.float64(scales[0]), y.values * np.float64(scales[1])
    )


def is_geographic(mapping: Any) -> bool:
    """Whether its axes are plain longitudes and latitudes."""
    if "grid_mapping_name" in mapping.attrs:
        return bool(mapping.attrs["grid_mapping_name"] == "latitude_longitude")
    text = str(mapping.attrs.get("crs_wkt", mapping.attrs.get("spatial_ref", "")))
    return text.startswith("GEOG") and "DERIVINGCONVERSION" not in text


def is_healpix(mapping: Any) -> bool:
    return mapping is not None and mapping.attrs.get("grid_mapping_name") == "healpix"


def healpix_scheme(mapping: Any) -> tuple[int, str]:
    """The nside and the order. CF and cdo spell them differently."""
    attrs = mapping.attrs
    order = plain(attrs.get("healpix_order", attrs.get("indexing_scheme")))
    nside = attrs.get("healpix_nside", 2.0 ** attrs.get("refinement_level", -1))
    return int(nside), "nested" if order == "nest" else order


def healpix_centres(nside: int, order: str, pixels: Any) -> tuple[Floats, Floats]:
    if order not in ("ring", "nested") or nside < 1 or nside & (nside - 1):
        raise ValueError(
            f"HEALPix needs the order ring or nested, and an nside that is a power of 2; found "
            f"{order!r} and {nside}; convert the map with healpy"
        )
    if len(pixels) and not 0 <= np.min(pixels) <= np.max(pixels) < 12 * nside**2:
        raise ValueError(f"there are pixel numbers that HEALPix with nside {nside} does not have")
    healpix = optional("astropy_healpix", "healpix")
    lon, lat = healpix.healpix_to_lonlat(np.asarray(pixels, np.int64), nside, order=order)
    return lon.deg, lat.deg


def healpix_grid(field: Any, mapping: Any) -> tuple[Any, Floats, Floats]:
    """The dimension of the pixels, and their centres."""
    nside, order = healpix_scheme(mapping)
    whole = [d for d, size in field.sizes.items() if size == 12 * nside**2]
    numbered = [
        c
        for name, c in field.coords.items()
        if c.ndim == 1
        and (c.attrs.get("standard_name") == "healpix_index" or name in ("cell", "pixel"))
    ]
    if not (whole or numbered):
        raise ValueError(
            f"no dimension has the {12 * nside**2} pixels of the mapping {mapping.name}"
        )
    dim = numbered[0].dims[0] if numbered else whole[-1]
    pixels = numbered[0].values if numbered else np.arange(field.sizes[dim])
    return dim, *healpix_centres(nside, order, pixels)
