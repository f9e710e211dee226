"""From statistics to a fit, with the energy that the settings hold."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.polynomial import PiecewisePolynomial
from .._model.equations import NormalEquations
from .._model.priors.learned import LearnedEnergy
from .._model.priors.width import LocalEnergy
from .._model.sums import Groups, count_columns, count_points
from .._posterior.posterior import GoodnessOfFit, Posterior, by_penalty
from .._select.penalty.choice import unscored_table
from .._select.penalty.comparison import SpaceComparison
from .._select.settings import Settings
from .._solve import PARTS
from .._util.arrays import Floats
from .._util.messages import progress_bar, warn
from .._util.threads import serial_blas
from ..space import SplineSpace
from .reading import TrainingStatistics

# Degrees that nobody listed are tried up to this far past the best: one odd and one even.
DEGREES_PAST_BEST = 2
# On a mesh smaller than this, in steradians, points that miss a linear function are no surprise.
MIN_AREA_TO_WARN = 0.1
# On so many triangles, standard errors take about a tenth of a second.
SMALL_MESH = 10_000


def _warn_if_undetermined(equations: NormalEquations, is_tied: bool) -> None:
    heaviest_is_pinned = equations.solver.gram.pinned[np.argmax(equations.weights)]
    if is_tied:
        warn(
            "with smoothness=0 and an odd degree the penalty does not tie vertices together, and "
            "the data miss some: the fit is the mean there; use smoothness=1 or an even degree"
        )
    elif heaviest_is_pinned and equations.discretisation.space.mesh.area > MIN_AREA_TO_WARN:
        warn(
            "the points lie on one circle or in too few places to determine a linear function: the "
            "fit is taken to be flat across them, and its standard errors leave that doubt out"
        )


def _solve(
    settings: Settings,
    all_equations: list[NormalEquations],
    penalty: Floats,
    flat: bool,
    selection: NDArray[Any],
    goodness: GoodnessOfFit | None = None,
    with_errors: bool = False,
) -> Posterior:
    """The fit of every column at its penalty. A search's `goodness` is kept if it is accurate.

    `with_errors` works those out now, if one factor serves all columns, to spare making it again.
    """
    discretisation = all_equations[0].discretisation
    x: Floats = np.empty((discretisation.system.size, len(penalty)))
    offset = np.empty((discretisation.space.mesh.n_triangles, len(penalty)))
    energy = settings.model.energy
    sigma, is_learned = np.empty(len(penalty)), isinstance(energy, LearnedEnergy)
    for equations in all_equations:
        columns, is_tied = equations.statistics.columns, False
        offset[:, columns] = equations.offset
        for at in by_penalty(penalty[columns]):
            factor = equations.solver.factor(float(penalty[columns[at[0]]]))
            if len(at) == len(penalty):  # Copies of many columns would cost more than the solve.
                solution = factor.solve(equations.rhs)
                x = solution.x
            else:
                solution = factor.solve(equations.rhs[:, at])
                x[:, columns[at]] = solution.x
            goodness = goodness if solution.is_sharp else None
            is_tied, route = is_tied or solution.factor.is_tied, solution.factor.name
            if solution.caution:
                warn(solution.caution)
        _warn_if_undetermined(equations, is_tied)
        if is_learned:
            sigma[columns] = equations.likeliest_sigma(x[:, columns])
    fitted = Posterior(
        model=settings.model,
        space=discretisation.space,
        surface=PiecewisePolynomial.from_unknowns(discretisation.basis, x, offset),
        flat=flat,
        groups=[equations.statistics for equations in all_equations],
        penalty=penalty,
        route=route,
        criterion=None,
        selection=selection,
        domain=settings.domain,
        redundancy=energy.redundancy if isinstance(energy, LocalEnergy) else 1.0,
        least_sigma=sigma if is_learned else None,
        known_goodness=goodness,
    )
    if with_errors and len(at) == len(penalty) and solution.is_sharp and route != PARTS:
        fitted.analyse([(equations, solution)], settings.threads)
    return fitted


def fit_winner(
    settings: Settings, comparison: SpaceComparison, flat: bool, chose_mesh: bool = False
) -> Posterior:
    path, choice = comparison.winner()
    # A search that chose the mesh has already done what the caution would advise.
    if choice.caution and not (chose_mesh and settings.penalties is None):
        warn(choice.caution)
    if comparison.caution:
        warn(comparison.caution)
    criterion = comparison.rules.criterion
    goodness = None if criterion.uses_folds else GoodnessOfFit(choice.edf, choice.deviance)
    fitted = _solve(settings, path.equations, choice.penalty, flat, comparison.table(), goodness)
    return replace(fitted, criterion=criterion.name)


def solve_at(
    settings: Settings,
    space: SplineSpace,
    groups: Groups,
    penalty: Floats,
    flat: bool,
    selection: NDArray[Any],
    with_errors: bool = False,
) -> Posterior:
    with serial_blas:
        discretisation = settings.model.discretise(space, settings.threads)
        equations = [settings.model.equations(discretisation, sums.pooled()) for sums in groups]
        return _solve(settings, equations, penalty, flat, selection, None, with_errors)


def choose(
    settings: Settings,
    first: TrainingStatistics,
    others: Iterable[tuple[SplineSpace, Groups]] = (),
    with_errors: bool = False,
) -> Posterior:
    """With the energy that the settings hold."""
    space, groups, penalty = first.spaces[0], first.groups[0], settings.fixed_penalty
    if penalty is not None:
        penalties = np.full(count_columns(groups), penalty)
        table = unscored_table(space, penalties[:1])
        # A set width is nearly always followed by its summary.
        is_small = space.mesh.n_triangles <= SMALL_MESH
        with_errors |= isinstance(settings.model.energy, LocalEnergy) and is_small
        return solve_at(settings, space, groups, penalties, first.flat, table, with_errors)
    rules = settings.rules(count_points(groups).min(), first.folds)
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        comparison = SpaceComparison(settings.model, rules, settings.threads, advance)
        for space, groups in chain(zip(first.spaces, first.groups, strict=True), others):
            best = comparison.best.path.space.degree if comparison.best else space.degree
            if settings.degrees is None and space.degree > best + DEGREES_PAST_BEST:
                break
            comparison.enter(space, groups)
        return fit_winner(settings, comparison, first.flat)
