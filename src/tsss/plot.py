"""Maps of fits, residuals, standard errors and meshes, and selection curves.

Each function draws on `ax`, or on a new figure, and returns the axes. Plain axes show longitude
and latitude. Cartopy's axes show their own projection.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._data.rows import at_points
from ._geometry.extents import bounding_box
from ._geometry.points import Points, as_points, normalised
from ._posterior.prediction import predict, quantile_residuals
from ._util.arrays import Floats, check_integer, evenly
from ._util.imports import LateModule, optional
from ._util.threads import thread_count
from .coordinates import to_lonlat
from .mesh import Mesh, geometry
from .smoother import SphericalSmoother, at_means, fit_of, rows_of

__all__ = [
    "diagnostics",
    "fit",
    "mesh",
    "noise",
    "residual",
    "selection",
    "smoothing",
    "standard_error",
]

Extent = tuple[float, float, float, float]

# A map is this many pixels wide, or half as many on Cartopy's axes, which are slow to project.
_PIXELS = 1000
# It is evaluated in this many strips, so that many responses need little memory.
_STRIPS = 25
# The colours of residuals span this quantile of their size, so that outliers do not set them.
_COLOUR_QUANTILE = 0.99
# Arcs have this many points a radian, which looks smooth, within these limits.
_ARC_POINTS, _ARC_LIMITS = 40, (4, 40)
# They stop this share short of their ends, where a pole has no longitude.
_ARC_INSET = 1e-6
# In degrees. A point that rounding puts just west of the map would be drawn a turn further east.
_WEST_ROUNDING = 1e-9
# A diagnostic draws at most so many residuals.
_MOST_DOTS = 20_000

_special = LateModule("scipy.special")


def _axes(ax: Any) -> Any:
    return (
        ax
        or optional("matplotlib.pyplot", "plot").subplots(figsize=(9, 4.6), layout="constrained")[1]
    )


def _frame(ax: Any, extent: Extent) -> dict[str, Any]:
    """Set plain axes to the extent. Returns the keywords that place lon/lat data on the axes."""
    if hasattr(ax, "projection"):
        return {"transform": optional("cartopy.crs", "plot").PlateCarree()}
    middle = np.radians(np.clip((extent[2] + extent[3]) / 2, -60, 60))
    aspect = 1 / np.cos(middle) if extent[1] - extent[0] < 180 else 1
    ax.set(xlim=extent[:2], ylim=extent[2:], xlabel="Longitude", ylabel="Latitude", aspect=aspect)
    return {}


def _extent(model: SphericalSmoother) -> Extent:
    """Round the triangles that hold data."""
    held = sum(sums.counts for sums in fit_of(model).groups) > 0
    return _mesh_extent(model.mesh_.subset(held))


def _mesh_extent(triangles: Mesh) -> Extent:
    poles = np.array([[lon, lat] for lon in range(0, 360, 10) for lat in (-90, 90)])
    held = poles[triangles.locate(poles)[0] >= 0]
    return bounding_box(
        np.vstack([to_lonlat(triangles.vertices), to_lonlat(geometry(triangles).centres), held]), 0
    )


def _column(model: SphericalSmoother, column: int) -> int:
    return check_integer(column, "column", 0, fit_of(model).n_columns - 1)


def _map(
    model: SphericalSmoother,
    evaluate: Callable[[Floats], Floats],
    label: str,
    ax: Any,
    extent: Extent | None,
    column: int,
    style: dict[str, Any],
) -> Any:
    column, extent = _column(model, column), extent or _extent(model)
    ax = _axes(ax)
    pixels = _PIXELS // 2 if hasattr(ax, "projection") else _PIXELS
    lon, lat = np.linspace(*extent[:2], pixels + 1), np.linspace(*extent[2:], pixels // 2 + 1)
    rows = []
    for y in np.array_split((lat[1:] + lat[:-1]) / 2, _STRIPS):
        points = np.stack(np.meshgrid((lon[1:] + lon[:-1]) / 2, y), axis=-1).reshape(-1, 2)
        rows.append(evaluate(points).reshape(len(y), pixels, -1)[..., column].copy())
    image = ax.pcolormesh(
        lon, lat, np.vstack(rows), **{"rasterized": True} | _frame(ax, extent) | style
    )
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    return ax


def _evaluated(
    model: SphericalSmoother, term: str | int | None, is_error: bool
) -> Callable[[Floats], Floats]:
    maps = model.coef_maps_
    if term is not None:
        if term not in maps:
            raise ValueError(f"term must be one of the varying columns {list(maps)}, not {term!r}")
        evaluate = maps[term].standard_error if is_error else maps[term]
        return lambda points: fit_of(model).masked(as_points(points), evaluate(points))
    return lambda points: at_means(model, points, is_error)[-1]


def fit(
    model: SphericalSmoother,
    ax: Any = None,
    *,
    extent: Extent | None = None,
    column: int = 0,
    term: str | int | None = None,
    **style: Any,
) -> Any:
    """Map the fit, blank outside its domain.

    A regression's is the mean response with the other columns at their means, and no offset.

    Parameters
    ----------
    model : SphericalSmoother
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Plain or Cartopy's. By default a new figure is made.
    extent : (west, east, south, north), optional
        In degrees. By default the map is drawn round the data.
    column : int, default 0
        Which of several responses.
    term : str or int, optional
        A varying column, whose coefficient is to be drawn instead.
    **style
        For Matplotlib's `pcolormesh`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> X = np.random.default_rng(0).uniform([-180, -90], [180, 90], (200, 2))
    >>> y = np.sin(X[:, 1] / 30) + np.random.default_rng(1).normal(0, 0.1, 200)
    >>> model = tsss.SphericalSmoother(tsss.Mesh.octahedron(1), degree=4).fit(X, y)
    >>> ax = tsss.plot.fit(model, extent=(0, 60, 0, 30))
    >>> ax.figure.savefig("fit.png")
    """
    label = "Fit" if term is None else f"Coefficient of {term}"
    return _map(model, _evaluated(model, term, False), label, ax, extent, column, style)


def standard_error(
    model: SphericalSmoother,
    ax: Any = None,
    *,
    extent: Extent | None = None,
    column: int = 0,
    term: str | int | None = None,
    **style: Any,
) -> Any:
    """Map the posterior standard error of what `fit` draws.

    Parameters
    ----------
    model : SphericalSmoother
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Plain or Cartopy's. By default a new figure is made.
    extent : (west, east, south, north), optional
        In degrees. By default the map is drawn round the data.
    column : int, default 0
        Which of several responses.
    term : str or int, optional
        A varying column, whose coefficient is meant.
    **style
        For Matplotlib's `pcolormesh`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    errors = _evaluated(model, term, True)
    return _map(model, errors, "Standard error", ax, extent, column, {"cmap": "magma"} | style)


