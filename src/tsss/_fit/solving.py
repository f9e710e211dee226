"""Solves a linear model from its sums, and chooses any penalties and degree that are open."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._model.equations import NormalEquations
from .._model.identification import discretise
from .._model.responses import Responses
from .._model.solved import Solved
from .._model.sums import Groups, count_columns, count_points, renumbered
from .._posterior.posterior import GoodnessOfFit, Posterior, by_penalty
from .._select.penalty.comparison import SpaceComparison
from .._select.penalty.criteria import REML
from .._select.penalty.path import MAX_KEPT_COLUMNS
from .._select.penalty.reml import Iteration, PenaltySearch
from .._select.settings import Settings
from .._solve import SolveError
from .._util.arrays import Floats, evenly
from .._util.messages import Advance, warn
from ..space import SplineSpace
from .assembly import Block, assemble, chosen_by
from .plan import Plan
from .terms import first_penalties, with_terms
from .widths import smoothing_for_width

# Degrees that nobody listed are tried up to this far past the best: one odd and one even.
DEGREES_PAST_BEST = 2
# On so many triangles, standard errors take about a tenth of a second.
SMALL_MESH = 10_000
# A chosen penalty that cannot be solved is raised by at most about this factor.
MOST_RAISED = 500


def _solve(
    settings: Settings,
    all_equations: list[NormalEquations],
    penalty: Floats,
    flat: bool,
    goodness: GoodnessOfFit | None = None,
    with_errors: bool = False,
) -> Posterior:
    """Every column at its penalty. Errors are worked out at once only if one factor serves all."""

    def blocks() -> Iterator[Block]:
        for equations in all_equations:
            columns = equations.statistics.columns
            for at in by_penalty(penalty[columns]):
                solved = Solved(equations.restricted(columns[at]), float(penalty[columns[at[0]]]))
                yield Block(solved, solved.predictor)

    with_errors &= len(all_equations) == 1 and np.ptp(penalty) == 0
    groups = [equations.statistics for equations in all_equations]
    return assemble(settings, blocks(), flat, groups, goodness, with_errors)


def _solve_at(
    settings: Settings, space: SplineSpace, groups: Groups, penalty: Floats | float, flat: bool
) -> Posterior:
    """A prior that was estimated, or a set width, is nearly always followed by its errors."""
    discretisation = discretise(settings.model, space, settings.threads, groups)
    equations = [NormalEquations(discretisation, sums.pooled()) for sums in groups]
    is_small = space.mesh.n_triangles <= SMALL_MESH and not settings.model.energy.is_default
    with_errors = not settings.is_draft and (
        settings.wants_errors or (is_small and settings.has_improper_prior)
    )
    penalty = np.broadcast_to(penalty, count_columns(groups))
    return _solve(settings, equations, penalty, flat, None, with_errors)


def _winner(
    settings: Settings, comparison: SpaceComparison, flat: bool, chose_mesh: bool
) -> Posterior:
    path, choice = comparison.winner()
    # A search that chose the mesh has already done what the caution would advise.
    if choice.caution and not (chose_mesh and settings.penalties is None):
        warn(choice.caution)
    if comparison.caution:
        warn(comparison.caution)
    criterion = comparison.rules.criterion
    goodness = None if criterion.uses_folds else GoodnessOfFit(choice.edf, choice.deviance)
    penalty = choice.penalty
    table: Any = comparison.table()
    while True:
        try:
            posterior = _solve(settings, path.equations, penalty, flat, goodness)
            return chosen_by(posterior, criterion.name, table)
        except SolveError:
            # The search solves to fewer digits, so its lightest penalties may be beyond a fit.
            if (
                settings.penalties is not None
                or (penalty > MOST_RAISED * choice.penalty).all()
                or not penalty.all()
            ):
                raise
            penalty, goodness, table = 10 * penalty, None, None


def _by_reml(
    plan: Plan, settings: Settings, space: SplineSpace, groups: Groups, advance: Advance
) -> list[Block]:
    """Each map's penalty, from a few of the columns."""
    few = renumbered(groups, evenly(count_columns(groups), MAX_KEPT_COLUMNS))
    responses = [Responses(sums, settings.model.family) for sums in few]
    start = first_penalties(plan, settings, space, few[0])
    iteration = Iteration(advance, search=PenaltySearch(start, plan.is_rough))
    trouble = iteration.run(
        responses, discretise(settings.model, space, settings.threads, few), start
    )
    return [Block(each.solved, each.solved.predictor, None, trouble) for each in responses]


def solve_linear(plan: Plan, advance: Advance) -> Posterior:
    flat = plan.statistics.flat if plan.statistics else plan.rows.sample().flat
    if plan.comparison is not None:
        return _winner(plan.settings, plan.comparison, flat, chose_mesh=True)
    space, groups = next(candidates := plan.candidates())
    plan.require_data(groups, flat)
    (settings, groups), k = with_terms(plan.settings, groups), count_columns(groups)
    if plan.penalty is not None:
        return _solve_at(settings, space, groups, plan.penalty, flat)
    if settings.fwhm is not None:
        settings, penalty = smoothing_for_width(settings, space, [sums.pooled() for sums in groups])
        return _solve_at(settings, space, groups, penalty, flat)
    if settings.fixed_penalty is not None:
        return _solve_at(settings, space, groups, settings.fixed_penalty, flat)
    if settings.terms.varying and settings.penalties is None:
        blocks = _by_reml(plan, settings, space, groups, advance)
        solved, is_open = blocks[0].solved, settings.asks_for_penalty(k)
        if k <= MAX_KEPT_COLUMNS and not is_open:
            return chosen_by(
                assemble(settings, blocks, flat, with_errors=not plan.is_rough), REML.name
            )
        settings = settings.with_energy(solved.equations.discretisation.model.energies)
        if not is_open:
            return chosen_by(_solve_at(settings, space, groups, solved.penalty, flat), REML.name)
        del blocks, solved
    elif plan.is_rough:
        start = first_penalties(plan, settings, space, groups[0].pooled())
        return _solve_at(settings, space, groups, start[0], flat)
    rules = settings.rules(count_points(groups).min(), plan.folds)
    comparison = SpaceComparison(settings.model, rules, settings.threads, advance)
    comparison.enter(space, groups)
    for other, sums_in_other in candidates:
        best = comparison.best.path.space.degree if comparison.best else other.degree
        if settings.degrees is None and other.degree > best + DEGREES_PAST_BEST:
            break
        comparison.enter(other, sums_in_other)
    return _winner(settings, comparison, flat, chose_mesh=False)
