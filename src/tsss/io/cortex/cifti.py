"""Dense CIFTI files."""

import copy
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.arrays import Floats, as_floats
from ..._util.imports import optional
from .data import (
    CIFTI_KINDS,
    LABEL_MAP,
    Hemisphere,
    Resampled,
    VertexData,
    error_name,
    with_provenance,
)
from .sides import Side

_CORTICES = {"CIFTI_STRUCTURE_CORTEX_LEFT": "left", "CIFTI_STRUCTURE_CORTEX_RIGHT": "right"}
_SURFACE = "CIFTI_MODEL_TYPE_SURFACE"
# For each kind of first axis: the file's kind, and its NIfTI intent's code and name.
_KINDS = {
    "SERIES": ("dtseries", 3002, "ConnDenseSeries"),
    "SCALARS": ("dscalar", 3006, "ConnDenseScalar"),
    "LABELS": ("dlabel", 3007, "ConnDenseLabel"),
    "PARCELS": ("dpconn", 3010, "ConnDenseParcel"),
}


def _rows(model: Any) -> slice:
    return slice(model.index_offset, model.index_offset + model.index_count)


class CiftiData(VertexData):
    def __init__(self, image: Any, allows_labels: bool = False) -> None:
        self._image, matrix = image, image.header.matrix
        maps = [matrix.get_index_map(axis) for axis in range(image.ndim)]
        kinds = [
            index_map.indices_map_to_data_type.removeprefix("CIFTI_INDEX_TYPE_")
            for index_map in maps
        ]
        if "LABELS" in kinds and not allows_labels:
            raise ValueError(LABEL_MAP)
        if kinds[1:] != ["BRAIN_MODELS"]:
            raise ValueError(
                "data must be a dense CIFTI file, such as a dtseries or dscalar; parcels "
                "have no vertices"
            )
        if kinds[0] == "BRAIN_MODELS":
            raise ValueError(
                "data is a dconn, of which only one direction would be smoothed; smooth the series "
                "before correlating it"
            )
        self._kind, self._dense, self.is_series = _KINDS[kinds[0]], maps[1], kinds[0] == "SERIES"
        self.values = as_floats(np.asarray(image.dataobj), "data").T
        self.dtype = np.float64 if image.get_data_dtype().itemsize == 8 else np.float32
        self.hemispheres = [
            Hemisphere(
                _rows(m), np.array(m.vertex_indices), m.surface_number_of_vertices, Side(side)
            )
            for m in self._dense.brain_models
            if m.model_type == _SURFACE and (side := _CORTICES.get(m.brain_structure))
        ]
        if not self.hemispheres:
            raise ValueError("data holds no cortical surface")

    def volumes(self) -> Iterator[tuple[slice, Floats]]:
        """The rows of each structure that has voxels, and their places in millimetres."""
        for model in self._dense.brain_models:
            if model.model_type != _SURFACE:
                transform = self._dense.volume.transformation_matrix_voxel_indices_ijk_to_xyz
                scale = 10.0 ** (transform.meter_exponent + 3)
                yield (
                    _rows(model),
                    scale * np.array(model.voxel_indices_ijk) @ transform.matrix[:3, :3].T,
                )

    def other_surfaces(self) -> list[str]:
        models = (m for m in self._dense.brain_models if m.model_type == _SURFACE)
        names = (m.brain_structure for m in models if m.brain_structure not in _CORTICES)
        return [name.removeprefix("CIFTI_STRUCTURE_") for name in names]

    def _image_of(self, values: Floats, is_error: bool, dense: Any) -> Any:
        cifti, header = optional("nibabel.cifti2", "io"), self._image.header
        if dense is not None or (is_error and self._kind[0] == "dscalar"):
            first = header.get_axis(0)
            if is_error and self._kind[0] == "dscalar":
                first = cifti.ScalarAxis([error_name(name) for name in first.name])
            axes = first, header.get_axis(1) if dense is None else dense
            header, metadata = cifti.Cifti2Header.from_axes(axes), header.matrix.metadata
            header.matrix.metadata = metadata
        if header.matrix.metadata:
            header = copy.copy(header)
            header.matrix = copy.copy(header.matrix)
            header.matrix.metadata = cifti.Cifti2MetaData(with_provenance(header.matrix.metadata))
        result = cifti.Cifti2Image(values.T, header, self._image.nifti_header)
        result.set_data_dtype(self.dtype)
        result.nifti_header.set_intent(self._kind[1], name=self._kind[2], allow_unknown=True)
        return result

    def like(self, values: Floats, is_error: bool) -> Any:
        return self._image_of(values, is_error, None)

    def resampled(self, values: Floats, parts: list[Resampled | None], is_error: bool) -> Any:
        new = {
            hemisphere.rows.start: part
            for hemisphere, part in zip(self.hemispheres, parts, strict=True)
        }
        old, axes, blocks = self._image.header.get_axis(1), [], []
        for model in self._dense.brain_models:
            if (part := new.get(model.index_offset)) is None:
                axes.append(old[_rows(model)])
                blocks.append(values[_rows(model)])
            else:
                axes.append(old.from_mask(part.inside, model.brain_structure))
                blocks.append(part.values[part.inside])
        return self._image_of(np.vstack(blocks), is_error, sum(axes[1:], axes[0]))

    def check_name(self, path: Path) -> None:
        claim, kind = re.search(r"\.(\w+)\.nii$", path.name), self._kind[0]
        if path.suffix == ".gz" or (claim and claim[1] in CIFTI_KINDS and claim[1] != kind):
            raise ValueError(
                f"the output is a {kind}, like the input, so end its name in .{kind}.nii"
            )
