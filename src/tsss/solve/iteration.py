"""Refines a solution until it is known to be right, and raises if it never is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from .system import SolveError

Operator = Callable[[Floats], Floats]

# All tolerances are relative to the largest unknown of each column.
TOLERANCE = 1e-10
# Steps that stop shrinking below this size are the rounding of the problem itself.
ROUNDING_FLOOR = 1e-8
# Above that floor, a step may still be harmless: the two parts of a direct sum can trade large
# coefficients without changing their sum. It must then be under the floor in the objective's norm.
LOOSE_FLOOR = 1e-4
MAX_STEPS = 30
MAX_KRYLOV_STEPS = 300
_TINY = 1e-300


class SlowConstraintsError(SolveError):
    """The constraints are nearly dependent. Holds the last iterate and the jump that it leaves,
    and whether that jump is as small as rounding allows."""

    def __init__(self, x: Floats, jump: float, settled: bool) -> None:
        super().__init__(f"the pieces join to a relative {jump:.1e}, which does not settle the fit")
        self.x, self.jump, self.settled = x, jump, settled


def _largest(x: Floats) -> Floats:
    return np.maximum(x.max(axis=0, initial=0), -x.min(axis=0, initial=0))


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


@dataclass
class Refinement:
    """Solves Ax + Cᵀμ = b, Cx = 0 by the augmented Lagrangian method.

    `precondition` applies roughly (A + CᵀC)⁻¹. C's rows have the lengths `row_scale`, and
    `jump_tolerance` bounds Cx with those taken out.
    """

    multiply: Operator
    precondition: Operator
    constraints: Any = None
    row_scale: Floats | None = None
    jump_tolerance: float = 0
    # How far the last solution lay from the first, unrefined one.
    drift: float = 0
    # The most that a solution has moved for each unit of jump removed.
    _leverage: float = 0

    def solve(self, b: Floats, tolerance: float = TOLERANCE) -> Floats:
        rows, budget = self.constraints, MAX_KRYLOV_STEPS
        jump_limit = self.jump_tolerance * tolerance / TOLERANCE
        x = self.precondition(b)
        size = _largest(x) + _TINY
        if not np.isfinite(size).all():
            raise SolveError("the solution overflows")
        gap = None if rows is None else rows @ x
        multipliers: Any = 0
        step, jump, stalls, self.drift = 1.0, self._jump(gap, size), 0, 0.0
        for _ in range(MAX_STEPS):
            residual = b - self.multiply(x)
            if gap is not None:
                multipliers = multipliers + gap
                residual -= rows.T @ (multipliers + gap)
            change = self.precondition(residual)
            x += change
            gap = None if rows is None else rows @ x
            last_step, step = step, float((_largest(change) / size).max())
            last_jump, jump = jump, self._jump(gap, size)
            self.drift += step
            if not step < 10:
                break
            if gap is not None and jump > jump_limit:
                if jump > 0.1 * last_jump:
                    if budget <= 0:
                        raise SlowConstraintsError(x, jump, settled=False)
                    budget -= self._accelerate(x, multipliers, gap, size, jump_limit / 3, budget)
                    step, jump = 1.0, np.inf
                continue
            # The first ratio flatters: most of the first solve is right whatever the rate.
            rate = max(step / last_step, 1e-3)
            converged = step * rate <= tolerance * (1 - min(rate, 0.5))
            if not converged and rate > 0.5:
                converged = step <= max(ROUNDING_FLOOR, tolerance) or (
                    step <= LOOSE_FLOOR and self._is_harmless(change, x, b)
                )
                stalls += 1
            if converged and self._leverage * max(jump, 1e-15) > 100 * tolerance:
                raise SlowConstraintsError(x, jump, settled=True)
            if converged:
                return x
            if stalls == 3:
                break
        raise SolveError(f"refinement stalls at a relative error of {step:.1e}")

    def _jumps(self, gap: Floats, size: Floats) -> Floats:
        assert self.row_scale is not None
        return _largest(gap / self.row_scale[:, None]) / size

    def _jump(self, gap: Floats | None, size: Floats) -> float:
        return 0.0 if gap is None else float(self._jumps(gap, size).max())

    def _is_harmless(self, change: Floats, x: Floats, b: Floats) -> bool:
        return bool((_dots(change, self.multiply(change)) <= ROUNDING_FLOOR**2 * _dots(x, b)).all())

    def _accelerate(
        self, x: Floats, multipliers: Floats, gap: Floats, size: Floats, target: float, budget: int
    ) -> int:
        """Conjugate residuals on C K⁻¹ Cᵀ, in place. Returns the number of solves."""
        rows = self.constraints
        direction, move, image = np.zeros_like(gap), np.zeros_like(x), np.zeros_like(gap)
        last: Floats = np.ones(x.shape[1])
        for solves in range(budget):
            # Columns that are done would only chase rounding in the redundant rows.
            jumps = self._jumps(gap, size)
            active = jumps > target
            if not active.any():
                return solves + 1
            pull = self.precondition(rows.T @ gap)
            pulled = rows @ pull
            now = _dots(gap, pulled)
            keep, last = active * now / np.maximum(last, _TINY), now
            direction, move, image = (
                gap + keep * direction,
                pull + keep * move,
                pulled + keep * image,
            )
            length = active * now / np.maximum(_dots(image, image), _TINY)
            x -= length * move
            multipliers += length * direction
            gap -= length * image
            moved = _largest(length * move) / size
            self.drift += float(moved.max())
            self._leverage = max(self._leverage, float((moved / jumps)[active].max()))
        return budget
