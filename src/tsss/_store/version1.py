"""Version 1 of the saved model: what its header and its arrays hold."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.folds import is_labels
from .._data.sources import Features
from .._fit.reading import TrainingStatistics
from .._fit.state import ModelState
from .._model.sums import Groups, Sums, design_length, response_length
from .._posterior.posterior import GoodnessOfFit, Posterior, shared_factors
from .._regression.request import PLAIN
from .._select.penalty.choice import table_type
from .._select.penalty.criteria import REPORTED
from .._select.settings import DEFAULT_FOLDS, Settings
from .._solve import SOLVERS
from .._util.arrays import check_integer, check_option
from ..domain import Domain, region_of
from ..domain.grids import CurvilinearGrid, RegularGrid
from ..domain.polygons import Polygons
from ..domain.surface import Surface
from ..domain.water import as_mask
from ..mesh import Mesh, as_triangles, trusted_mesh
from ..space import SplineSpace, parts_of
from ..spline import polynomial_in
from .consistency import check_consistent
from .members import Members, Shape, require

Arrays = dict[str, NDArray[Any]]

PARAMETERS = (
    *("mesh", "domain", "degree", "smoothness", "penalty", "per_column", "homogeneous"),
    *("criterion", "cv", "center", "outside", "n_threads", "random_state", "progress"),
)
# Those that version 4 added, at the values that give the behaviour before it.
LATER_TERMS = {**PLAIN, "bounds": None}
# For each kind of region, the type and the shape of each array that makes one.
_REGIONS: dict[Any, dict[str, tuple[str, Shape]]] = {
    RegularGrid: {"lon": ("f", (None,)), "lat": ("f", (None,)), "mask": ("b", (None, None))},
    CurvilinearGrid: {
        "lon": ("f", (None, None)),
        "lat": ("f", (None, None)),
        "mask": ("b", (None, None)),
    },
    Polygons: {"wkb": ("u", (None,))},
    Surface: {"vertices": ("f", (None, 3)), "triangles": ("i", (None, 3)), "mask": ("b", (None,))},
}


def _plain_parameters(parameters: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Mesh and domain become flags: they are stored once, with the fit."""
    plain = {name: parameters[name] for name in PARAMETERS}
    plain["mesh"], plain["domain"] = (plain[name] is not None for name in ("mesh", "domain"))
    plain["progress"] = settings.progress
    if not isinstance(plain["random_state"], Integral | None):
        plain["random_state"] = settings.seed
    if not isinstance(cv := plain["cv"], Integral):
        # A splitter is code, and labels are as long as the data: their number stands for them.
        has_labels = is_labels(cv) and np.iterable(cv)
        plain["cv"] = len(set(np.asarray(cv).ravel())) if has_labels else DEFAULT_FOLDS
        plain["cv"] = getattr(cv, "n_splits", plain["cv"])
        plain["criterion"] = "cv" if plain["criterion"] == "auto" else plain["criterion"]
    for name, value in plain.items():
        is_list = np.iterable(value) and not isinstance(value, str)
        plain[name] = np.asarray(list(value) if is_list else value).tolist()
    return plain


def encode_setting(
    parameters: dict[str, Any], settings: Settings, fitted: Posterior
) -> tuple[dict[str, Any], Arrays]:
    """The parameters, the space and the domain."""
    space, region = fitted.space, fitted.domain and region_of(fitted.domain)
    arrays: Arrays = {"vertices": space.mesh.vertices, "triangles": space.mesh.triangles}
    if region:
        arrays |= {f"domain/{name}": array for name, array in region.state().items()}
    header = {
        "parameters": _plain_parameters(parameters, settings),
        "space": [space.degree, space.smoothness, space.homogeneous],
        "domain": region and region.kind,
        "requested_solver": str(parameters["solver"]),
    }
    return header, arrays


def encode(state: ModelState, threads: int) -> tuple[dict[str, Any], Arrays]:
    fitted, features = state.fitted, state.features
    variance, goodness = fitted.variance(threads), fitted.goodness(threads)
    header, arrays = encode_setting(state.parameters, state.settings, fitted)
    arrays |= {
        "coefficients": fitted.surface.coefficients,
        "offset": fitted.surface.offset,
        "variance": variance,
        "penalty": fitted.penalty,
        "edf": goodness.edf,
        "rss": goodness.deviance,
        "selection": fitted.selection,
    }
    for index, sums in enumerate(fitted.groups):
        own: Arrays = {"design": sums.design[None], "response": sums.response[None]}
        own |= {"shift": sums.shift, "columns": sums.columns}
        arrays |= {f"sums{index}/{name}": array for name, array in own.items()}
    header |= {
        "flat": fitted.flat,
        "center": fitted.model.center,
        "solver": fitted.route,
        "criterion": fitted.criterion,
        "sums": [{"missing": sums.missing, "outside": sums.outside} for sums in fitted.groups],
        "features": features and [features.count, features.names],
    }
    return header, arrays


