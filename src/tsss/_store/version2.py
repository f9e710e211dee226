"""Version 2 of the saved model: version 1, with the energy and what was made of repeated sites."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from .._fit.reading import TrainingStatistics
from .._fit.state import ModelState
from .._model.priors.hessian import HessianEnergy
from .._model.priors.learned import LearnedEnergy
from .._model.spectra import SPECTRA
from .._select.settings import Settings
from .._util.arrays import check_integer, check_option
from . import version1
from .members import Members, require

# No logarithm of a local factor, or of a wave's L, comes near this.
MAX_LOG = 100


def encode_energy(energy: LearnedEnergy, folder: str) -> tuple[dict[str, Any], version1.Arrays]:
    stored = {
        "kind": energy.spectrum.kind,
        "replicate_share": energy.replicate_share,
        "is_guess": energy.is_guess,
    }
    own: version1.Arrays = {"numbers": energy.spectrum.numbers, "logs": energy.logs}
    own |= {"vertices": energy.mesh.vertices, "triangles": energy.mesh.triangles}
    return stored, {folder + name: array for name, array in own.items()}


def encode(state: ModelState, threads: int) -> tuple[dict[str, Any], version1.Arrays]:
    (header, arrays), fitted = version1.encode(state, threads), state.fitted
    energy, requested = fitted.model.energy, state.parameters["energy"]
    header |= {
        "requested_energy": "given" if isinstance(requested, LearnedEnergy) else requested,
        "energy": None,
        "redundancy": fitted.redundancy,
        "merged_rows": fitted.merged_rows,
    }
    if fitted.least_sigma is not None:
        arrays["least_sigma"] = fitted.least_sigma
    if isinstance(energy, LearnedEnergy):
        header["energy"], own = encode_energy(energy, "energy/")
        arrays |= own
    return header, arrays


def _is_within(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high


def decode_energy(stored: dict[str, Any], members: Members, folder: str) -> LearnedEnergy:
    kind = SPECTRA[check_option(stored["kind"], "the energy's kind", tuple(SPECTRA))]
    mesh, share = version1.read_mesh(members, folder), stored["replicate_share"]
    numbers = members.numbers(f"{folder}numbers", (kind.length,))
    logs = members.numbers(f"{folder}logs", (mesh.n_triangles, 3, 4))
    require((numbers > 0).all() and np.abs(logs).max() < MAX_LOG, "the energy is out of range")
    require(share is None or _is_within(share, 0, 1), "replicate_share is no share")
    return LearnedEnergy(
        kind(numbers),
        mesh,
        logs,
        share,
        check_option(stored["is_guess"], "is_guess", (False, True)),
    )


def decode(header: dict[str, Any], members: Members) -> ModelState:
    is_learned = header["energy"] is not None
    # Without checksums, version 1's checks would take the energy for the paper's.
    require("checksums" in header or not is_learned, "it lacks its checksums")
    energy = decode_energy(header["energy"], members, "energy/") if is_learned else HessianEnergy()
    kinds = (None, "auto", "given" if is_learned else "hessian")
    requested = check_option(header["requested_energy"], "requested_energy", kinds)
    require(_is_within(header["redundancy"], 1, 2**62), "redundancy is out of range")
    state = version1.decode(header, members)
    least_sigma = None
    if "least_sigma" in members.unread:
        least_sigma = members.read("least_sigma", "f", (state.fitted.n_columns,))
        require(not (least_sigma < 0).any(), "least_sigma is negative")
    fitted = replace(
        state.fitted,
        model=replace(state.fitted.model, energy=energy),
        redundancy=float(header["redundancy"]),
        least_sigma=least_sigma,
        merged_rows=check_integer(header["merged_rows"], "merged_rows", 0, 2**62),
    )
    parameters = state.parameters | {"energy": energy if requested == "given" else requested}
    statistics = TrainingStatistics.of_fit(fitted)
    return ModelState(parameters, Settings.of(parameters), statistics, state.features, fitted)
