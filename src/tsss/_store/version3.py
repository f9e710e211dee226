"""Version 3 of the saved model: version 2, with set widths and correlated noise."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._fit.state import ModelState
from .._model.priors.width import LocalEnergy
from .._select.settings import Settings
from . import version1, version2
from .members import Members, require

WIDTHS = ("fwhm", "noise_fwhm")
# The energy's numbers, in the order in which they are stored.
NUMBERS = ("fwhm", "noise_fwhm", "redundancy", "noise_ratio", "hidden")


def encode_energy(energy: LocalEnergy, folder: str) -> version1.Arrays:
    own: version1.Arrays = {"vertices": energy.mesh.vertices, "triangles": energy.mesh.triangles}
    own["factors"] = energy.factors
    own["numbers"] = np.array([getattr(energy, name) for name in NUMBERS], float)
    return {folder + name: array for name, array in own.items()}


def encode(state: ModelState, threads: int) -> tuple[dict[str, Any], version1.Arrays]:
    is_given = isinstance(state.parameters["energy"], LocalEnergy)
    parameters = state.parameters | ({"energy": None} if is_given else {})
    plain = replace(state, parameters=parameters, known_fit=state.fitted)
    header, arrays = version2.encode(plain, threads)
    header["widths"] = {name: np.asarray(parameters.get(name)).tolist() for name in WIDTHS}
    header["local_energy"] = None
    if isinstance(energy := state.fitted.model.energy, LocalEnergy):
        header["local_energy"] = "given" if is_given else "made"
        arrays |= encode_energy(energy, "local/")
    return header, arrays


def decode_energy(members: Members, folder: str) -> LocalEnergy:
    mesh = version1.read_mesh(members, folder)
    factors = members.numbers(f"{folder}factors", (mesh.n_triangles, 4))
    numbers = members.numbers(f"{folder}numbers", (len(NUMBERS),))
    is_sound = (factors >= 0).all() and (factors[:, 3] > 0).all() and (numbers >= 0).all()
    require(is_sound and factors[:, :3].any(axis=1).all(), "the energy is out of range")
    return LocalEnergy(mesh, factors, **dict(zip(NUMBERS, numbers.tolist(), strict=True)))


def decode(header: dict[str, Any], members: Members) -> ModelState:
    kind = header["local_energy"]
    require(kind in (None, "given", "made"), "local_energy is of no known kind")
    require(sorted(header["widths"]) == sorted(WIDTHS), "the header lists other widths")
    require(
        kind is None or ("checksums" in header and not header["energy"]),
        "it has two energies, or no checksums",
    )
    state = version2.decode(header, members)
    fitted, parameters = state.fitted, state.parameters | header["widths"]
    if kind is not None:
        fitted = replace(
            fitted, model=replace(fitted.model, energy=decode_energy(members, "local/"))
        )
        parameters |= {"energy": fitted.model.energy} if kind == "given" else {}
    return replace(state, parameters=parameters, settings=Settings.of(parameters), known_fit=fitted)
