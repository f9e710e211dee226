"""Per-vertex values in any container, and the way back into one like it."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._util.arrays import Floats, Integers, as_floats
from ..._util.imports import optional
from .opening import Morphometry
from .sides import Side
from .surfaces import Surface

LABEL_MAP = "data is a label map, whose numbers only name regions and cannot be smoothed"
CIFTI_KINDS = (
    "dtseries",
    "dscalar",
    "dlabel",
    "dconn",
    "dpconn",
    "pdconn",
    "pconn",
    "pscalar",
    "ptseries",
)
# NIfTI-1 counts no further along an axis.
MAX_NIFTI_AXIS = 32767


@dataclass(frozen=True)
class Hemisphere:
    """The `rows` of values that lie at the `vertices` of a surface. Its `size` may be unknown."""

    rows: slice
    vertices: Integers
    size: int | None
    side: Side


class Resampled(NamedTuple):
    """(vertices, frames) values on another surface, and which of those are cortex."""

    surface: Surface
    values: Floats
    inside: Any


def with_provenance(metadata: Any) -> dict[str, str]:
    """What Workbench recorded of the input becomes the parent's."""
    entries = dict(metadata or {})
    if "Provenance" in entries or "ProgramProvenance" in entries:
        entries.pop("WorkingDirectory", None)
        parents = entries.get("Provenance"), entries.get("ParentProvenance")
        entries["ParentProvenance"] = "\n\n".join(filter(None, parents))
        entries |= {"Provenance": "smoothed by tsss", "ProgramProvenance": f"tsss {_core.version}"}
    return entries


def error_name(name: str) -> str:
    return f"standard error of {name}" if name else "standard error"


class VertexData(ABC):
    """(rows, frames) `values`.

    Attributes
    ----------
    is_series : bool
        Whether the frames are of one series, and not unrelated maps.
    is_spare : bool
        Whether nobody else holds the values, so that results may replace them.
    dtype : type
        Of the results.
    """

    values: Floats
    hemispheres: list[Hemisphere]
    is_series, is_spare = True, False
    dtype: Any = np.float32

    def _hold(self, values: Any, side: Side) -> None:
        self.values = as_floats(values, "data").reshape(len(values), -1)
        self.hemispheres = [Hemisphere(slice(None), np.arange(len(values)), len(values), side)]

    @abstractmethod
    def like(self, values: Floats, is_error: bool) -> Any:
        """New values for the same rows, with the metadata that still hold."""

    def resampled(self, values: Floats, parts: list[Resampled | None], is_error: bool) -> Any:
        """Each hemisphere's new values. `values` serve for the rows that have none."""
        assert parts[0] is not None
        return self.like(parts[0].values, is_error)

    def check_name(self, path: Path) -> None:
        """Refuse a name that claims another kind of file."""
        claim = re.search(r"\.(\w+)\.(gii|nii)(\.gz)?$", path.name)
        if claim and claim[1] in (*CIFTI_KINDS, "surf", "label", "coord", "topo"):
            raise ValueError(f"the output is no {claim[1]} file, as the name {path} says")

    def write(self, result: Any, path: Path) -> None:
        result.to_filename(path)


class ArrayData(VertexData):
    """An array, or FreeSurfer's morphometry."""

    dtype = np.float64

    def __init__(self, image: Any, side: Side) -> None:
        array, self._faces = image if isinstance(image, Morphometry) else (image, 0)
        values = as_floats(array, "data")
        if values.ndim not in (1, 2):
            raise ValueError(
                f"data must have shape (vertices,) or (vertices, frames), not {values.shape}"
            )
        self._frames = values.shape[1:]
        self._hold(values, side)

    def like(self, values: Floats, is_error: bool) -> Any:
        return values.reshape(len(values), *self._frames)

    def resampled(self, values: Floats, parts: list[Resampled | None], is_error: bool) -> Any:
        assert parts[0] is not None
        self._faces = len(parts[0].surface.triangles)
        return super().resampled(values, parts, is_error)

    def write(self, result: Any, path: Path) -> None:
        optional("nibabel", "io").freesurfer.write_morph_data(path, result, self._faces)


class VolumeData(VertexData):
    """MGH or NIfTI, whose long axis of vertices FreeSurfer may have folded into (n / k, 1, k)."""

    def __init__(self, image: Any, side: Side) -> None:
        self._image, shape = image, (*image.shape, 1, 1)[:3]
        if sorted(shape)[1] != 1 and shape[1] != 1:
            raise ValueError(
                f"data is a volume of shape {image.shape}, not values on a surface; project it "
                "first, with wb_command -volume-to-surface-mapping or mri_vol2surf"
            )
        values = as_floats(np.asarray(image.dataobj), "data")
        self._hold(values.reshape(int(np.prod(shape)), -1, order="F"), side)

    def like(self, values: Floats, is_error: bool) -> Any:
        image, count = self._image, len(values)
        shape = image.shape
        if count != len(self.values):
            is_short = type(image).__name__ == "Nifti1Image"
            folds = next(
                k
                for k in range(1, count + 1)
                if count % k == 0 and not (is_short and count // k > MAX_NIFTI_AXIS)
            )
            shape = (count // folds, 1, folds, *shape[3:])
        result = type(image)(values.reshape(shape, order="F"), image.affine, image.header)
        result.set_data_dtype(np.float32)
        if is_error and hasattr(result.header, "set_intent"):
            result.header.set_intent("none", name="standard error")
            result.header["cal_min"] = result.header["cal_max"] = 0
        return result


class NilearnData(VertexData):
    """nilearn's SurfaceImage."""

    def __init__(self, image: Any) -> None:
        self._image, parts = image, image.data.parts
        self._frames = next(iter(parts.values())).shape[1:]
        arrays = [as_floats(part, "data").reshape(len(part), -1) for part in parts.values()]
        self.values, ends = np.vstack(arrays), np.cumsum([len(array) for array in arrays])
        self.dtype = self.values.dtype
        self.hemispheres = [
            Hemisphere(slice(end - len(array), end), np.arange(len(array)), len(array), Side(side))
            for side, array, end in zip(parts, arrays, ends, strict=True)
        ]

    def like(self, values: Floats, is_error: bool) -> Any:
        return self.resampled(values, [None] * len(self.hemispheres), is_error)

    def resampled(self, values: Floats, parts: list[Resampled | None], is_error: bool) -> Any:
        meshes, data = dict(self._image.mesh.parts), {}
        for hemisphere, part in zip(self.hemispheres, parts, strict=True):
            array = values[hemisphere.rows] if part is None else part.values
            data[hemisphere.side.sure] = array.reshape(len(array), *self._frames)
            if part is not None:
                new = part.surface.vertices, part.surface.triangles
                meshes[hemisphere.side.sure] = optional("nilearn.surface", "io").InMemoryMesh(*new)
        return type(self._image)(meshes, data)
