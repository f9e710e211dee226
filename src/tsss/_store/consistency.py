"""Whether the parts of a fit that was read from a file can have come from one fit.

The tolerances are far wider than the errors of any fit, even one that warned of them: a sound file
must never be refused. So these find gross faults, and the header's checksums find the rest.
"""

from numbers import Real
from typing import Any

import numpy as np

from .._data.columns import Features, Places
from .._fit.state import ModelState
from .._geometry.bernstein import Parts, multinomials, products, to_public
from .._model.equations import levels, offsets, squares_about_levels
from .._model.families import FAMILIES, Family
from .._model.predictor import Predictor
from .._model.sums import Sums, design_length, response_length
from .._posterior.posterior import Posterior, shared_factors
from .._util.arrays import TINY, Floats, check_option
from ..space import local_basis, parts_of
from ..spline import polynomial_of
from .members import require

# Sums that should be equal but for rounding may differ by this share of their terms.
ROUNDING = 1e-8
# Polynomials join to 1e-6 of the largest unknown at worst, and unknowns are scaled differently.
JUMP = 1e-3
# The degrees of freedom and the residuals may come from the search, which holds fewer digits and
# may have taken another route. They may differ by this share, and this share of their scale.
SEARCH_SHARE, SCALE_SHARE = 0.25, 1e-4
# A family is not the one named if another explains its weights this many times as well, and
# to within this in their logarithms. The rows' own weights are not known.
RIVAL_MISFIT, RIVAL_FIT = 5, 0.1


def _check_predictor(fitted: Posterior, predictor: Predictor, k: int) -> None:
    (t, width), layout = (len(fitted.surface.mesh), fitted.surface.parts.width), fitted.layout
    shapes = (t, width, layout.n_maps * k), (t, layout.n_maps * k), (layout.size, k)
    found = predictor.maps.coefficients.shape, predictor.maps.offset.shape, predictor.beta.shape
    require(found == shapes, f"the coefficients have the shapes {found}, not {shapes}")


def check_shapes(fitted: Posterior) -> None:
    """Whether the arrays fit the space, the terms and each other."""
    layout = fitted.layout
    k = fitted.n_columns
    t = fitted.space.mesh.n_triangles
    parts = parts_of(fitted.space)
    covered = sorted(column for sums in fitted.groups for column in sums.columns)
    require(k and covered == list(range(k)), "the sums do not cover each column once")
    for sums in fitted.groups:
        require(
            len(sums.columns) and (np.diff(sums.columns) > 0).all(), "the sums' columns do not rise"
        )
        shapes = (
            (t, design_length(parts, layout)),
            (t, response_length(parts, layout), len(sums.columns)),
        )
        require(
            (sums.design.shape, sums.response.shape) == shapes, "the sums do not match the space"
        )
    _check_predictor(fitted, fitted.predictor, k)
    fitted.model.energies.check_count(maps := layout.n_maps)
    errors, blocks = fitted.errors(1), len(shared_factors(fitted.groups, fitted.penalty))
    shape = t, parts.squared.width, blocks * maps * (maps + 1) // 2
    require(
        errors.variance.shape == shape, f"variance has shape {errors.variance.shape}, not {shape}"
    )
    for slopes, covariance in zip(errors.slopes, errors.covariances, strict=True):
        _check_predictor(fitted, slopes, len(covariance))
    require(
        len(fitted.families) == k * (not fitted.model.family.is_linear), "dispersions are missing"
    )
    require((fitted.penalty >= 0).all(), "penalty is negative")
    if fitted.bounded is not None:
        bounded, t = polynomial_of(fitted.bounded), fitted.bounded.space.mesh.n_triangles
        shapes = (t, parts.width, k), (t, k)  # type: ignore[assignment]
        require(
            (bounded.coefficients.shape, bounded.offset.shape) == shapes,
            "the bounded surface has other shapes",
        )


def _check_choices(fitted: Posterior, parameters: dict[str, Any]) -> None:
    space, table = fitted.space, fitted.selection
    chosen = np.broadcast_to(
        table["chosen"].reshape(len(table), -1), (len(table), fitted.n_columns)
    )
    require((chosen.sum(axis=0) == 1).all(), "selection does not choose one row")
    rows, is_plain = table[np.argmax(chosen, axis=0)], not (fitted.families or fitted.layout.terms)
    used = {
        "n_triangles": space.mesh.n_triangles,
        "degree": space.degree,
        "homogeneous": space.homogeneous,
        "smoothness": space.smoothness,
        "penalty": fitted.penalty,
        "center": fitted.model.center,
    }
    for name, value in used.items():
        # A regression's table may be of the plain fit that chose for it.
        if is_plain and name in (table.dtype.names or ()):
            require((rows[name] == value).all(), f"{name} differs from the row chosen in selection")
        if isinstance(parameters.get(name), Real):
            require(np.all(parameters[name] == value), f"{name} differs from the parameter")
    require(isinstance(fitted.model.center, bool), "center is no flag")


