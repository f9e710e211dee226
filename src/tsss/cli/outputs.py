"""The files that a command writes: all or none, and never over an input."""

import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .._util.atomic import atomic
from .._util.formats import GRIDS, SURFACES, named_format, split_member
from .._util.imports import optional
from .._util.messages import warn

# Names that promise a format which is never written.
_UNWRITTEN = re.compile(
    r"\.(tiff?|grib?2?|grb2?|shp|gpkg|(geo)?json|png|zip|asc|nc\.(gz|bz2))$", re.I
)
_PACKAGES = {
    "netCDF": ("netCDF4", "io"),
    "Zarr": ("zarr", "zarr"),
    "HEALPix": ("astropy", "healpix"),
    "Parquet": ("pyarrow", "tables"),
}


def beside(path: Path, tag: str) -> Path:
    """a.func.gii becomes a_TAG.func.gii."""
    ends = re.search(
        r"(\.(func|shape|time|dtseries|dscalar))?\.(gii|nii)(\.gz)?$|\.\w+$|$", path.name
    )
    stem = path.name[: ends.start() if ends else None]
    return path.with_name(f"{stem}_{tag}{path.name[len(stem) :]}")


def output_format(path: Path, kind: str, is_gridded: bool) -> str:
    """For an input of that kind. Where the name says nothing, it is CSV or netCDF."""
    named = named_format(path)
    if kind in SURFACES:
        if named == kind or (named is None and kind == "FreeSurfer"):
            return kind
        raise ValueError(
            f"the output is {kind}, like the input, which the name {path} does not fit"
        )
    if _UNWRITTEN.search(path.name) or (is_gridded and path.suffix == ".xyz"):
        if is_gridded:
            named = "other"
        else:
            warn(f"{path} is written as CSV, whatever its name says")
    allowed = (*GRIDS, "CSV", "Parquet") if is_gridded else ("CSV", "Parquet")
    if named is not None and named not in allowed:
        advice = "a grid: end it in .nc, .zarr, .csv or .parquet"
        if not is_gridded:
            advice = "a table: end it in .csv or .parquet; a grid takes smooth --onto 0.5deg"
        raise ValueError(f"the name {path} does not fit the output, which is {advice}")
    if (written := named or allowed[0]) in _PACKAGES:
        optional(*_PACKAGES[written])
    return written


class Outputs(ExitStack):
    """Puts the files in place on leaving, if nothing was raised."""

    def __init__(self, inputs: list[Any]) -> None:
        super().__init__()
        self._inputs = [split_member(path)[0] for path in inputs if path]
        for shapes in [path for path in self._inputs if path.suffix.lower() == ".shp"]:
            self._inputs += map(shapes.with_suffix, (".dbf", ".shx", ".prj", ".cpg"))
        self.paths: list[Path] = []

    def draft(self, path: Path) -> Path:
        """The scratch path at which to write an output."""
        real = Path(os.path.realpath(path))
        for other in filter(Path.exists, self._inputs):
            is_nested = other.resolve() in real.parents or real in other.resolve().parents
            if is_nested or (path.exists() and path.samefile(other)):
                raise ValueError(
                    f"{path} is an input, and is never overwritten; choose another name"
                )
        if str(real) in map(os.path.realpath, self.paths):
            raise ValueError(f"{path} is named for two outputs; choose another name")
        self.paths.append(path)
        return self.enter_context(atomic(path, is_store=named_format(path) == "Zarr"))
