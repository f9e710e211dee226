"""From a declared coordinate reference system to longitudes and latitudes."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from .._util.arrays import Floats
from .._util.imports import LateModule, optional

# Names of the CRS in which GeoJSON is written, which need no library.
_PLAIN = re.compile(r"(.*:)?(crs:?84h?|4326|4979)", re.IGNORECASE)
# An edge that is straight on the map is followed in steps of this share of its polygon's outline.
EDGE_SHARE = 1 / 2000
# In degrees. Datums of one prime meridian differ by less.
DATUM_SHIFT = 0.05

shapely = LateModule("shapely")


def is_plain(crs: Any) -> bool:
    return crs is None or bool(_PLAIN.fullmatch(str(crs)))


@lru_cache(maxsize=1)  # A file's polygons share one, which is slow to make.
def _transformer(declared: Any) -> Any:
    pyproj = optional("pyproj", "geo")
    try:
        crs = pyproj.CRS.from_user_input(declared)
        try:
            return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        except pyproj.exceptions.ProjError:  # It is another planet's.
            return pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(f"the declared CRS cannot be converted to degrees: {error}") from None


def to_degrees(crs: Any, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """NaN for places that are off the globe."""
    lon, lat = _transformer(crs).transform(x, y)
    placed = np.isfinite(lon) & np.isfinite(lat)
    return np.where(placed, lon, np.nan), np.where(placed, lat, np.nan)


def within_180(shape: Any) -> list[Any]:
    """The parts of a shape, each moved by whole turns to lie within ±180°."""
    west, _, east, _ = shape.bounds
    parts = []
    for turn in range(int((west + 180) // 360), int(np.ceil((east + 180) / 360))):
        moved = shapely.transform(shape, lambda xy, turn=turn: xy - (360 * turn, 0))
        parts.extend(shapely.get_parts(moved & shapely.box(-180, -90, 180, 90)))
    return [part for part in parts if part.area > 0]


def _enclosed(lon: Floats, lat: Floats) -> Any:
    shape = shapely.make_valid(shapely.Polygon(np.column_stack([lon, lat]))).buffer(0)
    return shape if shape.is_empty else shapely.union_all(within_180(shape))


def _filled_ring(ring: Any, transformer: Any) -> Any:
    """What a ring encloses, within ±180°."""
    corners = shapely.get_coordinates(shapely.segmentize(ring, EDGE_SHARE * ring.length))
    lon, lat = transformer.transform(*corners.T)
    # A ring along the rim of a map of the world strays over it.
    if (placed := np.isfinite(lon + lat)).mean() < 1 / 2:
        raise ValueError("a polygon reaches beyond the globe in its declared CRS; is that right?")
    lon, lat = (np.append(axis[placed], axis[placed][0]) for axis in (lon, lat))
    lon = np.unwrap(lon, period=360)
    if abs(lon[-1] - lon[0]) < 180:
        return _enclosed(lon, lat)
    # It goes round a pole, and parts the globe in two.
    north, south = (
        _enclosed(np.append(lon, lon[[-1, 0]]), np.append(lat, [pole, pole])) for pole in (90, -90)
    )
    inner = shapely.make_valid(shapely.Polygon(ring)).point_on_surface()
    return (
        north if shapely.intersects_xy(north, *transformer.transform(inner.x, inner.y)) else south
    )


def _shifted(corners: Floats, transformer: Any) -> Floats:
    """From another datum, without jumps at ±180° or gaps along the map's edges."""
    lon, lat = transformer.transform(*corners.T)
    moved = np.column_stack([lon + 360 * np.round((corners[:, 0] - lon) / 360), lat])
    is_kept = (np.abs(corners) == (180, 90)) & (np.abs(moved - corners) < DATUM_SHIFT)
    return np.where(is_kept | ~np.isfinite(moved), corners, moved)


def unprojected_polygons(polygons: list[Any], crs: Any) -> list[Any]:
    transformer, results = _transformer(crs), []
    for polygon in polygons:
        if transformer.source_crs.is_geographic and not transformer.source_crs.is_derived:
            # Its edges are straight in degrees already, and it may span the globe.
            results.append(shapely.transform(polygon, lambda xy: _shifted(xy, transformer)))
            continue
        whole, *holes = (_filled_ring(ring, transformer) for ring in shapely.get_rings(polygon))
        results.extend(shapely.get_parts(whole - shapely.union_all(holes) if holes else whole))
    return [part for part in results if not part.is_empty]
