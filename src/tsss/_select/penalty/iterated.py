"""Fits under a family along a range of penalties. Each is iterated until it has converged."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.folds import Folds
from ..._model.discretisation import Discretisation
from ..._model.responses import Newton
from ..._model.working import Reading, Times
from ..._util.arrays import TINY, Floats
from ..._util.messages import Advance, no_progress
from .path import PenaltyPath, Trial
from .reml import LOOSE_TOLERANCE, Iteration

# Chance leaves at least this deviance for each residual degree of freedom, where counts are large.
LEAST_DEVIANCE = 0.8
# Where it has less, GCV may lighten the penalty by this factor at most.
LIGHTER = 3.0


def _missing_deviance(response: Newton) -> float:
    """Zeros that a fit meets have next to none, so GCV would take the noise for far less than the
    family's, and let the fit run off. With this added, it is then near Akaike's criterion."""
    if response.family.has_free_scale:
        return 0.0
    read = partial(response.reading.deviance, response.solved.predictor, response.family)
    expected = LEAST_DEVIANCE * (response.sums.count - response.solved.edf)
    return max(expected - float(response.source.total(read)[0]), 0.0)


class IteratedPath(PenaltyPath):
    """From solved responses, whose dispersions stay. With folds, deviances are of held-out rows."""

    def __init__(
        self,
        discretisation: Discretisation,
        responses: list[Newton],
        advance: Advance,
        folds: Folds | None,
        seed: int,
    ) -> None:
        groups = [replace(r.sums, columns=np.array([at])) for at, r in enumerate(responses)]
        super().__init__(discretisation, groups, advance)
        self._scales = np.concatenate([each.scales for each in responses])
        self._unseen = np.zeros(len(responses))
        # For each column and split: what is fitted, and how the deviance is read.
        self._splits: list[tuple[int, Newton, Reading]] = []
        for column, each in enumerate(responses):
            if folds is None:
                self._splits.append((column, each.restarted(each.reading), each.reading))
                continue
            usable = folds.usable(each.source.total(partial(each.reading.bin_counts, folds, seed)))
            for sides in zip(usable.train, usable.test, strict=True):
                train, test = (replace(each.reading, times=Times(s, folds, seed)) for s in sides)
                self._splits.append((column, each.restarted(train), test))

    def guard(self, responses: list[Newton]) -> None:
        """For a search by GCV, from the responses' fits at the likelihood's penalty.

        A fit that runs off to meet zeros takes their weight away, and with it the degrees of
        freedom by which alone GCV could tell.
        """
        self._unseen = np.array(list(map(_missing_deviance, responses)))
        self.lightest = responses[0].solved.penalty / LIGHTER * bool(self._unseen.any())

    def fit_loss(self, squares: Floats, n: Floats) -> Floats:
        return squares / self._scales

    def _try(self, penalty: float) -> Trial:
        trial, ratios = Trial.unknown(len(self.n)), self.discretisation.model.energies.ratios
        trial.deviance[:], self.held_out_weight[:] = self._unseen, 0
        for column, fit, reading in self._splits:
            iteration = Iteration(no_progress, LOOSE_TOLERANCE, adapts=False)
            iteration.run([fit], self.discretisation, penalty * ratios)
            solved, equations = fit.solved, fit.solved.equations
            deviance, weight = fit.source.total(
                partial(reading.deviance, solved.predictor, fit.family)
            )
            trial.deviance[column] += max(deviance, TINY)
            self.held_out_weight[column] += weight
            if reading.times is None:
                trial.edf[column] = solved.edf
                trial.roughness[column] = equations.roughness(solved.theta)[0]
                trial.null_dimension[column] = equations.solver.null_dimension + len(
                    equations.active
                )
            del fit.solved  # Its factor is large.
        return trial
