"""Regions of the sphere, and meshes that respect them."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._geometry.extents import centred_sphere
from .._geometry.points import PointBlocks, refuse_latitude_first, warn_if_radians
from .._geometry.triangulation import equilateral_edge
from .._util.arrays import Booleans, as_floats
from .._util.forks import fork_guard
from .._util.threads import thread_count
from ..mesh import Mesh, geometry
from .carving import carve, regular_cover
from .coastline import coast_region
from .geojson import read_polygons
from .masks import curvilinear_region, regular_region
from .polygons import Polygons, using_geos
from .surface import Surface
from .water import Region, as_mask

__all__ = ["Domain"]

# More than any degree above 3 can be fitted on.
MAX_TRIANGLES = 1_000_000
# In degrees. The smallest triangles are some hundred times smaller, near what Mesh allows.
MIN_RESOLUTION = 1e-3
MAX_RESOLUTION = 180
# The resolution that an error advises is this many times the finest, so that it is allowed even
# when rounded to three digits.
ADVICE = 1.005
# Distances within the domain are measured in each triangle's own edges, or in this many times the
# resolution if that is less.
LARGEST_SCALE = 1.05


class Domain:
    """A part of the sphere, such as the oceans or a cortex without its medial wall.

    Parameters
    ----------
    region : object
        For the package's own use. Build a domain with `from_mask`, `from_polygons`,
        `from_surface`, `ocean` or `land`.

    Examples
    --------
    >>> box = {"type": "Polygon", "coordinates": [[[0, 0], [40, 0], [40, 30], [0, 30], [0, 0]]]}
    >>> tsss.Domain.from_polygons(box).contains([[10, 10], [50, 10]]).tolist()
    [True, False]
    """

    def __init__(self, region: Region) -> None:
        if not isinstance(region, Region):
            raise ValueError("build a Domain with Domain.from_mask, from_polygons or from_surface")
        self._region = region

    @classmethod
    def from_mask(cls, lon: ArrayLike, lat: ArrayLike, mask: ArrayLike) -> "Domain":
        """Make the domain of the cells of a grid where a mask is True.

        Parameters
        ----------
        lon, lat : array_like
            The cells' centres in degrees: two monotonic axes, or two 2-D arrays like `mask`.
        mask : array_like of bool, of shape (lat, lon)
            True inside. Cells that touch only at a corner are not joined.

        Returns
        -------
        Domain
            Closed across any periodic seam or tripolar fold.

        Examples
        --------
        >>> domain = tsss.Domain.from_mask([10, 20], [40, 50], [[True, False], [True, True]])
        >>> domain.contains([[12, 41], [18, 41]]).tolist()
        [True, False]
        """
        refuse_latitude_first((getattr(lon, "name", ""), getattr(lat, "name", "")), "lon and lat")
        x, y = as_floats(lon, "lon").astype(float), as_floats(lat, "lat").astype(float)
        if x.ndim != y.ndim or x.ndim not in (1, 2):
            raise ValueError(
                f"lon and lat must both be 1-D axes or both 2-D; found shapes {x.shape} "
                f"and {y.shape}"
            )
        region = (regular_region if x.ndim == 1 else curvilinear_region)(x, y, as_mask(mask))
        warn_if_radians(x, y)
        return cls(region)

    @classmethod
    def from_polygons(cls, geometry: Any) -> "Domain":
        """Make the union of polygons whose edges are straight in longitude and latitude.

        Parameters
        ----------
        geometry : dict, str, os.PathLike, object or list
            GeoJSON (parsed or as text), the path of a GeoJSON file, a shapefile or a GeoPackage, an
            object with a ``__geo_interface__``, or a list of objects. Rings may wind either way.
            A declared CRS is converted, and points and lines are ignored.

        Returns
        -------
        Domain
            Joined across ±180°.

        Examples
        --------
        >>> import shapely
        >>> tsss.Domain.from_polygons(shapely.box(-180, 0, 180, 90))
        <Domain from polygons, 50.0% of the sphere>
        """
        with using_geos():
            return cls(Polygons(read_polygons(geometry)))

    @classmethod
    def from_surface(cls, vertices: ArrayLike, triangles: ArrayLike, mask: ArrayLike) -> "Domain":
        """Make the part of a spherical surface around the vertices where a mask is True.

        Parameters
        ----------
        vertices : array_like of shape (v, 3) or (v, 2)
            On a sphere of any radius and centre.
        triangles : array_like of int, of shape (t, 3)
            Indices into `vertices`.
        mask : array_like of bool, of shape (v,)
            True inside.

        Returns
        -------
        Domain
            In which a point belongs to the nearest corner of its triangle.

        Examples
        --------
        >>> sphere = tsss.Mesh.icosahedron(2)
        >>> north = sphere.vertices[:, 2] > 0
        >>> tsss.Domain.from_surface(sphere.vertices, sphere.triangles, north).contains([[0, 45]])
        array([ True])
        """
        mesh = Mesh(centred_sphere(vertices, "vertices"), triangles)
        return cls(Surface(mesh.vertices, mesh.triangles, as_mask(mask)))

    @classmethod
    def ocean(cls) -> "Domain":
        """Make the domain of the Earth's oceans, and of the seas that join them.

        The coast is GSHHG's, good to about 5 km, from the extra ``geo``. Islands under 100 km² are
        left out, and count as sea.

        Returns
        -------
        Domain
            Without lakes, the Caspian Sea or Antarctica's ice shelves.

        Examples
        --------
        >>> tsss.Domain.ocean().contains([[-30, 40], [10, 50]]).tolist()
        [True, False]
        """
        return cls(coast_region(is_land=False))

    @classmethod
    def land(cls) -> "Domain":
        """Make the domain of the Earth's continents, and of its islands from 10 km² up.

        The coast is that of `ocean`. An island is a piece of its own, and has no fit without data.

        Returns
        -------
        Domain
            With the lakes, the Caspian Sea and Antarctica's ice shelves.

        Examples
        --------
        >>> tsss.Domain.land().contains([[-30, 40], [10, 50]]).tolist()
        [False, True]
        """
        return cls(coast_region(is_land=True))

    def contains(self, points: ArrayLike) -> Booleans:
        """Tell which points are in the domain.

        Parameters
        ----------
        points : array_like of shape (n, 2) or (n, 3)
            Longitude and latitude in degrees, or Cartesian points on one sphere.

        Returns
        -------
        ndarray of bool, of shape (n,)
            True inside.
        """
        return PointBlocks(points).map(self._region.contains)

    def triangulate(self, resolution: float) -> Mesh:
        """Make a mesh that covers the domain.

        It does not follow the coast, but it is refined and cut wherever land divides water: places
        more than three edge lengths apart within the domain share no triangle and no vertex.

        Parameters
        ----------
        resolution : float
            The typical edge, in degrees.

        Returns
        -------
        Mesh
            It reaches a little beyond the domain.

        Raises
        ------
        ValueError
            If it would have more than about a million triangles.

        Examples
        --------
        >>> import shapely
        >>> tsss.Domain.from_polygons(shapely.box(-180, -90, 180, 90)).triangulate(17).n_triangles
        320
        """
        region, size = self._region, float(np.radians(check_resolution(resolution, 0)))
        finest = _finest_resolution(region, float(resolution))
        if resolution < finest:
            raise ValueError(
                f"resolution={resolution:g} would need too many triangles, or too small: the limit "
                f"is {MAX_TRIANGLES:,}; use a resolution of at least {ADVICE * finest:.3g} degrees"
            )
        with fork_guard:
            water = region.water(size)
            mesh = regular_cover(region, water.shore, size)
            scale = np.minimum(geometry(mesh).sizes, LARGEST_SCALE * size)
            return carve(mesh, region, water, scale, thread_count())

    def __deepcopy__(self, _: object) -> "Domain":
        return self

    def __repr__(self) -> str:
        share = self._region.area / (4 * np.pi)
        return f"<Domain from {self._region.kind}, {share:.1%} of the sphere>"


def check_resolution(resolution: object, least: float = MIN_RESOLUTION) -> float:
    degrees = float(resolution) if isinstance(resolution, Real) else np.nan
    if not (0 < degrees <= MAX_RESOLUTION and degrees >= least):
        raise ValueError(
            f"resolution must be an edge length from {MIN_RESOLUTION} to "
            f"{MAX_RESOLUTION} degrees, not {resolution!r}"
        )
    return degrees


def _finest_resolution(region: Region, wanted: float) -> float:
    """In degrees: the first from `wanted` up at which the region's mesh is within the limits."""
    finest = max(np.degrees(equilateral_edge(region.area / MAX_TRIANGLES)), MIN_RESOLUTION, wanted)
    while (margin := region.margin(size := np.radians(finest))) > 0 and (
        size < equilateral_edge((region.area + margin) / MAX_TRIANGLES)
    ):
        finest *= ADVICE
    return float(finest)


def region_of(domain: Domain) -> Region:
    """What the package knows of a domain beyond its public methods."""
    return domain._region
