"""Reads users' polygons, and checks stored ones."""

import json
import os
import struct
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.points import MAX_GRID_LONGITUDE, POLE_TOLERANCE
from .._util.arrays import Floats
from .._util.formats import LAYERED, format_of, opened, split_member
from .._util.imports import LateModule, optional
from ..coordinates import from_lonlat
from .projection import is_plain, unprojected_polygons, within_180

# Longitudes and latitudes this near, in degrees, to ±180 or ±90 are on the cut.
ON_THE_CUT = 1e-6
# A fault whose repair changes less than this share of a polygon's area is only rounding.
NEGLIGIBLE_FAULT = 1e-6
_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString", "LinearRing")
_POLYGON, _MULTIPOLYGON = 3, 6  # Types of well-known binary

shapely = LateModule("shapely")


def _shapes(geometry: Any, crs: Any, others: list[str]) -> Iterator[tuple[Mapping[str, Any], Any]]:
    """The GeoJSON polygons and multipolygons within, each with its CRS. Lists the `others`."""
    if hasattr(geometry, "__geo_interface__"):
        geometry, crs = geometry.__geo_interface__, getattr(geometry, "crs", None) or crs
    kind = geometry.get("type") if isinstance(geometry, Mapping) else None
    if kind and (declared := geometry.get("crs")):
        properties = (
            declared.get("properties") or {}
            if isinstance(declared, Mapping)
            else {"name": declared}
        )
        crs = properties.get("name") or properties.get("code") or str(declared)
    members = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
    if isinstance(geometry, list | tuple) or kind in members:
        for member in geometry if kind is None else geometry.get(members[kind], []):
            yield from _shapes(member, crs, others)
    elif kind == "Feature":
        yield from _shapes(geometry.get("geometry") or [], crs, others)
    elif kind in ("Polygon", "MultiPolygon"):
        yield geometry, crs
    elif kind in _WITHOUT_AREA:
        others.append(kind)
    else:
        raise _no_polygons(kind or type(geometry).__name__)


def _no_polygons(found: str) -> ValueError:
    return ValueError(
        f"geometry must hold GeoJSON polygons, or have a __geo_interface__; found {found}"
    )


def _read_layer(path: Path, layer: str | None) -> dict[str, Any]:
    """A layer of a shapefile or a GeoPackage, as GeoJSON."""
    pyogrio = optional("pyogrio", "geo")
    source = str(path.resolve())
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            inner = next(name for name in archive.namelist() if name.lower().endswith(".shp"))
        source = f"/vsizip/{source}/{inner.rpartition('/')[0]}".rstrip("/")
    try:
        kinds = dict(pyogrio.list_layers(source).tolist())
        names = [name for name, kind in kinds.items() if "Polygon" in str(kind)] or list(kinds)
        if layer not in kinds and (layer or len(names) != 1):
            raise ValueError(
                f"{path} has the layers {', '.join(names)}; name one, as in {path}:{names[0]}"
            )
        meta, _, shapes, _ = pyogrio.raw.read(
            source, layer=layer or names[0], columns=[], force_2d=True
        )
    except RuntimeError as error:
        raise ValueError(f"{path} cannot be read as polygons: {error}") from None
    if shapes is None:
        raise _no_polygons("a table without shapes")
    if path.suffix.lower() == ".shp":
        with open(path, "rb") as file:
            if path.stat().st_size < 2 * int.from_bytes(file.read(28)[24:], "big"):
                raise ValueError(f"{path} is truncated; copy it again")
    crs = None if "Undefined" in str(meta["crs"]) else meta["crs"]
    members = [shape for shape in shapely.from_wkb(shapes) if shape is not None]
    return {"type": "GeometryCollection", "geometries": members, "crs": crs}


