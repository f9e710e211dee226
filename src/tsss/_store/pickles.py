"""The pickled state of a model and of its bootstrap.

It holds only arrays, Python's own types and public classes, so that modules and fields can be
renamed without breaking a pickle. tests/test_archive.py lists the names that one may use.
"""

import copyreg
from dataclasses import replace
from typing import Any

from .._data.folds import Folds
from .._data.screening import Screening
from .._data.sketch import SiteSketch
from .._data.sources import Features
from .._fit.reading import TrainingStatistics
from .._fit.state import ModelState
from .._model.bounds import Bounds
from .._model.priors.hessian import Energy, HessianEnergy
from .._model.priors.learned import LearnedEnergy
from .._model.priors.width import LocalEnergy
from .._model.specification import Specification
from .._model.spectra import SPECTRA
from .._model.sums import Groups, Sums
from .._posterior.bootstrap import Bootstrap, Replicates, replicates_of
from .._posterior.posterior import GoodnessOfFit, Posterior
from .._regression.fitting import Summed
from .._regression.maps import CoefficientMap, source_of
from .._regression.request import Request
from .._regression.result import Regression
from .._regression.stack import MapEnergies
from .._regression.state import RegressionState, State
from .._select.settings import Settings
from ..spline import polynomial_in
from . import regressions
from .version1 import LATER_TERMS
from .version3 import NUMBERS

LAYOUT = 4
# What layout 1 lacked, at the values that give its behaviour.
_LATER_FIT = {"energy": None, "redundancy": 1.0, "least_sigma": None, "merged_rows": 0}

Plain = dict[str, Any]


def _check_layout(plain: Plain) -> None:
    if plain["layout"] > LAYOUT:
        raise ValueError("this pickle was written by a later release; upgrade tsss")


def _encode_groups(groups: Groups) -> list[tuple[Any, ...]]:
    return [
        (s.design, s.response, s.shift, s.columns, s.n_folds, s.missing, s.outside) for s in groups
    ]


def _decode_groups(groups: list[tuple[Any, ...]]) -> Groups:
    return [Sums(*fields) for fields in groups]


def _public(energy: Energy) -> Energy | None:
    return energy if isinstance(energy, LearnedEnergy | LocalEnergy) else None


def _encode_fit(fitted: Posterior) -> Plain:
    return {
        "space": fitted.space,
        "surface": (fitted.surface.coefficients, fitted.surface.offset),
        "flat": fitted.flat,
        "groups": _encode_groups(fitted.groups),
        "penalty": fitted.penalty,
        "route": fitted.route,
        "criterion": fitted.criterion,
        "selection": fitted.selection,
        "domain": fitted.domain,
        "goodness": fitted.known_goodness and tuple(fitted.known_goodness),
        "variance": fitted.known_variance,
        "energy": _public(fitted.model.energy),
        "redundancy": fitted.redundancy,
        "least_sigma": fitted.least_sigma,
        "merged_rows": fitted.merged_rows,
        "bounds": fitted.bounds and tuple(fitted.bounds),
        "bounded": fitted.bounded,
    }


def _decode_fit(plain: Plain, model: Specification) -> Posterior:
    plain = _LATER_FIT | plain
    return Posterior(
        model=replace(model, energy=plain["energy"] or HessianEnergy()),
        space=plain["space"],
        surface=polynomial_in(plain["space"], *plain["surface"]),
        flat=plain["flat"],
        groups=_decode_groups(plain["groups"]),
        penalty=plain["penalty"],
        route=plain["route"],
        criterion=plain["criterion"],
        selection=plain["selection"],
        domain=plain["domain"],
        redundancy=plain["redundancy"],
        least_sigma=plain["least_sigma"],
        merged_rows=plain["merged_rows"],
        bounds=Bounds.of(plain.get("bounds")),
        bounded=plain.get("bounded"),
        known_goodness=plain["goodness"] and GoodnessOfFit(*plain["goodness"]),
        known_variance=plain["variance"],
    )


def _encode_regression(fit: Regression) -> Plain:
    return {
        "stored": regressions.encode_fit(fit),
        "space": fit.space,
        "domain": fit.domain,
        "energies": list(map(_public, fit.smoothing.energies.members)),
        "solver": fit.solver,
    }


def _decode_regression(plain: Plain) -> Regression:
    energies = tuple(own or HessianEnergy() for own in plain["energies"])
    fields, arrays = plain["stored"]
    return regressions.decode_fit(
        fields, arrays, plain["space"], plain["domain"], energies, plain["solver"]
    )


def _encode_regression_state(state: RegressionState) -> Plain:
    sketch, fit = state.summed.sketch, state.fit_so_far
    return {
        "layout": LAYOUT,
        "parameters": state.parameters,
        "seed": state.request.settings.seed,
        "features": (state.features.count, state.features.names),
        "space": state.space,
        "sums": regressions.encode_sums(state.summed.sums),
        "sketch": sketch and (sketch.hashes, sketch.table),
        "regression": fit and _encode_regression(fit),
    }


def _decode_regression_state(plain: Plain) -> RegressionState:
    sketch = plain["sketch"] and SiteSketch(*plain["sketch"])
    return RegressionState(
        plain["parameters"],
        Request.of(plain["parameters"] | {"random_state": plain["seed"]}),
        Features(*plain["features"]),
        plain["space"],
        Summed(regressions.decode_sums(*plain["sums"]), sketch),
        plain["regression"] and _decode_regression(plain["regression"]),
    )


