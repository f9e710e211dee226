"""How long a classic netCDF file must be. The library reads zeros past its end, without a word."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO

# Bytes in each of the format's types, by their numbers from 1.
TYPE_SIZES = (1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """As in the netCDF users' guide, "File Format Specifications"."""

    def __init__(self, file: IO[bytes], version: int) -> None:
        self._file = file
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def _number(self, size: int) -> int:
        if len(raw := self._file.read(size)) < size:
            raise EOFError
        return int.from_bytes(raw, "big", signed=True)

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _named_items(self) -> Iterator[None]:
        self._number(4)
        for _ in range(self._count()):
            self._file.seek(_padded(self._count()), 1)
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_items():
            self._file.seek(_padded(TYPE_SIZES[self._number(4) - 1] * self._count()), 1)

    def data_end(self) -> int:
        n_records, end, records = self._count(), 0, []
        lengths = [self._count() for _ in self._named_items()]
        self._skip_attributes()
        for _ in self._named_items():
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = TYPE_SIZES[self._number(4) - 1] * math.prod(filter(None, shape))
            self._count()  # The size again, which overflows for large variables.
            begin = self._number(self._offset_bytes)
            if shape[:1] == [0]:
                records.append((begin, size))
            else:
                end = max(end, begin + size)
        if records and n_records > 0:
            # The records of a lone variable are not padded.
            stride = sum(_padded(size) for _, size in records) if records[1:] else records[0][1]
            end = max(end, max(map(sum, records)) + (n_records - 1) * stride)
        return end


def lacking_bytes(path: Path) -> int:
    """Of a file that the library has opened. It checks the length of other formats itself."""
    with open(path, "rb") as file:
        magic = file.read(4)
        if magic[:3] != b"CDF":
            return 0
        try:
            return max(_Header(file, magic[3]).data_end() - path.stat().st_size, 0)
        except EOFError:
            return 1
