"""Smooths xarray fields on regular, curvilinear or unstructured grids."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._geometry.points import MAX_GRID_LONGITUDE
from .._util.arrays import Booleans, Floats, as_floats
from .._util.imports import LateModule, optional
from .._util.names import likeness
from ..coordinates import from_lonlat
from ..domain import Domain
from ..domain.water import as_mask
from ..mesh import Mesh
from ..smoother import SphericalSmoother
from .frames import Frames

# Attributes that describe the stored values, and would be wrong of the results.
_STALE = ("valid_min", "valid_max", "valid_range", "actual_range")
# A latitude beyond this is a fill value, and not a pole's in float32.
MAX_LATITUDE = 90.001
# Cells that agree to this many decimals of a radian, or 6 m on the Earth, are at one place.
PLACE_DECIMALS = 6
# Cells whose hull has this many of the sphere's 12.57 steradians make a global grid.
GLOBAL_AREA = 12

_spatial = LateModule("scipy.spatial")


def _find(field: Any, axis: str, given: str | None) -> Any:
    listed = ", ".join(map(str, field.coords)) or "none"
    if given is not None:
        if given not in field.coords:
            raise ValueError(f"there is no coordinate {given!r}; the coordinates are {listed}")
        return field.coords[given]
    scores = {name: likeness(axis, name, c.attrs) for name, c in field.coords.items() if c.ndim}
    best = [name for name, score in scores.items() if score == max(*scores.values(), 1)]
    if len(best) != 1:
        found = "several coordinates could be" if best else "no coordinate looks like"
        raise ValueError(
            f"{found} the {'longitude' if axis == 'lon' else 'latitude'} among {listed}; name it "
            f"with {axis}= (--{axis}), in degrees"
        )
    return field.coords[best[0]]


def _degrees(coordinate: Any) -> Floats:
    values = as_floats(coordinate.values, str(coordinate.name)).astype(float)
    return np.degrees(values) if str(coordinate.attrs.get("units")).startswith("rad") else values


@dataclass
class Layout:
    """A field's horizontal grid: its two coordinates, and their dimensions in order."""

    lon: Any
    lat: Any
    dims: tuple[Any, ...]

    @classmethod
    def of(cls, field: Any, lon: str | None = None, lat: str | None = None) -> "Layout":
        x, y = _find(field, "lon", lon), _find(field, "lat", lat)
        if x.ndim == y.ndim == 1 and x.dims != y.dims:
            return cls(x, y, (y.dims[0], x.dims[0]))
        if set(x.dims) != set(y.dims) or x.ndim > 2 or x.name == y.name:
            raise ValueError(
                f"{x.name} {x.dims} and {y.name} {y.dims} must be two axes, or share one or two "
                "dimensions; select one time if they vary with it"
            )
        return cls(x, y.transpose(*x.dims), x.dims)

    @property
    def is_regular(self) -> bool:
        return self.lon.dims != self.lat.dims

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.lat.size, self.lon.size) if self.is_regular else self.lon.shape

    def points(self) -> Floats:
        lon, lat = _degrees(self.lon), _degrees(self.lat)
        return np.stack(np.meshgrid(lon, lat) if self.is_regular else (lon, lat), axis=-1).reshape(
            -1, 2
        )

    def placed_points(self) -> tuple[Floats, Booleans]:
        """The points that have a position: models often leave fill values in those of land."""
        points = self.points()
        placed = (np.abs(points[:, 0]) <= MAX_GRID_LONGITUDE) & (
            np.abs(points[:, 1]) <= MAX_LATITUDE
        )
        return points[placed], placed

    def domain(self, inside: Booleans) -> Domain | None:
        if len(self.dims) == 2:
            return Domain.from_mask(
                _degrees(self.lon), _degrees(self.lat), inside.reshape(self.shape)
            )
        points = self.points()
        placed = inside | np.isfinite(points).all(axis=1)
        if inside[placed].all():
            return None
        # Points without cells own what is nearest to them.
        xyz = from_lonlat(*points[placed].T)
        mesh = Mesh.from_vertices(np.unique(xyz.round(PLACE_DECIMALS), axis=0))
        mask = np.zeros(len(mesh.vertices), dtype=bool)
        mask[_spatial.KDTree(mesh.vertices).query(xyz[inside[placed]])[1]] = True
        return (
            Domain.from_surface(mesh.vertices, mesh.triangles, mask)
            if mesh.area > GLOBAL_AREA
            else None
        )


def _decoded(field: Any) -> Any:
    """With fill values and scaling applied, if they have not been. Times are left alone."""
    xarray = optional("xarray", "io")
    if not isinstance(field, xarray.DataArray):
        raise ValueError(
            "smooth_grid takes an xarray.DataArray, such as dataset['sst']; not a "
            f"{type(field).__name__}"
        )
    if not {"_FillValue", "missing_value", "scale_factor", "add_offset"} & set(field.attrs):
        return field
    dataset = xarray.Dataset({"field": field.variable})
    decoded = xarray.decode_cf(
        dataset, decode_times=False, decode_timedelta=False, decode_coords=False
    )
    return xarray.DataArray(decoded["field"].variable, field.coords, name=field.name)


def _as_columns(field: Any, layout: Layout, others: list[Any]) -> Any:
    return field.transpose(*layout.dims, *others).values.reshape(int(np.prod(layout.shape)), -1)


