"""Smooths the frames of a grid, as columns in memory. Frames with one mask are fitted together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._util.arrays import Booleans, Floats, Integers, evenly
from ..domain import Domain
from ..smoother import SphericalSmoother
from .frames import Frames, fit_frames
from .layout import Layout
from .sharing import SharedSearch, learns, symptoms

# Where masks differ, the fullest frame and this many evenly spaced ones search for all.
SEARCHING_FRAMES = 3


def varies(values: Floats, masks: Booleans) -> Booleans:
    """Which frames have two values that differ."""
    low = np.fmin.reduce(values, axis=0, where=masks, initial=np.inf)
    return low < np.fmax.reduce(values, axis=0, where=masks, initial=-np.inf)


@dataclass(frozen=True)
class GridJob:
    """Values and masks are (cells, frames). `target` is None for the field's own grid."""

    layout: Layout
    target: Layout | None
    return_std: bool
    resolution: float | None
    options: dict[str, Any]
    shared: SharedSearch | None = None

    def _domain(self, inside: Booleans) -> Domain | None:
        if (given := self.options.get("domain")) is not None:
            return given
        if self.shared and np.array_equal(inside, self.shared.inside):
            return self.shared.domain
        return self.layout.domain(inside)

    def _groups(self, masks: Booleans) -> list[Integers]:
        groups: dict[bytes, list[int]] = {}
        for frame, pattern in enumerate(np.packbits(masks, axis=0).T):
            groups.setdefault(b"" if self.options.get("domain") else pattern.tobytes(), []).append(
                frame
            )
        return [np.array(group) for group in groups.values() if masks[:, group].any()]

    def searched(
        self, values: Floats, masks: Booleans
    ) -> tuple["GridJob", SphericalSmoother | None]:
        """With the search of these frames for all to share, and their model."""
        inside = np.asarray(masks.any(axis=1))
        if not inside.any():
            return self, None
        points, own = self.layout.points()[inside], np.where(masks, values, np.nan)[inside]
        filled, model = fit_frames(points, own, self._domain(inside), self.resolution, self.options)
        if model is None:
            return self, None
        found = symptoms(model, points, own[:, filled])
        shared = SharedSearch.of(model, inside, found, self.resolution, self.options)
        return replace(self, shared=shared), model

    def _smooth(
        self, frames: Frames, group: Integers, inside: Booleans, values: Floats, targets: Floats
    ) -> None:
        """Frames with one mask. Those that the shared search does not suit get their own."""
        domain, points = self._domain(inside), self.layout.points()[inside]
        if self.shared and (chosen := self.shared.options_in(inside, domain, points)):
            filled, model = fit_frames(points, values, domain, None, self.options | chosen)
            if model is None:
                return
            group, values = group[filled], values if filled.all() else values[:, filled]
            if not (misfits := self.shared.misfits(model, points, values)).all():
                frames.record(model, targets, group)
            group, values = group[misfits], values[:, misfits]
        if len(group):
            frames.smooth(points, values, domain, targets, group)

    def run(self, values: Floats, masks: Booleans) -> tuple[dict[str, Floats], Frames]:
        """The fit and any standard error, as (targets, frames) arrays."""
        targets, placed = (self.target or self.layout).placed_points()
        shape, groups = (len(targets), values.shape[1]), self._groups(masks)
        frames, job = Frames.empty(shape, self.return_std, self.resolution, self.options), self
        if self.shared is None and len(groups) > 1 and learns(self.options):
            able = np.flatnonzero(varies(values, masks))
            if len(able) > 1:
                fullest = able[np.argmax(np.count_nonzero(masks & ~np.isnan(values), axis=0)[able])]
                few = np.union1d(able[evenly(len(able), SEARCHING_FRAMES)], fullest)
                job = self.searched(values[:, few], masks[:, few])[0]
        for group in groups:
            inside = np.asarray(masks[:, group].any(axis=1))
            job._smooth(frames, group, inside, values[np.ix_(inside, group)], targets)
        results = {}
        for name, columns in (("fit", frames.fit), ("standard_error", frames.error)):
            if columns is not None:
                results[name] = np.full((len(placed), values.shape[1]), np.nan)
                results[name][placed] = columns
                if self.target is None and self.options.get("domain") is None:
                    results[name][~masks] = np.nan
        return results, frames
