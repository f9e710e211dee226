"""Fits in one space along a range of penalties."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._data.folds import Folds
from ..._model.discretisation import Discretisation
from ..._model.equations import NormalEquations
from ..._model.solved import Solved
from ..._model.sums import Groups, Sums, count_points
from ..._solve import SolveError, SolverLimitError
from ..._util.arrays import Floats
from ..._util.messages import Advance

# Scores need fewer digits than the final fit.
SCORE_TOLERANCE = 1e-7
# Solutions are kept for up to this many columns, which is as many as ever choose a mesh.
MAX_KEPT_COLUMNS = 8
# A triangle whose mean leverage is within this of 1 interpolates its points.
INTERPOLATES = 1e-4
# At a typical penalty the fit would use about one degree of freedom for this many points, though
# at least this many, and at most all that the space has: some half of its unknowns.
POINTS_PER_EDF, LEAST_TYPICAL_EDF, FREE_SHARE = 8, 2, 0.5


@dataclass(frozen=True)
class Trial:
    """What one penalty gave, for each column of y. NaN stands for what was not worked out.

    Attributes
    ----------
    deviance : array
        Of the data that were fitted, or of those held out.
    roughness : array
        λ × energy.
    null_dimension : array
        How many functions without energy the data determine.
    leave_out_squares : array
        Σ w r² / (1 - h)², with h the mean leverage in each point's own triangle.
    """

    deviance: Floats
    edf: Floats
    roughness: Floats
    null_dimension: Floats
    leave_out_squares: Floats

    @classmethod
    def unknown(cls, n_columns: int) -> "Trial":
        return cls(*np.full((5, n_columns), np.nan))


class PenaltyPath(ABC):
    """The trials so far. Each depends on its own penalty alone, whatever was tried before.

    Attributes
    ----------
    equations : list of NormalEquations
        Of all the data, for each group of columns.
    n, total_squares, held_out_weight : (columns,) arrays
    typical_penalty : float
        Where a search starts.
    """

    # No search goes below this.
    lightest = 0.0

    def __init__(self, discretisation: Discretisation, groups: Groups, advance: Advance) -> None:
        self.discretisation, self._advance = discretisation, advance
        self.space = discretisation.space
        self.n, pooled = count_points(groups).astype(float), [sums.pooled() for sums in groups]
        usable = max(self.n.min() / POINTS_PER_EDF, LEAST_TYPICAL_EDF)
        self.typical_penalty = discretisation.model.prior.penalty_for(
            pooled[0].weights,
            discretisation.basis.mesh.areas,
            min(FREE_SHARE * discretisation.system.size, usable),
        )
        self.equations = [self._equations(sums) for sums in pooled]
        self.total_squares, self.held_out_weight = np.zeros((2, len(self.n)))
        for equations in self.equations:
            self.total_squares[equations.statistics.columns] = equations.total_squares
        self.trials: dict[float, Trial] = {}
        self.failures: dict[float, SolveError] = {}

    def _equations(self, statistics: Sums) -> NormalEquations:
        return NormalEquations(self.discretisation, statistics, self.typical_penalty)

    @abstractmethod
    def _try(self, penalty: float) -> Trial: ...

    def evaluate(self, penalty: float) -> None:
        if penalty in self.trials or penalty in self.failures:
            return
        try:
            self.trials[penalty] = self._try(penalty)
        except SolverLimitError:
            raise
        except SolveError as error:
            self.failures[penalty] = error.with_traceback(None)
        self._advance(1)

    @property
    def penalties(self) -> Floats:
        """Those that gave a fit, in rising order."""
        return np.array(sorted(self.trials))

    def along(self, field: Callable[[Trial], Floats]) -> Floats:
        """(penalties, columns) values from the trials."""
        return np.array([field(self.trials[penalty]) for penalty in sorted(self.trials)])

    def solutions(self, penalty: float) -> list[Floats]:
        """Of each group's equations, to the digits that scores need."""
        return [Solved(equations, penalty, SCORE_TOLERANCE).theta for equations in self.equations]

    def fit_loss(self, squares: Floats, n: Floats) -> Floats:
        """-2 log likelihood of n values with this deviance, up to a constant.

        n log σ² + D / σ² is least at σ² = D / n, where it is n log D and a constant.
        """
        return n * np.log(squares)


def _leave_out_squares(solved: Solved) -> Floats:
    equations, left = solved.equations, (1 - solved.mean_leverages())[:, None]
    inflated = solved.triangle_residual_squares() / np.maximum(left, INTERPOLATES) ** 2
    # Where the residuals are only rounding, all that is known to predict is the mean.
    squares = np.where(left > INTERPOLATES, inflated, equations.triangle_squares)
    return equations.above_rounding(np.maximum(squares, 0).sum(axis=0))


class InSamplePath(PenaltyPath):
    """Each trial fits all the data, and finds the fit's leverages."""

    def __init__(self, discretisation: Discretisation, groups: Groups, advance: Advance) -> None:
        super().__init__(discretisation, groups, advance)
        self._solutions: dict[float, list[Floats]] = {}

    def _try(self, penalty: float) -> Trial:
        trial, solutions = Trial.unknown(len(self.n)), []
        for equations in self.equations:
            solved, at = Solved(equations, penalty, SCORE_TOLERANCE), equations.statistics.columns
            trial.deviance[at] = equations.residual_squares(solved.theta)
            trial.edf[at] = solved.edf
            trial.roughness[at] = equations.roughness(solved.theta)
            trial.null_dimension[at] = equations.solver.null_dimension + len(equations.active)
            trial.leave_out_squares[at] = _leave_out_squares(solved)
            solutions.append(solved.theta)
        if len(self.n) <= MAX_KEPT_COLUMNS:
            self._solutions[penalty] = solutions
        return trial

    def solutions(self, penalty: float) -> list[Floats]:
        return self._solutions.get(penalty) or super().solutions(penalty)


class HeldOutPath(PenaltyPath):
    """Each trial fits the training side of every split, and adds up the deviance of the other."""

    def __init__(
        self,
        discretisation: Discretisation,
        groups: Groups,
        advance: Advance,
        folds: Folds,
    ) -> None:
        super().__init__(discretisation, groups, advance)
        self._splits: list[tuple[NormalEquations, NormalEquations]] = []
        for sums in groups:
            usable = folds.usable(sums.fold_counts)
            for train, test in zip(usable.train, usable.test, strict=True):
                learner = self._equations(sums.pooled(train))
                tester = NormalEquations(discretisation, sums.pooled(test), like=learner)
                self._splits.append((learner, tester))
                self.held_out_weight[sums.columns] += tester.weights.sum()

    def _try(self, penalty: float) -> Trial:
        trial = Trial.unknown(len(self.n))
        trial.deviance[:] = 0
        for learner, tester in self._splits:
            theta = Solved(learner, penalty, SCORE_TOLERANCE, is_lenient=True).theta
            trial.deviance[tester.statistics.columns] += tester.residual_squares(theta)
        return trial
