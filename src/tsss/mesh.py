"""Spherical triangulations."""

from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from .arrays import Floats, Integers, as_floats, check_integer, first_row, frozen
from .coordinates import Points, as_points, normalised
from .runtime import thread_count

MAX_TRIANGLES = 20 * 4**9
# A triangle's quarters, from its corners (0 to 2) and the midpoints opposite them (3 to 5).
CHILDREN = [0, 5, 4, 5, 1, 3, 4, 3, 2, 3, 4, 5]


def _check_size(n_triangles: int) -> None:
    if n_triangles > MAX_TRIANGLES:
        raise ValueError(
            f"the mesh would be too large for memory: the limit is {MAX_TRIANGLES:,} triangles; "
            "use a coarser one"
        )


def _as_indices(triangles: ArrayLike, n_vertices: int) -> Integers:
    array = np.asarray(triangles)
    if array.dtype.kind not in "iu":
        array = as_floats(triangles, "triangles")
    if array.ndim != 2 or array.shape[1] != 3 or len(array) == 0:
        raise ValueError(f"triangles must have shape (n, 3) with n > 0; found {array.shape}")
    _check_size(len(array))
    faults = (array < 0) | (array >= n_vertices)
    if array.dtype.kind == "f":
        faults |= array != np.round(array)
    if faults.any():
        row = first_row(faults)
        raise ValueError(
            f"triangle {row} has a vertex index out of range: {array[row]}; indices are integers "
            f"from 0 to {n_vertices - 1}"
        )
    return np.ascontiguousarray(array, dtype=np.int32)