def _local_factors(model: SphericalSmoother, points: Floats) -> tuple[Floats, Floats]:
    """τ and ω for each column, or NaN where there is no fit."""
    fitted, places = fit_of(model), as_points(points)
    blank = 0 * fitted.link(at_points(places), thread_count())
    stiffness, variance = fitted.model.prior.stiffness(places), fitted.model.noise.variance(places)
    return stiffness[:, None] + blank, 1 / variance[:, None] + blank


def smoothing(
    model: SphericalSmoother, ax: Any = None, *, extent: Extent | None = None, **style: Any
) -> Any:
    """Map how hard a learned energy smooths: the local penalty, as a multiple of `penalty_`.

    It is low where the field has much detail beside its noise. The paper's energy has 1.

    Parameters
    ----------
    model : SphericalSmoother
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Plain or Cartopy's. By default a new figure is made.
    extent : (west, east, south, north), optional
        In degrees. By default the map is drawn round the data.
    **style
        For Matplotlib's `pcolormesh`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """

    def ratios(points: Floats) -> Floats:
        return np.divide(*_local_factors(model, points))

    scale = {} if "norm" in style else {"norm": "log"}
    return _map(
        model, ratios, "Local smoothing", ax, extent, 0, {"cmap": "cividis"} | scale | style
    )


def noise(
    model: SphericalSmoother,
    ax: Any = None,
    *,
    extent: Extent | None = None,
    column: int = 0,
    **style: Any,
) -> Any:
    """Map the standard deviation of the noise in a value of weight 1.

    It varies only under a learned energy. The paper's has `sigma_` everywhere.

    Parameters
    ----------
    model : SphericalSmoother
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Plain or Cartopy's. By default a new figure is made.
    extent : (west, east, south, north), optional
        In degrees. By default the map is drawn round the data.
    column : int, default 0
        Which of several responses.
    **style
        For Matplotlib's `pcolormesh`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """

    def deviations(points: Floats) -> Floats:
        return model.sigma_ / np.sqrt(_local_factors(model, points)[1])

    return _map(model, deviations, "Noise", ax, extent, column, {"cmap": "magma"} | style)