def read_mesh(members: Members, folder: str = "") -> Mesh:
    vertices = members.numbers(f"{folder}vertices", (None, 3))
    triangles = as_triangles(members.read(f"{folder}triangles", "i", (None, 3)), len(vertices))
    mesh = trusted_mesh(vertices, triangles)
    require(np.array_equal(mesh.triangles, triangles), "triangles run clockwise")
    return mesh


def _domain(kind: object, members: Members) -> Domain | None:
    regions = {region.kind: region for region in _REGIONS}
    if check_option(kind, "domain", (None, *regions)) is None:
        return None
    layout = _REGIONS[regions[kind]]
    state = {name: members.read(f"domain/{name}", *form) for name, form in layout.items()}
    if "mask" in state:
        as_mask(state["mask"])
    return Domain(regions[kind](**state))


def _groups(tallies: Any, members: Members, space: SplineSpace, k: int) -> Groups:
    t, parts, groups = space.mesh.n_triangles, parts_of(space), []
    for i, tally in enumerate(tallies):
        columns = members.read(f"sums{i}/columns", "i", (None,))
        require(len(columns) and (np.diff(columns) > 0).all(), f"sums{i}/columns do not rise")
        shape = 1, t, response_length(parts), len(columns)
        groups.append(
            Sums(
                members.numbers(f"sums{i}/design", (1, t, design_length(parts)))[0],
                members.numbers(f"sums{i}/response", shape)[0],
                members.numbers(f"sums{i}/shift", (len(columns),)),
                columns,
                missing=check_integer(tally["missing"], "missing", 0, 2**62),
                outside=check_integer(tally["outside"], "outside", 0, 2**62),
            )
        )
    covered = sorted(column for sums in groups for column in sums.columns)
    require(k and covered == list(range(k)), "the sums do not cover each column once")
    return groups


def read_selection(members: Members, k: int) -> NDArray[Any]:
    table = members.read("selection", "V", (None,))
    require(table.dtype in (table_type(), table_type((k,))), "selection has other fields")
    return table


def _parameters(header: dict[str, Any], mesh: Mesh, domain: Domain | None) -> dict[str, Any]:
    given = header["parameters"]
    require(sorted(given) == sorted(PARAMETERS), "the header lists other parameters")
    has_mesh, has_domain = (check_option(given[n], n, (True, False)) for n in ("mesh", "domain"))
    require(domain or not has_domain, "it lacks its domain")
    require(isinstance(given["cv"], int), "cv is no number")
    return (
        given
        | LATER_TERMS
        | {
            "mesh": mesh if has_mesh else None,
            "domain": domain if has_domain else None,
            "solver": header.get("requested_solver", "auto"),
            "energy": None,
            "fwhm": None,
            "noise_fwhm": None,
        }
    )


def _features(stored: Any) -> Features | None:
    if stored is None:
        return None
    count, names = stored
    count = check_integer(count, "the number of features", 2, 3)
    require(names is None or len(names) == count, "the features' names do not match their number")
    return Features(count, names and tuple(map(str, names)))


def decode_setting(
    header: dict[str, Any], members: Members
) -> tuple[SplineSpace, Domain | None, dict[str, Any]]:
    mesh, domain = read_mesh(members), _domain(header["domain"], members)
    require(len(header["space"]) == 3, "space is not a degree, a smoothness and a kind")
    return SplineSpace(mesh, *header["space"]), domain, _parameters(header, mesh, domain)


def decode(header: dict[str, Any], members: Members) -> ModelState:
    space, domain, parameters = decode_setting(header, members)
    settings, penalty = Settings.of(parameters), members.numbers("penalty", (None,))
    require(header["center"] is settings.model.center, "center differs from the parameter")
    t, parts, k = space.mesh.n_triangles, parts_of(space), len(penalty)
    flat = check_option(header["flat"], "flat", (False, True) if k == 1 else (False,))
    groups = _groups(header["sums"], members, space, k)
    coefficients = members.numbers("coefficients", (t, parts.width, k))
    blocks = len(shared_factors(groups, penalty))
    fitted = Posterior(
        model=settings.model,
        space=space,
        surface=polynomial_in(space, coefficients, members.read("offset", "f", (t, k))),
        flat=flat,
        groups=groups,
        penalty=penalty,
        route=check_option(header["solver"], "solver", SOLVERS),
        criterion=check_option(header["criterion"], "criterion", (None, *REPORTED)),
        selection=read_selection(members, k),
        domain=domain,
        known_goodness=GoodnessOfFit(members.numbers("edf", (k,)), members.numbers("rss", (k,))),
        known_variance=members.numbers("variance", (t, parts.squared.width, blocks)),
    )
    check_consistent(fitted, parameters, "checksums" in header)
    features = _features(header.get("features"))
    return ModelState(parameters, settings, TrainingStatistics.of_fit(fitted), features, fitted)
