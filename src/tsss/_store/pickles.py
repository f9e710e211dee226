"""The pickled state of a model and of its bootstrap.

It holds only arrays, Python's own types and public classes, so that modules and fields can be
renamed without breaking a pickle. tests/test_archive.py lists the names that one may use.
"""

import copyreg
from typing import Any

from .._fit.reading import TrainingStatistics
from .._fit.settings import Settings
from .._fit.sources import Features
from .._fit.state import ModelState
from .._inference.bootstrap import Bootstrap, Replicates, replicates_of
from .._inference.fitted import Fitted, GoodnessOfFit
from .._model.screening import Screening
from .._model.specification import Specification
from .._model.statistics import Groups, SufficientStatistics
from .._select.folds import Folds
from ..spline import polynomial_in

LAYOUT = 1

Plain = dict[str, Any]


def _check_layout(plain: Plain) -> None:
    if plain["layout"] > LAYOUT:
        raise ValueError("this pickle was written by a later release; upgrade tsss")


def _encode_groups(groups: Groups) -> list[tuple[Any, ...]]:
    return [
        (s.design, s.response, s.shift, s.columns, s.n_folds, s.missing, s.outside) for s in groups
    ]


def _decode_groups(groups: list[tuple[Any, ...]]) -> Groups:
    return [SufficientStatistics(*fields) for fields in groups]


def _encode_fit(fitted: Fitted) -> Plain:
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
    }


def _decode_fit(plain: Plain, model: Specification) -> Fitted:
    return Fitted(
        model=model,
        space=plain["space"],
        surface=polynomial_in(plain["space"], *plain["surface"]),
        flat=plain["flat"],
        groups=_decode_groups(plain["groups"]),
        penalty=plain["penalty"],
        route=plain["route"],
        criterion=plain["criterion"],
        selection=plain["selection"],
        domain=plain["domain"],
        known_goodness=plain["goodness"] and GoodnessOfFit(*plain["goodness"]),
        known_variance=plain["variance"],
    )


def encode_state(state: ModelState) -> Plain:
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
        "features": features and (features.count, features.names),
        "fit": state.fit_so_far and _encode_fit(state.fit_so_far),
        "screening": (state.screening.suspects, state.screening.others),
    }


def decode_state(plain: Plain) -> ModelState:
    _check_layout(plain)
    settings = Settings.of(plain["parameters"] | {"random_state": plain["seed"]})
    statistics = TrainingStatistics(
        plain["spaces"],
        [_decode_groups(groups) for groups in plain["groups"]],
        plain["folds"] and Folds(*plain["folds"]),
        plain["rows"],
        plain["flat"],
    )
    return ModelState(
        plain["parameters"],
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


copyreg.pickle(Bootstrap, _reduce_bootstrap)
