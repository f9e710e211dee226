"""Spheres and folded surfaces."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._geometry.extents import centred_sphere
from ..._geometry.nearness import search_tree
from ..._geometry.points import as_points, lengths
from ..._util.arrays import Booleans, Floats, Integers, as_floats, first_row
from ..._util.caching import memoised
from ..._util.messages import warn
from ...domain import Domain
from ...mesh import Mesh, as_triangles
from .opening import Geometry, open_image
from .sides import Side, side_of

POINTSET, TRIANGLE = 1008, 1009  # NIfTI intent codes
_UNFOLDED = ("spherical", "flat", "inflated", "veryinflated", "ellipsoid")


@dataclass(frozen=True)
class Surface:
    vertices: Floats
    triangles: Integers
    side: Side
    name: str = "sphere"
    geometry: str = ""

    def check_as_midthickness(self, sphere: "Surface") -> None:
        advice = "use the midthickness of the same mesh"
        if self.vertices.shape != (len(sphere.vertices), 3):
            raise ValueError(
                f"the surface has {len(self.vertices)} vertices, but the sphere has "
                f"{len(sphere.vertices)}; {advice}"
            )
        if np.ptp(self.vertices, axis=0).min() == 0 or self.geometry in _UNFOLDED:
            warn(f"the surface is {self.geometry or 'flat'}, which distorts widths; {advice}")
        elif not np.array_equal(self.triangles, sphere.triangles):
            mine, theirs = (
                np.sort(surface.triangles) @ [1 << 42, 1 << 21, 1] for surface in (self, sphere)
            )
            if np.isin(theirs, mine).mean() < 1 / 2:
                raise ValueError(f"the surface has other triangles than the sphere; {advice}")

    @memoised
    def centred(self) -> Floats:
        """The vertices, if they lie on a sphere."""
        return centred_sphere(self.vertices, f"the {self.name}'s vertices")

    @memoised
    def directions(self) -> Floats:
        return as_points(self.centred, f"the {self.name}'s vertices").unit_vectors()

    @property
    def radius(self) -> float:
        return float(lengths(self.centred).mean()) if self.centred.shape[1] == 3 else 1.0

    def domain(self, inside: Booleans) -> Domain:
        try:
            return Domain.from_surface(self.centred, self.triangles, inside)
        except ValueError:
            # Registration can fold a few triangles. The vertices alone then say what joins what.
            mesh = Mesh.from_vertices(self.directions)
            wet = np.zeros(len(mesh.vertices), dtype=bool)
            wet[search_tree(mesh.vertices).query(self.directions[inside])[1]] = True
            return Domain.from_surface(mesh.vertices, mesh.triangles, wet)


def _checked(vertices: Any, triangles: Any, side: Side, name: str, geometry: str = "") -> Surface:
    array = as_floats(vertices, f"the {name}'s vertices")
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise ValueError(f"the {name}'s vertices must have shape (n, 3), not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"vertex {first_row(~np.isfinite(array))} of the {name} has no position")
    return Surface(array, as_triangles(triangles, len(array)), side, name, geometry)


def read_surfaces(source: Any, name: str) -> list[Surface]:
    """From a path, a GIFTI image, (vertices, triangles), nilearn's meshes, or a list of those."""
    if source is None:
        return []
    if isinstance(parts := getattr(source, "parts", source), dict):
        by_side = {side: read_surfaces(part, name)[0] for side, part in parts.items()}
        return [replace(s, side=Side(side)) for side, s in by_side.items()]
    if hasattr(source, "coordinates"):
        return [_checked(source.coordinates, source.faces, Side(), name)]
    if isinstance(source, list | tuple):
        if len(source) == 2 and all(isinstance(part, np.ndarray) for part in source):
            return [_checked(source[0], source[1], Side(), name)]
        return [surface for member in source for surface in read_surfaces(member, name)]
    image = open_image(source)
    if isinstance(image, Geometry):
        return [_checked(*image, side_of(source), name)]
    arrays = {array.intent: array for array in getattr(image, "darrays", [])}
    if not {POINTSET, TRIANGLE} <= set(arrays):
        raise ValueError(
            f"{name} must be a surface with vertices and triangles, such as a .surf.gii file"
        )
    points = arrays[POINTSET]
    side, geometry = side_of(source, points.meta, image.meta), points.meta.get("GeometricType", "")
    return [_checked(points.data, arrays[TRIANGLE].data, side, name, geometry.lower())]
