"""Regions given by a mask on a grid. A cell joins its four neighbours, but not across a corner."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.nearness import search_tree
from .._geometry.points import MAX_GRID_LONGITUDE, Points, lengths, normalised
from .._util.arrays import Booleans, Floats, Integers, evenly
from .._util.caching import memoised
from .._util.imports import LateModule
from ..coordinates import from_lonlat
from .water import MAX_NODES, TOUCH, TYPICAL_LARGE, Region, Water

# Cells are divided until a triangle's edge spans this many, and until they are nearly flat.
CELLS_PER_EDGE = 3
MAX_CELL = np.radians(3)
# Where a side of a cell that faces land is sampled, in cells from its centre.
OUTWARDS = 0.49
ALONG = (-0.42, 0.0, 0.42)
# A ratio of lengths that is a whole number but for this much is not rounded up.
RATIO_ROUNDING = 1e-3
# A step that is this many times the opposite one leads to a coordinate that is junk.
JUNK_STEP = 5
# Cells this near, in radians, are at one place: it is the rounding of float32.
SAME_PLACE = 1e-7
# Seams and folds lie within this many cells of a grid's edge, counting ghosts and halos.
RIM = 4
# In degrees. A global axis may repeat some columns, but one longer than this goes round twice.
MAX_LONGITUDE_SPAN = 400
# A column within this share of a step of a whole turn repeats the first, and cells that come within
# this share of one close the circle.
REPEAT_SHARE, CLOSING_SHARE = 1 / 4, 1 / 2
# Cells at a pole count as this share of their width at the equator, and not as having none.
MIN_WIDTH = 0.01
# A curvilinear cell reaches this share of its diagonal: half, and some more for its skew.
CELL_REACH = 0.6
# A latitude beyond this is a fill value, and not a pole's in float32.
MAX_LATITUDE = 90.001
# A grid that goes round a pole, and stops within this many steps of it, reaches it.
POLAR_STEPS = 1.6
# In an orderly grid the sides of a cell meet with a sine above this, and no other centre is nearer
# than this share of the shorter. So many cells are tried.
MIN_SINE, MIN_CLEARANCE, TRIED_CELLS = 0.7, 0.7, 30_000

_spatial = LateModule("scipy.spatial")


def is_placed(lon: Floats, lat: Floats) -> Booleans:
    """Models often leave fill values in the coordinates of land."""
    return (np.abs(lon) <= MAX_GRID_LONGITUDE) & (np.abs(lat) <= MAX_LATITUDE)


def _step(forward: Floats, backward: Floats) -> Floats:
    """The step to a neighbour, or the opposite one mirrored where coordinates on land are junk."""
    ahead, behind = lengths(forward), lengths(backward)
    junk = ~(ahead > 0) | ((ahead > JUNK_STEP * behind) & (behind > 0))
    return np.nan_to_num(np.where(junk[..., None], -backward, forward))


def _with_ghosts(xyz: Floats, mask: Booleans) -> tuple[Floats, Integers]:
    """Positions and node numbers (-1 on land), with a ring of cells beyond the grid's edges.

    A ghost or a masked halo cell that lands on a real cell takes its number. That closes the
    seam of a periodic grid, a pole, and the fold of a tripolar grid alike.
    """
    padded = np.pad(xyz, [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
    numbers = np.pad(
        np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1), 1, constant_values=-1
    )
    reach = np.full(numbers.shape, SAME_PLACE)
    for edge, inner in ((0, 1), (-1, -2)):
        for at, source in (
            ((edge, slice(None)), (inner, slice(None))),
            ((slice(None), edge), (slice(None), inner)),
        ):
            reach[at] += lengths(padded[at] - padded[source]) / 2
    rim = np.ones(numbers.shape, dtype=bool)
    rim[RIM:-RIM, RIM:-RIM] = False
    rim[rim] = np.isfinite(padded[rim]).all(axis=1) & (lengths(padded[rim]) > 0)
    padded[rim] = normalised(padded[rim])
    real, open_ = rim & np.pad(np.ones_like(mask), 1), rim & (numbers < 0)
    if real.sum() > 1:
        distance, found = _spatial.KDTree(padded[real]).query(padded[open_], k=2)
        matches = np.where(
            distance <= np.minimum(reach[open_], distance[:, 0] + SAME_PLACE)[:, None],
            numbers[real][found],
            -1,
        )
        numbers[open_] = matches.max(axis=1)
    return padded, numbers


class Grid(Region):
    """`spacing` is a typical large step along each of the mask's two axes, in radians."""

    mask: Booleans
    spacing: Floats
    # The radius of a shore disc, in cell widths along the shore and across it.
    reach: tuple[float, float]

    @abstractmethod
    def _positions(self, rows: Floats, columns: Floats) -> Floats:
        """Unit vectors at fractional indices."""

    def water(self, size: float) -> Water:
        spans = []
        for axis in (0, 1):
            used = np.flatnonzero(self.mask.any(axis=1 - axis))
            spans.append(np.arange(max(used[0] - 1, 0), min(used[-1] + 2, self.mask.shape[axis])))
        factors = np.ceil(self.spacing / min(size / CELLS_PER_EDGE, MAX_CELL) - RATIO_ROUNDING)
        excess = np.sqrt(max(factors.prod() * len(spans[0]) * len(spans[1]) / MAX_NODES, 1))
        factors = np.maximum(factors / excess, 1).astype(int)
        rows, columns = (
            (span[:, None] + (np.arange(f) + 0.5) / f - 0.5).ravel()
            for span, f in zip(spans, factors, strict=True)
        )
        mask = self.mask[np.ix_(*spans)].repeat(factors[0], axis=0).repeat(factors[1], axis=1)
        xyz = self._positions(rows, columns)
        padded, numbers = _with_ghosts(xyz, mask)
        shore = self._shore(padded, numbers, mask)
        grain = float((self.spacing / factors).max())
        return Water.with_shore(xyz[mask], _links(numbers.astype(np.int32)), *shore, grain)

    def _shore(
        self, padded: Floats, numbers: Integers, mask: Booleans
    ) -> tuple[Floats, Floats, Integers]:
        points, radii, owners = [], [], []
        for di, dj in ((0, 1), (0, -1), (1, 0), (-1, 0)):
            beside = numbers[1 + di :, 1 + dj :][: mask.shape[0], : mask.shape[1]]
            i, j = (index + 1 for index in np.nonzero(mask & (beside < 0)))
            centre = padded[i, j]
            ahead, behind, left, right = (
                padded[i + a, j + b] - centre
                for a, b in ((di, dj), (-di, -dj), (dj, di), (-dj, -di))
            )
            out, sides = _step(ahead, behind), (_step(left, right), _step(right, left))
            width = np.maximum(lengths(sides[0]), lengths(sides[1]))
            radius = self.reach[0] * width + self.reach[1] * lengths(out)
            for along in ALONG:
                points.append(centre + OUTWARDS * out + abs(along) * sides[along > 0])
                radii.append(radius)
                owners.append(numbers[i, j])
        return normalised(np.vstack(points)), np.concatenate(radii), np.concatenate(owners)


