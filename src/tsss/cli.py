"""The command line."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from . import __version__, plot
from ._util.atomic import atomic
from ._util.imports import optional
from ._util.messages import warn
from .domain import Domain
from .io.frames import Frames
from .io.grid import smooth_field
from .io.images import write_image
from .io.layout import Layout
from .io.netcdf import in_blocks, pick_field, read_dataset, read_mask
from .io.surface import smooth_images
from .io.table import read_table, write_table
from .smoother import SphericalSmoother, load

# Gives the scratch path at which to write an output.
Drafts = Callable[[Path], Path]

_SUFFIXES = {
    "netCDF": (".nc", ".nc4", ".cdf", ".netcdf"),
    "GIFTI": (".gii", ".gii.gz"),
    "CIFTI": (".nii", ".nii.gz"),
    "MGH": (".mgh", ".mgz"),
    "CSV": (".csv", ".tsv", ".txt"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tsss: error: {message}; see {self.prog} --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="tsss", description="Smooth noisy data on the sphere.")
    parser.add_argument("--version", action="version", version=f"tsss {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    smooth = commands.add_parser("smooth", help="smooth a table, a netCDF field or surface data")
    add = smooth.add_argument
    add("input", type=Path, metavar="INPUT", help="CSV, netCDF, GIFTI, CIFTI or FreeSurfer data")
    add("--value", metavar="NAME", help="the column or variable, if there are several")
    add(
        "--sphere",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a hemisphere's spherical surface",
    )
    add(
        "--mask",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="1 inside: netCDF, or per-vertex data for each sphere",
    )
    add("--domain", type=Path, metavar="FILE", help="GeoJSON polygons to smooth within")
    add("--resolution", type=float, metavar="DEG", help="the mesh's edge length (default: chosen)")
    add("--degree", type=int, metavar="D", help="the spline's degree (default: chosen)")
    add("--penalty", type=float, metavar="X", help="the roughness penalty (default: chosen)")
    add(
        "--energy",
        choices=("auto", "hessian"),
        help="learned, or the thin plate's (default: learned, unless --penalty is given)",
    )
    add("--se", action="store_true", help="write standard errors too")
    add("--plot", type=Path, metavar="FILE", help="draw the first frame's fit")
    add("--save", type=Path, metavar="MODEL", help="save the model, for tsss predict")
    predict = commands.add_parser("predict", help="evaluate a saved model, with standard errors")
    predict.add_argument("model", type=Path, metavar="MODEL")
    predict.add_argument("input", type=Path, metavar="POINTS", help="a CSV table or a netCDF grid")
    for command in (smooth, predict):
        command.add_argument(
            "--lon", metavar="NAME", help="the longitude, if its name does not show it"
        )
        command.add_argument("--lat", metavar="NAME", help="the latitude, likewise")
        command.add_argument(
            "--encoding", metavar="NAME", help="a table's code page, such as cp1251"
        )
        command.add_argument("-o", "--output", type=Path, required=True, metavar="OUT")
    return parser


def _named_format(path: Path) -> str | None:
    return next(
        (name for name, ends in _SUFFIXES.items() if path.name.lower().endswith(ends)), None
    )


def _format(path: Path) -> str:
    with open(path, "rb") as file:
        magic = file.read(4)
    if magic in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"):
        return "netCDF"
    return (
        "FreeSurfer"
        if magic[:2] == b"\xff\xff" or path.suffix == ".annot"
        else _named_format(path) or "CSV"
    )


def _beside(path: Path, tag: str) -> Path:
    """a.func.gii becomes a_TAG.func.gii."""
    ends = re.search(
        r"(\.(func|shape|time|dtseries|dscalar))?\.(gii|nii)(\.gz)?$|\.\w+$|$", path.name
    )
    stem = path.name[: ends.start() if ends else None]
    return path.with_name(f"{stem}_{tag}{path.name[len(stem) :]}")


def _table(args: Any, value: bool) -> Any:
    try:
        table = read_table(args.input, args.lon, args.lat, args.encoding)
        points = table.points()
        parsed = dict(zip(table.axes, points.T, strict=True))
        if value:
            column = table.value_column(args.value)
            parsed[column] = table.numbers(column)
    except ValueError as error:
        raise ValueError(f"{args.input}: {error}") from None
    placed = np.isfinite(points).all(axis=1)
    if not placed.all():
        warn(
            f"{np.sum(~placed)} rows have no position, the first at line "
            f"{table.rows[np.argmin(placed)][0]}; they are left out"
        )
    return table, parsed, points[placed], placed


def _spread(values: Any, placed: Any) -> Any:
    full = np.full((len(placed), *values.shape[1:]), np.nan)
    full[placed] = values
    return full


def _smooth_table(args: Any, options: dict[str, Any], output: Path) -> list[SphericalSmoother]:
    table, parsed, points, placed = _table(args, value=True)
    values = list(parsed.values())[-1]
    if len(parsed) < 3:
        raise ValueError("--value names a coordinate; name the column to smooth")
    frames = Frames.empty((len(points), 1), args.se, args.resolution, options)
    frames.smooth(points, values[placed, None], options.get("domain"), points, np.arange(1))
    frames.check()
    fit = _spread(frames.fit[:, 0], placed)
    results = {"fit": fit, "residual": values - fit}
    if frames.error is not None:
        results["standard_error"] = _spread(frames.error[:, 0], placed)
    write_table(output, table, parsed, results)
    return frames.models


def _smooth_netcdf(args: Any, options: dict[str, Any], output: Path) -> list[SphericalSmoother]:
    with read_dataset(args.input, args.lon, args.lat) as dataset:
        field = pick_field(dataset, args.value, args.input)
        # A saved model holds all the frames.
        field = (
            field.load() if args.save else in_blocks(field, Layout.of(field, args.lon, args.lat))
        )
        result, models = smooth_field(
            field, None, None, (args.lon, args.lat), args.se, args.resolution, options
        )
        if result["fit"].chunks:
            print("The file is streamed, with what these evenly spaced frames chose.")
        bounds = [
            c.attrs["bounds"]
            for c in result.coords.values()
            if c.attrs.get("bounds") in dataset.variables
        ]
        result.attrs = dataset.attrs
        result.assign({name: dataset[name].variable for name in bounds}).to_netcdf(output)
    return models


def _smooth(args: Any, kind: str, drafts: Drafts) -> None:
    on_surface = kind not in ("CSV", "netCDF")
    if on_surface != bool(args.sphere):
        raise ValueError(
            f"{args.input} is {kind} data, which "
            + ("needs --sphere FILE for each hemisphere" if on_surface else "takes no --sphere")
        )
    if len(args.mask) * (not on_surface) + bool(args.domain) > 1 or (args.mask and args.domain):
        raise ValueError("give one --mask or one --domain, not several")
    output, picture = drafts(args.output), args.plot and drafts(args.plot)
    saved = args.save and drafts(args.save)
    if picture:
        figure = optional("matplotlib.figure", "plot").Figure(layout="constrained")
        if picture.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise ValueError(
                f"--plot {args.plot} must end in an image format, such as .png or .pdf"
            )
    options: dict[str, Any] = {"progress": sys.stderr.isatty()}
    options |= {
        name: getattr(args, name)
        for name in ("degree", "penalty", "energy")
        if getattr(args, name) is not None
    }
    if args.domain or (args.mask and not on_surface):
        options["domain"] = (
            Domain.from_polygons(args.domain) if args.domain else read_mask(args.mask[0])
        )
    if on_surface:
        outputs = [output, *([drafts(_beside(args.output, "se"))] if args.se else [])]
        results, models = smooth_images(
            args.sphere, args.input, args.mask or None, args.se, args.resolution, options
        )
        for result, path in zip(results, outputs, strict=True):
            write_image(result, path)
    else:
        models = (_smooth_table if kind == "CSV" else _smooth_netcdf)(args, options, output)
    for number, model in enumerate(models, 1):
        if saved:
            model.save(saved if number == 1 else drafts(_beside(args.save, str(number))))
        print(f"Model {number} of {len(models)}: " * (len(models) > 1) + model.summary())
    if picture:
        shown = models[: 2 if on_surface else 1]
        figure.set_size_inches(9, 4.4 * len(shown))
        for model, ax in zip(shown, figure.subplots(len(shown), squeeze=False)[:, 0], strict=True):
            plot.fit(model, ax)
        figure.savefig(picture, dpi=130)


def _predict(args: Any, kind: str, drafts: Drafts) -> None:
    model, output = load(args.model), drafts(args.output)

    def results(points: Any, placed: Any) -> dict[str, Any]:
        both = model.predict(points, return_std=True)
        return {
            name: _spread(r, placed)
            for name, r in zip(("fit", "standard_error"), both, strict=True)
        }

    if kind == "CSV":
        table, parsed, points, placed = _table(args, value=False)
        columns: dict[str, Any] = {}
        for name, values in results(points, placed).items():
            columns |= (
                {name: values}
                if values.ndim == 1
                else {f"{name}_{i}": c for i, c in enumerate(values.T, 1)}
            )
        write_table(output, table, parsed, columns)
    elif kind == "netCDF":
        with read_dataset(args.input, args.lon, args.lat) as dataset:
            bounds = {c.attrs.get("bounds") for c in dataset.coords.values()} & set(dataset.coords)
            layout = Layout.of(dataset.drop_vars(bounds), args.lon, args.lat)
            points, placed = layout.placed_points()
            variables = {
                name: (
                    (*layout.dims, "frame")[: len(layout.dims) + values.ndim - 1],
                    values.reshape(*layout.shape, *values.shape[1:]),
                )
                for name, values in results(points, placed).items()
            }
            coords = {c.name: c.variable for c in (layout.lon, layout.lat)}
            optional("xarray", "io").Dataset(variables, coords).to_netcdf(output)
    else:
        raise ValueError(
            f"{args.input} is {kind} data, but POINTS must be a CSV table or a netCDF grid"
        )


def _run(args: Any) -> list[Path]:
    """Do the work, and put all the outputs in place only once all are whole."""
    others = [args.model] if args.command == "predict" else [*args.sphere, *args.mask, args.domain]
    inputs, outputs = [args.input, *filter(None, others)], list[Path]()
    kind = _format(args.input)
    if _named_format(args.output) != kind and (
        _named_format(args.output) or kind in ("GIFTI", "CIFTI", "MGH")
    ):
        raise ValueError(
            f"the output is {kind}, like the input, which the name {args.output} does not fit"
        )
    with ExitStack() as stack:

        def drafts(path: Path) -> Path:
            if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
                raise ValueError(
                    f"{path} is an input, and is never overwritten; choose another name"
                )
            if os.path.realpath(path) in map(os.path.realpath, outputs):
                raise ValueError(f"{path} is named for two outputs; choose another name")
            outputs.append(path)
            return stack.enter_context(atomic(path))

        (_smooth if args.command == "smooth" else _predict)(args, kind, drafts)
    return outputs


def _line(text: object) -> str:
    return " ".join(str(text).split())


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            outputs = _run(args)
    except KeyboardInterrupt:
        print("tsss: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        expected = isinstance(error, ValueError | OSError | ImportError)
        message = (
            f"{error.filename}: {error.strerror}"
            if isinstance(error, OSError) and error.filename
            else error
        )
        print(
            f"tsss: error: {'' if expected else type(error).__name__ + ': '}{_line(message)}",
            file=sys.stderr,
        )
        return 1
    for message in dict.fromkeys(_line(warning.message) for warning in caught):
        print(f"tsss: warning: {message}", file=sys.stderr)
    print("Wrote " + ", ".join(map(str, outputs)))
    return 0
