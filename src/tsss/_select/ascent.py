"""Maximises the likelihood in one space, over a spectrum and the variation of signal and noise.

Each round takes a bounded Newton step in the spectrum and refits the variations. The likelihood
itself then accepts that, or shortens it.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._geometry.points import Points, normalised
from .._geometry.triangulation import Triangulation
from .._model.learned import HIDDEN, PRECISION, REACH, STIFFNESS, LearnedEnergy
from .._model.spectra import THIN_PLATE, Spectrum, strength_for
from .._solve import SingularError
from .._util.arrays import Floats
from .._util.imports import LateModule
from .._util.messages import Advance
from ..space import SplineSpace
from .likelihood import Evaluation, Likelihood
from .variation import Evidence, Variation, VariationModel

MAX_ROUNDS = 30
# A round must promise to gain this much in -2 log likelihood, plus this share of the degrees of
# freedom.
NEGLIGIBLE, NEGLIGIBLE_SHARE = 0.05, 2e-3
# Variation is first learned once the spectrum promises less than this share of them.
SETTLED_SHARE = 0.05
# A step that fails is shortened by this factor, at most this often.
SHORTENING, MAX_FAILURES = 0.35, 2
# This share of its diagonal is added to the information, which may be singular.
DAMPING = 1e-6
# Corners are looked up this far towards their triangle's centre, so on its side of a barrier.
INSET = 1e-3
# Splines carry the whole variance of waves up to about this share of their finest L.
FAITHFUL_SHARE = 1 / 3
# What each variation adds to log τ and to log ω. The first scales signal and noise alike.
LOADINGS = np.array([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])
# The information about each, as a share of its expected squares. Waves that the fit only partly
# follows tell less of τ than their degrees of freedom suggest.
SHARPNESS = (1.0, 0.7, 1.0)
# Real data have heavier tails than the likelihood assumes, and it would follow single outliers. So
# each variation's tension is at least this much for each point, within these limits.
TENSION_PER_POINT, LEAST_TENSIONS = np.array([1, 0.5, 1]) / 1300, ([3, 2, 6], [12, 6, 24])

_optimize = LateModule("scipy.optimize")


@dataclass(frozen=True)
class Hypothesis:
    """A spectrum at λ = 1, and a variation for each of the LOADINGS."""

    spectrum: Spectrum
    variations: tuple[Variation, ...]

    @property
    def logs(self) -> Floats:
        """(vertices, variations)."""
        return np.column_stack([variation.logs for variation in self.variations])


@dataclass(frozen=True)
class Learned:
    """The best hypothesis that was found in a space.

    Attributes
    ----------
    score : float
        -2 log marginal likelihood, which compares spaces and kinds of spectrum.
    corner_logs : (triangles, 3, variations) array
    energy, penalty
        The hypothesis as the estimator uses it.
    """

    space: SplineSpace
    hypothesis: Hypothesis
    found: Evaluation
    score: float
    corner_logs: Floats
    energy: LearnedEnergy
    penalty: float
    has_converged: bool


def _newton_step(found: Evaluation, low: Floats, high: Floats) -> tuple[Floats, float]:
    """The quadratic model's best step within the limits, and the gain that it promises."""
    width = high - low
    slopes, information = found.slopes * width, found.information * np.outer(width, width)
    values, vectors = np.linalg.eigh(information + DAMPING * np.diag(information.diagonal()))
    roots = np.sqrt(np.maximum(values, 0) + DAMPING * NEGLIGIBLE)
    matrix, target = roots[:, None] * vectors.T, -(vectors.T @ slopes) / roots
    step = _optimize.lsq_linear(matrix, target, (low / width, high / width), "bvls").x
    return np.clip(step * width, low, high), float(-slopes @ step - step @ information @ step / 2)


def _between(start: Variation, end: Variation, share: float) -> Variation:
    own = start if end.tension is None and share < 1 else end
    return replace(own, logs=start.logs + share * (end.logs - start.logs))


def _inset_corners(mesh: Triangulation) -> Points:
    corners = mesh.vertices[mesh.triangles] + INSET * mesh.centres[:, None]
    return Points(normalised(corners.reshape(-1, 3)))


