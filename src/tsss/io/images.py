"""Spheres and per-vertex data in GIFTI, CIFTI and FreeSurfer files, through nibabel."""

import copy
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._util.arrays import Floats, Integers, as_floats
from .._util.imports import optional

_LABEL, _POINTSET, _TRIANGLE = 1002, 1008, 1009  # NIfTI intent codes
_LABEL_MAP = "data is a label map, whose numbers only name regions and cannot be smoothed"
_CORTICES = {"CIFTI_STRUCTURE_CORTEX_LEFT": "left", "CIFTI_STRUCTURE_CORTEX_RIGHT": "right"}


@dataclass
class Sphere:
    vertices: Floats
    triangles: Integers
    side: str | None = None


@dataclass
class Cortex:
    """The `rows` of values that lie at the `vertices` of a surface with `size` of them."""

    rows: slice
    vertices: Integers
    size: int
    side: str | None


def _side(source: Any, *metadata: Any) -> str | None:
    for meta in metadata:
        if (name := meta.get("AnatomicalStructurePrimary", "").lower()) in (
            "cortexleft",
            "cortexright",
        ):
            return name.removeprefix("cortex")
    parts = (
        set(re.split(r"[._-]", Path(source).name.lower()))
        if isinstance(source, str | os.PathLike)
        else set()
    )
    left, right = bool(parts & {"l", "lh", "left"}), bool(parts & {"r", "rh", "right"})
    return None if left == right else "left" if left else "right"


def _open(source: Any, read_plain: str) -> Any:
    """An image, or what the FreeSurfer reader `read_plain` makes of a file that is none."""
    if not isinstance(source, str | os.PathLike):
        return source
    nibabel, name = optional("nibabel", "io"), Path(source).name.lower()
    with open(source, "rb") as file:
        magic = file.read(3)
    if name.endswith((".annot", ".label")):
        raise ValueError(f"{source}: {_LABEL_MAP}")
    try:
        if magic[:2] == b"\xff\xff":
            if (magic == b"\xff\xff\xfe") != (read_plain == "read_geometry"):
                raise ValueError(
                    "a surface and per-vertex values have been given in each other's place"
                )
            return getattr(nibabel.freesurfer, read_plain)(source)
        if name.endswith(".mgh"):
            return nibabel.MGHImage.from_bytes(Path(source).read_bytes())
        return nibabel.load(source)
    except Exception as error:  # nibabel passes on whatever its XML, zlib and array readers raise.
        raise ValueError(
            f"{source} is not a readable GIFTI, CIFTI or FreeSurfer file: {error}"
        ) from None


def read_spheres(source: Any) -> list[Sphere]:
    """From a path, a GIFTI image, (vertices, triangles), or a list of those."""
    if isinstance(source, list | tuple):
        if len(source) == 2 and all(isinstance(part, np.ndarray) for part in source):
            return [Sphere(*source)]
        return [sphere for member in source for sphere in read_spheres(member)]
    image = _open(source, "read_geometry")
    if isinstance(image, tuple):
        return [Sphere(image[0], image[1], _side(source))]
    arrays = {array.intent: array for array in getattr(image, "darrays", [])}
    if not {_POINTSET, _TRIANGLE} <= set(arrays):
        raise ValueError(
            "sphere must be a surface with vertices and triangles, such as a .surf.gii file"
        )
    points = arrays[_POINTSET]
    return [Sphere(points.data, arrays[_TRIANGLE].data, _side(source, points.meta, image.meta))]


class VertexData:
    """(rows, frames) `values` from a path, an image or an array, and a way back to that."""

    def __init__(self, source: Any) -> None:
        image = self._image = _open(source, "read_morph_data")
        self.kind, side = type(image).__name__, _side(source)
        if self.kind == "Cifti2Image":
            self._read_cifti(image)
            return
        if self.kind == "GiftiImage":
            if not image.darrays or any(array.intent == _POINTSET for array in image.darrays):
                raise ValueError(
                    "data holds no per-vertex values; is it a surface, given in place of "
                    "the sphere?"
                )
            named = len(image.labeltable.labels) > 1
            if any(
                a.intent == _LABEL or (named and a.data.dtype.kind in "iu") for a in image.darrays
            ):
                raise ValueError(_LABEL_MAP)
            side = _side(source, image.meta, image.darrays[0].meta)
            values = np.column_stack([array.data for array in image.darrays])
        elif hasattr(image, "get_fdata"):
            if len(image.shape) < 3 or sorted(image.shape[:3])[1] != 1:
                raise ValueError(
                    f"data is a volume of shape {image.shape}, not values on a surface"
                )
            values = image.get_fdata().reshape(max(image.shape[:3]), -1)
        else:
            values = as_floats(image, "data")
            if values.ndim not in (1, 2):
                raise ValueError(
                    f"data must have shape (vertices,) or (vertices, frames), not {values.shape}"
                )
        self.values: Floats = as_floats(values, "data").reshape(len(values), -1)
        self.cortices = [Cortex(slice(None), np.arange(len(values)), len(values), side)]

    def _read_cifti(self, image: Any) -> None:
        axes = [image.header.get_axis(i) for i in range(image.ndim)]
        kinds = [type(axis).__name__ for axis in axes]
        if "LabelAxis" in kinds:
            raise ValueError(_LABEL_MAP)
        if kinds[1:] != ["BrainModelAxis"]:
            raise ValueError(
                "data must be a dense CIFTI file, such as a dtseries or dscalar; parcels "
                "have no vertices"
            )
        self.values = as_floats(np.asarray(image.dataobj), "data").T
        self.cortices = [
            Cortex(rows, model.vertex, model.nvertices[name], _CORTICES[name])
            for name, rows, model in axes[1].iter_structures()
            if name in _CORTICES and name in model.nvertices
        ]
        if not self.cortices:
            raise ValueError("data holds no cortical surface")

    def like(self, values: Floats) -> Any:
        """New values with the source's metadata. Images hold floats, whatever the source did."""
        image = self._image
        if self.kind == "GiftiImage":
            image, start = copy.deepcopy(image), 0
            for array in image.darrays:
                width = array.data.size // len(values)
                array.data = (
                    values[:, start : start + width].reshape(array.data.shape).astype(np.float32)
                )
                array.datatype, start = (
                    optional("nibabel", "io").nifti1.data_type_codes["float32"],
                    start + width,
                )
            return image
        if not hasattr(image, "get_fdata"):
            return values.reshape(np.shape(image))
        if self.kind == "Cifti2Image":
            dtype = np.float64 if image.get_data_dtype().itemsize == 8 else np.float32
            result = type(image)(values.T.astype(dtype), image.header, image.nifti_header)
        else:
            dtype = np.float32
            result = type(image)(
                values.reshape(image.shape).astype(dtype), image.affine, image.header
            )
        result.set_data_dtype(dtype)
        return result


def write_image(result: Any, path: Path) -> None:
    """An image, or an array as a FreeSurfer morphometry file."""
    nibabel = optional("nibabel", "io")
    if isinstance(result, np.ndarray):
        nibabel.freesurfer.write_morph_data(path, result)
    else:
        result.to_filename(path)
