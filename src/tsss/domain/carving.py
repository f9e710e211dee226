"""From a region to a mesh that covers it and is cut wherever land divides its water."""

from itertools import product

import numpy as np

from .. import _core
from .._geometry.points import Points, normalised
from .._util.arrays import Booleans, Floats
from ..mesh import Mesh, geometry, trusted_mesh
from .water import Region, Water

# The mean edge, in radians, of an icosahedron with each edge split in n is about this over n.
ICOSAHEDRAL_EDGE = 1.2
# The icosahedron's edges are split into at most this many parts at once, and halved from there on.
# With four to seven parts, some mesh is within about 15% of any resolution.
MAX_FREQUENCY = 7
# Each round halves one triangle of each fan at fault, and they stop at an eighth of the resolution.
MAX_ROUNDS = 40
# Each thread needs memory for every node.
MAX_THREADS = 8
# Shores matter within this many times the data's radius of their middle, plus this many radians.
FOCUS_RADII, FOCUS_MARGIN = 2, 0.03

# A centre's x, y and z, and a radius.
Ball = tuple[float, float, float, float]
EVERYWHERE = (0.0, 0.0, 0.0, 2.0)


def focus_on(points: Points) -> Ball:
    xyz = points.unit_vectors()
    x, y, z = middle = xyz.mean(axis=0)
    radius = np.sqrt(max(1 + middle @ middle - 2 * (xyz @ middle).min(), 0))
    return x, y, z, FOCUS_RADII * radius + FOCUS_MARGIN


def geodesic_mesh(frequency: int) -> Mesh:
    """An icosahedron with each edge split into `frequency` parts."""
    base = Mesh.icosahedron()
    cells = [(i, j) for i, j in product(range(frequency), repeat=2) if i + j < frequency]
    up = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in cells]
    down = [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in cells if i + j < frequency - 1]
    steps = np.array(up + down).reshape(-1, 2)
    local = np.column_stack([frequency - steps.sum(axis=1), steps])
    # A vertex is named by its whole-number weights on the twelve corners.
    weights = (local @ np.eye(12, dtype=int)[base.triangles]).reshape(-1, 12)
    _, first, index = np.unique(
        weights @ (MAX_FREQUENCY + 1) ** np.arange(12), return_index=True, return_inverse=True
    )
    # Sines space the vertices evenly along each arc.
    spread = np.sin(weights[first] / frequency * np.arctan(2))
    return trusted_mesh(normalised(spread @ base.vertices), index.reshape(-1, 3))


def touched(mesh: Mesh, points: Floats, radius: Floats) -> Booleans:
    return _core.touched(geometry(mesh).native, points, radius).astype(bool)


def wet(mesh: Mesh, region: Region, shore: tuple[Floats, Floats]) -> Booleans:
    """The triangles that may overlap the region: they touch its shore or lie within it."""
    return touched(mesh, *shore) | region.contains(Points(geometry(mesh).centres))


def regular_cover(region: Region, shore: tuple[Floats, Floats], size: float) -> Mesh:
    """The wet part of the regular mesh whose edges are nearest to `size` radians."""
    frequency = ICOSAHEDRAL_EDGE / size
    levels = max(int(np.ceil(np.log2(frequency / (MAX_FREQUENCY + 1 / 2)))), 0)
    mesh = geodesic_mesh(int(np.clip(round(frequency / 2**levels), 1, MAX_FREQUENCY)))
    for level in range(levels + 1):
        mesh = mesh.subset(wet(mesh, region, shore)).refine(int(level < levels))
    return mesh


def carve(
    mesh: Mesh, region: Region, water: Water, scale: Floats, threads: int, focus: Ball = EVERYWHERE
) -> Mesh:
    """Refine, drop and cut triangles, at the edge length `scale` of each.

    Beyond the `focus`, they are refined less and less, and may join waters that lie apart.
    """
    home = geometry(mesh).find(Points(water.nodes), threads)
    carver = _core.Carver(
        geometry(mesh).native, water.native, home, scale, water.grain, water.fringe, *focus
    )
    for remaining in reversed(range(MAX_ROUNDS)):
        carver.decide(region.contains(Points(carver.split_mixed())))
        if not (remaining and carver.split_long_fans(min(threads, MAX_THREADS))):
            break
    return trusted_mesh(*carver.result())
