"""The mesh for a given resolution: that fine where the data are, and coarser far from them."""

import numpy as np

from .._geometry.extents import bounding_box
from .._geometry.nearness import one_in_each_cube, search_tree
from .._geometry.points import as_points
from .._select.mesh.grading import Grading
from .._select.mesh.meshing import Mesher
from .._util.arrays import Floats, evenly
from .._util.imports import LateModule
from .._util.threads import thread_count
from ..domain import MAX_TRIANGLES, Domain, check_resolution, region_of
from ..mesh import Mesh, geometry

# From this resolution up, in degrees, an even mesh covers the whole sphere. A finer one covers only
# the points' box, and this many edges beyond it.
GLOBAL_RESOLUTION, MARGIN = 2, 3
# Places are near the data within this many edges, or within this many times the usual distance
# from a point to the next, as so many points show it.
NEAR_EDGES, NEAR_SPACINGS, SAMPLE = 2, 3, 2000
# But no place is near at more than this many edges.
FARTHEST = 10
# An even mesh serves if this share of it is near the data, or if it has only so many triangles.
EVEN_SHARE, FEW_TRIANGLES = 1 / 3, 500
# A sphere passes through each cube of a lattice with, on average, this share of a face's area.
CUBE_SECTION = 2 / 3
# The corners of a tile lie within this share of its edge from its centre.
TILE_RADIUS = 0.65

shapely = LateModule("shapely")


def surroundings(points: Floats, resolution: float) -> Domain:
    """What an even mesh for the points covers, where no domain says."""
    if check_resolution(resolution) >= GLOBAL_RESOLUTION:
        return Domain.from_polygons(shapely.box(-180, -90, 180, 90))
    west, east, south, north = bounding_box(points, MARGIN * resolution)
    return Domain.from_polygons(shapely.box(west, south, east, north))


def _graded(sites: Floats, size: float, near: float) -> Grading | None:
    """With edges of `size` within `near` radians of the unit vectors. None past the size limit."""
    (grading, halvings), tree = Grading.towards(size), search_tree(sites)
    edge = geometry(grading.tiles).typical_size
    for _ in range(halvings):
        centres = geometry(grading.tiles).centres
        distance = tree.query(centres, distance_upper_bound=near + TILE_RADIUS * edge)[0]
        marked, edge = np.isfinite(distance), edge / 2
        if len(marked) + 3 * marked.sum() > MAX_TRIANGLES:
            return None
        grading = grading.refined(marked)
    return grading


def mesh_at(resolution: float, domain: Domain | None, points: Floats) -> Mesh:
    size = np.radians(check_resolution(resolution))
    held = domain and Domain(region_of(domain).holding(as_points(points)))
    even = held or surroundings(points, resolution)
    area = region_of(even).area
    if area < FEW_TRIANGLES * size**2 * 3**0.5 / 4:
        return even.triangulate(resolution)
    sites = one_in_each_cube(as_points(points).unit_vectors(), size)
    distances = search_tree(sites).query(sites[evenly(len(sites), SAMPLE)], [2])[0]
    near = max(NEAR_EDGES * size, min(NEAR_SPACINGS * np.median(distances), FARTHEST * size))
    if len(one_in_each_cube(sites, 2 * near)) * CUBE_SECTION * (2 * near) ** 2 > EVEN_SHARE * area:
        return even.triangulate(resolution)
    if (grading := _graded(sites, size, near)) is None:
        return even.triangulate(resolution)  # Which refuses, and says what would do.
    return Mesher.around(as_points(points), domain, thread_count()).mesh(grading)
