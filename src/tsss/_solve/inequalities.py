"""Minimises xᵀ(G + λP)x / 2 - bᵀx with each B-coefficient of the spline between two limits.

It is Mehrotra's interior-point method. A step adds ZᵀDZ to G for a diagonal D, which is a block for
each triangle, so the sparsity and its analysis stay as they are. The multipliers are held back by a
proximal term. That caps D, and copes with the many limits that say the same, as on a shared edge.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._geometry.basis import LocalBasis
from .._util.arrays import TINY, Booleans, Floats, Integers
from .._util.deferred import Rows, computed, deferred, is_deferred, mapped
from .errors import SolveError
from .factor import Factor
from .solver import Solver

# Most problems take 10 to 30. Where data lie on a bound, a step gains only about a fifth.
MAX_STEPS = 200
# As shares of the coefficients' size: by default it has converged once a full step would move none
# by the first, and it always needs to pass no limit by the second. Rounding may stop it sooner,
# once it is within the third.
TOLERANCE, PASSED, ACCEPTABLE = 1e-7, 1e-9, 1e-6
# The first multipliers are this share of those that would hold a typical violation.
START = 0.1
# D is at most this many times a coefficient's own stiffness.
MOST_STIFFNESS = 1e7
# A step goes this share of the way to where a slack or a multiplier would be 0.
REACH = 0.995


class Box(NamedTuple):
    """(triangles, width) limits, which may be infinite. At corners they are the spline's own."""

    lower: Floats
    upper: Floats

    def holds(self, coefficients: Floats) -> bool:
        return bool(((coefficients >= self.lower) & (coefficients <= self.upper)).all())

    def passed(self, coefficients: Floats, degree: int) -> Booleans:
        """Whether the spline may pass the lower bound, and the upper.

        Along an edge of 90°, some limits are 0 however far the bound is. But barycentric
        coordinates add up to at most √3, which also limits how far a spline can reach.
        """
        reach = np.abs(coefficients).max(axis=1) * 3 ** (degree / 2)
        below = (coefficients < self.lower).any(axis=1) & (-reach < self.lower[:, 0])
        above = (coefficients > self.upper).any(axis=1) & (reach > self.upper[:, 0])
        return np.array([below.any(), above.any()])

    def only(self, sides: Booleans) -> "Box":
        return Box(np.where(sides[0], self.lower, -np.inf), np.where(sides[1], self.upper, np.inf))


class _Point(NamedTuple):
    x: Floats
    slack: Floats
    force: Floats


def _longest(point: _Point, step: _Point) -> float:
    return 1 / max(np.max(-step.slack / point.slack), np.max(-step.force / point.force), TINY)


def _dense_rows(values: Floats, columns: Integers, unknowns: Integers) -> Floats:
    return np.einsum("tak,takb->tab", values, columns[..., None] == unknowns[:, None, None])


def _local_maps(basis: LocalBasis) -> Rows:
    """(triangles, width, width) blocks of Z, from the few entries in each of its rows."""
    matrix, lengths = basis.matrix, np.diff(basis.matrix.indptr).reshape(basis.unknowns.shape)
    is_entry = np.arange(lengths.max()) < lengths[..., None]
    values, columns = np.zeros(is_entry.shape), np.zeros(is_entry.shape, dtype=np.int32)
    values[is_entry], columns[is_entry] = matrix.data, matrix.indices
    return deferred(_dense_rows, values, columns, basis.unknowns)


def _with_springs(gram: Floats, maps: Floats, springs: Floats) -> Floats:
    return gram + maps.swapaxes(1, 2) @ (springs[..., None] * maps)


