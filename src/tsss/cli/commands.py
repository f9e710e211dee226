"""The two commands: each checks its options, and hands its input to the code for that kind."""

import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._util.formats import GRIDS, SURFACES, TABLES, readable_format, split_member
from ..domain import Domain
from ..io.cortex.reading import read_data
from ..io.grid import GridRequest
from ..io.surface import SurfaceRequest, smooth_images
from ..smoother import load
from . import pictures
from .grids import mask_domain, predict_grid, read_grid, read_mask, smooth_grids
from .outputs import Outputs, beside, output_format
from .results import Named, Smoothed
from .tables import predict_table, smooth_table
from .terms import AT_MEANS, has_terms

_FOR_SURFACES = ("surface", "zeros", "volume_fwhm")
_NOT_FOR_SURFACES: tuple[str, ...] = (
    "max_distance",
    "weight",
    "sigma",
    "missing",
    "select",
    "grid",
)
_NOT_FOR_SURFACES += ("covariate", "varying", "offset")
_COASTS = {"ocean": Domain.ocean, "land": Domain.land}


def _check_options(args: Any, kind: str) -> None:
    on_surface = kind in SURFACES
    if on_surface != bool(args.sphere):
        raise ValueError(
            f"{args.input} is {kind} data, which "
            + ("needs --sphere FILE for each hemisphere" if on_surface else "takes no --sphere")
        )
    for name in _NOT_FOR_SURFACES if on_surface else (*_FOR_SURFACES, *["grid"] * (kind in TABLES)):
        if getattr(args, name):
            raise ValueError(
                f"{args.input} is {kind} data, which takes no --{name.replace('_', '-')}"
            )
    if len(args.mask) * (not on_surface) + bool(args.domain) > 1 or (args.mask and args.domain):
        raise ValueError("give one --mask or one --domain, not several")
    if len(args.onto) > 1 and not on_surface:
        raise ValueError("give one --onto, not several")
    if args.weight and args.sigma:
        raise ValueError("give --weight or --sigma, not both")


def _options(args: Any) -> dict[str, Any]:
    """For the estimator."""
    names = "degree", "penalty", "energy", "fwhm", "noise_fwhm", "family", "bounds"
    given = {name: getattr(args, name) for name in names}
    options = {name: value for name, value in given.items() if value is not None}
    if args.domain in _COASTS and not Path(args.domain).is_file():
        options["domain"] = _COASTS[args.domain]()
    elif args.domain:
        if not split_member(args.domain)[0].exists():
            raise ValueError(f"{args.domain}: No such file; --domain takes ocean, land or polygons")
        options["domain"] = Domain.from_polygons(Path(args.domain))
    return options | {"progress": sys.stderr.isatty()}


def _smooth_surface(args: Any, output: Path, outputs: Outputs) -> Smoothed:
    paths = [output, *([outputs.draft(beside(args.output, "se"))] if args.se else [])]
    if any(isinstance(target, str) for target in args.onto):
        raise ValueError("for surface data, --onto takes a registered sphere and no spacing")
    data = read_data(args.input)
    data.check_name(args.output)
    request = SurfaceRequest(
        args.sphere,
        mask=args.mask,
        surface=args.surface or None,
        onto=args.onto,
        zeros=args.zeros,
        volume_fwhm=args.volume_fwhm,
        return_std=args.se,
        resolution=args.resolution,
        options=_options(args),
        keeps_all=bool(args.save),
    )
    results, models = smooth_images(data, request)
    for result, path in zip(results, paths, strict=True):
        data.write(result, path)
    return Smoothed([Named(fit.side or "", fit.model, fit.summary) for fit in models])


def _smooth_earth(args: Any, kind: str, output: Path, written: str) -> Smoothed:
    names, mask = (args.lon, args.lat), read_mask(args.mask[0]) if args.mask else None
    onto = args.onto[0] if args.onto else None
    request = GridRequest(
        mask, None, onto, names, args.se, args.resolution, args.max_distance, _options(args)
    )
    with ExitStack() as stack:
        if isinstance(onto, Path):
            request = replace(request, onto=read_grid(onto, names, stack, "a grid"))
        if kind in GRIDS:
            return smooth_grids(args, request, output, written)
        if mask is not None:
            request = replace(
                request, mask=None, options=request.options | {"domain": mask_domain(mask)}
            )
        return smooth_table(args, request, output, written)


def smooth(args: Any) -> list[Path]:
    kind = readable_format(split_member(args.input)[0], (*TABLES, *GRIDS, *SURFACES), "data")
    written = output_format(args.output, kind, kind in GRIDS or bool(args.onto))
    _check_options(args, kind)
    with Outputs(
        [args.input, *args.sphere, *args.mask, args.domain, args.grid, *args.onto, *args.surface]
    ) as outputs:
        output, picture, saved = (
            p and outputs.draft(p) for p in (args.output, args.plot, args.save)
        )
        figure = picture and pictures.new_figure(args.plot)
        if kind in SURFACES:
            smoothed = _smooth_surface(args, output, outputs)
        else:
            smoothed = _smooth_earth(args, kind, output, written)
        count, is_named = len(smoothed.models), len({named.name for named in smoothed.models}) > 1
        for number, (name, model, summary) in enumerate(smoothed.models, 1):
            if saved:
                model.save(saved if number == 1 else outputs.draft(beside(args.save, str(number))))
            title = f"Model {number} of {count}" + f", {name}" * is_named + ": "
            # Names of columns and levels may hold letters that the terminal lacks.
            text, code = title * (count > 1) + summary(), sys.stdout.encoding or "utf-8"
            print(text.encode(code, "backslashreplace").decode(code))
        if args.onto and has_terms(args):
            print(AT_MEANS)
        if picture:
            pictures.draw(figure, picture, smoothed, args.max_distance)
    return outputs.paths


def predict(args: Any) -> list[Path]:
    kind = readable_format(split_member(args.input)[0], (*TABLES, *GRIDS), "POINTS")
    written = output_format(args.output, kind, kind in GRIDS)
    with Outputs([args.input, args.model]) as outputs:
        model, output = load(args.model), outputs.draft(args.output)
        if kind in TABLES:
            predict_table(args, model, output)
        else:
            predict_grid(args, model, output, written)
    return outputs.paths
