"""The command line's options."""

import argparse
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from .. import __version__
from .._model.families import FAMILIES
from .._util.distances import in_degrees, in_millimetres, looks_like_distance

# A bound that follows another, as in --bounds 0 100.
_LIMIT = re.compile(r"none|[-+]?(inf|[\d.]+(e[-+]?\d+)?)", re.IGNORECASE)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tsss: error: {message}; see {self.prog} --help\n")


def _distance(text: str) -> str:
    try:
        in_degrees(text, "it")
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def _width(text: str) -> str:
    if looks_like_distance(text) and text.strip()[-1].isdigit():
        raise argparse.ArgumentTypeError(
            f"it needs a unit, such as {text}mm, {text}km or {text}deg"
        )
    try:
        return text if in_millimetres(text) is not None else _distance(text)
    except argparse.ArgumentTypeError as error:
        raise argparse.ArgumentTypeError(f"{error}; a cortex takes mm") from None


def _noise_width(text: str) -> str:
    return text if text == "auto" else _width(text)


def _spacing_or_file(text: str) -> str | Path:
    return _distance(text) if looks_like_distance(text) and not Path(text).exists() else Path(text)


def _marks(text: str) -> list[str]:
    """Commas part several, unless one is a decimal mark."""
    return [text] if re.fullmatch(r"-\d+,\d+", text) else text.split(",")


def _selection(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise argparse.ArgumentTypeError(f"it must be NAME=VALUE, such as time=0; not {text!r}")
    return name, value


def _add_data(smooth: argparse.ArgumentParser) -> None:
    add = smooth.add_argument_group("the data").add_argument
    add(
        "--value",
        action="append",
        default=[],
        metavar="NAME",
        help="a column or variable to smooth; may be repeated",
    )
    add(
        "--select",
        type=_selection,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a dimension's index, value or date; or a table's rows with that value",
    )
    add("--weight", metavar="NAME", help="a column or variable of inverse variances")
    add("--sigma", metavar="NAME", help="one of standard deviations, instead")
    add("--grid", type=Path, metavar="FILE", help="holds the coordinates, if the input does not")


def _add_cortex(smooth: argparse.ArgumentParser) -> None:
    add = smooth.add_argument_group("a cortex").add_argument
    for name, text in (
        ("sphere", "spherical surface"),
        ("surface", "midthickness, for widths in mm"),
    ):
        add(
            f"--{name}",
            type=Path,
            action="append",
            default=[],
            metavar="FILE",
            help=f"a hemisphere's {text}",
        )
    add("--zeros", choices=("missing", "data"), help="what exact zeros are (default: judged)")
    add("--volume-fwhm", metavar="WIDTH", help="smooth a CIFTI file's voxels so")


def _add_model(smooth: argparse.ArgumentParser) -> None:
    add = smooth.add_argument_group("the fit").add_argument
    add(
        "--mask",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="1 inside: a grid, as FILE or FILE:NAME; or per-vertex data for each sphere",
    )
    add(
        "--domain",
        metavar="FILE",
        help="ocean, land, or polygons: GeoJSON, a shapefile or a GeoPackage",
    )
    add("--fwhm", type=_width, metavar="WIDTH", help="smooth by this width, such as 6mm or 200km")
    add(
        "--noise-fwhm",
        type=_noise_width,
        metavar="WIDTH",
        help="the noise is correlated over this width; auto measures it from the frames",
    )
    add("--resolution", type=float, metavar="DEG", help="the mesh's edge length (default: chosen)")
    add("--degree", type=int, metavar="D", help="the spline's degree (default: chosen)")
    add("--penalty", type=float, metavar="X", help="the roughness penalty (default: chosen)")
    add(
        "--energy",
        choices=("auto", "hessian"),
        help="learned, or the thin plate's (default: learned, unless --penalty is given)",
    )


def _bounds(text: str) -> tuple[float | None, ...]:
    try:
        lower, upper = (
            None if bound.strip().lower() in ("", "none") else float(bound)
            for bound in re.split("[,:]", text)
        )
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"it must be LOWER,UPPER, such as 0,100, or 0, for no upper one; not {text!r}"
        ) from None
    return lower, upper


