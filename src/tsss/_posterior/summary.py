"""The summary of a fit."""

import numpy as np
from numpy.typing import ArrayLike

from .._geometry.points import Points
from .._model.density import Cover
from .._model.equations import levels, squares_about_levels
from .._model.priors.prior import Setting
from .._model.priors.width import freedom_width
from .._model.sums import Groups
from .._util.arrays import Floats
from .._util.distances import EARTH_KM
from .._util.messages import Text, local_ratios, span, text_table
from .posterior import Posterior
from .tables import term_tables

# A fit with more degrees of freedom a point than this has removed little noise.
INTERPOLATING = 0.7
REMEDIES = (
    "if the noise is correlated, give its width with noise_fwhm (--noise-fwhm), or set the "
    "smoothing with fwhm (--fwhm)"
)
# A set width is reported as it is, unless the points or the mesh make it this much wider.
WIDENED = 1.25
# The width and the area that the points cover depend on each other, and settle in so many rounds.
COVER_ROUNDS = 5
# The length of a radian, and the words for its unit.
Ruler = tuple[float, str]


def _surface_sums(fitted: Posterior) -> Groups:
    """Of what the other terms leave of the values."""
    if fitted.layout.size == 1:
        return fitted.groups
    return [fitted.predictor.restricted(s.columns).partial_sums(s, 0) for s in fitted.groups]


def _field(fitted: Posterior, threads: int) -> dict[str, str]:
    """The prior and the noise, over the places that hold data."""
    mesh, model, nugget = fitted.surface.mesh, fitted.model, fitted.scale(threads) ** 2
    signal, counts = np.empty(fitted.n_columns), fitted.groups[0].counts
    for sums in _surface_sums(fitted):
        squares = squares_about_levels(mesh, sums, levels(mesh, sums, True))
        signal[sums.columns] = (
            np.maximum(squares - sums.count * nugget[sums.columns], 0) / sums.weights.sum()
        )
    places, counts = Points(mesh.centres[counts > 0]), counts[counts > 0]
    rows = model.prior.describe(Setting(places, counts, fitted.penalty, nugget, signal))
    if model.family.link.is_curved:
        if "over the data" not in (spread := rows.pop("spread", "over the data")):
            rows["spread"] = spread.partition(" in the units")[0] + " on the link's scale"
    elif "local spread" in rows:
        rows["local noise"] = local_ratios(model.noise.variance(places), counts)
    return rows


def is_interpolating(edf: ArrayLike, counts: ArrayLike) -> bool:
    return bool(np.any(np.divide(edf, counts) > INTERPOLATING))


def _width(radians: ArrayLike, ruler: Ruler | None) -> str:
    if ruler is not None:
        return f"{span(np.multiply(radians, ruler[0]), '.3g')} {ruler[1]}"
    kilometres = [float(f"{length:.3g}") for length in np.ravel(radians) * EARTH_KM]
    return f"{span(np.degrees(radians), '.3g')} degrees ({span(kilometres, ',g')} km on the Earth)"


def _surface_edf(fitted: Posterior, threads: int) -> Floats:
    return (
        fitted.goodness(threads).edf
        if fitted.layout.size == 1
        else fitted.errors(threads).map_edf[0]
    )


def _family(fitted: Posterior, threads: int) -> dict[str, str]:
    edf, deviance = fitted.goodness(threads)
    family, pearson = fitted.model.family, deviance / np.maximum(fitted.counts - edf, 1)
    rows = family.describe(fitted.dispersion(threads), pearson)
    if fitted.has_site_effects and family.link.is_curved and not family.adapts:
        rows["dispersion"] = "the errors follow the scatter within and between the sites"
    return rows


def _widths(fitted: Posterior, threads: int, ruler: Ruler | None) -> dict[str, str]:
    """The effective one is that of the thin plate with the fit's degrees of freedom."""
    set_width, edf, widths = fitted.model.prior.width, _surface_edf(fitted, threads), []
    for sums in fitted.groups:
        cover, width = Cover(fitted.surface.mesh, fitted.surface.parts, sums), np.pi
        for _ in range(COVER_ROUNDS):
            area = cover.areas(width)[sums.counts > 0].sum()
            width = freedom_width(area, max(edf[sums.columns].mean(), 1))
        widths += [freedom_width(area, max(freedom, 1)) for freedom in edf[sums.columns]]
    rows = {"effective FWHM": _width(widths, ruler)}
    if set_width:
        rows["effective FWHM"] = f"{_width(set_width, ruler)}, as set"
        if max(widths) > WIDENED * set_width:
            rows["effective FWHM"] += f"; on average {_width(widths, ruler)}, with the gaps"
    if fitted.model.noise.fwhm:
        rows["noise FWHM"] = _width(fitted.model.noise.fwhm, ruler)
    return rows


