"""Files of named arrays: netCDF and Zarr with their groups, and HEALPix maps."""

import importlib.util
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._util.formats import GRIDS, is_compressed, opened, readable_format
from .._util.imports import optional
from .._util.messages import warn
from .cf.attaching import with_grid, with_neighbours
from .cf.output import COMPRESSION, for_a_file
from .cf.positions import score
from .cf.references import base_name, named_by, references
from .classic import lacking_bytes
from .healpix import read_healpix, write_healpix
from .layout import Layout, Names
from .lazy_grid import block_sizes

# A field with more values than this is streamed.
STREAMED_VALUES = 10_000_000
# Numbers stay as stored, for `cf.missing`. Times do too: many calendars cannot be decoded.
_RAW = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
# An error lists this many variables.
LISTED = 40


def _listed(names: list[str]) -> str:
    return (", ".join(names[:LISTED]) or "none") + ", and more" * (len(names) > LISTED)


@dataclass(frozen=True)
class Source:
    """An open file. Paths of groups and variables have no slash at either end."""

    path: Path
    groups: dict[str, Any]

    @property
    def attrs(self) -> dict[Any, Any]:
        return dict(self.groups[""].attrs)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """The libraries find a damaged chunk only when they come to it."""
        try:
            yield
        except RuntimeError as error:
            raise ValueError(f"{self.path} is truncated or damaged ({error})") from None

    def _variables(self) -> dict[str, Any]:
        return {
            f"{group}/{name}".lstrip("/"): variable
            for group, dataset in self.groups.items()
            for name, variable in dataset.variables.items()
        }

    def pool(self, near: str = "", first: tuple[str | None, ...] = ()) -> dict[str, Any]:
        """All variables by their bare names. Of namesakes, the nearest to a path is meant."""
        variables, near_groups = self._variables(), near.split("/")[:-1]
        paths = [
            os.path.normpath(os.path.join("/", *near_groups, p))[1:] for p in filter(None, first)
        ]
        paths += [path.strip("/") for path in filter(None, first)]

        def distance(path: str) -> tuple[bool, int, int]:
            groups = path.split("/")[:-1]
            shared = sum(
                groups[:depth] == near_groups[:depth] for depth in range(1, len(near_groups) + 1)
            )
            return path not in paths, -shared, len(groups)

        pool: dict[str, Any] = {}
        for path in sorted(variables, key=distance):
            pool.setdefault(base_name(path), variables[path])
        return pool

    def fields(self, names: tuple[str | None, ...] = ()) -> list[str]:
        """The variables that hold data, and neither describe others nor have those names."""
        variables = self._variables()
        parts = {base_name(name) for name in names if name}
        parts |= {
            base_name(n)
            for v in variables.values()
            for referred in references(v).values()
            for n in referred
        }
        return [
            path
            for path, variable in variables.items()
            if variable.ndim
            and variable.dtype.kind in "biuf"
            and {"sample_dimension", "instance_dimension"}.isdisjoint(variable.attrs)
            and base_name(path) not in (*parts, *variable.dims)
            and max(score(axis, base_name(path), variable) for axis in ("lon", "lat")) < 2
        ]

    def find(self, name: str | None, option: str, names: tuple[str | None, ...] = ()) -> str:
        """The path of the variable that is named, or of the only field."""
        fields, paths = self.fields(names), list(self._variables())
        if name is None:
            found, problem = fields, f"name the variable with {option}"
        else:
            found = (
                [p for p in paths if p == name.strip("/")]
                or [p for p in paths if base_name(p) == name]
                or [p for p in paths if p.lower() == name.lower()]
            )
            problem = (
                f"name one of its {name}s in full" if found else f"there is no variable {name!r}"
            )
        if len(found) != 1:
            raise ValueError(f"{self.path}: {problem}; it holds {_listed(found or fields)}")
        return found[0]

    def pool_of(self, path: str, names: Names) -> dict[str, Any]:
        variable = self._variables()[path]
        return self.pool(
            path, (*names, *(n for key in references(variable) for n in named_by(variable, key)))
        )

    def field(self, path: str, names: Names = (None, None), grid: "Source | None" = None) -> Any:
        """As it is stored, with all its coordinates."""
        group, _, name = path.rpartition("/")
        # xarray attaches the coordinates of every variable, if their dimensions fit.
        field = self.groups[group][name].reset_coords(drop=True)
        if field.dtype.kind not in "biuf":
            raise ValueError(
                f"{self.path}: {path} holds no numbers; it has {_listed(self.fields())}"
            )
        pool = self.pool_of(path, names)
        field = with_neighbours(field, pool, (None, None) if grid else names)
        if grid:
            field = with_grid(field, grid.pool(first=names), names)
        elif absent := [
            n
            for n in named_by(field, "coordinates")
            if base_name(n) not in pool and re.search("lon|lat", n, re.I)
        ]:
            warn(
                f"{path} names the coordinates {' and '.join(absent)}, which {self.path} lacks; if "
                "its axes are only nominal, give the file that has them with --grid"
            )
        field.encoding |= {k: v for k, v in self.attrs.items() if k == "featureType"}
        return field

    def grid(self, name: str | None, names: Names) -> Any:
        """A dataset that has the grid of the named variable, or the file's main one."""
        if name is not None:
            field = self.field(path := self.find(name, "FILE:NAME"), names)
            pool = self.pool_of(path, names)
            parts = {n for c in field.coords.values() for n in named_by(c, "bounds") if n in pool}
            return field.to_dataset(name="field").assign({n: pool[n] for n in parts})
        sizes: dict[Any, int] = {}
        fitting = {
            key: variable
            for key, variable in self.pool(first=names).items()
            if all(sizes.setdefault(dim, size) == size for dim, size in variable.sizes.items())
        }
        return optional("xarray", "io").Dataset(fitting)


