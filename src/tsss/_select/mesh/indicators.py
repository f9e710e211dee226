"""Where a finer mesh would pay, judged from a fit's residuals."""

from dataclasses import dataclass, replace

import numpy as np

from ..._data.rows import Data
from ..._geometry.bernstein import multinomials, products
from ..._geometry.polynomial import PiecewisePolynomial
from ..._model.accumulation import add_rows, empty_statistics
from ..._model.sums import Sums
from ..._util.arrays import TINY, Booleans, Floats
from ...mesh import Mesh
from ...space import SplineSpace, parts_of

# Rows whose residuals are held at once.
ROWS_AT_ONCE = 1 << 19
# Residuals have structure if a local model explains this many standard deviations more of them
# than it would of noise.
SIGNIFICANT = 2.5
# A local model that would explain this share of pure noise has too few points to show anything.
MAX_CHANCE = 0.9
# The share of a quarter's weight that is added to its diagonal. It makes a quadratic on fewer than
# six points solvable, and counts as no degree of freedom.
RIDGE = 1e-9
# Refine the triangles that hold this share of all the structure found.
BULK = 0.9
# A tile's variance is estimated only from more degrees of freedom than this.
MIN_VARIANCE_DF = 5
# Beyond this, uneven residuals are more likely a signal that the mesh has yet to resolve.
MAX_UNEVENNESS = 3


@dataclass(frozen=True)
class RefinementIndicators:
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


def _residual_statistics(
    space: SplineSpace, fit: PiecewisePolynomial, data: Data, threads: int
) -> Sums:
    statistics = empty_statistics(space, np.zeros(data.n_columns))
    for rows in data.blocks(ROWS_AT_ONCE):
        residuals = rows.values - fit.values(rows.points, threads)
        missing = np.isnan(residuals)
        residuals[missing & ~missing.all(axis=1, keepdims=True)] = 0
        add_rows(space, replace(rows, values=residuals, labels=None), statistics, threads)
    return statistics


def _regress(space: SplineSpace, sums: Sums) -> tuple[Floats, Floats]:
    """On each triangle alone: the squares bᵀG⁻¹b that least squares explains, and the rank of G."""
    parts, occupied = parts_of(space), sums.counts > 0
    moment, scale = products(parts)
    gram = sums.products[occupied][:, moment] * scale
    right = sums.cross_products[occupied] * multinomials(parts)[:, None]
    inverse = np.linalg.inv(gram + RIDGE * sums.weights[occupied, None, None] * np.eye(parts.width))
    explained, rank = np.zeros(sums.squares.shape), np.zeros(len(occupied))
    explained[occupied] = (right * (inverse @ right)).sum(axis=1)
    rank[occupied] = (inverse * gram).sum(axis=(1, 2))
    return explained, rank


def _by_tile(quarters: Floats) -> Floats:
    return quarters.reshape(-1, 4, *quarters.shape[1:]).sum(axis=1)


def examine(
    tiles: Mesh, fit: PiecewisePolynomial, data: Data, threads: int
) -> RefinementIndicators:
    """Fit a quadratic to the residuals on each quarter of each tile.

    Under noise of any local variance, the share of squares that it explains has a beta
    distribution, with the mean p = rank / n and the variance 2p(1 - p) / (n + 2). So noisy regions
    are not taken for detailed ones.
    """
    space, k = SplineSpace(tiles.refine(), 2, 0), data.n_columns
    sums = _residual_statistics(space, fit, data, threads)
    explained, rank = map(_by_tile, _regress(space, sums))
    # Each column counts alike, whatever its units.
    units = 1 / (sums.squares.sum(axis=0) + TINY)
    found, total, n = explained @ units, _by_tile(sums.squares) @ units, _by_tile(sums.counts)
    chance = np.minimum(rank / np.maximum(n, 1), 1)
    deviation = np.sqrt(2 * chance * (1 - chance) / (k * n + 2))
    significant = (chance < MAX_CHANCE) & (found > total * (chance + SIGNIFICANT * deviation))
    gain = np.maximum(found - chance * total, 0) / (1 - np.minimum(chance, MAX_CHANCE))
    unevenness = _unevenness(total - found, k * (n - rank))
    return RefinementIndicators(n, _by_tile(sums.weights), gain, significant, unevenness)


def _unevenness(squares: Floats, freedom: Floats) -> float:
    """The root mean square of the noise's variance over its mean, from tiles' sums of squares."""
    squares, freedom = squares[freedom > MIN_VARIANCE_DF], freedom[freedom > MIN_VARIANCE_DF]
    if not squares.sum() > 0:
        return 1.0
    # A χ² on f degrees of freedom has the mean square f (f + 2).
    ratio = np.sum(squares**2 / (freedom + 2)) * freedom.sum() / squares.sum() ** 2
    return float(np.clip(np.sqrt(ratio), 1, MAX_UNEVENNESS))
