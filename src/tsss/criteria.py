"""Cross-validation, GCV and REML as functions of the penalty, for one space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .folds import Folds
from .moments import Sums
from .problem import Problem
from .solve import SolveError
from .space import SplineSpace

# Scores need fewer digits than the final fit.
SCORE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Trial:
    """What one penalty gave, for each column of y."""

    edf: Floats
    rss: Floats
    roughness: Floats  # λ × energy
    null_dimension: Floats
    local: Floats  # The sum of squares of local GCV.


class Curve:
    """A criterion along λ. Losses are in units of -2 log likelihood, and add over columns."""

    def __init__(
        self,
        space: SplineSpace,
        groups: list[Sums],
        criterion: str,
        folds: Folds | None,
        center: bool,
        threads: int,
        advance: Callable[[int], object],
    ) -> None:
        self.space, self.criterion, self._advance = space, criterion, advance
        self.problems = [Problem(space, sums.pooled(), center, threads) for sums in groups]
        self.trials: dict[float, Trial] = {}
        self.keeps_solutions = sum(len(g.columns) for g in groups) <= 8
        self.solutions: dict[float, list[Floats]] = {}
        self.failures: dict[float, SolveError] = {}
        self.n, self.total, self._weight = np.zeros((3, sum(len(g.columns) for g in groups)))
        self._splits: list[tuple[Problem, Problem]] = []
        for sums, problem in zip(groups, self.problems, strict=True):
            self.n[sums.columns], self.total[sums.columns] = sums.count, problem.squares
            if folds is None:
                continue
            usable = folds.usable(sums.design[..., -1].sum(axis=1).astype(int))
            for train, test in zip(usable.train, usable.test, strict=True):
                learner = Problem(space, sums.pooled(train), center, threads)
                tester = Problem(space, sums.pooled(test), center, threads, learner.level)
                self._splits.append((learner, tester))
                self._weight[sums.columns] += tester.weights.sum()

    def evaluate(self, penalty: float) -> None:
        if penalty in self.trials or penalty in self.failures:
            return
        edf, rss, roughness, null_dimension, local = np.zeros((5, len(self.n)))
        solutions = []
        try:
            for learner, tester in self._splits:
                x = learner.solver.factor(penalty).solve(learner.rhs, SCORE_TOLERANCE)
                rss[tester.sums.columns] += tester.errors(x)[0]
            for problem in [] if self._splits else self.problems:
                factor, at = problem.solver.factor(penalty), problem.sums.columns
                solutions.append(x := factor.solve(problem.rhs, SCORE_TOLERANCE))
                rss[at], roughness[at] = problem.errors(x)
                edf[at], null_dimension[at] = factor.edf(), problem.solver.null_dimension
                local[at] = problem.local_gcv(x, factor.covariance())
        except SolveError as error:
            self.failures[penalty] = error.with_traceback(None)
        else:
            edf += np.nan if self._splits else 0
            self.trials[penalty] = Trial(edf, rss, roughness, null_dimension, local)
            if self.keeps_solutions and solutions:
                self.solutions[penalty] = solutions
        self._advance(1)

    @property
    def penalties(self) -> Floats:
        return np.array(sorted(self.trials))

    def column(self, name: str) -> Floats:
        """(penalties, columns) values of one field of the trials."""
        return np.array([getattr(self.trials[p], name) for p in sorted(self.trials)])

    def prediction_errors(self, local: bool) -> Floats:
        """Weighted mean squared errors: held out, or by local or global GCV."""
        rss = self.column("rss")
        if self._splits:
            return rss / self._weight
        if local:
            return self.column("local") / self.n
        left = self.n - self.column("edf")
        return np.where(left > 1e-3, self.n * rss / np.maximum(left, 1e-3) ** 2, np.inf)

    def losses(self) -> Floats:
        if self.criterion != "reml":
            return self.n * np.log(self.prediction_errors(local=self.criterion == "local gcv"))
        null = self.column("null_dimension")
        fit = np.maximum(self.n - null, 0) * np.log(self.column("rss") + self.column("roughness"))
        return fit + _log_determinants(self.penalties, self.column("edf") - null)

    def scores(self, per_column: bool) -> Floats:
        """The criterion on its usual scale: REML adds over columns, and errors multiply."""
        losses = self.losses()
        if self.criterion == "reml":
            return losses if per_column else losses.sum(axis=1)
        return np.exp(losses / self.n if per_column else losses.sum(axis=1) / self.n.sum())


def _log_determinants(penalties: Floats, wiggles: Floats) -> Floats:
    """log |G + λP| - log |λP|₊, less its value at the largest penalty.

    Its slope in log λ is minus the penalised degrees of freedom, `wiggles`, which is close to a
    power of λ. Integrating that needs neither the rank of the constraints nor a factor of P.
    """
    t, logs = np.log(penalties)[:, None], np.log(np.maximum(wiggles, 1e-9))
    width, rise = np.diff(t, axis=0), np.diff(logs, axis=0)
    half = np.maximum(np.abs(rise) / 2, 1e-9)
    areas = width * np.exp(logs[:-1] + rise / 2) * np.sinh(half) / half
    if len(t) > 2:
        bend = np.diff(rise / width, axis=0) / (width[1:] + width[:-1])
        bend = np.pad(bend, [(1, 1), (0, 0)], "reflect", reflect_type="odd")
        areas *= np.exp(-np.clip((bend[1:] + bend[:-1]) * width**2 / 12, -0.5, 0.5))
    return np.vstack([np.cumsum(areas[::-1], axis=0)[::-1], np.zeros(logs.shape[1])])
