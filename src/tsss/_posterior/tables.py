"""The estimates and tests of a model's terms, as text."""

import numpy as np

from .._util.arrays import evenly
from .._util.imports import LateModule
from .maps import CoefficientMap
from .posterior import Posterior
from .variance import coefficient_covariance

# A map is described by its values in so many of the triangles that hold data.
DESCRIBED = 2000
# Of several responses, so many get tables.
LISTED_RESPONSES = 8

_special = LateModule("scipy.special")


def _aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  " + "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def _coefficients(posterior: Posterior, column: int, threads: int) -> str:
    layout, is_f = posterior.layout, posterior.model.family.has_free_scale
    beta = posterior.predictor.beta[layout.reported, column]
    covariance = coefficient_covariance(posterior, threads)[column]
    errors, owners = np.sqrt(covariance.diagonal()), layout.owners[layout.reported]
    left = (posterior.counts - posterior.goodness(threads).edf)[column]

    def p_value(square: float, count: int) -> str:
        """Wald's test of `count` coefficients."""
        p = _special.fdtrc(count, left, square / count) if is_f else _special.chdtrc(count, square)
        return "<1e-16" if p < 1e-16 else f"{p:.2g}"

    lines = [["", "estimate", "std. error", "t" if is_f else "z", "p"]]
    with np.errstate(all="ignore"):
        ratios, correlation = beta / errors, covariance / np.outer(errors, errors)
    for term in dict.fromkeys(owners.tolist()):
        for at in (places := np.flatnonzero(owners == term)):
            numbers = f"{beta[at]:.5g}", f"{errors[at]:.3g}", f"{ratios[at]:.2f}"
            lines.append([layout.name(layout.reported[at]), *numbers, p_value(ratios[at] ** 2, 1)])
        if (levels := layout.levels[term]) and np.isfinite(correlation).all():
            square = ratios[places] @ np.linalg.solve(
                correlation[np.ix_(places, places)], ratios[places]
            )
            name = f"{layout.terms.columns[term]}, against {levels[0][1]}"
            lines.append([name, "", "", "", p_value(float(square), len(places))])
    return _aligned(lines)


def _maps(posterior: Posterior, column: int, threads: int) -> str:
    held, freedom = np.flatnonzero(posterior.groups[0].counts), posterior.errors(threads).map_edf
    points = posterior.surface.mesh.centres[held[evenly(len(held), DESCRIBED)]]
    penalties = posterior.penalty[column] * posterior.model.energies.ratios
    lines = [["", "5%", "median", "95%", "median std. error", "degrees of freedom", "penalty"]]
    for place in range(1, posterior.layout.n_maps):
        coefficient = CoefficientMap(posterior, place)
        values, errors = (
            f(points).reshape(len(points), -1)[:, column]
            for f in (coefficient, coefficient.standard_error)
        )
        numbers = *np.nanquantile(values, [0.05, 0.5, 0.95]), np.nanmedian(errors)
        rest = f"{freedom[place, column]:,.1f}", f"{penalties[place]:.4g}"
        lines.append([posterior.layout.name(place), *(f"{n:.3g}" for n in numbers), *rest])
    return _aligned(lines)


def term_tables(posterior: Posterior, threads: int) -> list[str]:
    tables, layout = [], posterior.layout
    for column in range(min(posterior.n_columns, LISTED_RESPONSES)):
        of = "" if posterior.flat else f" of response {column}"
        if len(layout.reported):
            tables.append(f"Covariates{of}\n{_coefficients(posterior, column, threads)}")
        if layout.n_maps > 1:
            title = f"Varying coefficients{of}, over the triangles that hold data"
            tables.append(f"{title}\n{_maps(posterior, column, threads)}")
    if tables and posterior.n_columns > LISTED_RESPONSES:
        tables.append("The other responses are in coef_, coef_std_ and coef_maps_.")
    return tables
