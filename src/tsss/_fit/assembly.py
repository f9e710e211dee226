"""Makes a posterior of the solutions for one block of columns after another."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._model.equations import NormalEquations
from .._model.families import Family
from .._model.identification import warn_if_separated
from .._model.predictor import Predictor
from .._model.solved import Solved
from .._model.sums import Groups
from .._posterior.posterior import Analysis, GoodnessOfFit, Posterior
from .._select.penalty.choice import table_of_columns
from .._select.settings import Settings
from .._solve import PARTS
from .._util.messages import held_warnings, warn

# On a mesh smaller than this, in steradians, points that miss a linear function are no surprise.
MIN_AREA_TO_WARN = 0.1


class Block(NamedTuple):
    """Columns that share a factor. A family's errors may come from other sums than its fit."""

    solved: Solved
    predictor: Predictor
    family: Family | None = None
    trouble: str | None = None
    has_site_effects: bool = False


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


def _caution(block: Block) -> None:
    solved, equations = block.solved, block.solved.equations
    if solved.solution.caution:
        warn(solved.solution.caution)
    if block.trouble:
        warn(
            f"{block.trouble} did not converge: the fit is the last that was found, and it and "
            "its errors are uncertain; try a coarser mesh, or give the penalty"
        )
    if block.family and block.family.link.is_curved:
        warn_if_separated(equations.statistics, equations.active, solved.covariance)
    if not block.family and solved.n_maps == 1:
        _warn_if_undetermined(equations, solved.solution.factor.is_tied)


def assemble(
    settings: Settings,
    blocks: Iterable[Block],
    flat: bool,
    groups: Groups | None = None,
    goodness: GoodnessOfFit | None = None,
    with_errors: bool = False,
) -> Posterior:
    """The blocks come in the order of `shared_factors`. By default each is a group of its own.

    A search's `goodness` is kept if it is accurate. `with_errors` works those out now, to spare
    making the factors again. Nothing is recorded of any choice.
    """
    analysis, predictors, sums, numbers, families = Analysis(), [], [], [], []
    has_converged, has_site_effects, said = True, False, set()
    for block in blocks:
        solved, equations, solution = block.solved, block.solved.equations, block.solved.solution
        with held_warnings() as cautions:
            _caution(block)
        for caution in (caution for caution in cautions if caution not in said):
            warn(caution)
            said.add(caution)
        goodness = goodness if solution.is_sharp else None
        if with_errors := with_errors and solution.is_sharp and solution.factor.name != PARTS:
            analysis.add(solved)
        sigma = np.sqrt(equations.likeliest_scale(solved.theta))
        numbers.append(np.array([np.full(len(sigma), solved.penalty), sigma]))
        predictors.append(block.predictor)
        sums.append(equations.statistics)
        families += [block.family] if block.family else []
        has_converged &= block.trouble is None
        has_site_effects |= block.has_site_effects
    columns, model = [each.columns for each in sums], equations.discretisation.model
    penalty, sigma = np.hstack(numbers)[:, np.argsort(np.concatenate(columns))]
    space = equations.discretisation.space
    known = analysis.results() if with_errors else (None, None)
    return Posterior(
        model=model,
        space=space,
        predictor=Predictor.side_by_side(predictors, columns),
        flat=flat,
        groups=groups or sums,
        penalty=penalty,
        route=solution.factor.name,
        criterion=None,
        selection=table_of_columns(space, penalty),
        redundancy=np.full(len(penalty), model.noise.redundancy),
        domain=settings.domain,
        families=tuple(families),
        least_sigma=sigma if model.prior.is_proper and not families else None,
        has_site_effects=has_site_effects,
        has_converged=has_converged,
        known_goodness=goodness or known[0],
        known_errors=known[1],
    )


def chosen_by(
    posterior: Posterior, criterion: str | None, table: NDArray[Any] | None = None
) -> Posterior:
    """By default the table has only what was chosen, with its degrees of freedom if known."""
    if table is None:
        table = posterior.selection.copy()
        if posterior.known_goodness and table["edf"].ndim == 1:
            table["edf"] = posterior.known_goodness.edf.mean()
    return replace(posterior, criterion=criterion, selection=table)
