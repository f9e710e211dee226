"""The best penalty in one space, and the table of what was tried."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Floats, Integers
from ...space import SplineSpace
from .criteria import Criterion
from .path import PenaltyPath
from .search import search

# A response is fitted exactly if its deviance is below this share of its sum of squares, or for a
# constant one, below this size: just above the least that the equations report.
EXACT_SHARE, EXACT_DEVIANCE = 1e-9, 1e-290


@dataclass(frozen=True)
class Choice:
    """The best penalty of each column in one space.

    Attributes
    ----------
    loss : float
        That of the prediction errors, which compares spaces under any criterion.
    table : structured array
        The candidates' rows of `selection_`.
    caution : str or None
        What the user should be told, if this is the final choice.
    is_exact : bool
        Whether the fit leaves no residuals.
    """

    penalty: Floats
    edf: Floats
    deviance: Floats
    loss: float
    table: NDArray[Any]
    caution: str | None
    is_exact: bool


def choose_penalty(
    path: PenaltyPath,
    criterion: Criterion,
    candidates: Floats | None,
    per_column: bool,
    start: float | None = None,
) -> Choice:
    """Search, or try the sorted candidates. Raises SolveError if no penalty gives a fit."""
    if candidates is None:
        search(path, criterion, per_column, start)
    else:
        for penalty in [*candidates, *criterion.supporting_penalties(candidates)]:
            path.evaluate(float(penalty))
    penalties = path.penalties
    rows = np.flatnonzero(np.isin(penalties, penalties if candidates is None else candidates))
    if len(rows) == 0:
        raise next(iter(path.failures.values()))
    columns, losses = np.arange(len(path.n)), criterion.losses(path)[rows]
    if not per_column:
        losses = np.broadcast_to(losses.sum(axis=1, keepdims=True), losses.shape)
    best = rows[len(rows) - 1 - np.argmin(losses[::-1], axis=0)]  # Ties go to the smoother fit.
    errors = criterion.prediction_errors(path)[best, columns]
    deviance = path.along(lambda trial: trial.deviance)[best, columns]
    # A response that is fitted exactly has no best penalty to miss.
    noisy = best[deviance > EXACT_SHARE * path.total_squares + EXACT_DEVIANCE]
    return Choice(
        penalties[best],
        path.along(lambda trial: trial.edf)[best, columns],
        deviance,
        float(path.n @ np.log(errors)),
        _table(path, criterion, per_column, best)[rows],
        _caution(penalties, noisy, rows, candidates is None),
        len(noisy) == 0,
    )


def _caution(penalties: Floats, best: Integers, rows: Integers, automatic: bool) -> str | None:
    if len(rows) < 2:
        return None
    if (best == rows[0]).any() and penalties[rows[0]] > 0:
        end, value = "lower", penalties[rows[0]]
        meaning = "the mesh and degree alone set the smoothness, and a finer mesh may fit better"
    elif (best == rows[-1]).any():
        end, value = "upper", penalties[rows[-1]]
        meaning = "the data show no signal beyond a constant or linear function"
    else:
        return None
    advice = meaning if automatic else 'widen the candidates, or use penalty="auto"'
    return f"the best penalty, {value:.3g}, lies at the {end} end of the range searched: {advice}"


def table_type(score_shape: tuple[int, ...] = ()) -> np.dtype[Any]:
    """Of `selection_`. Scores have an axis if each column chose for itself."""
    fields = [("n_triangles", int), ("degree", int), ("homogeneous", bool), ("penalty", float)]
    varying = [("edf", float), ("score", float), ("chosen", bool)]
    return np.dtype(fields + [(name, kind, score_shape) for name, kind in varying])


def unscored_table(
    space: SplineSpace, penalties: Floats, score_shape: tuple[int, ...] = ()
) -> NDArray[Any]:
    table = np.zeros(len(penalties), dtype=table_type(score_shape))
    table["n_triangles"], table["degree"] = space.mesh.n_triangles, space.degree
    table["homogeneous"], table["penalty"] = space.homogeneous, penalties
    table["edf"], table["score"], table["chosen"] = np.nan, np.nan, True
    return table


def _table(
    path: PenaltyPath, criterion: Criterion, per_column: bool, best: Integers
) -> NDArray[Any]:
    table = unscored_table(path.space, path.penalties, (len(path.n),) if per_column else ())
    edf, chosen = path.along(lambda trial: trial.edf), np.arange(len(table))[:, None] == best
    table["edf"], table["chosen"] = (
        (edf, chosen) if per_column else (edf.mean(axis=1), chosen[:, 0])
    )
    table["score"] = criterion.scores(path, per_column)
    return table


def table_of_columns(space: SplineSpace, penalties: Floats) -> NDArray[Any]:
    """Of penalties that were not compared, one for each column."""
    if np.ptp(penalties) == 0:
        return unscored_table(space, penalties[:1])
    table = unscored_table(space, np.unique(penalties), penalties.shape)
    table["chosen"] = table["penalty"][:, None] == penalties
    return table
