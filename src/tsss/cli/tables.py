"""The commands on a table of points."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._util.arrays import Floats
from .._util.formats import split_member
from .._util.imports import optional
from .._util.messages import warn
from ..io.cf.missing import SINGLE_ROUNDING
from ..io.columns import Columns, GridJob
from ..io.grid import GridRequest, smooth_field
from ..io.layout import Layout
from ..io.table import Table, read_table, write_table
from ..io.terms import columns_of, rows_for, smooth_with_terms
from ..smoother import SphericalSmoother
from .results import Smoothed, merged, predictions, prefixes, value_names, write_results
from .terms import check_values, named_terms, table_terms

# float32 holds every decimal of this many digits.
SINGLE_DIGITS = 6


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}".replace(f"{path}: {path}", str(path))) from None


def _read(args: Any, missing: list[str], selections: list[tuple[str, str]]) -> tuple[Table, Layout]:
    path, sheet = split_member(args.input)
    table = replace(
        read_table(path, args.lon, args.lat, args.encoding, sheet), missing=tuple(missing)
    )
    for name, text in selections:
        table = table.where(name, text)
    lon, lat = table.points().T
    layout = Layout(lon, lat.clip(-90, 90), ("row",), is_scattered=True)
    if not (placed := layout.placed()).all():
        warn(
            f"{np.sum(~placed)} rows have no position, the first at "
            f"{table.place(int(np.argmin(placed)))}; they are left out"
        )
    return table, layout


def _weights(table: Table, column: int, is_sigma: bool, values: list[Floats]) -> Floats:
    """Rows without a value may hold anything."""
    numbers = np.where(np.isnan(values).all(axis=0), np.nan, table.numbers(column))
    if (bad := numbers <= 0 if is_sigma else numbers < 0).any():
        row = int(np.argmax(bad))
        advice = f", or pass --missing {numbers[row]:g} if no value is that" * bool(numbers[row])
        raise ValueError(
            f"{table.place(row)}: {table.header[column]!r} is {numbers[row]:g}, but must be "
            f"positive; correct or empty such cells{advice}"
        )
    return numbers**-2.0 if is_sigma else numbers


def _is_single(table: Table, column: int, values: Floats) -> bool:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    digits = sizes * 10 ** (SINGLE_DIGITS - 1 - np.floor(np.log10(sizes)))
    is_short = np.allclose(digits, digits.round(), SINGLE_ROUNDING**2 * 100, 0)
    is_in_range = ((sizes > 1e-30) & (sizes < 1e30)).all()
    return (
        bool(is_short and is_in_range)
        or getattr(table.columns[column], "dtype", None) == np.float32
    )


def _as_field(table: Table, layout: Layout, column: int, values: Floats) -> Any:
    coords = {
        "lon": ("row", layout.lon, {"units": "degrees_east"}),
        "lat": ("row", layout.lat, {"units": "degrees_north"}),
    }
    field = optional("xarray", "io").DataArray(values, coords, "row", table.header[column])
    dtype = np.dtype("f4" if _is_single(table, column, values) else "f8")
    field.encoding = {"featureType": "point", "dtype": dtype}
    return field


def _at_rows(
    job: GridJob, columns: Columns, terms: dict[str, Any]
) -> tuple[dict[str, Floats], list[SphericalSmoother]]:
    if terms:
        term_columns = {name: values[:, None] for name, values in terms.items()}
        found, maps, model = smooth_with_terms(job, columns, term_columns)
        models = [model]
    else:
        (found, frames), maps = job.run(columns), {}
        frames.check()
        models = frames.models
    found = {"fit": found["fit"], "residual": columns.values - found["fit"]} | found
    results = {name: values[:, 0] for name, values in found.items()} | maps
    if job.options.get("family") == "student":
        results["row_weight"] = _row_weights(models[0], job.layout, columns, terms)
    return results, models


def _row_weights(
    model: SphericalSmoother, layout: Layout, columns: Columns, terms: dict[str, Any]
) -> Floats:
    used, found = columns.used()[:, 0], np.full(layout.size, np.nan)
    X = rows_for(model, layout.points()[used], {name: term[used] for name, term in terms.items()})
    weights = None if columns.weights is None else columns.weights[used, 0]
    found[used] = model.row_weights(X, columns.values[used, 0], weights)
    return found


def smooth_table(args: Any, request: GridRequest, output: Path, kind: str) -> Smoothed:
    with _blamed_on(args.input):
        table, layout = _read(args, args.missing, args.select)
        spread = args.weight or args.sigma
        taken = [table.value_column(spread, "sigma" if args.sigma else "weight")] if spread else []
        others = [*taken, *(table.value_column(name, "select") for name, _ in args.select)]
        options, marked = named_terms(args, table.header)
        terms = table_terms(table, marked, "covariate")
        others += [table.value_column(name, "covariate") for name in terms]
        chosen = [
            table.value_column(n, "value", others) for n in value_names(args.value, table.header)
        ]
        if set(chosen) & set(table.axes):
            raise ValueError("--value names a coordinate; name the column to smooth")
        values = {column: table.numbers(column) for column in chosen}
        for column, response in values.items():
            check_values(table, column, response, args.family)
        weights = (
            _weights(table, taken[0], bool(args.sigma), list(values.values())) if taken else None
        )
    request = replace(request, options=request.options | options)
    smoothed, results, datasets = Smoothed(), dict[str, Floats](), []
    starts = prefixes([table.header[column] for column in values])
    for start, (column, response) in zip(starts, values.items(), strict=True):
        if request.onto is None:
            job = GridJob.of(
                layout,
                None,
                request.return_std,
                request.resolution,
                request.max_distance,
                request.options,
            )
            found, models = _at_rows(
                job, Columns.of(layout.size, response, layout.placed(), weights), terms
            )
            results |= {start + name: numbers for name, numbers in found.items()}
        else:
            field = _as_field(table, layout, column, np.where(layout.placed(), response, np.nan))
            arrays = {
                n: optional("xarray", "io").DataArray(t, dims="row") for n, t in terms.items()
            }
            dataset, models = smooth_field(
                field, replace(request, weights=weights, names=(None, None), terms=arrays)
            )
            datasets.append(dataset)
        smoothed.add(table.header[column], models, layout, response, weights)
    if request.onto is None:
        write_table(
            output,
            table,
            dict(zip(table.axes, (layout.lon, layout.lat), strict=True)) | values,
            results,
        )
    else:
        write_results(merged(starts, datasets), output, kind, args.line, {}, False)
    return smoothed


def predict_table(args: Any, model: SphericalSmoother, output: Path) -> None:
    marked = columns_of(model)
    with _blamed_on(args.input):
        table, layout = _read(args, args.missing, [])
        terms = table_terms(table, marked, "covariate")
    columns: dict[str, Floats] = {}
    for name, values in predictions(model, layout, terms).items():
        numbered = {f"{name}_{i}": column for i, column in enumerate(np.atleast_2d(values.T), 1)}
        columns |= {name: values} if values.ndim == 1 else numbered
    write_table(
        output, table, dict(zip(table.axes, (layout.lon, layout.lat), strict=True)), columns
    )
