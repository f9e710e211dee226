"""From what versions 1 to 4 stored, in files or in pickles, to the trees of `schema`.

They kept a plain fit and a regression in two forms, and a prior together with its noise.
"""

from typing import Any

import numpy as np

from .._model.energy import Energies, Energy
from .._model.noise import Noise
from .._model.priors.learned import LearnedPrior
from .._model.priors.width import WidthPrior
from ..mesh import geometry
from ..space import SplineSpace
from .schema import Tree, decode_layout, encode_energies

# The estimator's parameters that came after version 1, at the values that give its behaviour.
LATER_PARAMETERS = {"solver": "auto", "family": "gaussian"} | dict.fromkeys(
    ("energy", "fwhm", "noise_fwhm", "covariates", "varying", "offset", "bounds")
)
# The numbers of a width's energy, in the order in which they were stored.
WIDTH_NUMBERS = ("fwhm", "noise_fwhm", "redundancy", "noise_ratio", "hidden")
_LATER_FIT = dict.fromkeys(("energy", "least_sigma", "bounds", "bounded")) | {
    "redundancy": 1.0,
    "merged_rows": 0,
}


def learned_energy(old: Tree) -> Energy:
    """Its logarithms were those of τ, of ω, and of two waves' L."""
    mesh, logs = old["mesh"], old["logs"]
    prior = {"spectrum": old["kind"], "logs": logs[..., [0, 2, 3]].copy()}
    prior |= {name: old[name] for name in ("numbers", "mesh", "is_guess")}
    noise = {"mesh": mesh, "logs": logs[..., 1].copy(), "replicate_share": old["replicate_share"]}
    return Energy(LearnedPrior.from_state(prior), Noise.from_state(noise))


def width_energy(old: Tree) -> Energy:
    """Its factors were the weights of three orders, and ω."""
    mesh, factors = old["mesh"], old["factors"]
    prior = WidthPrior.from_state(
        {"mesh": mesh, "factors": factors[:, :3].copy(), "fwhm": old["fwhm"]}
    )
    noise = {name: old[name] for name in ("redundancy", "hidden")}
    noise |= {"fwhm": old["noise_fwhm"], "ratio": old["noise_ratio"]}
    if old["noise_fwhm"]:
        noise |= {"mesh": mesh, "logs": np.log(factors[:, 3:]).repeat(3, axis=1)}
    return Energy(prior, Noise.from_state(noise))


def plain_groups(groups: list[tuple[Any, ...]]) -> list[Tree]:
    names = "design", "response", "shift", "columns", "n_folds", "missing", "outside"
    no_terms: Tree = {"terms": {}, "levels": (), "origin": np.zeros(1)}
    return [dict(zip(names, fields, strict=True)) | no_terms for fields in groups]


def _space(space: SplineSpace) -> Tree:
    return {"mesh": space.mesh, "space": [space.degree, space.smoothness, space.homogeneous]}


def plain_fit(old: Tree, center: bool) -> Tree:
    old = _LATER_FIT | old
    (edf, rss), k, bounded = old["goodness"] or (None, None), len(old["penalty"]), old["bounded"]
    same = "flat", "penalty", "criterion", "selection", "domain", "least_sigma", "merged_rows"
    return {
        **{name: old[name] for name in (*same, "variance", "bounds")},
        **_space(old["space"]),
        **encode_energies(Energies.of(old["energy"] or Energy())),
        **dict(zip(("coefficients", "offset"), old["surface"], strict=True)),
        **{"center": center, "family": "gaussian", "dispersions": np.empty((0, 2))},
        **{"beta": np.zeros((1, k)), "sums": plain_groups(old["groups"]), "solver": old["route"]},
        **{"edf": edf, "rss": rss, "slopes": [], "covariances": []},
        **{"has_site_effects": False, "has_converged": True, "bounded": bounded},
        "map_edf": None if edf is None else edf[None],
        "redundancy": np.full(k, old["redundancy"], dtype=float),
    }


def term_sums(fields: Tree, arrays: Tree) -> Tree:
    """y was the last of the columns, and no symmetric matrix was packed."""
    fields = fields | {"whitened": fields.get("has_sites", False)}
    layout, counts = decode_layout(fields), arrays["sums/counts"]
    shift, products, cross, squares = (
        arrays[f"sums/{n}"] for n in ("shift", "products", "cross", "squares")
    )
    design = (
        products[:, *np.tril_indices(layout.n_maps)],
        cross[:, :, :-1],
        squares[:, *layout.pairs],
        counts,
    )
    response = np.hstack([cross[:, :, -1].reshape(len(counts), -1), squares[:, -1]])
    return {
        name: fields[name] for name in ("terms", "levels", "whitened", "missing", "outside")
    } | {
        "design": np.ascontiguousarray(
            np.hstack([part.reshape(len(counts), -1) for part in design])
        ),
        "response": np.ascontiguousarray(response[..., None]),
        **{
            "shift": shift[-1:],
            "origin": shift[:-1],
            "columns": np.zeros(1, dtype=int),
            "n_folds": 1,
        },
    }


def _slopes(arrays: Tree, space: SplineSpace) -> list[Tree]:
    """From what the maps made of 1 and of each column, and the share that the levels took up."""
    active, (t, width, maps) = arrays["errors/active"], arrays["coefficients"].shape
    if not len(active):
        return []
    shadows = arrays["errors/shadows"].reshape(t, width, maps, -1)
    means = arrays["errors/means"][:, active][geometry(space.mesh).components]
    coefficients = shadows[..., :1] * means[:, None, None] - shadows[..., 1:]
    beta = np.eye(len(arrays["beta"]) - 1)[:, active]
    offset = np.tile(beta[:maps], (t, 1, 1))
    offset[:, 0] -= means
    beta[:maps] = 0
    return [
        {
            "coefficients": np.ascontiguousarray(coefficients.reshape(t, width, -1)),
            "offset": offset.reshape(t, -1),
            "beta": beta,
        }
    ]


def regression_fit(old: Tree) -> Tree:
    """A regression made no allowance for correlated noise."""
    (fields, arrays), space = old["stored"], old["space"]
    members = [
        (e or Energy()).with_noise(redundancy=1.0, ratio=1.0, hidden=0.0) for e in old["energies"]
    ]
    is_linear, numbers = fields["family"] == "gaussian", arrays["numbers"]
    tree = {
        **{name: fields[name] for name in ("family", "solver", "criterion", "has_converged")},
        **{name: arrays[name] for name in ("coefficients", "offset", "selection")},
        **_space(space),
        **encode_energies(Energies(tuple(members), arrays["ratios"], arrays["centres"])),
        **dict.fromkeys(("bounds", "bounded", "least_sigma", "edf", "rss", "variance")),
        **{"flat": True, "redundancy": np.ones(1), "merged_rows": 0, "domain": old["domain"]},
        **{"center": fields["centring"][0], "has_site_effects": fields["has_sites"]},
        **{"penalty": numbers[:1], "dispersions": numbers[None, 1:][is_linear:]},
        **{"beta": arrays["beta"][:-1, None], "sums": [term_sums(fields, arrays)]},
    }
    if "errors/active" not in arrays:
        return tree
    freedom = arrays["errors/freedom"]
    squares = arrays["errors/squares"]
    slopes = _slopes(arrays, space)
    return tree | {
        **{"edf": freedom[:1], "map_edf": freedom[1:, None], "rss": squares[1:]},
        **{"variance": arrays["errors/variances"], "slopes": slopes},
        "covariances": [arrays["covariance"]] * len(slopes),
        "least_sigma": np.sqrt(squares[:1]) if is_linear else None,
    }