def _add_regression(smooth: argparse.ArgumentParser) -> None:
    add = smooth.add_argument_group("a regression").add_argument
    for name, text in (
        ("covariate", "with one coefficient; text, or factor(NAME), has one for each level"),
        ("varying", "whose coefficient is a map"),
    ):
        add(
            f"--{name}",
            action="append",
            default=[],
            metavar="NAME",
            help=f"a column or variable {text}",
        )
    add("--offset", metavar="NAME", help="one that is added to the linear predictor")
    add("--family", choices=FAMILIES, help="how the values scatter (default: gaussian)")
    add(
        "--bounds",
        type=_bounds,
        metavar="LOWER,UPPER",
        help="keep the fit within these; either may be empty, as in --bounds 0,",
    )


def _add_results(smooth: argparse.ArgumentParser) -> None:
    add = smooth.add_argument_group("the results").add_argument
    add(
        "--onto",
        type=_spacing_or_file,
        action="append",
        default=[],
        metavar="GRID",
        help="give the fit on a grid: a spacing such as 0.5deg, or a file's; or on a sphere",
    )
    add(
        "--max-distance",
        type=_distance,
        metavar="DISTANCE",
        help="blank places further from the data, such as 300km",
    )
    add("--se", action="store_true", help="write standard errors too")
    add("--plot", type=Path, metavar="FILE", help="draw the first frame's fit")
    add("--save", type=Path, metavar="MODEL", help="save the model, for tsss predict")
    # Abbreviations that were unambiguous in release 0.1.0 stay so.
    add("--m", "--ma", dest="mask", type=Path, action="append", help=argparse.SUPPRESS)
    add("--v", "--va", dest="value", action="append", help=argparse.SUPPRESS)
    add("--o", dest="output", type=Path, help=argparse.SUPPRESS)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="tsss", description="Smooth noisy data on the sphere.")
    parser.add_argument("--version", action="version", version=f"tsss {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    smooth = commands.add_parser("smooth", help="smooth a table, a gridded field or surface data")
    smooth.add_argument(
        "input",
        type=Path,
        metavar="INPUT",
        help="a table (text, Parquet, Excel), a grid (netCDF, Zarr, HEALPix), or surface data "
        "(GIFTI, CIFTI, FreeSurfer)",
    )
    predict = commands.add_parser("predict", help="evaluate a saved model, with standard errors")
    predict.add_argument("model", type=Path, metavar="MODEL")
    predict.add_argument("input", type=Path, metavar="POINTS", help="a table or a grid")
    for command in (smooth, predict):
        add = command.add_argument
        add("-o", "--output", type=Path, metavar="OUT", help="required; its name sets its format")
        add("--lon", metavar="NAME", help="the longitude's name, or its column's number from 1")
        add("--lat", metavar="NAME", help="the latitude's, likewise")
        add(
            "--missing",
            type=_marks,
            action="extend",
            default=[],
            metavar="VALUE",
            help="a further mark for a missing value",
        )
        add("--encoding", metavar="NAME", help="a table's code page, such as cp1251")
    _add_data(smooth)
    _add_cortex(smooth)
    _add_model(smooth)
    _add_regression(smooth)
    _add_results(smooth)
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """With `line`, the command as it was typed."""
    given, words = list(sys.argv[1:] if argv is None else argv), list[str]()
    for word in given:
        # argparse would take -1e34 for an option.
        if words[-1:] in (["--missing"], ["--bounds"]):
            word = f"{words.pop()}={word}"
        elif words and re.fullmatch("--bounds=[^,:]*", words[-1]) and _LIMIT.fullmatch(word):
            word = f"{words.pop()},{word}"
        words.append(word)
    args = (parser := _parser()).parse_args(words)
    if args.output is None:
        parser.exit(2, f"tsss: error: -o OUT is required; see tsss {args.command} --help\n")
    args.line = shlex.join(["tsss", *given])
    return args