class Mesh:
    """An immutable triangulation of the sphere or of a part of it.

    Triangles are neighbours if they share two vertex indices. Position plays no part, so several
    vertices may stand at one place: that makes a slit, across which a spline may jump.

    Parameters
    ----------
    vertices : (v, 2) or (v, 3) array
        Longitude and latitude in degrees, or Cartesian points on one sphere.
    triangles : (t, 3) array of int
        Indices into `vertices`, in either orientation.

    Examples
    --------
    >>> Mesh.octahedron(1).n_triangles
    32
    """

    def __init__(self, vertices: ArrayLike, triangles: ArrayLike) -> None:
        xyz = as_points(vertices, "vertices").unit_vectors()
        self._adopt(xyz, _as_indices(triangles, len(xyz)))
        self._check_overlap()

    def _adopt(self, xyz: Floats, triangles: Integers) -> None:
        self._native = _core.Mesh(xyz, triangles)
        self._vertices = frozen(xyz)
        self._triangles = frozen(self._native.triangles())

    def _check_overlap(self) -> None:
        if pair := self._native.find_overlap():
            raise ValueError(f"triangle {pair[0]} overlaps triangle {pair[1]}; remove one of them")

    @classmethod
    def _trusted(cls, xyz: Floats, triangles: Integers) -> "Mesh":
        """From unit vectors, kept to the bit, and triangles that are known not to overlap."""
        mesh = cls.__new__(cls)
        mesh._adopt(np.array(xyz, dtype=float), np.ascontiguousarray(triangles, dtype=np.int32))
        return mesh

    @classmethod
    def _regular(cls, corners: Floats, level: int) -> "Mesh":
        level = check_integer(level, "level", 0)
        xyz = normalised(corners)
        cosines = xyz @ xyz.T
        joined = np.isclose(cosines, cosines[0, 1:].max())
        faces = [
            (a, b, c)
            for a, b, c in combinations(range(len(xyz)), 3)
            if joined[a, b] and joined[b, c] and joined[a, c]
        ]
        return cls._trusted(xyz, np.array(faces)).refine(level)

    @classmethod
    def octahedron(cls, level: int = 0) -> "Mesh":
        """The octahedron with corners on the axes, refined to ``8 * 4**level`` triangles."""
        return cls._regular(np.vstack([np.eye(3), -np.eye(3)]), level)

    @classmethod
    def icosahedron(cls, level: int = 0) -> "Mesh":
        """The icosahedron, refined to ``20 * 4**level`` triangles."""
        golden = (1 + 5**0.5) / 2
        rectangle = np.array(list(product([0], [1, -1], [golden, -golden])))
        return cls._regular(np.vstack([np.roll(rectangle, k, axis=1) for k in range(3)]), level)

    @classmethod
    def from_vertices(cls, points: ArrayLike) -> "Mesh":
        """The spherical Delaunay triangulation of the points, with repeats merged.

        Points that fit in a hemisphere give a mesh of their convex hull.
        """
        from scipy.spatial import ConvexHull, QhullError

        xyz = as_points(points).unit_vectors()
        _check_size(2 * len(xyz) - 4)
        try:
            # With the origin added, faces that close off an empty hemisphere pass through it.
            hull = ConvexHull(np.vstack([xyz, np.zeros(3)]))
        except QhullError:
            raise ValueError(
                f"cannot triangulate these {len(xyz)} points: at least three must be distinct and "
                "not on one great circle"
            ) from None
        faces = hull.simplices[hull.equations[:, 3] < -1e-7]
        faces = faces[(faces < len(xyz)).all(axis=1)]
        if len(faces) == 0:
            raise ValueError("cannot triangulate points that all lie on one great circle")
        return cls._without_unused(xyz, faces)

    @classmethod
    def _without_unused(cls, xyz: Floats, triangles: Integers) -> "Mesh":
        used = np.zeros(len(xyz), dtype=bool)
        used[triangles] = True
        return cls._trusted(xyz[used], (np.cumsum(used) - 1)[triangles])

    @property
    def vertices(self) -> Floats:
        """(v, 3) unit vectors."""
        return self._vertices

    @property
    def triangles(self) -> Integers:
        """(t, 3) vertex indices, counter-clockwise from outside the sphere."""
        return self._triangles

    @property
    def n_triangles(self) -> int:
        return len(self._triangles)

    @property
    def area(self) -> float:
        """In steradians: 4π for the whole sphere."""
        return float(self._areas.sum())

    @cached_property
    def _areas(self) -> Floats:
        return self._native.areas()

    @property
    def _sizes(self) -> Floats:
        """The edge, in radians, of an equilateral triangle with each one's area."""
        return np.sqrt(self._areas * 4 / np.sqrt(3))

    @property
    def _centres(self) -> Floats:
        return normalised(self.vertices[self.triangles].sum(axis=1))

    @cached_property
    def _pieces(self) -> Integers:
        return self._native.pieces()

    @cached_property
    def _n_pieces(self) -> int:
        return int(self._pieces.max()) + 1

    @cached_property
    def _locator(self) -> _core.Locator:
        return _core.Locator(self._native)

    def refine(self, times: int = 1) -> "Mesh":
        """Split every triangle into four, at the midpoints of its edges."""
        times = check_integer(times, "times", 0)
        _check_size(self.n_triangles * 4 ** min(times, 20))
        mesh = self
        for _ in range(times):
            xyz, triangles, twins = mesh.vertices, mesh.triangles, mesh._native.twins().ravel()
            first = twins < np.arange(len(twins))
            middle = len(xyz) + np.cumsum(first) - 1
            middle[~first] = middle[twins[~first]]
            ends = [np.roll(triangles, k, axis=1).ravel()[first] for k in (1, 2)]
            nodes = np.hstack([triangles, middle.reshape(-1, 3)])
            mesh = Mesh._trusted(
                np.vstack([xyz, normalised(xyz[ends[0]] + xyz[ends[1]])]),
                nodes[:, CHILDREN].reshape(-1, 3),
            )
        return mesh

    def subset(self, keep: ArrayLike) -> "Mesh":
        """The triangles that a boolean mask or a list of indices picks."""
        picks = np.asarray(keep)
        if picks.size == 0 or (picks.dtype == bool and not picks.any()):
            raise ValueError("keep picks no triangle")
        try:
            chosen = np.zeros(self.n_triangles, dtype=bool)
            chosen[picks] = True
        except IndexError as error:
            raise ValueError(
                f"keep must be a mask of length {self.n_triangles} or triangle indices: {error}"
            ) from None
        return Mesh._without_unused(self.vertices, self.triangles[chosen])

    def covering(self, points: ArrayLike) -> "Mesh":
        """Only the triangles that hold one of the points."""
        counts = np.bincount(self._find(as_points(points)) + 1, minlength=self.n_triangles + 1)
        if not counts[1:].any():
            raise ValueError("none of the points lies in the mesh")
        return self.subset(counts[1:] > 0)

    def locate(self, points: ArrayLike | Points) -> tuple[Integers, Floats]:
        """Find each point's triangle and its spherical barycentric coordinates there.

        Returns
        -------
        triangle : (n,) array of int
            -1 outside the mesh. A point on an edge gets one of the triangles that touch it.
        barycentric : (n, 3) array
            The b with ``b @ vertices[triangles[triangle]]`` the point's unit vector, or NaN.
        """
        checked = as_points(points)
        return self._locator.locate(checked.array, checked.radius, True, thread_count())

    def _find(self, points: Points, threads: int = 0) -> Integers:
        return self._locator.locate(points.array, points.radius, False, threads or thread_count())[
            0
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return Mesh._trusted, (self.vertices, self.triangles)

    def __deepcopy__(self, _: object) -> "Mesh":
        return self

    def __repr__(self) -> str:
        return (
            f"<Mesh of {self.n_triangles} triangles, {self.area / (4 * np.pi):.1%} of the sphere>"
        )
