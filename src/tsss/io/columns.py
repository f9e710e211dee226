"""Smooths the frames of a grid, as columns in memory. Frames with one mask are fitted together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._geometry.nearness import within
from .._util.arrays import Booleans, Floats, Integers, as_floats, evenly
from .._util.distances import in_degrees
from .._util.messages import warn
from ..coordinates import from_lonlat
from ..domain import Domain
from ..smoother import SphericalSmoother
from .coverage import Coverage
from .frames import Frames, Sample, fit_frames, has_family
from .layout import Layout
from .meshes import GLOBAL_RESOLUTION, surroundings
from .sharing import SharedSearch, learns, symptoms

# Where masks differ, the fullest frame and this many evenly spaced ones search for all.
SEARCHING_FRAMES = 3


@dataclass(frozen=True)
class Columns:
    """(cells, frames) arrays. Unless the user gave the masks, they say where there are values."""

    values: Floats
    masks: Booleans
    weights: Floats | None
    is_masked: bool

    @classmethod
    def of(cls, cells: int, values: Any, mask: Any, weights: Any) -> "Columns":
        """From arrays of one shape, whose last dimensions are the grid's."""
        frames = as_floats(values, "the field").reshape(-1, cells).T
        masks = ~np.isnan(frames) if mask is None else np.asarray(mask, bool).reshape(-1, cells).T
        if weights is not None:
            weights = as_floats(weights, "sample_weight").reshape(-1, cells).T
            weights = np.where(np.isnan(frames) | ~masks, 0, weights)
            if (bad := (weights < 0) | np.isinf(weights)).any():
                raise ValueError(
                    f"{bad.sum()} weights are negative or infinite, such as {weights[bad][0]:g}; "
                    "a weight of 0 leaves a value out"
                )
        return cls(frames, masks, weights, mask is not None)

    def __getitem__(self, frames: Any) -> "Columns":
        weights = None if self.weights is None else self.weights[:, frames]
        return Columns(self.values[:, frames], self.masks[:, frames], weights, self.is_masked)

    def used(self) -> Booleans:
        used = self.masks & ~np.isnan(self.values)
        return used if self.weights is None else used & (self.weights > 0)

    def varies(self) -> Booleans:
        """Which frames have two values that differ."""
        low = np.fmin.reduce(self.values, axis=0, where=self.used(), initial=np.inf)
        return low < np.fmax.reduce(self.values, axis=0, where=self.used(), initial=-np.inf)

    def sample(self, points: Floats, inside: Booleans, frames: Integers) -> Sample:
        """Of frames that are fitted together, with the mean of their weights."""
        at: Any = np.ix_(inside, frames)
        values = self.values[at]
        if self.is_masked:
            values[~self.masks[at]] = np.nan
        if self.weights is None:
            return Sample(points[inside], values, None)
        weights = np.nan_to_num(self.weights[at])
        values[weights == 0] = np.nan
        counts = np.count_nonzero(weights, axis=1)
        return Sample(points[inside], values, weights.sum(axis=1, dtype=float) / counts.clip(1))


def _alike(keys: Any) -> list[Integers]:
    """The positions of each distinct key."""
    groups: dict[Any, list[int]] = {}
    for position, key in enumerate(keys):
        groups.setdefault(key, []).append(position)
    return [np.array(group) for group in groups.values()]


def _patterns(masks: Booleans) -> list[bytes]:
    return [pattern.tobytes() for pattern in np.packbits(masks, axis=0).T]


def _same_weights(weights: Floats, group: Integers) -> list[Integers]:
    """Frames whose weights agree wherever both have one."""
    kinds: list[tuple[Floats, list[int]]] = []
    for frame in group:
        frame_weights = np.nan_to_num(weights[:, frame])
        for known, members in kinds:
            if ((known == frame_weights) | (known == 0) | (frame_weights == 0)).all():
                np.maximum(known, frame_weights, out=known)
                members.append(frame)
                break
        else:
            kinds.append((frame_weights, [frame]))
    return [np.array(members) for _, members in kinds]


