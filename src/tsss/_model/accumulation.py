"""The one pass over the data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.folds import Folds, count_bins
from .._data.rows import MAX_SUMS, Data, column_groups, refuse_infinite
from .._util.arrays import VALUES_PER_CALL, Floats
from .._util.forks import fork_guard
from .._util.messages import Advance, no_progress
from ..mesh import geometry
from ..space import SplineSpace, parts_of
from .sums import Groups, Sums, design_length, response_length

# Each call of the core sorts its rows by bin, which pays only with about this many.
MIN_ROWS_PER_CALL = 1 << 15
# The most splits × triangles × (coefficients per triangle)². Each split keeps two such matrices.
MAX_SPLIT_ENTRIES = 1_000_000_000
# A shift needs only be near the values. It is the median of the first of these many evenly spaced
# rows among which one counts, thinned to about the fewest.
SHIFT_SAMPLES = (63, 4095)


class Tally(NamedTuple):
    """The rows that were left out."""

    missing: int
    outside: int
    infinite: int


class WildDraws(NamedTuple):
    """Makes the core read (fit, residual) pairs, and sum the wild bootstrap's replicates."""

    seed: int
    first_row: int
    first_draw: int


def count_sums(space: SplineSpace, n_folds: int, n_columns: int, n_groups: int = 1) -> int:
    parts = parts_of(space)
    per_bin = n_groups * parts.squared.width + response_length(parts) * n_columns
    return n_folds * space.mesh.n_triangles * per_bin


def check_sums(spaces: list[SplineSpace], n_folds: int, n_columns: int, n_groups: int = 1) -> None:
    """Refuse sums that would be past the limit, if those of all the spaces were held at once."""
    if sum(count_sums(space, n_folds, n_columns, n_groups) for space in spaces) > MAX_SUMS:
        raise ValueError(
            f"{n_folds} folds of {n_columns} responses on {spaces[0].mesh.n_triangles:,} "
            f"triangles{f' in {len(spaces)} spaces' * (len(spaces) > 1)} are too large for memory: "
            f"the sums' limit is {MAX_SUMS:,} numbers; use fewer folds or degrees, or fit fewer "
            "responses at a time"
        )


def check_size(spaces: list[SplineSpace], folds: Folds | None, n_columns: int) -> None:
    """Refuse what is too large to hold for all these spaces at once."""
    check_sums(spaces, count_bins(folds), n_columns)
    splits, space = len(folds.train) if folds else 0, spaces[-1]
    most = MAX_SPLIT_ENTRIES // (space.mesh.n_triangles * parts_of(space).width ** 2)
    if splits > most:
        raise ValueError(
            f"{splits} splits of cv on {space.mesh.n_triangles:,} triangles at degree "
            f"{space.degree} are too large for memory: the limit is {most}; use fewer, or "
            'criterion="gcv"'
        )


def _typical(space: SplineSpace, data: Data) -> Floats:
    """The median of each column over a few of the rows that count."""
    for stride in (*(max(len(data) // size, 1) for size in SHIFT_SAMPLES), 1):
        sample = data[::stride]
        sample = sample[sample.used()]
        rows = np.flatnonzero(geometry(space.mesh).find(sample.points, 1) >= 0)
        if len(rows):
            thinned = rows[:: len(rows) // (SHIFT_SAMPLES[0] + 1) + 1]
            return np.sort(sample.values[thinned], axis=0)[len(thinned) // 2].astype(float)
    return np.zeros(data.n_columns)


def empty_statistics(space: SplineSpace, shift: Floats, n_folds: int = 1) -> Sums:
    """For as many columns as `shift` has."""
    return Sums.zeros(
        space.mesh.n_triangles, parts_of(space), n_folds, shift, np.arange(len(shift))
    )


def add_rows(
    space: SplineSpace,
    data: Data,
    statistics: Sums,
    threads: int,
    wild: WildDraws | None = None,
) -> Tally:
    """Add to the statistics in place."""
    fork_guard.pause()
    parts, bins = parts_of(space), (statistics.n_folds, space.mesh.n_triangles)
    counts = _core.accumulate(
        geometry(space.mesh).locator,
        data.points.array,
        data.points.radius,
        data.values,
        data.weights,
        data.labels,
        statistics.shift,
        parts.degree,
        parts.count,
        statistics.design.reshape(*bins, design_length(parts)),
        statistics.response.reshape(*bins, response_length(parts), -1),
        wild,
        threads,
    )
    return Tally(*counts)


def accumulate(
    space: SplineSpace, data: Data, n_folds: int, threads: int, advance: Advance = no_progress
) -> Groups:
    """The statistics of each group of columns, and the rows that it leaves out."""
    patterns, groups = column_groups(data.values), []
    check_sums([space], n_folds, data.n_columns, len(patterns))
    for columns in patterns:
        own = data if len(patterns) == 1 else replace(data, values=data.values[:, columns])
        statistics = empty_statistics(space, _typical(space, own), n_folds)
        missing = outside = 0
        for block in own.blocks(max(VALUES_PER_CALL // len(columns), MIN_ROWS_PER_CALL)):
            tally = add_rows(space, block, statistics, threads)
            if tally.infinite:
                refuse_infinite(data.values)
            missing, outside = missing + tally.missing, outside + tally.outside
            advance(len(block))
        if not (np.isfinite(statistics.squares).all() and np.isfinite(statistics.weights).all()):
            raise ValueError("y or sample_weight is so large that its squares overflow; rescale it")
        groups.append(replace(statistics, columns=columns, missing=missing, outside=outside))
    return groups