def summary_rows(fitted: Posterior, threads: int, ruler: Ruler | None = None) -> dict[str, str]:
    space, mesh, table = fitted.space, fitted.surface.mesh, fitted.selection
    edges = np.degrees(mesh.sizes)
    rows = {"points (n)": span(fitted.counts, ",")}
    if fitted.outliers:
        rows["gross outliers"] = f"{fitted.outliers}, left out"
    if fitted.merged_rows:
        rows["repeated sites"] = f"{fitted.merged_rows:,} more rows were merged into those points"
    elif fitted.has_site_effects:
        shared = 1 - fitted.model.site_shares[0]
        rows["repeated sites"] = f"their rows share {shared:.0%} of the noise's variance"
    elif fitted.had_repeats:
        rows["repeated sites"] = (
            f"{span(fitted.redundancy, '.3g')} rows count as one independent value"
        )
    if not fitted.flat:
        rows["responses"] = str(fitted.n_columns)
    rows["missing"] = f"{fitted.n_missing:,}"
    if outside := max(s.outside for s in fitted.groups):
        rows["outside, ignored"] = f"{outside:,}"
    rows["mesh"] = (
        f"{len(mesh):,} triangles of about {span(edges, '.3g')} degrees, "
        f"{space.mesh.area / (4 * np.pi):.1%} of the sphere"
    )
    if mesh.n_components > 1:
        empty = len(np.unique(mesh.components[np.isnan(fitted.surface.offset).any(axis=1)]))
        rows["pieces"] = f"{mesh.n_components}, of which {empty} hold no data and predict NaN"
    kind = "homogeneous" if space.homogeneous else "direct sum"
    rows["degree"] = f"{space.degree}, smoothness {space.smoothness}, {kind}"
    rows["penalty (lambda)"] = span(fitted.penalty, ".4g")
    rows["degrees of freedom"] = span(fitted.goodness(threads).edf, ",.1f")
    if fitted.layout.size > 1:
        rows["degrees of freedom"] += (
            f", of which the surface has {span(_surface_edf(fitted, threads), ',.1f')}"
        )
    rows |= _widths(fitted, threads, ruler)
    if not fitted.model.family.link.is_curved:
        rows["sigma"] = span(fitted.sigma(threads), ".4g")
    if fitted.model.prior.is_proper:
        rows |= _field(fitted, threads)
    if fitted.bounds:
        rows["bounds"] = f"{fitted.bounds}; errors and degrees of freedom are the free fit's"
    rows["criterion"] = fitted.criterion or "none: all settings were given"
    if fitted.criterion and not np.isnan(table["score"]).all():
        spaces = len(np.unique(table[["n_triangles", "degree", "homogeneous"]]))
        rows["criterion"] = (
            f"{fitted.criterion}, score {span(table['score'][table['chosen']], '.6g')}, "
            f"best of {len(table)} candidates in {spaces} space{'s' * (spaces > 1)}"
        )
    rows["solver"] = fitted.route
    if fitted.layout.terms.offset is not None:
        rows["offset"] = str(fitted.layout.terms.offset)
    if is_interpolating(fitted.goodness(threads).edf, fitted.counts):
        rows["note"] = "the fit nearly interpolates" + f"; {REMEDIES}" * (not fitted.families)
    if not fitted.has_converged:
        rows["note"] = "the iteration did not converge"
    return rows


def summarise(fitted: Posterior, threads: int, ruler: Ruler | None = None) -> Text:
    rows = summary_rows(fitted, threads, ruler)
    if not (fitted.families or fitted.layout.terms):
        return text_table("Spherical spline smoother", rows)
    table = text_table("Spherical spline regression", _family(fitted, threads) | rows)
    return Text("\n".join([table, *term_tables(fitted, threads)]))
