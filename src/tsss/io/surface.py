"""Smooths per-vertex data on the spheres of one or two hemispheres."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._geometry.nearness import search_tree
from .._posterior.summary import summarise
from .._util.arrays import Booleans, Floats, check_option, first_row
from .._util.distances import in_millimetres
from .._util.messages import warn
from .._util.threads import thread_count
from ..smoother import SphericalSmoother, fit_of
from .cortex.cifti import CiftiData
from .cortex.data import Hemisphere, Resampled, VertexData
from .cortex.fitting import WIDTHS, HemisphereJob, Results, check_width, is_angle
from .cortex.reading import Mask, read_data, read_masks
from .cortex.sides import Side, companion, place_of
from .cortex.surfaces import Surface, read_surfaces
from .cortex.voxels import smooth_voxels
from .cortex.zeros import WALL_SHARE, missing_zeros
from .frames import NO_DATA, Frames

# A target is beside the wall if that holds any of so many nearest vertices.
EDGE_NEIGHBOURS = 4


@dataclass(frozen=True)
class SurfaceRequest:
    """The arguments of `smooth_surface`. With `keeps_all`, the models hold every frame."""

    sphere: Any
    mask: Any = None
    surface: Any = None
    onto: Any = None
    zeros: str | None = None
    volume_fwhm: Any = None
    return_std: bool = False
    resolution: float | None = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    keeps_all: bool = False


@dataclass(frozen=True)
class Files:
    """Those of one hemisphere."""

    sphere: Surface
    mask: Mask | None
    surface: Surface | None
    onto: Surface | None


@dataclass(frozen=True)
class CortexModel:
    model: SphericalSmoother
    side: str | None
    job: HemisphereJob

    def summary(self) -> str:
        return summarise(fit_of(self.model), thread_count(), self.job.ruler)


def _check(request: SurfaceRequest) -> None:
    Frames.empty((0, 0), False, request.resolution, request.options)
    check_option(request.zeros, "zeros", (None, "missing", "data"))
    for name in WIDTHS:
        check_width(request.options.get(name), name)
    width = request.volume_fwhm
    if width is not None and not (in_millimetres(width) or 0) > 0 and in_millimetres(width) != 0:
        raise ValueError(f'volume_fwhm must be a width in mm, such as "4mm"; not {width!r}')
    widths = [request.options.get(name) for name in WIDTHS]
    if any(map(in_millimetres, widths)) and any(map(is_angle, widths)):
        raise ValueError("give fwhm and noise_fwhm in one unit: both in mm, or both in degrees")
    if request.surface is None and any(map(in_millimetres, widths)):
        warn(
            "widths in mm are measured on the sphere, whose scale is not the cortex's; give the "
            "midthickness with surface= (--surface)"
        )


def _files(data: VertexData, request: SurfaceRequest) -> list[Files | None]:
    """For each hemisphere of the data that has a sphere."""
    spheres, masks = read_surfaces(request.sphere, "sphere"), read_masks(request.mask)
    folded = read_surfaces(request.surface, "surface")
    targets = read_surfaces(request.onto, "onto sphere")
    found: list[Files | None] = []
    for hemisphere in data.hemispheres:
        place = place_of(spheres, hemisphere.side, len(data.hemispheres) == 1, "sphere")
        if place is None:
            warn(
                f"no sphere is given for the {hemisphere.side.sure} hemisphere, which is left as "
                "it is"
            )
            found.append(None)
            continue
        sphere, size = spheres[place], len(spheres[place].vertices)
        if hemisphere.size not in (None, size) or hemisphere.vertices.max() >= size:
            needed = hemisphere.size or f"vertex {hemisphere.vertices.max()}"
            raise ValueError(
                f"the sphere has {size} vertices, but the data are for {needed}; use the sphere of "
                "the same surface"
            )
        side = Side(hemisphere.side.sure or sphere.side.likely)
        at = (side, place, len(spheres))
        files = Files(
            sphere,
            companion(masks, *at, "mask"),
            companion(folded, *at, "surface"),
            companion(targets, *at, "target sphere"),
        )
        if files.surface:
            files.surface.check_as_midthickness(sphere)
        found.append(files)
    return found


def _spread(hemisphere: Hemisphere, flags: Booleans, size: int) -> Booleans:
    """From the file's rows to all the surface's vertices."""
    whole = np.zeros(size, dtype=bool)
    whole[hemisphere.vertices] = flags
    return whole


def _usable(
    data: VertexData, hemisphere: Hemisphere, files: Files, zeros: str | None
) -> tuple[Booleans, Floats, Booleans | None]:
    """Which vertices are inside; their values, or NaN; and each map's wall, if those differ."""
    values, size = data.values[hemisphere.rows], len(files.sphere.vertices)
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    valid, zero = (
        _spread(hemisphere, flags, size) for flags in (~np.isnan(low), (low == 0) & (high == 0))
    )
    mask = None if files.mask is None else files.mask.flags(size)
    is_series, has_wall = data.is_series and values.shape[1] > 1, mask is not None
    has_wall |= bool(np.mean(~valid) >= WALL_SHARE[0])
    walls = None
    if zeros is None:
        each = (
            zero[None]
            if is_series
            else [_spread(hemisphere, column == 0, size) for column in values.T]
        )
        walls = np.column_stack(
            [
                missing_zeros(
                    z if mask is None else z & mask, files.sphere.triangles, is_series, has_wall
                )
                for z in each
            ]
        )
        zero = np.asarray(walls.all(axis=1))
    valid &= ~zero | (zeros == "data")
    inside = valid if mask is None else mask
    if (infinite := (np.isinf(low) | np.isinf(high)) & inside[hemisphere.vertices]).any():
        row = first_row(infinite)
        raise ValueError(
            f"the data are infinite at vertex {hemisphere.vertices[row]} of the "
            f"{hemisphere.side.likely or 'given'} hemisphere, in frame "
            f"{np.argmax(np.isinf(values[row]))}; make it NaN, or mask it out"
        )
    row_of = np.zeros(size, dtype=int)
    row_of[hemisphere.vertices] = np.arange(len(values))
    taken = values[row_of[inside]]
    taken[~valid[inside]] = np.nan
    if zeros == "missing":
        taken[taken == 0] = np.nan
    if walls is None or not walls[inside].any() or is_series or mask is not None:
        return inside, taken, None
    taken[walls[inside]] = np.nan
    return inside, taken, walls


