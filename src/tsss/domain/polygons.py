"""Regions given by polygons whose edges are straight in longitude and latitude, as in GeoJSON."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Booleans, Floats, Integers
from ..coordinates import Points, from_lonlat, normalised, to_lonlat
from .carving import regular_cover, touched
from .water import Region, Water

# Longitudes and latitudes this near, in degrees, to ±180 or ±90 are on the cut.
ON_THE_CUT = 1e-6
# A fault whose repair changes less than this share of a polygon's area is only rounding.
NEGLIGIBLE_FAULT = 1e-6
# The lattice of sample points halves a triangle's edge this many times.
LATTICE_LEVELS = 3
MAX_SHORE_POINTS = 300_000
# Shore points in a lattice step, and how many of each kind of node each one is linked to.
SHORE_DENSITY = 3
NEIGHBOURS = 3


def _shapes(geometry: Any) -> Iterator[Mapping[str, Any]]:
    """The GeoJSON polygons and multipolygons within."""
    geometry = getattr(geometry, "__geo_interface__", geometry)
    kind = geometry.get("type") if isinstance(geometry, Mapping) else None
    members = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
    if isinstance(geometry, list | tuple) or kind in members:
        for member in geometry if kind is None else geometry.get(members[kind], []):
            yield from _shapes(member)
    elif kind == "Feature":
        yield from _shapes(geometry.get("geometry") or [])
    elif kind in ("Polygon", "MultiPolygon"):
        yield geometry
    else:
        raise ValueError(
            "geometry must hold GeoJSON polygons, or have a __geo_interface__; found "
            f"{kind or type(geometry).__name__}"
        )


def _parse(source: str | os.PathLike[str]) -> Any:
    is_text = isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("{")
    raw = str(source).encode() if is_text else Path(source).read_bytes()
    try:
        # Only coordinates are read, so names in another code page do no harm.
        return json.loads(raw.decode(json.detect_encoding(raw), errors="replace"))
    except json.JSONDecodeError as error:
        raise ValueError(f"{'geometry' if is_text else source} is not GeoJSON: {error}") from None


def _valid(polygon: Any, index: int) -> Any:
    import shapely

    corners = shapely.get_coordinates(polygon)
    from_lonlat(*corners.T)
    if np.abs(corners[:, 0]).max(initial=0) > 1080:
        raise ValueError(f"polygon {index} looks like projected metres; convert it to degrees")
    if polygon.is_valid:
        return polygon
    repaired = shapely.make_valid(polygon)
    if not abs(repaired.area - polygon.area) < NEGLIGIBLE_FAULT * repaired.area:
        raise ValueError(
            f"polygon {index} is invalid: {shapely.is_valid_reason(polygon)}; repair it with "
            "shapely.make_valid, and cut a shape that crosses ±180° there"
        )
    return repaired.buffer(0)


def _snapped(corners: Floats) -> Floats:
    cuts = np.column_stack(
        [np.round((corners[:, 0] - 180) / 360) * 360 + 180, np.sign(corners[:, 1]) * 90]
    )
    return np.where(np.abs(corners - cuts) < ON_THE_CUT, cuts, corners)


def read_polygons(geometry: Any) -> NDArray[np.uint8]:
    """The union of the polygons within longitudes ±180°, as well-known binary."""
    import shapely

    pieces = []
    if isinstance(geometry, str | os.PathLike):
        geometry = _parse(geometry)
    for index, shape in enumerate(_shapes(geometry)):
        try:
            with np.errstate(invalid="ignore"):
                parts = shapely.get_parts(
                    shapely.transform(shapely.geometry.shape(shape), _snapped)
                )
        except (ValueError, TypeError, LookupError, shapely.errors.ShapelyError) as error:
            raise ValueError(
                f"polygon {index} is invalid: its coordinates are malformed ({error})"
            ) from None
        for part in parts[~shapely.is_empty(parts)]:
            polygon = _valid(part, index)
            west, _, east, _ = polygon.bounds
            for turn in range(int((west + 180) // 360), int(np.ceil((east + 180) / 360))):
                moved = shapely.transform(polygon, lambda xy, turn=turn: xy - (360 * turn, 0))
                pieces.extend(shapely.get_parts(moved & shapely.box(-180, -90, 180, 90)))
    union = shapely.union_all([piece for piece in pieces if piece.area > 0])
    if union.is_empty:
        raise ValueError("the geometry is empty: it holds no polygon with an area")
    return np.frombuffer(union.wkb, dtype=np.uint8)


class Polygons(Region):
    kind = "polygons"

    def __init__(self, wkb: NDArray[np.uint8]) -> None:
        import shapely

        self._wkb, self._shape = wkb, shapely.from_wkb(wkb.tobytes())
        shapely.prepare(self._shape)
        equal_area = shapely.transform(
            shapely.segmentize(self._shape, 1),
            lambda xy: np.column_stack([np.radians(xy[:, 0]), np.sin(np.radians(xy[:, 1]))]),
        )
        self.area = float(equal_area.area)

    def state(self) -> dict[str, NDArray[Any]]:
        return {"wkb": self._wkb}

    def contains(self, points: Points) -> Booleans:
        import shapely

        lon, lat = (
            (points.array if points.array.shape[1] == 2 else to_lonlat(points)).astype(float).T
        )
        lon = np.where(np.abs(lon) <= 180, lon, (lon + 180) % 360 - 180)
        inside = shapely.intersects_xy(self._shape, lon, lat.clip(-90, 90))
        cut = np.abs(lon) == 180
        inside[cut] |= shapely.intersects_xy(self._shape, -lon[cut], lat[cut])
        return inside

    def _shore(self, spacing: float) -> tuple[Floats, Integers]:
        """Points just inside the rings, `spacing` degrees apart, and the links along them."""
        import shapely

        points, links, count = [], [], 0
        for polygon in shapely.get_parts(self._shape):
            for ring in shapely.get_rings(shapely.geometry.polygon.orient(polygon)):
                pieces = max(int(np.ceil(ring.length / spacing)), 3)
                corners = shapely.get_coordinates(ring)
                along = np.append(0, np.hypot(*np.diff(corners, axis=0).T).cumsum())
                at = (np.arange(pieces) + 0.5) / pieces * along[-1]
                side = np.diff(corners, axis=0)[np.searchsorted(along, at) - 1]
                inward = normalised(side[:, ::-1] * [-1, 1]) * 1e-4 * along[-1] / pieces
                points.append(
                    np.column_stack([np.interp(at, along, c) for c in corners.T]) + inward
                )
                links.append(
                    count + np.column_stack([np.arange(pieces), np.arange(1, pieces + 1) % pieces])
                )
                count += pieces
        lon, lat = np.vstack(points).T
        return from_lonlat(lon, lat.clip(-90, 90)), np.vstack(links)

    def _visible(self, nodes: Floats, links: Integers) -> Booleans:
        """Whether each link stays inside."""
        import shapely

        ends = to_lonlat(nodes)[links]
        # A link across ±180°, or past a pole, is no straight line in the plane.
        wraps = np.abs(ends[:, 0, 0] - ends[:, 1, 0]) > 90
        outline = self._shape.boundary
        shapely.prepare(outline)
        visible = ~shapely.intersects(outline, shapely.linestrings(ends))
        shares = np.linspace(0.02, 0.98, 13)
        between = np.column_stack([shares, 1 - shares]) @ nodes[links[wraps]]
        inside = self.contains(Points(normalised(between.reshape(-1, 3))))
        visible[wraps] = inside.reshape(-1, len(shares)).all(axis=1)
        return visible

    def water(self, size: float) -> Water:
        from scipy.spatial import KDTree

        grain = min(size, np.sqrt(self.area) / 4, 0.1) / 2**LATTICE_LEVELS
        grain = max(grain, SHORE_DENSITY * np.radians(self._shape.length) / MAX_SHORE_POINTS)
        shore, along = self._shore(np.degrees(grain / SHORE_DENSITY))
        radius = np.full(len(shore), 0.51 * grain / SHORE_DENSITY)
        # Only water that a search from the shore can reach needs a lattice.
        lattice = regular_cover(self, (shore, radius), grain * 2**LATTICE_LEVELS)
        stride = max(int(SHORE_DENSITY * size / grain / 2), 1)
        lattice = lattice.subset(
            touched(lattice, shore[::stride], radius[::stride] + 4 * size)
            | touched(lattice, shore, radius)
        )
        lattice = lattice.refine(LATTICE_LEVELS)
        sides = np.column_stack(
            [lattice.triangles.ravel(), np.roll(lattice.triangles, 1, axis=1).ravel()]
        )
        inside = self.contains(Points(lattice.vertices))
        sides = sides[inside[sides].all(axis=1) & (sides[:, 0] < sides[:, 1])]
        coastal = np.zeros(len(inside), dtype=bool)
        coastal[lattice.triangles[touched(lattice, shore, radius)]] = True

        nodes = np.vstack([shore, lattice.vertices[inside]])
        number = len(shore) + np.cumsum(inside) - 1
        moorings = []
        for near in filter(len, (np.arange(len(shore)), number[coastal & inside])):
            # Two of the nearest shore points are those that it is linked to already.
            ranks = np.arange(1, min(NEIGHBOURS + 2 * (near[0] == 0), len(near)) + 1)
            found = near[KDTree(nodes[near]).query(shore[::2], k=ranks[-NEIGHBOURS:])[1]]
            sources = np.arange(0, len(shore), 2).repeat(found.shape[1])
            moorings.append(np.column_stack([sources, found.ravel()]))
        at_risk = coastal[sides].all(axis=1)
        doubtful = np.vstack([*moorings, number[sides[at_risk]]])
        links = np.vstack(
            [along, number[sides[~at_risk]], doubtful[self._visible(nodes, doubtful)]]
        )
        radius = np.concatenate([radius, np.zeros(len(nodes) - len(shore))])
        return Water(nodes, radius, links.astype(np.int32), float(grain), float(grain) / 2)
