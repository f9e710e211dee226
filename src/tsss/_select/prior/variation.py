"""Learns how a variance changes over a mesh, as far as the data show that it does.

The logarithm θ of a precision is linear on each triangle. Near its present value θ₀, a triangle
adds (q/κ) exp(κ(θ - θ₀)) - eθ to -2 log likelihood: q is a sum of squares, e its expectation, and
κe its information. To that comes μ Σ (difference of θ along an edge)², a prior with no scale of its
own: θ has detail where the triangles are small, spreads evenly into gaps, and never crosses a
barrier. The marginal likelihood chooses μ, or no variation at all.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._geometry.points import normalised
from ..._geometry.triangulation import Triangulation
from ..._solve import Cholesky, Pattern, factorise_blocks
from ..._util.arrays import Floats
from ..._util.caching import memoised

# μ moves by this factor, up to where θ differs by about a tenth across a whole mesh.
TENSION_FACTOR, MAX_TENSION = 3.0, 400.0
# Any variation must gain this much, in -2 log likelihood, over none.
EVIDENCE = 4.0
# Beside an edge's weight of 1, the mean of a connected piece is drawn to 0 with this weight.
ANCHOR = 0.3
# θ is at most this large, as the likelihood has no limit where values are exactly constant, as in a
# dry region. One Newton step changes it by at most this much.
MAX_LOG, MAX_STEP = 3.0, 1.5
NEWTON_STEPS, SMALL_STEP = 3, 0.1
# A vertex is looked up this far towards a triangle's centre, so on its side of a barrier.
INSET = 1e-3

_EDGES = (3 * np.eye(3) - 1) / 2  # A triangle has half of each of its edges.


class Evidence(NamedTuple):
    """q and e for each triangle, and κ."""

    squares: Floats
    freedom: Floats
    sharpness: float


@dataclass(frozen=True)
class Variation:
    """θ at the vertices, about a mean of 0.

    Attributes
    ----------
    tension : float or None
        μ. None stands for no variation.
    volume : float
        What integrating over θ adds to -2 log likelihood, by Laplace's approximation.
    """

    logs: Floats
    tension: float | None = None
    volume: float = 0.0


class VariationModel:
    """The floors under μ are scaled by `tension_share`, and θ is at most `max_log` in size."""

    def __init__(
        self,
        mesh: Triangulation,
        threads: int,
        tension_share: float = 1.0,
        max_log: float = MAX_LOG,
    ) -> None:
        self._pattern, self._threads = Pattern.of_corners(mesh, threads), threads
        self.corners = self._pattern.unknowns
        self._tension_share = tension_share
        self._max_log = max_log
        self._sides = self.corners.T.astype(np.intp, order="C")
        shares = 1 / (3 * np.bincount(mesh.components))[mesh.components]
        self._prior = _EDGES + ANCHOR * shares[:, None, None] * np.eye(3)

    @memoised
    def _prior_volume(self) -> float:
        return self._factor(self._prior).log_determinant()

    @property
    def places(self) -> Floats:
        """Of the vertices, each a little inside one of its triangles."""
        mesh, corner = self._pattern.mesh, np.empty(self._pattern.size, dtype=int)
        corner[self.corners.ravel()] = np.arange(self.corners.size)
        vertices = mesh.vertices.take(mesh.triangles.ravel()[corner], axis=0)
        return normalised(vertices + INSET * mesh.centres.take(corner // 3, axis=0))

    def _factor(self, blocks: Floats) -> Cholesky:
        return factorise_blocks(self._pattern, blocks, self._threads)

    def _gather(self, values: Floats) -> Floats:
        """Each triangle gives a third of its value to each corner."""
        return np.bincount(self._sides.ravel(), np.tile(values, 3), self._pattern.size) / 3

    def _pull(self, logs: Floats) -> Floats:
        return self._pattern.multiply(logs[:, None], 1, self._prior)[:, 0]

    def _posterior(self, curvature: Floats, tension: float) -> Cholesky:
        return self._factor(self._prior + (curvature / (18 * tension))[:, None, None])

    def even(self) -> Variation:
        return Variation(np.zeros(self._pattern.size))

    def on_triangles(self, logs: Floats) -> Floats:
        return np.add.reduce(logs.take(self._sides, axis=0)) / 3

    def cost(self, variation: Variation) -> float:
        """What it adds to -2 log marginal likelihood."""
        if variation.tension is None:
            return 0.0
        roughness = variation.tension * variation.logs @ self._pull(variation.logs)
        return float(roughness + variation.volume + EVIDENCE)

    def assessed(self, variation: Variation, evidence: Evidence) -> Variation:
        """With the volume that the evidence gives it."""
        if variation.tension is None:
            return variation
        factor = self._posterior(evidence.sharpness * evidence.freedom, variation.tension)
        return replace(variation, volume=factor.log_determinant() - self._prior_volume)

    def spread(self, values: Floats, weights: Floats) -> Floats:
        """At the vertices, the (triangles, k) values where there is weight, carried elsewhere."""
        mean = weights @ values / weights.sum()
        factor = self._factor(self._prior + weights[:, None, None] / 3 * np.eye(3))
        pulls = [self._gather(weights * column) for column in (values - mean).T]
        return mean + factor.solve(np.column_stack(pulls))

    def _levelled(self, evidence: Evidence, logs: Floats) -> tuple[float, float, Floats]:
        """The data's loss, the constant that added to θ makes it least, and the squares there."""
        (squares, freedom, sharpness), local = evidence, self.on_triangles(logs)
        squares = squares * np.exp(sharpness * local)
        level = np.log(freedom.sum() / squares.sum()) / sharpness
        loss = freedom.sum() / sharpness - freedom @ (local + level)
        return float(loss), float(level), squares * np.exp(sharpness * level)

    def _fit(self, evidence: Evidence, logs: Floats, tension: float) -> Variation:
        for _ in range(NEWTON_STEPS):
            squares = self._levelled(evidence, logs)[2]
            factor = self._posterior(evidence.sharpness * (squares + evidence.freedom) / 2, tension)
            slope = self._gather(squares - evidence.freedom) / (2 * tension)
            step = factor.solve((slope + self._pull(logs))[:, None])[:, 0]
            logs = logs - np.clip(step, -MAX_STEP, MAX_STEP)
            logs = np.clip(logs - logs.mean(), -self._max_log, self._max_log)
            if np.abs(step).max() < SMALL_STEP:
                break
        return self.assessed(Variation(logs, tension), evidence)

    def learn(
        self, evidence: Evidence, last: Variation, least: float
    ) -> tuple[Variation, float, float]:
        """From the evidence that `last` gave, whose total is taken to be right.

        Returns the variation, with μ at least `least`; the constant to add to it; and the gain.
        """
        squares, freedom, sharpness = evidence
        if not freedom.sum() > 1:
            return last, 0.0, 0.0
        at_zero = squares * np.exp(-sharpness * self.on_triangles(last.logs))
        evidence = Evidence(at_zero * (freedom.sum() / squares.sum()), freedom, sharpness)

        def score(variation: Variation) -> float:
            return self._levelled(evidence, variation.logs)[0] + self.cost(variation)

        ladder = least * self._tension_share * TENSION_FACTOR ** np.arange(10)
        ladder = ladder[ladder <= MAX_TENSION]
        best = int(np.argmin(np.abs(np.log(ladder / (last.tension or np.median(ladder))))))
        fits = {best: self._fit(evidence, last.logs, float(ladder[best]))}
        for direction in (-1, 1):
            while 0 <= (other := best + direction) < len(ladder) and other not in fits:
                fits[other] = self._fit(evidence, fits[best].logs, float(ladder[other]))
                best = min(best, other, key=lambda place: score(fits[place]))
        found = min(self.even(), fits[best], key=score)
        return found, self._levelled(evidence, found.logs)[1], score(last) - score(found)
