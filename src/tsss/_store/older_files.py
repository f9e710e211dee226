"""Reads versions 1 to 4 of the saved model. Their headers have no seal, so each is checked against
the arrays."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.layout import Layout
from .._fit.state import ModelState
from .._model.energy import Energy
from .._model.spectra import SPECTRA
from .._model.sums import design_length, response_length
from .._select.penalty.choice import table_type
from .._util.arrays import check_option
from ..mesh import geometry
from ..space import SplineSpace, parts_of
from . import upgrades
from .consistency import check_against_parameters, check_family, check_plain_arrays
from .members import Members, require
from .regions import read_domain, read_mesh
from .schema import Tree, decode_layout
from .version5 import state_of

PARAMETERS = (
    *("mesh", "domain", "degree", "smoothness", "penalty", "per_column", "homogeneous"),
    *("criterion", "cv", "center", "outside", "n_threads", "random_state", "progress"),
)
WIDTHS = ["fwhm", "noise_fwhm"]
# What each version added to the header, at the values that give the behaviour before it.
ADDED: dict[int, Tree] = {
    2: {"energy": None, "requested_energy": None, "redundancy": 1.0, "merged_rows": 0},
    3: {"widths": dict.fromkeys(WIDTHS), "local_energy": None},
    4: {"bounds": None, "regression": None},
}


def _selection(members: Members, k: int) -> NDArray[Any]:
    table = members.read("selection", "V", (None,))
    require(table.dtype in (table_type(), table_type((k,))), "selection has other fields")
    return table


def _energy(stored: Any, members: Members, folder: str) -> Energy | None:
    """None for the paper's."""
    if stored == "hessian":
        return None
    if stored != "local":
        kind = SPECTRA[check_option(stored["kind"], "the energy's kind", tuple(SPECTRA))]
        old = stored | {"mesh": (mesh := read_mesh(members, folder))}
        old["numbers"] = members.numbers(f"{folder}numbers", (kind.length,))
        old["logs"] = members.numbers(f"{folder}logs", (mesh.n_triangles, 3, 4))
        return upgrades.learned_energy(old)
    old = {"mesh": (mesh := read_mesh(members, folder))}
    old["factors"] = members.numbers(f"{folder}factors", (mesh.n_triangles, 4))
    numbers = members.numbers(f"{folder}numbers", (len(upgrades.WIDTH_NUMBERS),))
    return upgrades.width_energy(
        old | dict(zip(upgrades.WIDTH_NUMBERS, numbers.tolist(), strict=True))
    )


def _groups(tallies: Any, members: Members, space: SplineSpace) -> list[tuple[Any, ...]]:
    t, parts, groups = space.mesh.n_triangles, parts_of(space), []
    for i, tally in enumerate(tallies):
        columns = members.read(f"sums{i}/columns", "i", (None,))
        design = members.numbers(f"sums{i}/design", (1, t, design_length(parts)))
        response = members.numbers(
            f"sums{i}/response", (1, t, response_length(parts), len(columns))
        )
        shift = members.numbers(f"sums{i}/shift", (len(columns),))
        groups.append(
            (design[0], response[0], shift, columns, 1, tally["missing"], tally["outside"])
        )
    require(groups, "it has no sums")
    return groups


