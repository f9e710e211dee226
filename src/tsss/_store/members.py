"""The arrays of a zip archive, each checked against what is expected before it is allocated."""

import math
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.rows import MAX_SUMS

# Deflate cannot shrink anything by more than 1,032 times. A member that claims more is lying.
MAX_COMPRESSION = 1100
# No array of a model within the limits is larger than all the sums can be, with room for the
# variance's wider polynomials.
MAX_BYTES = 4 * 8 * MAX_SUMS
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}

Shape = tuple[int | None, ...]


def require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


class Members:
    """`size` is the archive's own, in bytes."""

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive, self._size = archive, size
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        require(len(set(names)) == len(names), "it holds two arrays of one name")
        self.unread = set(names)

    def checksum(self, name: str) -> int:
        return self._archive.getinfo(f"{name}.npy").CRC

    def read(self, name: str, kinds: str, shape: Shape | None) -> NDArray[Any]:
        """The array, if its type is of one of NumPy's `kinds`. None stands for any length."""
        require(name in self.unread, f"it lacks the array {name}")
        self.unread.remove(name)
        info = self._archive.getinfo(f"{name}.npy")
        most = min(MAX_COMPRESSION * self._size, MAX_BYTES)
        require(info.file_size <= most, f"{name} claims {info.file_size:,} bytes")
        with self._archive.open(info) as member:
            found, _, dtype = _HEADER_READERS[np.lib.format.read_magic(member)](member)
            fits = shape is None or (
                len(found) == len(shape)
                and all(length in (None, size) for size, length in zip(found, shape, strict=True))
            )
            require(fits, f"{name} has shape {found}, not {shape}".replace("None", "any"))
            is_double = dtype.kind != "f" or dtype.itemsize == 8
            require(dtype.kind in kinds and is_double, f"{name} has the type {dtype}")
            is_whole = math.prod(found) * dtype.itemsize == info.file_size - member.tell()
            require(is_whole and dtype.itemsize, f"{name} does not fill its shape {found}")
        with self._archive.open(info) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # The zip's checksum is verified at the end.
        return np.ascontiguousarray(array, dtype=dtype.newbyteorder("="))

    def numbers(self, name: str, shape: Shape) -> NDArray[np.float64]:
        """Floats that are all finite."""
        array = self.read(name, "f", shape)
        require(np.isfinite(array).all(), f"{name} holds a NaN or an infinite value")
        return array
