"""Spherical triangulations."""

from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._geometry.points import PointBlocks, as_points, normalised
from ._geometry.triangulation import QUARTERS, Triangulation
from ._util.arrays import Floats, Integers, as_floats, check_integer, first_row
from ._util.imports import LateModule

__all__ = ["Mesh"]

# The icosahedron at level 9. With its locator, a mesh takes about 300 bytes a triangle.
MAX_TRIANGLES = 20 * 4**9
# A face of the convex hull whose plane is this near the centre lies along one great circle.
THROUGH_CENTRE = 1e-7

_spatial = LateModule("scipy.spatial")


def _check_size(n_triangles: int) -> None:
    if n_triangles > MAX_TRIANGLES:
        raise ValueError(
            f"the mesh would be too large for memory: the limit is {MAX_TRIANGLES:,} triangles; "
            "use a coarser one"
        )


def as_triangles(triangles: ArrayLike, n_vertices: int) -> Integers:
    """Check rows of three vertex indices."""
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
    vertices : array_like of shape (v, 2) or (v, 3)
        Longitude and latitude in degrees, or Cartesian points on one sphere.
    triangles : array_like of int, of shape (t, 3)
        Indices into `vertices`, in either orientation.

    Raises
    ------
    ValueError
        If a triangle is degenerate, is repeated or overlaps another.

    See Also
    --------
    Domain.triangulate : A mesh that is cut wherever land divides water.

    Examples
    --------
    >>> tsss.Mesh([[0, 0], [90, 0], [0, 90]], [[0, 1, 2]])
    <Mesh of 1 triangles, 12.5% of the sphere>
    """

    def __init__(self, vertices: ArrayLike, triangles: ArrayLike) -> None:
        points = as_points(vertices, "vertices")
        indices = as_triangles(triangles, len(points))
        self._geometry = Triangulation(points.unit_vectors(), indices)
        self._geometry.check_overlap()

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
        return trusted_mesh(xyz, np.array(faces), cls).refine(level)

    @classmethod
    def octahedron(cls, level: int = 0) -> "Mesh":
        """Make the octahedron with corners on the axes, refined.

        Parameters
        ----------
        level : int, default 0
            How often to split every triangle into four.

        Returns
        -------
        Mesh
            Of ``8 * 4**level`` triangles.

        Examples
        --------
        >>> tsss.Mesh.octahedron(1).n_triangles
        32
        """
        return cls._regular(np.vstack([np.eye(3), -np.eye(3)]), level)

    @classmethod
    def icosahedron(cls, level: int = 0) -> "Mesh":
        """Make the icosahedron, refined. Its triangles are more even than the octahedron's.

        Parameters
        ----------
        level : int, default 0
            How often to split every triangle into four.

        Returns
        -------
        Mesh
            Of ``20 * 4**level`` triangles.

        Examples
        --------
        >>> tsss.Mesh.icosahedron(2).n_triangles
        320
        """
        golden = (1 + 5**0.5) / 2
        rectangle = np.array(list(product([0], [1, -1], [golden, -golden])))
        return cls._regular(np.vstack([np.roll(rectangle, k, axis=1) for k in range(3)]), level)

    @classmethod
    def from_vertices(cls, points: ArrayLike) -> "Mesh":
        """Make the spherical Delaunay triangulation of points, with repeats merged.

        Parameters
        ----------
        points : array_like of shape (n, 2) or (n, 3)
            At least three, not all on one great circle.

        Returns
        -------
        Mesh
            Of the whole sphere, or of the points' convex hull if they fit in a hemisphere.

        Examples
        --------
        >>> tsss.Mesh.from_vertices([[0, 0], [20, 0], [20, 25], [0, 20]]).n_triangles
        2
        """
        checked = as_points(points)
        _check_size(2 * len(checked) - 4)
        xyz = checked.unit_vectors()
        try:
            # With the origin added, faces that close off an empty hemisphere pass through it.
            hull = _spatial.ConvexHull(np.vstack([xyz, np.zeros(3)]))
        except _spatial.QhullError:
            raise ValueError(
                f"cannot triangulate these {len(xyz)} points: at least three must be distinct and "
                "not on one great circle"
            ) from None
        faces = hull.simplices[hull.equations[:, 3] < -THROUGH_CENTRE]
        faces = faces[(faces < len(xyz)).all(axis=1)]
        if len(faces) == 0:
            raise ValueError("cannot triangulate points that all lie on one great circle")
        return cls._without_unused(xyz, faces)

    @classmethod
    def _without_unused(cls, xyz: Floats, triangles: Integers) -> "Mesh":
        used = np.zeros(len(xyz), dtype=bool)
        used[triangles] = True
        return trusted_mesh(xyz[used], (np.cumsum(used) - 1)[triangles], cls)

    @property
    def vertices(self) -> Floats:
        """The unit vectors, of shape (v, 3)."""
        return self._geometry.vertices

    @property
    def triangles(self) -> Integers:
        """The vertex indices, of shape (t, 3), counter-clockwise from outside the sphere."""
        return self._geometry.triangles

    @property
    def n_triangles(self) -> int:
        """The number of triangles."""
        return len(self._geometry)

    @property
    def area(self) -> float:
        """The area in steradians, which is 4π for the whole sphere."""
        return float(self._geometry.areas.sum())

    def refine(self, times: int = 1) -> "Mesh":
        """Split every triangle into four, at the midpoints of its edges.

        Parameters
        ----------
        times : int, default 1
            How often to do so.

        Returns
        -------
        Mesh
            With the same outline and slits.

        Examples
        --------
        >>> tsss.Mesh.octahedron().refine(2).n_triangles
        128
        """
        times = check_integer(times, "times", 0)
        _check_size(self.n_triangles * 4 ** min(times, MAX_TRIANGLES.bit_length()))
        mesh = self
        for _ in range(times):
            xyz, triangles, twins = mesh.vertices, mesh.triangles, mesh._geometry.twins.ravel()
            first = twins < np.arange(len(twins))
            middle = len(xyz) + np.cumsum(first) - 1
            middle[~first] = middle[twins[~first]]
            ends = [np.roll(triangles, k, axis=1).ravel()[first] for k in (1, 2)]
            nodes = np.hstack([triangles, middle.reshape(-1, 3)])
            mesh = trusted_mesh(
                np.vstack([xyz, normalised(xyz[ends[0]] + xyz[ends[1]])]),
                nodes[:, QUARTERS].reshape(-1, 3),
            )
        return mesh

    def subset(self, keep: ArrayLike) -> "Mesh":
        """Keep some of the triangles.

        Parameters
        ----------
        keep : array_like of bool or of int
            A mask over the triangles, or their indices.

        Returns
        -------
        Mesh
            With the triangles in their old order, and no vertex that they do not use.

        Examples
        --------
        >>> tsss.Mesh.octahedron().subset([0, 1])
        <Mesh of 2 triangles, 25.0% of the sphere>
        """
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
        """Keep the triangles that hold one of the points.

        Parameters
        ----------
        points : array_like of shape (n, 2) or (n, 3)
            Those outside the mesh are ignored.

        Returns
        -------
        Mesh
            A subset of this one.

        Examples
        --------
        >>> tsss.Mesh.octahedron().covering([[10, 10], [20, 20], [10, -10]]).n_triangles
        2
        """
        held = np.zeros(self.n_triangles, dtype=bool)
        for _, block in PointBlocks(points):
            found = self._geometry.find(block)
            held[found[found >= 0]] = True
        if not held.any():
            raise ValueError("none of the points lies in the mesh")
        return self.subset(held)

    def locate(self, points: ArrayLike) -> tuple[Integers, Floats]:
        """Find each point's triangle and its spherical barycentric coordinates there.

        Parameters
        ----------
        points : array_like of shape (n, 2) or (n, 3)
            Longitude and latitude in degrees, or Cartesian points on one sphere.

        Returns
        -------
        triangle : ndarray of int, of shape (n,)
            The index, or -1 outside the mesh. A point on an edge gets one of its triangles.
        barycentric : ndarray of shape (n, 3)
            The b with ``b @ vertices[triangles[triangle]]`` the point's unit vector, or NaN.

        Examples
        --------
        >>> tsss.Mesh([[0, 0], [90, 0], [0, 90]], [[0, 1, 2]]).locate([[10, 10], [10, -10]])[0]
        array([ 0, -1], dtype=int32)
        """
        triangle, barycentric = PointBlocks(points).gather(self._geometry.locate)
        return triangle, barycentric

    def __reduce__(self) -> tuple[Any, ...]:
        return trusted_mesh, (self.vertices, self.triangles)

    def __deepcopy__(self, _: object) -> "Mesh":
        return self

    def __repr__(self) -> str:
        return (
            f"<Mesh of {self.n_triangles} triangles, {self.area / (4 * np.pi):.1%} of the sphere>"
        )


def trusted_mesh(vertices: Floats, triangles: Integers, kind: type[Mesh] = Mesh) -> Mesh:
    """From unit vectors, kept to the bit, and triangles that are known not to overlap."""
    mesh = kind.__new__(kind)
    mesh._geometry = Triangulation(vertices, triangles)
    return mesh


def geometry(mesh: Mesh) -> Triangulation:
    """What the package knows of a mesh beyond its public attributes."""
    return mesh._geometry
