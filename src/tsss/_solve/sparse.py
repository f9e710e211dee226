"""The route for large problems: a sparse factor of G + λP + CᵀRC, then refinement."""

from typing import Any

import numpy as np
from scipy import sparse

from .._util.arrays import TINY, Floats
from .._util.caching import memoised
from .._util.deferred import Rows, computed
from .cholesky import BACK_ENDS, Cholesky
from .constraints import log_pseudo_determinant
from .errors import SlowConstraintsError
from .gram import Gram, floored
from .iteration import Constraints, Refined, refine
from .parts import PARTS, PartedCholesky
from .pattern import traces

# A component is deflated once λ tr(P) is this many times the data's hold on its null space.
# Beyond that, the rounding of λP would show in the fit.
STIFF = 1e5
# The range of ρ, the ratio of R to the diagonal of G + λP. Refinement gains about this factor a
# step, and the factor loses as much to rounding.
MIN_RHO, MAX_RHO = 1e3, 1e7
# With a condition number κ, those two errors are 1 / ρ and about ρκ over this. They balance at
# ρ = √(this / κ).
PRECISION = 1e17
# A constraint's weight follows its stiffest unknown, but stays within this many times its softest,
# which would otherwise be lost to rounding.
MAX_CONTRAST = 1e3
# The jump left across an edge bounds the error only through C's smallest singular value, which
# is far lower in an overconstrained space.
JUMP_TOLERANCE = 1e-12
OVERCONSTRAINED_JUMP_TOLERANCE = 2e-14


def row_scales(rows: Any, diagonal: Floats) -> Floats:
    """The size of a matrix with this diagonal, where each constraint acts."""
    squares, start, entries = rows.data**2, rows.indptr[:-1], diagonal[rows.indices] + TINY
    stiff = np.add.reduceat(squares * entries, start)
    soft = 1 / np.add.reduceat(squares / entries, start)
    return np.minimum(stiff, MAX_CONTRAST * soft)


def _row_weights(gram: Gram, penalty: float, boost: float) -> Floats:
    """R, which follows the local size of G + λP and yields where that is badly conditioned."""
    system, mesh = gram.system, gram.system.pattern.mesh
    diagonal = gram.penalised_diagonal(penalty)
    if penalty == 0:
        diagonal = floored(diagonal)
    # The ratio of the stiffest spline to the softest: data or energy, whichever is more, hold up
    # the smoothest one.
    rough = penalty * system.null.by_component(system.energy_diagonal)
    areas = np.bincount(mesh.components, mesh.areas)
    condition = rough / (system.null.by_component(gram.diagonal) + penalty / areas + TINY)
    rho = np.clip(np.sqrt(PRECISION / (condition + 1)), MIN_RHO, MAX_RHO)
    component = mesh.components[system.pattern.row_triangles[:, 0]]
    return boost * rho[component] * row_scales(system.pattern.constraints, diagonal)


class SparseRoute:
    """G + λP on the null space of C, with the constraints weighted `boost` times the usual."""

    caution = None

    def __init__(self, gram: Gram, penalty: float, back_end: str, boost: float) -> None:
        system = gram.system
        self.name, self._gram, self._penalty = back_end, gram, penalty
        stiff = penalty * system.null.by_component(system.energy_diagonal) > STIFF * gram.support
        self._deflation = system.deflation(stiff) if stiff.any() else None
        if self._deflation is None:
            self._pattern, rows = system.pattern, system.pattern.constraints
            self._blocks = gram.blocks, system.energy.blocks
        else:
            self._pattern, rows = system.deflated_pattern, self._deflation.constraints
            self._blocks = self._deflation.matrix(gram.blocks), self._deflation.energy

        values, self._constraints = rows.data, None
        if rows.shape[0]:
            lengths = np.sqrt(_row_weights(gram, penalty, boost))
            values = rows.data * np.repeat(lengths, np.diff(rows.indptr))
            self._constraints = Constraints(
                sparse.csr_array((values, rows.indices, rows.indptr), shape=rows.shape),
                lengths,
                OVERCONSTRAINED_JUMP_TOLERANCE if system.is_overconstrained else JUMP_TOLERANCE,
            )
        self._cholesky: Cholesky | PartedCholesky
        if back_end == PARTS:
            self._cholesky = PartedCholesky(
                self._pattern, (*self._blocks, penalty, values), system.threads
            )
        else:
            terms = computed(self._blocks[0]), computed(self._blocks[1]), penalty, values
            self._cholesky = BACK_ENDS[back_end](self._pattern.analysis, terms, system.threads)

    def _multiply(self, y: Floats) -> Floats:
        return self._pattern.multiply(y, self._gram.system.threads, *self._blocks, self._penalty)

    def _forward(self, b: Floats) -> Floats:
        return np.ascontiguousarray(b) if self._deflation is None else self._deflation.forward(b)

    def _back(self, y: Floats) -> Floats:
        return y if self._deflation is None else self._deflation.back(y)

    def solve(self, b: Floats, tolerance: float) -> Refined:
        try:
            y, drift = refine(
                self._multiply, self._cholesky.solve, self._constraints, self._forward(b), tolerance
            )
        except SlowConstraintsError as error:
            error.x = self._back(error.x)
            raise
        return Refined(self._back(y), drift)

    def estimate(self, b: Floats) -> Floats:
        return self._back(self._cholesky.solve(self._forward(b)))

    def sample(self, rng: np.random.Generator, draws: int) -> Floats:
        return self._back(self._cholesky.colour(rng.standard_normal((self._pattern.size, draws))))

    @memoised
    def _covariance(self) -> Rows:
        blocks = self._cholesky.inverse_blocks()
        return blocks if self._deflation is None else self._deflation.covariance(blocks)

    def covariance(self) -> Rows:
        return self._covariance

    def edf(self) -> float:
        return float(traces(self._covariance, self._gram.data, self._gram.system.threads).sum())

    def logdet(self) -> float:
        """log |A + CᵀRC| - log |CᵀRC|₊, which tends to that of A on C's null space as R grows."""
        whole, system = self._cholesky.log_determinant(), self._gram.system
        if self._constraints is None:
            return whole
        weights = self._constraints.lengths**2
        return whole - log_pseudo_determinant(system.pattern, weights, system.threads)
