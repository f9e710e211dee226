"""The commands on gridded files, and the grids and masks that options name."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._util.formats import split_member
from .._util.imports import optional
from ..domain import Domain
from ..domain.water import as_mask
from ..io.cf.missing import decoded
from ..io.cf.output import completed
from ..io.cf.references import base_name
from ..io.coverage import Coverage
from ..io.grid import GridRequest, smooth_field
from ..io.layout import Layout, layout_of
from ..io.masks import inside_of, is_same_grid, merged_levels, own_layout
from ..io.netcdf import Source, in_blocks, open_source
from ..io.selection import chosen_steps, selected_like
from ..io.targets import target_of
from ..io.terms import columns_of, term_on_grid
from ..smoother import SphericalSmoother
from .results import Smoothed, merged, predictions, prefixes, value_names, write_results
from .terms import named_terms


def read_grid(text: Path, names: tuple[Any, Any], stack: ExitStack, role: str) -> Any:
    path, name = split_member(text)
    source = stack.enter_context(open_source(path, role))
    known = source.pool()
    lon, lat = (name if name and base_name(name) in known else None for name in names)
    try:
        layout_of(grid := source.grid(name, (lon, lat)), (lon, lat))
    except ValueError as error:
        raise ValueError(f"{text}: {error}".replace(f"{text}: {path}", str(path))) from None
    return grid


def read_mask(text: Path) -> Any:
    """The variable that is named, or the one with "mask" in its name, or the first."""
    path, name = split_member(text)
    with open_source(path, "a mask") as source:
        fields = source.fields()
        masks = [name for name in fields if "mask" in base_name(name).lower()]
        if name is None and (len(masks) > 1 or not fields):
            raise ValueError(
                f"{path} must hold one mask, but holds {', '.join(masks) or 'nothing'}"
                + (f"; name one, as in --mask {path}:{masks[0]}" if masks else "")
            )
        if name is None:
            placed = (name for name in fields if own_layout(source.field(name)))
            name = masks[0] if masks else next(placed, fields[0])
        mask = source.field(source.find(name, "FILE:NAME")).load()
    try:
        return inside_of(mask, allows_fields=True)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def mask_domain(mask: Any) -> Domain:
    if (layout := own_layout(mask)) is not None:
        flat = merged_levels(mask, [dim for dim in mask.dims if dim not in layout.dims])
        inside = as_mask(flat.transpose(*layout.dims).values.ravel() & layout.placed())
        if (domain := Coverage(layout).domain(inside)) is not None:
            return domain
    raise ValueError(f"{mask.name}, the mask, must be on a grid with longitudes and latitudes")


def _with_mask(request: GridRequest, mask: Any, layout: Layout) -> GridRequest:
    """One on another grid keeps its own coast, unless it varies from frame to frame."""
    mask_layout = own_layout(mask)
    if mask_layout is None or mask.size > mask_layout.size or is_same_grid(mask_layout, layout):
        return replace(request, mask=mask)
    return replace(request, mask=None, options=request.options | {"domain": mask_domain(mask)})


def _numbers(marks: list[str]) -> list[float]:
    try:
        return [float(mark) for mark in marks]
    except ValueError as error:
        raise ValueError(f"--missing must be a number for a grid: {error}") from None


def _weights(args: Any, spread: Any, field: Any) -> Any:
    if not args.sigma:
        return spread
    is_used = field.notnull() if spread.dims == field.dims else True
    if count := int(((spread <= 0) & is_used).sum()):
        raise ValueError(
            f"{args.sigma} is not positive at {count} values; correct those, or mark them missing "
            f"in that variable, as with ncatted -a "
            f"missing_value,{args.sigma},o,f,{float(spread.min()):g}"
        )
    return spread.copy(data=(spread.where(spread > 0).astype(float) ** -2).data)


def _term(source: Source, name: str, field: Any, pool: dict[str, Any], is_factor: bool) -> Any:
    if name in field.coords or name in field.dims:
        term = field[name]
    else:
        path = name if name in pool else base_name(source.find(name, "--covariate"))
        if path not in pool:
            raise ValueError(f"{name} holds the values, so it cannot be a term too")
        term = optional("xarray", "io").DataArray(pool[path], name=name)
    with source.reading():
        term = term.compute()
    if not is_factor or term.dtype.kind not in "biuf":
        return term
    numbers = decoded(term).values
    return term.copy(data=np.where(np.isnan(numbers), "", np.char.mod("%.15g", numbers)))


def _smooth_variable(
    args: Any, request: GridRequest, source: Source, path: str, grid: Source | None
) -> tuple[Any, list[SphericalSmoother], Layout, Any]:
    """The results, the models, the layout and the first frame."""
    whole, marks = source.field(path, request.names, grid), _numbers(args.missing)
    steps = chosen_steps(whole, args.select)
    layout = layout_of(field := whole.isel(steps), request.names)

    def read(variable: Any) -> Any:
        # A saved model holds all the frames.
        with source.reading():
            return decoded(variable.load() if args.save else in_blocks(variable, layout), marks)

    field = read(field)
    if name := args.weight or args.sigma:
        spread = source.field(source.find(name, "--sigma" if args.sigma else "--weight"))
        spread = selected_like(spread, whole, steps, layout).reset_coords(drop=True)
        request = replace(request, weights=_weights(args, read(spread), field))
    if request.mask is not None:
        request = _with_mask(request, selected_like(request.mask, whole, steps, layout), layout)
    pool = source.pool_of(path, request.names) | (grid.pool(first=request.names) if grid else {})
    pool = {
        name: variable.isel(
            {d: s for d, s in steps.items() if variable.sizes.get(d) == whole.sizes[d]}
        )
        for name, variable in pool.items()
        if name != field.name
    }
    options, marked = named_terms(args, pool)
    terms = {name: _term(source, name, field, pool, marked[name]) for name in marked}
    request = replace(request, pool=pool, options=request.options | options, terms=terms)
    result, models = smooth_field(field, request)
    first = field.isel({dim: 0 for dim in field.dims if dim not in layout.dims})
    return result, models, layout, first.transpose(*layout.dims).values


def smooth_grids(args: Any, request: GridRequest, output: Path, kind: str) -> Smoothed:
    smoothed, results = Smoothed(), []
    with ExitStack() as stack:
        file, member = split_member(args.input)
        source = stack.enter_context(open_source(file, "a grid"))
        grid = args.grid and stack.enter_context(open_source(args.grid, "a grid"))
        others = (*request.names, args.weight, args.sigma, *named_terms(args, source.pool())[1])
        names = value_names(args.value or [member] * bool(member), source.pool())
        paths = [source.find(name, "--value", others) for name in names]
        for path in paths:
            result, models, layout, first = _smooth_variable(args, request, source, path, grid)
            smoothed.add(base_name(path), models, layout, first)
            results.append(result)
        if any(result["fit"].chunks for result in results):
            print("The file is streamed, with what these evenly spaced frames chose.")
        dataset = merged(prefixes(list(map(base_name, paths))), results)
        write_results(dataset, output, kind, args.line, source.attrs, request.onto is None)
    return smoothed


def _terms_for(model: SphericalSmoother, text: Path, stack: ExitStack) -> tuple[Any, Any]:
    """The variables that the model needs, and all of the file's."""
    if not (names := columns_of(model)):
        return {}, {}
    pool = stack.enter_context(open_source(split_member(text)[0], "points")).pool()
    for name in (name for name in names if name not in pool):
        raise ValueError(f"the model needs {name!r}, and {text} has no variable of that name")
    return {n: optional("xarray", "io").DataArray(pool[n], name=n) for n in names}, pool


