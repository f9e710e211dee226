"""The selector that searches for a mesh, where the prior is known."""

from dataclasses import replace

from .._data.folds import count_bins, deal
from .._data.rows import Data
from .._model.accumulation import accumulate, check_size
from .._model.sums import count_points
from .._select.mesh.search import MAX_UNKNOWNS, MeshSearch
from .._select.penalty.comparison import SpaceComparison
from .._select.penalty.path import MAX_KEPT_COLUMNS
from .._select.settings import Settings
from .._util.arrays import evenly
from .._util.messages import Advance, warn
from ..mesh import geometry
from .plan import Plan

HELD_BACK = (
    f"the search for a mesh stopped at its limit of {MAX_UNKNOWNS:,} unknowns, and the data "
    'support more; give a finer mesh or resolution, or use energy="auto", which goes much further'
)


def _compare(settings: Settings, data: Data, comparison: SpaceComparison) -> None:
    """A dense prior needs a small space, so it keeps the mesh on which it was estimated."""
    if (mesh := settings.model.prior.dense_mesh) is None:
        search = MeshSearch(settings, data, comparison)
        search.run()
        if search.is_held_back:
            warn(HELD_BACK)
        return
    if (geometry(mesh).find(data.points)[data.used()] < 0).any():
        raise ValueError(
            "this energy is of the smooth kind, which keeps its own mesh, and some points lie "
            'outside that; pass a coarse mesh, or energy="auto" to learn another'
        )
    for space in settings.spaces(mesh):
        bins = count_bins(comparison.rules.folds)
        comparison.enter(space, accumulate(space, data, bins, settings.threads))


def settle_mesh(plan: Plan, advance: Advance) -> Plan:
    """A few evenly spaced columns choose it, with one penalty."""
    settings, folds, threads = plan.settings, plan.folds, plan.settings.threads
    if settings.mesh is not None:
        return plan
    data = deal(plan.rows.sample(), folds, settings.seed)
    rules, k = settings.rules(count_points(plan.overview()).min(), folds), data.n_columns
    in_one_go = k == 1 or (k <= MAX_KEPT_COLUMNS and not settings.per_column)
    few = (
        data
        if k <= MAX_KEPT_COLUMNS
        else replace(data, values=data.values[:, evenly(k, MAX_KEPT_COLUMNS)])
    )
    shared = rules if in_one_go else replace(rules, per_column=False)
    _compare(settings, few, comparison := SpaceComparison(settings.model, shared, threads, advance))
    if not in_one_go:
        path, choice = comparison.winner()
        if comparison.caution:
            warn(comparison.caution)
        check_size([path.space], folds, k)
        comparison = SpaceComparison(settings.model, rules, threads, advance)
        groups = accumulate(path.space, data, count_bins(folds), threads)
        comparison.enter(path.space, groups, float(choice.penalty[0]))
    return replace(plan, comparison=comparison)
