"""Smooths xarray fields on regular, curvilinear or unstructured grids."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.imports import optional
from .._util.messages import warn
from ..domain.water import as_mask
from ..smoother import SphericalSmoother
from .cf.attaching import with_grid
from .cf.missing import decoded
from .cf.output import COMPRESSION, completed, result_attributes
from .cf.projections import is_mapping
from .columns import Columns, GridJob
from .frames import has_family
from .layout import Layout, Names, layout_of, rival_positions
from .lazy_grid import has_many_lazy_frames, smooth_lazily
from .masks import aligned, as_data_array, inside_of
from .targets import target_of
from .terms import MAX_VALUES, smooth_with_terms, term_names, term_on_grid

# A mask that keeps less than this share of the values may be the wrong way round.
SUSPECT_SHARE = 0.05


@dataclass(frozen=True)
class GridRequest:
    """The arguments of `smooth_grid`. `pool` holds the variables beside the field in its file.

    `terms` are the data arrays of a regression that are neither there nor coordinates.
    """

    mask: Any = None
    weights: Any = None
    onto: Any = None
    names: Names = (None, None)
    return_std: bool = False
    resolution: float | None = None
    max_distance: Any = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    pool: Mapping[Any, Any] = dataclasses.field(default_factory=dict)
    terms: Mapping[str, Any] = dataclasses.field(default_factory=dict)


def _dataset(field: Any, job: GridJob, request: GridRequest, results: dict[str, Any]) -> Any:
    """The results have the frames' dimensions first."""
    layout, target, is_own = job.layout, job.target or job.layout, job.target is None
    others = [d for d in field.dims if d not in layout.dims]
    coords = {
        name: c.variable
        for name, c in field.coords.items()
        if is_own or (set(c.dims).isdisjoint(layout.dims) and name not in layout.variables)
    }
    coords |= target.variables
    apart = {*others, *target.dims, *(rival_positions(field, layout) if is_own else ())}
    listed = " ".join(
        str(name)
        for name, coordinate in coords.items()
        if name not in apart and not is_mapping(coordinate)
    )
    encoding = {"dtype": field.encoding["dtype"], "coordinates": listed or None, **COMPRESSION}
    mapping = {"grid_mapping": target.mapping} if target.mapping else {}
    variables = {
        name: (
            [*others, *target.dims],
            values,
            mapping | result_attributes(field, name, is_own),
            encoding,
        )
        for name, values in results.items()
    }
    attrs = {k: v for k, v in result_attributes(field, "fit", False).items() if k in field.attrs}
    dataset = optional("xarray", "io").Dataset(variables, coords, attrs)
    dataset = dataset.transpose(*(field.dims if is_own else (*others, *target.dims)))
    if is_own:
        return completed(dataset, request.pool)
    pool = {n: v for n, v in request.pool.items() if set(v.dims).isdisjoint(layout.dims)}
    return completed(dataset, pool | dict(getattr(request.onto, "variables", {})))


def _companions(field: Any, layout: Layout, request: GridRequest) -> list[Any]:
    """The mask and the weights, as variables with some of the field's dimensions, or None."""
    found = []
    for given, read, name in (
        (request.mask, inside_of, "mask"),
        (request.weights, decoded, "sample_weight"),
    ):
        array = given if given is None else read(as_data_array(given, field, layout, name))
        found.append(array if array is None else aligned(array, field, layout, name))
    return found


def _in_memory(job: GridJob, arrays: list[Any]) -> tuple[dict[str, Any], list[SphericalSmoother]]:
    columns = Columns.of(job.layout.size, *(a if a is None else a.values for a in arrays))
    if columns.is_masked:
        valid = ~np.isnan(columns.values)
        if np.count_nonzero(valid & as_mask(columns.masks)) < SUSPECT_SHARE * valid.sum():
            warn("nearly all values lie outside the mask; it must be 1 where the data are")
    results, frames = job.run(columns)
    frames.check()
    if job.target is None:
        results["residual"] = columns.values - results["fit"]
    shape = (*arrays[0].shape[: -len(job.layout.dims)], *(job.target or job.layout).shape)
    return {name: values.T.reshape(shape) for name, values in results.items()}, frames.models


def _term(field: Any, request: GridRequest, name: str) -> Any:
    if name in request.terms:
        return request.terms[name]
    if name in field.coords or name in field.dims:
        return field[name]
    if name not in request.pool:
        known = ", ".join(map(str, {*field.dims, *field.coords, *request.pool} - {field.name}))
        raise ValueError(
            f"there is no coordinate or variable {name!r}, but only {known}; add it with "
            "assign_coords, or pass its dataset as grid"
        )
    return optional("xarray", "io").DataArray(request.pool[name], name=name)


def _with_terms(
    field: Any, job: GridJob, request: GridRequest, arrays: list[Any]
) -> tuple[Any, list[SphericalSmoother]]:
    cells, sizes, target = job.layout.size, arrays[0].sizes, job.target or job.layout
    columns = Columns.of(cells, *(a if a is None else a.values for a in arrays))
    terms = {
        name: term_on_grid(name, _term(field, request, name), sizes).reshape(-1, cells).T
        for name in term_names(request.options)
    }
    results, maps, model = smooth_with_terms(job, columns, terms)
    frame = field.isel({dim: 0 for dim in field.dims if dim not in job.layout.dims}, drop=True)
    frame.encoding = field.encoding
    if job.target is None:
        results["residual"] = columns.values - results["fit"]
    shape = target.shape if job.target else arrays[0].shape
    results = {name: values.T.reshape(shape) for name, values in results.items()}
    dataset = _dataset(frame if job.target else field, job, request, results)
    maps = {
        re.sub(r"\W+", "_", name): values.reshape(target.shape) for name, values in maps.items()
    }
    for name, coefficient in _dataset(frame, job, request, maps).data_vars.items() if maps else ():
        dataset[name] = coefficient.variable
        dataset[name].attrs.pop("units", None)
    if job.target:
        dataset["fit"].attrs["comment"] = "with the other terms at their means, and no offset"
    return dataset, [model]


