"""The summary of a regression, with its tests."""

import numpy as np

from .._geometry.points import Points
from .._model.priors.learned import replicate_share
from .._posterior.summary import summary_rows
from .._util.arrays import evenly
from .._util.imports import LateModule
from .._util.messages import Text, text_table
from .families import FREEDOM
from .maps import link_errors
from .result import Regression

# Pearson's statistic for each degree of freedom is remarked on above and below these.
OVERDISPERSED, UNDERDISPERSED = 1.5, 0.2
# A map is described by its values in so many of the triangles that hold data.
DESCRIBED = 2000

_special = LateModule("scipy.special")


def _aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  " + "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def _p_value(fit: Regression, square: float, count: int, left: float) -> str:
    """Wald's test of `count` coefficients."""
    is_f = fit.family.has_free_scale
    p = _special.fdtrc(count, left, square / count) if is_f else _special.chdtrc(count, square)
    return "<1e-16" if p < 1e-16 else f"{p:.2g}"


def _coefficients(fit: Regression, left: float, threads: int) -> str:
    layout, beta, covariance = fit.layout, fit.coefficients, fit.coefficient_covariance(threads)
    errors, owners = np.sqrt(covariance.diagonal()), layout.owners[layout.reported]
    lines = [["", "estimate", "std. error", "t" if fit.family.has_free_scale else "z", "p"]]
    with np.errstate(all="ignore"):
        ratios, correlation = beta / errors, covariance / np.outer(errors, errors)
    for term in dict.fromkeys(owners.tolist()):
        for at in (own := np.flatnonzero(owners == term)):
            numbers = f"{beta[at]:.5g}", f"{errors[at]:.3g}", f"{ratios[at]:.2f}"
            p = _p_value(fit, ratios[at] ** 2, 1, left)
            lines.append([layout.name(layout.reported[at]), *numbers, p])
        if (levels := layout.levels[term]) and np.isfinite(correlation).all():
            square = ratios[own] @ np.linalg.solve(correlation[np.ix_(own, own)], ratios[own])
            name = f"{layout.terms.columns[term]}, against {levels[0][1]}"
            lines.append([name, "", "", "", _p_value(fit, float(square), len(own), left)])
    return "Covariates\n" + _aligned(lines)


def _maps(fit: Regression, threads: int) -> str:
    maps, freedom = fit.predictor.maps, fit.errors(threads).freedom
    held = np.flatnonzero(fit.sums.counts)
    points = Points(maps.mesh.centres[held[evenly(len(held), DESCRIBED)]])
    lines = [["", "5%", "median", "95%", "median std. error", "degrees of freedom", "penalty"]]
    for place in range(1, fit.n_maps):
        values = np.quantile(maps.values(points, threads)[:, place], [0.05, 0.5, 0.95])
        error = np.median(link_errors(fit, np.eye(fit.layout.size)[place], points))
        rest = f"{freedom[place + 1]:,.1f}", f"{fit.smoothing.penalties[place]:.4g}"
        lines.append([fit.layout.name(place), *(f"{own:.3g}" for own in (*values, error)), *rest])
    return "Varying coefficients, over the triangles that hold data\n" + _aligned(lines)


def _family_rows(fit: Regression, left: float, threads: int) -> dict[str, str]:
    family, pearson = fit.family, fit.errors(threads).squares[1] / max(left, 1)
    rows = {"family": f"{family.name}, {family.link} link"}
    if family.name == "student":
        rows["family"] += f", {FREEDOM:g} degrees of freedom; sigma is its scale"
    elif family.name == "gamma":
        rows["dispersion"] = f"{family.dispersion:.4g}: the variance is that times the mean squared"
    elif family.name == "negative_binomial":
        own = family.dispersion
        rows["dispersion"] = f"{own:.4g} (theta {1 / own:.4g}): variance = mean + that x mean^2"
    elif not family.is_linear:
        rows["dispersion"] = f"1; Pearson's statistic shows {pearson:.3g}"
        if fit.has_sites:
            rows["dispersion"] = "the errors follow the scatter within and between the sites"
        elif pearson < UNDERDISPERSED and family.name == "binomial":
            rows["dispersion"] += "; if y holds proportions, give their trials as the weights"
        elif pearson > OVERDISPERSED:
            rows["dispersion"] += ", so the errors are too small"
            rows["dispersion"] += ': try family="negative_binomial"' * (family.name == "poisson")
    return rows


def summarise_regression(fit: Regression, threads: int) -> Text:
    freedom, terms = fit.errors(threads).freedom, fit.layout.terms
    left = fit.sums.count - freedom[0]
    rows = _family_rows(fit, left, threads) | summary_rows(fit.described(0, threads), threads)
    rows["degrees of freedom"] = f"{freedom[0]:,.1f}, of which the surface has {freedom[1]:,.1f}"
    rows["sigma"] = f"{fit.sigma(threads):.4g}"
    if fit.family.link != "identity":
        rows = {name: own for name, own in rows.items() if name not in ("sigma", "local noise")}
        if "over the data" not in (spread := rows.pop("spread", "over the data")):
            rows["spread"] = spread.partition(" in the units")[0] + " on the link's scale"
    if fit.criterion and np.isnan(fit.selection["score"]).all():
        rows["criterion"] = fit.criterion
    if terms.offset is not None:
        rows["offset"] = str(terms.offset)
    if fit.has_sites:
        share = replicate_share(fit.smoothing.energies.members[0])
        share = 1 if share is None else share
        rows["repeated sites"] = f"their rows share {1 - share:.0%} of the noise's variance"
    if "note" in rows:  # Its remedies cannot go with a regression.
        rows["note"] = "the fit nearly interpolates"
    if not fit.has_converged:
        rows["note"] = "the iteration did not converge"
    parts: list[str] = [text_table("Spherical spline regression", rows)]
    parts += [_coefficients(fit, left, threads)] if len(fit.coefficients) else []
    return Text("\n".join([*parts, *([_maps(fit, threads)] if terms.varying else [])]))
