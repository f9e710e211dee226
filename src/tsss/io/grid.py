"""Smooths xarray fields on regular, curvilinear or unstructured grids."""

from typing import Any

import numpy as np

from .._util.arrays import as_floats
from .._util.imports import optional
from ..domain.water import as_mask
from ..smoother import SphericalSmoother
from .columns import GridJob
from .frames import Frames
from .layout import Layout
from .lazy_grid import has_many_lazy_frames, smooth_lazily

# Attributes that describe the stored values, and would be wrong of the results.
_STALE = ("valid_min", "valid_max", "valid_range", "actual_range")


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


def _aligned(mask: Any, field: Any, layout: Layout, is_lazy: bool) -> Any:
    """The mask, with the field's dimensions."""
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
        mask = xarray.align(mask, field, join="exact")[0]
        return (mask.chunk() if is_lazy else mask).broadcast_like(field)
    except ValueError as error:
        raise ValueError(
            f"mask does not match the field's grid {dict(field.sizes)}: {error}"
        ) from None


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
    attrs = {name: value for name, value in field.attrs.items() if name not in _STALE}
    label, variables = attrs.get("long_name", field.name or "field"), {}
    for name, values in results.items():
        own = attrs
        if name != "fit":
            own = {k: v for k, v in attrs.items() if k != "standard_name"}
            own["long_name"] = f"{name.replace('_', ' ')} of {label}"
        variables[name] = ([*others, *target.dims], values, own)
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
    job = GridJob(layout, None if onto is None else target, return_std, resolution, options)
    is_lazy = has_many_lazy_frames(field, int(np.prod(layout.shape)))
    mask = None if mask is None else _aligned(mask, field, layout, is_lazy)
    if is_lazy:
        Frames.empty((0, 0), return_std, resolution, options)  # Refuses bad options now.
        values, flags = (
            a if a is None else a.transpose(*others, *layout.dims).data for a in (field, mask)
        )
        results, model = smooth_lazily(job, values, flags)
        dataset = _dataset(field, layout, target, others, results)
        return dataset.unify_chunks(), [model]
    values = as_floats(_as_columns(field, layout, others), str(field.name or "the field"))
    masks = ~np.isnan(values) if mask is None else as_mask(_as_columns(mask, layout, others))
    results, frames = job.run(values, masks)
    frames.check()
    if onto is None:
        results["residual"] = values - results["fit"]
    shape = (*(field.sizes[d] for d in others), *target.shape)
    results = {name: columns.T.reshape(shape) for name, columns in results.items()}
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

    Frames with the same domain share a mesh, a penalty and their factorisations. With a learned
    energy, frames with other domains share its search. If Dask holds over eight frames, eight of
    them search now, and the results are lazy.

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
