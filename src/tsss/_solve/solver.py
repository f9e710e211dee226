"""Picks the routes by which a matrix is factorised, from that matrix alone."""

import os
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from .._util.arrays import Integers, check_option
from .._util.caching import memoised
from .._util.deferred import Rows
from .._util.workers import surroundings
from .cholesky import BACK_ENDS, import_cholmod
from .dense import DenseGram, DenseRoute
from .dense_basis import DENSE_LIMIT, prefers_dense
from .errors import SingularError, SolverLimitError
from .factor import CheckedFactor, Factor, Plan, factors
from .gram import Gram, floored
from .modes import ModalRoute
from .parts import PARTS
from .sparse import SparseRoute
from .system import System

SOLVERS = ("auto", *BACK_ENDS, "dense", PARTS)
# The weights of the constraints that are tried in turn, as multiples of the usual ones. Without a
# penalty the matrix is often nearly singular, and light ones keep more of it from rounding.
BOOSTS = (1.0, 1e2, 1e-2, 1e-4)
UNPENALISED_BOOSTS = (1e-3, 1.0)
# The fit is undetermined if some spline has less than this share of its diagonal in G + λP. Such
# an eigenvalue stands so far from the rest that a few inverse iterations find it.
UNDETERMINED = 1e-11
INVERSE_ITERATIONS = 3
# Past so many entries in the blocks, a fit is solved in parts: one factor would take about 5 GB. On
# a cluster, parts are worth their messages sooner.
ONE_FACTOR_ENTRIES, CLUSTER_ENTRIES = 80_000_000, 15_000_000


def resolve_solver(solver: object = "auto", is_strict: bool = True) -> str:
    """The solver's name. "auto" gives way to the environment variable TSSS_SOLVER.

    Unless it `is_strict`, a value there that names no solver is passed over.
    """
    name = check_option(solver, "solver", SOLVERS)
    wanted = os.environ.get("TSSS_SOLVER", "").lower()
    if name != "auto" or not (wanted in SOLVERS or (wanted and is_strict)):
        return name
    return check_option(wanted, "TSSS_SOLVER", SOLVERS)


def solver_for(solver: str, entries: int) -> str:
    """For blocks with so many entries in all."""
    most = ONE_FACTOR_ENTRIES if surroundings().client is None else CLUSTER_ENTRIES
    return PARTS if solver == "auto" and entries > most else solver


def check_installed(solver: str) -> None:
    if solver == "cholmod":
        import_cholmod()


def check_unknowns(solver: str, at_least: int) -> None:
    if solver == "dense" and at_least > DENSE_LIMIT:
        raise SolverLimitError(
            f"the dense solver's limit is {DENSE_LIMIT} unknowns, and this fit has at least "
            f"{at_least}; use another solver"
        )


class _Planner:
    """The routes for one G."""

    def __init__(self, gram: Gram, solver: str) -> None:
        self.gram, self._solver = gram, solver

    @memoised
    def _dense(self) -> DenseGram:
        return DenseGram(self.gram)

    def plan(self, penalty: float) -> Plan:
        """The most promising comes first."""
        name, system = self._solver, self.gram.system
        if system.energy.modes is not None and penalty > 0:
            return [partial(ModalRoute, self.gram, system.energy.modes, penalty)]
        dense = [lambda: DenseRoute(self._dense, penalty)] if system.size <= DENSE_LIMIT else []
        check_unknowns(name, system.size)
        quickest = prefers_dense(system.size, system.is_overconstrained)
        if name == "dense" or (name == "auto" and quickest):
            return dense
        boosts = UNPENALISED_BOOSTS if penalty == 0 else BOOSTS
        sparse = [
            partial(SparseRoute, self.gram, penalty, "frontal" if name == "auto" else name, boost)
            for boost in (boosts if system.pattern.constraints.shape[0] else (1.0,))
        ]
        return [*sparse, *dense] if name == "auto" else sparse


class Solver:
    """Factorises G + λP for one G and any λ, by the solver that `resolve_solver` named.

    Fits whose scores are compared should tie the same vertices. For those, pass a
    `typical_penalty`: if vertices must be tied there, they are at every penalty.
    """

    def __init__(
        self, system: System, gram: Rows, solver: str, typical_penalty: float | None = None
    ) -> None:
        self.system, self.gram, self._name = system, Gram(system, gram), solver
        self._plain, self._typical_penalty = _Planner(self.gram, solver), typical_penalty

    def beside(self, gram: Rows) -> "Solver":
        """For another G."""
        return Solver(self.system, gram, self._name)

    @memoised
    def _tied(self) -> _Planner:
        return _Planner(self.gram.tied(), self._name)

    @memoised
    def _corners(self) -> Integers:
        corners = self.system.pattern.unknowns[:, self.system.null.slots]
        return np.flatnonzero(np.bincount(corners.ravel()))

    @memoised
    def null_dimension(self) -> int:
        """How many functions without energy the data determine."""
        if not self.system.energy.kinks_are_free:
            return self.gram.n_free
        return int(np.count_nonzero(self.system.pattern.diagonal(self.gram.data)[self._corners]))

    def factor(self, penalty: float) -> Factor:
        """Raises SingularError if the data and the energy leave some spline undetermined."""
        if penalty > 0 and not self.system.energy.kinks_are_free:
            return _first(self._plain, penalty)
        # Only here can a spline escape both.
        if penalty == 0:
            return _determined(_first(self._plain, penalty))

        def tied() -> Factor:
            return _first(self._tied, penalty)

        plain = None if self._is_always_tied else self._untied(penalty)
        # A vertex that the data barely reach can count as determined, and still stall a solve.
        return tied() if plain is None else replace(plain, last_resort=tied)

    def _untied(self, penalty: float) -> CheckedFactor | None:
        with suppress(SingularError):
            return _determined(_first(self._plain, penalty))
        return None

    @memoised
    def _is_always_tied(self) -> bool:
        if not self.gram.diagonal[self._corners].all():  # No data reach some vertex.
            return True
        return self._typical_penalty is not None and self._untied(self._typical_penalty) is None


def _undetermined(penalty: float) -> SingularError:
    return SingularError(
        f"the data do not determine the fit at penalty={penalty:g}: some triangles hold "
        "too few points; use a larger penalty or width, a coarser mesh or a lower degree"
    )


def _first(planner: _Planner, penalty: float) -> CheckedFactor:
    factor = next(factors(planner.gram, penalty, planner.plan(penalty)), None)
    if factor is None:
        raise _undetermined(penalty)
    return factor


def _determined(factor: CheckedFactor) -> CheckedFactor:
    """The factor, if its smallest eigenvalue, found by inverse iteration, is not negligible."""
    gram, system = factor.gram, factor.gram.system
    scale = np.sqrt(floored(gram.penalised_diagonal(factor.penalty)))[:, None]
    x = np.random.default_rng(0).standard_normal(scale.shape)
    for _ in range(INVERSE_ITERATIONS):
        x = scale * factor.route.estimate(scale * x / np.linalg.norm(x))
    has_data = system.null.by_component(system.pattern.diagonal(gram.data)) > 0
    pinned = factor.penalty == 0 and (gram.pinned & has_data).any()
    if pinned or not np.linalg.norm(x) < 1 / UNDETERMINED:
        raise _undetermined(factor.penalty)
    return factor
