"""Opens GIFTI, CIFTI, NIfTI and FreeSurfer files, as leniently as Workbench does."""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._util.formats import opened
from ..._util.imports import optional

# FreeSurfer's files start with these.
_TRIANGLES, _MORPHOMETRY = b"\xff\xff\xfe", b"\xff\xff\xff"
# The code of the NIfTI extension that holds CIFTI's XML, and the size of a NIfTI-2 header.
_CIFTI_CODE, _NIFTI2_BYTES = 32, 540


class Morphometry(NamedTuple):
    """A FreeSurfer "curv" file. Its header counts the surface's faces too."""

    values: Any
    faces: int


class Geometry(NamedTuple):
    vertices: Any
    triangles: Any


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


@contextmanager
def _quietly() -> Iterator[None]:
    """nibabel logs what it mends in a header."""
    logger = logging.getLogger("nibabel.global")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def _open_cifti(path: Path, nibabel: Any) -> Any:
    """None for a NIfTI-2 file that is no CIFTI. Voxel sizes mean nothing there, and may be 0."""
    with opened(path) as file:
        header = nibabel.Nifti2Header.from_fileobj(file, check=False)
    found = [extension for extension in header.extensions if extension.get_code() == _CIFTI_CODE]
    if not found:
        return None
    if re.search(rb"<CIFTI[^>]*Version\s*=\s*[\"']1", found[0].content[:1000]):
        raise ValueError(
            "it is CIFTI-1; convert it with wb_command -file-convert -cifti-version-convert "
            f"{path} 2 OUT"
        )
    header["pixdim"][:] = 1
    shape = header.get_data_shape()[4:]
    slope, inter = header.get_slope_inter()
    spec = shape, header.get_data_dtype(), header.get_data_offset(), slope or 1, inter or 0
    data = nibabel.arrayproxy.ArrayProxy(os.fspath(path), spec, mmap=False)
    return nibabel.Cifti2Image(np.asarray(data), found[0].get_content(), header)


def _open_file(path: Path) -> Any:
    nibabel, name = optional("nibabel", "io"), path.name.lower()
    with opened(path) as file:
        start = file.read(16)
    if start[:3] == _TRIANGLES:
        return Geometry(*nibabel.freesurfer.read_geometry(path))
    if start[:3] == _MORPHOMETRY:
        count, faces = np.frombuffer(start, ">i4", 2, 3).tolist()
        if len(values := nibabel.freesurfer.read_morph_data(path)) < count:
            raise ValueError("it is truncated")
        return Morphometry(values, faces)
    if name.endswith(".mgh"):
        return nibabel.MGHImage.from_bytes(path.read_bytes())
    is_nifti2 = _NIFTI2_BYTES in (int.from_bytes(start[:4], order) for order in ("little", "big"))
    if is_nifti2 and (image := _open_cifti(path, nibabel)) is not None:
        return image
    image = nibabel.load(path)
    if hasattr(image, "dataobj"):  # A truncated file shows only when it is read.
        return type(image)(np.asarray(image.dataobj), image.affine, image.header)
    return image


def open_image(source: Any) -> Any:
    """A nibabel image, a `Morphometry` or a `Geometry`. What is no path is left as it is."""
    if not is_path(source):
        return source
    optional("nibabel", "io")
    Path(source).stat()
    try:
        with _quietly(), warnings.catch_warnings():
            warnings.filterwarnings("error", "Dataobj shape|Actual # of data arrays")
            return _open_file(Path(source))
    except Exception as error:  # nibabel passes on whatever its XML, zlib and array readers raise.
        raise ValueError(
            f"{source} is not a readable GIFTI, CIFTI or FreeSurfer file: {error}"
        ) from None
