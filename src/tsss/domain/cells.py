"""Cells that are known only by their centres, as on swaths, cubed spheres and unstructured meshes.

A place belongs to the nearest centre, if that is within reach. A mask on such cells is drawn on a
finer regular grid, which is then the region.
"""

import numpy as np
from scipy import sparse

from .._geometry.extents import bounding_box
from .._geometry.nearness import search_tree
from .._geometry.points import normalised
from .._util.arrays import Booleans, Floats, Integers, evenly
from .._util.caching import memoised
from .._util.imports import LateModule
from .._util.threads import thread_count
from ..coordinates import from_lonlat
from ..mesh import Mesh
from .grids import RegularGrid
from .water import MAX_NODES

# Centres that agree to this many radians, or 6 m on the Earth, are one.
SAME_PLACE = 1e-6
# A cell has about this many neighbours. One that lies across the direction of the nearest, with a
# cosine below this, is looked for among more and more.
NEIGHBOURS, ACROSS, SEARCHED = 6, 0.75, (8, 48)
# Centres lie along lines if they are this many times further apart across than along, in the
# median. An array's rows may be as dense as they like, if the next row is found at all.
TRACK_ASPECT = 4
# On a mesh the sixth neighbour is at most this many times as far as the first, in the median. It is
# 1.4 on a square grid, 2.2 on one of 2 by 1, and 2.9 among random points.
MESH_RATIO = 2.3
# On a lattice, a neighbour's mirror image is within this share of a step from a centre.
MIRRORED = 0.35
# So many centres show those medians, and so many are searched at once.
SAMPLE, BLOCK = 5000, 100_000
# The vertices of this icosahedron, about a degree apart, look for holes.
PROBE_LEVEL = 6
# A cell reaches this share of its diagonal: half, and some more for its skew. It is at most this
# many times as large as its neighbours.
REACH, FREAK = 0.55, 3
# A hole between cells is closed unless some of it is this many reaches from them.
HOLE = 2.5
# The drawing has this many steps across a cell, of this quantile of size along the shore. It may
# have this many cells for each centre, or this many anyway.
STEPS, SMALL = 2.2, 0.1
CELLS_PER_CENTRE, FREE_CELLS = 40, 500_000

_ndimage = LateModule("scipy.ndimage")
_csgraph = LateModule("scipy.sparse.csgraph")


def _axes(points: Floats, margin: float, step: float, most: float) -> tuple[Floats, Floats]:
    """Of a regular grid of at most so many cells round the points. All angles are in degrees."""
    west, east, south, north = bounding_box(points, margin)
    if south == -90 or north == 90:
        west, east = -180, 180
    width = (east - west) * np.cos(np.radians(np.clip(0, south, north)))
    step = max(step, np.sqrt(width * (north - south) / most))
    columns, rows = (max(int(np.ceil(span / step)), 2) for span in (width, north - south))
    return (
        west + (np.arange(columns) + 0.5) * (east - west) / columns,
        south + (np.arange(rows) + 0.5) * (north - south) / rows,
    )


def _patches_with(cells: Booleans, seeds: Booleans) -> Booleans:
    """The connected patches of cells that hold a seed."""
    labels, count = _ndimage.label(cells)
    kept = np.bincount(labels[seeds], minlength=count + 1) > 0
    return cells & kept[labels]