def _predicted(
    model: SphericalSmoother, layout: Layout, terms: dict[str, Any]
) -> dict[str, tuple[tuple[Any, ...], Any]]:
    """Each result's dimensions and values. Those of the terms beside the grid's come first."""
    frames = {
        d: n for term in terms.values() for d, n in term.sizes.items() if d not in layout.dims
    }
    sizes = frames | dict(zip(layout.dims, layout.shape, strict=True))
    rows = {n: term_on_grid(n, term, sizes).reshape(-1, layout.size) for n, term in terms.items()}
    each = [
        predictions(model, layout, {name: values[frame] for name, values in rows.items()})
        for frame in range(int(np.prod(list(frames.values()))))
    ]
    results = {}
    for name, values in each[0].items():
        dims = tuple(layout.dims if name.startswith("coef_") else sizes)
        values = (
            values
            if dims == tuple(layout.dims)
            else np.concatenate([found[name] for found in each])
        )
        shape = *(sizes[dim] for dim in dims), *values.shape[1:]
        results[name] = (*dims, "frame")[: len(shape)], values.reshape(shape)
    return results


def predict_grid(args: Any, model: SphericalSmoother, output: Path, kind: str) -> None:
    with ExitStack() as stack:
        grid = read_grid(args.input, (args.lon, args.lat), stack, "points")
        layout = target_of(
            grid, layout_of(grid, (args.lon, args.lat)), (args.lon, args.lat), {"frame"}
        )
        listed = [name for name in layout.variables if name not in (*layout.dims, layout.mapping)]
        mapping = {"grid_mapping": layout.mapping} if layout.mapping else {}
        terms, pool = _terms_for(model, args.input, stack)
        variables = {
            name: (
                *variable,
                {"long_name": name.replace("_", " ")} | mapping,
                {"coordinates": " ".join(listed) or None},
            )
            for name, variable in _predicted(model, layout, terms).items()
        }
        axes = {dim: pool[dim] for term in terms.values() for dim in term.dims if dim in pool}
        dataset = optional("xarray", "io").Dataset(variables, axes | dict(layout.variables))
        write_results(completed(dataset, grid.variables), output, kind, args.line, {}, False)
