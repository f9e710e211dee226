"""Minimises xᵀ(G + λP)x / 2 - bᵀx with each B-coefficient of the spline between two limits.

It is Mehrotra's interior-point method. A step adds ZᵀDZ to G for a diagonal D, which is a block for
each triangle, so the sparsity and its analysis stay as they are. The multipliers are held back by a
proximal term. That caps D, and copes with the many limits that say the same, as on a shared edge.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._geometry.basis import LocalBasis
from .._util.arrays import TINY, Floats
from .._util.deferred import computed
from .errors import SolveError
from .factor import Factor
from .solver import Solver

MAX_STEPS = 60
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
    """(triangles, width) limits, which may be infinite."""

    lower: Floats
    upper: Floats

    def holds(self, coefficients: Floats) -> bool:
        return bool(((coefficients >= self.lower) & (coefficients <= self.upper)).all())


class _Point(NamedTuple):
    x: Floats
    slack: Floats
    force: Floats


def _local_maps(basis: LocalBasis) -> Floats:
    """(triangles, width, width) blocks of Z."""
    (t, width), entries = basis.unknowns.shape, basis.matrix.tocoo()
    maps, triangles = np.zeros((t * width, width)), entries.row // width
    for slot in range(width):
        at = basis.unknowns[triangles, slot] == entries.col
        maps[entries.row[at], slot] = entries.data[at]
    return maps.reshape(t, width, width)


def _longest(point: _Point, step: _Point) -> float:
    return 1 / max(np.max(-step.slack / point.slack), np.max(-step.force / point.force), TINY)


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
        self.sign, self._maps = np.where(held < self._size, 1.0, -1.0), _local_maps(self.basis)
        self._gram = computed(self.solver.gram.data)
        diagonal = self.solver.gram.penalised_diagonal(self.penalty)[self.basis.unknowns]
        compliance = np.einsum("tab,tb->ta", self._maps**2, 1 / np.maximum(diagonal, TINY))
        # Of each limit's coefficient, if all the unknowns moved by themselves.
        self.stiffness = 1 / compliance.ravel()[self.rows]

    def along(self, x: Floats) -> Floats:
        return self.sign * (self.basis.matrix @ x)[self.rows]

    def pushed(self, forces: Floats) -> Floats:
        return self.basis.matrix.T @ np.bincount(self.rows, self.sign * forces, self._size)

    def factor(self, springs: Floats) -> Factor:
        own = np.bincount(self.rows, springs, self._size).reshape(len(self._maps), -1, 1)
        blocks = self._gram + self._maps.swapaxes(1, 2) @ (own * self._maps)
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


def solve_in_box(
    basis: LocalBasis, solver: Solver, penalty: float, rhs: Floats, box: Box, tolerance: float
) -> tuple[Floats, bool]:
    """The (triangles, width) B-coefficients, and whether they converged."""
    problem = _Problem(basis, solver, penalty, rhs, box)
    x = solver.factor(penalty).solve(rhs[:, None]).x[:, 0]
    room = problem.along(x) - problem.floor
    if not (room < 0).any():
        return basis.coefficients(x[:, None])[..., 0], True
    size = max(np.sqrt(np.mean(problem.along(x) ** 2)), -room.min())
    start = np.sqrt(np.mean(room[room < 0] ** 2))
    slack = np.maximum(room, 0) + start
    point, error = _Point(x, slack, START * problem.stiffness * start**2 / slack), np.inf
    for _ in range(MAX_STEPS):
        try:
            step = _step(problem, point)
        except SolveError:
            break
        share = min(REACH * _longest(point, step), 1)
        point = _Point(*(own + share * change for own, change in zip(point, step, strict=True)))
        if np.max(problem.floor - problem.along(point.x)) < PASSED * size:
            error, before = np.abs(problem.along(step.x)).max() / size, error
            if error < tolerance or before < error < ACCEPTABLE:
                break
    coefficients = basis.coefficients(point.x[:, None])[..., 0]
    return coefficients, bool(error < max(ACCEPTABLE, tolerance))
