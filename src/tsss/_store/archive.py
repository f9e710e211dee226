"""Saved models: a zip of NumPy arrays and a JSON header. docs/file-format.md is its definition."""

import json
import os
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _core
from .._fit.state import ModelState
from .._solve import resolve_solver
from .._util.atomic import PathLike, atomic
from . import older_files, version5
from .members import Members, require

FORMAT = "tsss model"
# A reader for every version that a release has written. `write` uses the last.
READERS: dict[int, Callable[[dict[str, Any], Members], ModelState]] = {
    **dict.fromkeys(range(1, 5), older_files.decode),
    5: version5.decode,
}
VERSION = max(READERS)
# A header lists the candidate penalties and the groups of columns. Even a million fit in this.
MAX_HEADER_BYTES = 1 << 28


class _WrongFileError(ValueError):
    """The file is not damaged, but is none that this release reads."""


def write(path: PathLike, state: ModelState, threads: int) -> None:
    header, arrays = version5.encode(state, threads)
    header = {"format": FORMAT, "version": VERSION, "written_by": _core.version} | header
    with (
        atomic(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        header["checksums"] = {name: archive.getinfo(f"{name}.npy").CRC for name in arrays}
        header["seal"] = version5.seal_of(header)
        archive.writestr("header.json", json.dumps(header, indent=1))


def _foreign(path: PathLike) -> _WrongFileError:
    return _WrongFileError(
        f"{path} is not a tsss model: it was not written by SphericalSmoother.save"
    )


def _read_header(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    if "header.json" not in archive.namelist():
        raise _foreign(path)
    require(archive.getinfo("header.json").file_size <= MAX_HEADER_BYTES, "the header is too large")
    header = json.loads(archive.read("header.json"))
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _foreign(path)
    version = header.get("version")
    require(type(version) is int and version >= 1, f"its version is {version!r}")
    if version not in READERS:
        raise _WrongFileError(
            f"{path} has format version {version}, which is newer than the {VERSION} that "
            f"tsss {_core.version} reads; upgrade tsss"
        )
    return header


def _read(archive: zipfile.ZipFile, path: PathLike) -> ModelState:
    header, members = _read_header(archive, path), Members(archive, os.path.getsize(path))
    # The zip's own checksums show that each member is whole, and these that they belong together.
    for name in sorted({*header["checksums"], *members.unread}) if "checksums" in header else ():
        require(name in members.unread, f"it lacks the array {name}")
        is_same = members.checksum(name) == header["checksums"].get(name)
        require(is_same, f"{name} is not the array that was saved")
    with np.errstate(all="ignore"):
        state = READERS[header["version"]](header, members)
    require(not members.unread, f"the header does not account for {sorted(members.unread)}")
    return state


def read(path: PathLike) -> ModelState:
    resolve_solver()  # A fault in the environment is none of the file's.
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise _foreign(path)
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, path)
        except (_WrongFileError, MemoryError, ImportError):
            raise
        # The readers of zip, JSON, NumPy's format and GEOS each have exceptions of their own.
        except Exception as error:
            fault = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{path} is truncated or damaged ({fault}); copy or save it again"
            ) from None
