"""A regression in a saved model. Its pickle has the same fields and arrays."""

from typing import Any

import numpy as np

from .._data.sources import Features
from .._model.priors.hessian import Energy, HessianEnergy
from .._model.priors.learned import LearnedEnergy
from .._model.priors.width import LocalEnergy
from .._regression.equations import Centring
from .._regression.families import FAMILIES
from .._regression.fitting import Summed
from .._regression.layout import Layout
from .._regression.predictor import Predictor
from .._regression.request import Request, Terms
from .._regression.result import Errors, Regression
from .._regression.stack import MapEnergies, Smoothing
from .._regression.state import RegressionState
from .._regression.sums import TermSums
from .._select.penalty.criteria import REPORTED
from .._solve import SOLVERS, resolve_solver
from .._util.arrays import check_integer, check_option
from ..domain import Domain
from ..mesh import geometry
from ..space import SplineSpace, parts_of
from ..spline import polynomial_in
from . import version1, version2, version3
from .members import Members, require
from .version1 import Arrays

Fields = dict[str, Any]
SUMS = ("shift", "products", "cross", "squares", "counts")


def encode_sums(sums: TermSums) -> tuple[Fields, Arrays]:
    terms = sums.layout.terms
    fields = {
        "terms": {"varying": terms.varying, "covariates": terms.covariates, "offset": terms.offset},
        "levels": sums.layout.levels,
        "missing": sums.missing,
        "outside": sums.outside,
    }
    return fields, {f"sums/{name}": getattr(sums, name) for name in SUMS}


def _layout(fields: Fields) -> Layout:
    terms = Terms.of(fields["terms"])
    levels = tuple(
        None if own is None else tuple((int(rank), str(name)) for rank, name in own)
        for own in fields["levels"]
    )
    are_numbers = not any(own is not None for own in levels[: len(terms.varying)])
    require(len(levels) == len(terms.columns) and are_numbers, "the levels do not match the terms")
    return Layout(terms, levels)


def decode_sums(fields: Fields, arrays: Arrays) -> TermSums:
    shift, products, cross, squares, counts = (arrays[f"sums/{name}"] for name in SUMS)
    missing, outside = (check_integer(fields[n], n, 0, 2**62) for n in ("missing", "outside"))
    return TermSums(_layout(fields), shift, products, cross, squares, counts, missing, outside)


def encode_fit(fit: Regression) -> tuple[Fields, Arrays]:
    """All but the space, the domain and the energies."""
    (fields, arrays), at, energies = encode_sums(fit.sums), fit.predictor, fit.smoothing.energies
    fields |= {
        "family": fit.family.name,
        "centring": list(fit.centring),
        "solver": fit.route,
        "criterion": fit.criterion,
        "has_converged": fit.has_converged,
        "has_sites": fit.has_sites,
    }
    arrays |= {
        "coefficients": at.maps.coefficients,
        "offset": at.maps.offset,
        "beta": at.beta,
        "covariance": fit.covariance,
        "numbers": np.array([fit.smoothing.penalty, fit.family.dispersion, fit.family.scale]),
        "ratios": energies.ratios,
        "centres": energies.centres,
        "selection": fit.selection,
    }
    if fit.known_errors is not None:
        arrays |= {f"errors/{name}": own for name, own in vars(fit.known_errors).items()}
    return fields, arrays


def decode_fit(
    fields: Fields,
    arrays: Arrays,
    space: SplineSpace,
    domain: Domain | None,
    energies: tuple[Energy, ...],
    solver: str,
) -> Regression:
    sums, (penalty, dispersion, scale) = decode_sums(fields, arrays), arrays["numbers"].tolist()
    maps = polynomial_in(space, arrays["coefficients"], arrays["offset"])
    family = FAMILIES[check_option(fields["family"], "family", tuple(FAMILIES))]
    has_errors = "errors/active" in arrays
    return Regression(
        space=space,
        sums=sums,
        smoothing=Smoothing(MapEnergies(energies, arrays["ratios"], arrays["centres"]), penalty),
        centring=Centring(*map(bool, fields["centring"])),
        solver=resolve_solver(solver),
        family=family(dispersion, scale),
        predictor=Predictor(sums.layout, sums.shift, maps, arrays["beta"]),
        covariance=arrays["covariance"],
        route=check_option(fields["solver"], "solver", SOLVERS),
        criterion=check_option(fields["criterion"], "criterion", (None, *REPORTED)),
        selection=arrays["selection"],
        has_converged=bool(fields["has_converged"]),
        domain=domain,
        has_sites=bool(fields["has_sites"]),
        known_errors=Errors(*(arrays[f"errors/{n}"] for n in Errors.__annotations__))
        if has_errors
        else None,
    )