@dataclass(frozen=True)
class GridJob:
    """`target` is None for the field's own grid, and `max_distance` is in radians."""

    layout: Layout
    coverage: Coverage
    target: Layout | None
    return_std: bool
    resolution: float | None
    max_distance: float | None
    options: dict[str, Any]
    shared: SharedSearch | None = None

    @classmethod
    def of(
        cls,
        layout: Layout,
        target: Layout | None,
        return_std: bool,
        resolution: float | None,
        max_distance: object,
        options: dict[str, Any],
    ) -> "GridJob":
        Frames.empty((0, 0), return_std, resolution, options)  # Refuses bad options now.
        if not layout.placed().any():
            raise ValueError("no value has a position: all are empty, or metres or fill values")
        limit = (
            None if max_distance is None else np.radians(in_degrees(max_distance, "max_distance"))
        )
        return cls(layout, Coverage(layout), target, return_std, resolution, limit, options)

    def domain_of(self, inside: Booleans, is_masked: bool) -> Domain | None:
        if (given := self.options.get("domain")) is not None:
            return given
        if self.shared and np.array_equal(inside, self.shared.inside):
            return self.shared.domain
        domain = self.coverage.domain(inside if is_masked else self.coverage.with_gaps(inside))
        resolution = self.resolution
        if domain is None and self.target and resolution and resolution < GLOBAL_RESOLUTION:
            both = [layout.points()[layout.placed()] for layout in (self.layout, self.target)]
            return surroundings(np.vstack(both), resolution)
        return domain

    def _groups(self, columns: Columns) -> list[Integers]:
        is_one = self.options.get("domain") is not None
        groups = _alike([0] * columns.masks.shape[1] if is_one else _patterns(columns.masks))
        if has_family(self.options):
            groups = list(np.arange(columns.masks.shape[1])[:, None])
        elif columns.weights is not None:
            groups = [alike for group in groups for alike in _same_weights(columns.weights, group)]
        return [group for group in groups if columns.masks[:, group].any()]

    def placed_only(self, columns: Columns) -> Columns:
        """Warns of the values that cannot be used."""
        placed = self.layout.placed()
        if columns.weights is not None and (count := np.isnan(columns.weights[placed]).sum()):
            warn(f"{count} values have no weight, and are left out")
        if placed.all():
            return columns
        if count := np.count_nonzero(columns.used()[~placed]):
            warn(f"{count} values have no position, and are left out")
        return replace(columns, masks=columns.masks & placed[:, None])

    def searched(self, columns: Columns) -> tuple["GridJob", SphericalSmoother | None]:
        """With the search of these frames for all to share, and their model."""
        inside = np.asarray(columns.masks.any(axis=1))
        if not inside.any():
            return self, None
        sample = columns.sample(self.layout.points(), inside, np.arange(columns.masks.shape[1]))
        domain = self.domain_of(inside, columns.is_masked)
        filled, model = fit_frames(sample, domain, self.resolution, self.options)
        if model is None:
            return self, None
        found = symptoms(model, sample.points, sample.values[:, filled])
        shared = SharedSearch.of(model, inside, found, self.resolution, self.options)
        return replace(self, shared=shared), model

    def _smooth(self, frames: Frames, group: Integers, columns: Columns, targets: Floats) -> None:
        """Frames with one mask. Those that the shared search does not suit get their own."""
        inside = np.asarray(columns.masks[:, group].any(axis=1))
        sample = columns.sample(self.layout.points(), inside, group)
        domain = self.domain_of(inside, columns.is_masked)
        if self.shared and (chosen := self.shared.options_in(inside, domain, sample.points)):
            filled, model = fit_frames(sample, domain, None, self.options | chosen)
            if model is None:
                return
            group, sample = group[filled], sample.of_columns(filled)
            if not (misfits := self.shared.misfits(model, sample.points, sample.values)).all():
                frames.record(model, targets, group)
            group, sample = group[misfits], sample.of_columns(misfits)
        if len(group):
            frames.smooth(sample, domain, targets, group)

    def near(self, target: Layout, points: Floats) -> Booleans:
        """Which of its cells are within `max_distance` of the points."""
        found = target.placed().copy()
        if self.max_distance is not None:
            places = from_lonlat(*target.points()[found].T)
            found[found] = within(places, from_lonlat(*points.T), self.max_distance)
        return found

    def _blank_far(self, frames: Frames, columns: Columns, targets: Floats, limit: float) -> None:
        used, places, points = columns.used(), from_lonlat(*targets.T), self.layout.points()
        if (domain := self.options.get("domain")) is not None:
            rows = np.flatnonzero(used.any(axis=1))
            used[rows[~domain.contains(points[rows])]] = False
        for group in _alike(_patterns(used)):
            far = ~within(places, from_lonlat(*points[used[:, group[0]]].T), limit)
            for result in (frames.fit, frames.error):
                if result is not None:
                    result[np.ix_(far, group)] = np.nan

    def run(self, columns: Columns) -> tuple[dict[str, Floats], Frames]:
        """The fit and any standard error, as (targets, frames) arrays."""
        target, columns = self.target or self.layout, self.placed_only(columns)
        placed, count = target.placed(), columns.values.shape[1]
        targets, groups, job = target.points()[placed], self._groups(columns), self
        frames = Frames.empty((len(targets), count), self.return_std, self.resolution, self.options)
        if (
            self.shared is None
            and len(groups) > 1
            and learns(self.options)
            and not has_family(self.options)
        ):
            able = np.flatnonzero(columns.varies())
            if len(able) > 1:
                fullest = able[np.argmax(np.count_nonzero(columns.used(), axis=0)[able])]
                few = np.union1d(able[evenly(len(able), SEARCHING_FRAMES)], fullest)
                job = self.searched(columns[few])[0]
        for group in groups:
            job._smooth(frames, group, columns, targets)
        if self.max_distance is not None:
            self._blank_far(frames, columns, targets, self.max_distance)
        results = {}
        for name, values in (("fit", frames.fit), ("standard_error", frames.error)):
            if values is not None:
                results[name] = np.full((len(placed), count), np.nan)
                results[name][placed] = values
                if self.target is None and self.options.get("domain") is None:
                    results[name][~columns.masks] = np.nan
        return results, frames
