"""Chooses the smoothing for noise of a known width, by Mallows' Cp on draws of such noise.

For a linear fit H and noise z of variance v, |y - Hy|² + 2v z·Hz is on average the fit's squared
error plus a constant. Light fits show v: it is the least ratio of the data's detail to the draws'.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model.correlation import correlated_draws
from ..._model.energy import Energy
from ..._model.operator import Operator
from ..._model.priors.width import FWHM_PER_SCALE, THIN_PLATE, Shape
from ..._solve import SolveError
from ..._util.arrays import TINY, Floats
from ...space import SplineSpace
from ..mesh.sampling import Sampling
from ..settings import Settings
from .choice import unscored_table

# So many draws have the stated width, and as many are this much wider. Estimators of smoothness
# read about a tenth short of a kernel's width, and the variance is sensitive to that.
DRAWS, WIDER = 6, 1.25
# White draws take the place of the wider ones if the data's finest band is this many times as
# strong as the next, beside the stated noise. A little white noise does no harm.
WHITER = 3.0
# Widths rise by this factor from this share of the noise's, or of the points' spacing if that is
# more, up to this many radians. So many of the first show the variance.
STEP, FIRST, WIDEST, LIGHT_FITS = 1.5, 0.8, 3.0, 4
# A band's variance is raised by this many of its standard errors, as the least of them is taken.
DOUBT = 0.5
# A signal's share of a band is taken to be this times its rise to the next, and this share
# of the band anyway.
LEAK, SLACK = 0.5, 0.04
# A rough signal has power in every band. These laws are tried for it, and it may account for this
# share of the least ratio.
POWERS, MOST_ROUGH = (2, 2.5, 3, 3.5, 4, 5, 6, 8), 0.2
# Beside the thin plate: filters that fall more steeply, and ever more gently. They start from its
# width, in steps of this factor.
STEEPER: list[Shape] = [(0.0, 0.1, 1.0)]
GENTLER: list[Shape] = [(1.0, 0.5, 0.3), (1.0, 0.1, 0.0)]
FINE_STEP = 1.25
# Columns with penalties of their own choose among those this factor apart.
COLUMN_STEP = 10**0.25
# Signal that is as fine as the noise passes for noise. The errors allow for this share of the
# noise's variance, or of the signal's if that is less.
HIDDEN_OF_NOISE, HIDDEN_OF_SIGNAL = 0.08, 0.25


@dataclass(frozen=True)
class Trial:
    """`residuals` has the mean square of each column's, and `passed` each draw's mean of z·Hz.

    The shape is None for the prior that was given.
    """

    space: SplineSpace
    energy: Energy
    penalty: float
    width: float
    shape: Shape | None
    residuals: Floats
    passed: Floats


def _beside_power_law(ratios: Floats, noise: Floats, widths: Floats, spacing: float) -> Floats:
    """Each column's variance, if its bands hold that noise and a signal whose power falls as k⁻ᵃ.

    `ratios` is (bands, columns), and `noise` has each band's power at a variance of 1.
    """
    waves = np.geomspace(0.1 / widths[-1], np.pi / (spacing or widths[0]), 200)
    passed = 1 / (1 + np.outer(widths / FWHM_PER_SCALE, waves) ** 4)
    responses = np.diff(passed, axis=0, prepend=1) ** 2
    variances, misfits = [], []
    for power in POWERS:
        signal = responses @ (waves * widths[0]) ** (2 - power) / noise
        design = (
            np.column_stack([np.ones(len(signal)), signal / signal.max()]) / ratios.T[..., None]
        )
        sizes = np.linalg.pinv(design).sum(axis=2)
        variances.append(sizes[:, 0])
        misfits.append(np.sum((np.einsum("kbj,kj->kb", design, sizes) - 1) ** 2, axis=1))
    return np.choose(np.argmin(misfits, axis=0), variances)


class NoiseSearch:
    """For (points, columns) values with none missing. Means over the points are weighted.

    The noise's variance is taken to be at `most` so large. Values that were divided by a column
    have the noise's `signs` turned with it.
    """

    def __init__(
        self,
        settings: Settings,
        sampling: Sampling,
        values: Floats,
        noise_fwhm: float,
        most: float,
        signs: Floats | float = 1.0,
    ) -> None:
        self._settings, self._sampling, self._noise_fwhm = settings, sampling, noise_fwhm
        weights = np.ones(len(values)) if sampling.weights is None else sampling.weights[:, 0]
        self._count, self._shares = values.shape[1], weights / len(values)
        places, seed, self._is_turned = sampling.places, settings.seed, bool(np.ptp(signs))
        stated = correlated_draws(places, noise_fwhm, DRAWS, seed, settings.threads)
        other: Floats
        for is_white in (False, True):
            if is_white:
                other = np.random.default_rng(seed + 1).standard_normal(stated.shape)
            else:
                other = correlated_draws(places, WIDER * noise_fwhm, DRAWS, seed, settings.threads)
            draws = np.hstack([stated, other]) * (signs / np.sqrt(weights))[:, None]
            self._both = np.column_stack([values, draws])
            self._trials: list[Trial] = []
            variance, self._mixture, excess = self._noise(is_white)
            if excess < WHITER:
                break
        self._variance = np.minimum(variance, most)

    def _operator(self, space: SplineSpace, energy: Energy, penalty: float) -> Operator:
        model, sampling = self._settings.model.with_energy(energy), self._sampling
        return Operator(space, model, penalty, sampling.points, sampling.weights, sampling.threads)

    def _try(
        self, space: SplineSpace, energy: Energy, penalty: float, width: float, shape: Shape | None
    ) -> Floats:
        """Notes the trial, and gives the fit of the values and the draws."""
        fit, k = self._operator(space, energy, penalty).apply(self._both), self._count
        residuals = self._shares @ (self._both[:, :k] - fit[:, :k]) ** 2
        passed = self._shares @ (self._both[:, k:] * fit[:, k:])
        self._trials.append(Trial(space, energy, penalty, width, shape, residuals, passed))
        return fit

    def _fit(
        self,
        width: float,
        shape: Shape | None = THIN_PLATE,
        is_set: bool = False,
        penalty: float | None = None,
    ) -> Floats:
        """By default at the penalty that gives a thin plate this width."""
        settings, sampling, prior = self._settings, self._sampling, self._settings.model.prior
        if shape is None and settings.mesh is None and prior.dense_mesh:
            settings = replace(settings, mesh=prior.dense_mesh)
        space = sampling.space(settings, width)
        density = sampling.density(space, width)
        energy, usual = density.energy(width, self._noise_fwhm, shape or THIN_PLATE, is_set)
        energy = energy if shape else replace(energy, prior=prior)
        return self._try(space, energy, usual if penalty is None else penalty, width, shape)

    def _noise(self, is_white: bool) -> tuple[Floats, Floats, float]:
        """Each column's variance; the weights of the draws that are most like its noise; and the
        ratio of the finest band to the next, beside those draws."""
        width, last, bands = FIRST * max(self._noise_fwhm, self._sampling.spacing), self._both, []
        for _ in range(LIGHT_FITS):
            fit = self._fit(width)
            bands.append(self._shares @ (last - fit) ** 2)
            width, last = STEP * width, fit
        data, draws = np.hsplit(np.array(bands) + TINY, [self._count])
        # The least share of wider noise with which the finest band is not short of the next, or
        # of white noise with which it does not exceed it.
        for share in np.linspace(0, 1, 21):
            mixture = np.repeat([1 - share, share], DRAWS) / DRAWS
            ratios = data / (draws @ mixture)[:, None]
            first, second, third = np.median(ratios / ratios[1], axis=1)[:3]
            short = second - LEAK * max(third - second, 0) - SLACK
            if first <= second if is_white else first >= short:
                break
        # A band with few degrees of freedom could be low by chance.
        chance = np.std(draws[:, :DRAWS], axis=1, ddof=1) / draws[:, :DRAWS].mean(axis=1)
        least = np.min(ratios * (1 - SLACK + DOUBT * chance[:, None]), axis=0)
        widths = np.array([trial.width for trial in self._trials])
        rest = _beside_power_law(ratios, draws @ mixture, widths, self._sampling.spacing)
        return np.clip(rest, (1 - MOST_ROUGH) * least, least), mixture, float(first / second)

    def _scores(self, trial: Trial) -> Floats:
        """Each column's squared error, over the variance of its noise."""
        return trial.residuals / self._variance + 2 * trial.passed @ self._mixture - 1

    def _score(self, trial: Trial) -> float:
        return float(np.mean(self._scores(trial)))

    def _descend(self, shape: Shape | None, start: float, step: float) -> Trial:
        """Among widths a step apart, and then at the foot of a parabola through the best three."""
        tried = {
            round(np.log(t.width / start) / np.log(step)): t
            for t in self._trials
            if t.shape == shape
        }
        least = self._trials[0].width

        def score(place: int) -> float:
            if place not in tried:
                if not least <= start * step**place <= WIDEST:
                    return np.inf
                self._fit(start * step**place, shape)
                tried[place] = self._trials[-1]
            return self._score(tried[place])

        best = min(tried or [0], key=score)
        while (better := min((best, best + 1, best - 1), key=score)) != best:
            best = better
        below, middle, above = map(score, (best - 1, best, best + 1))
        if np.isfinite(curvature := below - 2 * middle + above) and curvature > 0:
            self._fit(start * step ** (best + (below - above) / (2 * curvature)), shape)
        return min((t for t in self._trials if t.shape == shape), key=self._score)

    def _among(self, penalties: Floats, shape: Shape | None) -> Trial:
        first, known = self._trials[0], len(self._trials)
        for penalty in penalties.tolist():
            width = np.clip(first.width * (penalty / first.penalty) ** 0.25, first.width, WIDEST)
            try:
                self._fit(float(width), shape, penalty=penalty)
            except SolveError:
                if penalty == penalties[-1] and len(self._trials) == known:
                    raise
        self._trials = self._trials[known:]
        return min(self._trials, key=self._score)

    def best(self) -> Trial:
        """Of those that the settings allow."""
        settings = self._settings
        is_given = not (settings.learns or settings.model.energy.is_default)
        if settings.penalties is None:
            if is_given:
                return self._descend(None, self._trials[0].width, STEP)
            return self._best_filter(settings.learns)
        shape = self._best_filter(True).shape if settings.learns else THIN_PLATE
        return self._among(settings.penalties, None if is_given else shape)

    def finest_space(self, best: Trial) -> SplineSpace:
        """That any column would choose by itself."""
        trials = [trial for trial in self._trials if trial.shape == best.shape]
        chosen = np.argmin(list(map(self._scores, trials)), axis=0)
        return min((trials[at] for at in chosen), key=lambda trial: trial.width).space

    def each_column(
        self, space: SplineSpace, energy: Energy, start: float
    ) -> tuple[Floats, Floats, Floats]:
        """The best penalty of each, and the redundancy and the noise's size that go with it."""
        listed, tried = self._settings.penalties, {}

        def scores(penalty: float) -> Floats:
            if penalty not in tried:
                self._try(space, energy, penalty, 0.0, None)
                tried[penalty] = self._trials[-1]
            return self._scores(tried[penalty])

        least, most = self._trials[0].penalty * (np.array([1, WIDEST / self._trials[0].width]) ** 4)
        penalties = [start] if listed is None else listed.tolist()
        while True:
            best = np.array(penalties)[np.argmin(list(map(scores, penalties)), axis=0)]
            lower = [penalties[0] / COLUMN_STEP] * bool(least < best.min() == penalties[0])
            higher = [penalties[-1] * COLUMN_STEP] * bool(most > best.max() == penalties[-1])
            if listed is not None or not (lower or higher):
                break
            penalties = lower + penalties + higher
        redundancy = {p: self.energy_of(tried[p]).noise.redundancy for p in set(best.tolist())}
        return best, np.array([redundancy[p] for p in best.tolist()]), np.sqrt(self._variance)

    def _best_filter(self, learns_shape: bool) -> Trial:
        best = self._descend(THIN_PLATE, self._trials[0].width, STEP)
        for shapes in (STEEPER, GENTLER) if learns_shape else ():
            for shape in shapes:
                other = self._descend(shape, best.width, FINE_STEP)
                if self._score(other) >= self._score(best):
                    break
                best = other
            if best.shape != THIN_PLATE:
                break
        return best

    def at(self, width: float) -> Trial:
        self._fit(width, is_set=True)
        return self._trials[-1]

    def energy_of(self, trial: Trial) -> Energy:
        """With what turns the errors for independent noise into those for this.

        Were the filter the best for the signal, its squared error would be v z·Hz on average.
        """
        operator, k = self._operator(trial.space, trial.energy, trial.penalty), self._count
        count, edf, weights = len(self._shares), operator.factor.edf(), operator.weights
        fit = operator.apply(self._both)
        squares = (weights * operator.precision) @ (self._both[:, :k] - fit[:, :k]) ** 2
        seen = squares / max(count - edf, TINY) + TINY
        passed = (weights * operator.precision) @ (self._both[:, k:] * fit[:, k:]) @ self._mixture
        signal = np.median(np.var(fit[:, :k], axis=0) / self._variance)
        hidden = min(HIDDEN_OF_NOISE / weights.mean(), HIDDEN_OF_SIGNAL * signal)
        ratio = float(np.sqrt(np.median(self._variance / seen)))
        redundancy = float(max(passed / edf, 1))
        if self._is_turned:  # Signs that change from row to row whiten the noise, which hides less.
            hidden *= (1 - 1 / redundancy) ** 2
        return trial.energy.with_noise(redundancy=redundancy, ratio=ratio, hidden=float(hidden))

    def table(self, chosen: Trial) -> NDArray[Any]:
        table = np.concatenate(
            [unscored_table(t.space, np.array([t.penalty])) for t in self._trials]
        )
        table["score"] = list(map(self._score, self._trials))
        table["chosen"] = [trial is chosen for trial in self._trials]
        return table
