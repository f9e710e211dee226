"""Smooths per-vertex data on the spheres of one or two hemispheres."""

from typing import Any

import numpy as np
from scipy import sparse

from .._geometry.extents import centred_sphere
from .._util.arrays import Booleans, Floats, Integers
from .._util.imports import LateModule
from .._util.messages import warn
from ..domain import Domain
from ..domain.water import as_mask
from ..smoother import SphericalSmoother
from .frames import Frames, Sample
from .images import Cortex, Sphere, VertexData, read_spheres

# A connected patch that is exactly 0 in every frame is the medial wall if it holds between these
# shares of the vertices. Smaller ones are chance, and larger ones a threshold.
WALL_SHARE = (0.01, 0.2)

_csgraph = LateModule("scipy.sparse.csgraph")


def _zero_wall(values: Floats, triangles: Integers) -> Booleans:
    zero = (values == 0).all(axis=1)
    start, end = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    both = zero[start] & zero[end]
    graph = sparse.coo_array(
        (np.ones(both.sum()), (start[both], end[both])), shape=(len(zero),) * 2
    )
    patch = _csgraph.connected_components(graph, directed=False)[1]
    wall = zero & (patch == np.argmax(np.bincount(patch)))
    return wall & (wall.mean() >= WALL_SHARE[0]) & (zero.mean() <= WALL_SHARE[1])


def _match(spheres: list[Sphere], cortex: Cortex, n_cortices: int) -> int | None:
    """Which sphere is this cortex's: by the files' labels, or else left before right."""
    sides = [sphere.side for sphere in spheres]
    if cortex.side is not None and cortex.side in sides:
        return sides.index(cortex.side)
    if len(spheres) == n_cortices == 1 and None in (cortex.side, sides[0]):
        return 0
    if len(spheres) == 2 and cortex.side is not None and sides[cortex.side == "right"] is None:
        return int(cortex.side == "right")
    if n_cortices == 2 and any(sides):
        warn(f"no sphere is given for the {cortex.side} hemisphere, which is left as it is")
        return None
    raise ValueError(
        f"the data are of the {cortex.side or 'unnamed'} hemisphere, but the spheres are of: "
        f"{', '.join(side or 'an unnamed one' for side in sides) or 'none'}; give one for "
        "each, left first"
    )


def _inside(mask: Any, size: int) -> Booleans:
    inside = as_mask(np.nan_to_num(VertexData(mask).values[:, 0]))
    if len(inside) != size:
        raise ValueError(f"mask has {len(inside)} vertices, but the sphere has {size}")
    return inside


def smooth_images(
    sphere: Any,
    data: Any,
    mask: Any,
    return_std: bool,
    resolution: float | None,
    options: dict[str, Any],
) -> tuple[list[Any], list[SphericalSmoother]]:
    """The fit and any standard error, like `data`, and the model of each hemisphere."""
    spheres, source = read_spheres(sphere), VertexData(data)
    masks = (
        list(mask)
        if isinstance(mask, list | tuple) and len(mask) <= 2
        else [mask] * (1 if mask is not None else len(spheres))
    )
    if len(masks) != len(spheres):
        raise ValueError(
            f"there are {len(spheres)} spheres but {len(masks)} masks; give one for each"
        )
    fit, error, models = source.values.astype(float), np.full(source.values.shape, np.nan), []
    for cortex in source.cortices:
        index = _match(spheres, cortex, len(source.cortices))
        if index is None:
            continue
        vertices, triangles = (
            centred_sphere(spheres[index].vertices, "the sphere's vertices"),
            spheres[index].triangles,
        )
        if len(vertices) != cortex.size:
            raise ValueError(
                f"the sphere has {len(vertices)} vertices, but the data are for {cortex.size}; use "
                "the sphere of the same surface"
            )
        values = np.full((cortex.size, fit.shape[1]), np.nan)
        values[cortex.vertices] = source.values[cortex.rows]
        if masks[index] is None:
            inside = ~np.isnan(values).all(axis=1) & ~_zero_wall(values, triangles)
        else:
            inside = _inside(masks[index], cortex.size)
        frames = Frames.empty(values.shape, return_std, resolution, options)
        if inside.any():
            domain = options.get("domain") or Domain.from_surface(vertices, triangles, inside)
            frames.smooth(
                Sample(vertices[inside], values[inside]),
                domain,
                vertices,
                np.arange(values.shape[1]),
            )
        frames.check()
        # A wall that was stored as zeros stays so.
        frames.fit[~inside] = np.where(values[~inside] == 0, 0, np.nan)
        fit[cortex.rows] = frames.fit[cortex.vertices]
        if frames.error is not None:
            error[cortex.rows] = frames.error[cortex.vertices]
        models += frames.models
    return [source.like(result) for result in (fit, error)[: 1 + return_std]], models


def smooth_surface(
    sphere: Any,
    data: Any,
    *,
    mask: Any = None,
    return_std: bool = False,
    resolution: float | None = None,
    **options: Any,
) -> Any:
    """Smooth data on the cortex, leaving out the medial wall.

    A hemisphere's frames share a mesh, a penalty and their factorisations. Other structures and
    the metadata pass through.

    Parameters
    ----------
    sphere : path, GIFTI image or (vertices, triangles), or a list of two
        The spherical surface of each hemisphere. Unless the files say which is which, left first.
    data : path, nibabel image or (vertices, frames) array
        GIFTI, dense CIFTI, or FreeSurfer's MGH or morphometry data.
    mask : path, nibabel image or array_like, or a list with one for each sphere, optional
        With 1 on the cortex. By default the wall is where data are absent or NaN, or a patch of
        zeros.
    return_std : bool, default False
        Whether to return the standard error too.
    resolution : float, optional
        The mesh's edge length in degrees. By default the mesh is chosen.
    **options
        For `SphericalSmoother`.

    Returns
    -------
    fit : nibabel image or ndarray
        An image of the same kind as `data`, or an array for an array or morphometry data.
    std : nibabel image or ndarray
        Only with `return_std`: the standard error, likewise.

    Examples
    --------
    >>> sphere = tsss.Mesh.icosahedron(3)
    >>> data = sphere.vertices[:, 2] ** 2 + np.random.default_rng(0).normal(0, 0.1, 642)
    >>> tsss.smooth_surface((sphere.vertices, sphere.triangles), data, resolution=30).shape
    (642,)
    """
    results = smooth_images(sphere, data, mask, return_std, resolution, options)[0]
    return tuple(results) if return_std else results[0]
