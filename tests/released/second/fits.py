"""Every kind of fit, and what is asked of it. Each gives a dict of results.

Results whose names end in "~" come from a selected inverse, so they hold fewer digits.
"""

import gzip
import pickle
from dataclasses import dataclass, field, replace
from pathlib import Path

import dask.array as da
import numpy as np

from tsss import SphericalSmoother

from . import inputs
from .inputs import COARSE, FAMILIES, ISLANDS, PIECES, SPARSE

STORED = Path(__file__).with_name("stored")
HALF, REST = slice(0, None, 2), slice(1, None, 2)


def stored_path(name, suffix):
    return STORED / f"{name.replace(',', '').replace(' ', '_')}{suffix}"


def unpickled(name):
    return pickle.loads(gzip.decompress(stored_path(name, ".pickle.gz").read_bytes()))


def map_results(coefficient, at):
    points = np.asarray(at)[:, :2].astype(float)
    return {"values": coefficient(points), "error~": coefficient.standard_error(points)}


def model_results(model, at):
    fit, error = model.predict(at, return_std=True)
    results = {
        "fit": fit,
        "error~": error,
        "error with noise~": model.predict(at, return_std=True, include_noise=True)[1],
        "band~": model.confidence_band(at, 0.9),
        "space": [model.mesh_.n_triangles, model.degree_, model.spline_.space.homogeneous],
        "penalty": model.penalty_,
        "edf~": model.edf_,
        "sigma~": model.sigma_,
        "dispersion~": model.dispersion_,
        "missing": model.n_missing_,
    }
    if model.coef_names_:
        results |= {"names": model.coef_names_, "coef": model.coef_, "coef error~": model.coef_std_}
    for column, coefficient in model.coef_maps_.items():
        results |= {f"{column} {key}": v for key, v in map_results(coefficient, at).items()}
    return results


def bootstrap_results(replicates, at):
    return {"replicates": replicates.n_boot, "spread": replicates.standard_error(at)}


@dataclass(frozen=True)
class Fit:
    """`design` holds the arguments of `inputs.data`.

    `settings_of` names a learned fit, whose stored mesh, degree, penalty and energy are given.
    """

    options: dict
    design: dict = field(default_factory=dict)
    settings_of: str | None = None

    @property
    def data(self):
        return inputs.data(self.options, **self.design)

    @property
    def is_iterated(self):
        return bool({"family", "bounds", "noise_fwhm"} & set(self.options))

    def on(self, **design):
        return replace(self, design=self.design | design)

    def but(self, **options):
        return replace(self, options=self.options | options)

    def unfitted(self):
        settings = unpickled(f"settings of {self.settings_of}") if self.settings_of else {}
        return SphericalSmoother(**settings | self.options)

    def fitted(self):
        return self.unfitted().fit(*self.data[:3])

    def continued(self, model, rows):
        return model.partial_fit(*self.data.rows(rows)[:3])

    def results(self, model):
        return model_results(model, self.data.at)


def at_once(fit):
    return fit.results(fit.fitted())


def streamed(fit):
    return fit.results(fit.continued(fit.continued(fit.unfitted(), HALF), REST))


def with_dask(fit):
    """Its arrays have no names, so the terms go by position."""
    X, y, weights, at = fit.data
    places = {
        name: X.columns.get_loc(fit.options[name])
        for name in ("covariates", "varying", "offset")
        if name in fit.options
    }
    X, at = np.asarray(X), np.asarray(at)
    lazy = [None if array is None else da.from_array(array, 150) for array in (X, y, weights)]
    model = fit.but(**places).unfitted().fit(*lazy)
    return model_results(model, at) | {"lazy": model.predict(da.from_array(at, 5)).compute()}


def replicates_of(fit):
    X, y, weights, _ = fit.data
    return fit.fitted().bootstrap(X, y, 6, random_state=2, sample_weight=weights)


def bootstrapped(fit):
    return bootstrap_results(replicates_of(fit), fit.data.at)


