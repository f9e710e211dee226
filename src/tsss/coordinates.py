"""Points on the sphere: conversions, and the checks that every function applies to them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from .arrays import Floats, as_floats, first_row
from .runtime import thread_count, warn

# Cartesian norms may differ by this fraction: it admits float32 and the Earth's flattening.
RADIUS_TOLERANCE = 0.02
# Longitudes beyond this many degrees are fill values or metres.
MAX_LONGITUDE = 1e6
# Latitudes this far beyond a pole, in degrees, are rounding.
POLE_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Points:
    """Points that passed the checks, still in the caller's own array."""

    array: Floats
    radius: float = 1.0

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, rows: object) -> "Points":
        return Points(self.array[rows], self.radius)  # type: ignore[call-overload]

    def unit_vectors(self) -> Floats:
        return _core.unit_vectors(self.array, self.radius, thread_count())


def as_points(points: ArrayLike | Points, name: str = "points", threads: int = 0) -> Points:
    """Check (n, 2) longitudes and latitudes, or (n, 3) Cartesian points."""
    if isinstance(points, Points):
        return points
    array = as_floats(points, name)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise ValueError(
            f"{name} must have shape (n, 2), longitude and latitude in degrees, or (n, 3), "
            f"Cartesian; found {array.shape}"
        )
    names = [str(column).lower() for column in getattr(points, "columns", [])]
    if len(names) == 2 and names[0].startswith("lat") and names[1].startswith("lon"):
        raise ValueError(f"the columns of {name} are swapped: {names}; longitude comes first")
    if len(array) == 0:
        return Points(array)
    finite, low, high, south, north = _core.measure_points(array, threads or thread_count())
    if not finite:
        row = first_row(~(np.abs(array, dtype=float) < 1e150))
        raise ValueError(
            f"{name} has a NaN, masked or infinite coordinate in row {row}: {array[row]}; "
            "drop such rows"
        )
    if array.shape[1] == 3:
        if low < 1e-300 or high > low * (1 + RADIUS_TOLERANCE) ** 2:
            _refuse_cartesian(array, name)
        return Points(array, float(np.sqrt(high)))
    if max(-south, north) > 90 + POLE_TOLERANCE or max(-low, high) > MAX_LONGITUDE:
        _refuse_degrees(array, name)
    return Points(array)


def _refuse_cartesian(array: Floats, name: str) -> None:
    norms = np.linalg.norm(array.astype(float), axis=1)
    if norms.min() < 1e-149:
        row = first_row(norms < 1e-149)
        raise ValueError(f"{name} has a zero vector in row {row}, which has no direction")
    typical = np.median(norms)
    deviation = np.abs(np.log(norms / typical))
    row = first_row(deviation >= min(np.log1p(RADIUS_TOLERANCE), deviation.max()))
    raise ValueError(
        f"{name} must lie on one sphere centred on the origin, but row {row} has norm "
        f"{norms[row]:.6g} where the median is {typical:.6g}; if only directions matter, "
        "divide each row by its norm"
    )


def _refuse_degrees(array: Floats, name: str) -> None:
    row = first_row(np.abs(array) > [MAX_LONGITUDE, 90 + POLE_TOLERANCE])
    lon, lat = array[row]
    if abs(lat) > 720 or abs(lon) > MAX_LONGITUDE:
        hint = "these look like projected coordinates in metres, or fill values: convert to degrees"
    else:
        hint = "the columns may be swapped: longitude comes first"
    limit = "latitude beyond ±90°" if abs(lat) > 90 else f"longitude beyond ±{MAX_LONGITUDE:g}°"
    raise ValueError(f"{name} has a {limit} in row {row}: ({lon:g}, {lat:g}); {hint}")


def warn_if_radians(lon: Floats, lat: Floats) -> None:
    """Warn if the angles spread over much of the range of radians, and no further."""
    if lon.size < 4 or np.abs(lon).max() > 2 * np.pi + 1e-3:
        return
    latitudes = np.abs(lat).max() <= np.pi / 2 + 1e-3 and np.ptp(lat) > 1.1 and np.ptp(lon) > 2.1
    colatitudes = 0 <= lat.min() < 0.5 and 2.6 < lat.max() <= np.pi + 1e-3 and np.ptp(lon) > 5.5
    if latitudes or colatitudes:
        warn(
            "the longitudes and latitudes look like radians, but are read as degrees; convert them "
            "with numpy.degrees, or pass Cartesian points if the patch is really this small"
        )