def _mask_columns(mask: Any, field: Any, layout: Layout, others: list[Any]) -> Booleans:
    xarray = optional("xarray", "io")
    try:
        if not isinstance(mask, xarray.DataArray):
            dims = (
                field.dims
                if np.ndim(mask) == field.ndim
                else [d for d in field.dims if d in layout.dims]
            )
            mask = xarray.DataArray(mask, dims=dims)
        mask = mask.squeeze([d for d in mask.dims if d not in field.dims], drop=True)
        mask = xarray.align(mask, field, join="exact")[0].broadcast_like(field)
    except ValueError as error:
        raise ValueError(
            f"mask does not match the field's grid {dict(field.sizes)}: {error}"
        ) from None
    return as_mask(_as_columns(mask, layout, others))


def _target(onto: Any, layout: Layout) -> Layout:
    xarray = optional("xarray", "io")
    if isinstance(onto, tuple | list):
        lon, lat = (np.asarray(axis) for axis in onto)
        names = [(c.name,) if lon.ndim == 1 else ("y", "x") for c in (layout.lon, layout.lat)]
        onto = xarray.Dataset(
            coords={
                layout.lon.name: (names[0], lon, {"units": "degrees_east"}),
                layout.lat.name: (names[1], lat, {"units": "degrees_north"}),
            }
        )
    return Layout.of(onto)


def _dataset(
    field: Any, layout: Layout, target: Layout, others: list[Any], results: dict[str, Any]
) -> Any:
    xarray = optional("xarray", "io")
    coords = {
        n: c.variable
        for n, c in field.coords.items()
        if target is layout or not set(c.dims) & set(layout.dims)
    }
    if target is not layout:
        coords |= {c.name: c.variable for c in (target.lon, target.lat)}
    dims, shape = [*target.dims, *others], [*target.shape, *(field.sizes[d] for d in others)]
    attrs = {name: value for name, value in field.attrs.items() if name not in _STALE}
    label, variables = attrs.get("long_name", field.name or "field"), {}
    for name, columns in results.items():
        own = attrs
        if name != "fit":
            own = {k: v for k, v in attrs.items() if k != "standard_name"}
            own["long_name"] = f"{name.replace('_', ' ')} of {label}"
        variables[name] = (dims, columns.reshape(shape), own)
    order = field.dims if target is layout else (*others, *target.dims)
    return xarray.Dataset(variables, coords, attrs).transpose(*order)


def smooth_field(
    field: Any,
    mask: Any,
    onto: Any,
    names: tuple[str | None, str | None],
    return_std: bool,
    resolution: float | None,
    options: dict[str, Any],
) -> tuple[Any, list[SphericalSmoother]]:
    """`smooth_grid`, and the models that it fitted."""
    field, given = _decoded(field), options.get("domain")
    if mask is not None and given is not None:
        raise ValueError("both mask and domain are given; pass one")
    layout = Layout.of(field, *names)
    target = layout if onto is None else _target(onto, layout)
    others = [d for d in field.dims if d not in layout.dims]
    values = as_floats(_as_columns(field, layout, others), str(field.name or "the field"))
    masks = ~np.isnan(values) if mask is None else _mask_columns(mask, field, layout, others)
    points, (targets, placed) = layout.points(), target.placed_points()
    frames = Frames.empty((len(targets), values.shape[1]), return_std, resolution, options)
    groups: dict[bytes, list[int]] = {}
    for frame, pattern in enumerate(np.packbits(masks, axis=0).T):
        groups.setdefault(b"" if given else pattern.tobytes(), []).append(frame)
    for group in map(np.array, groups.values()):
        inside = np.asarray(masks[:, group].any(axis=1))
        if inside.any():
            domain = given or layout.domain(inside)
            frames.smooth(points[inside], values[np.ix_(inside, group)], domain, targets, group)
    frames.check()

    results = {}
    for name, columns in (("fit", frames.fit), ("standard_error", frames.error)):
        if columns is not None:
            results[name] = np.full((len(placed), values.shape[1]), np.nan)
            results[name][placed] = columns
            if onto is None and given is None:
                results[name][~masks] = np.nan
    if onto is None:
        results["residual"] = values - results["fit"]
    return _dataset(field, layout, target, others, results), frames.models


def smooth_grid(
    data_array: Any,
    *,
    mask: Any = None,
    onto: Any = None,
    lon: str | None = None,
    lat: str | None = None,
    return_std: bool = False,
    resolution: float | None = None,
    **options: Any,
) -> Any:
    """Smooth a gridded field, frame by frame, without leaking across its missing values.

    Frames with the same domain share a mesh, a penalty and their factorisations.

    Parameters
    ----------
    data_array : xarray.DataArray
        On a regular, curvilinear or unstructured grid, with any other dimensions.
    mask : xarray.DataArray or array_like of bool, optional
        True inside the domain, where gaps get filled. By default, wherever a frame has values.
    onto : xarray.DataArray, xarray.Dataset or (lon, lat), optional
        Another grid on which to give the fit. There is then no residual.
    lon, lat : str, optional
        The coordinates, if neither CF attributes nor their names reveal them.
    return_std : bool, default False
        Whether to add the standard error.
    resolution : float, optional
        The mesh's edge length in degrees. By default the mesh is chosen.
    **options
        For `SphericalSmoother`, such as `degree`, `penalty`, `per_column` or `domain`.

    Returns
    -------
    xarray.Dataset
        With `fit`, `residual` and, if asked, `standard_error`.

    Examples
    --------
    >>> import xarray
    >>> lon, lat = np.arange(0, 360, 10), np.arange(-85, 90, 10)
    >>> field = xarray.DataArray(np.outer(np.cos(lat / 50), lon >= 0), {"lat": lat, "lon": lon})
    >>> list(tsss.smooth_grid(field, resolution=30, degree=4, penalty=0.01))
    ['fit', 'residual']
    """
    return smooth_field(data_array, mask, onto, (lon, lat), return_std, resolution, options)[0]
