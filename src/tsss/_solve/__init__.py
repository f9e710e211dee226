"""Constrained penalised least squares, in ignorance of where the matrices came from.

Each problem is: minimise xᵀ(G + λP)x - 2bᵀx subject to Cx = 0. A `System` holds P and C, a
`Solver` adds G, and its `Factor` for one λ solves for any b. None of them changes once it is made.
"""

from .constraints import dimension
from .errors import SingularError, SolveError, SolverLimitError
from .factor import Factor, Solution
from .solver import SOLVERS, Solver, check_installed, check_unknowns, resolve_solver
from .system import EnergyMatrix, System

__all__ = [
    "SOLVERS",
    "EnergyMatrix",
    "Factor",
    "SingularError",
    "Solution",
    "SolveError",
    "Solver",
    "SolverLimitError",
    "System",
    "check_installed",
    "check_unknowns",
    "dimension",
    "resolve_solver",
]
