"""Newton's steps for a fit, between which each map's penalty and any dispersion are estimated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._model.discretisation import Discretisation
from ..._model.responses import Responses
from ..._solve import SolveError
from ..._util.arrays import TINY, Floats
from ..._util.messages import Advance

MAX_STEPS = 150
# Estimation stops after so many steps, settled or not.
MAX_ESTIMATING = 60
# The fit has converged once a step moves it by under this many standard errors, squared, for each
# row. Where the data chose the smoothing, the second is close enough.
TOLERANCE, LOOSE_TOLERANCE = 1e-13, 1e-8
# A dispersion is settled once it changes the weights by under this share.
SETTLED = 2e-3
# A search stops within this factor of the most degrees of freedom that the family allows.
NO_ROOM = 1.05
# A coefficient may vary by more than the data can show. So that its errors allow for that, its map
# keeps so many degrees of freedom, if there are so many rows to each.
UNSEEN_EDF, UNSEEN_ROWS = 4, 50
# A penalty is settled once a step promises under this in -2 log likelihood, and this for each
# degree of freedom. A search whose result only starts another is this much less patient.
NEGLIGIBLE, NEGLIGIBLE_SHARE, ROUGH = 0.02, 4e-4, 10.0
# One step changes it by at most this factor, and all of them by this.
MAX_FACTOR, MAX_RANGE = 20.0, 1e9
# The steps of Fellner and Schall are short. They are lengthened by this at first, and then by what
# the last two show, within these limits.
FIRST_REACH, REACHES = 1.5, (0.7, 8.0)


class PenaltySearch:
    """Maximises the restricted likelihood: at its top, each map's λ xᵀPx / σ² is its freedom."""

    def __init__(self, start: Floats, is_rough: bool = False) -> None:
        self._limits = np.log(start) + np.log([[1 / MAX_RANGE], [MAX_RANGE]])
        self.slack = ROUGH if is_rough else 1.0
        self._last: tuple[Floats, Floats] | None = None

    def step(self, responses: Sequence[Responses], penalties: Floats) -> Floats | None:
        """None if they are settled. All the responses share them."""
        sizes = [len(each.sums.columns) for each in responses]
        freedom = np.average([each.solved.penalised_freedom for each in responses], 0, sizes)
        rough = penalties * sum(each.estimate.energies @ (1 / each.scales) for each in responses)
        rough /= sum(sizes)
        logs, pull = np.log(penalties), np.log((freedom + TINY) / (rough + TINY))
        reach = np.full(len(logs), FIRST_REACH)
        if self._last is not None:
            moved, fall = logs - self._last[0], self._last[1] - pull
            is_known = np.abs(moved) > 1e-3
            slope = np.where(is_known, fall / np.where(is_known, moved, 1), 1 / FIRST_REACH)
            reach = 1 / np.clip(slope, 1 / REACHES[1], 1 / REACHES[0])
        step = np.clip(reach * pull, -np.log(MAX_FACTOR), np.log(MAX_FACTOR))
        step = np.clip(logs + step, *self._limits) - logs
        # A thin plate's degrees of freedom go as 1 / √λ.
        room = min(r.family.most_spent * r.sums.count / max(r.solved.edf, TINY) for r in responses)
        step = np.maximum(step, -2 * np.log(room) if room > NO_ROOM else 0)
        least = min(UNSEEN_EDF, responses[0].sums.count / UNSEEN_ROWS)
        floor = np.log(np.maximum(freedom[1:] / least, 1 / MAX_FACTOR))
        step[1:] = np.minimum(
            step[1:], np.maximum(FIRST_REACH * floor, self._limits[0, 1:] - logs[1:])
        )
        gain = np.abs(step * (freedom - rough)) / 2
        is_settled = gain < self.slack * (NEGLIGIBLE + NEGLIGIBLE_SHARE * freedom)
        is_settled[1:] &= (floor > -np.log(2)) | (step[1:] == 0)
        is_settled |= (freedom < NEGLIGIBLE) & (step > 0)
        self._last = logs, pull
        if is_settled.all():
            return None
        return np.exp(logs + np.where(is_settled & (freedom < 1), 0, step))


@dataclass(frozen=True)
class Iteration:
    """Without a `search`, the penalties stay. Unless it `adapts`, so does any dispersion."""

    advance: Advance
    tolerance: float = TOLERANCE
    search: PenaltySearch | None = None
    adapts: bool = True

    def run(
        self, responses: Sequence[Responses], discretisation: Discretisation, penalties: Floats
    ) -> str | None:
        """Leaves the responses solved, with a penalty for each map. Says what did not converge."""
        search, trouble, slack = self.search, None, self.search.slack if self.search else 1
        is_estimating = bool(search or (self.adapts and responses[0].family.adapts))
        for count in range(MAX_STEPS):
            self.advance(1)
            energies = discretisation.model.energies.in_proportion(penalties)
            discretisation = discretisation.with_ratios(energies)
            try:
                for each in responses:
                    each.solve(discretisation, float(penalties[0]))
            except SolveError:
                if count == 0:
                    raise
                break
            distance = max(each.distance for each in responses)
            if is_estimating:
                change = max(each.adapt() for each in responses) if self.adapts else 0
                better = search.step(responses, penalties) if search else None
                penalties = penalties if better is None else better
                is_calm = distance < NEGLIGIBLE_SHARE * slack and change < SETTLED * slack
                is_estimating = not (better is None and is_calm)
                if is_estimating and count >= MAX_ESTIMATING:
                    is_estimating, trouble = False, "the search for the penalties or the dispersion"
            if not is_estimating and (distance < self.tolerance or slack > 1):
                return trouble
            if count + 1 < MAX_STEPS:
                for each in responses:
                    each.descend()
        return "the iteration"
