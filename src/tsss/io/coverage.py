"""The domain that a field's cells make: where missing cells are land, and where they are gaps."""

from typing import NamedTuple

import numpy as np

from .._geometry.nearness import search_tree, within
from .._util.arrays import Booleans, Floats, Integers, evenly
from .._util.caching import memoised
from .._util.imports import LateModule
from .._util.messages import warn
from ..coordinates import from_lonlat
from ..domain import Domain
from ..domain.cells import Cells
from .layout import Layout

# A patch of fewer cells than this is a speck, too small to smooth by itself. It takes this many
# specks to show anything.
SPECK, MANY_SPECKS = 10, 40
# Missing cells are gaps if specks hold this share of the values, or if being missing has less than
# this correlation between neighbours. Along coasts it is above 0.5 even on coarse grids.
STRANDED_SHARE, RANDOM_CORRELATION = 0.1, 0.2
# Otherwise, this many specks of either kind for each value are worth a warning.
DOUBTFUL_SPECKS = 0.05
# Gaps reach as far as this quantile of the distance from a value to its `SPECK` nearest, as so many
# values show it.
GAP_QUANTILE, SAMPLE = 0.95, 5000
_ADVICE = "say what is land with mask= or domain= (--mask, --domain), and the gaps get filled too"

_ndimage = LateModule("scipy.ndimage")


def _correlation(first: Booleans, second: Booleans) -> float:
    share = (first.mean() + second.mean()) / 2
    return float(((first & second).mean() - share**2) / (share - share**2)) if 0 < share < 1 else 1


class _Pattern(NamedTuple):
    """The sizes of the patches with values and without, and how alike neighbours are in that."""

    patches: Integers
    holes: Integers
    correlation: float

    @property
    def is_random(self) -> bool:
        return self.correlation < RANDOM_CORRELATION

    @property
    def _specks(self) -> int:
        return int(np.sum(self.patches < SPECK) + np.sum(self.holes < SPECK))

    @property
    def is_gappy(self) -> bool:
        stranded = self.patches[self.patches < SPECK]
        if stranded.sum() > STRANDED_SHARE * self.patches.sum():
            return len(stranded) >= (SPECK if self.is_random else MANY_SPECKS)
        return self.is_random and self._specks >= MANY_SPECKS

    @property
    def is_doubtful(self) -> bool:
        return bool(self._specks >= max(MANY_SPECKS, DOUBTFUL_SPECKS * self.patches.sum()))


def _is_ordered(axis: Floats) -> bool:
    return any(
        (steps > 0).all() or (steps < 0).all()
        for steps in (np.diff(axis), np.diff(np.unwrap(axis, period=360)))
    )


class Coverage:
    """Masks have a row for each cell of the layout, and are False where one has no position."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._placed = layout, layout.placed()
        self._shape = tuple(size for size in layout.shape if size > 1)

    @memoised
    def _cells(self) -> Cells:
        return Cells(self._layout.points()[self._placed], is_array=len(self._shape) > 1)

    @memoised
    def _is_grid(self) -> bool:
        """Whether it has two dimensions that `Domain.from_mask` takes."""
        layout = self._layout
        if len(self._shape) != 2:
            return False
        if layout.is_regular:
            return bool(self._placed.all()) and _is_ordered(layout.lon) and _is_ordered(layout.lat)
        # Some rows show whether the cells have an area. Samples within a track's records have none.
        start = int(np.argmax(self._placed))
        rows = slice(start, start + max(SAMPLE * 4, 8 * self._shape[1]))
        return Cells(layout.points()[rows][self._placed[rows]], is_array=True).kind != "track"

    @property
    def _kind(self) -> str:
        if self._layout.is_scattered:
            return "track"
        return "mesh" if self._is_grid else self._cells.kind

    def _in_array(self, valid: Booleans) -> _Pattern:
        grid, placed = valid.reshape(self._shape), self._placed.reshape(self._shape)
        ends = []
        for axis in range(grid.ndim):
            along, both = np.moveaxis(grid, axis, 0), np.moveaxis(placed, axis, 0)
            both = both[1:] & both[:-1]
            ends.append(np.array([along[1:][both], along[:-1][both]]))
        patches, holes = (
            np.bincount(_ndimage.label(m)[0].ravel())[1:] for m in (grid, placed & ~grid)
        )
        return _Pattern(patches, holes, _correlation(*np.hstack(ends)))

    def _pattern(self, valid: Booleans) -> _Pattern:
        """The array's neighbours are quick to ask, but only a regular grid's are surely true."""
        if len(self._shape) > 1:
            pattern = self._in_array(valid)
            if self._layout.is_regular or not (pattern.is_gappy or pattern.is_doubtful):
                return pattern
        cells, has_value = self._cells, valid[self._placed]
        return _Pattern(
            cells.patches(has_value),
            cells.patches(~has_value),
            _correlation(*cells.pairs(has_value)),
        )

    def _near(self, valid: Booleans) -> Booleans:
        xyz = from_lonlat(*self._layout.points()[self._placed].T)
        sites, near = xyz[valid[self._placed]], np.zeros_like(valid)
        chords = search_tree(sites).query(sites[evenly(len(sites), SAMPLE)], [SPECK])[0]
        near[self._placed] = within(xyz, sites, float(np.quantile(chords, GAP_QUANTILE)))
        return near

    def with_gaps(self, valid: Booleans) -> Booleans:
        """The cells with values, and the missing ones that are plainly no land."""
        if self._kind == "track" or valid[self._placed].all():
            return valid
        pattern = self._pattern(valid)
        if pattern.is_random and self._kind == "scatter":
            return self._placed
        if pattern.is_gappy:
            warn(
                "the missing cells look like gaps in the sampling, so the fit reaches across "
                f"those near values; {_ADVICE}"
            )
            return self._placed if pattern.is_random else self._near(valid)
        if self._kind == "scatter":
            warn(
                f"the points without values lie together, and are taken for land; if not, {_ADVICE}"
            )
        elif pattern.is_doubtful:
            warn(f"missing cells are taken for land, but many are specks; if gaps, {_ADVICE}")
        return valid

    def domain(self, inside: Booleans) -> Domain | None:
        """None for the whole sphere."""
        layout, mask = self._layout, inside[self._placed]
        if self._kind == "track":
            return None
        if self._is_grid:
            lon, lat = (
                a if layout.is_regular else a.reshape(self._shape) for a in (layout.lon, layout.lat)
            )
            return Domain.from_mask(lon, lat, inside.reshape(self._shape))
        if mask.all() and (self._kind == "scatter" or self._cells.is_global()):
            return None
        return Domain(self._cells.region(mask))
