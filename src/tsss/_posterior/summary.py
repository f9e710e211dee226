"""The summary of a fit."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._geometry.points import Points
from .._model.density import Cover
from .._model.equations import levels, squares_about_levels
from .._model.priors.learned import PRECISION, REACH, STIFFNESS, LearnedEnergy
from .._model.priors.width import LocalEnergy, freedom_width
from .._model.spectra import PowerLaw, Spectrum
from .._util.arrays import Floats
from .._util.messages import Text, text_table
from .posterior import Posterior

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
# The practical range is where the correlation first falls to this.
UNCORRELATED = 0.05
EARTH_RADIUS_KM = 6371.0
# The range is beyond the sphere if the longest wave has this many times the constant's energy.
NO_SILL = 2
# Local factors that span less than this are reported as even.
EVEN = 0.01

# The length of a radian, and the words for its unit.
Ruler = tuple[float, str]


def _span(values: ArrayLike, style: str) -> str:
    low, high = format(np.min(values), style), format(np.max(values), style)
    return low if low == high else f"{low} to {high}"


def _signal_variance(fitted: Posterior, threads: int) -> Floats:
    """Of each column: its variance about the mean, less the noise's."""
    mesh, variance = fitted.surface.mesh, np.empty(fitted.n_columns)
    for sums in fitted.groups:
        squares = squares_about_levels(mesh, sums, levels(mesh, sums, True))
        noise = sums.count * fitted.sigma(threads)[sums.columns] ** 2
        variance[sums.columns] = np.maximum(squares - noise, 0) / sums.weights.sum()
    return variance


def _range_and_spread(
    fitted: Posterior, spectrum: Spectrum, finest: float, scale: float, threads: int
) -> dict[str, str]:
    """`scale` is the mean of 1 / τ."""
    nugget = fitted.sigma(threads) ** 2
    if spectrum.energy(2.0) > NO_SILL * spectrum.energy(0.0):
        spread = _span(np.sqrt(_signal_variance(fitted, threads)), ".3g")
        return {
            "range": "longer than the data can show, over 90 degrees: the variogram has no sill",
            "spread": f"standard deviation {spread} over the data, in the units of y "
            f"(nugget {_span(nugget, '.3g')})",
        }
    distances = np.append(0, np.geomspace(min(0.1 / np.sqrt(finest), 0.1), np.pi, 600))
    covariance = spectrum.covariance(distances, finest)
    reach = distances[np.argmax(covariance <= UNCORRELATED * covariance[0])]
    kilometres = float(f"{reach * EARTH_RADIUS_KM:.3g}")
    sill = scale * covariance[0] * nugget / np.where(fitted.penalty > 0, fitted.penalty, np.nan)
    return {
        "range": f"{np.degrees(reach):.3g} degrees ({kilometres:,g} km on the Earth), "
        f"where the correlation falls to {UNCORRELATED:.0%}",
        "spread": f"standard deviation {_span(np.sqrt(sill), '.3g')} in the units of y "
        f"(partial sill {_span(sill, '.3g')}, nugget {_span(nugget, '.3g')})",
    }


def _field(fitted: Posterior, energy: LearnedEnergy, threads: int) -> dict[str, str]:
    """The prior that the energy stands for, over the places that hold data."""
    if energy.is_guess:
        return {"energy": "guessed: the data show no range or spread"}
    counts, spectrum = fitted.groups[0].counts, energy.spectrum
    logs = energy.logs_at(Points(fitted.surface.mesh.centres[counts > 0]))
    mean = partial(np.average, weights=counts[counts > 0])
    rows = {"energy": "learned: weights of the value and its first three derivatives"}
    if isinstance(spectrum, PowerLaw):
        rows["energy"] = f"learned: Matern of smoothness {spectrum.numbers[2] - 1:.2g}"
    finest, scale = np.exp(mean(logs[:, REACH])), mean(np.exp(-logs[:, STIFFNESS]))
    rows |= _range_and_spread(fitted, spectrum, float(finest), float(scale), threads)
    for name, place in (("local spread", STIFFNESS), ("local noise", PRECISION)):
        ratios = np.sqrt(np.exp(-logs[:, place]) / mean(np.exp(-logs[:, place])))
        rows[name] = (
            "even" if np.ptp(ratios) < EVEN else f"{_span(ratios, '.2g')} times the overall"
        )
    return rows


