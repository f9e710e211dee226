"""Chooses a mesh together with its prior: from Vecchia's likelihood, or by comparing fits."""

from dataclasses import replace

from ..._data.rows import Data
from ..._model.accumulation import accumulate
from ..._solve import DENSE_LIMIT
from ..._util.messages import warn
from ...mesh import Mesh
from ...space import SplineSpace
from ..prior.comparison import PriorComparison, count_unknowns
from ..prior.learning import PriorChoice, estimation_columns
from ..prior.preliminary import VecchiaEstimate
from ..settings import Settings
from .direct import in_splines, plan_fit, plan_tiles
from .meshing import ROUNDING_SIZE, Start
from .refinement import MeshRefinement
from .search import MAX_UNKNOWNS
from .sizing import Sizing

# A field with fewer degrees of freedom than this is simple.
SIMPLE_EDF = 200
# Fits have missed what Vecchia's likelihood saw if their score for each value is worse by this, or
# if they have under this share of its degrees of freedom.
MISSED_SCORE, MISSED_SHARE = 0.05, 0.05
# The smallest tiles resolve about this share of their edge.
RESOLVED_LENGTH = 0.2


def estimation_data(settings: Settings, data: Data, mesh: Mesh) -> Data:
    """The columns from which the prior is estimated."""
    data = replace(data, labels=None)
    if data.n_columns == 1:
        return data
    coarse = SplineSpace(mesh, 1, 0)
    groups = accumulate(coarse, data, 1, settings.threads)
    columns = estimation_columns(coarse, groups, settings.model.center)
    return data if len(columns) == data.n_columns else replace(data, values=data.values[:, columns])


def _is_overtaken(comparison: PriorComparison, vecchia: VecchiaEstimate) -> bool:
    """Whether the fits so far have missed much of what it saw, as detail within clusters."""
    if comparison.best is None or vecchia.is_averaged:
        return (
            comparison.best is None or comparison.best.found.edf.mean() < MISSED_SHARE * vecchia.edf
        )
    return comparison.best.score / comparison.n_values > vecchia.score + MISSED_SCORE


def _follow_vecchia(
    settings: Settings,
    vecchia: VecchiaEstimate,
    start: Start,
    comparison: PriorComparison,
    refinement: MeshRefinement,
) -> PriorChoice | None:
    """A detailed field gives its mesh directly. For a simple one, fits are cheap to compare."""
    is_direct = vecchia.is_detailed and settings.model.solver != "dense"
    if vecchia.is_smooth and vecchia.edf > SIMPLE_EDF:
        # Neighbours overrate its detail, and high degrees on a coarse mesh may do much better.
        refinement.run(None, vecchia.score if is_direct else None)
        if not (refinement.is_cut_short or _is_overtaken(comparison, vecchia)):
            return None
    if is_direct:
        choice = plan_fit(settings, vecchia, start, comparison.statistics)
        # With its local factors, it may turn out to have only a few local features. And splines
        # with kinks follow a spectrum so loosely that they do better to learn their own.
        estimate = choice.candidates[0][0]
        if estimate.edf > SIMPLE_EDF and (
            settings.smoothness or count_unknowns(estimate.space) > MAX_UNKNOWNS
        ):
            return choice
    field = vecchia.even_field()
    grading = plan_tiles(settings, Sizing(field, vecchia.samples, settings.threads), start)[0]
    refinement.run((grading, in_splines(field.spectrum, settings.smoothness)))
    return None


def choose_mesh(
    settings: Settings, data: Data, start: Start, comparison: PriorComparison
) -> PriorChoice | None:
    """None leaves the choice to the comparison."""
    if start.mesher.extent < RESOLVED_LENGTH * ROUNDING_SIZE * len(data) ** 0.5:
        warn(
            f"the points span only {start.mesher.extent:.2g} radians, and lie closer together than "
            "a mesh can resolve in double precision, about 6 cm on the Earth: finer detail is "
            "taken for noise; scale the coordinates up about their centre"
        )
    vecchia = VecchiaEstimate.of(
        data, start, settings.model.center, settings.threads, comparison.advance
    )
    refinement, choice = MeshRefinement(settings, data, comparison, start), None
    if vecchia is None:
        refinement.run(None)
    else:
        choice = _follow_vecchia(settings, vecchia, start, comparison, refinement)
    if refinement.is_limited:
        warn(
            "larger spaces were left out of the choice: the dense solver's limit is "
            f"{DENSE_LIMIT} unknowns; use another solver"
        )
    return choice
