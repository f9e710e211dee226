"""The replicates of the wild bootstrap, and the standard errors and bands that they give."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._data.reader import Reader
from .._data.rows import Data
from .._data.sources import Source, open_source
from .._model.predictor import Predictor
from .._util.arrays import Floats, blanked
from .._util.caching import memoised
from .._util.imports import LateModule
from .._util.threads import serial_blas
from .bands import beyond_splines, check_level, in_blocks, largest_ratios, limits, normal_quantile
from .posterior import MIN_RESIDUAL_DF, Posterior

# A draw of the bias needs fewer digits than a fit.
BIAS_TOLERANCE = 1e-6
# Keeps a product such as 0.95 × 20 from being rounded up to the next whole number.
RANK_ROUNDING = 1e-9
# A replicate that makes up all of a point's spread is divided by this, in place of zero.
LEAST_REMAINDER = 1e-12
# A thin plate's kernel spans about 2 (n - edf) / edf residuals. They set about 0.7 of the variance
# at a point, which by Satterthwaite's rule doubles the degrees of freedom.
SCALE_DF = 4

_special = LateModule("scipy.special")


@dataclass(frozen=True)
class Replicates:
    """`deviations` has, for each column of y, the refits less their mean."""

    fitted: Posterior
    reader: Reader
    deviations: list[Predictor]
    seed: int
    threads: int

    @property
    def count(self) -> int:
        return self.deviations[0].n_columns

    def moments(self, draws: list[Predictor], data: Data) -> tuple[Floats, Floats]:
        """(n, columns) η, and the root mean squares of each column's draws."""
        eta, squares = self.fitted.link(data, self.threads), np.empty((len(data), len(draws)))
        for column, functions in enumerate(draws):
            for rows, values in in_blocks(functions, data, self.threads):
                squares[rows, column] = np.einsum("nb,nb->n", values, values)
        return eta, blanked(np.sqrt(squares / self.count), eta)

    def source(self, X: ArrayLike) -> Source:
        return open_source(self.reader, X, None, None, self.threads)

    @memoised
    def errors(self) -> list[Predictor]:
        """Draws of the fit's whole error: the replicates' noise, and the bias of smoothing.

        With A = G + λP, the bias has the posterior covariance σ²A⁻¹λPA⁻¹.
        """
        fitted, rng = self.fitted, np.random.default_rng(self.seed)
        edf, scale = fitted.goodness(self.threads).edf, fitted.scale(self.threads)
        # Residuals are smaller than errors, by √((n - edf) / n).
        inflation = np.sqrt(fitted.counts / np.maximum(fitted.counts - edf, MIN_RESIDUAL_DF))
        errors = list(self.deviations)
        with serial_blas:
            for solved in fitted.solutions(self.threads):
                equations, columns = solved.equations, solved.equations.statistics.columns
                forces = equations.system.energy_noise(rng, self.count)
                forces *= np.sqrt(solved.penalty * fitted.redundancy[columns[0]])
                forces = np.pad(forces, [(0, len(equations.active)), (0, 0)])
                bias = Predictor.of(equations, solved.solve(forces, BIAS_TOLERANCE), 0.0)
                for c in columns:
                    pairs = zip(errors[c].arrays(), bias.arrays(), strict=True)
                    errors[c] = bias.with_arrays(
                        *(inflation[c] * a + scale[c] * b for a, b in pairs)
                    )
        return errors

    def simultaneous_quantiles(self, source: Source, scale: Floats, level: float) -> Floats:
        """For each column, the multiple of `scale` that holds an error at all the points."""
        rank = int(np.ceil(level * (self.count + 1) - RANK_ROUNDING))
        quantiles = np.empty(len(self.errors))
        for column, errors in enumerate(self.errors):
            squares = largest_ratios(errors, scale[:, column], source, self.threads) ** 2
            # The fit's error has no part in the scale, so each replicate's part is taken out too.
            squares *= (self.count - 1) / np.maximum(self.count - squares, LEAST_REMAINDER)
            quantiles[column] = max(np.sqrt(np.sort(squares)[rank - 1]), normal_quantile(level))
        # The scale at a point rests on few residuals, which fattens the far tails like a t's.
        edf = self.fitted.goodness(self.threads).edf
        freedom = np.maximum(SCALE_DF * (self.fitted.counts - edf) / edf, 1)
        return -_special.stdtrit(freedom, _special.ndtr(-quantiles))


class Bootstrap:
    """The replicates of a fit, as `SphericalSmoother.bootstrap` returns them.

    Parameters
    ----------
    replicates : object
        What that method computed. Nothing else makes one.
    """

    def __init__(self, replicates: Replicates) -> None:
        self._replicates = replicates

    @property
    def n_boot(self) -> int:
        """The number of replicates."""
        return self._replicates.count

    def standard_error(self, points: ArrayLike) -> Floats:
        """Give the standard deviation of the replicates, as in the paper's Algorithm 1.

        That is the fit's sampling error, without the bias of smoothing.

        Parameters
        ----------
        points : array_like of shape (n, 2) or (n, 3)
            Longitude and latitude in degrees, or Cartesian points on one sphere. A model with
            terms needs their columns too, as for `predict`.

        Returns
        -------
        ndarray of shape (n,) or (n, k)
            NaN wherever the fit is.
        """
        replicates, link = self._replicates, self._replicates.fitted.model.family.link
        eta, spread = replicates.source(points).gather(
            partial(replicates.moments, replicates.deviations)
        )
        return replicates.fitted.shaped(spread * link.slope(eta))

    def band(
        self, points: ArrayLike, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Floats, Floats]:
        r"""Give a confidence band for the signal that allows for uneven noise.

        Replicates show the noise in a fit but not the bias of smoothing. So each gets a draw of
        that bias, with the covariance :math:`\sigma^2 A^{-1} \lambda P A^{-1}`, where
        :math:`A = B^T W B + \lambda P`.

        Parameters
        ----------
        points : array_like of shape (n, 2) or (n, 3)
            Longitude and latitude in degrees, or Cartesian points on one sphere. A model with
            terms needs their columns too, as for `predict`.
        level : float, default 0.95
            The confidence, strictly between 0 and 1.
        simultaneous : bool, default False
            Whether the band is to hold at all the points at once. That takes at least
            ``level / (1 - level)`` replicates.

        Returns
        -------
        lower, upper : ndarray of shape (n,) or (n, k)
            NaN wherever the fit is.
        """
        replicates, level = self._replicates, check_level(level)
        fitted, source = replicates.fitted, replicates.source(points)
        least = int(np.ceil(level / (1 - level) - RANK_ROUNDING))
        if simultaneous and self.n_boot < least:
            raise ValueError(
                f"n_boot={self.n_boot} is too few replicates for a simultaneous band at level "
                f"{level}; use at least {least}"
            )
        eta, scale = source.gather(partial(replicates.moments, replicates.errors))
        quantile = (
            replicates.simultaneous_quantiles(source, scale, level)
            if simultaneous
            else normal_quantile(level)
        )
        if (beyond := beyond_splines(fitted, source, replicates.threads, False)).any():
            scale = np.hypot(scale, beyond * fitted.scale(replicates.threads))
        scale *= quantile
        return limits(fitted, eta, scale)


def replicates_of(bootstrap: Bootstrap) -> Replicates:
    return bootstrap._replicates
