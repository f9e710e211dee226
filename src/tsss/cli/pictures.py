"""The picture of a fit."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import plot
from .._geometry.extents import bounding_box
from .._geometry.nearness import within
from .._util.distances import in_degrees
from .._util.imports import optional
from ..coordinates import from_lonlat
from ..smoother import fit_of
from .results import Smoothed

# The map reaches beyond the data by this share of their extent, and by this many degrees at least.
MARGIN, LEAST_MARGIN = 0.02, 1e-3
# In inches: each map's size. And the dots to an inch.
WIDTH, HEIGHT, DPI = 9, 4.4, 130
# Where no domain shows where the data are, up to this many are drawn as dots.
MOST_DOTS = 5000


def new_figure(path: Path) -> Any:
    figure = optional("matplotlib.figure", "plot").Figure(layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot {path} must end in an image format, such as .png or .pdf")
    return figure


def _blank_far(image: Any, points: Any, max_distance: str) -> None:
    corners, values = np.asarray(image.get_coordinates()), image.get_array()
    centres = from_lonlat(*((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2).T)
    near = within(centres, from_lonlat(*points.T), np.radians(in_degrees(max_distance, "it")))
    image.set_array(np.ma.masked_where(~near.reshape(values.shape), values))
    image.autoscale()


def draw(figure: Any, path: Path, smoothed: Smoothed, max_distance: str | None) -> None:
    """The first model, or on a cortex each hemisphere's, and any varying coefficients."""
    points, extent = smoothed.points, None
    firsts = {named.name: named.model for named in reversed(smoothed.models)}
    shown = [
        (name, firsts[name]) for name in dict.fromkeys(named.name for named in smoothed.models)
    ]
    shown = shown[: 2 if points is None else 1]
    panels = [(*pair, term) for pair in shown for term in (None, *pair[1].coef_maps_)]
    if points is not None:
        west, east, south, north = bounding_box(points, 0)
        extent = bounding_box(points, max(MARGIN * max(east - west, north - south), LEAST_MARGIN))
    figure.set_size_inches(WIDTH, HEIGHT * len(panels))
    for (name, model, term), ax in zip(
        panels, figure.subplots(len(panels), squeeze=False)[:, 0], strict=True
    ):
        plot.fit(model, ax, extent=extent, term=term).set_title(name, parse_math=False)
        if points is not None and fit_of(model).domain is None and len(points) <= MOST_DOTS:
            lon = (points[:, 0] - ax.get_xlim()[0]) % 360 + ax.get_xlim()[0]
            ax.scatter(lon, points[:, 1], s=2, c="k", linewidths=0)
        if max_distance:
            _blank_far(ax.collections[0], points, max_distance)
    figure.savefig(path, dpi=DPI)
