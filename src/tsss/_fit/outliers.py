"""Finds the few values that are so far from all their neighbours that they would set the prior.

A Gaussian likelihood has no limit on one value's influence. The test for such values uses no
model, since any model would first have to be learned with them in it.
"""

from dataclasses import replace

import numpy as np

from .._data.rows import Data
from .._data.sources import Source
from .._geometry.nearness import search_tree
from .._geometry.places import along_curve
from .._select.penalty.path import MAX_KEPT_COLUMNS
from .._select.settings import Settings
from .._util.arrays import Floats, Integers, evenly
from .._util.messages import warn

# Outliers are gross if they stand out this many times as far as any other value, and if the tail of
# the others would leave such a gap with no more than this chance. Heavy tails are left to the local
# noise.
GAP, CHANCE = 2.5, 0.02
# At most this many are sought, and at most one in this many rows, among this many suspects.
MOST_OUTLIERS, ROWS_PER_OUTLIER, SUSPECTS = 20, 50, 100
# This many rows are examined, beside the highest and lowest. Among more, no other has much say.
EXAMINED_ROWS = 20_000
# A value that one of this many neighbours bears out is a feature of the field.
WITNESSES = 4


def _examined(values: Floats, rows: Integers) -> Integers:
    if len(rows) <= EXAMINED_ROWS:
        return rows
    ends = np.argpartition(values[rows], [MOST_OUTLIERS, -MOST_OUTLIERS])
    spaced = evenly(len(rows), EXAMINED_ROWS)
    return rows[np.unique(np.r_[spaced, ends[:MOST_OUTLIERS], ends[-MOST_OUTLIERS:]])]


def _count_beyond_gap(sizes: Floats, n: int) -> int:
    """Of the largest among n values, in falling order.

    In a Pareto tail, k log(xₖ / xₖ₊₁) is exponential, with the same mean for each k.
    """
    most = min(MOST_OUTLIERS, n // ROWS_PER_OUTLIER)
    gaps = -np.diff(np.log(sizes[: MOST_OUTLIERS + most]))
    scaled = gaps * np.arange(1, len(gaps) + 1)
    for k in range(min(most, len(gaps) - 1), 0, -1):
        if gaps[k - 1] > np.log(GAP) and scaled[k - 1] > -np.log(CHANCE) * scaled[k:].mean():
            return k
    return 0


def _isolated(points: Floats, values: Floats, variances: Floats) -> Integers:
    """Among points in their order along a space-filling curve, which names the suspects cheaply."""
    steps = np.abs(np.diff(values)) / np.sqrt(variances[1:] + variances[:-1])
    suspects = np.argsort(-np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf]))[:SUSPECTS]
    distances, near = search_tree(points).query(points[suspects], WITNESSES + 1)
    steps = np.abs(values[near] - values[suspects, None])
    steps /= np.sqrt(variances[near] + variances[suspects, None])
    # A field may change by an ordinary step in each spacing, so a remote site may differ more.
    spacing = np.median(distances[:, -1])
    np.divide(steps * spacing, distances, out=steps, where=distances > spacing)
    least = steps.min(axis=1, where=near != suspects[:, None], initial=np.inf)
    worst = np.argsort(-least)[: np.count_nonzero(least)]
    return suspects[worst[: _count_beyond_gap(least[worst], len(values))]]


def gross_outliers(data: Data) -> Integers:
    """The rows in which any column has one."""
    found = [np.empty(0, dtype=int)]
    weights = np.broadcast_to(data.row_weights, len(data))
    for values in data.values.T:
        rows = _examined(values, np.flatnonzero(np.isfinite(values) & (weights > 0)))
        if len(rows) >= ROWS_PER_OUTLIER:
            points = data.points[rows].unit_vectors()
            order = along_curve(points)
            rows = rows[order]
            found.append(
                rows[_isolated(points[order], values[rows].astype(float), 1 / weights[rows])]
            )
    return np.unique(np.concatenate(found))


def _less_terms(data: Data) -> Data:
    """The residuals of least squares on the offset and the columns, without any map."""
    values = data.values if data.offset is None else data.values - data.offset[:, None]
    if data.columns:
        u = np.column_stack([np.ones(len(data)), *data.encoded(data.layout)])
        held = np.isfinite(u).all(axis=1) & np.isfinite(values).all(axis=1)
        roots = np.sqrt(np.broadcast_to(data.row_weights, len(data)))[held, None]
        values = values - u @ np.linalg.lstsq(roots * u[held], roots * values[held])[0]
    return replace(data, values=values)


def without_outliers(settings: Settings, source: Source) -> tuple[Source, int]:
    """With no weight on them, if the noise is normal, and the prior and the mesh are to be chosen.

    On a given mesh the rows are left as they are, so that a stream gives the same fit. Their number
    comes second.
    """
    is_open = settings.learns and settings.mesh is None and settings.model.family.is_linear
    is_small = source.n_columns <= MAX_KEPT_COLUMNS and (
        not source.is_lazy or source.fits_in_memory
    )
    if not (is_open and is_small):
        return source, 0
    rows = gross_outliers(data := source.sample())
    if len(rows) and settings.terms:  # A row's own columns may explain it.
        rows = np.intersect1d(rows, gross_outliers(_less_terms(data)))
    if len(rows):
        warn(
            f"y has a gross outlier in row{'s' * (len(rows) > 1)} {', '.join(map(str, rows))}, far "
            "from all its neighbours: the fit gives that no weight, as it would raise the error "
            'everywhere; correct it, or use family="student" if such values are to be expected'
        )
        weights = np.ones(len(data)) * data.row_weights
        weights[rows] = 0
        data = data.with_values(data.values, weights)
    return source.holding(data), len(rows)