def _pair(first: ArrayLike, second: ArrayLike, names: tuple[str, str]) -> Floats:
    a, b = as_floats(first, names[0]), as_floats(second, names[1])
    try:
        return np.stack(np.broadcast_arrays(a, b), axis=-1, dtype=float)
    except ValueError:
        raise ValueError(
            f"{names[0]} has shape {a.shape} and {names[1]} {b.shape}; for the axes of a grid, "
            "pass them through numpy.meshgrid"
        ) from None


def from_lonlat(lon: ArrayLike, lat: ArrayLike) -> Floats:
    """Unit vectors, along a new last axis, from longitudes and latitudes in degrees.

    Examples
    --------
    >>> from_lonlat([90], [0]).round(12) + 0
    array([[0., 1., 0.]])
    """
    pairs = _pair(lon, lat, ("lon", "lat"))
    vectors = as_points(pairs.reshape(-1, 2), "(lon, lat)").unit_vectors()
    return vectors.reshape(*pairs.shape[:-1], 3)


def from_spherical(colatitude: ArrayLike, longitude: ArrayLike) -> Floats:
    """Unit vectors from colatitudes in [0, π] and longitudes, both in radians."""
    pairs = np.degrees(_pair(colatitude, longitude, ("colatitude", "longitude")))
    beyond = np.abs(pairs[..., 0].ravel() - 90) > 90 + POLE_TOLERANCE
    if beyond.any():
        raise ValueError(
            f"colatitude is outside [0, π] in row {first_row(beyond)}; it is in radians from the "
            "north pole, and from_lonlat takes degrees"
        )
    return from_lonlat(pairs[..., 1], 90 - pairs[..., 0])


def to_lonlat(points: ArrayLike | Points) -> Floats:
    """An (n, 2) array of longitudes in [-180, 180] and latitudes, in degrees."""
    x, y, z = (as_points(points).unit_vectors() + 0.0).T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def bounding_box(points: ArrayLike, margin: float) -> tuple[float, float, float, float]:
    """(west, east, south, north) in degrees. East exceeds 180 for a box across that meridian."""
    lon, lat = to_lonlat(points).T
    south, north = max(lat.min() - margin, -90), min(lat.max() + margin, 90)
    lon = np.sort(lon)
    gaps = np.diff(lon, append=lon[0] + 360)
    widest, margin = np.argmax(gaps), margin / np.cos(np.radians(min(max(-south, north), 89)))
    if gaps[widest] < 90 + 2 * margin:
        return -180, 180, south, north
    west = lon[(widest + 1) % len(lon)]
    return west - margin, west + 360 - gaps[widest] + margin, south, north


def centred_sphere(vertices: ArrayLike, name: str) -> Floats:
    """A surface's vertices, moved to the origin if their sphere is too far off centre."""
    array = as_floats(vertices, name)
    if array.ndim != 2 or array.shape[1] != 3 or len(array) < 4 or not np.isfinite(array).all():
        return array
    xyz = array.astype(float)
    norms = np.linalg.norm(xyz, axis=1)
    if norms.max() <= norms.min() * (1 + RADIUS_TOLERANCE):
        return array
    design = np.column_stack([2 * xyz, np.ones(len(xyz))])
    xyz -= np.linalg.lstsq(design, norms**2, rcond=None)[0][:3]
    norms = np.linalg.norm(xyz, axis=1)
    if norms.max() > norms.min() * (1 + RADIUS_TOLERANCE):
        raise ValueError(
            f"{name} do not lie on a sphere: their distances from the centre run from "
            f"{norms.min():.4g} "
            f"to {norms.max():.4g}; pass the spherical surface, not a folded or inflated one"
        )
    return xyz


def normalised(vectors: Floats) -> Floats:
    """Scale the last axis to unit length."""
    return vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None]
