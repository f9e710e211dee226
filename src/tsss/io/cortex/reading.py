"""Reads data and masks, whatever holds them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.arrays import Booleans, Integers
from ..._util.imports import optional
from .cifti import CiftiData
from .data import LABEL_MAP, ArrayData, NilearnData, VertexData, VolumeData
from .gifti import GiftiData, is_labelled
from .opening import Geometry, is_path, open_image
from .sides import Side, side_of

# What atlases call the labels that are no cortex.
_WALL = re.compile(r".*(medial.?wall|corpus.?callosum).*|wall", re.IGNORECASE)
_UNLABELLED = re.compile(r"\?+|(.*[._-])?(unknown|unlabell?ed|background|none)", re.IGNORECASE)


def _name(source: Any) -> str:
    return Path(source).name.lower() if is_path(source) else ""


def _data_of(image: Any, source: Any, allows_labels: bool) -> VertexData:
    kind, side = type(image).__name__, side_of(source)
    if isinstance(image, Geometry):
        raise ValueError(f"{source} is a surface, and has been given in place of per-vertex values")
    if kind == "Cifti2Image":
        return CiftiData(image, allows_labels)
    if kind == "GiftiImage":
        side = side_of(source, image.meta, *(array.meta for array in image.darrays[:2]))
        return GiftiData(image, side, _name(source), allows_labels)
    if hasattr(getattr(image, "data", None), "parts"):
        return NilearnData(image)
    return VolumeData(image, side) if hasattr(image, "dataobj") else ArrayData(image, side)


def read_data(source: Any) -> VertexData:
    if _name(source).endswith((".annot", ".label")):
        raise ValueError(f"{source}: {LABEL_MAP}")
    data = _data_of(open_image(source), source, allows_labels=False)
    data.is_spare = is_path(source) and data.values.flags.writeable
    return data


@dataclass(frozen=True)
class Mask:
    """The vertices inside, of a surface whose size may be unknown."""

    vertices: Integers
    size: int | None
    side: Side

    def flags(self, size: int) -> Booleans:
        if len(self.vertices) == 0:
            raise ValueError("the mask is empty: it must be positive on the cortex")
        if self.size not in (None, size) or self.vertices.max() >= size:
            found = f"{self.size} vertices" if self.size else f"vertex {self.vertices.max()}"
            raise ValueError(f"mask has {found}, but the sphere has {size}")
        return np.bincount(self.vertices, minlength=size) > 0


def _labelled(keys: Any, names: dict[int, str]) -> Booleans:
    """Whatever has a label that is cortex. If only the wall has one, all the rest."""
    wall, blank = (
        np.isin(keys, [key for key, name in names.items() if pattern.fullmatch(name or "")])
        for pattern in (_WALL, _UNLABELLED)
    )
    blank |= (keys < 0) | ((keys == 0) & (0 not in names))
    return ~wall if wall.any() and (wall | blank).all() else ~(wall | blank)


def _freesurfer_mask(path: Any) -> Mask:
    freesurfer = optional("nibabel.freesurfer", "io")
    Path(path).stat()
    try:
        if _name(path).endswith(".label"):
            return Mask(np.atleast_1d(freesurfer.read_label(path)), None, side_of(path))
        keys, _, names = freesurfer.read_annot(path)
    except Exception as error:  # nibabel raises that very class.
        raise ValueError(f"{path} is not a readable FreeSurfer label file: {error}") from None
    inside = _labelled(keys, {key: name.decode("latin-1") for key, name in enumerate(names)})
    return Mask(np.flatnonzero(inside), len(keys), side_of(path))


def _label_names(image: Any) -> dict[int, str] | None:
    if type(image).__name__ == "GiftiImage" and is_labelled(image):
        labels = image.labeltable.labels
        return {
            label.key: getattr(label, "label", "")
            for label in labels
            if label.key or label.alpha != 0
        }
    if type(image).__name__ == "Cifti2Image" and hasattr(axis := image.header.get_axis(0), "label"):
        return {key: label[0] for key, label in axis.label[0].items() if key or label[1][3]}
    return None


def read_masks(source: Any) -> list[Mask]:
    """One for each hemisphere that the source, or a list of one or two, holds."""
    if source is None:
        return []
    if isinstance(source, list | tuple) and len(source) <= 2:
        return [mask for member in source for mask in read_masks(member)]
    if _name(source).endswith((".annot", ".label")):
        return [_freesurfer_mask(source)]
    image = open_image(source)
    data, names = _data_of(image, source, allows_labels=True), _label_names(image)
    values = np.nan_to_num(data.values[:, 0])
    for hemisphere in data.hemispheres if names is None else ():
        if (least := values[hemisphere.rows].min()) < 0:
            vertex = hemisphere.vertices[values[hemisphere.rows].argmin()]
            raise ValueError(
                f"the mask is {least:g} at vertex {vertex}; it must be positive on the cortex, and "
                "0 elsewhere"
            )
    inside = values > 0 if names is None else _labelled(values, names)
    return [
        Mask(half.vertices[inside[half.rows]], half.size, half.side) for half in data.hemispheres
    ]
