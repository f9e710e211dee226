"""Saved models: a zip of NumPy arrays and a JSON header. docs/file-format.md is its definition."""

import json
import zipfile
import zlib
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from ..domain import Domain
from ..domain.grids import CurvilinearGrid, RegularGrid
from ..domain.polygons import Polygons
from ..domain.surface import Surface
from ..fitted import Fitted, Statistics
from ..mesh import Mesh
from ..moments import Sums
from ..settings import as_seed
from ..space import SplineSpace
from ..spline import Spline
from .atomic import PathLike, atomic

FORMAT = "tsss model"
VERSION = 1

Arrays = dict[str, NDArray[Any]]

_REGIONS: dict[str, Any] = {r.kind: r for r in (RegularGrid, CurvilinearGrid, Polygons, Surface)}


def _put_domain(domain: Domain | None, prefix: str, arrays: Arrays) -> str | None:
    if domain is None:
        return None
    arrays.update({f"{prefix}/{name}": array for name, array in domain._region.state().items()})
    return domain._region.kind


def _get_domain(kind: str | None, prefix: str, arrays: Arrays) -> Domain | None:
    state = {k.split("/")[1]: array for k, array in arrays.items() if k.startswith(f"{prefix}/")}
    return None if kind is None else Domain(_REGIONS[kind](**state))


def _plain(parameters: dict[str, Any]) -> dict[str, Any]:
    """Mesh and domain become flags: they are stored once, with the fit."""
    plain = dict(parameters)
    plain["mesh"], plain["domain"] = (plain[name] is not None for name in ("mesh", "domain"))
    if not isinstance(plain["random_state"], Integral | None):
        plain["random_state"] = as_seed(plain["random_state"])
    cv = plain["cv"]
    if not isinstance(cv, Integral):
        # A splitter is code, and labels are as long as the data: their number stands for them.
        is_labels = hasattr(cv, "__len__") and len(cv) > 0 and np.isscalar(next(iter(cv)))
        plain["cv"] = len(set(cv)) if is_labels else getattr(cv, "n_splits", 5)
        plain["criterion"] = "cv" if plain["criterion"] == "auto" else plain["criterion"]
    for name, value in plain.items():
        is_list = np.iterable(value) and not isinstance(value, str)
        plain[name] = np.asarray(list(value) if is_list else value).tolist()
    return plain


def write(path: PathLike, parameters: dict[str, Any], fitted: Fitted, threads: int) -> None:
    space, variance = fitted.space, fitted.variance(threads)
    statistics = fitted.statistics(threads)
    arrays: Arrays = {
        "vertices": space.mesh.vertices,
        "triangles": space.mesh.triangles,
        "coefficients": fitted.spline._pieces,
        "offset": fitted.spline._offset,
        "variance": variance,
        "penalty": fitted.penalty,
        "edf": statistics.edf,
        "rss": statistics.rss,
        "selection": fitted.selection,
    }
    for index, sums in enumerate(fitted.groups):
        for name in ("design", "response", "shift", "columns"):
            arrays[f"sums{index}/{name}"] = getattr(sums, name)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": _core.version,
        "parameters": _plain(parameters),
        "space": [space.degree, space.smoothness, space.homogeneous],
        "flat": fitted.spline._flat,
        "center": fitted.center,
        "solver": fitted.solver,
        "criterion": fitted.criterion,
        "domain": _put_domain(fitted.domain, "domain", arrays),
        "sums": [{"missing": sums.missing, "outside": sums.outside} for sums in fitted.groups],
    }
    with (
        atomic(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("header.json", json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _read_members(path: PathLike) -> tuple[dict[str, Any], Arrays]:
    with zipfile.ZipFile(path) as archive:
        header = (
            json.loads(archive.read("header.json")) if "header.json" in archive.namelist() else {}
        )
        if (
            not isinstance(header, dict)
            or header.get("format") != FORMAT
            or header["version"] != VERSION
        ):
            return header, {}
        arrays = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
                    member.read()  # The checksum is verified at the end.
        return header, arrays


def _rebuild(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Fitted]:
    mesh = Mesh._trusted(arrays["vertices"], arrays["triangles"])
    space, k = SplineSpace(mesh, *header["space"]), len(arrays["penalty"])
    groups = [
        Sums(
            arrays[f"sums{i}/design"],
            arrays[f"sums{i}/response"],
            arrays[f"sums{i}/shift"],
            arrays[f"sums{i}/columns"],
            counts["missing"],
            counts["outside"],
        )
        for i, counts in enumerate(header["sums"])
    ]
    fitted = Fitted(
        Spline._from_pieces(space, arrays["coefficients"], arrays["offset"], header["flat"]),
        groups,
        arrays["penalty"],
        header["center"],
        header["solver"],
        header["criterion"],
        arrays["selection"],
        Statistics(arrays["edf"], arrays["rss"]),
        arrays["variance"],
        _get_domain(header["domain"], "domain", arrays),
    )
    t, parts = mesh.n_triangles, space._parts
    shapes = {"coefficients": (t, parts.width, k), "offset": (t, k), "edf": (k,), "rss": (k,)}
    for name, shape in (
        shapes | {"variance": (t, parts.squared.width, len(fitted.blocks()))}
    ).items():
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")
    parameters = dict(header["parameters"])
    parameters["mesh"] = mesh if parameters["mesh"] else None
    parameters["domain"] = fitted.domain if parameters["domain"] else None
    return parameters, fitted


def read(path: PathLike) -> tuple[dict[str, Any], Fitted]:
    """The estimator's parameters, and its fit."""
    foreign = ValueError(
        f"{path} is not a tsss model: it was not written by SphericalSmoother.save"
    )
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
    try:
        header, arrays = _read_members(path)
        if arrays:
            return _rebuild(header, arrays)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}); copy or save it again"
        ) from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise foreign
    if header["version"] == VERSION:
        raise ValueError(f"{path} is damaged: it holds no arrays; copy or save it again")
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than the {VERSION} that "
        f"tsss {_core.version} reads; upgrade tsss"
    )
