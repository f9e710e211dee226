"""Writes a file whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def _is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", "zarr.json"))


@contextmanager
def atomic(path: PathLike, is_store: bool = False) -> Iterator[Path]:
    """Yield a path of the same name in a scratch folder, and move it into place on success.

    A Zarr store is a folder, which replaces only another such.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if target.exists() and not (_is_store(target) if is_store else target.is_file()):
        kind = "Zarr store" if is_store else "regular file"
        raise ValueError(f"cannot write {path}: it exists and is not a {kind}")
    with tempfile.TemporaryDirectory(prefix=".tsss-", dir=target.parent) as folder:
        draft = Path(folder, Path(path).name)
        yield draft
        if not is_store:
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
        elif target.exists():
            os.replace(target, f"{draft}.old")
        os.replace(draft, target)
