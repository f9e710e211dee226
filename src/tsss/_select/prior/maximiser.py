"""Maximises the likelihood over a spectrum and the variation of signal and noise.

Each round takes a bounded Newton step in the spectrum and refits the variations. The likelihood
itself then accepts that, or shortens it.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Generic

import numpy as np

from ..._geometry.points import Points
from ..._geometry.triangulation import Triangulation
from ..._model.spectra import Spectrum
from ..._solve import SingularError
from ..._util.arrays import Floats
from ..._util.messages import Advance
from .objective import Found, Objective, Slopes
from .variation import Evidence, Variation, VariationModel

MAX_ROUNDS = 30
# A round must promise to gain this much in -2 log likelihood, plus this share of the degrees of
# freedom.
NEGLIGIBLE, NEGLIGIBLE_SHARE = 0.05, 2e-3
# Variation is first learned once the spectrum promises less than this share of them.
SETTLED_SHARE = 0.05
# With a fixed spectrum, variation is learned in at most this many rounds, and only while they gain
# this much for each value.
VARYING_ROUNDS, VARYING_GAIN = 4, 0.04
# A step that fails is shortened by this factor, at most this often.
SHORTENING, MAX_FAILURES = 0.35, 2
# This share of its diagonal is added to the information, which may be singular.
DAMPING = 1e-6
# What each variation adds to log τ and to log ω. The first scales signal and noise alike.
LOADINGS = np.array([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])
# The information about each, as a share of its expected squares. Waves that the fit only partly
# follows tell less of τ than their degrees of freedom suggest.
SHARPNESS = (1.0, 0.7, 1.0)
# Real data have heavier tails than the likelihood assumes, and it would follow single outliers. So
# each variation's tension is at least this much for each point, within these limits.
TENSION_PER_POINT, LEAST_TENSIONS = np.array([1, 0.5, 1]) / 1300, ([3, 1, 6], [12, 6, 24])


@dataclass(frozen=True)
class Hyperparameters:
    """A spectrum at λ = 1, and a variation for each of the LOADINGS."""

    spectrum: Spectrum
    variations: tuple[Variation, ...]

    @property
    def logs(self) -> Floats:
        """(vertices, variations)."""
        return np.column_stack([variation.logs for variation in self.variations])

    def tempered(self, share: float) -> "Hyperparameters":
        """With that share of each variation, taken as known."""
        return replace(self, variations=tuple(Variation(share * v.logs) for v in self.variations))


@dataclass(frozen=True)
class Optimum(Generic[Found]):
    """The best parameters that a maximiser found.

    Attributes
    ----------
    score : float
        -2 log marginal likelihood, which compares spaces and kinds of spectrum.
    corner_logs : (triangles, 3, variations) array
        On `mesh`.
    """

    parameters: Hyperparameters
    found: Found
    score: float
    mesh: Triangulation
    corner_logs: Floats
    has_converged: bool

    @property
    def local_logs(self) -> Floats:
        """log τ and log ω at the corners."""
        return self.corner_logs @ LOADINGS

    @property
    def is_even(self) -> bool:
        return all(variation.tension is None for variation in self.parameters.variations)


def _newton_step(found: Slopes, low: Floats, high: Floats) -> tuple[Floats, float]:
    """The quadratic model's best step within the limits, and the gain that it promises.

    The numbers are so few that each is tried at both its limits and free, in all combinations.
    """
    width, identity = high - low, np.eye(len(low))
    slopes, information = found.slopes * width, found.information * np.outer(width, width)
    values, vectors = np.linalg.eigh(information + DAMPING * np.diag(information.diagonal()))
    curvature = vectors * (np.maximum(values, 0) + DAMPING * NEGLIGIBLE) @ vectors.T
    sides = np.array(list(product((-1, 0, 1), repeat=len(low))))
    is_free, ends = sides == 0, np.where(sides < 0, low, high) / width
    matrices = np.where(is_free[:, :, None], curvature, identity)
    steps = np.linalg.solve(matrices, np.where(is_free, -slopes, ends)[:, :, None])[:, :, 0]
    steps = np.clip(steps, low / width, high / width)
    step = steps[np.argmin(((slopes + steps @ curvature / 2) * steps).sum(axis=1))]
    return step * width, float(-slopes @ step - step @ information @ step / 2)


def _negligible(found: Slopes) -> float:
    return float(NEGLIGIBLE + NEGLIGIBLE_SHARE * found.edf.sum())


def _between(start: Variation, end: Variation, share: float) -> Variation:
    kept = start if end.tension is None and share < 1 else end
    return replace(kept, logs=start.logs + share * (end.logs - start.logs))


class Maximiser(Generic[Found]):
    def __init__(
        self, likelihood: Objective[Found], advance: Advance, model: VariationModel | None = None
    ) -> None:
        self._likelihood, self._advance = likelihood, advance
        self.model = model or VariationModel(likelihood.mesh, likelihood.threads)

    def even(self, spectrum: Spectrum) -> Hyperparameters:
        bounded = self._likelihood.moved(spectrum, np.zeros(spectrum.length))
        return Hyperparameters(bounded, (self.model.even(),) * len(LOADINGS))

    def _start(self, earlier: Optimum[Slopes] | Spectrum | None) -> Hyperparameters:
        likelihood = self._likelihood
        if not isinstance(earlier, Optimum):
            return self.even(earlier or likelihood.start())
        logs = earlier.mesh.interpolate(earlier.corner_logs, Points(self.model.places)).T
        stiffness, precision = logs.mean(axis=1) @ LOADINGS
        spectrum = earlier.parameters.spectrum.scaled(np.exp(stiffness - precision))
        pairs = zip(logs, earlier.parameters.variations, strict=True)
        return Hyperparameters(
            likelihood.moved(spectrum, np.zeros(spectrum.length)),
            tuple(Variation(field - field.mean(), last.tension) for field, last in pairs),
        )

    def _evaluate(self, theta: Hyperparameters) -> Found:
        self._advance(1)
        local = np.exp(self.model.on_triangles(theta.logs @ LOADINGS))
        found = self._likelihood.evaluate(theta.spectrum, *local.T)
        if not np.isfinite([found.loss, found.slopes.sum(), found.information.sum()]).all():
            raise SingularError("the likelihood overflows")
        return found

    def _score(self, theta: Hyperparameters, found: Slopes) -> float:
        return found.loss + sum(map(self.model.cost, theta.variations))

    def _assessed(self, theta: Hyperparameters, found: Slopes) -> Hyperparameters:
        evidence = map(Evidence, LOADINGS @ found.squares, LOADINGS @ found.freedom, SHARPNESS)
        return replace(
            theta, variations=tuple(map(self.model.assessed, theta.variations, evidence))
        )

    def _varied(
        self, theta: Hyperparameters, found: Slopes, kinds: int = len(LOADINGS)
    ) -> tuple[Hyperparameters, float, float]:
        """With new variations; the logarithm of the factor on its spectrum; and the gain."""
        variations, squares, level, gain = list(theta.variations), found.squares.copy(), 0.0, 0.0
        least = np.clip(self._likelihood.counts.sum() * TENSION_PER_POINT, *LEAST_TENSIONS)
        for place, loading in enumerate(LOADINGS[:kinds]):
            if loading[0] and not self._likelihood.has_stiffness:
                continue
            last = variations[place]
            evidence = Evidence(loading @ squares, loading @ found.freedom, SHARPNESS[place])
            variations[place], shift, more = self.model.learn(evidence, last, least[place])
            change = self.model.on_triangles(variations[place].logs - last.logs) + shift
            squares *= np.exp(np.outer(loading, SHARPNESS[place] * change))
            level, gain = level + shift * (loading[0] - loading[1]), gain + more
        return Hyperparameters(theta.spectrum, tuple(variations)), level, gain

    def _improved(
        self,
        theta: Hyperparameters,
        found: Slopes,
        step: Floats,
        goal: Hyperparameters,
        level: float,
    ) -> tuple[Hyperparameters, Found] | None:
        """The first that is better, of the whole move and ever shorter ones."""
        for failures in range(MAX_FAILURES + 1):
            share, pairs = SHORTENING**failures, zip(theta.variations, goal.variations, strict=True)
            trial = Hyperparameters(
                self._likelihood.moved(theta.spectrum.scaled(np.exp(share * level)), share * step),
                tuple(_between(*pair, share) for pair in pairs),
            )
            try:
                result = self._evaluate(trial)
            except SingularError:
                continue
            if self._score(trial, result) < self._score(theta, found):
                return trial, result
        return None

    def _optimum(self, theta: Hyperparameters, found: Any, has_converged: bool) -> Optimum[Found]:
        score, logs = self._score(theta, found), theta.logs[self.model.corners]
        return Optimum(theta, found, score, self._likelihood.mesh, logs, has_converged)

    def guess(self, edf: float | None) -> Hyperparameters:
        """The starting spectrum, with about these degrees of freedom, and no variation."""
        return self.even(self._likelihood.start(edf))

    def assume(self, edf: float | None) -> Optimum[Found]:
        theta = self.guess(edf)
        return self._optimum(theta, self._evaluate(theta), True)

    def scaled(self, spectrum: Spectrum) -> Hyperparameters:
        """With only the variation that scales signal and noise alike, which changes no fit."""
        theta = self.even(spectrum)
        return self._varied(theta, self._evaluate(theta), 1)[0]

    def vary(self, theta: Hyperparameters) -> Optimum[Found]:
        """The spectrum keeps its shape."""
        found, still = self._evaluate(theta), np.zeros(theta.spectrum.length)
        for _ in range(VARYING_ROUNDS):
            goal, level, gain = self._varied(theta, found)
            better = gain > _negligible(found) and self._improved(theta, found, still, goal, level)
            if not better:
                break
            gained, (theta, found) = self._score(theta, found) - self._score(*better), better
            if gained < VARYING_GAIN * found.freedom.sum():
                break
        return self._optimum(theta, found, True)

    def run(
        self,
        earlier: Optimum[Slopes] | Hyperparameters | Spectrum | None = None,
        rounds: int | None = None,
        varies: bool = True,
    ) -> Optimum[Found]:
        """From what was learned elsewhere, if anything. Raises SingularError if that has no fit."""
        theta = earlier if isinstance(earlier, Hyperparameters) else self._start(earlier)
        found = self._evaluate(theta)
        theta, is_settled = self._assessed(theta, found), isinstance(earlier, Optimum)
        for _ in range(rounds or MAX_ROUNDS):
            step, gain = _newton_step(found, *self._likelihood.step_limits(theta.spectrum, found))
            negligible = _negligible(found)
            is_settled = is_settled or gain < 1 + SETTLED_SHARE * found.edf.sum()
            goal, level, more = (
                self._varied(theta, found) if varies and is_settled else (theta, 0, 0)
            )
            if more < negligible:
                varies = varies and not (is_settled and more == 0)
                goal, level, more = theta, 0, 0
            better = gain + more > negligible and self._improved(theta, found, step, goal, level)
            if not better and more and gain > negligible:
                better, varies = self._improved(theta, found, step, theta, 0), False
            if not better:
                return self._optimum(theta, found, True)
            gained = self._score(theta, found) - self._score(*better)
            theta, found = self._assessed(*better), better[1]
            if gained < negligible and is_settled:
                return self._optimum(theta, found, True)
        return self._optimum(theta, found, False)