def is_interpolating(edf: ArrayLike, counts: ArrayLike) -> bool:
    return bool(np.any(np.divide(edf, counts) > INTERPOLATING))


def _width(radians: ArrayLike, ruler: Ruler | None) -> str:
    if ruler is not None:
        return f"{_span(np.multiply(radians, ruler[0]), '.3g')} {ruler[1]}"
    kilometres = [float(f"{own:.3g}") for own in np.ravel(radians) * EARTH_RADIUS_KM]
    return (
        f"{_span(np.degrees(radians), '.3g')} degrees ({_span(kilometres, ',g')} km on the Earth)"
    )


def _widths(fitted: Posterior, threads: int, ruler: Ruler | None) -> dict[str, str]:
    """The effective one is that of the thin plate with the fit's degrees of freedom."""
    energy, edf, widths = fitted.model.energy, fitted.goodness(threads).edf, []
    for sums in fitted.groups:
        cover, width = Cover(fitted.surface.mesh, fitted.surface.parts, sums), np.pi
        for _ in range(COVER_ROUNDS):
            area = cover.areas(width)[sums.counts > 0].sum()
            width = freedom_width(area, max(edf[sums.columns].mean(), 1))
        widths += [freedom_width(area, max(own, 1)) for own in edf[sums.columns]]
    rows = {"effective FWHM": _width(widths, ruler)}
    if isinstance(energy, LocalEnergy) and energy.fwhm:
        rows["effective FWHM"] = f"{_width(energy.fwhm, ruler)}, as set"
        if max(widths) > WIDENED * energy.fwhm:
            rows["effective FWHM"] += f"; on average {_width(widths, ruler)}, with the gaps"
    if fitted.noise_fwhm:
        rows["noise FWHM"] = _width(fitted.noise_fwhm, ruler)
    return rows


def summary_rows(fitted: Posterior, threads: int, ruler: Ruler | None = None) -> dict[str, str]:
    space, mesh, table = fitted.space, fitted.surface.mesh, fitted.selection
    edges = np.degrees(mesh.sizes)
    rows = {"points (n)": _span(fitted.counts, ",")}
    if fitted.merged_rows:
        rows["repeated sites"] = f"{fitted.merged_rows:,} more rows were merged into those points"
    elif fitted.had_repeats:
        rows["repeated sites"] = f"{fitted.redundancy:.3g} rows count as one independent value"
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
    rows |= _widths(fitted, threads, ruler)
    rows["sigma"] = _span(fitted.sigma(threads), ".4g")
    if isinstance(fitted.model.energy, LearnedEnergy):
        rows |= _field(fitted, fitted.model.energy, threads)
    if fitted.bounds:
        rows["bounds"] = f"{fitted.bounds}; errors and degrees of freedom are the free fit's"
    rows["criterion"] = "none: all settings were given"
    if fitted.criterion:
        spaces = len(np.unique(table[["n_triangles", "degree", "homogeneous"]]))
        rows["criterion"] = (
            f"{fitted.criterion}, score {_span(table['score'][table['chosen']], '.6g')}, "
            f"best of {len(table)} candidates in {spaces} space{'s' * (spaces > 1)}"
        )
    rows["solver"] = fitted.route
    if is_interpolating(fitted.goodness(threads).edf, fitted.counts):
        rows["note"] = f"the fit nearly interpolates; {REMEDIES}"
    return rows


def summarise(fitted: Posterior, threads: int, ruler: Ruler | None = None) -> Text:
    return text_table("Spherical spline smoother", summary_rows(fitted, threads, ruler))