def _encode_energy(energy: Energy, folder: str) -> tuple[Any, Arrays]:
    if isinstance(energy, LearnedEnergy):
        return version2.encode_energy(energy, folder)
    if isinstance(energy, LocalEnergy):
        return "local", version3.encode_energy(energy, folder)
    return "hessian", {}


def _decode_energy(stored: Any, members: Members, folder: str) -> Energy:
    if stored == "hessian":
        return HessianEnergy()
    if stored == "local":
        return version3.decode_energy(members, folder)
    return version2.decode_energy(stored, members, folder)


def encode(state: RegressionState, threads: int) -> tuple[Fields, Arrays]:
    fit, requested = state.regression, state.parameters["energy"]
    fit.errors(threads)
    (fields, arrays), fields_of_energies = encode_fit(fit), []
    for place, energy in enumerate(fit.smoothing.energies.members):
        stored, own = _encode_energy(energy, f"energy{place}/")
        fields_of_energies.append(stored)
        arrays |= own
    header, own = version1.encode_setting(state.parameters, state.request.settings, state.fitted)
    header |= {
        "requested_energy": requested if isinstance(requested, str | None) else "given",
        "features": [state.features.count, state.features.names],
        "bounds": None,
        "regression": fields | {"energies": fields_of_energies},
    }
    return header, arrays | own


def _read_arrays(members: Members, space: SplineSpace, layout: Layout) -> Arrays:
    t, parts, pieces = space.mesh.n_triangles, parts_of(space), geometry(space.mesh).n_components
    maps, q, read = layout.terms.n_maps, layout.size, members.numbers
    active = members.read("errors/active", "i", (None,))
    are_columns = ((active >= 0) & (active < q - 1)).all() and (np.diff(active) > 0).all()
    has_covariates = np.array_equal(active[active >= maps], layout.reported)
    require(are_columns and has_covariates, "errors/active does not match the terms")
    shapes = {
        "sums/shift": (q,),
        "sums/products": (t, maps, maps, parts.squared.width),
        "sums/cross": (t, maps, q, parts.width),
        "sums/squares": (t, q, q),
        "sums/counts": (t,),
        "coefficients": (t, parts.width, maps),
        "beta": (q,),
        "covariance": (len(active), len(active)),
        "numbers": (3,),
        "ratios": (maps,),
        "centres": (maps,),
        "errors/variances": (t, parts.squared.width, maps * (maps + 1) // 2),
        "errors/shadows": (t, parts.width, maps * (1 + len(active))),
        "errors/means": (pieces, q),
        "errors/freedom": (1 + maps,),
    }
    arrays: Arrays = {name: read(name, shape) for name, shape in shapes.items()}
    return arrays | {
        "errors/active": active,
        "errors/squares": members.read("errors/squares", "f", (2,)),
        "offset": members.read("offset", "f", (t, maps)),
        "selection": version1.read_selection(members, 1),
    }


def decode(header: Fields, members: Members) -> RegressionState:
    fields, (space, domain, parameters) = (
        header["regression"],
        version1.decode_setting(header, members),
    )
    layout = _layout(fields)
    require(len(fields["energies"]) == layout.terms.n_maps, "the energies do not match the terms")
    energies = tuple(
        _decode_energy(own, members, f"energy{place}/")
        for place, own in enumerate(fields["energies"])
    )
    arrays = _read_arrays(members, space, layout)
    fit = decode_fit(fields, arrays, space, domain, energies, parameters["solver"])
    kinds = (None, "auto", "hessian", "given")
    energy = check_option(header["requested_energy"], "requested_energy", kinds)
    if energy == "given":
        energy = fit.smoothing.energies if len(energies) > 1 else energies[0]
    terms = {name: None if own == [] else own for name, own in fields["terms"].items()}
    parameters |= terms | {"family": fit.family.name, "energy": energy}
    count, names = header["features"]
    features = Features(check_integer(count, "features", 2), names and tuple(map(str, names)))
    require(names is None or len(names) == count, "the features' names do not match their number")
    request, summed = Request.of(parameters), Summed(fit.sums, None)
    return RegressionState(parameters, request, features, space, summed, fit)
