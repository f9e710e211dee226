"""One interface over the solvers: picks a route, checks it, and tries the next if it fails."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..runtime import serial_blas
from .cholesky import BACK_ENDS, Cholesky
from .dense import DenseBasis, DenseFactor, DenseLoads
from .iteration import TOLERANCE, SlowConstraintsError
from .null_space import Loads
from .sparse import COLUMN_BLOCK, SparseFactor
from .system import SingularError, SolveError, System

# In unknowns: up to where the dense basis is the quickest, is preferred for an overconstrained
# space, and is allowed at all.
DENSE_QUICKEST = 200
DENSE_OVERCONSTRAINED = 700
DENSE_LIMIT = 3000
# A vertex that is nearly singular makes the exact space depend on rounding. A fit whose pieces
# join to this relative tolerance is then accepted, with a warning.
NEAR_SINGULAR_JUMP = 1e-6
# The selected inverse is exact enough if the factor alone solves to this relative error.
SHARP = 1e-3
# The fit is undetermined if some spline has less than this share of its diagonal in G + λP.
UNDETERMINED = 1e-11
# The share of a triangle's weight that ties down vertices which nothing else determines.
CORNER_TIE = 1e-8


def requested_solver() -> str:
    name = os.environ.get("TSSS_SOLVER", "").lower() or "auto"
    if name not in ("auto", "dense", *BACK_ENDS):
        raise ValueError(f"TSSS_SOLVER must be auto, dense, {', '.join(BACK_ENDS)}; not {name!r}")
    return name


def _prefers_dense(system: System) -> bool:
    return system.size <= (DENSE_OVERCONSTRAINED if system.overconstrained else DENSE_QUICKEST)


class Solver:
    """Minimises xᵀ(G + λP)x - 2bᵀx subject to Cx = 0, for one G and any λ and b."""

    def __init__(self, system: System, gram: Floats, threads: int) -> None:
        self.system, self.loads = system, Loads(system, gram, threads)
        self.tied = False

    @cached_property
    def _dense(self) -> DenseLoads:
        return DenseLoads(self.loads)

    @cached_property
    def null_dimension(self) -> int:
        """How many functions without energy the data determine."""
        system = self.system
        if not system.kinks_are_free:
            return self.loads.n_free
        corners = np.unique(system.unknowns[:, system.corner_slots])
        return int(np.count_nonzero(system.diagonal(self.loads.data)[corners]))

    def factor(self, penalty: float) -> "Factor":
        try:
            return Factor(self, penalty)
        except SingularError:
            if penalty == 0 or not self.system.kinks_are_free or self.tied:
                raise
        self.tied = True
        self.loads.tie_corners(CORNER_TIE)
        self.__dict__.pop("_dense", None)
        return Factor(self, penalty)

    def routes(self, penalty: float) -> Iterator[DenseFactor | SparseFactor]:
        """The factorisations that exist, the most promising first."""
        name, system = requested_solver(), self.system
        if name == "dense" and system.size > DENSE_LIMIT:
            raise ValueError(
                f"the dense solver's limit is {DENSE_LIMIT} unknowns, and this fit has "
                f"{system.size}; unset TSSS_SOLVER"
            )
        dense = name == "dense" or (name == "auto" and _prefers_dense(system))
        if not dense and not system.cache.get("needs dense"):
            back_end = "frontal" if name == "auto" else name
            boosts = (1e-3, 1.0) if penalty == 0 else (1.0, 1e2, 1e-2, 1e-4)
            for boost in boosts if system.constraints.shape[0] else (1.0,):
                try:
                    yield SparseFactor(self.loads, penalty, back_end, boost)
                except SingularError:
                    continue
        if name in ("auto", "dense") and system.size <= DENSE_LIMIT:
            try:
                yield DenseFactor(self._dense, penalty)
            except SingularError:
                return


class Factor:
    """G + λP, factorised on the constrained space. Every solution that it returns is checked."""

    def __init__(self, solver: Solver, penalty: float) -> None:
        self._solver, self._penalty = solver, penalty
        self._routes = solver.routes(penalty)
        route = next(self._routes, None)
        if route is None:
            raise self._undetermined()
        self._route = route
        self.caution: str | None = None
        # Only here can a spline escape both the data and the energy.
        if penalty == 0 or (solver.system.kinks_are_free and not solver.tied):
            self._check_determined()

    def _undetermined(self) -> SingularError:
        return SingularError(
            f"the data do not determine the fit at penalty={self._penalty:g}: some triangles hold "
            "too few points; use a larger penalty, a coarser mesh or a lower degree"
        )

    def _check_determined(self) -> None:
        """Estimate the smallest eigenvalue by inverse iteration."""
        loads = self._solver.loads
        diagonal = (loads.diagonal + self._penalty * loads.system.energy_diagonal)[:, None]
        scale = np.sqrt(np.maximum(diagonal, 1e-6 * diagonal.mean()))
        x = np.random.default_rng(0).standard_normal(scale.shape)
        for _ in range(3):
            x = scale * self._route.estimate(scale * x / np.linalg.norm(x))
        has_data = loads.system.by_piece(loads.system.diagonal(loads.data)) > 0
        pinned = self._penalty == 0 and (loads.pinned & has_data).any()
        if pinned or not np.linalg.norm(x) < 1 / UNDETERMINED:
            raise self._undetermined()

    @property
    def name(self) -> str:
        return self._route.name

    def solve(self, b: Floats, tolerance: float = TOLERANCE) -> Floats:
        """x for (unknowns, k) right-hand sides."""
        if b.shape[1] <= COLUMN_BLOCK:
            return self._solve(b, tolerance)
        x = np.empty_like(b)
        for start in range(0, b.shape[1], COLUMN_BLOCK):
            columns = slice(start, start + COLUMN_BLOCK)
            x[:, columns] = self._solve(b[:, columns], tolerance)
        return x

    def _solve(self, b: Floats, tolerance: float) -> Floats:
        system = self._solver.system
        best: tuple[SlowConstraintsError, DenseFactor | SparseFactor] | None = None
        while True:
            try:
                x = self._route.solve(b, tolerance)
            except SolveError as error:
                failure = error
            else:
                if isinstance(self._route, DenseFactor) and self._route.basis_error > 1e-8:
                    self.caution = (
                        "the smoothness conditions on this mesh are nearly dependent, so rounding "
                        f"may change the fit by a relative {self._route.basis_error:.0e}"
                    )
                return x
            if isinstance(failure, SlowConstraintsError):
                if not best or failure.jump < best[0].jump:
                    best = failure, self._route
                if system.size > DENSE_LIMIT and (failure.settled or self._is_acceptable(failure)):
                    break
            route = next(self._routes, None)
            if route is None:
                break
            self._route = route
            system.cache["needs dense"] = best is not None and route.name == "dense"
        if best and (best[0].settled or self._is_acceptable(best[0])):
            self._route = best[1]
            self.caution = (
                f"the smoothness conditions on this mesh are nearly dependent: {best[0]} to 1e-8"
            )
            return self._route.back(best[0].x)
        advice = (
            "a degree of at most twice the smoothness, in either part of a direct sum, leaves "
            "almost no splines on a large mesh: raise the degree or lower the smoothness"
            if system.overconstrained
            else "try a less extreme penalty, a mesh with better-shaped triangles or a lower degree"
        )
        raise SolveError(
            f"the {self.name} solver did not converge at penalty={self._penalty:g} "
            f"({failure}); {advice}"
        )

    def _is_acceptable(self, failure: SlowConstraintsError) -> bool:
        return failure.jump <= NEAR_SINGULAR_JUMP and not self._solver.system.overconstrained

    @property
    def is_sharp(self) -> bool:
        """Whether the last solve showed the factor alone to be accurate, as its inverse needs."""
        return self._route.drift <= SHARP

    def sharpen(self, b: Floats) -> None:
        """After a solve for `b`, move to the route whose factor is the most accurate alone."""
        while not self.is_sharp and (route := next(self._routes, None)):
            with suppress(SolveError):
                route.solve(b[:, :COLUMN_BLOCK])
                self._route = min(self._route, route, key=lambda r: r.drift)
        if self._route.drift > 10 * SHARP:
            self.caution = (
                "the smoothness conditions are nearly dependent or the penalty is extreme: degrees "
                f"of freedom and standard errors may be off by a relative {self._route.drift:.0e}"
            )

    def edf(self) -> float:
        """The trace of (G + λP)⁻¹G."""
        return self._route.edf()

    def covariance(self) -> Floats:
        """Each triangle's block of (G + λP)⁻¹."""
        return self._route.covariance

    def sample(self, rng: np.random.Generator, draws: int) -> Floats:
        """Normal vectors with covariance (G + λP)⁻¹."""
        return self._route.sample(rng, draws)


def dimension(system: System, threads: int = 1) -> int:
    """The dimension of the null space of C."""
    rows = system.constraints
    if rows.shape[0] == 0:
        return system.size
    if not _prefers_dense(system):
        # The trace of (I + ρCᵀC)⁻¹ counts the singular values of C under 1 / √ρ. A whole number
        # at two values of ρ shows that none lies near them.
        share = 1 / np.bincount(system.unknowns.ravel())[system.unknowns]
        identity = share[:, :, None] * np.eye(share.shape[1])
        traces = []
        for rho in (1e10, 1e12):
            terms = identity, identity, 0.0, rows.data * rho**0.5
            traces.append(
                np.vdot(Cholesky(system.analysis, terms, threads).inverse_blocks(), identity)
            )
        if abs(traces[0] - traces[1]) < 0.3 and abs(traces[1] - round(traces[1])) < 0.3:
            return round(traces[1])
        if system.size > DENSE_LIMIT:
            raise SolveError(
                f"the dimension is about {traces[1]:.0f}, but depends on rounding: the smoothness "
                "conditions on this mesh are nearly dependent"
            )
    with serial_blas:
        return DenseBasis.of(system, threads).columns.shape[1]