def _links(numbers: Integers) -> Integers:
    """Neighbours, and the diagonals of blocks of four, which keep distances true."""
    a, b, c, d = numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, :-1], numbers[1:, 1:]
    across, down = (a >= 0) & (b >= 0), (a >= 0) & (c >= 0)
    block = across & down & (d >= 0)
    pairs = ((a, b, across), (a, c, down), (a, d, block), (b, c, block))
    return np.vstack([np.column_stack([p[keep], q[keep]]) for p, q, keep in pairs])


def _extended(axis: Floats) -> Floats:
    return np.pad(axis, 1, "reflect", reflect_type="odd")


def _edges(axis: Floats) -> Floats:
    extended = _extended(axis)
    return (extended[1:] + extended[:-1]) / 2


def _check_axis(axis: Floats, name: str) -> None:
    steps = np.diff(axis)
    if len(axis) < 2:
        raise ValueError(f"{name} needs at least two values, to give the cells a size")
    if not ((steps > 0).all() or (steps < 0).all()):
        at = int(np.argmax(~(steps * steps[0] > 0))) + 1
        raise ValueError(
            f"{name} is not monotonic: {axis[at - 1]:g} is followed by {axis[at]:g} at index {at}; "
            "sort the axis and the mask with it"
        )


class RegularGrid(Grid):
    """Cells reach halfway to their neighbours, in longitude and in latitude."""

    kind = "regular grid"
    reach = (0.25, 0.05)  # Enough to meet the next sample along, and to cross the side.

    def __init__(self, lon: Floats, lat: Floats, mask: Booleans) -> None:
        if mask.shape != (len(lat), len(lon)):
            hint = "; transpose it" if mask.shape == (len(lon), len(lat)) else ""
            raise ValueError(
                f"mask has shape {mask.shape}, which does not match the axes: (lat, lon) is "
                f"{(len(lat), len(lon))}{hint}"
            )
        from_lonlat(0, lat)
        if not np.abs(lon).max() <= MAX_GRID_LONGITUDE:
            raise ValueError("lon has values that are NaN or look like metres; convert to degrees")
        if not ((np.diff(lon) > 0).all() or (np.diff(lon) < 0).all()):
            lon = np.unwrap(lon, period=360)  # Such as 170, 180, -170.
        _check_axis(lon, "lon")
        _check_axis(lat, "lat")
        east, north = (slice(None, None, 1 if axis[1] > axis[0] else -1) for axis in (lon, lat))
        lon, lat, mask = lon[east], lat[north], mask[north, east]
        once = lon < lon[0] + 360 - REPEAT_SHARE * np.diff(lon).min()
        if lon[-1] - lon[0] > MAX_LONGITUDE_SPAN or once.sum() < 2:
            raise ValueError(
                "lon is not monotonic, or goes more than once round the globe; sort it"
            )
        # A repeated end column is the same place as the first.
        merged = mask[:, once]
        repeats = min(len(lon) - once.sum(), once.sum())
        merged[:, :repeats] |= mask[:, ~once][:, :repeats]
        self.lon, self.lat, self.mask = lon[once], lat, merged
        self._lon_edges, self._lat_edges = _edges(self.lon), _edges(lat)
        is_round = np.ptp(self._lon_edges) > 360 - CLOSING_SHARE * np.diff(lon).min()
        if is_round:
            self._lon_edges[-1] = self._lon_edges[0] + 360
        heights = np.diff(np.sin(np.radians(self._lat_edges.clip(-90, 90))))
        self.area = float(heights @ self.mask @ np.radians(np.diff(self._lon_edges)))
        for end, pole in ((0, -90), (-1, 90)):
            if is_round and abs(pole - lat[end]) <= POLAR_STEPS * np.diff(lat)[end]:
                self._lat_edges[end] = pole * max(self._lat_edges[end] / pole, 1)
        widest = np.cos(np.radians(np.abs(lat[self.mask.any(axis=1)]).min()))
        steps = [np.quantile(np.diff(axis), TYPICAL_LARGE) for axis in (lat, self.lon)]
        self.spacing = np.radians(steps) * [1, max(widest, MIN_WIDTH)]

    def state(self) -> dict[str, NDArray[Any]]:
        return {"lon": self.lon, "lat": self.lat, "mask": self.mask}

    def cells(self, angles: Floats) -> tuple[Booleans, Integers, Integers]:
        """Whether each longitude and latitude is on the grid, and its row and column."""
        lon, lat = angles.T
        lon = (lon - self._lon_edges[0]) % 360 + self._lon_edges[0]
        inside = (lon <= self._lon_edges[-1] + TOUCH) & (
            np.abs(lat - lat.clip(*self._lat_edges[[0, -1]])) < TOUCH
        )
        row = np.searchsorted(self._lat_edges[1:-1], lat, side="right")
        return inside, row, np.searchsorted(self._lon_edges[1:-1], lon, side="right")

    def contains(self, points: Points) -> Booleans:
        inside, row, column = self.cells(points.angles())
        return inside & self.mask[row, column]

    def _positions(self, rows: Floats, columns: Floats) -> Floats:
        lat, lon = (
            np.radians(np.interp(at, np.arange(-1, len(axis) + 1), _extended(axis)))
            for at, axis in ((rows, self.lat), (columns, self.lon))
        )
        lat = lat.clip(-np.pi / 2, np.pi / 2)
        ring = np.column_stack([np.cos(lon), np.sin(lon), np.ones(len(lon))])
        return np.column_stack([np.cos(lat), np.cos(lat), np.sin(lat)])[:, None] * ring