COVARIATES = {"covariates": ["km", "soil"]}
ALL_TERMS = COVARIATES | {"varying": "year", "offset": "effort"}
IN_PIECES = {"mesh": PIECES, "outside": "ignore"}
PLAIN = Fit({"mesh": COARSE, "degree": 4, "penalty": 0.01})
WIDTH = Fit({"mesh": COARSE, "degree": 4, "fwhm": 40})

# With the paper's energy or a width.
GIVEN = {
    "even degree": PLAIN,
    "odd degree": PLAIN.but(degree=3),
    "kinks": PLAIN.but(degree=2, smoothness=0),
    "sparse": PLAIN.but(mesh=SPARSE),
    "direct sum": PLAIN.but(degree=3, homogeneous=False),
    "uncentred": PLAIN.but(degree=3, center=False),
    "weights": PLAIN.on(weighted=True),
    "columns": PLAIN.on(columns=True, weighted=True),
    "pieces": PLAIN.but(**IN_PIECES),
    "pieces, odd degree": PLAIN.but(degree=3, **IN_PIECES).on(columns=True),
    "repeats": PLAIN.on(layout="repeats", site_noise=0.5),
    "parts": PLAIN.but(mesh=SPARSE, solver="parts").on(columns=True),
    "covariates": PLAIN.but(**COVARIATES),
    "covariates, odd degree": PLAIN.but(degree=3, **COVARIATES),
    "covariates, direct sum": PLAIN.but(degree=3, homogeneous=False, **COVARIATES),
    "covariates, gaps": PLAIN.but(**COVARIATES).on(weighted=True, gaps=True),
    "covariates, pieces": PLAIN.but(**COVARIATES, **IN_PIECES),
    "covariates, uncentred": PLAIN.but(degree=3, center=False, **COVARIATES),
    "offset": PLAIN.but(offset="effort"),
    "offset, odd degree": PLAIN.but(degree=3, offset="effort"),
    "varying": PLAIN.but(varying="year"),
    "varying, odd degree": PLAIN.but(degree=3, varying="year"),
    "two varying": PLAIN.but(varying=["year", "season"]),
    "terms": PLAIN.but(**ALL_TERMS).on(weighted=True),
    "terms, sparse": PLAIN.but(mesh=SPARSE, **ALL_TERMS),
    "terms, pieces": PLAIN.but(**ALL_TERMS, **IN_PIECES),
    "terms, uncentred": PLAIN.but(center=False, **ALL_TERMS),
    "terms, uncentred, odd degree": PLAIN.but(degree=3, center=False, **ALL_TERMS),
    "poisson, odd degree": PLAIN.but(family="poisson", degree=3, penalty=0.3),
    "poisson, pieces": PLAIN.but(family="poisson", penalty=0.3, **COVARIATES, **IN_PIECES),
    "poisson, uncentred": PLAIN.but(family="poisson", degree=3, center=False, **COVARIATES),
    "gamma, weights": PLAIN.but(family="gamma").on(weighted=True),
    "student, weights": PLAIN.but(family="student").on(weighted=True),
    "negative_binomial, weights": PLAIN.but(family="negative_binomial").on(weighted=True),
    "width": WIDTH,
    "width, columns": WIDTH.on(columns=True, weighted=True),
    "noise width": Fit({"mesh": COARSE, "degree": 4, "noise_fwhm": 12}),
    "lower bound": PLAIN.but(bounds=(0, None)),
    "both bounds": PLAIN.but(bounds=(-0.5, 0.8)).on(columns=True),
    "width, bounds": WIDTH.but(bounds=(None, 0.5)),
}
for family in FAMILIES:
    GIVEN[family] = PLAIN.but(family=family, penalty=0.1)
    GIVEN[f"{family}, terms"] = GIVEN[family].but(**ALL_TERMS)