def _check_within_bounds(fitted: Posterior) -> None:
    """A bounded surface keeps within its bounds, and meets them if it is not the free one."""
    if fitted.bounds is None or fitted.bounded is None:
        return
    bounded, basis = polynomial_of(fitted.bounded), local_basis(fitted.bounded.space)
    ones = basis.coefficients(basis.linear_functions)[..., :1]
    levels = (
        bounded.coefficients / np.where(ones > ROUNDING, ones, np.nan) + bounded.offset[:, None]
    )
    rooms = np.nanmin(levels) - fitted.bounds.lower, fitted.bounds.upper - np.nanmax(levels)
    slack = JUMP * (np.nanmax(levels) - np.nanmin(levels)) + ROUNDING * np.nanmax(np.abs(levels))
    require(min(rooms) >= -slack, "the bounded surface passes the bounds")


def check_against_parameters(state: ModelState) -> None:
    """Raises ValueError, naming what in the header disagrees with the arrays."""
    fitted, features = state.fitted, state.features
    _check_choices(fitted, state.parameters)
    _check_within_bounds(fitted)
    if fitted.layout.terms:
        require(features is not None, "it lacks its features")
        Places.of(fitted.layout.terms, features or Features(0, None), None)
        for names in filter(None, fitted.layout.levels):
            require(sorted(set(names)) == list(names), "a factor's levels are out of order")
    else:
        require(features is None or features.count <= 3, "there are too many features")
    if fitted.model.noise.fwhm and not fitted.layout.terms:
        require(
            (fitted.redundancy == fitted.model.noise.redundancy).all(),
            "redundancy differs from the energy's",
        )
    elif fitted.redundancy.max() > 1:
        require(
            fitted.least_sigma is not None and not fitted.model.prior.is_proper,
            "redundancy comes only with the paper's energy, and the noise that the sites showed",
        )


def check_family(fields: dict[str, Any], arrays: dict[str, Any], parts: Parts) -> None:
    """Whether version 4's name of a family fits its two numbers, and its working weights."""
    name, (_, dispersion, scale) = fields["family"], arrays["numbers"]
    family = FAMILIES[check_option(name, "family", tuple(FAMILIES))]
    # A last step within repeated sites estimates the scale anew.
    is_known = not (fields["has_sites"] and not family.is_linear)
    has_scale = is_known and family.has_free_scale and not family.is_linear
    is_sound = (dispersion != 1, is_known and scale != 1) == (family.adapts, has_scale)
    if has_scale:  # Student's two are equal only where they are far above the residuals.
        is_exact = arrays["errors/squares"][1] <= scale * arrays["sums/counts"].sum() / 10
        is_sound &= (
            scale == dispersion if family.link.is_curved else scale != dispersion or is_exact
        )
    require(is_sound, f"the dispersion and the scale are not those of the {name} family")
    if (
        (rival := {"poisson": "binomial", "binomial": "poisson"}.get(name))
        and is_known
        and fields["terms"]["offset"] is None
    ):
        misfits = [_weight_misfit(FAMILIES[each](), arrays, parts) for each in (name, rival)]
        require(
            misfits[0] < RIVAL_MISFIT * misfits[1] + JUMP or misfits[1] > RIVAL_FIT,
            f"the weights are not those of the {name} family",
        )


def _weight_misfit(family: Family, arrays: dict[str, Any], parts: Parts) -> float:
    """How far the triangles' mean working weights are from a multiple of that at their mean η."""
    squares, counts = arrays["sums/squares"], arrays["sums/counts"]
    held = (counts > 0) & (squares[:, 0, 0] > 0)
    weights = squares[held, 0, 0]
    eta = squares[held, 0, -1] / squares[held, 0, 0] + arrays["sums/shift"][-1]
    logs = np.log(weights / counts[held] / family.working(family.link.mean(eta), eta, 1.0).weights)
    return float(np.sqrt(np.cov(logs, aweights=weights, bias=True)))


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
    stored = fitted.surface.offset[:, sums.columns]
    derived = offsets(fitted.surface.mesh, sums, level)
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
        terms = fitted.errors(1).variance[..., block] * factors * sums.products
        slack = SCALE_SHARE + ROUNDING * np.abs(terms).sum()
        stored = fitted.goodness(1).edf[columns]
        require(
            _agree(stored, terms.sum(), slack), "edf does not follow from variance and the sums"
        )


def check_plain_arrays(fitted: Posterior) -> None:
    """For a file with no checksums. Raises ValueError, naming the parts that disagree."""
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
