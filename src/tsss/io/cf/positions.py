"""Finds the longitudes and latitudes among a field's variables, and reads them as degrees."""

import re
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from ..._geometry.points import RADIAN_ROUNDING
from ..._util.arrays import Floats
from ..._util.messages import warn
from ..._util.names import likeness, plain
from .missing import decoded
from .projections import is_map_axis
from .references import base_name, named_by

# MPAS and ICON keep radians under these names, at times without units.
_RADIAN_NAMES = re.compile(r"l(on|at)(cell|edge|vertex)|[cev]l(on|at)")
# Other angles without units are radians if they span this much of 2π and π, and no more.
RADIAN_SPANS = (5.5, 2.4)
_BACKWARDS = {"lon": r"degrees?[_ ]?w(est)?", "lat": r"degrees?[_ ]?(south|(?<!degree)s)"}
_WORDS = {"lon": "longitude", "lat": "latitude"}


def score(axis: str, name: object, variable: Any) -> int:
    """As `likeness`, but 0 for what only resembles a position."""
    attrs = variable.attrs
    if variable.dtype.kind not in "iuf":
        return 0
    if attrs.get("standard_name") != _WORDS[axis] and is_map_axis(name, attrs):
        return 0
    if re.search(r"b(ou)?nds|bounds|vertices|corner", plain(name)):
        return 0
    return likeness(axis, name, attrs) or int(plain(attrs.get("long_name")) == _WORDS[axis])


def _spelled_alike(lon: object, lat: object) -> bool:
    stems = "longitude|latitude|long|lon|lat|lam|phi|x|y"
    return re.sub(stems, "", plain(lon)) == re.sub(stems, "", plain(lat))


def pairs(variables: Mapping[Any, Any], lon: str | None, lat: str | None) -> list[tuple[Any, Any]]:
    """The names that could be a longitude and its latitude. Given names are the only ones."""
    bounds = {name for v in variables.values() for name in named_by(v, "bounds")}
    found = [
        [n for n, v in variables.items() if n not in bounds and score(axis, n, v)]
        if given is None
        else [n for n in variables if n == base_name(given)]
        for axis, given in (("lon", lon), ("lat", lat))
    ]

    def fit(x: Any, y: Any) -> bool:
        a, b = set(x.dims), set(y.dims)
        return bool(a | b) and (a <= b or b <= a or len(a - b) == len(b - a) == 1)

    return [(x, y) for x, y in product(*found) if x != y and fit(variables[x], variables[y])]


def best_pairs(field: Any, variables: Mapping[Any, Any], names: list[Any]) -> list[tuple[Any, Any]]:
    """Sure names come first, then those that the field lists, then those that vary most."""
    listed = set(map(base_name, named_by(field, "coordinates")))

    def rank(pair: tuple[Any, Any]) -> tuple[int, ...]:
        x, y = (variables[name] for name in pair)
        scores = score("lon", pair[0], x), score("lat", pair[1], y)
        spread, count = len({*x.dims, *y.dims}), len(listed & set(pair))
        is_even = min(x.ndim, y.ndim) > 0
        return (
            is_even,
            min(scores) > 1,
            spread,
            count,
            x.ndim + y.ndim,
            sum(scores),
            _spelled_alike(*pair),
        )

    best = max(map(rank, names), default=None)
    return [pair for pair in names if rank(pair) == best]


def no_position(field: Any, lon: str | None, lat: str | None) -> ValueError:
    listed = ", ".join(map(str, field.coords)) or "none"
    if absent := [name for name in (lon, lat) if name and base_name(name) not in field.coords]:
        return ValueError(f"there is no coordinate {absent[0]!r}; the coordinates are {listed}")
    if any(is_map_axis(n, c.attrs) for n, c in field.coords.items()) or named_by(
        field, "grid_mapping"
    ):
        return ValueError(
            f"the axes among {listed} are rotated or projected, but their grid mapping is absent; "
            'open the file with decode_coords="all", or give the dataset that has the mapping, or '
            "longitudes and latitudes, with grid= (--grid FILE)"
        )
    has_lon = lon or any(score("lon", n, c) for n, c in field.coords.items())
    axis = "lat" if has_lon else "lon"
    return ValueError(
        f"no coordinate looks like the {_WORDS[axis]} among {listed}; name it with {axis}= "
        f"(--{axis}), in degrees, or give the dataset that has it with grid= (--grid FILE)"
    )


def values_of(coordinate: Any) -> Any:
    """Decoded. An axis has no missing values, whatever range it claims."""
    bare = coordinate.reset_coords(drop=True)
    if coordinate.dims == (coordinate.name,):
        bare.attrs = {k: v for k, v in bare.attrs.items() if not str(k).startswith("valid_")}
    return decoded(bare).compute().astype(float, keep_attrs=True)


def _are_unmarked_radians(lon: Any, lat: Any) -> bool:
    if any(plain(c.attrs.get("units", "")) not in ("", "1") for c in (lon, lat)):
        return False
    x, y = (c.values[np.isfinite(c.values)] for c in (lon, lat))
    if not (len(x) and len(y)):
        return False
    if max(np.abs(x).max() - 2 * np.pi, np.abs(y).max() - np.pi / 2) > RADIAN_ROUNDING:
        return False
    if _RADIAN_NAMES.fullmatch(plain(lon.name)):
        return True
    if is_global := np.ptp(x) > RADIAN_SPANS[0] and np.ptp(y) > RADIAN_SPANS[1]:
        warn(
            f"{lon.name} and {lat.name} have no units and look like radians, so they are read as "
            "such; if they are degrees, say so in their units"
        )
    return bool(is_global)


def in_degrees(lon: Any, lat: Any) -> tuple[list[Floats], list[str]]:
    """East and north, of two decoded DataArrays; and the units that they were taken to have."""
    is_radians, values, units = _are_unmarked_radians(lon, lat), [], []
    for axis, coordinate, usual in (("lon", lon, "degrees_east"), ("lat", lat, "degrees_north")):
        unit = plain(coordinate.attrs.get("units", ""))
        if unit in ("m", "km", "meters", "metres"):
            raise ValueError(
                f"{coordinate.name} is in {unit}, and there is no grid mapping to convert it"
            )
        if is_radians or unit.startswith("rad"):
            values.append(np.degrees(coordinate.values))
            units.append("radian")
        elif re.fullmatch(_BACKWARDS[axis], unit):
            values.append(-coordinate.values)
            units.append(unit)
        else:
            values.append(coordinate.values)
            units.append(usual)
    return values, units
