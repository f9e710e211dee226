"""Constrained penalised least squares, in ignorance of where the weights and data come from."""

from .solver import Factor, Solver, dimension, requested_solver
from .system import SolveError, System

__all__ = [
    "Factor",
    "SolveError",
    "Solver",
    "System",
    "dimension",
    "requested_solver",
]
