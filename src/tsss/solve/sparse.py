"""The constrained solve for large problems: a sparse factor of G + λP + CᵀRC, then refinement."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats
from .cholesky import BACK_ENDS
from .iteration import TOLERANCE, Refinement
from .null_space import Deflation, Loads
from .system import Pattern

# A piece is deflated once λ tr(P) is this many times the data's hold on its null space.
STIFF = 1e5
# The largest ratio of R to the diagonal of G + λP. Refinement gains about this factor a step,
# and the factor loses as much to rounding.
MAX_RHO = 1e7
MIN_RHO = 1e3
# The jump left across an edge bounds the error only through C's smallest singular value, which
# is far lower in an overconstrained space.
JUMP_TOLERANCE = 1e-12
OVERCONSTRAINED_JUMP_TOLERANCE = 2e-14
# Columns refined together: enough for matrix products, few enough to stay in cache.
COLUMN_BLOCK = 48


def row_weights(loads: Loads, penalty: float, boost: float) -> Floats:
    """R, which follows the local size of G + λP and yields where that is badly conditioned."""
    system = loads.system
    diagonal = loads.diagonal + penalty * system.energy_diagonal
    if penalty == 0:
        diagonal = np.maximum(diagonal, 1e-6 * diagonal.mean())
    # The ratio of the stiffest spline to the softest: data or energy, whichever is more, hold up
    # the smoothest one.
    rough = penalty * system.by_piece(system.energy_diagonal)
    areas = np.bincount(system.mesh._pieces, system.mesh._areas)
    condition = rough / (system.by_piece(loads.diagonal) + penalty / areas + 1e-300)
    rho = np.clip(np.sqrt(1e17 / (condition + 1)), MIN_RHO, MAX_RHO)
    rows = system.constraints
    squares, start, entries = rows.data**2, rows.indptr[:-1], diagonal[rows.indices] + 1e-300
    stiff = np.add.reduceat(squares * entries, start)
    soft = 1 / np.add.reduceat(squares / entries, start)
    return (
        boost * rho[system.mesh._pieces[system.row_triangles[:, 0]]] * np.minimum(stiff, 1e3 * soft)
    )


class SparseFactor:
    """G + λP on the null space of C, with the constraints weighted `boost` times the usual."""

    def __init__(self, loads: Loads, penalty: float, back_end: str, boost: float = 1) -> None:
        system, threads = loads.system, loads.threads
        self.name, self._loads = back_end, loads
        stiff = penalty * system.by_piece(system.energy_diagonal) > STIFF * loads.support
        self._deflation = None
        pattern: Pattern = system
        gram, energy = loads.gram, system.energy
        if stiff.any():
            key, cached = system.cache.get("deflation", (None, None))
            self._deflation = cached if key == stiff.tobytes() else Deflation(system, stiff)
            system.cache["deflation"] = stiff.tobytes(), self._deflation
            pattern, energy = self._deflation, self._deflation.energy
            gram = self._deflation.matrix(gram)

        rows: Any = pattern.constraints
        values, scale, scaled = rows.data, None, None
        if rows.shape[0]:
            scale = np.sqrt(row_weights(loads, penalty, boost))
            values = rows.data * np.repeat(scale, np.diff(rows.indptr))
            scaled = sparse.csr_array((values, rows.indices, rows.indptr), shape=rows.shape)
        self._cholesky = BACK_ENDS[back_end](
            pattern.analysis, (gram, energy, penalty, values), threads
        )
        self._refinement = Refinement(
            lambda x: pattern.multiply(x, threads, gram, energy, penalty),
            self._cholesky.solve,
            scaled,
            scale,
            OVERCONSTRAINED_JUMP_TOLERANCE if system.overconstrained else JUMP_TOLERANCE,
        )

    @property
    def drift(self) -> float:
        """The relative error of the factor alone in the last solve, and so of its inverse."""
        return self._refinement.drift

    def _forward(self, b: Floats) -> Floats:
        return np.ascontiguousarray(b) if self._deflation is None else self._deflation.forward(b)

    def back(self, y: Floats) -> Floats:
        return y if self._deflation is None else self._deflation.back(y)

    def solve(self, b: Floats, tolerance: float = TOLERANCE) -> Floats:
        return self.back(self._refinement.solve(self._forward(b), tolerance))

    def estimate(self, b: Floats) -> Floats:
        """One solve, with no refinement."""
        return self.back(self._cholesky.solve(self._forward(b)))

    def sample(self, rng: np.random.Generator, draws: int) -> Floats:
        noise = rng.standard_normal((self._loads.system.size, draws))
        return self.back(self._cholesky.colour(noise))

    @cached_property
    def covariance(self) -> Floats:
        blocks = self._cholesky.inverse_blocks()
        return blocks if self._deflation is None else self._deflation.covariance(blocks)

    def edf(self) -> float:
        return float(np.vdot(self.covariance, self._loads.data))
