"""Chooses one space among several, each at its best penalty."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._data.folds import Folds
from ..._model.identification import discretise
from ..._model.model import Model
from ..._model.sums import Groups
from ..._solve import SolveError, SolverLimitError
from ..._util.arrays import Floats
from ..._util.messages import Advance
from ...mesh import Mesh
from ...space import SplineSpace
from .choice import Choice, choose_penalty
from .criteria import Criterion
from .path import HeldOutPath, InSamplePath, PenaltyPath

# The scores of two spaces differ by chance, by about the root of their degrees of freedom, so the
# best of many is too often an overfitted one. Each is handicapped by this multiple of that root.
HANDICAP = 3.0

SpaceKey = tuple[Mesh, int, bool]


def space_key(space: SplineSpace) -> SpaceKey:
    return space.mesh, space.degree, space.homogeneous


@dataclass(frozen=True)
class SelectionRules:
    """How to choose. `penalties` are sorted candidates, or None for a search."""

    criterion: Criterion
    folds: Folds | None
    penalties: Floats | None
    per_column: bool


class Candidate(NamedTuple):
    path: PenaltyPath
    choice: Choice


class SpaceComparison:
    """Tries spaces one after another, and keeps the best.

    Attributes
    ----------
    unevenness : float
        The noise's root mean square variance over its mean variance. Chance grows with it.
    """

    def __init__(self, model: Model, rules: SelectionRules, threads: int, advance: Advance) -> None:
        self.model, self.rules, self._threads, self._advance = model, rules, threads, advance
        self._choices: dict[SpaceKey, Choice] = {}
        self._failures: list[SolveError] = []
        self.best: Candidate | None = None
        self.unevenness = 1.0

    def loss(self, choice: Choice) -> float:
        return choice.loss + HANDICAP * self.unevenness * np.sqrt(np.nansum(choice.edf))

    def _path(self, space: SplineSpace, groups: Groups) -> PenaltyPath:
        discretisation = discretise(self.model, space, self._threads, groups)
        if self.rules.criterion.uses_folds and self.rules.folds:
            return HeldOutPath(discretisation, groups, self._advance, self.rules.folds)
        return InSamplePath(discretisation, groups, self._advance)

    def enter(
        self, space: SplineSpace, groups: Groups, start: float | None = None, quick: bool = False
    ) -> Candidate | None:
        """Choose the space's penalty from `start`, or if `quick` try only that one.

        A space that cannot be solved drops out.
        """
        rules, path = self.rules, self._path(space, groups)
        try:
            return self._record(path, np.array([start]) if quick else rules.penalties, start)
        except SolveError as error:
            self._failures.append(error.with_traceback(None))
            return None

    def resume(self, candidate: Candidate) -> Candidate:
        """Finish the choice for a space, if it had only a quick try."""
        if len(candidate.path.trials) > 1:
            return candidate
        start = float(candidate.choice.penalty[0])
        return self._record(candidate.path, self.rules.penalties, start)

    def _record(
        self, path: PenaltyPath, penalties: Floats | None, start: float | None
    ) -> Candidate:
        choice = choose_penalty(path, self.rules.criterion, penalties, self.rules.per_column, start)
        self._choices[space_key(path.space)] = choice
        best = self.best
        if best is None or best.path is path or self.loss(choice) < self.loss(best.choice):
            self.best = Candidate(path, choice)
        return Candidate(path, choice)

    def winner(self) -> Candidate:
        if self.best is None:
            raise self._failures[0] if self._failures else SolveError("no space was tried")
        return self.best

    @property
    def caution(self) -> str | None:
        """What the user should be told of the spaces that dropped out."""
        limit = next((e for e in self._failures if isinstance(e, SolverLimitError)), None)
        return None if limit is None else f"larger spaces were left out of the choice: {limit}"

    def table(self) -> NDArray[Any]:
        """All the candidates, of which only the winner's is chosen."""
        tables = []
        for choice in self._choices.values():
            tables.append(choice.table.copy())
            tables[-1]["chosen"] &= choice is self.winner().choice
        return np.concatenate(tables)
