"""What is stored of a model, in files and in pickles alike. docs/file-format.md describes it.

It is a tree of dicts and lists, whose leaves are numbers, text, arrays, meshes and domains. So
modules, classes and fields can be renamed without breaking what was stored.
"""

from typing import Any

import numpy as np

from .._data.columns import Features
from .._data.layout import Layout
from .._data.terms import Terms
from .._model.bounds import Bounds
from .._model.energy import Energies, Energy
from .._model.families import FAMILIES
from .._model.model import Model
from .._model.noise import Noise
from .._model.predictor import Predictor
from .._model.priors.registry import PRIORS
from .._model.sums import Groups, Sums
from .._posterior.posterior import Errors, GoodnessOfFit, Posterior
from .._select.penalty.criteria import REPORTED
from .._solve import SOLVERS
from .._util.arrays import check_integer, check_option
from ..space import SplineSpace
from ..spline import polynomial_in, polynomial_of, trusted_spline
from .members import require

Tree = dict[str, Any]
_MOST = 2**62
_AS_THEY_ARE = (
    *("flat", "penalty", "criterion", "selection", "redundancy", "domain", "least_sigma"),
    *("outliers", "merged_rows", "has_site_effects", "has_converged"),
)


def encode_energy(energy: Energy) -> Tree:
    return {"kind": energy.prior.kind, "prior": energy.prior.state(), "noise": energy.noise.state()}


def decode_energy(tree: Tree) -> Energy:
    kind = PRIORS[check_option(tree["kind"], "the energy's kind", tuple(PRIORS))]
    return Energy(kind.from_state(tree["prior"]), Noise.from_state(tree["noise"]))


def encode_energies(energies: Energies) -> Tree:
    members = list(map(encode_energy, energies.members))
    return {"energies": members, "ratios": energies.ratios, "centres": energies.centres}


def decode_energies(tree: Tree) -> Energies:
    return Energies(tuple(map(decode_energy, tree["energies"])), tree["ratios"], tree["centres"])


def encode_features(features: Features | None) -> list[Any] | None:
    return [features.count, features.names] if features else None


def decode_features(stored: Any) -> Features | None:
    if stored is None:
        return None
    count, names = check_integer(stored[0], "the number of features", 2), stored[1]
    require(names is None or len(names) == count, "the features' names do not match their number")
    return Features(count, names and tuple(map(str, names)))


def decode_layout(tree: Tree) -> Layout:
    terms = Terms.of(tree["terms"])
    levels = tuple(
        None if pairs is None else tuple((int(rank), str(name)) for rank, name in pairs)
        for pairs in tree["levels"]
    )
    require(len(levels) == len(terms.columns), "the levels do not match the terms")
    return Layout(
        terms, levels, check_option(tree.get("whitened", False), "whitened", (False, True))
    )


def encode_groups(groups: Groups) -> list[Tree]:
    arrays = "design", "response", "shift", "columns", "n_folds", "missing", "outside", "origin"
    return [
        {name: getattr(sums, name) for name in arrays}
        | {
            "terms": vars(sums.layout.terms),
            "levels": sums.layout.levels,
            "whitened": sums.layout.whitened,
        }
        for sums in groups
    ]


def decode_groups(trees: list[Tree]) -> Groups:
    return [
        Sums(
            **{name: tree[name] for name in ("design", "response", "shift", "columns", "origin")},
            n_folds=tree["n_folds"],
            missing=check_integer(tree["missing"], "missing", 0, _MOST),
            outside=check_integer(tree["outside"], "outside", 0, _MOST),
            layout=decode_layout(tree),
        )
        for tree in trees
    ]


def encode_predictor(predictor: Predictor) -> Tree:
    maps = predictor.maps
    return {"coefficients": maps.coefficients, "offset": maps.offset, "beta": predictor.beta}


def decode_predictor(tree: Tree, space: SplineSpace, sums: Sums) -> Predictor:
    maps = polynomial_in(space, tree["coefficients"], tree["offset"])
    return Predictor(sums.layout, sums.origin, maps, tree["beta"])


def encode_posterior(fit: Posterior) -> Tree:
    space, goodness, errors, bounded = fit.space, fit.known_goodness, fit.known_errors, fit.bounded
    tree = {
        "mesh": space.mesh,
        "space": [space.degree, space.smoothness, space.homogeneous],
        "center": fit.model.center,
        "family": fit.model.family.name,
        "dispersions": np.array([(f.dispersion, f.scale) for f in fit.families]).reshape(-1, 2),
        "sums": encode_groups(fit.groups),
        "solver": fit.route,
        "bounds": fit.bounds and [end if np.isfinite(end) else None for end in fit.bounds],
        "bounded": None,
        "edf": goodness and goodness.edf,
        "rss": goodness and goodness.deviance,
        "variance": errors and errors.variance,
        "slopes": errors and list(map(encode_predictor, errors.slopes)),
        "covariances": errors and errors.covariances,
        "map_edf": errors and errors.map_edf,
    }
    if bounded is not None:
        maps = polynomial_of(bounded)
        tree["bounded"] = {
            "mesh": bounded.space.mesh,
            "coefficients": maps.coefficients,
            "offset": maps.offset,
        }
    tree |= {name: getattr(fit, name) for name in _AS_THEY_ARE}
    return tree | encode_energies(fit.model.energies) | encode_predictor(fit.predictor)


def decode_posterior(tree: Tree, solver: str) -> Posterior:
    """`solver` is the one to use from now on."""
    require(len(tree["space"]) == 3, "space is not a degree, a smoothness and a kind")
    space, groups = SplineSpace(tree["mesh"], *tree["space"]), decode_groups(tree["sums"])
    family = FAMILIES[check_option(tree["family"], "family", tuple(FAMILIES))]
    errors = None
    bounded = None
    if tree["variance"] is not None:
        slopes = [decode_predictor(each, space, groups[0]) for each in tree["slopes"]]
        errors = Errors(tree["variance"], slopes, tree["covariances"], tree["map_edf"])
    if (stored := tree["bounded"]) is not None:
        finer = SplineSpace(stored["mesh"], space.degree, space.smoothness)
        bounded = trusted_spline(finer, stored["coefficients"], stored["offset"], tree["flat"])
    return Posterior(
        model=Model(tree["center"], solver, decode_energies(tree), family()),
        space=space,
        predictor=decode_predictor(tree, space, groups[0]),
        flat=tree["flat"],
        groups=groups,
        penalty=tree["penalty"],
        route=check_option(tree["solver"], "solver", SOLVERS),
        criterion=check_option(tree["criterion"], "criterion", (None, *REPORTED)),
        selection=tree["selection"],
        redundancy=tree["redundancy"],
        domain=tree["domain"],
        families=tuple(family(*pair) for pair in tree["dispersions"].tolist()),
        least_sigma=tree["least_sigma"],
        outliers=check_integer(tree.get("outliers", 0), "outliers", 0, _MOST),
        merged_rows=check_integer(tree["merged_rows"], "merged_rows", 0, _MOST),
        has_site_effects=check_option(tree["has_site_effects"], "has_sites", (False, True)),
        has_converged=check_option(tree["has_converged"], "has_converged", (False, True)),
        bounds=Bounds.of(tree["bounds"]),
        bounded=bounded,
        known_goodness=None if tree["edf"] is None else GoodnessOfFit(tree["edf"], tree["rss"]),
        known_errors=errors,
    )