# These choose their smoothing. Later releases may choose otherwise, but must open what was chosen.
NOTHING = Fit({})
AT_SITES = NOTHING.on(layout="repeats", site_noise=0.5)
CHOSEN = {
    "derivatives": NOTHING,
    "matern": NOTHING.on(is_rough=False),
    "guess": NOTHING.on(layout="few"),
    "learned columns": NOTHING.on(columns=True),
    "merged sites": AT_SITES,
    "matern at sites": AT_SITES.on(is_rough=False, site_noise=0.2),
    "islands": NOTHING.but(domain=ISLANDS).on(layout="islands", is_rough=False),
    "matern on islands": NOTHING.but(domain=ISLANDS, degree=4).on(layout="islands"),
    "learned covariates": NOTHING.but(offset="effort", **COVARIATES),
    "matern covariates": NOTHING.but(**COVARIATES).on(is_rough=False),
    "learned terms": NOTHING.but(**ALL_TERMS),
    "covariates at sites": AT_SITES.but(**COVARIATES),
    "varying at sites": AT_SITES.but(varying="year"),
    "poisson at sites": AT_SITES.but(family="poisson", covariates="km"),
    "gamma at sites": AT_SITES.but(family="gamma", covariates="km"),
    "varying on islands": NOTHING.but(domain=ISLANDS, varying="year").on(layout="islands"),
    "poisson on islands": NOTHING.but(domain=ISLANDS, family="poisson").on(layout="islands"),
    "learned bounds": NOTHING.but(bounds=(0, None), mesh=COARSE, degree=4, energy="auto"),
    "chosen width": NOTHING.but(fwhm=60),
    "chosen noise width": NOTHING.but(noise_fwhm=12),
    "learned binomial, varying": NOTHING.but(family="binomial", varying="year"),
} | {f"learned {name}": NOTHING.but(family=name, covariates="km") for name in FAMILIES}


def repeated(name):
    """The chosen fit of that name, given all that it chose."""
    fit, replaced = CHOSEN[name], ("mesh", "domain", "degree", "energy", "fwhm", "noise_fwhm")
    options = {key: value for key, value in fit.options.items() if key not in replaced}
    return Fit(options, fit.design, settings_of=name)


GIVEN_ENERGY = {f"as {name}": repeated(name) for name in CHOSEN} | {
    "derivatives on another mesh": repeated("derivatives").but(mesh=SPARSE).on(weighted=True),
    "derivatives in parts": repeated("derivatives").but(mesh=SPARSE, solver="parts"),
    "derivatives with covariates": repeated("derivatives").but(**COVARIATES),
    "derivatives with varying": repeated("derivatives").but(varying="year"),
    "derivatives with gamma": repeated("derivatives").but(family="gamma"),
    "matern with poisson": repeated("matern").but(family="poisson"),
    "islands with covariates": repeated("islands").but(**COVARIATES),
}
FITS = GIVEN | GIVEN_ENERGY
NUMERIC_TERMS = PLAIN.but(covariates="km", varying="year", offset="effort")
STREAMS = (
    *("weights", "columns", "width", "lower bound", "covariates", "offset", "terms"),
    *("as derivatives", "as learned terms"),
)
RESAMPLED = ("weights", "odd degree", "columns", "width", "as derivatives", "as merged sites")

# name: (how the fit is run, the fit)
CALLS = {name: (at_once, fit) for name, fit in FITS.items()}
CALLS |= {f"stream, {name}": (streamed, FITS[name]) for name in STREAMS}
CALLS |= {f"bootstrap, {name}": (bootstrapped, FITS[name]) for name in RESAMPLED}
CALLS |= {
    "dask, columns": (with_dask, GIVEN["columns"]),
    "dask, terms": (with_dask, NUMERIC_TERMS.on(weighted=True)),
    "dask, poisson": (with_dask, NUMERIC_TERMS.but(family="poisson", penalty=0.1)),
    "dask, as derivatives": (with_dask, FITS["as derivatives"]),
}
