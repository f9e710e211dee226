"""Version 5 of the saved model: the tree of `schema`, with its arrays as members of the archive."""

import json
import zlib
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.folds import is_labels
from .._fit.reading import TrainingStatistics
from .._fit.state import ModelState
from .._model.energy import Energies, Energy
from .._select.settings import DEFAULT_FOLDS, Settings
from ..domain import Domain, region_of
from ..mesh import Mesh
from . import schema
from .consistency import check_shapes
from .members import Members, require
from .regions import read_domain, read_mesh
from .schema import Tree

Arrays = dict[str, NDArray[Any]]


def seal_of(header: Tree) -> int:
    """The CRC-32 of all else in the header, whatever its spacing and the order of its keys."""
    rest = {name: value for name, value in header.items() if name != "seal"}
    return zlib.crc32(json.dumps(rest, sort_keys=True).encode())


def _plain_parameters(parameters: Tree, settings: Settings) -> Tree:
    """Mesh, domain and an earlier energy become flags: they are stored once, with the fit."""
    plain: Tree = parameters | {name: parameters[name] is not None for name in ("mesh", "domain")}
    plain["progress"] = settings.progress
    if isinstance(plain["energy"], Energy | Energies):
        plain["energy"] = "given"
    if not isinstance(plain["random_state"], Integral | None):
        plain["random_state"] = settings.seed
    if not isinstance(cv := plain["cv"], Integral):
        # A splitter is code, and labels are as long as the data: their number stands for them.
        has_labels = is_labels(cv) and np.iterable(cv)
        plain["cv"] = len(set(np.asarray(cv).ravel())) if has_labels else DEFAULT_FOLDS
        plain["cv"] = getattr(cv, "n_splits", plain["cv"])
        plain["criterion"] = "cv" if plain["criterion"] == "auto" else plain["criterion"]
    plain["bounds"] = settings.bounds and [
        end if np.isfinite(end) else None for end in settings.bounds
    ]
    for name in ("varying", "covariates", "offset"):
        plain[name] = getattr(settings.terms, name) or (
            None if name != "offset" else settings.terms.offset
        )
    for name in plain.keys() - {"varying", "covariates"}:
        is_list = np.iterable(plain[name]) and not isinstance(plain[name], str)
        plain[name] = np.asarray(list(plain[name]) if is_list else plain[name]).tolist()
    return plain


def _flattened(value: Any, path: str, arrays: Arrays, meshes: dict[int, str]) -> Any:
    """For JSON. Arrays go into `arrays`, under their paths, and each mesh goes there once."""
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if isinstance(value, Mesh):
        folder = meshes.setdefault(id(value), path.removesuffix("mesh"))
        arrays |= {f"{folder}vertices": value.vertices, f"{folder}triangles": value.triangles}
        return {"mesh in": folder}
    if isinstance(value, Domain):
        arrays |= {f"domain/{name}": array for name, array in region_of(value).state().items()}
        return {"domain of": region_of(value).kind}
    if isinstance(value, dict):
        return {
            k: _flattened(v, f"{path}/{k}".lstrip("/"), arrays, meshes) for k, v in value.items()
        }
    if isinstance(value, list | tuple):
        return [_flattened(v, f"{path}{i}", arrays, meshes) for i, v in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any, members: Members, meshes: dict[str, Mesh]) -> Any:
    if isinstance(value, list):
        return [_restored(item, members, meshes) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return members.read(value["array"], "fiV", None)
    if "domain of" in value:
        return read_domain(value["domain of"], members)
    if (folder := value.get("mesh in")) is not None:
        meshes[folder] = meshes.get(folder) or read_mesh(members, folder)
        return meshes[folder]
    return {name: _restored(item, members, meshes) for name, item in value.items()}


def encode(state: ModelState, threads: int) -> tuple[Tree, Arrays]:
    state.fitted.errors(threads)
    arrays: Arrays = {}
    tree = schema.encode_posterior(state.fitted) | {
        "parameters": _plain_parameters(state.parameters, state.settings),
        "features": schema.encode_features(state.features),
    }
    return _flattened(tree, "", arrays, {}), arrays


def state_of(tree: Tree) -> ModelState:
    """From a posterior's tree, with the plain parameters and the features."""
    parameters, energies = dict(tree["parameters"]), schema.decode_energies(tree)
    require(tree["domain"] or not parameters["domain"], "it lacks its domain")
    for name in ("mesh", "domain"):
        require(isinstance(parameters[name], bool), f"{name} is no flag")
        parameters[name] = tree[name] if parameters[name] else None
    if parameters["energy"] == "given":
        parameters["energy"] = energies.public
    parameters["bounds"] = parameters["bounds"] and tuple(parameters["bounds"])
    settings = Settings.of(parameters, is_stored=True)
    check_shapes(fit := schema.decode_posterior(tree, settings.model.solver))
    features = schema.decode_features(tree["features"])
    return ModelState(parameters, settings, TrainingStatistics.of_fit(fit), features, fit)


def decode(header: Tree, members: Members) -> ModelState:
    is_sealed = "checksums" in header and header["seal"] == seal_of(header)
    require(is_sealed, "the header is not the one that was saved")
    tree = {name: value for name, value in header.items() if name != "checksums"}
    return state_of(_restored(tree, members, {}))