def smooth_field(field: Any, request: GridRequest) -> tuple[Any, list[SphericalSmoother]]:
    """`smooth_grid` on a decoded field, and the models that it fitted."""
    if request.mask is not None and request.options.get("domain") is not None:
        raise ValueError("both mask and domain are given; pass one")
    if field.size == 0:
        raise ValueError(f"there is no valid data: the field's shape is {dict(field.sizes)}")
    layout, target = layout_of(field, request.names), None
    order = {
        d: field.sizes[d] for d in (*(d for d in field.dims if d not in layout.dims), *layout.dims)
    }
    if request.onto is not None:
        frames = [n for n, c in field.coords.items() if set(c.dims).isdisjoint(layout.dims)]
        taken = {*field.dims, *frames} - {*layout.dims, *layout.variables}
        target = target_of(request.onto, layout, request.names, taken)
    job = GridJob.of(
        layout,
        target,
        request.return_std,
        request.resolution,
        request.max_distance,
        request.options,
    )
    names = term_names(request.options)
    if (names or has_family(request.options)) and field.size > MAX_VALUES:
        raise ValueError(
            f"the field has {field.size:,} values, and the limit for a regression is "
            f"{MAX_VALUES:,}; select fewer frames, or pass Dask's rows to SphericalSmoother"
        )
    is_lazy = has_many_lazy_frames(field, layout.size) and not (
        names or has_family(request.options)
    )
    arrays = [
        array if array is None else (array.chunk() if is_lazy else array.compute()).set_dims(order)
        for array in (field.variable, *_companions(field, layout, request))
    ]
    if names:
        return _with_terms(field, job, request, arrays)
    if not is_lazy:
        results, models = _in_memory(job, arrays)
        return _dataset(field, job, request, results), models
    results, model = smooth_lazily(job, [a if a is None else a.data for a in arrays])
    return _dataset(field, job, request, results).unify_chunks(), [model]


def smooth_grid(
    data_array: Any,
    *,
    mask: Any = None,
    onto: Any = None,
    lon: str | None = None,
    lat: str | None = None,
    return_std: bool = False,
    resolution: float | None = None,
    max_distance: float | str | None = None,
    sample_weight: Any = None,
    grid: Any = None,
    **options: Any,
) -> Any:
    """Smooth a gridded field, frame by frame, without leaking across its missing values.

    Frames with the same domain share a mesh, a penalty and their factorisations. With a learned
    energy, frames with other domains share its search. If Dask holds over eight frames, eight of
    them search now, and the results are lazy.

    Parameters
    ----------
    data_array : xarray.DataArray
        On a regular, projected, curvilinear or unstructured grid, or at stations, with any other
        dimensions. Whatever CF calls missing is missing.
    mask : xarray.DataArray or array_like, optional
        True, 1 or at least half inside the domain, where gaps get filled. It may vary from frame to
        frame, and lie on another grid. By default the domain is where a frame has values.
    onto : xarray.DataArray, xarray.Dataset, (lon, lat), float or str, optional
        Another grid on which to give the fit, or the spacing of one that spans the data, such as
        ``"0.5deg"``. There is then no residual.
    lon, lat : str, optional
        The coordinates, if neither CF attributes nor their names reveal them.
    return_std : bool, default False
        Whether to add the standard error.
    resolution : float, optional
        The mesh's edge length in degrees. By default the mesh is chosen.
    max_distance : float or str, optional
        Results are NaN further than this from a frame's values: degrees, or such as ``"300km"``.
    sample_weight : xarray.DataArray or array_like, optional
        Inverse variances, up to one factor. A value whose weight is 0 or missing is left out.
    grid : xarray.Dataset, optional
        Holds the coordinates or the grid mapping, if the field does not.
    **options
        For `SphericalSmoother`, such as `fwhm`, `noise_fwhm`, `degree`, `penalty` or `domain`.
        `covariates`, `varying` and `offset` name coordinates, or variables of `grid`. One model
        then takes all the frames, and dates count as years.

    Returns
    -------
    xarray.Dataset
        With `fit`, `residual` and, if asked, `standard_error`. A varying term adds its map, as
        `coef_NAME`. With terms and `onto`, the fit is at their means.

    Examples
    --------
    >>> import xarray
    >>> lon, lat = np.arange(0, 360, 10), np.arange(-85, 90, 10)
    >>> field = xarray.DataArray(np.outer(np.cos(lat / 50), lon >= 0), {"lat": lat, "lon": lon})
    >>> list(tsss.smooth_grid(field, resolution=30, degree=4, penalty=0.01))
    ['fit', 'residual']
    """
    if not isinstance(data_array, optional("xarray", "io").DataArray):
        raise ValueError(
            "smooth_grid takes an xarray.DataArray, such as dataset['sst']; not a "
            f"{type(data_array).__name__}"
        )
    if grid is not None and not hasattr(grid, "coords"):
        raise ValueError(f"grid must be an xarray.Dataset, not a {type(grid).__name__}")
    pool = {} if grid is None else getattr(grid, "variables", grid.coords.variables)
    field = data_array if grid is None else with_grid(data_array, pool, (lon, lat))
    request = GridRequest(
        mask, sample_weight, onto, (lon, lat), return_std, resolution, max_distance, options, pool
    )
    return smooth_field(decoded(field), request)[0]
