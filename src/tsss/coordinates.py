"""Conversions between angles and unit vectors."""

import numpy as np
from numpy.typing import ArrayLike

from ._geometry.points import (
    POLE_TOLERANCE,
    PointBlocks,
    Points,
    as_points,
    refuse_latitude_first,
)
from ._util.arrays import Floats, as_floats, first_row

__all__ = ["from_lonlat", "from_spherical", "to_lonlat"]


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
    """Turn longitudes and latitudes into unit vectors.

    Parameters
    ----------
    lon, lat : array_like
        In degrees, with shapes that broadcast together.

    Returns
    -------
    ndarray
        With x, y and z along a new last axis. The z axis points to the north pole.

    Examples
    --------
    >>> tsss.from_lonlat([90], [0]).round(12) + 0
    array([[0., 1., 0.]])
    """
    refuse_latitude_first((getattr(lon, "name", ""), getattr(lat, "name", "")), "lon and lat")
    pairs = _pair(lon, lat, ("lon", "lat"))
    vectors = as_points(pairs.reshape(-1, 2), "(lon, lat)").unit_vectors()
    return vectors.reshape(*pairs.shape[:-1], 3)


def from_spherical(colatitude: ArrayLike, longitude: ArrayLike) -> Floats:
    """Turn the spherical angles of mathematics into unit vectors.

    Parameters
    ----------
    colatitude : array_like
        In radians from the north pole, from 0 to π.
    longitude : array_like
        In radians, with a shape that broadcasts with `colatitude`.

    Returns
    -------
    ndarray
        With x, y and z along a new last axis.

    Examples
    --------
    >>> tsss.from_spherical([0], [0]).round(12) + 0
    array([[0., 0., 1.]])
    """
    pairs = np.degrees(_pair(colatitude, longitude, ("colatitude", "longitude")))
    beyond = np.abs(pairs[..., 0].ravel() - 90) > 90 + POLE_TOLERANCE
    if beyond.any():
        raise ValueError(
            f"colatitude is outside [0, π] in row {first_row(beyond)}; it is in radians from the "
            "north pole, and from_lonlat takes degrees"
        )
    return from_lonlat(pairs[..., 1], 90 - pairs[..., 0])


def to_lonlat(points: ArrayLike) -> Floats:
    """Give the longitudes and latitudes of points.

    Parameters
    ----------
    points : array_like of shape (n, 3) or (n, 2)
        Cartesian points on one sphere, or longitudes in any range and latitudes.

    Returns
    -------
    ndarray of shape (n, 2)
        Longitudes from -180 to 180 and latitudes, in degrees.

    Examples
    --------
    >>> tsss.to_lonlat([[0, -6371, 0]])
    array([[-90.,   0.]])
    """
    return PointBlocks(points).map(Points.lonlat)
