"""Whether the parts of a fit that was read from a file can have come from one fit.

The tolerances are far wider than the errors of any fit, even one that warned of them: a sound file
must never be refused. So these find gross faults, and the header's checksums find the rest.
"""

from numbers import Real
from typing import Any

import numpy as np

from .._geometry.bernstein import multinomials, products, to_public
from .._model.equations import levels, offsets, squares_about_levels
from .._model.sums import Sums
from .._posterior.posterior import Posterior, shared_factors
from .._util.arrays import TINY, Floats
from .members import require

# Sums that should be equal but for rounding may differ by this share of their terms.
ROUNDING = 1e-8
# Polynomials join to 1e-6 of the largest unknown at worst, and unknowns are scaled differently.
JUMP = 1e-3
# The degrees of freedom and the residuals may come from the search, which holds fewer digits and
# may have taken another route. They may differ by this share, and this share of their scale.
SEARCH_SHARE, SCALE_SHARE = 0.25, 1e-4


def _check_choices(fitted: Posterior, parameters: dict[str, Any]) -> None:
    space, table = fitted.space, fitted.selection
    chosen = np.broadcast_to(
        table["chosen"].reshape(len(table), -1), (len(table), fitted.n_columns)
    )
    require((chosen.sum(axis=0) == 1).all(), "selection does not choose one row")
    rows = table[np.argmax(chosen, axis=0)]
    used = {
        "n_triangles": space.mesh.n_triangles,
        "degree": space.degree,
        "homogeneous": space.homogeneous,
        "smoothness": space.smoothness,
        "penalty": fitted.penalty,
    }
    for name, value in used.items():
        if name in (table.dtype.names or ()):
            require((rows[name] == value).all(), f"{name} differs from the row chosen in selection")
        if isinstance(parameters.get(name), Real):
            require(np.all(parameters[name] == value), f"{name} differs from the parameter")
    require((fitted.penalty >= 0).all(), "penalty is negative")


def _check_mesh(fitted: Posterior) -> None:
    require(fitted.space.mesh.area <= 4 * np.pi * (1 + ROUNDING), "the triangles overlap")
    conditions = fitted.space.smoothness_matrix()
    coefficients = to_public(fitted.surface.coefficients, fitted.surface.parts)
    bounds = JUMP * abs(conditions).sum(axis=1).reshape(-1, 1) * np.abs(coefficients).max(axis=0)
    joins = np.abs(conditions @ coefficients) <= bounds + TINY
    require(joins.all(), "the coefficients do not join across the triangles' edges")


def _check_counts(sums: Sums) -> None:
    counts, weights = sums.counts, sums.weights
    sound = (counts >= 0) & (counts == counts.round()) & (np.sign(weights) == np.sign(counts))
    require(sound.all() and 0 < counts.sum() < 2**62, "the sums' counts and weights do not agree")


def _agree(stored: Floats, derived: Floats, slack: Floats) -> bool:
    allowed = SEARCH_SHARE * np.maximum(np.abs(stored), np.abs(derived)) + slack
    return bool((np.abs(stored - derived) <= allowed).all() and np.isfinite(allowed).all())


def _check_offset(fitted: Posterior, sums: Sums, level: Floats) -> None:
    stored, derived = (
        fitted.surface.offset[:, sums.columns],
        offsets(fitted.surface.mesh, sums, level),
    )
    slack = ROUNDING * (np.abs(sums.shift) + np.abs(level).max(axis=0))
    agrees = (np.abs(stored - derived) <= slack) | (np.isnan(stored) & np.isnan(derived))
    require(agrees.all(), "offset is not the mean that the sums give")


def _check_bounds(fitted: Posterior, sums: Sums, level: Floats) -> None:
    """No fit is worse than its level alone."""
    rss = fitted.goodness(1).deviance[sums.columns]
    total = squares_about_levels(fitted.surface.mesh, sums, level)
    most = (1 + SEARCH_SHARE) * np.maximum(total, np.abs(sums.squares).sum(axis=0)) + 2 * TINY
    require((rss <= most).all(), "rss is larger than the sums allow")


def _check_residuals(fitted: Posterior, sums: Sums, level: Floats) -> None:
    """Σ w (y - s)² from the coefficients, triangle by triangle."""
    parts, c = fitted.surface.parts, fitted.surface.coefficients[..., sums.columns]
    total = squares_about_levels(fitted.surface.mesh, sums, level)
    level, (moment, scale) = level[fitted.surface.mesh.components], products(parts)
    gram = sums.products[:, moment] * scale
    centred = sums.cross_products - sums.monomials[:, :, None] * level[:, None]
    along = np.einsum("tak,tak,a->k", c, centred, multinomials(parts))
    derived = total - 2 * along + np.einsum("tak,tak->k", c, gram @ c)
    terms = np.abs(sums.squares).sum(axis=0) + np.einsum("tak,tak->k", abs(c), abs(gram) @ abs(c))
    stored = fitted.goodness(1).deviance[sums.columns]
    slack = SCALE_SHARE * np.abs(total) + ROUNDING * terms + 2 * TINY
    require(
        _agree(stored, derived, slack), "rss does not follow from the coefficients and the sums"
    )


def _check_variance(fitted: Posterior) -> None:
    """edf = tr A⁻¹G is the weighted sum of the variance over the data."""
    factors = multinomials(fitted.surface.parts.squared)
    for block, (sums, columns) in enumerate(shared_factors(fitted.groups, fitted.penalty)):
        terms = fitted.variance(1)[..., block] * factors * sums.products
        slack = SCALE_SHARE + ROUNDING * np.abs(terms).sum()
        stored = fitted.goodness(1).edf[columns]
        require(
            _agree(stored, terms.sum(), slack), "edf does not follow from variance and the sums"
        )


def check_consistent(fitted: Posterior, parameters: dict[str, Any], is_as_saved: bool) -> None:
    """Raises ValueError, naming the parts that disagree.

    If checksums show that the arrays are as they were saved, only the header is in doubt.
    """
    _check_choices(fitted, parameters)
    if is_as_saved:
        return
    _check_mesh(fitted)
    require((fitted.goodness(1).deviance > 0).all(), "rss is not positive")
    # In an overconstrained space, a search and the final solve may not find the same splines.
    is_exact = fitted.criterion is None or not fitted.surface.parts.is_overconstrained(
        fitted.space.smoothness
    )
    for sums in fitted.groups:
        _check_counts(sums)
        level = levels(fitted.surface.mesh, sums, fitted.model.center)
        _check_offset(fitted, sums, level)
        _check_bounds(fitted, sums, level)
        if is_exact:
            _check_residuals(fitted, sums, level)
    if is_exact:
        _check_variance(fitted)