def residual(
    model: SphericalSmoother,
    X: ArrayLike,
    y: ArrayLike,
    ax: Any = None,
    *,
    extent: Extent | None = None,
    column: int = 0,
    **style: Any,
) -> Any:
    """Map values less the fit, as dots.

    Parameters
    ----------
    model : SphericalSmoother
        A fitted model.
    X : array_like of shape (n, 2) or (n, 3)
        The points. All are drawn, so a lazy array is loaded.
    y : array_like of shape (n,) or (n, k)
        Their values.
    ax : matplotlib.axes.Axes, optional
        Plain or Cartopy's. By default a new figure is made.
    extent : (west, east, south, north), optional
        In degrees. By default the map is drawn round the points.
    column : int, default 0
        Which of several responses.
    **style
        For Matplotlib's `scatter`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    column, threads = _column(model, column), thread_count()
    data = rows_of(model, X, y, None)
    fits = predict(fit_of(model), data, threads)[0]
    return _dots(data.points, (data.values - fits)[:, column], "Residual", ax, extent, style)


def _drawable(residuals: Floats) -> Any:
    if not len(rows := np.flatnonzero(np.isfinite(residuals))):
        raise ValueError("there is no residual to draw: y is missing wherever there is a fit")
    return rows


def _dots(
    points: Points,
    errors: Floats,
    label: str,
    ax: Any,
    extent: Extent | None,
    style: dict[str, Any],
) -> Any:
    rows = _drawable(errors)
    lonlat, errors = points.lonlat()[rows], errors[rows]
    ax = _axes(ax)
    extent = extent or bounding_box(lonlat, 0)
    limit = np.quantile(np.abs(errors), _COLOUR_QUANTILE)
    lon = (lonlat[:, 0] - extent[0] + _WEST_ROUNDING) % 360 + extent[0]
    defaults = {
        "cmap": "RdBu_r",
        "vmin": -limit,
        "vmax": limit,
        "linewidths": 0,
        "rasterized": True,
    }
    defaults |= {"s": np.clip(1e5 / len(errors), 0.3, 20)}
    dots = ax.scatter(lon, lonlat[:, 1], c=errors, **defaults | _frame(ax, extent) | style)
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8)
    return ax


def diagnostics(
    model: SphericalSmoother,
    X: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    axes: Any = None,
    *,
    column: int = 0,
) -> Any:
    """Check a model by its quantile residuals, which are standard normal if it is right.

    They are drawn against the normal's quantiles, against the linear predictor, and on a map. Those
    of counts are spread at random over each step. At most 20,000 are drawn.

    Parameters
    ----------
    model : SphericalSmoother
        A fitted model.
    X : array_like
        The rows, as for `SphericalSmoother.fit`.
    y : array_like of shape (n,) or (n, k)
        Their values.
    sample_weight : array_like of shape (n,), optional
        Their weights, or the trials.
    axes : three matplotlib.axes.Axes, optional
        By default a new figure is made.
    column : int, default 0
        Which of several responses.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The three drawn on.
    """
    column, threads = _column(model, column), thread_count()
    data = rows_of(model, X, y, sample_weight)
    eta, residuals = quantile_residuals(fit_of(model), data, column, threads)
    held = _drawable(residuals)
    if axes is None:
        subplots = optional("matplotlib.pyplot", "plot").subplots
        axes = subplots(1, 3, figsize=(13, 3.8), layout="constrained", width_ratios=(1, 1, 1.6))[1]
    ranks = np.unique(np.linspace(0, len(held) - 1, _MOST_DOTS).round().astype(int))
    normal, some = _special.ndtri((ranks + 0.5) / len(held)), held[evenly(len(held), _MOST_DOTS)]
    axes[0].plot(normal, np.sort(residuals[held])[ranks], ".", markersize=3, rasterized=True)
    axes[0].axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    axes[0].set(xlabel="Normal quantile", ylabel="Quantile residual")
    axes[1].plot(eta[some], residuals[some], ".", markersize=2, alpha=0.5, rasterized=True)
    axes[1].axhline(0, color="0.3", linewidth=0.8)
    axes[1].set(xlabel="Linear predictor", ylabel="Quantile residual")
    _dots(data.points[some], residuals[some], "Quantile residual", axes[2], None, {})
    return np.asarray(axes)


def _arcs(triangles: Mesh, west: float) -> tuple[Floats, Floats]:
    """Each edge as (lon, lat) along its great circle, and whether it is on the boundary.

    An edge that leaves one side of the map is drawn again from the other.
    """
    twins = geometry(triangles).twins.ravel()
    once = twins < np.arange(len(twins))
    ends = np.stack([np.roll(triangles.triangles, k, axis=1).ravel()[once] for k in (1, 2)], axis=1)
    share = np.linspace(
        _ARC_INSET,
        1 - _ARC_INSET,
        int(np.clip(_ARC_POINTS * geometry(triangles).sizes.max(), *_ARC_LIMITS)),
    )
    along = normalised(np.column_stack([share, 1 - share]) @ triangles.vertices[ends])
    arcs = to_lonlat(along.reshape(-1, 3)).reshape(len(ends), -1, 2)
    arcs[..., 0] = np.unwrap((arcs[..., 0] - west) % 360 + west, period=360)
    leaves = (np.min(arcs[..., 0], axis=1) < west) * 1 - (np.max(arcs[..., 0], axis=1) > west + 360)
    again = arcs[leaves != 0] + leaves[leaves != 0, None, None] * np.array([360, 0])
    boundary = twins[once] < 0
    return np.vstack([arcs, again]), np.concatenate([boundary, boundary[leaves != 0]])


def mesh(mesh: Mesh, ax: Any = None, *, extent: Extent | None = None, **style: Any) -> Any:
    """Draw a mesh, with its boundary and cuts in bold.

    Parameters
    ----------
    mesh : Mesh
        Such as a model's `mesh_`.
    ax : matplotlib.axes.Axes, optional
        Plain or Cartopy's. By default a new figure is made.
    extent : (west, east, south, north), optional
        In degrees. By default the map is drawn round the mesh.
    **style
        For Matplotlib's `LineCollection`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    ax, extent = _axes(ax), extent or _mesh_extent(mesh)
    arcs, boundary = _arcs(mesh, (extent[0] + extent[1]) / 2 - 180)
    defaults = {"colors": "0.2", "linewidths": np.where(boundary, 1.0, 0.3)}
    lines = optional("matplotlib.collections", "plot").LineCollection
    ax.add_collection(lines(arcs, **defaults | _frame(ax, extent) | style))
    return ax