@dataclass
class _Problem:
    """Its limits are sign × (Zx)[rows] ≥ floor."""

    basis: LocalBasis
    solver: Solver
    penalty: float
    rhs: Floats
    box: Box

    def __post_init__(self) -> None:
        both = np.concatenate([self.box.lower.ravel(), -self.box.upper.ravel()])
        held, self._size = np.flatnonzero(np.isfinite(both)), self.box.lower.size
        self.rows, self.floor = held % self._size, both[held]
        self.sign, gram = np.where(held < self._size, 1.0, -1.0), self.solver.gram
        maps = _local_maps(self.basis)
        self._maps = maps if is_deferred(gram.data) else computed(maps)
        diagonal = np.maximum(gram.penalised_diagonal(self.penalty), TINY)
        # Of each limit's coefficient, if all the unknowns moved by themselves.
        self.stiffness = 1 / (self.basis.matrix.power(2) @ (1 / diagonal))[self.rows]

    def along(self, x: Floats) -> Floats:
        return self.sign * (self.basis.matrix @ x)[self.rows]

    def pushed(self, forces: Floats) -> Floats:
        return self.basis.matrix.T @ np.bincount(self.rows, self.sign * forces, self._size)

    def factor(self, springs: Floats) -> Factor:
        diagonal = np.bincount(self.rows, springs, self._size).reshape(self.box.lower.shape)
        blocks = mapped(_with_springs, self.solver.gram.data, self._maps, diagonal)
        return self.solver.beside(blocks).factor(self.penalty)


def _step(problem: _Problem, point: _Point) -> _Point:
    """Each solve is for the new x itself, as the energy may not be at hand as a matrix."""
    x, slack, force = point
    springs = 1 / (slack / force + 1 / (MOST_STIFFNESS * problem.stiffness))
    factor = problem.factor(springs)

    def towards(products: Floats | float) -> _Point:
        nonlocal factor
        rest = problem.floor + products / force
        solution = factor.solve((problem.rhs + problem.pushed(force + springs * rest))[:, None])
        factor, change = solution.factor, springs * (rest - problem.along(solution.x[:, 0]))
        return _Point(solution.x[:, 0] - x, (products - slack * (force + change)) / force, change)

    trial = towards(0.0)
    share, weights = min(_longest(point, trial), 1), 1 / problem.stiffness
    gap = np.mean(slack * force * weights)
    left = np.mean((slack + share * trial.slack) * (force + share * trial.force) * weights)
    return towards((left / gap) ** 3 * gap / weights - share * trial.slack * trial.force)


def _search(problem: _Problem, x: Floats, tolerance: float) -> tuple[Floats, bool]:
    """From the free solution, in units of the coefficients' size."""
    room = problem.along(x) - problem.floor
    start = np.sqrt(np.mean(room[room < 0] ** 2)) if room.min() < 0 else tolerance
    slack = np.maximum(room, 0) + start
    point, error = _Point(x, slack, START * problem.stiffness * start**2 / slack), np.inf
    for _ in range(MAX_STEPS):
        try:
            step = _step(problem, point)
        except SolveError:
            break
        share = min(REACH * _longest(point, step), 1)
        point = _Point(*(part + share * change for part, change in zip(point, step, strict=True)))
        if np.max(problem.floor - problem.along(point.x)) < PASSED:
            error, before = np.abs(problem.along(step.x)).max(), error
            if error < tolerance or before < error < ACCEPTABLE:
                break
    return point.x, bool(error < max(ACCEPTABLE, tolerance))


def solve_in_box(
    basis: LocalBasis, solver: Solver, penalty: float, rhs: Floats, box: Box, tolerance: float
) -> tuple[Floats, bool]:
    """The (triangles, width) B-coefficients, within the bounds, and whether they converged.

    A bound takes part only once a solution passes it, so one that is never reached changes nothing.
    """
    x = solver.factor(penalty).solve(rhs[:, None]).x
    found = free = basis.coefficients(x)[..., 0]
    sides, has_converged = np.zeros(2, dtype=bool), True
    while ((passed := box.passed(found, basis.parts.degree)) & ~sides).any():
        sides |= passed
        lower, upper = box.only(sides)
        size = max(np.sqrt(np.mean(free**2)), np.max(lower - free), np.max(free - upper))
        problem = _Problem(basis, solver, penalty, rhs / size, Box(lower / size, upper / size))
        scaled, has_converged = _search(problem, x[:, 0] / size, tolerance)
        found = np.clip(size * basis.coefficients(scaled[:, None])[..., 0], lower, upper)
    return found, has_converged
