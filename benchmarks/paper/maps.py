"""Maps of values at scattered points."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import tsss


@dataclass(frozen=True)
class Panel:
    title: str
    values: np.ndarray
    colours: str = "viridis"
    limits: tuple[float, float] | None = None


def _unit_vectors(points):
    return tsss.from_lonlat(*(points if points.shape[1] == 2 else tsss.to_lonlat(points)).T)


def _pixels(points):
    """The point nearest to each one-degree pixel, and whether it is too far away to show."""
    lon, lat = np.meshgrid(np.arange(-179.5, 180), np.arange(-89.5, 90))
    reach = max(1.1 * np.sqrt(4 * np.pi / len(points)), np.radians(0.5))
    distance, nearest = KDTree(_unit_vectors(points)).query(
        tsss.from_lonlat(lon, lat), distance_upper_bound=reach
    )
    return nearest % len(points), np.isinf(distance)


def draw(rows):
    """A figure with a row of maps for each (points, panels)."""
    width = len(rows[0][1])
    figure = Figure(figsize=(3.7 * width, 1.9 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), width, squeeze=False)
    for axes, (points, panels) in zip(grid, rows, strict=True):
        nearest, empty = _pixels(points)
        for axis, panel in zip(axes, panels, strict=True):
            low, high = panel.limits or np.nanpercentile(panel.values, [0.5, 99.5])
            pixels = np.where(empty, np.nan, panel.values[nearest])
            image = axis.imshow(pixels, panel.colours, vmin=low, vmax=high, origin="lower")
            axis.set(xticks=[], yticks=[], facecolor="0.75")
            axis.set_title(panel.title, fontsize="medium")
            figure.colorbar(image, shrink=0.8).ax.tick_params(labelsize="small")
    return figure