def _smooth_hemisphere(
    data: VertexData, hemisphere: Hemisphere, files: Files, request: SurfaceRequest
) -> tuple[Results, Booleans, list[CortexModel]]:
    """The results at the targets that are cortex, and which targets those are."""
    inside, values, walls = _usable(data, hemisphere, files, request.zeros)
    if not inside.any():
        raise ValueError(NO_DATA)
    directions = files.sphere.directions
    if files.onto is None:
        wanted, edge = inside[hemisphere.vertices], np.zeros(0, dtype=int)
        places = directions[nearest := hemisphere.vertices[wanted]]
    else:
        near = search_tree(directions).query(files.onto.directions, EDGE_NEIGHBOURS)[1]
        near = near[wanted := inside[near[:, 0]]]
        # A target beside the wall may lie outside the fit. Its nearest vertex then stands for it.
        edge = np.flatnonzero(~inside[near].all(axis=1))
        nearest = near[:, 0]
        places = np.vstack([files.onto.directions[wanted], directions[near[edge, 0]]])
    shape, count = (len(places), values.shape[1]), len(places) - len(edge)
    fit, error = (
        np.full(shape, np.nan, data.dtype) if is_asked else None
        for is_asked in (True, request.return_std)
    )
    assert fit is not None
    results = Results(places, fit, error, [])
    job = HemisphereJob(
        files.sphere, files.surface, inside, request.resolution, request.options, request.keeps_all
    )
    job.smooth(values, data.is_series, results)
    if not results.models:
        raise ValueError(NO_DATA)
    if empty := np.count_nonzero(np.isnan(np.fmax.reduce(values, axis=0))):
        warn(f"{empty} of {shape[1]} frames have no valid value, and are NaN")
    for array in (fit,) if error is None else (fit, error):
        array[edge] = np.where(np.isnan(array[edge]), array[count:], array[edge])
        if walls is not None:
            array[:count][walls[nearest]] = 0 if array is fit else np.nan
    results = Results(places, fit[:count], None if error is None else error[:count], results.models)
    return (
        results,
        wanted,
        [CortexModel(model, hemisphere.side.likely, job) for model in results.models],
    )


def _smooth_other_structures(data: VertexData, request: SurfaceRequest, fit: Floats) -> None:
    volumes = list(data.volumes()) if isinstance(data, CiftiData) else []
    width = in_millimetres(request.volume_fwhm)
    if width and not volumes:
        warn("volume_fwhm is given, but the data have no voxels")
    if volumes and width is None:
        warn(
            f"the {sum(len(places) for _, places in volumes):,} voxels of subcortical structures "
            "pass through unsmoothed; give volume_fwhm= (--volume-fwhm), which may be 0mm"
        )
    for rows, places in volumes if width else ():
        fit[rows] = smooth_voxels(places, fit[rows], width or 0, request.zeros)
    if isinstance(data, CiftiData) and (names := data.other_surfaces()):
        warn(f"the structures {', '.join(names)} have no sphere, and pass through unsmoothed")


