"""Points on the sphere, and the checks that every function applies to them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._util.arrays import TINY, Floats, as_floats, first_row
from .._util.lazy import Chunks, in_chunk, is_lazy
from .._util.messages import warn
from .._util.names import column_names, latitude_first
from .._util.threads import thread_count

# Cartesian norms may differ by this fraction: it admits float32 and the Earth's flattening.
RADIUS_TOLERANCE = 0.02
# Squares of coordinates overflow above this size, and norms underflow below its inverse.
MAX_COORDINATE = 1e150
# Longitudes beyond this many degrees are fill values or metres.
MAX_LONGITUDE = 1e6
# On a grid or a polygon, so are those beyond three turns.
MAX_GRID_LONGITUDE = 1080
# A latitude beyond two turns is no longitude in the wrong column either.
MAX_SWAPPED = 720
# Latitudes this far beyond a pole, in degrees, are rounding.
POLE_TOLERANCE = 1e-5
# Angles that were rounded to three decimals may pass π by this much.
RADIAN_ROUNDING = 1e-3
# Angles look like radians if they span a third of the range of both longitude and latitude; or as
# colatitudes, if they come within 30° of both poles and span seven eighths of the longitudes.
RADIAN_SPANS = (2.1, 1.1)
COLATITUDE_ENDS, COLATITUDE_LONGITUDE_SPAN = (0.5, 2.6), 5.5


@dataclass(frozen=True)
class Points:
    """Points that passed the checks, still in the caller's own array.

    `radius` and `least_radius` are the largest and the smallest norm of Cartesian points.
    `longitudes` are the least and the greatest of those that were checked, if any were.
    """

    array: Floats
    radius: float = 1.0
    least_radius: float = 1.0
    longitudes: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, rows: Any) -> "Points":
        return replace(self, array=self.array[rows])

    @property
    def is_cartesian(self) -> bool:
        return self.array.shape[1] == 3

    def unit_vectors(self) -> Floats:
        return _core.unit_vectors(self.array, self.radius, thread_count())

    def lonlat(self) -> Floats:
        """Longitudes in [-180, 180] and latitudes, in degrees."""
        x, y, z = (self.unit_vectors() + 0.0).T  # Adding zero turns -0 into 0.
        return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))

    def angles(self) -> Floats:
        """Longitudes and latitudes, exactly as they were given if they were."""
        return self.lonlat() if self.is_cartesian else self.array


def refuse_latitude_first(names: tuple[object, ...] | None, what: str) -> None:
    if names and len(names) == 2 and latitude_first(str(names[0]), str(names[1])):
        raise ValueError(f"{what} are swapped: {list(names)}; longitude comes first")


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) == 2 and shape[1] in (2, 3):
        return
    # The endings are in the words that scikit-learn's users and checks know.
    found = str(shape)
    if len(shape) == 1:
        found += ". Reshape your data, as in [[lon, lat]] for one point"
    elif len(shape) == 2 and shape[1] < 2:
        found = f"{shape[1]} feature(s) (shape={shape}) while a minimum of 2 is required."
    raise ValueError(
        f"{name} must have shape (n, 2), longitude and latitude in degrees, or (n, 3), "
        f"Cartesian; found {found}"
    )


def check_columns(table: object, shape: tuple[int, ...], name: str) -> None:
    """The checks that read no coordinate."""
    _check_shape(shape, name)
    refuse_latitude_first(column_names(table), f"the columns of {name}")


def as_points(points: ArrayLike | Points, name: str = "points", threads: int = 0) -> Points:
    """Check (n, 2) longitudes and latitudes, or (n, 3) Cartesian points."""
    if isinstance(points, Points):
        return points
    array = as_floats(points, name)
    check_columns(points, array.shape, name)
    if len(array) == 0:
        return Points(array)
    finite, low, high, south, north = _core.measure_points(array, threads or thread_count())
    if not finite:
        row = first_row(~(np.abs(array, dtype=float) < MAX_COORDINATE))
        raise ValueError(
            f"{name} has a NaN, masked or infinite coordinate in row {row}: {array[row]}; "
            "drop such rows"
        )
    if array.shape[1] == 3:
        if low < TINY or high > low * (1 + RADIUS_TOLERANCE) ** 2:
            _refuse_cartesian(array, name)
        return Points(array, float(np.sqrt(high)), float(np.sqrt(low)))
    if max(-south, north) > 90 + POLE_TOLERANCE or max(-low, high) > MAX_LONGITUDE:
        _refuse_degrees(array, name)
    return Points(array, longitudes=(low, high))


def _off_sphere(name: str, evidence: str) -> ValueError:
    return ValueError(
        f"{name} must lie on one sphere centred on the origin, but {evidence}; if only directions "
        "matter, divide each row by its norm"
    )


def check_radii(least: float, most: float, name: str) -> None:
    """For chunks that each lie on a sphere, which must be the same one."""
    if most > least * (1 + RADIUS_TOLERANCE):
        raise _off_sphere(name, f"the norms in its chunks run from {least:.6g} to {most:.6g}")


def _refuse_cartesian(array: Floats, name: str) -> None:
    norms = np.linalg.norm(array.astype(float), axis=1)
    if (vanishing := norms <= 1 / MAX_COORDINATE).any():
        raise ValueError(
            f"{name} has a zero vector in row {first_row(vanishing)}, which has no direction"
        )
    typical = np.median(norms)
    deviation = np.abs(np.log(norms / typical))
    row = first_row(deviation >= min(np.log1p(RADIUS_TOLERANCE), deviation.max()))
    raise _off_sphere(
        name, f"row {row} has norm {norms[row]:.6g} where the median is {typical:.6g}"
    )


def _refuse_degrees(array: Floats, name: str) -> None:
    row = first_row(np.abs(array) > [MAX_LONGITUDE, 90 + POLE_TOLERANCE])
    lon, lat = array[row]
    if abs(lat) > MAX_SWAPPED or abs(lon) > MAX_LONGITUDE:
        hint = "these look like projected coordinates in metres, or fill values: convert to degrees"
    else:
        hint = "the columns may be swapped: longitude comes first"
    limit = "latitude beyond ±90°" if abs(lat) > 90 else f"longitude beyond ±{MAX_LONGITUDE:g}°"
    raise ValueError(f"{name} has a {limit} in row {row}: ({lon:g}, {lat:g}); {hint}")


def warn_if_radians(lon: Floats, lat: Floats) -> None:
    """Warn if the angles spread over much of the range of radians, and no further."""
    if lon.size < 4 or np.abs(lon).max() > 2 * np.pi + RADIAN_ROUNDING:
        return
    latitudes = (
        np.abs(lat).max() <= np.pi / 2 + RADIAN_ROUNDING
        and np.ptp(lon) > RADIAN_SPANS[0]
        and np.ptp(lat) > RADIAN_SPANS[1]
    )
    colatitudes = (
        0 <= lat.min() < COLATITUDE_ENDS[0]
        and COLATITUDE_ENDS[1] < lat.max() <= np.pi + RADIAN_ROUNDING
        and np.ptp(lon) > COLATITUDE_LONGITUDE_SPAN
    )
    if latitudes or colatitudes:
        warn(
            "the longitudes and latitudes look like radians, but are read as degrees; convert them "
            "with numpy.degrees, or pass Cartesian points if the patch is really this small"
        )


class PointBlocks:
    """Points to evaluate at: one block if they are in memory, and otherwise one for each chunk."""

    def __init__(self, points: ArrayLike | Points, name: str = "points", threads: int = 0) -> None:
        self._name, self._threads = name, threads
        self._source: Points | Chunks
        if is_lazy(points):
            self._source = Chunks({name: points})
            check_columns(points, self._source.arrays[name].shape, name)
        else:
            self._source = as_points(points, name, threads)

    def __iter__(self) -> Iterator[tuple[slice, Points]]:
        if isinstance(self._source, Points):
            yield slice(0, len(self._source)), self._source
            return
        for start, chunk in self._source:
            with in_chunk(start):
                points = as_points(chunk, self._name, self._threads)
            yield slice(start, start + len(points)), points

    def gather(
        self, function: Callable[[Points], tuple[NDArray[Any], ...]]
    ) -> tuple[NDArray[Any], ...]:
        """The function's arrays, each with a row for every point."""
        if isinstance(self._source, Points):
            return function(self._source)
        results: tuple[NDArray[Any], ...] = ()
        for rows, points in self:
            parts = function(points)
            results = results or tuple(
                np.empty((len(self._source), *part.shape[1:]), part.dtype) for part in parts
            )
            for result, part in zip(results, parts, strict=True):
                result[rows] = part
        return results

    def map(self, function: Callable[[Points], NDArray[Any]]) -> NDArray[Any]:
        return self.gather(lambda points: (function(points),))[0]


def normalised(vectors: Floats) -> Floats:
    """Scale the last axis to unit length."""
    return vectors / lengths(vectors)[..., None]


def lengths(vectors: Floats) -> Floats:
    """Along the last axis."""
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))
