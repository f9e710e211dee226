"""Reads fields and masks from netCDF files."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from .._util.imports import optional
from .._util.names import likeness
from ..domain import Domain
from .layout import Layout
from .lazy_grid import block_sizes

# A field with more values than this is streamed.
STREAMED_VALUES = 10_000_000


def read_dataset(path: Path, *coordinates: str | None) -> Any:
    """Times stay as stored: smoothing needs none, and many calendars cannot be decoded."""
    optional("netCDF4", "io")
    options = {"decode_times": False, "decode_timedelta": False}
    try:
        dataset = optional("xarray", "io").open_dataset(path, engine="netcdf4", **options)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is not a readable netCDF file: {error}") from None
    _refuse_truncated(path, dataset)
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    found = [
        name
        for name, variable in dataset.data_vars.items()
        if name in (*coordinates, *bounds)
        or any(likeness(a, name, variable.attrs) > 1 for a in ("lon", "lat"))
    ]
    return dataset.set_coords(found)


def _refuse_truncated(path: Path, dataset: Any) -> None:
    """The library reads zeros past the end of a classic file, which is never compressed."""
    with open(path, "rb") as file:
        classic = file.read(3) == b"CDF"
    sizes = (
        v.size * np.dtype(v.encoding.get("dtype", "i1")).itemsize
        for v in dataset.variables.values()
    )
    if classic and path.stat().st_size < sum(sizes):
        dataset.close()
        raise ValueError(f"{path} is truncated: it is shorter than the variables that it declares")


def pick_field(dataset: Any, name: str | None, path: Path) -> Any:
    fields = [n for n, v in dataset.data_vars.items() if v.ndim and v.dtype.kind in "biuf"]
    if name is None and len(fields) == 1:
        name = fields[0]
    if name not in fields:
        problem = (
            "name the variable to smooth with --value"
            if name is None
            else f"there is no variable {name!r}"
        )
        raise ValueError(f"{path}: {problem}; it holds {', '.join(map(str, fields)) or 'none'}")
    return dataset[name]


def in_blocks(field: Any, layout: Layout) -> Any:
    """A field that is still in its file, as a Dask array of whole frames if it is large."""
    if field.size <= STREAMED_VALUES or importlib.util.find_spec("dask") is None:
        return field.load()
    others = {name: size for name, size in field.sizes.items() if name not in layout.dims}
    sizes = block_sizes(tuple(others.values()), int(np.prod(layout.shape)))
    return field.chunk(dict(zip(others, sizes, strict=True)))


def read_mask(path: Path) -> Domain:
    """Where a variable is 1 if it holds only 0 and 1, and otherwise wherever it has a value."""
    with read_dataset(path) as dataset:
        masks = [name for name in dataset.data_vars if "mask" in str(name).lower()]
        if len(masks) > 1 or not dataset.data_vars:
            raise ValueError(
                f"{path} must hold one mask, but holds {', '.join(masks) or 'nothing'}"
            )
        field = dataset[(masks or list(dataset.data_vars))[0]].load()
    layout = Layout.of(field)
    values = (
        field.transpose(*layout.dims, ...)
        .values.reshape(int(np.prod(layout.shape)), -1)
        .astype(float)
    )
    valid = np.isfinite(values)
    binary = np.isin(values[valid], (0, 1)).all()
    if not binary and valid.all():
        raise ValueError(
            f"{path}: {field.name} is no mask: it has no missing values, and more than 0 and 1"
        )
    domain = layout.domain((values == 1 if binary else valid).any(axis=1))
    if domain is None:
        raise ValueError(f"{path}: a mask must be on a grid")
    return domain