def selection(model: SphericalSmoother, ax: Any = None, *, column: int = 0) -> Any:
    """Draw the criterion against the penalty, for the eight spaces that scored best.

    When an energy is learned, each space has one point.

    Parameters
    ----------
    model : SphericalSmoother
        A model that chose something.
    ax : matplotlib.axes.Axes, optional
        By default a new figure is made.
    column : int, default 0
        Which of several responses.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table, column = model.selection_, _column(model, column)
    if fit_of(model).criterion is None:
        raise ValueError(
            'there is no selection to draw: all settings were given; try penalty="auto"'
        )
    score, chosen = (
        table[name].reshape(len(table), -1)[:, column if table[name].ndim > 1 else 0]
        for name in ("score", "chosen")
    )
    ax, spaces = _axes(ax), table[["n_triangles", "degree", "homogeneous"]].tolist()
    for space in list(dict.fromkeys(spaces[i] for i in np.lexsort((score, ~chosen))))[:8]:
        rows = np.flatnonzero([other == space for other in spaces])
        rows = rows[np.argsort(table["penalty"][rows])]
        label = f"{space[0]} triangles, d = {space[1]}" + ", direct sum" * (not space[2])
        ax.semilogx(table["penalty"][rows], score[rows], ".-", label=label)
    ax.plot(table["penalty"][chosen], score[chosen], "k*", markersize=12, label="chosen")
    ax.set(xlabel="Penalty λ", ylabel=f"Score ({fit_of(model).criterion})")
    ax.tick_params("x", which="minor", labelrotation=45)
    ax.legend(fontsize="small")
    return ax