class Ascent:
    def __init__(self, likelihood: Likelihood, advance: Advance) -> None:
        self._likelihood, self._advance = likelihood, advance
        self._model = VariationModel(likelihood.mesh, likelihood.threads)

    def _start(self, earlier: Learned | None) -> Hypothesis:
        likelihood, model = self._likelihood, self._model
        if earlier is None:
            return Hypothesis(likelihood.start(), (model.even(),) * len(LOADINGS))
        corners = _inset_corners(likelihood.mesh)
        logs = earlier.found.surface.mesh.interpolate(earlier.corner_logs, corners)
        logs = np.array([model.from_corners(own) for own in logs.T])
        stiffness, precision = logs.mean(axis=1) @ LOADINGS
        spectrum = earlier.hypothesis.spectrum.scaled(np.exp(stiffness - precision))
        pairs = zip(logs, earlier.hypothesis.variations, strict=True)
        return Hypothesis(
            likelihood.moved(spectrum, np.zeros(spectrum.length)),
            tuple(Variation(own - own.mean(), last.tension) for own, last in pairs),
        )

    def _evaluate(self, own: Hypothesis) -> Evaluation:
        self._advance(1)
        local = np.exp(self._model.on_triangles(own.logs @ LOADINGS))
        found = self._likelihood.evaluate(own.spectrum, *local.T)
        if not np.isfinite([found.loss, found.slopes.sum(), found.information.sum()]).all():
            raise SingularError("the likelihood overflows")
        return found

    def _score(self, own: Hypothesis, found: Evaluation) -> float:
        return found.loss + sum(map(self._model.cost, own.variations))

    def _assessed(self, own: Hypothesis, found: Evaluation) -> Hypothesis:
        evidence = map(Evidence, LOADINGS @ found.squares, LOADINGS @ found.freedom, SHARPNESS)
        return replace(own, variations=tuple(map(self._model.assessed, own.variations, evidence)))

    def _varied(self, own: Hypothesis, found: Evaluation) -> tuple[Hypothesis, float, float]:
        """With new variations; the logarithm of the factor on its spectrum; and the gain."""
        variations, squares, level, gain = list(own.variations), found.squares.copy(), 0.0, 0.0
        least = np.clip(self._likelihood.counts.sum() * TENSION_PER_POINT, *LEAST_TENSIONS)
        for place, loading in enumerate(LOADINGS):
            if loading[0] and not self._likelihood.has_stiffness:
                continue
            last, evidence = (
                variations[place],
                Evidence(loading @ squares, loading @ found.freedom, SHARPNESS[place]),
            )
            variations[place], shift, more = self._model.learn(evidence, last, least[place])
            change = self._model.on_triangles(variations[place].logs - last.logs) + shift
            squares *= np.exp(np.outer(loading, SHARPNESS[place] * change))
            level, gain = level + shift * (loading[0] - loading[1]), gain + more
        return Hypothesis(own.spectrum, tuple(variations)), level, gain

    def _improved(
        self, own: Hypothesis, found: Evaluation, step: Floats, goal: Hypothesis, level: float
    ) -> tuple[Hypothesis, Evaluation] | None:
        """The first that is better, of the whole move and ever shorter ones."""
        for failures in range(MAX_FAILURES + 1):
            share, pairs = SHORTENING**failures, zip(own.variations, goal.variations, strict=True)
            trial = Hypothesis(
                self._likelihood.moved(own.spectrum.scaled(np.exp(share * level)), share * step),
                tuple(_between(*pair, share) for pair in pairs),
            )
            try:
                result = self._evaluate(trial)
            except SingularError:
                continue
            if self._score(trial, result) < self._score(own, found):
                return trial, result
        return None

    def assume(self, edf: float | None) -> Learned:
        """The starting spectrum, with about these degrees of freedom, and no variation."""
        own = Hypothesis(self._likelihood.start(edf), (self._model.even(),) * len(LOADINGS))
        learned = self._learned(own, self._evaluate(own), True)
        return replace(learned, energy=replace(learned.energy, is_guess=True))

    def run(self, earlier: Learned | None = None, rounds: int | None = None) -> Learned:
        """From what another space learned, if anything. Raises SingularError if that has no fit."""
        own = self._start(earlier)
        found = self._evaluate(own)
        own, has_converged, is_settled = self._assessed(own, found), False, earlier is not None
        varies = True
        for _ in range(rounds or MAX_ROUNDS):
            step, gain = _newton_step(found, *self._likelihood.step_limits(own.spectrum, found))
            edf = found.edf.sum()
            negligible = NEGLIGIBLE + NEGLIGIBLE_SHARE * edf
            is_settled = is_settled or gain < 1 + SETTLED_SHARE * edf
            goal, level, more = self._varied(own, found) if varies and is_settled else (own, 0, 0)
            if more < negligible:
                goal, level, more = own, 0, 0
            better = gain + more > negligible and self._improved(own, found, step, goal, level)
            if not better and more and gain > negligible:
                better, varies = self._improved(own, found, step, own, 0), False
            if not better:
                has_converged = True
                break
            gained = self._score(own, found) - self._score(*better)
            own, found = self._assessed(*better), better[1]
            if gained < negligible and is_settled:
                has_converged = True
                break
        return self._learned(own, found, has_converged)

    def _learned(self, own: Hypothesis, found: Evaluation, has_converged: bool) -> Learned:
        """ω is scaled so that σ is the noise's root mean square, and λ suits a thin plate too."""
        likelihood, model = self._likelihood, self._model
        counts, areas, finest = likelihood.counts, likelihood.mesh.areas, likelihood.finest
        stiffness, precision = model.on_triangles(own.logs @ LOADINGS).T
        typical = np.average(stiffness, weights=counts)
        noise = np.log(np.average(np.exp(-precision), weights=counts))
        density = likelihood.weights / areas * np.exp(precision - stiffness)
        edf = areas @ own.spectrum.modes_passed(density, finest)
        penalty = strength_for(THIN_PLATE, likelihood.weights, areas, finest, float(edf))
        logs = np.empty((len(own.logs), 4))
        logs[:, [STIFFNESS, PRECISION]] = own.logs @ LOADINGS + [-typical, noise]
        logs[:, REACH] = model.spread(np.log(finest), counts)
        hidden = np.maximum(FAITHFUL_SHARE * finest, 4 * np.pi * counts / areas)
        logs[:, HIDDEN] = model.spread(np.log(hidden), counts)
        spectrum = own.spectrum.scaled(np.exp(typical + noise) / penalty)
        return Learned(
            likelihood.space,
            own,
            found,
            self._score(own, found),
            own.logs[model.corners],
            LearnedEnergy(spectrum, likelihood.space.mesh, logs[model.corners]),
            penalty,
            has_converged,
        )
