"""Smooths the frames of a grid, as columns in memory. Frames with one mask are fitted together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._select.neighbours import evenly
from .._util.arrays import Booleans, Floats, Integers
from ..domain import Domain
from ..smoother import SphericalSmoother
from .frames import Frames, fit_frames
from .layout import Layout
from .sharing import SharedSearch, learns

# Where masks differ, the fullest frame and this many evenly spaced ones search for all.
SEARCHING_FRAMES = 3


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
        model = fit_frames(points, own, self._domain(inside), self.resolution, self.options)[1]
        shared = SharedSearch.of(model, inside, self.resolution, self.options) if model else None
        return replace(self, shared=shared), model

    def run(self, values: Floats, masks: Booleans) -> tuple[dict[str, Floats], Frames]:
        """The fit and any standard error, as (targets, frames) arrays."""
        points, (targets, placed) = (
            self.layout.points(),
            (self.target or self.layout).placed_points(),
        )
        shape, groups = (len(targets), values.shape[1]), self._groups(masks)
        frames, job = Frames.empty(shape, self.return_std, self.resolution, self.options), self
        if self.shared is None and len(groups) > 1 and learns(self.options):
            counts = np.count_nonzero(masks & ~np.isnan(values), axis=0)
            filled = np.flatnonzero(counts)
            few = np.union1d(filled[evenly(len(filled), SEARCHING_FRAMES)], np.argmax(counts))
            job = self.searched(values[:, few], masks[:, few])[0]
        for group in groups:
            inside = np.asarray(masks[:, group].any(axis=1))
            domain, own = job._domain(inside), points[inside]
            shared = job.shared.options_in(inside, domain, own) if job.shared else None
            frames.smooth(own, values[np.ix_(inside, group)], domain, targets, group, shared)
        results = {}
        for name, columns in (("fit", frames.fit), ("standard_error", frames.error)):
            if columns is not None:
                results[name] = np.full((len(placed), values.shape[1]), np.nan)
                results[name][placed] = columns
                if self.target is None and self.options.get("domain") is None:
                    results[name][~masks] = np.nan
        return results, frames
