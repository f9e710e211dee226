"""Regions of the sphere, and meshes that respect them."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Booleans, as_floats
from ..coordinates import as_points, centred_sphere, warn_if_radians
from ..mesh import Mesh
from ..runtime import thread_count
from .carving import carve, regular_cover
from .grids import CurvilinearGrid, RegularGrid
from .polygons import Polygons, read_polygons
from .surface import Surface
from .water import Region, as_mask

MAX_TRIANGLES = 1_000_000
# In degrees. The smallest triangles are some hundred times smaller, near what Mesh allows.
MIN_RESOLUTION = 1e-3
MAX_RESOLUTION = 180


class Domain:
    """A part of the sphere, such as the oceans or a cortex without its medial wall.

    Build one with `from_mask`, `from_polygons` or `from_surface`.

    Examples
    --------
    >>> box = {"type": "Polygon", "coordinates": [[[0, 0], [40, 0], [40, 30], [0, 30], [0, 0]]]}
    >>> Domain.from_polygons(box).contains([[10, 10], [50, 10]]).tolist()
    [True, False]
    """

    def __init__(self, region: Region) -> None:
        if not isinstance(region, Region):
            raise ValueError("build a Domain with Domain.from_mask, from_polygons or from_surface")
        self._region = region

    @classmethod
    def from_mask(cls, lon: ArrayLike, lat: ArrayLike, mask: ArrayLike) -> "Domain":
        """The cells of a grid where `mask` is True.

        Parameters
        ----------
        lon, lat : arrays
            The cells' centres in degrees: two monotonic axes, or two 2-D arrays like `mask`.
        mask : (lat, lon) array of bool
        """
        x, y = as_floats(lon, "lon").astype(float), as_floats(lat, "lat").astype(float)
        if x.ndim != y.ndim or x.ndim not in (1, 2):
            raise ValueError(
                f"lon and lat must both be 1-D axes or both 2-D; found shapes {x.shape} "
                f"and {y.shape}"
            )
        region = (RegularGrid if x.ndim == 1 else CurvilinearGrid)(x, y, as_mask(mask))
        warn_if_radians(x, y)
        return cls(region)

    @classmethod
    def from_polygons(cls, geometry: Any) -> "Domain":
        """The union of polygons in longitude and latitude.

        `geometry` is GeoJSON (parsed, as text, or a file's path), an object with a
        ``__geo_interface__``, or a list of those. Rings may wind either way.
        """
        return cls(Polygons(read_polygons(geometry)))

    @classmethod
    def from_surface(cls, vertices: ArrayLike, triangles: ArrayLike, mask: ArrayLike) -> "Domain":
        """The part of a spherical surface around the vertices where `mask` is True."""
        mesh, inside = Mesh(centred_sphere(vertices, "vertices"), triangles), as_mask(mask)
        if inside.shape != (len(mesh.vertices),):
            raise ValueError(
                f"mask has shape {inside.shape}, which does not match the "
                f"{len(mesh.vertices)} vertices"
            )
        return cls(Surface(mesh.vertices, mesh.triangles, inside))

    def contains(self, points: ArrayLike) -> Booleans:
        """Whether each point is in the domain."""
        return self._region.contains(as_points(points))

    def triangulate(self, resolution: float) -> Mesh:
        """A mesh that covers the domain, with edges of about `resolution` degrees.

        It does not follow the coast, but it is refined and cut wherever land divides water: places
        more than three edge lengths apart within the domain share no triangle and no vertex.
        """
        if not isinstance(resolution, Real) or not 0 < float(resolution) <= MAX_RESOLUTION:
            raise ValueError(
                f"resolution must be an edge length from {MIN_RESOLUTION} to "
                f"{MAX_RESOLUTION} degrees, not {resolution!r}"
            )
        region, size = self._region, float(np.radians(float(resolution)))
        finest = max(
            np.degrees(np.sqrt(4 * region.area / np.sqrt(3) / MAX_TRIANGLES)), MIN_RESOLUTION
        )
        if resolution < finest:
            raise ValueError(
                f"resolution={resolution:g} would need too many triangles, or too small: "
                "the limit is "
                f"{MAX_TRIANGLES:,}; use a resolution of at least {1.005 * finest:.3g} degrees"
            )
        water = region.water(size)
        mesh = regular_cover(region, water.shore, size)
        return carve(mesh, region, water, np.minimum(mesh._sizes, 1.05 * size), thread_count())

    def __deepcopy__(self, _: object) -> "Domain":
        return self

    def __repr__(self) -> str:
        share = self._region.area / (4 * np.pi)
        return f"<Domain from {self._region.kind}, {share:.1%} of the sphere>"
