"""Per-vertex values in GIFTI files."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..._util.arrays import Floats, Integers
from ..._util.imports import optional
from .data import LABEL_MAP, Resampled, VertexData, error_name, with_provenance
from .sides import Side
from .surfaces import POINTSET

# NIfTI intent codes. Writers that state no intent use the plain ones.
LABEL, TIME_SERIES, NODE_INDEX = 1002, 2001, 2002
_PLAIN, _COLOURS = (0, 11), (2003, 2004)
# Frames of a series have spreads within this factor of each other.
ALIKE = 3


def is_labelled(image: Any) -> bool:
    named = len(image.labeltable.labels) > 1
    arrays = [array for array in image.darrays if array.intent != NODE_INDEX]
    return any(a.intent == LABEL or (named and a.data.dtype.kind in "iu") for a in arrays)


def _checked_index(index: Any, count: int) -> Integers:
    vertices = np.ravel(index)
    if len(vertices) != count or vertices.min() < 0 or (vertices != vertices.astype(int)).any():
        raise ValueError(f"the file's index does not list a vertex for each of its {count} values")
    listed, counts = np.unique(vertices, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"the file's index lists vertex {listed[counts.argmax()]} twice")
    return vertices.astype(int)


class GiftiData(VertexData):
    def __init__(self, image: Any, side: Side, name: str, allows_labels: bool = False) -> None:
        self._image = image
        self._arrays = [array for array in image.darrays if array.intent != NODE_INDEX]
        if not self._arrays or any(array.intent == POINTSET for array in self._arrays):
            raise ValueError(
                "data holds no per-vertex values; is it a surface, given in place of the sphere?"
            )
        if any(a.intent in _COLOURS for a in self._arrays) or (
            is_labelled(image) and not allows_labels
        ):
            raise ValueError(LABEL_MAP)
        if len(lengths := {len(array.data) for array in self._arrays}) > 1:
            raise ValueError(f"the file's arrays have different lengths: {sorted(lengths)}")
        self._hold(np.column_stack([array.data for array in self._arrays]), side)
        if indices := [array for array in image.darrays if array.intent == NODE_INDEX]:
            vertices = _checked_index(indices[0].data, len(self.values))
            self.hemispheres = [replace(self.hemispheres[0], vertices=vertices, size=None)]
        self.is_series = self._is_series(name)

    def _is_series(self, name: str) -> bool:
        """Unless it says so, a file holds a series if its maps are alike in name and in spread."""
        first = self._arrays[0]
        if first.intent == TIME_SERIES or "TimeStep" in {**self._image.meta, **first.meta}:
            return True
        if re.search(r"\.time\.gii|_bold\.", name):
            return True
        names = {re.sub(r"\d+", "", array.meta.get("Name", "")) for array in self._arrays}
        if len(names) > 1 or first.intent not in _PLAIN or ".shape." in name:
            return False
        some = self.values[:: len(self.values) // 1000 + 1]
        spreads = np.ma.masked_invalid(some).std(axis=0).compressed()
        # A long series may have a few odd frames.
        return len(spreads) == 0 or bool(
            np.quantile(spreads, 0.9, method="higher")
            <= ALIKE * np.quantile(spreads, 0.1, method="lower")
        )

    def _image_of(self, values: Floats, is_error: bool, keeps_index: bool) -> Any:
        """In the one encoding that every reader knows, whatever the input's was."""
        gifti, arrays, start = optional("nibabel.gifti", "io"), [], 0
        for old in self._image.darrays:
            intent, meta = old.intent, dict(old.meta)
            if intent == NODE_INDEX:
                data = old.data.astype(np.int32)
            else:
                width = old.data.size // len(old.data)
                data = values[:, start : start + width].reshape(len(values), *old.data.shape[1:])
                start += width
                if is_error:
                    intent = intent if intent == TIME_SERIES else 0
                    meta = {
                        k: v for k, v in meta.items() if not re.match("Palette|intent_|UniqueID", k)
                    }
                    meta["Name"] = error_name(meta.get("Name", ""))
            if intent != NODE_INDEX or keeps_index:
                data = np.ascontiguousarray(data)
                arrays.append(gifti.GiftiDataArray(data, intent, encoding="B64GZ", meta=meta))
        return gifti.GiftiImage(
            meta=gifti.GiftiMetaData(with_provenance(self._image.meta)), darrays=arrays
        )

    def like(self, values: Floats, is_error: bool) -> Any:
        return self._image_of(values, is_error, keeps_index=True)

    def resampled(self, values: Floats, parts: list[Resampled | None], is_error: bool) -> Any:
        assert parts[0] is not None
        return self._image_of(parts[0].values, is_error, keeps_index=False)
