"""Brings a fit within its bounds, by bounding its B-coefficients.

Bernstein polynomials are positive on their triangle. So a spline is at least L everywhere if its
coefficients are at least those of the constant L, which even degrees hold.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._geometry.basis import LocalBasis
from .._model.bounds import Bounds
from .._model.priors.learned import LearnedEnergy
from .._posterior.posterior import Posterior
from .._select.settings import Settings
from .._solve import PARTS, Solver
from .._solve.inequalities import TOLERANCE, Box, solve_in_box
from .._util.arrays import Floats
from .._util.messages import warn
from .._util.threads import serial_blas
from ..space import SplineSpace, local_basis
from ..spline import Spline, trusted_spline
from .rounding import Rounding

# A coefficient of the constant 1 counts as 0 within this.
NO_COEFFICIENT = 1e-12
# A rounded corner need be no nearer than this to the best one.
ROUGH_TOLERANCE = 3e-4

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


def _own_problems(fitted: Posterior, threads: int) -> Iterator[Problem]:
    discretisation = fitted.model.discretise(fitted.space, threads)
    for sums in fitted.groups:
        equations = fitted.model.equations(discretisation, sums)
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
        coefficients[..., column] = np.clip(found, *box)
    return coefficients


def _bounded(fitted: Posterior, bounds: Bounds, is_given: bool, threads: int) -> Spline:
    space, surface = fitted.space, fitted.surface
    boxes = (_box(local_basis(space), bounds, own) for own in surface.offset.T)
    if all(box.holds(surface.coefficients[..., at]) for at, box in enumerate(boxes)):
        return fitted.spline
    offset, problems, tolerance = surface.offset, _own_problems(fitted, threads), TOLERANCE
    if not is_given:
        rounding = Rounding(fitted, bounds, threads)
        space, offset, problems = rounding.space, rounding.offset, rounding.problems()
        tolerance = ROUGH_TOLERANCE
    coefficients = _solved(space, bounds, offset, problems, tolerance)
    return trusted_spline(space, coefficients, offset, fitted.flat)


def within_bounds(settings: Settings, fitted: Posterior) -> Posterior:
    """At the smoothing that was chosen without them.

    If all of it was given, the surface has the least penalised squares within the bounds. If not,
    or if the energy was ever learned, see `Rounding`.
    """
    if settings.bounds is None:
        return fitted
    if fitted.route == PARTS:
        raise ValueError(
            "bounds cannot go with a fit that is solved in parts; use a coarser mesh, and "
            'solver="auto"'
        )
    penalties = settings.penalties
    is_given = (
        penalties is not None
        and len(penalties) == 1
        and (bool(settings.fwhm) or settings.mesh is not None)
    )
    is_given &= not isinstance(fitted.model.energy, LearnedEnergy)
    with serial_blas:
        bounded = _bounded(fitted, settings.bounds, is_given, settings.threads)
    return replace(fitted, bounded=bounded, bounds=settings.bounds)
