"""The horizontal grid of an xarray field: its points, and the domain of a mask on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._geometry.points import MAX_GRID_LONGITUDE
from .._util.arrays import Booleans, Floats, as_floats
from .._util.imports import LateModule
from .._util.names import likeness
from ..coordinates import from_lonlat
from ..domain import Domain
from ..mesh import Mesh

# A latitude beyond this is a fill value, and not a pole's in float32.
MAX_LATITUDE = 90.001
# Cells that agree to this many decimals of a radian, or 6 m on the Earth, are at one place.
PLACE_DECIMALS = 6
# Cells whose hull has this many of the sphere's 12.57 steradians make a global grid.
GLOBAL_AREA = 12

_spatial = LateModule("scipy.spatial")


def _find(field: Any, axis: str, given: str | None) -> Any:
    listed = ", ".join(map(str, field.coords)) or "none"
    if given is not None:
        if given not in field.coords:
            raise ValueError(f"there is no coordinate {given!r}; the coordinates are {listed}")
        return field.coords[given]
    scores = {name: likeness(axis, name, c.attrs) for name, c in field.coords.items() if c.ndim}
    best = [name for name, score in scores.items() if score == max(*scores.values(), 1)]
    if len(best) != 1:
        found = "several coordinates could be" if best else "no coordinate looks like"
        raise ValueError(
            f"{found} the {'longitude' if axis == 'lon' else 'latitude'} among {listed}; name it "
            f"with {axis}= (--{axis}), in degrees"
        )
    return field.coords[best[0]]


def _degrees(coordinate: Any) -> Floats:
    values = as_floats(coordinate.values, str(coordinate.name)).astype(float)
    return np.degrees(values) if str(coordinate.attrs.get("units")).startswith("rad") else values


@dataclass
class Layout:
    """A field's horizontal grid: its two coordinates, and their dimensions in order."""

    lon: Any
    lat: Any
    dims: tuple[Any, ...]

    @classmethod
    def of(cls, field: Any, lon: str | None = None, lat: str | None = None) -> "Layout":
        x, y = _find(field, "lon", lon), _find(field, "lat", lat)
        if x.ndim == y.ndim == 1 and x.dims != y.dims:
            return cls(x, y, (y.dims[0], x.dims[0]))
        if set(x.dims) != set(y.dims) or x.ndim > 2 or x.name == y.name:
            raise ValueError(
                f"{x.name} {x.dims} and {y.name} {y.dims} must be two axes, or share one or two "
                "dimensions; select one time if they vary with it"
            )
        return cls(x, y.transpose(*x.dims), x.dims)

    @property
    def is_regular(self) -> bool:
        return self.lon.dims != self.lat.dims

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.lat.size, self.lon.size) if self.is_regular else self.lon.shape

    def points(self) -> Floats:
        lon, lat = _degrees(self.lon), _degrees(self.lat)
        return np.stack(np.meshgrid(lon, lat) if self.is_regular else (lon, lat), axis=-1).reshape(
            -1, 2
        )

    def placed_points(self) -> tuple[Floats, Booleans]:
        """The points that have a position: models often leave fill values in those of land."""
        points = self.points()
        placed = (np.abs(points[:, 0]) <= MAX_GRID_LONGITUDE) & (
            np.abs(points[:, 1]) <= MAX_LATITUDE
        )
        return points[placed], placed

    def domain(self, inside: Booleans) -> Domain | None:
        if len(self.dims) == 2:
            return Domain.from_mask(
                _degrees(self.lon), _degrees(self.lat), inside.reshape(self.shape)
            )
        points = self.points()
        placed = inside | np.isfinite(points).all(axis=1)
        if inside[placed].all():
            return None
        # Points without cells own what is nearest to them.
        xyz = from_lonlat(*points[placed].T)
        mesh = Mesh.from_vertices(np.unique(xyz.round(PLACE_DECIMALS), axis=0))
        mask = np.zeros(len(mesh.vertices), dtype=bool)
        mask[_spatial.KDTree(mesh.vertices).query(xyz[inside[placed]])[1]] = True
        return (
            Domain.from_surface(mesh.vertices, mesh.triangles, mask)
            if mesh.area > GLOBAL_AREA
            else None
        )
