"""Regions given by polygons whose edges are straight in longitude and latitude, as in GeoJSON."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._geometry.nearness import search_tree
from .._geometry.points import Points, normalised
from .._util.arrays import Booleans, Floats, Integers
from .._util.caching import memoised
from .._util.forks import fork_guard
from .._util.imports import LateModule
from ..coordinates import from_lonlat, to_lonlat
from .carving import regular_cover, touched
from .geojson import check_wkb
from .water import Region, Water

# The lattice of sample points halves a triangle's edge this many times. For that, an edge is at
# most this many radians, and this share of the region's width.
LATTICE_LEVELS = 3
MAX_LATTICE_EDGE, LATTICE_SHARE = 0.1, 1 / 4
# Bounds the time that a long coast takes. Beyond it, the samples lie further apart.
MAX_SHORE_POINTS = 300_000
# Shore points in a lattice step, and how many of each kind of node each one is linked to.
SHORE_DENSITY = 3
NEIGHBOURS = 3
# Shore points lie this share of their spacing inside, and their discs of this share just overlap.
INSET, SHORE_RADIUS = 1e-4, 0.51
# Distances within the domain are followed for three edges from the shore, so the lattice needs to
# reach this many.
LATTICE_REACH = 4
# A link whose ends differ by more degrees of longitude than this crosses ±180° or passes a pole.
# It is no straight line in the plane, and is tested at these shares of its length.
WRAPPING = 90
LINK_SHARES = np.linspace(0.02, 0.98, 13)
# Parts without data are looked for among so many parts or more, with up to so many points.
MANY_PARTS, MAX_SORTED_POINTS = 200, 500_000

shapely = LateModule("shapely")
_csgraph = LateModule("scipy.sparse.csgraph")
_spatial = LateModule("scipy.spatial")


@contextmanager
def using_geos() -> Iterator[None]:
    """GEOS destroys its static objects at exit, under any daemon thread that is still in it."""
    fork_guard.close_at_exit()
    with fork_guard:
        yield


def _tethers(nodes: Floats, links: Integers, on_holes: Booleans) -> Integers:
    """A link for each islet whose shore sees no other node. It would pass for a lake."""
    graph = sparse.coo_array((np.ones(len(links), bool), links.T), shape=(len(nodes),) * 2)
    count, patch = _csgraph.connected_components(graph, directed=False)
    others = np.append(~on_holes, np.ones(len(nodes) - len(on_holes), dtype=bool))
    is_adrift = (np.bincount(patch[others], minlength=count) == 0)[patch]
    if not is_adrift.any():
        return links[:0]
    adrift = np.flatnonzero(is_adrift)
    moored = np.flatnonzero(~is_adrift & (np.bincount(links.ravel(), minlength=len(nodes)) > 0))
    distance, nearest = search_tree(nodes[moored]).query(nodes[adrift])
    order = np.argsort(distance)
    first = order[np.unique(patch[adrift[order]], return_index=True)[1]]
    return np.column_stack([adrift[first], moored[nearest[first]]])


class Polygons(Region):
    kind = "polygons"

    def __init__(self, wkb: NDArray[np.uint8]) -> None:
        check_wkb(wkb.tobytes())
        self._wkb = wkb
        self._idle: list[Any] = []
        with self._shape() as shape:
            self._perimeter = float(np.radians(shape.length))
            equal_area = shapely.transform(
                shapely.segmentize(shape, 1),
                lambda xy: np.column_stack([np.radians(xy[:, 0]), np.sin(np.radians(xy[:, 1]))]),
            )
            self.area = float(equal_area.area)

    @contextmanager
    def _shape(self) -> Iterator[Any]:
        """A prepared geometry that no other thread is using.

        GEOS builds its indexes on first use, without a lock. Copies are kept for reuse, and there
        are as many as threads have needed at once.
        """
        with using_geos():
            try:
                shape = self._idle.pop()
            except IndexError:
                shape = shapely.from_wkb(self._wkb.tobytes())
                shapely.prepare(shape)
            yield shape
            self._idle.append(shape)

    def state(self) -> dict[str, NDArray[Any]]:
        return {"wkb": self._wkb}

    def contains(self, points: Points) -> Booleans:
        lon, lat = points.angles().astype(float).T
        lon = np.where(np.abs(lon) <= 180, lon, (lon + 180) % 360 - 180)
        cut = np.abs(lon) == 180
        with self._shape() as shape:
            inside = shapely.intersects_xy(shape, lon, lat.clip(-90, 90))
            inside[cut] |= shapely.intersects_xy(shape, -lon[cut], lat[cut])
        return inside

    def holding(self, points: Points) -> Region:
        with self._shape() as shape:
            parts = shapely.get_parts(shape)
            if len(parts) < MANY_PARTS or len(points) > MAX_SORTED_POINTS:
                return self
            tree = shapely.STRtree(shapely.points(points.lonlat()))
            kept = (np.abs(shapely.bounds(parts)[:, ::2]) == 180).any(axis=1)
            kept[tree.query(parts)[0]] = True  # By their boxes, which allows for rounding.
            return region_of_parts(parts[kept]) if kept.any() else self

    def _shore(self, spacing: float) -> tuple[Floats, Integers, Booleans]:
        """Points just inside the rings, `spacing` degrees apart; the links along them; and
        which are on holes.
        """
        points, links, holes, count = [], [], [], 0
        with self._shape() as shape:
            polygons = shapely.get_parts(shape)
        for polygon in polygons:
            for place, ring in enumerate(
                shapely.get_rings(shapely.geometry.polygon.orient(polygon))
            ):
                steps = max(int(np.ceil(ring.length / spacing)), 3)
                corners = shapely.get_coordinates(ring)
                along = np.append(0, np.hypot(*np.diff(corners, axis=0).T).cumsum())
                at = (np.arange(steps) + 0.5) / steps * along[-1]
                side = np.diff(corners, axis=0)[np.searchsorted(along, at) - 1]
                inward = normalised(side[:, ::-1] * [-1, 1]) * INSET * along[-1] / steps
                points.append(
                    np.column_stack([np.interp(at, along, c) for c in corners.T]) + inward
                )
                links.append(
                    count + np.column_stack([np.arange(steps), np.arange(1, steps + 1) % steps])
                )
                holes.append(np.full(steps, place > 0))
                count += steps
        lon, lat = np.vstack(points).T
        return from_lonlat(lon, lat.clip(-90, 90)), np.vstack(links), np.concatenate(holes)

    def _visible(self, nodes: Floats, links: Integers) -> Booleans:
        """Whether each link stays inside."""
        ends = to_lonlat(nodes)[links]
        wraps = np.abs(ends[:, 0, 0] - ends[:, 1, 0]) > WRAPPING
        with self._shape() as shape:
            outline = shape.boundary
        shapely.prepare(outline)
        visible = ~shapely.intersects(outline, shapely.linestrings(ends))
        between = np.column_stack([LINK_SHARES, 1 - LINK_SHARES]) @ nodes[links[wraps]]
        inside = self.contains(Points(normalised(between.reshape(-1, 3))))
        visible[wraps] = inside.reshape(-1, len(LINK_SHARES)).all(axis=1)
        return visible

    def _grain(self, size: float) -> float:
        edge = min(size, LATTICE_SHARE * np.sqrt(self.area), MAX_LATTICE_EDGE)
        return max(edge / 2**LATTICE_LEVELS, SHORE_DENSITY * self._perimeter / MAX_SHORE_POINTS)

    @memoised
    def _distinct_shore(self) -> float:
        """The length of the sparsest shore, where stretches that run side by side count once."""
        spacing = self._perimeter / MAX_SHORE_POINTS
        cells = np.floor(self._shore(np.degrees(spacing))[0] / spacing)
        cells = cells[np.lexsort(cells.T)]
        return spacing * (1 + np.count_nonzero(np.diff(cells, axis=0).any(axis=1)))

    def margin(self, size: float) -> float:
        """Triangles fill the discs that cover the shore, and reach half an edge further.

        That matters only where the shore's points are about an edge apart, or more.
        """
        spacing = self._perimeter / MAX_SHORE_POINTS
        if size > 2 * spacing:
            return 0.0
        return self._distinct_shore * (2 * SHORE_RADIUS * spacing + size)

    def water(self, size: float) -> Water:
        grain = self._grain(size)
        shore, along, on_holes = self._shore(np.degrees(grain / SHORE_DENSITY))
        radius = np.full(len(shore), SHORE_RADIUS * grain / SHORE_DENSITY)
        # Only water that a search from the shore can reach needs a lattice.
        lattice = regular_cover(self, (shore, radius), grain * 2**LATTICE_LEVELS)
        stride = max(int(SHORE_DENSITY * size / grain / 2), 1)
        lattice = lattice.subset(
            touched(lattice, shore[::stride], radius[::stride] + LATTICE_REACH * size)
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
            found = near[_spatial.KDTree(nodes[near]).query(shore[::2], k=ranks[-NEIGHBOURS:])[1]]
            sources = np.arange(0, len(shore), 2).repeat(found.shape[1])
            moorings.append(np.column_stack([sources, found.ravel()]))
        at_risk = coastal[sides].all(axis=1)
        doubtful = np.vstack([*moorings, number[sides[at_risk]]])
        links = np.vstack(
            [along, number[sides[~at_risk]], doubtful[self._visible(nodes, doubtful)]]
        )
        links = np.vstack([links, _tethers(nodes, links, on_holes)])
        radius = np.concatenate([radius, np.zeros(len(nodes) - len(shore))])
        # A lattice point on the outline, as along the equator, sees no other. It is no lake.
        kept = (radius > 0) | (np.bincount(links.ravel(), minlength=len(nodes)) > 0)
        links = (np.cumsum(kept) - 1)[links].astype(np.int32)
        return Water(nodes[kept], radius[kept], links, float(grain), float(grain) / 2)


def region_of_parts(parts: Any) -> Polygons:
    """Of an array of shapes within ±180° that do not overlap."""
    whole = shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
    return Polygons(np.frombuffer(whole.wkb, dtype=np.uint8))