class Cells:
    """The distinct places among (n, 2) longitudes and latitudes. Masks have all n rows."""

    def __init__(self, points: Floats, is_array: bool) -> None:
        xyz = from_lonlat(*points.T)
        keys = (np.rint(xyz / SAME_PLACE).astype(np.int64) + 2**20) @ 2 ** np.array([0, 21, 42])
        _, first, self._place = np.unique(keys, return_index=True, return_inverse=True)
        self._points, self._xyz, self._is_array = points, xyz[first], is_array
        self._tree = search_tree(self._xyz)

    def _nearest(self, rows: Integers, count: int) -> tuple[Floats, Integers]:
        ranks = np.arange(2, min(count + 1, len(self._xyz)) + 1)
        return self._tree.query(self._xyz[rows], ranks, workers=thread_count())

    def _around(self, rows: Integers, count: int) -> tuple[Floats, Integers, Booleans]:
        """As `_nearest`, and which of those lie across the direction of the first."""
        distance, found = self._nearest(rows, count)
        towards = (self._xyz[found] - self._xyz[rows, None]) / distance[..., None]
        return distance, found, np.abs(np.einsum("nki,ni->nk", towards, towards[:, 0])) < ACROSS

    def _sides(self, rows: Integers) -> Floats:
        """(2, rows): how far the nearest neighbour is, and the nearest across that line, or inf."""
        sides, left = np.full((2, len(rows)), np.nan), np.arange(len(rows))
        for count in SEARCHED:
            distance, _, across = self._around(rows[left], count)
            sides[:, left] = distance[:, 0], np.where(across, distance, np.inf).min(axis=1)
            left = left[~across.any(axis=1)]
        return sides

    def _is_lattice(self, rows: Integers) -> bool:
        """Whether the neighbours across have their mirror images, however long the cells are."""
        distance, found, across = self._around(rows, SEARCHED[-1])
        other = found[np.arange(len(rows)), np.argmax(across, axis=1)]
        missed = self._tree.query(normalised(2 * self._xyz[rows] - self._xyz[other]))[0]
        return bool(np.median(np.where(across.any(axis=1), missed / distance[:, 0], 1)) < MIRRORED)

    @memoised
    def kind(self) -> str:
        """One of "mesh", "scatter" and "track", which has no area."""
        if len(self._xyz) <= NEIGHBOURS:
            return "track"
        sample = evenly(len(self._xyz), SAMPLE)
        if self._is_lattice(sample):
            return "mesh"
        along, across = self._sides(sample)
        if not np.median(across / along) < (np.inf if self._is_array else TRACK_ASPECT):
            return "track"
        ratio = np.median(self._nearest(sample, NEIGHBOURS)[0][:, -1] / along)
        return "mesh" if self._is_array or ratio < MESH_RATIO else "scatter"

    def is_global(self) -> bool:
        """Whether even cells leave no hole in the whole sphere."""
        reach = REACH * np.median(np.hypot(*self._sides(evenly(len(self._xyz), SAMPLE))))
        probes = Mesh.icosahedron(PROBE_LEVEL).vertices
        return bool(np.isfinite(self._tree.query(probes, distance_upper_bound=reach)[0]).all())

    @memoised
    def _neighbours(self) -> Integers:
        return self._nearest(np.arange(len(self._xyz)), NEIGHBOURS)[1].astype(np.int32)

    @memoised
    def _sizes(self) -> tuple[Floats, Floats]:
        """Each cell's mean side, and its reach."""
        blocks = np.array_split(np.arange(len(self._xyz)), len(self._xyz) // BLOCK + 1)
        along, across = np.hstack([self._sides(rows) for rows in blocks])
        found = np.isfinite(across)
        across[~found] = np.maximum(np.median(across[found]), along[~found])
        diagonal = np.hypot(along, across)
        diagonal = np.minimum(diagonal, FREAK * np.median(diagonal[self._neighbours], axis=1))
        return np.sqrt(along * across), REACH * diagonal

    def _wet(self, mask: Booleans) -> Booleans:
        return np.bincount(self._place[mask], minlength=len(self._xyz)) > 0

    def pairs(self, mask: Booleans) -> tuple[Booleans, Booleans]:
        """The mask at the two ends of each link between neighbours."""
        wet = self._wet(mask)
        return wet.repeat(NEIGHBOURS), wet[self._neighbours.ravel()]

    def patches(self, mask: Booleans) -> Integers:
        """How many cells each connected patch of the mask has."""
        wet, joined = self._wet(mask), np.logical_and(*self.pairs(mask))
        ends = np.flatnonzero(joined) // NEIGHBOURS, self._neighbours.ravel()[joined]
        graph = sparse.coo_array((np.ones(joined.sum(), bool), ends), shape=(len(wet),) * 2)
        sizes = np.bincount(_csgraph.connected_components(graph, directed=False)[1][wet])
        return sizes[sizes > 0]

    def _owners(self, lon: Floats, lat: Floats) -> tuple[Integers, Booleans]:
        """The nearest centre to each cell of the drawing, and whether it is out of reach."""
        xyz, reach = from_lonlat(lon, lat[:, None]), self._sizes[1]
        # Scattered points have no cells, so nothing is known to lie between them.
        limit = HOLE * reach.max() if self.kind == "mesh" else np.inf
        distance, owner = self._tree.query(xyz, distance_upper_bound=limit, workers=thread_count())
        owner = np.minimum(owner, len(reach) - 1)
        if self.kind != "mesh":
            return owner, np.zeros(owner.shape, dtype=bool)
        reaches = distance / reach[owner]
        beyond = reaches > HOLE
        beyond[[0, -1]] |= (np.abs(lat[[0, -1]]) + lat[1] - lat[0] < 90)[:, None]
        return owner, _patches_with(reaches > 1, beyond)

    def region(self, mask: Booleans) -> RegularGrid:
        """It holds every centre where the mask is True."""
        wet, (side, reach) = self._wet(mask), self._sizes
        shore = wet & ~wet[self._neighbours].all(axis=1)
        step = np.quantile(side[shore if shore.any() else wet], SMALL) / STEPS
        lon, lat = _axes(
            self._points[mask],
            np.degrees(HOLE * reach[wet].max()),
            np.degrees(step),
            np.clip(CELLS_PER_CENTRE * wet.sum(), FREE_CELLS, MAX_NODES),
        )
        owner, beyond = self._owners(lon, lat)
        held, whole = np.zeros(owner.shape, dtype=bool), RegularGrid(lon, lat, owner >= 0)
        # Rounding may put a centre on either side of the line between two cells.
        for nudge in SAME_PLACE * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]):
            held[whole.cells(self._points[mask] + nudge)[1:]] = True
        drawn = held | (wet[owner] & ~beyond)
        # Slanting sides leave crumbs. What touches the seam may have its centre on the other side.
        held[:, [0, -1]] |= drawn[:, [0, -1]] & drawn[:, [-1, 0]]
        return RegularGrid(lon, lat, _patches_with(drawn, held))
