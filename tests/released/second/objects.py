"""The objects that the release saved and pickled, and what each must still do."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .fits import (
    CHOSEN,
    FITS,
    GIVEN,
    HALF,
    REST,
    Fit,
    at_once,
    bootstrap_results,
    map_results,
    repeated,
    replicates_of,
)
from .inputs import FAMILIES, PIECES, TINY


class Stored(NamedTuple):
    make: Callable
    ask: Callable
    is_iterated: bool = False


def small(name):
    """On eight triangles, which keeps the files small."""
    fit = FITS[name]
    if fit.options.get("mesh") is PIECES:
        return fit
    if "fwhm" in fit.options:
        fit = fit.but(fwhm=90)
    return fit.but(mesh=TINY, degree=fit.options.get("degree", 4))


def learned_small(name):
    return CHOSEN[name].but(mesh=TINY, degree=4, energy="auto")


def model(fit):
    return Stored(fit.fitted, fit.results)


def stream(fit):
    def finished(model):
        """Before and after the rest of its rows."""
        before = {f"half {name}": value for name, value in fit.results(model).items()}
        return before | fit.results(fit.continued(model, REST))

    return Stored(lambda: fit.continued(fit.unfitted(), HALF), finished, fit.is_iterated)


def settings(name):
    """All that a fit chose, as the arguments that repeat it."""

    def make():
        chosen = CHOSEN[name].fitted()
        return {key: getattr(chosen, f"{key}_") for key in ("mesh", "degree", "penalty", "energy")}

    def ask(arguments):
        fit = repeated(name)
        return at_once(Fit(arguments | fit.options, fit.design))

    return Stored(make, ask, repeated(name).is_iterated)


def coefficient_map(fit):
    return Stored(lambda: fit.fitted().coef_maps_["year"], lambda m: map_results(m, fit.data.at))


def bootstrap(fit):
    return Stored(partial(replicates_of, fit), lambda b: bootstrap_results(b, fit.data.at))


SAVED_GIVEN = (
    *("odd degree", "direct sum", "uncentred", "columns", "pieces", "parts", "covariates, gaps"),
    *("offset", "terms", "terms, uncentred, odd degree", "poisson, pieces", "gamma, terms"),
    *("width, columns", "noise width", "both bounds", "as derivatives"),
    *FAMILIES,
)
SAVED_STREAMS = (
    *("weights", "width", "lower bound", "covariates, odd degree", "offset", "offset, odd degree"),
    *("terms", "as learned covariates"),
)
SAVED_CHOSEN = (
    {name: CHOSEN[name] for name in ("guess", "merged sites", "varying at sites")}
    | {name: CHOSEN[name].but(degree=4) for name in ("matern", "poisson on islands")}
    | {
        name: learned_small(name)
        for name in (
            *(
                "learned columns",
                "matern covariates",
                "covariates at sites",
                "gamma at sites",
                "learned bounds",
            ),
            "learned binomial, varying",
            *(f"learned {family}" for family in ("student", "poisson", "negative_binomial")),
        )
    }
    | {"chosen width": Fit({"fwhm": 90, "degree": 3}, {"layout": "few"})}
)

# These were pickled before all else, as other fits are given them.
SETTINGS = {f"settings of {name}": settings(name) for name in CHOSEN}
# These were both saved and pickled.
MODELS = (
    {name: model(small(name)) for name in SAVED_GIVEN}
    | {name: model(fit) for name, fit in SAVED_CHOSEN.items()}
    | {f"stream, {name}": stream(small(name)) for name in SAVED_STREAMS}
)
PICKLES = (SETTINGS | MODELS) | {
    "map": coefficient_map(small("terms")),
    "learned map": coefficient_map(SAVED_CHOSEN["learned binomial, varying"]),
    "bootstrap": bootstrap(small("columns")),
    "bootstrap of a width": bootstrap(small("width")),
    "learned bootstrap": bootstrap(learned_small("merged sites")),
    "unfitted": Stored(
        GIVEN["terms"].unfitted,
        lambda model: GIVEN["terms"].results(model.fit(*GIVEN["terms"].data[:3])),
    ),
}
