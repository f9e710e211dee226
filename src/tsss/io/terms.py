"""A regression on a table's columns or a grid's variables. One model takes all the frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.columns import Features, Places
from .._data.terms import Terms
from .._model.correlation import estimated_width
from .._util.arrays import Booleans, Floats
from ..coordinates import from_lonlat
from ..smoother import SphericalSmoother, at_means, fit_of
from .cf.missing import decoded
from .cf.times import years_of
from .columns import Columns, GridJob
from .frames import NO_DATA, Sample, as_table, fit_frames, records

# A grid's values each become a row in memory, so they are at most so many.
MAX_VALUES = 50_000_000


def term_names(options: Mapping[str, Any]) -> list[str]:
    """Of the columns that the estimator's options ask for."""
    terms = Terms.of(options)
    names = [*terms.columns, *([] if terms.offset is None else [terms.offset])]
    for name in (name for name in names if not isinstance(name, str)):
        raise ValueError(f"covariates, varying and offset take names here, and not {name!r}")
    return list(dict.fromkeys(map(str, names)))


def term_on_grid(name: str, given: Any, sizes: Mapping[Any, int]) -> Any:
    """A data array's values with all those dimensions. Dates become years."""
    if any(sizes.get(dim) != size for dim, size in given.sizes.items()):
        raise ValueError(
            f"{name} has the dimensions {dict(given.sizes)}, and the field {dict(sizes)}; put it "
            "on the field's grid first"
        )
    if (years := years_of(given)) is not None:
        variable = given.variable.to_base_variable().copy(data=years)
    else:
        variable = (
            decoded(given) if given.dtype.kind in "iuf" else given
        ).variable.to_base_variable()
    return variable.compute().set_dims(sizes).values


def coefficient_maps(
    model: SphericalSmoother, points: Floats, is_known: Booleans, with_errors: bool
) -> dict[str, Floats]:
    """At the points that are known and in the domain. The others are NaN."""
    fit, maps, rows = fit_of(model), {}, np.flatnonzero(is_known)
    if fit.domain is not None:
        rows = rows[fit.domain.contains(points[rows])]
    for name, coefficient in model.coef_maps_.items():
        for end, evaluate in [("", coefficient), ("_standard_error", coefficient.standard_error)][
            : 1 + with_errors
        ]:
            values = maps[f"coef_{name}{end}"] = np.full(len(points), np.nan)
            values[rows] = evaluate(points[rows])
    return maps


def columns_of(model: SphericalSmoother) -> dict[str, bool]:
    """The names of those that a model needs beside the point, and whether each is a factor."""
    fit = fit_of(model)
    terms, names = fit.layout.terms, getattr(model, "feature_names_in_", None)
    if not terms:
        return {}
    if names is None:
        raise ValueError(
            "the model's covariates have no names, so they cannot be found in a file; fit it to a "
            "table, or predict in Python"
        )
    places = Places.of(terms, Features(len(names), tuple(names)), None)
    offset = {} if places.offset is None else {names[places.offset]: False}
    return offset | {names[at]: t in fit.layout.factors for t, at in enumerate(places.terms)}


def rows_for(model: SphericalSmoother, points: Floats, terms: Mapping[str, Any]) -> Any:
    """An X like the one that the model was fitted to."""
    if not terms:
        return points
    others = [name for name in model.feature_names_in_ if name not in terms]
    axes = (points if len(others) == 2 else from_lonlat(*points.T)).T
    return records(dict(zip(others, axes, strict=True)) | dict(terms))


def smooth_with_terms(
    job: GridJob, columns: Columns, terms: Mapping[str, Any]
) -> tuple[dict[str, Floats], dict[str, Floats], SphericalSmoother]:
    """From (cells, frames) terms: the results, the maps of the coefficients, and the model.

    On another grid the terms are unknown, so there is one result, at their means.
    """
    columns, points = job.placed_only(columns), job.layout.points()
    if not (used := columns.used()).any():
        raise ValueError(NO_DATA)
    cells, weights = np.nonzero(used)[0], None if columns.weights is None else columns.weights[used]
    used_terms = {name: values[used] for name, values in terms.items()}
    sample = Sample(points[cells], columns.values[used][:, None], weights, used_terms)
    inside = np.asarray(columns.masks.any(axis=1))
    options = dict(job.options)
    if options.get("noise_fwhm") == "auto":  # The frames are about to become one column.
        frames = np.where(used, columns.values, np.nan)[rows := used.any(axis=1)]
        width = estimated_width(from_lonlat(*points[rows].T), frames)
        options["noise_fwhm"] = float(np.degrees(width)) or None
    model = fit_frames(sample, job.domain_of(inside, columns.is_masked), job.resolution, options)[1]
    if model is None:
        raise ValueError(NO_DATA)
    target = job.target or job.layout
    places, is_known = target.points(), job.near(target, points[used.any(axis=1)])
    found: tuple[Floats, ...]
    if job.target is None:
        wanted = is_known[:, None] & (columns.masks | (job.options.get("domain") is not None))
        is_known &= wanted.any(axis=1)
        X = as_table(points[np.nonzero(wanted)[0]], {n: v[wanted] for n, v in terms.items()})
        found = model.predict(X, True) if job.return_std else (model.predict(X),)
    else:
        wanted = is_known[:, None]
        found = at_means(model, places[is_known], job.return_std)
    results = {}
    for name, values in zip(("fit", "standard_error"), found, strict=False):
        results[name] = np.full(wanted.shape, np.nan)
        results[name][wanted] = values
    return results, coefficient_maps(model, places, is_known, job.return_std), model