def encode_state(state: State) -> Plain:
    if isinstance(state, RegressionState):
        return _encode_regression_state(state)
    statistics, folds, features = state.statistics, state.statistics.folds, state.features
    return {
        "layout": LAYOUT,
        "parameters": state.parameters,
        "seed": state.settings.seed,
        "spaces": statistics.spaces,
        "groups": [_encode_groups(groups) for groups in statistics.groups],
        "folds": folds and (folds.train, folds.test, folds.dealt),
        "rows": statistics.rows,
        "flat": statistics.flat,
        "sketch": statistics.sketch and (statistics.sketch.hashes, statistics.sketch.table),
        "had_repeats": statistics.had_repeats,
        "features": features and (features.count, features.names),
        "fit": state.fit_so_far and _encode_fit(state.fit_so_far),
        "screening": (state.screening.suspects, state.screening.others),
    }


def decode_state(plain: Plain) -> State:
    _check_layout(plain)
    if "regression" in plain:
        return _decode_regression_state(plain)
    later = {"energy": None, "fwhm": None, "noise_fwhm": None} | LATER_TERMS
    parameters = later | plain["parameters"]
    settings = Settings.of(parameters | {"random_state": plain["seed"]})
    statistics = TrainingStatistics(
        plain["spaces"],
        [_decode_groups(groups) for groups in plain["groups"]],
        plain["folds"] and Folds(*plain["folds"]),
        plain["rows"],
        plain["flat"],
        SiteSketch(*plain["sketch"]) if plain.get("sketch") else None,
        plain.get("had_repeats", False),
    )
    return ModelState(
        parameters,
        settings,
        statistics,
        plain["features"] and Features(*plain["features"]),
        plain["fit"] and _decode_fit(plain["fit"], settings.model),
        Screening(*plain["screening"]),
    )


def decode_bootstrap(plain: Plain) -> Bootstrap:
    _check_layout(plain)
    fitted = _decode_fit(plain["fit"], Specification(plain["center"], plain["solver"]))
    deviations = [polynomial_in(fitted.space, *arrays) for arrays in plain["deviations"]]
    return Bootstrap(Replicates(fitted, deviations, plain["seed"], plain["threads"]))


def _reduce_bootstrap(bootstrap: Bootstrap) -> tuple[Any, ...]:
    own = replicates_of(bootstrap)
    plain = {
        "layout": LAYOUT,
        "fit": _encode_fit(own.fitted),
        "center": own.fitted.model.center,
        "solver": own.fitted.model.solver,
        "deviations": [(d.coefficients, d.offset) for d in own.deviations],
        "seed": own.seed,
        "threads": own.threads,
    }
    return decode_bootstrap, (plain,)


def decode_energy(plain: Plain) -> LearnedEnergy:
    _check_layout(plain)
    spectrum = SPECTRA[plain["kind"]](plain["numbers"])
    return LearnedEnergy(
        spectrum, plain["mesh"], plain["logs"], plain["replicate_share"], plain["is_guess"]
    )


def _reduce_energy(energy: LearnedEnergy) -> tuple[Any, ...]:
    plain = {
        "layout": LAYOUT,
        "kind": energy.spectrum.kind,
        "numbers": energy.spectrum.numbers,
        "mesh": energy.mesh,
        "logs": energy.logs,
        "replicate_share": energy.replicate_share,
        "is_guess": energy.is_guess,
    }
    return decode_energy, (plain,)


def decode_local_energy(plain: Plain) -> LocalEnergy:
    _check_layout(plain)
    return LocalEnergy(plain["mesh"], plain["factors"], **{name: plain[name] for name in NUMBERS})


def _reduce_local_energy(energy: LocalEnergy) -> tuple[Any, ...]:
    plain = {name: getattr(energy, name) for name in ("mesh", "factors", *NUMBERS)}
    return decode_local_energy, ({"layout": LAYOUT} | plain,)


def decode_energies(plain: Plain) -> MapEnergies:
    _check_layout(plain)
    members = tuple(own or HessianEnergy() for own in plain["members"])
    return MapEnergies(members, plain["ratios"], plain["centres"])


def _reduce_energies(own: MapEnergies) -> tuple[Any, ...]:
    members = list(map(_public, own.members))
    plain = {"layout": LAYOUT, "members": members, "ratios": own.ratios, "centres": own.centres}
    return decode_energies, (plain,)


def decode_map(plain: Plain) -> CoefficientMap:
    _check_layout(plain)
    return CoefficientMap(_decode_regression(plain["regression"]), plain["place"])


def _reduce_map(own: CoefficientMap) -> tuple[Any, ...]:
    fit, place = source_of(own)
    return decode_map, ({"layout": LAYOUT, "regression": _encode_regression(fit), "place": place},)


copyreg.pickle(MapEnergies, _reduce_energies)
copyreg.pickle(CoefficientMap, _reduce_map)
copyreg.pickle(LocalEnergy, _reduce_local_energy)
copyreg.pickle(Bootstrap, _reduce_bootstrap)
copyreg.pickle(LearnedEnergy, _reduce_energy)