def smooth_images(data: VertexData, request: SurfaceRequest) -> tuple[list[Any], list[CortexModel]]:
    """The fit and any standard error, like `data`, and the models."""
    _check(request)
    wholes, models = [data.values.astype(data.dtype, copy=not data.is_spare)], []
    if request.return_std:
        wholes.append(np.full(data.values.shape, np.nan, data.dtype))
    moved: list[list[Resampled | None]] = [[] for _ in wholes]
    for hemisphere, files in zip(data.hemispheres, _files(data, request), strict=True):
        if files is None:
            for parts in moved:
                parts.append(None)
            continue
        results, wanted, found = _smooth_hemisphere(data, hemisphere, files, request)
        models += found
        for whole, parts, values in zip(wholes, moved, (results.fit, results.error), strict=False):
            rows = whole[hemisphere.rows]
            if files.onto is None:
                # A wall that was stored as zeros stays so.
                rows[~wanted] = np.where(rows[~wanted] == 0, 0, np.nan)
                rows[wanted] = values
            else:
                wall = 0 if (rows == 0).all(axis=1).any() and not np.isnan(rows).any() else np.nan
                full = np.full((len(wanted), rows.shape[1]), wall, data.dtype)
                full[wanted] = values
                parts.append(Resampled(files.onto, full, wanted))
        del results, values
    _smooth_other_structures(data, request, wholes[0])
    images = [
        data.resampled(whole, parts, bool(place)) if any(parts) else data.like(whole, bool(place))
        for place, (whole, parts) in enumerate(zip(wholes, moved, strict=True))
    ]
    return images, models


def smooth_surface(
    sphere: Any,
    data: Any,
    *,
    mask: Any = None,
    surface: Any = None,
    onto: Any = None,
    zeros: str | None = None,
    volume_fwhm: str | None = None,
    return_std: bool = False,
    resolution: float | None = None,
    **options: Any,
) -> Any:
    """Smooth data on the cortex, leaving out the medial wall.

    The frames of a series share their smoothing, and unrelated maps each get their own. Files for
    two hemispheres are matched by their metadata or names, and otherwise come left first.

    Parameters
    ----------
    sphere : path, GIFTI image, (vertices, triangles) or nilearn mesh, or a list of two
        The spherical surface of each hemisphere.
    data : path, nibabel image, nilearn SurfaceImage or (vertices, frames) array
        GIFTI, dense CIFTI, NIfTI, or FreeSurfer's MGH or morphometry data.
    mask : as `data`, or a label file; or a list of two, optional
        Positive or labelled on the cortex, where gaps get filled. By default the wall is where data
        are absent, NaN or, as `zeros` says, zero.
    surface : as `sphere`, optional
        The midthickness, on which widths in mm are then measured.
    onto : as `sphere`, optional
        Another sphere in register with the first, on whose vertices to give the results. It is the
        mesh of a SurfaceImage that is returned.
    zeros : {"missing", "data"}, optional
        By default, zeros are missing where a series has them in every frame, and where a map has
        one patch of the medial wall's size.
    volume_fwhm : str, optional
        Smooths a CIFTI file's voxels within each structure, by a Gaussian such as ``"4mm"`` wide.
    return_std : bool, default False
        Whether to return the standard error too.
    resolution : float, optional
        The mesh's edge length in degrees. By default the mesh is chosen.
    **options
        For `SphericalSmoother`. Its `fwhm` and `noise_fwhm` need a unit here, as in ``"6mm"``.

    Returns
    -------
    fit : nibabel image, SurfaceImage or ndarray
        Of the same kind as `data`, or an array for morphometry data. A nibabel image has the
        models' summaries, with the effective FWHM, in ``extra["summary"]``.
    std : nibabel image, SurfaceImage or ndarray
        Only with `return_std`: the standard error, likewise.

    Examples
    --------
    >>> sphere = tsss.Mesh.icosahedron(3)
    >>> data = sphere.vertices[:, 2] ** 2 + np.random.default_rng(0).normal(0, 0.1, 642)
    >>> tsss.smooth_surface((sphere.vertices, sphere.triangles), data, fwhm="30deg").shape
    (642,)
    """
    request = SurfaceRequest(
        sphere, mask, surface, onto, zeros, volume_fwhm, return_std, resolution, options
    )
    results, models = smooth_images(read_data(data), request)
    if hasattr(results[0], "extra"):
        results[0].extra["summary"] = "\n".join(model.summary() for model in models)
    return tuple(results) if return_std else results[0]
