"""What the commands on tables and on grids share: names, models and gridded results."""

import re
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._util.arrays import Floats
from .._util.formats import TABLES
from ..io.cf.output import global_attributes
from ..io.cf.positions import values_of
from ..io.layout import Layout, layout_of
from ..io.netcdf import write_grid
from ..io.table.writing import write_columns
from ..io.terms import coefficient_maps, rows_for
from ..smoother import SphericalSmoother


class Named(NamedTuple):
    """A model, with the name of its values or of its hemisphere."""

    name: str
    model: SphericalSmoother
    summary: Callable[[], str]


@dataclass
class Smoothed:
    """The models, and where the very first frame has data."""

    models: list[Named] = field(default_factory=list)
    points: Floats | None = None

    def add(
        self,
        name: str,
        models: list[SphericalSmoother],
        layout: Layout,
        values: Any,
        weights: Any = None,
    ) -> None:
        """`values` are one frame's."""
        if not self.models:
            used = layout.placed() & ~np.isnan(np.ravel(values))
            used &= True if weights is None else np.ravel(weights) > 0
            self.points = layout.points()[used if used.any() else layout.placed()]
        self.models += [Named(name, model, model.summary) for model in models]


def value_names(given: list[str], known: Container[str]) -> list[str | None]:
    """Each option may list several, with commas. With none, the only candidate is meant."""
    names = [name for text in given for name in ([text] if text in known else text.split(","))]
    return [*dict.fromkeys(names)] or [None]


def prefixes(names: list[str]) -> list[str]:
    """What the names of each value's results start with. They are valid in CF."""
    starts: list[str] = []
    for name in names:
        start = re.sub(r"[^0-9A-Za-z]+", "_", name).strip("_")
        start = f"{start}_" if start[:1].isalpha() else f"value_{start}_".replace("__", "_")
        starts.append(f"{start}{len(starts) + 1}_" if start in starts else start)
    return starts if len(names) > 1 else [""]


def merged(starts: list[str], datasets: list[Any]) -> Any:
    whole, *others = (
        dataset.rename({name: start + name for name in dataset.data_vars})
        for start, dataset in zip(starts, datasets, strict=True)
    )
    for other in others:
        if not all(
            variable.equals(whole.variables[n])
            for n, variable in other.variables.items()
            if n in whole.variables
        ):
            raise ValueError(
                "the values lie on different grids of one name; smooth them one by one"
            )
        whole = whole.assign_coords(other.coords.variables).assign(other.data_vars.variables)
    return whole


def predictions(
    model: SphericalSmoother, layout: Layout, terms: dict[str, Any]
) -> dict[str, Floats]:
    """With a row for each cell."""
    placed, results = layout.placed(), {}
    X = rows_for(model, layout.points()[placed], {n: term[placed] for n, term in terms.items()})
    both = model.predict(X, return_std=True)
    for name, values in zip(("fit", "standard_error"), both, strict=True):
        results[name] = np.full((layout.size, *values.shape[1:]), np.nan)
        results[name][placed] = values
    return results | coefficient_maps(model, layout.points(), placed, True)


def _rows(dataset: Any) -> dict[str, Any]:
    first = next(iter(dataset.data_vars.values()))
    if any(not set(variable.dims) <= set(first.dims) for variable in dataset.data_vars.values()):
        raise ValueError("the values have different dimensions, so no one table holds them")
    layout = layout_of(first)
    sizes = {
        d: first.sizes[d] for d in (*(d for d in first.dims if d not in layout.dims), *layout.dims)
    }
    lon, lat = np.tile(layout.points().T, first.size // layout.size)
    frames = {}
    for dim in list(sizes)[: -len(layout.dims)]:
        labels = values_of(first[dim]) if first[dim].dtype.kind in "iuf" else first[dim].astype(str)
        frames[str(dim)] = labels.variable.set_dims(sizes).values.ravel()
    results = {
        n: variable.variable.set_dims(sizes).values.ravel()
        for n, variable in dataset.data_vars.items()
    }
    return frames | {"lon": lon, "lat": lat} | results


def write_results(
    dataset: Any, path: Path, kind: str, line: str, attrs: dict[Any, Any], is_own_grid: bool
) -> None:
    """A gridded result, of a command `line` on a file with those attributes."""
    if kind in TABLES:
        rows = _rows(dataset.compute())
        write_columns(
            path, list(rows), [c.tolist() if c.dtype.kind == "U" else c for c in rows.values()]
        )
    else:
        write_grid(dataset, path, kind, global_attributes(attrs, line, is_own_grid))
