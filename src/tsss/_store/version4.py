"""Version 4 of the saved model: version 3 with bounds, or else a regression."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._fit.state import ModelState
from .._model.bounds import Bounds
from .._posterior.posterior import Posterior
from .._regression.state import RegressionState
from .._select.settings import Settings
from ..space import SplineSpace
from ..spline import Spline, polynomial_of, trusted_spline
from . import regressions, version1, version3
from .members import Members, require


def encode(
    state: ModelState | RegressionState, threads: int
) -> tuple[dict[str, Any], version1.Arrays]:
    if isinstance(state, RegressionState):
        return regressions.encode(state, threads)
    (header, arrays), bounds = version3.encode(state, threads), state.fitted.bounds
    limits = bounds and [own if np.isfinite(own) else None for own in bounds]
    if (bounded := state.fitted.bounded) is not None:
        own, mesh = polynomial_of(bounded), bounded.space.mesh
        arrays |= {"bounded/vertices": mesh.vertices, "bounded/triangles": mesh.triangles}
        arrays |= {"bounded/coefficients": own.coefficients, "bounded/offset": own.offset}
    return header | {"bounds": limits, "regression": None}, arrays


def _bounded(free: Posterior, members: Members) -> Spline:
    mesh = version1.read_mesh(members, "bounded/")
    space = SplineSpace(mesh, free.space.degree, free.space.smoothness)
    shape = mesh.n_triangles, free.surface.parts.width, free.n_columns
    coefficients = members.numbers("bounded/coefficients", shape)
    return trusted_spline(
        space, coefficients, members.read("bounded/offset", "f", shape[::2]), free.flat
    )


def decode(header: dict[str, Any], members: Members) -> ModelState | RegressionState:
    is_plain = header["regression"] is None and header["bounds"] is None
    require(is_plain or "checksums" in header, "it lacks its checksums")
    if header["regression"] is not None:
        return regressions.decode(header, members)
    state = version3.decode(header, members)
    if is_plain:
        return state
    parameters = state.parameters | {"bounds": tuple(header["bounds"])}
    bounded = _bounded(state.fitted, members)
    fitted = replace(state.fitted, bounds=Bounds.of(header["bounds"]), bounded=bounded)
    return replace(state, parameters=parameters, settings=Settings.of(parameters), known_fit=fitted)
