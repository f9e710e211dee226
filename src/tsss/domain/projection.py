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


def _filled_ring(ring: Any, transformer: Any) -> Any:
    """What a ring encloses, with longitudes that run on past ±180°."""
    corners = shapely.get_coordinates(shapely.segmentize(ring, EDGE_SHARE * ring.length))
    lon, lat = transformer.transform(*corners.T)
    if not np.isfinite([lon, lat]).all():
        raise ValueError("a polygon reaches beyond the globe in its declared CRS; is that right?")
    lon = np.unwrap(lon, period=360)
    if abs(lon[-1] - lon[0]) > 180:
        north = transformer.transform(0, 90, direction="INVERSE")
        pole = 90 if shapely.contains_xy(shapely.Polygon(ring), *north) else -90
        lon, lat = np.append(lon, lon[[-1, 0]]), np.append(lat, [pole, pole])
    return shapely.make_valid(shapely.Polygon(np.column_stack([lon, lat]))).buffer(0)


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
        turns = [shapely.affinity.translate(hole, t) for hole in holes for t in (-360, 0, 360)]
        results.extend(shapely.get_parts(whole - shapely.union_all(turns) if turns else whole))
    return results
