"""Refines a solution until it is known to be right, and raises if it never is.

All sizes are relative to the largest unknown of each column. docs/method.md states these rules,
and a test holds its numbers to the ones here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._util.arrays import TINY, Floats
from .dense_basis import ROUNDING
from .errors import SlowConstraintsError, SolveError

Operator = Callable[[Floats], Floats]

# The error that is left, as the last step and the rate of the last two predict it.
TOLERANCE = 1e-10
# No faster rate is believed, as the first ratio flatters: most of the first solve is right
# whatever the rate.
FASTEST_RATE = 1e-3
# A step that is more than this share of the one before has stalled, which may happen this often.
STALLED_RATE = 0.5
MAX_STALLS = 3
# Steps that stall below this size are the rounding of the problem itself.
ROUNDING_FLOOR = 1e-8
# Above that floor, a step may still be harmless: the two parts of a direct sum can trade large
# coefficients without changing their sum. It must then be under the floor in the objective's norm.
LOOSE_FLOOR = 1e-4
# A step of this many times the solution shows that the factor is no approximation at all.
DIVERGING = 10
# Jumps across edges that shrink by less than this factor a step are left to conjugate residuals,
# which aim this far below the limit so that the next plain step does not undo their work.
SLOW_JUMPS = 0.1
KRYLOV_MARGIN = 3
# The error that the last jump may hide, in tolerances. At the default that is the rounding floor.
HIDDEN_ERROR = 100
# A sound factor needs two or three steps. These only end the hopeless cases.
MAX_STEPS = 30
MAX_KRYLOV_STEPS = 300


class Refined(NamedTuple):
    """`drift` is how far x lies from the first solve: the relative error of the factor alone."""

    x: Floats
    drift: float


def _largest(x: Floats) -> Floats:
    return np.maximum(x.max(axis=0, initial=0), -x.min(axis=0, initial=0))


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


@dataclass(frozen=True)
class Constraints:
    """C, whose rows have the given lengths. With those taken out, Cx may reach `jump_tolerance`."""

    rows: Any
    lengths: Floats
    jump_tolerance: float

    def jumps(self, gap: Floats, size: Floats) -> Floats:
        return _largest(gap / self.lengths[:, None]) / size


class _Iterate:
    """The state of one solve."""

    def __init__(self, x: Floats, constraints: Constraints | None) -> None:
        self.x, self.size, self._constraints = x, _largest(x) + TINY, constraints
        if not np.isfinite(self.size).all():
            raise SolveError("the solution overflows")
        self.multipliers: Any = 0
        self.drift = 0.0
        # The most that the solution has moved for each unit of jump removed.
        self.leverage = 0.0
        self._measure_jump()

    def _measure_jump(self) -> None:
        self.jump = 0.0
        if self._constraints is not None:
            self.gap = self._constraints.rows @ self.x
            self.jump = float(self._constraints.jumps(self.gap, self.size).max())

    def advance(self, residual: Floats, precondition: Operator) -> tuple[Floats, float]:
        """μ += Cx and x += K⁻¹(b - Ax - Cᵀμ - CᵀCx). Returns the change and its size."""
        if self._constraints is not None:
            self.multipliers = self.multipliers + self.gap
            residual -= self._constraints.rows.T @ (self.multipliers + self.gap)
        change = precondition(residual)
        self.x += change
        self._measure_jump()
        step = float((_largest(change) / self.size).max())
        self.drift += step
        return change, step

    def accelerate(self, precondition: Operator, target: float, budget: int) -> int:
        """Conjugate residuals on C K⁻¹ Cᵀ. Returns the number of solves."""
        assert self._constraints is not None
        rows, gap, self.jump = self._constraints.rows, self.gap, np.inf
        direction, move, image = np.zeros_like(gap), np.zeros_like(self.x), np.zeros_like(gap)
        last: Floats = np.ones(self.x.shape[1])
        for solves in range(budget):
            # Columns that are done would only chase rounding in the redundant rows.
            jumps = self._constraints.jumps(gap, self.size)
            active = jumps > target
            if not active.any():
                return solves + 1
            pull = precondition(rows.T @ gap)
            pulled = rows @ pull
            now = _dots(gap, pulled)
            keep, last = active * now / np.maximum(last, TINY), now
            direction = gap + keep * direction
            move, image = pull + keep * move, pulled + keep * image
            length = active * now / np.maximum(_dots(image, image), TINY)
            self.x -= length * move
            self.multipliers += length * direction
            gap -= length * image
            moved = _largest(length * move) / self.size
            self.drift += float(moved.max())
            self.leverage = max(self.leverage, float((moved[active] / jumps[active]).max()))
        return budget


def refine(
    multiply: Operator,
    precondition: Operator,
    constraints: Constraints | None,
    b: Floats,
    tolerance: float,
) -> Refined:
    """Solve Ax + Cᵀμ = b, Cx = 0 by the augmented Lagrangian method.

    `multiply` applies A, and `precondition` roughly the inverse of K = A + CᵀC.
    """
    jump_limit = constraints.jump_tolerance * tolerance / TOLERANCE if constraints else 0.0
    state = _Iterate(precondition(b), constraints)
    step, stalls, budget = 1.0, 0, MAX_KRYLOV_STEPS
    for _ in range(MAX_STEPS):
        last_step, last_jump = step, state.jump
        change, step = state.advance(b - multiply(state.x), precondition)
        if not step < DIVERGING:
            break
        if state.jump > jump_limit:
            if state.jump > SLOW_JUMPS * last_jump:
                if budget <= 0:
                    raise SlowConstraintsError(state.x, state.jump, state.drift, settled=False)
                budget -= state.accelerate(precondition, jump_limit / KRYLOV_MARGIN, budget)
                step = 1.0
            continue
        # The steps to come add up to step × rate / (1 - rate).
        rate = max(step / max(last_step, TINY), FASTEST_RATE)
        converged = step * rate <= tolerance * (1 - min(rate, STALLED_RATE))
        if not converged and rate > STALLED_RATE:
            stalls += 1
            converged = step <= max(ROUNDING_FLOOR, tolerance) or bool(
                step <= LOOSE_FLOOR
                and (_dots(change, multiply(change)) <= ROUNDING_FLOOR**2 * _dots(state.x, b)).all()
            )
        if converged and state.leverage * max(state.jump, ROUNDING) > HIDDEN_ERROR * tolerance:
            raise SlowConstraintsError(state.x, state.jump, state.drift, settled=True)
        if converged:
            return Refined(state.x, state.drift)
        if stalls == MAX_STALLS:
            break
    raise SolveError(f"refinement stalls at a relative error of {step:.1e}")
