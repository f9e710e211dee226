"""The summary of a fit."""

import numpy as np
from numpy.typing import ArrayLike

from .._util.messages import Text, text_table
from .fitted import Fitted

# A fit with more degrees of freedom a point than this has removed almost no noise.
INTERPOLATING = 0.9


def _span(values: ArrayLike, style: str) -> str:
    low, high = format(np.min(values), style), format(np.max(values), style)
    return low if low == high else f"{low} to {high}"


def summarise(fitted: Fitted, threads: int) -> Text:
    space, mesh, table = fitted.space, fitted.surface.mesh, fitted.selection
    edges = np.degrees(mesh.sizes)
    rows = {"points (n)": _span(fitted.counts, ",")}
    if not fitted.flat:
        rows["responses"] = str(fitted.n_columns)
    rows["missing"] = f"{fitted.n_missing:,}"
    if outside := max(s.outside for s in fitted.groups):
        rows["outside, ignored"] = f"{outside:,}"
    rows["mesh"] = (
        f"{len(mesh):,} triangles of about {_span(edges, '.3g')} degrees, "
        f"{space.mesh.area / (4 * np.pi):.1%} of the sphere"
    )
    if mesh.n_components > 1:
        empty = len(np.unique(mesh.components[np.isnan(fitted.surface.offset).any(axis=1)]))
        rows["pieces"] = f"{mesh.n_components}, of which {empty} hold no data and predict NaN"
    kind = "homogeneous" if space.homogeneous else "direct sum"
    rows["degree"] = f"{space.degree}, smoothness {space.smoothness}, {kind}"
    rows["penalty (lambda)"] = _span(fitted.penalty, ".4g")
    rows["degrees of freedom"] = _span(fitted.goodness(threads).edf, ",.1f")
    rows["sigma"] = _span(fitted.sigma(threads), ".4g")
    rows["criterion"] = "none: all settings were given"
    if fitted.criterion:
        spaces = len(np.unique(table[["n_triangles", "degree", "homogeneous"]]))
        rows["criterion"] = (
            f"{fitted.criterion}, score {_span(table['score'][table['chosen']], '.6g')}, "
            f"best of {len(table)} candidates in {spaces} space{'s' * (spaces > 1)}"
        )
    rows["solver"] = fitted.route
    if (fitted.goodness(threads).edf > INTERPOLATING * fitted.counts).any():
        rows["note"] = (
            "the fit nearly interpolates; if the noise is spatially correlated, give a coarser "
            "mesh or resolution, or a larger penalty"
        )
    return text_table("Spherical spline smoother", rows)
