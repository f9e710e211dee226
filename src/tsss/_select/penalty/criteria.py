"""The criteria by which a penalty is chosen. All results are (penalties, columns) arrays."""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import ClassVar

import numpy as np

from ..._util.arrays import Floats
from .path import PenaltyPath

# The default is REML below this many points, where GCV now and then interpolates the noise, and
# local GCV from there on, where REML smooths too little or too much. See benchmarks/criteria.py.
GCV_MIN_POINTS = 300
# With fewer residual degrees of freedom than this, GCV is the ratio of two rounding errors.
GCV_MIN_RESIDUAL_DF = 1e-3
# REML's quadrature takes steps of at most a decade. The excess spares steps of exactly one.
MAX_QUADRATURE_STEP = 1.01
# Degrees of freedom and their changes are raised to this before a logarithm or a division.
NEGLIGIBLE_DF = 1e-9
# The correction of a step's area for curvature is trusted up to this size, as a logarithm.
MAX_CURVATURE_CORRECTION = 0.5


class Criterion(ABC):
    """Scores the trials of a path. Lower is better."""

    name: ClassVar[str]
    uses_folds: ClassVar[bool] = False
    is_defined_at_zero: ClassVar[bool] = True

    @abstractmethod
    def losses(self, path: PenaltyPath) -> Floats:
        """In units of -2 log likelihood, so that they add over columns."""

    def prediction_errors(self, path: PenaltyPath) -> Floats:
        """The mean squared errors by which spaces are compared: by default, local GCV's."""
        return path.along(lambda trial: trial.leave_out_squares) / path.n

    def supporting_penalties(self, candidates: Floats) -> list[float]:
        """Those that must be tried too, before the sorted candidates can be scored."""
        return []

    def scores(self, path: PenaltyPath, per_column: bool) -> Floats:
        """The criterion on its usual scale: by default an error, or the columns' geometric mean."""
        losses = self.losses(path)
        return np.exp(losses / path.n if per_column else losses.sum(axis=1) / path.n.sum())


class CrossValidation(Criterion):
    """Σ w (y - s)² / Σ w over the held-out points of all the splits."""

    name = "cv"
    uses_folds = True

    def prediction_errors(self, path: PenaltyPath) -> Floats:
        return path.along(lambda trial: trial.deviance) / path.held_out_weight

    def losses(self, path: PenaltyPath) -> Floats:
        return path.n * np.log(self.prediction_errors(path))


class GCV(Criterion):
    """n D / (n - edf)², for the deviance D."""

    name = "gcv"

    def losses(self, path: PenaltyPath) -> Floats:
        left = path.n - path.along(lambda trial: trial.edf)
        errors = path.n * path.along(lambda trial: trial.deviance)
        errors /= np.maximum(left, GCV_MIN_RESIDUAL_DF) ** 2
        return path.n * np.log(np.where(left > GCV_MIN_RESIDUAL_DF, errors, np.inf))


class LocalGCV(Criterion):
    """Σ w r² / (1 - h)² / n, with h the mean leverage in each point's own triangle.

    GCV takes h over all points, and so flatters a fit that interpolates where data are sparse.
    This comes close to leaving one point out, and still needs only the sums.
    """

    name = "local gcv"

    def losses(self, path: PenaltyPath) -> Floats:
        return path.n * np.log(self.prediction_errors(path))


class REML(Criterion):
    """(n - q) log (D + λ xᵀPx) + log |G + λP| - log |λP|₊, with q functions without energy.

    That is -2 × the restricted log likelihood, up to a constant. The constant depends on the
    space, so REML does not compare spaces.
    """

    name = "reml"
    is_defined_at_zero = False

    def losses(self, path: PenaltyPath) -> Floats:
        null = path.along(lambda trial: trial.null_dimension)
        penalised = path.along(lambda trial: trial.deviance + trial.roughness)
        fit = path.fit_loss(penalised, np.maximum(path.n - null, 0))
        return fit + _log_determinants(path.penalties, path.along(lambda trial: trial.edf) - null)

    def supporting_penalties(self, candidates: Floats) -> list[float]:
        between: list[float] = []
        for low, high in pairwise(np.log10(candidates)):
            steps = int(np.ceil(high - low + 1 - MAX_QUADRATURE_STEP))
            between += [10**t for t in np.linspace(low, high, steps + 1)[1:-1]]
        return between

    def scores(self, path: PenaltyPath, per_column: bool) -> Floats:
        return self.losses(path) if per_column else self.losses(path).sum(axis=1)


def _log_determinants(penalties: Floats, penalised_df: Floats) -> Floats:
    """log |G + λP| - log |λP|₊, less its value at the largest penalty.

    Its slope in t = log λ is -(edf - q), which is close to a power of λ. Integrating that needs
    neither the rank of the constraints nor a factor of P. Over a step of width h, on which the
    logarithm of the slope has the mean m, the rise r and the second derivative c, the area is
    h exp(m) sinh(r/2) / (r/2) × exp(-c h² / 12).
    """
    t, logs = np.log(penalties)[:, None], np.log(np.maximum(penalised_df, NEGLIGIBLE_DF))
    width, rise = np.diff(t, axis=0), np.diff(logs, axis=0)
    half = np.maximum(np.abs(rise) / 2, NEGLIGIBLE_DF)
    areas = width * np.exp(logs[:-1] + rise / 2) * np.sinh(half) / half
    if len(t) > 2:
        bend = np.diff(rise / width, axis=0) / (width[1:] + width[:-1])
        bend = np.pad(bend, [(1, 1), (0, 0)], "reflect", reflect_type="odd")
        correction = (bend[1:] + bend[:-1]) * width**2 / 12
        areas *= np.exp(-np.clip(correction, -MAX_CURVATURE_CORRECTION, MAX_CURVATURE_CORRECTION))
    return np.vstack([np.cumsum(areas[::-1], axis=0)[::-1], np.zeros(logs.shape[1])])


# Those that the estimator's `criterion` can name, and all that a fit can report.
NAMED = {criterion.name: criterion for criterion in (CrossValidation(), GCV(), REML())}
MALLOWS = "cp"
REPORTED = (*NAMED, LocalGCV.name, MALLOWS)


def default_criterion(n_points: int) -> Criterion:
    return REML() if n_points < GCV_MIN_POINTS else LocalGCV()