def _parse(source: str | os.PathLike[str]) -> Any:
    is_text = isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("{")
    if is_text:
        raw = str(source).encode()
    else:
        path, layer = split_member(os.fspath(source))
        if (kind := format_of(path)) in (*LAYERED, "KML"):
            return _read_layer(path, layer)
        if kind not in ("GeoJSON", "JSON", "CSV"):
            raise ValueError(
                f"{source} is in the format {kind}, but polygons come as GeoJSON, a shapefile or a "
                "GeoPackage; convert them with ogr2ogr, or give a grid as mask= (--mask)"
            )
        with opened(path) as file:
            raw = file.read()
    try:
        # Only coordinates are read, so names in another code page do no harm.
        return json.loads(raw.decode(json.detect_encoding(raw), errors="replace"))
    except json.JSONDecodeError as error:
        raise ValueError(f"{'geometry' if is_text else source} is not GeoJSON: {error}") from None


def _valid(polygon: Any, index: int) -> Any:
    corners = shapely.get_coordinates(polygon)
    if np.abs(corners).max(initial=0) > MAX_GRID_LONGITUDE:
        raise ValueError(
            f"polygon {index} looks like projected metres; declare its CRS, as a .prj file does"
        )
    from_lonlat(*corners.T)
    if polygon.is_valid:
        return polygon
    repaired = shapely.make_valid(polygon)
    if not abs(repaired.area - polygon.area) < NEGLIGIBLE_FAULT * repaired.area:
        raise ValueError(
            f"polygon {index} is invalid: {shapely.is_valid_reason(polygon)}; repair it with "
            "shapely.make_valid or ogr2ogr -makevalid, and cut a shape that crosses ±180° there"
        )
    return repaired.buffer(0)


def _snapped(corners: Floats) -> Floats:
    cuts = np.column_stack(
        [np.round((corners[:, 0] - 180) / 360) * 360 + 180, np.sign(corners[:, 1]) * 90]
    )
    return np.where(np.abs(corners - cuts) < ON_THE_CUT, cuts, corners)


def read_polygons(geometry: Any) -> NDArray[np.uint8]:
    """The union of the polygons within longitudes ±180°, as well-known binary."""
    polygons, others = [], list[str]()
    if isinstance(geometry, str | os.PathLike):
        geometry = _parse(geometry)
    for index, (shape, crs) in enumerate(_shapes(geometry, None, others)):
        try:
            with np.errstate(invalid="ignore"):
                parts = shapely.get_parts(shapely.geometry.shape(shape))
        except (ValueError, TypeError, LookupError, shapely.errors.ShapelyError) as error:
            raise ValueError(
                f"polygon {index} is invalid: its coordinates are malformed ({error})"
            ) from None
        parts = list(parts[~shapely.is_empty(parts)])
        for part in parts if is_plain(crs) else unprojected_polygons(parts, crs):
            with np.errstate(invalid="ignore"):
                polygon = _valid(shapely.transform(part, _snapped), index)
            polygons.extend(within_180(polygon))
    union = shapely.union_all(polygons)
    if union.is_empty and others:
        raise _no_polygons(others[0])
    if union.is_empty:
        raise ValueError("the geometry is empty: it holds no polygon with an area")
    return np.frombuffer(union.wkb, dtype=np.uint8)


def check_wkb(raw: bytes) -> None:
    """Refuse all but what `read_polygons` gives, before GEOS trusts its counts and its nesting."""

    def header(at: int) -> tuple[str, int, int]:
        order = "<" if raw[at] else ">"
        kind, count = struct.unpack_from(f"{order}II", raw, at + 1)
        return order, kind, count

    try:
        _, kind, count = header(0)
        at = 9 if kind == _MULTIPOLYGON else 0
        for _ in range(count if at else 1):
            order, kind, rings = header(at)
            if kind != _POLYGON or rings == 0:
                raise ValueError("a member is no polygon")
            at += 9
            for _ in range(rings):
                (corners,) = struct.unpack_from(f"{order}I", raw, at)
                ring = np.frombuffer(raw, f"{order}f8", 2 * corners, at + 4).reshape(-1, 2)
                in_range = (np.abs(ring) <= np.add((180, 90), POLE_TOLERANCE)).all()
                if corners < 4 or not in_range or (ring[0] != ring[-1]).any():
                    raise ValueError("a ring is open, or leaves the globe")
                at += 4 + ring.nbytes
        if at != len(raw) or count == 0:
            raise ValueError("their counts do not match their length")
    except (IndexError, ValueError, struct.error) as error:
        raise ValueError(f"the stored polygons are malformed: {error}") from None
