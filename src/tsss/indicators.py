"""Where a finer mesh would pay, judged from a fit's residuals."""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Booleans, Floats
from .basis import multinomials, products
from .data import Data
from .mesh import Mesh
from .moments import Sums, add_rows
from .space import SplineSpace
from .spline import Spline

ROWS_AT_ONCE = 1 << 19
# Residuals have structure if a local model explains this many standard deviations more of them
# than it would of noise.
SIGNIFICANT = 2.5
# Refine the triangles that hold this share of all the structure found.
BULK = 0.9
# Beyond this, uneven residuals are more likely a signal that the mesh has yet to resolve.
MAX_UNEVENNESS = 3


@dataclass(frozen=True)
class Evidence:
    """For each tile: its points, their weight, and the squares of residuals that are structure."""

    counts: Floats
    weights: Floats
    gain: Floats
    significant: Booleans
    unevenness: float

    def structured(self) -> Booleans:
        gain = self.gain * self.significant
        order = np.argsort(-gain)
        marked = np.zeros(len(gain), dtype=bool)
        marked[order] = np.cumsum(gain[order]) - gain[order] < BULK * gain.sum()
        return marked & (gain > 0)


def examine(tiles: Mesh, fit: Spline, data: Data, threads: int) -> Evidence:
    """Fit a quadratic to the residuals on each quarter of each tile.

    Under noise of any local variance, the share of squares that it explains has a beta
    distribution. So noisy regions are not taken for detailed ones.
    """
    space, k = SplineSpace(tiles.refine(), 2, 0), data.values.shape[1]
    sums = Sums.zeros(space, 1, np.zeros(k), np.arange(k))
    for start in range(0, len(data), ROWS_AT_ONCE):
        rows = data[start : start + ROWS_AT_ONCE]
        residuals = rows.values - fit._values(rows.points, threads)
        missing = np.isnan(residuals)
        residuals[missing & ~missing.all(axis=1, keepdims=True)] = 0
        add_rows(space, replace(rows, values=residuals, labels=None), sums, threads)
    design, response = sums.design[0], sums.response[0]
    occupied = design[:, -1] > 0
    moment, scale = products(space._parts)
    gram, right = (
        design[occupied][:, moment] * scale,
        response[occupied, :6] * multinomials(space._parts)[:, None],
    )
    inverse = np.linalg.inv(gram + 1e-9 * design[occupied, -2, None, None] * np.eye(6))
    explained, rank = np.zeros((len(design), k)), np.zeros(len(design))
    explained[occupied], rank[occupied] = (
        (right * (inverse @ right)).sum(axis=1),
        (inverse * gram).sum(axis=(1, 2)),
    )

    def by_tile(values: Floats) -> Floats:
        return values.reshape(-1, 4, *values.shape[1:]).sum(axis=1)

    # Each column counts alike, whatever its units.
    units = 1 / (response[:, -1].sum(axis=0) + 1e-300)
    found, total = by_tile(explained) @ units, by_tile(response[:, -1]) @ units
    n = by_tile(design[:, -1])
    chance = np.minimum(by_tile(rank) / np.maximum(n, 1), 1)
    deviation = np.sqrt(2 * chance * (1 - chance) / (k * n + 2))
    significant = (chance < 0.9) & (found > total * (chance + SIGNIFICANT * deviation))
    gain = np.maximum(found - chance * total, 0) / np.maximum(1 - chance, 0.1)
    unevenness = _unevenness(total - found, k * (n - by_tile(rank)))
    return Evidence(n, by_tile(design[:, -2]), gain, significant, unevenness)


def _unevenness(squares: Floats, freedom: Floats) -> float:
    """The root mean square of the noise's variance over its mean, from tiles' sums of squares."""
    squares, freedom = squares[freedom > 5], freedom[freedom > 5]
    if not squares.sum() > 0:
        return 1.0
    # The 2 takes out the sampling variance of each tile's estimate.
    ratio = np.sum(squares**2 / (freedom + 2)) * freedom.sum() / squares.sum() ** 2
    return float(np.clip(np.sqrt(ratio), 1, MAX_UNEVENNESS))
