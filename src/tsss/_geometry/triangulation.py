"""What the package works out about a mesh. `tsss.Mesh` is its public face."""

from typing import Any

import numpy as np

from .. import _core
from .._util.arrays import Floats, Integers, frozen
from .._util.caching import memoised
from .._util.imports import LateModule
from .._util.threads import thread_count
from .points import Points, normalised

# A triangle's quarters, from its corners (0 to 2) and the midpoints opposite them (3 to 5).
QUARTERS = [0, 5, 4, 5, 1, 3, 4, 3, 2, 3, 4, 5]

_spatial = LateModule("scipy.spatial")


def equilateral_edge(area: Any) -> Any:
    """The edge of a flat equilateral triangle, whose area is √3 edge² / 4."""
    return np.sqrt(area * 4 / np.sqrt(3))


class Triangulation:
    """Unit vectors, kept to the bit, and triangles that are known not to overlap."""

    def __init__(self, vertices: Floats, triangles: Integers) -> None:
        self.vertices: Floats = frozen(np.array(vertices, dtype=float, order="C"))
        self.native = _core.Mesh(self.vertices, np.ascontiguousarray(triangles, dtype=np.int32))
        self.triangles: Integers = frozen(self.native.triangles())

    def __len__(self) -> int:
        return len(self.triangles)

    def __reduce__(self) -> tuple[Any, ...]:
        return Triangulation, (self.vertices, self.triangles)

    def equals(self, other: "Triangulation") -> bool:
        return self is other or (
            np.array_equal(self.triangles, other.triangles)
            and np.array_equal(self.vertices, other.vertices)
        )

    def check_overlap(self) -> None:
        if pair := self.native.find_overlap():
            raise ValueError(f"triangle {pair[0]} overlaps triangle {pair[1]}; remove one of them")

    @memoised
    def areas(self) -> Floats:
        return self.native.areas()

    @property
    def sizes(self) -> Floats:
        """The edge, in radians, of an equilateral triangle with each one's area."""
        return equilateral_edge(self.areas)

    @memoised
    def typical_size(self) -> float:
        return float(np.median(self.sizes))

    @property
    def corners(self) -> Floats:
        """(triangles, 3, 3)."""
        return self.vertices.take(self.triangles, axis=0)

    @property
    def centres(self) -> Floats:
        return normalised(np.einsum("tcx->tx", self.corners))

    @property
    def twins(self) -> Integers:
        """For the side opposite each corner, 3 × triangle + corner of its other side, or -1."""
        return self.native.twins()

    @memoised
    def components(self) -> Integers:
        """The connected component of each triangle. Triangles join along edges only."""
        return self.native.components()

    @memoised
    def n_components(self) -> int:
        return int(self.components.max()) + 1

    @memoised
    def locator(self) -> _core.Locator:
        return _core.Locator(self.native)

    def find(self, points: Points, threads: int = 0) -> Integers:
        """Each point's triangle, or -1."""
        return self.locator.locate(points.array, points.radius, False, threads or thread_count())[0]

    def locate(self, points: Points) -> tuple[Integers, Floats]:
        """Each point's triangle and its barycentric coordinates there."""
        return self.locator.locate(points.array, points.radius, True, thread_count())

    def interpolate(self, values: Floats, points: Points) -> Floats:
        """(n, k) from (triangles, 3, k) values at corners. Outside, the nearest triangle's mean."""
        triangle, shares = self.locate(points)
        if (outside := triangle < 0).any():
            nearest = _spatial.KDTree(self.centres).query(points[outside].unit_vectors())[1]
            triangle[outside], shares[outside] = nearest, 1
        totals = np.einsum("nc,nck->nk", shares, values.take(triangle, axis=0))
        return totals / (shares @ np.ones((3, 1)))
