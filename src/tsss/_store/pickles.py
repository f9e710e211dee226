"""The pickled state of a model, and of its energies, bootstraps and coefficient maps.

A pickle holds the trees of `schema`. tests/test_archive.py lists the names that one may use.
"""

import copyreg
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.folds import Folds
from .._data.reader import Reader
from .._data.screening import Extremes, Screening
from .._data.sketch import SiteSketch
from .._fit.reading import TrainingStatistics
from .._fit.state import ModelState
from .._model.energy import Energies, Energy
from .._posterior.bootstrap import Bootstrap, Replicates, replicates_of
from .._posterior.maps import CoefficientMap, source_of
from .._posterior.posterior import Posterior
from .._select.settings import Settings
from .._solve import resolve_solver
from .._util.threads import serial_blas
from ..spline import polynomial_of
from . import schema, upgrades
from .schema import Tree

LAYOUT = 5


def _is_older(tree: Tree) -> bool:
    if tree["layout"] > LAYOUT:
        raise ValueError("this pickle was written by a later release; upgrade tsss")
    return bool(tree["layout"] < LAYOUT)


def _older_fit(old: Tree, center: bool, solver: str) -> Posterior:
    if "stored" not in old:
        if (spline := old.get("bounded")) is not None:
            maps = polynomial_of(spline)
            old = old | {
                "bounded": {
                    "mesh": spline.space.mesh,
                    "coefficients": maps.coefficients,
                    "offset": maps.offset,
                }
            }
        return schema.decode_posterior(upgrades.plain_fit(old, center), solver)
    fit = schema.decode_posterior(upgrades.regression_fit(old), solver)
    if fit.known_errors or fit.families or not fit.model.prior.is_proper:
        return fit
    with serial_blas:  # A regression left its likeliest σ until it was asked for errors.
        solved = next(fit.solutions(1))
        return replace(fit, least_sigma=np.sqrt(solved.equations.likeliest_scale(solved.theta)))


def encode_state(state: ModelState) -> Tree:
    statistics, folds, sketch = state.statistics, state.statistics.folds, state.statistics.sketch
    return {
        "layout": LAYOUT,
        "parameters": state.parameters,
        "seed": state.settings.seed,
        "spaces": statistics.spaces,
        "groups": list(map(schema.encode_groups, statistics.groups)),
        "folds": folds and (folds.train, folds.test, folds.dealt),
        "rows": statistics.rows,
        "flat": statistics.flat,
        "sketch": sketch and (sketch.hashes, sketch.table),
        "had_repeats": statistics.had_repeats,
        "features": schema.encode_features(state.features),
        "fit": state.fit_so_far and schema.encode_posterior(state.fit_so_far),
        "screening": {n: (e.suspects, e.others) for n, e in state.screening.columns.items()},
    }


def _upgraded_state(old: Tree) -> Tree:
    """All but its fit."""
    if "regression" not in old:
        groups = list(map(upgrades.plain_groups, old["groups"]))
        changed = {"groups": groups, "screening": {"y": old["screening"]}}
        return {"sketch": None, "had_repeats": False} | old | changed
    sums = upgrades.term_sums(*old["sums"])
    rows = round(sums["design"][:, -1].sum()) + sums["missing"] + sums["outside"]
    statistics = {"spaces": [old["space"]], "groups": [[sums]], "folds": None, "rows": rows}
    return (
        old
        | statistics
        | {"flat": True, "had_repeats": False, "screening": {}, "fit": old["regression"]}
    )


def decode_state(tree: Tree) -> ModelState:
    tree = _upgraded_state(tree) if (is_older := _is_older(tree)) else tree
    parameters, fit = upgrades.LATER_PARAMETERS | tree["parameters"], tree["fit"]
    settings = Settings.of(parameters | {"random_state": tree["seed"]}, is_stored=True)
    center, solver = settings.model.center, settings.model.solver
    statistics = TrainingStatistics(
        tree["spaces"],
        list(map(schema.decode_groups, tree["groups"])),
        tree["folds"] and Folds(*tree["folds"]),
        tree["rows"],
        tree["flat"],
        tree["sketch"] and SiteSketch(*tree["sketch"]),
        tree["had_repeats"],
    )
    return ModelState(
        parameters,
        settings,
        statistics,
        schema.decode_features(tree["features"]),
        fit
        and (_older_fit(fit, center, solver) if is_older else schema.decode_posterior(fit, solver)),
        Screening({name: Extremes(*fields) for name, fields in tree["screening"].items()}),
    )


def decode_bootstrap(tree: Tree) -> Bootstrap:
    solver, deviations = resolve_solver(tree["solver"], is_strict=False), tree["deviations"]
    if _is_older(tree):
        fit = _older_fit(tree["fit"], tree["center"], solver)
        deviations = [
            {"coefficients": c, "offset": o, "beta": np.zeros_like(o[:1])} for c, o in deviations
        ]
    else:
        fit = schema.decode_posterior(tree["fit"], solver)
    reader = Reader(fit.layout.terms, schema.decode_features(tree.get("features")), fit.layout)
    draws = [schema.decode_predictor(each, fit.space, fit.groups[0]) for each in deviations]
    return Bootstrap(Replicates(fit, reader, draws, tree["seed"], tree["threads"]))


def _reduce_bootstrap(bootstrap: Bootstrap) -> tuple[Any, ...]:
    replicates = replicates_of(bootstrap)
    tree = {
        "layout": LAYOUT,
        "fit": schema.encode_posterior(replicates.fitted),
        "solver": replicates.fitted.model.solver,
        "features": schema.encode_features(replicates.reader.features),
        "deviations": list(map(schema.encode_predictor, replicates.deviations)),
        "seed": replicates.seed,
        "threads": replicates.threads,
    }
    return decode_bootstrap, (tree,)


def decode_energy(tree: Tree) -> Energy:
    return upgrades.learned_energy(tree) if _is_older(tree) else schema.decode_energy(tree)


def decode_local_energy(tree: Tree) -> Energy:
    """Only older pickles name this."""
    return upgrades.width_energy(tree)


def decode_energies(tree: Tree) -> Energies:
    if not _is_older(tree):
        return schema.decode_energies(tree)
    return Energies(tuple(e or Energy() for e in tree["members"]), tree["ratios"], tree["centres"])


def decode_map(tree: Tree) -> CoefficientMap:
    if not _is_older(tree):
        solver = resolve_solver(tree["solver"], is_strict=False)
        return CoefficientMap(schema.decode_posterior(tree["fit"], solver), tree["place"])
    solver = resolve_solver(tree["regression"]["solver"], is_strict=False)
    return CoefficientMap(_older_fit(tree["regression"], True, solver), tree["place"])


def _reduce_map(coefficient: CoefficientMap) -> tuple[Any, ...]:
    fit, place = source_of(coefficient)
    tree = {"fit": schema.encode_posterior(fit), "solver": fit.model.solver, "place": place}
    return decode_map, ({"layout": LAYOUT} | tree,)


copyreg.pickle(Energy, lambda e: (decode_energy, ({"layout": LAYOUT} | schema.encode_energy(e),)))
copyreg.pickle(
    Energies, lambda e: (decode_energies, ({"layout": LAYOUT} | schema.encode_energies(e),))
)
copyreg.pickle(CoefficientMap, _reduce_map)
copyreg.pickle(Bootstrap, _reduce_bootstrap)
