"""A factorised matrix: what the rest of the package may ask of one, and its checked solves."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._util.arrays import Floats
from .._util.deferred import Rows
from .._util.forks import fork_guard
from .dense_basis import DENSE_LIMIT
from .errors import SingularError, SlowConstraintsError, SolveError
from .gram import Gram
from .iteration import TOLERANCE, Refined

# Columns refined together: enough for matrix products, few enough to stay in cache.
COLUMN_BLOCK = 48
# A vertex that is nearly singular makes the exact space depend on rounding. A fit whose pieces
# join to this relative tolerance is then accepted, with a warning.
NEAR_SINGULAR_JUMP = 1e-6
# The selected inverse is exact enough if the factor alone solves to this relative error. Past the
# second, standard errors are wrong in a digit that people read, and that gets a warning.
SHARP, BLUNT = 1e-3, 1e-2


class Factor(Protocol):
    """A = G + λP on the splines that meet the constraints. No call changes a later one's result."""

    @property
    def name(self) -> str:
        """The solver that made it."""

    @property
    def is_tied(self) -> bool:
        """Whether vertices that nothing determines were pulled towards zero."""

    def solve(self, b: Floats, tolerance: float = TOLERANCE) -> "Solution":
        """A⁻¹b for (unknowns, k) right-hand sides. Raises SolveError if it is not accurate."""

    def solve_sharply(self, b: Floats) -> "Solution":
        """The same, with the factor whose inverse is the most accurate."""

    def logdet(self) -> float:
        """log |A|, in an orthonormal basis of those splines."""

    def covariance(self) -> Rows:
        """Each triangle's block of A⁻¹."""

    def edf(self) -> float:
        """The effective degrees of freedom, tr A⁻¹G."""

    def sample(self, rng: np.random.Generator, draws: int) -> Floats:
        """Normal vectors with covariance A⁻¹."""


@dataclass(frozen=True)
class Solution:
    """A checked solution.

    Attributes
    ----------
    factor : Factor
        The one that gave it. That is another than was asked, if that one failed.
    drift : float
        The relative error of that factor without refinement, and so of its inverse.
    caution : str or None
        What the user should be told.
    """

    x: Floats
    factor: Factor
    drift: float
    caution: str | None

    @property
    def is_sharp(self) -> bool:
        return self.drift <= SHARP


class Route(Protocol):
    """One way to factorise A, whose solves may fail."""

    @property
    def name(self) -> str: ...
    @property
    def caution(self) -> str | None: ...
    def solve(self, b: Floats, tolerance: float) -> Refined: ...
    def estimate(self, b: Floats) -> Floats:
        """One solve, with no refinement."""

    def logdet(self) -> float: ...
    def covariance(self) -> Rows: ...
    def edf(self) -> float: ...
    def sample(self, rng: np.random.Generator, draws: int) -> Floats: ...


Plan = Sequence[Callable[[], Route]]


def factors(gram: Gram, penalty: float, plan: Plan) -> Iterator["CheckedFactor"]:
    """Those of the planned factorisations that exist, in order."""
    for place, make in enumerate(plan):
        fork_guard.pause()
        try:
            route = make()
        except SingularError:
            continue
        yield CheckedFactor(gram, penalty, route, plan[place + 1 :])


@dataclass(frozen=True)
class CheckedFactor:
    """A route, and those on which a solve falls back. If all fail, it asks the `last_resort`."""

    gram: Gram
    penalty: float
    route: Route
    fallbacks: Plan
    last_resort: Callable[[], Factor] | None = None

    @property
    def name(self) -> str:
        return self.route.name

    @property
    def is_tied(self) -> bool:
        return self.gram.is_tied

    def logdet(self) -> float:
        return self.route.logdet()

    def covariance(self) -> Rows:
        return self.route.covariance()

    def edf(self) -> float:
        return self.route.edf()

    def sample(self, rng: np.random.Generator, draws: int) -> Floats:
        fork_guard.pause()
        return self.route.sample(rng, draws)

    def _others(self) -> Iterator["CheckedFactor"]:
        for other in factors(self.gram, self.penalty, self.fallbacks):
            yield replace(other, last_resort=self.last_resort)

    def solve(self, b: Floats, tolerance: float = TOLERANCE) -> Solution:
        if b.shape[1] <= COLUMN_BLOCK:
            return self._solve(b, tolerance)
        whole = Solution(np.empty_like(b), self, 0.0, None)
        for start in range(0, b.shape[1], COLUMN_BLOCK):
            columns = slice(start, start + COLUMN_BLOCK)
            part = whole.factor.solve(b[:, columns], tolerance)
            whole.x[:, columns] = part.x
            drift = max(part.drift, whole.drift) if part.factor is whole.factor else part.drift
            whole = Solution(whole.x, part.factor, drift, part.caution or whole.caution)
        return whole

    def _is_acceptable(self, failure: SlowConstraintsError) -> bool:
        joins = failure.jump <= NEAR_SINGULAR_JUMP and not self.gram.system.is_overconstrained
        return failure.settled or joins

    def _solve(self, b: Floats, tolerance: float) -> Solution:
        nearest: tuple[SlowConstraintsError, CheckedFactor] | None = None
        factor, others = self, self._others()
        fork_guard.pause()
        while True:
            try:
                x, drift = factor.route.solve(b, tolerance)
                return Solution(x, factor, drift, factor.route.caution)
            except SolveError as error:
                failure = error.with_traceback(None)
            if isinstance(failure, SlowConstraintsError):
                if nearest is None or failure.jump < nearest[0].jump:
                    nearest = failure, factor
                # Only the dense route could do better.
                if self.gram.system.size > DENSE_LIMIT and self._is_acceptable(failure):
                    break
            if (following := next(others, None)) is None:
                break
            factor = following
        if nearest is None or not self._is_acceptable(nearest[0]):
            if self.last_resort:
                return self.last_resort().solve(b, tolerance)
            raise factor._unconverged(failure)
        slow, best = nearest
        caution = f"the smoothness conditions on this mesh are nearly dependent: {slow} to 1e-8"
        return Solution(slow.x, replace(best, fallbacks=factor.fallbacks), slow.drift, caution)

    def _unconverged(self, failure: SolveError) -> SolveError:
        advice = (
            "a degree of at most twice the smoothness, in either part of a direct sum, leaves "
            "almost no splines on a large mesh: raise the degree or lower the smoothness"
            if self.gram.system.is_overconstrained
            else "try a less extreme penalty, a mesh with better-shaped triangles or a lower degree"
        )
        return SolveError(
            f"the {self.name} solver did not converge at penalty={self.penalty:g} "
            f"({failure}); {advice}"
        )

    def solve_sharply(self, b: Floats) -> Solution:
        best = self.solve(b)
        assert isinstance(best.factor, CheckedFactor)
        others = best.factor._others()
        while not best.is_sharp and (other := next(others, None)):
            with suppress(SolveError):
                _, drift = other.route.solve(b[:, :COLUMN_BLOCK], TOLERANCE)
                if drift < best.drift:
                    best = replace(best, factor=other, drift=drift)
        if best.drift <= BLUNT:
            return best
        return replace(
            best,
            caution="the smoothness conditions are nearly dependent or the penalty is extreme: "
            f"degrees of freedom and standard errors may be off by a relative {best.drift:.0e}",
        )
