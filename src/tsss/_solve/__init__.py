"""Constrained penalised least squares, in ignorance of where the matrices came from.

Each problem is: minimise xᵀ(G + λP)x - 2bᵀx subject to Cx = 0. A `System` holds P and C, a
`Solver` adds G, and its `Factor` for one λ solves for any b. None of them changes once it is made.
"""

from .cholesky import Cholesky, factorise_blocks
from .constraints import dimension
from .dense_basis import DENSE_LIMIT
from .errors import SingularError, SolveError, SolverLimitError
from .factor import Factor, Solution
from .iteration import TOLERANCE
from .modes import eigenfunctions, modal_energy
from .parts import PARTS
from .pattern import Pattern, traces
from .relaxed import Relaxation
from .solver import SOLVERS, Solver, check_installed, check_unknowns, resolve_solver, solver_for
from .system import EnergyMatrix, Modes, System

__all__ = [
    "DENSE_LIMIT",
    "PARTS",
    "SOLVERS",
    "TOLERANCE",
    "Cholesky",
    "EnergyMatrix",
    "Factor",
    "Modes",
    "Pattern",
    "Relaxation",
    "SingularError",
    "Solution",
    "SolveError",
    "Solver",
    "SolverLimitError",
    "System",
    "check_installed",
    "check_unknowns",
    "dimension",
    "eigenfunctions",
    "factorise_blocks",
    "modal_energy",
    "resolve_solver",
    "solver_for",
    "traces",
]