class CurvilinearGrid(Grid):
    """A point is in the cell with the nearest centre, if it is within that cell's reach."""

    kind = "curvilinear grid"
    reach = (CELL_REACH, CELL_REACH)

    def __init__(self, lon: Floats, lat: Floats, mask: Booleans) -> None:
        if not lon.shape == lat.shape == mask.shape or min(mask.shape) < 2:
            raise ValueError(
                f"lon {lon.shape}, lat {lat.shape} and mask {mask.shape} do not match: on a "
                "curvilinear grid they have one shape, of at least 2 × 2"
            )
        self.lon, self.lat, self.mask = lon, lat, mask
        placed = mask | (is_placed(lon, lat) & (np.abs(lat) <= 90))
        self._xyz = np.full((*mask.shape, 3), np.nan)
        self._xyz[placed] = from_lonlat(lon[placed], lat[placed])
        self._steps = []
        for axis in (0, 1):
            ahead = np.diff(self._xyz, axis=axis, append=np.nan)
            behind = -np.diff(self._xyz, axis=axis, prepend=np.nan)
            self._steps.append((_step(ahead, behind) - _step(behind, ahead)) / 2)
        self.spacing = np.array([np.quantile(lengths(s[mask]), TYPICAL_LARGE) for s in self._steps])
        self.area = float(lengths(np.cross(self._steps[0][mask], self._steps[1][mask])).sum())
        if not self.area > 0:
            raise ValueError("lon and lat give the cells no area; are they 2-D grids in degrees?")

    def state(self) -> dict[str, NDArray[Any]]:
        return {"lon": self.lon, "lat": self.lat, "mask": self.mask}

    @memoised
    def _cells(self) -> tuple[Any, Floats]:
        """A tree of the centres and ghosts, and the reach of each: none for land."""
        padded, numbers = _with_ghosts(self._xyz, self.mask)
        reach = np.pad(CELL_REACH * np.hypot(*map(lengths, self._steps)) * self.mask, 1)
        keep = np.isfinite(padded).all(axis=2) & ((numbers < 0) | np.pad(self.mask, 1))
        return search_tree(padded[keep]), np.where(numbers < 0, -1, reach + TOUCH)[keep]

    def contains(self, points: Points) -> Booleans:
        tree, reach = self._cells
        distance, cell = tree.query(points.unit_vectors(), distance_upper_bound=reach.max() + TOUCH)
        return distance <= reach[np.minimum(cell, len(reach) - 1)]

    def is_orderly(self) -> bool:
        """Whether cells are nearly rectangles that neither overlap nor leave holes between them."""
        rim = np.ones(self.mask.shape, dtype=bool)
        rim[RIM:-RIM, RIM:-RIM] = False
        return self._is_square() and self._is_clear(self.mask & ~rim) and self._is_tight(rim)

    def _is_square(self) -> bool:
        down, across = (step[self.mask] for step in self._steps)
        is_square = lengths(np.cross(down, across)) >= MIN_SINE * lengths(down) * lengths(across)
        # A tripolar grid has a few singular cells.
        return bool(np.count_nonzero(~is_square) <= 2 * RIM)

    def _is_clear(self, cells: Booleans) -> bool:
        """Whether the nearest centre to each of these is its neighbour in the array."""
        rows, columns = (at[evenly(len(at), TRIED_CELLS)] for at in np.nonzero(cells))
        xyz = self._xyz[rows, columns]
        beside = [self._xyz[rows + i, columns + j] for i, j in ((0, 1), (0, -1), (1, 0), (-1, 0))]
        steps = lengths(np.array(beside) - xyz)
        nearest = self._cells[0].query(xyz, [2])[0][:, 0]
        return not (nearest < MIN_CLEARANCE * np.fmin.reduce(steps)).any()

    def _is_tight(self, rim: Booleans) -> bool:
        """Whether it holds its centres and the corners between them, also round a pole."""
        wet = np.where(self.mask[..., None], self._xyz, np.nan)
        corners = wet[:-1, :-1] + wet[:-1, 1:] + wet[1:, :-1] + wet[1:, 1:]
        places = [
            wet[rim],
            corners[rim[1:, 1:]],
            corners.reshape(-1, 3)[:: rim.size // TRIED_CELLS + 1],
        ]
        for ring, inner in (
            (wet[0], wet[1]),
            (wet[-1], wet[-2]),
            (wet[:, 0], wet[:, 1]),
            (wet[:, -1], wet[:, -2]),
        ):
            middle = ring.mean(axis=0)
            if (lengths(ring - middle) < POLAR_STEPS * lengths(ring - inner)).all():
                places.append(middle[None])
        xyz = np.vstack(places)
        return bool(self.contains(Points(normalised(xyz[np.isfinite(xyz[:, 0])]))).all())

    def _positions(self, rows: Floats, columns: Floats) -> Floats:
        i, j = np.rint(rows).astype(int), np.rint(columns).astype(int)
        down, across = (step[np.ix_(i, j)] for step in self._steps)
        moved = (rows - i)[:, None, None] * down + (columns - j)[:, None] * across
        return normalised(self._xyz[np.ix_(i, j)] + moved)
