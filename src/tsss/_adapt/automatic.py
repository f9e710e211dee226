"""The fit when no mesh is given."""

from dataclasses import replace

import numpy as np

from .._fit.reading import (
    TrainingStatistics,
    already_reported,
    check_size,
    count_strays,
    require_data,
    within_domain,
)
from .._fit.settings import Settings
from .._fit.sources import Source
from .._fit.training import fit_spaces, fit_winner
from .._inference.fitted import Fitted
from .._model.accumulation import accumulate
from .._model.data import Data
from .._model.statistics import count_points
from .._select.comparison import SpaceComparison
from .._select.folds import Folds, count_bins, deal
from .._select.path import MAX_KEPT_COLUMNS
from .._util.messages import progress_bar, warn
from .._util.threads import serial_blas
from ..mesh import Mesh
from ..space import SplineSpace
from .search import MeshSearch


def _search(settings: Settings, data: Data, folds: Folds | None) -> Fitted:
    (data, strays), k, threads = within_domain(settings, data), data.n_columns, settings.threads
    data = settings.model.observations.working_data(deal(data, folds, settings.seed))
    # One cheap pass finds bad data before the search meets them.
    survey = accumulate(
        SplineSpace(Mesh.octahedron(), 1, 0), replace(data, labels=None), 1, threads
    )
    require_data(count_strays(survey, strays), data.flat)
    rules = settings.rules(count_points(survey).min(), folds)
    # A few evenly spaced columns choose the mesh, with one penalty.
    in_one_go = k == 1 or (k <= MAX_KEPT_COLUMNS and not settings.per_column)
    columns = np.unique(np.linspace(0, k - 1, MAX_KEPT_COLUMNS).round().astype(int))
    sample = data if k <= MAX_KEPT_COLUMNS else replace(data, values=data.values[:, columns])
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        shared = rules if in_one_go else replace(rules, per_column=False)
        comparison = SpaceComparison(settings.model, shared, threads, advance)
        MeshSearch(settings, sample, comparison).run()
        if not in_one_go:
            (path, choice), caution = comparison.winner(), comparison.caution
            if caution:
                warn(caution)
            check_size([path.space], folds, k)
            groups = accumulate(path.space, data, count_bins(folds), threads)
            comparison = SpaceComparison(settings.model, rules, threads, advance)
            comparison.enter(path.space, groups, float(choice.penalty[0]))
        fitted = fit_winner(settings, comparison, data.flat, chose_mesh=True)
    return replace(fitted, groups=count_strays(fitted.groups, strays))


def fit_automatically(
    settings: Settings, source: Source, folds: Folds | None
) -> tuple[Fitted, TrainingStatistics]:
    """The fit, and what a stream would go on from."""
    data, is_whole = source.sample()
    if is_whole:
        fitted = _search(settings, data, folds)
        return fitted, TrainingStatistics.of_fit(fitted)
    # The pass over all the rows refuses any outside the domain, and can say which they are.
    space = _search(replace(settings, outside="ignore"), data, folds).space
    return fit_spaces(settings, [space], source, folds, already_reported)
