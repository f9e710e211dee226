"""Brings a fit within its bounds, by bounding its B-coefficients.

Bernstein polynomials are positive on their triangle. So a spline is at least L everywhere if its
coefficients are at least those of the constant L, which even degrees hold.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._geometry.basis import LocalBasis
from .._model.bounds import Bounds
from .._model.discretisation import Discretisation
from .._model.equations import NormalEquations
from .._model.sums import Groups
from .._model.working import Reading
from .._posterior.posterior import Posterior
from .._solve import Solver
from .._solve.inequalities import TOLERANCE, Box, solve_in_box
from .._util.arrays import TINY, Floats
from .._util.messages import warn
from ..space import SplineSpace, local_basis
from ..spline import Spline, trusted_spline
from .plan import Plan
from .rounding import Rounding

# A coefficient of the constant 1 counts as 0 within this.
NO_COEFFICIENT = 1e-12
# A rounded corner need be no nearer than this to the best one.
ROUGH_TOLERANCE = 3e-4
# A family's steps end once they move no coefficient by this share of the largest, or are so many.
NEWTON_TOLERANCE, MAX_NEWTON_STEPS = 1e-5, 30

# A column, and the solver, the penalty and the right-hand side of its equations.
Problem = tuple[int, Solver, float, Floats]


def _box(basis: LocalBasis, bounds: Bounds, offset: Floats) -> Box:
    """Pieces without data are left free."""
    ones = basis.coefficients(basis.linear_functions)[..., 0]
    if (ones < -NO_COEFFICIENT).any():
        raise ValueError("bounds need triangles with edges of at most 90 degrees; refine the mesh")
    ones, limits = np.where(ones > NO_COEFFICIENT, ones, 0), []
    for bound, far in zip(bounds, (-np.inf, np.inf), strict=True):
        steps = np.where(np.isfinite(bound), bound - offset, np.nan)[:, None]
        limits.append(np.where(np.isnan(steps), far, steps * ones))
    return Box(*limits)


def _own_problems(fitted: Posterior, groups: Groups, threads: int) -> Iterator[Problem]:
    discretisation = Discretisation(fitted.model, fitted.space, threads)
    for sums in groups:
        equations = NormalEquations(discretisation, sums)
        for place, column in enumerate(sums.columns.tolist()):
            yield column, equations.solver, float(fitted.penalty[column]), equations.rhs[:, place]


def _solved(
    space: SplineSpace,
    bounds: Bounds,
    offset: Floats,
    problems: Iterator[Problem],
    tolerance: float,
) -> Floats:
    basis = local_basis(space)
    coefficients = np.empty((*basis.unknowns.shape, offset.shape[1]))
    for column, solver, penalty, rhs in problems:
        box = _box(basis, bounds, offset[:, column])
        found, has_converged = solve_in_box(basis, solver, penalty, rhs, box, tolerance)
        if not has_converged:
            warn(
                "the search for the bounded fit did not converge: the surface keeps within its "
                "bounds, but may be neither the best such nor quite smooth"
            )
        coefficients[..., column] = found
    return coefficients


def _least_loss(plan: Plan, fitted: Posterior, bounds: Bounds) -> Floats:
    """The coefficients. A family takes Newton's steps from the free fit, each within the bounds."""
    space, threads, offset = fitted.space, plan.settings.threads, fitted.surface.offset
    solve = partial(_solved, space, bounds, offset, tolerance=TOLERANCE)
    coefficients = solve(_own_problems(fitted, fitted.groups, threads))
    share, last = 1.0, np.inf
    for _ in range(MAX_NEWTON_STEPS if fitted.families else 0):
        at = fitted.predictor.with_arrays(coefficients, offset, fitted.predictor.beta)
        groups = [
            plan.rows.total(
                partial(
                    Reading(space, sums, None).read, at.restricted(sums.columns), (family, family)
                )
            ).sums
            for sums, family in zip(fitted.groups, fitted.families, strict=True)
        ]
        step = solve(_own_problems(fitted, groups, threads)) - coefficients
        size = np.abs(step).max() / (np.abs(coefficients).max() + TINY)
        share, last = share if size < last else share / 2, size
        coefficients = coefficients + share * step
        if size < NEWTON_TOLERANCE:
            break
    return coefficients


def _bounded(plan: Plan, fitted: Posterior, bounds: Bounds, is_given: bool) -> Spline:
    space, surface = fitted.space, fitted.surface
    boxes = (_box(local_basis(space), bounds, offset) for offset in surface.offset.T)
    if all(box.holds(surface.coefficients[..., at]) for at, box in enumerate(boxes)):
        return fitted.spline
    if is_given:
        return trusted_spline(space, _least_loss(plan, fitted, bounds), surface.offset, fitted.flat)
    rounding = Rounding(fitted, bounds, plan.settings.threads)
    coefficients = _solved(
        rounding.space, bounds, rounding.offset, rounding.problems(), ROUGH_TOLERANCE
    )
    return trusted_spline(rounding.space, coefficients, rounding.offset, fitted.flat)


def within_bounds(plan: Plan, fitted: Posterior) -> Posterior:
    """At the smoothing that was chosen without them. A family's hold on the scale of its link.

    If all of it was given, the surface has the least penalised deviance within the bounds. If not,
    or if the prior was ever estimated, see `Rounding`.
    """
    settings, link = plan.settings, fitted.model.family.link
    if settings.bounds is None:
        return fitted
    is_single = settings.penalties is not None and len(settings.penalties) == 1
    is_given = bool(settings.fwhm) or (is_single and settings.mesh is not None)
    limits = Bounds(*link.of_mean(np.array(settings.bounds)).tolist())
    bounded = _bounded(plan, fitted, limits, is_given and not fitted.model.prior.is_proper)
    return replace(fitted, bounded=bounded, bounds=settings.bounds)
