"""Where a set of points lies: its box in longitude and latitude, and the centre of its sphere."""

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats, as_floats
from .points import RADIUS_TOLERANCE, as_points

# Points that leave less than this many degrees of longitude empty are taken to be global.
MIN_EMPTY_LONGITUDES = 90
# Nearer the poles than this latitude, a margin stops widening in longitude.
MAX_MARGIN_LATITUDE = 89


# (west, east, south, north) in degrees. East exceeds 180 for a box across that meridian.
Box = tuple[float, float, float, float]


def bounding_box(points: ArrayLike, margin: float) -> Box:
    lon, lat = as_points(points).lonlat().T
    south, north = max(lat.min() - margin, -90), min(lat.max() + margin, 90)
    lon = np.sort(lon)
    gaps = np.diff(lon, append=lon[0] + 360)
    widest = np.argmax(gaps)
    margin = margin / np.cos(np.radians(min(max(-south, north), MAX_MARGIN_LATITUDE)))
    if gaps[widest] < MIN_EMPTY_LONGITUDES + 2 * margin:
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