def _open_groups(path: Path, kind: str, stack: ExitStack) -> dict[str, Any]:
    xarray, target = optional("xarray", "io"), path
    if kind == "Zarr":
        stores = optional("zarr.storage", "zarr")
        store = stores.ZipStore(path, mode="r") if path.is_file() else path
        options = {"engine": "zarr", "consolidated": False}
    else:
        optional("netCDF4", "io")
        if is_compressed(path):
            target = Path(stack.enter_context(tempfile.TemporaryDirectory()), "unpacked.nc")
            with opened(path) as packed, open(target, "wb") as file:
                shutil.copyfileobj(packed, file)
        store, options = target, {"engine": "netcdf4"}
    try:
        groups = xarray.open_groups(store, **options, **_RAW)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is not a readable {kind} file, and may be truncated or damaged: {error}"
        ) from None
    for dataset in groups.values():
        stack.callback(dataset.close)
    if kind == "netCDF" and lacking_bytes(target):
        raise ValueError(f"{path} is truncated: it ends before its variables do; copy it again")
    return {name.strip("/"): dataset for name, dataset in groups.items()}


@contextmanager
def open_source(path: Path, role: str) -> Iterator[Source]:
    kind = readable_format(path, GRIDS, role)
    with ExitStack() as stack:
        yield Source(
            path, {"": read_healpix(path)} if kind == "HEALPix" else _open_groups(path, kind, stack)
        )


def in_blocks(field: Any, layout: Layout) -> Any:
    """A field that is still in its file, as a Dask array of whole frames if it is large."""
    if field.size <= STREAMED_VALUES or importlib.util.find_spec("dask") is None:
        return field.load()
    others = {name: size for name, size in field.sizes.items() if name not in layout.dims}
    sizes = block_sizes(tuple(others.values()), layout.size)
    return field.chunk(dict(zip(others, sizes, strict=True)))


def write_grid(dataset: Any, path: Path, kind: str, attrs: dict[Any, Any]) -> None:
    """`attrs` are the file's global attributes."""
    if kind == "HEALPix":
        write_healpix(dataset, path)
        return
    dataset = for_a_file(dataset).assign_attrs(attrs)
    if kind == "netCDF":
        optional("netCDF4", "io")
        dataset.to_netcdf(path, engine="netcdf4")
        return
    optional("zarr", "zarr")
    for variable in dataset.variables.values():
        variable.encoding = {k: v for k, v in variable.encoding.items() if k not in COMPRESSION}
    # Version 2 is the one that the netCDF library and older Zarr read.
    dataset.to_zarr(path, mode="w-", zarr_format=2, consolidated=True)