def _plain(header: Tree, members: Members, space: SplineSpace) -> tuple[Tree, Tree]:
    """The fit's tree, and the parameters that came after version 1."""
    local = check_option(header["local_energy"], "local_energy", (None, "given", "made"))
    require(not (local and header["energy"]), "it has two energies")
    require(sorted(header["widths"]) == WIDTHS, "the header lists other widths")
    stored = "local" if local else header["energy"] or "hessian"
    energy = _energy(stored, members, "local/" if local else "energy/")
    kinds = (None, "auto", "given" if header["energy"] else "hessian")
    requested = check_option(header["requested_energy"], "requested_energy", kinds)
    redundancy, bounds, bounded = header["redundancy"], header["bounds"], None
    require(
        isinstance(redundancy, Real) and 1 <= float(redundancy) < 2**62,
        "redundancy is out of range",
    )
    require(not (energy or bounds) or "checksums" in header, "it lacks its checksums")
    t = space.mesh.n_triangles
    parts = parts_of(space)
    k = len(penalty := members.numbers("penalty", (None,)))
    if bounds is not None:
        bounded = {
            "mesh": read_mesh(members, "bounded/"),
            "offset": members.read("bounded/offset", "f", None),
        }
        bounded["coefficients"] = members.numbers("bounded/coefficients", (None, parts.width, k))
    old: Tree = {
        name: header[name] for name in ("criterion", "redundancy", "merged_rows", "bounds")
    } | {
        **{"space": space, "penalty": penalty, "route": header["solver"], "energy": energy},
        "flat": check_option(header["flat"], "flat", (False, True) if k == 1 else (False,)),
        "surface": (
            members.numbers("coefficients", (t, parts.width, k)),
            members.read("offset", "f", (t, k)),
        ),
        "groups": _groups(header["sums"], members, space),
        "goodness": (members.numbers("edf", (k,)), members.numbers("rss", (k,))),
        "variance": members.numbers("variance", (t, parts.squared.width, None)),
        **{"selection": _selection(members, k), "bounded": bounded, "domain": None},
    }
    if "least_sigma" in members.unread:
        old["least_sigma"] = members.read("least_sigma", "f", (k,))
        require(not (old["least_sigma"] < 0).any(), "least_sigma is negative")
    later = header["widths"] | {
        "energy": "given" if local == "given" else requested,
        "bounds": bounds,
    }
    return upgrades.plain_fit(old, header["center"]), later


def _regression_arrays(members: Members, space: SplineSpace, layout: Layout) -> Tree:
    t, parts, pieces = space.mesh.n_triangles, parts_of(space), geometry(space.mesh).n_components
    maps, q, read = layout.n_maps, layout.size + 1, members.numbers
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
    arrays: Tree = {name: read(name, shape) for name, shape in shapes.items()}
    return arrays | {
        "errors/active": active,
        "errors/squares": members.read("errors/squares", "f", (2,)),
        "offset": members.read("offset", "f", (t, maps)),
        "selection": _selection(members, 1),
    }


def _regression(header: Tree, members: Members, space: SplineSpace) -> tuple[Tree, Tree]:
    fields, layout = header["regression"], decode_layout(header["regression"])
    require("checksums" in header, "it lacks its checksums")
    require(len(fields["energies"]) == layout.n_maps, "the energies do not match the terms")
    is_free = check_option(fields["centring"][1], "centring", (False, True))
    require(is_free == (fields["family"] != "gaussian"), "centring does not match the family")
    energies = [_energy(e, members, f"energy{j}/") for j, e in enumerate(fields["energies"])]
    arrays = _regression_arrays(members, space, layout)
    check_family(fields, arrays, parts_of(space))
    old = {"stored": (fields, arrays), "space": space, "energies": energies, "domain": None}
    kinds = (None, "auto", "hessian", "given")
    later = {name: None if given == [] else given for name, given in fields["terms"].items()}
    later["energy"] = check_option(header["requested_energy"], "requested_energy", kinds)
    return upgrades.regression_fit(old), later | {"family": fields["family"]}


def decode(header: Tree, members: Members) -> ModelState:
    for version, added in ADDED.items():
        header = header | added if header["version"] < version else header
    require(sorted(header["parameters"]) == sorted(PARAMETERS), "the header lists other parameters")
    require(isinstance(header["parameters"]["cv"], int), "cv is no number")
    require(len(header["space"]) == 3, "space is not a degree, a smoothness and a kind")
    space = SplineSpace(read_mesh(members), *header["space"])
    tree, later = (_plain if header["regression"] is None else _regression)(header, members, space)
    later["solver"] = header.get("requested_solver", "auto")
    tree["parameters"] = upgrades.LATER_PARAMETERS | header["parameters"] | later
    tree |= {"domain": read_domain(header["domain"], members), "features": header.get("features")}
    state = state_of(tree)
    check_against_parameters(state)
    if "checksums" not in header:
        check_plain_arrays(state.fitted)
    return state
