"""Chooses the kind of region that is true to a mask on two axes, or on 2-D coordinates."""

import numpy as np

from .._util.arrays import Booleans, Floats
from .cells import Cells
from .grids import CurvilinearGrid, RegularGrid, is_placed
from .water import Region

# A step along an axis that is this many times those beside it skips cells.
SKIP = 2.9
# A longitude axis starts after its widest step, if that is this many times the way round its ends.
WIDER = 1.5


def _turned(lon: Floats) -> tuple[Floats, slice | np.ndarray]:
    """A box that was cut across the ends of a global axis, as one run; and the columns' order."""
    steps = np.diff(lon)
    if len(lon) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return lon, slice(None)
    cut, round_the_ends = int(np.argmax(np.abs(steps))) + 1, 360 - np.ptp(lon)
    if not WIDER * abs(round_the_ends) < abs(steps[cut - 1]) < 360:
        return lon, slice(None)
    kept = np.flatnonzero(np.abs(lon - lon[0]) < 360)
    order = np.roll(kept, -cut)
    return lon[order] + 360 * np.sign(steps[0]) * (order < cut), order


def _with_land(axis: Floats, mask: Booleans, along: int) -> tuple[Floats, Booleans]:
    """With a cell of land at each end of a step that skips cells."""
    steps = np.diff(axis)
    if len(steps) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return axis, mask
    beside = np.pad(steps, 1, "reflect")
    skips = np.flatnonzero(np.abs(steps) > SKIP * np.abs([beside[:-2], beside[2:]]).max(axis=0))
    land = np.column_stack([axis[skips] + beside[skips], axis[skips + 1] - beside[skips + 2]])
    at = (skips + 1).repeat(2)
    return np.insert(axis, at, land.ravel()), np.insert(mask, at, False, axis=along)


def regular_region(lon: Floats, lat: Floats, mask: Booleans) -> Region:
    if mask.shape == (len(lat), len(lon)) and np.isfinite(lon).all():
        if not ((np.diff(lon) > 0).all() or (np.diff(lon) < 0).all()):
            lon = np.unwrap(lon, period=360)
        lon, order = _turned(lon)
        lon, mask = _with_land(lon, mask[:, order], 1)
        lat, mask = _with_land(lat, mask, 0)
    return RegularGrid(lon, lat, mask)


def curvilinear_region(lon: Floats, lat: Floats, mask: Booleans) -> Region:
    """The array's own neighbours where those are the true ones, and otherwise the nearest."""
    grid = CurvilinearGrid(lon, lat, mask)
    if grid.is_orderly():
        return grid
    placed = is_placed(lon, lat)
    cells = Cells(np.column_stack([lon[placed], lat[placed]]), is_array=True)
    return grid if cells.kind == "track" else cells.region(mask[placed])
