"""The wild bootstrap: the paper's Algorithm 1."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats
from .bands import check_level, in_blocks, largest_ratios, normal_quantile
from .coordinates import Points, as_points
from .data import Data, refuse_infinite
from .fitted import Fitted
from .moments import MAX_SUMS, Sums, add_rows
from .problem import Problem
from .runtime import serial_blas
from .spline import Spline

# Rows whose residuals are held at once, and numbers in the replicates' sums of one pass.
ROWS_AT_ONCE = 1 << 18
SUMS_AT_ONCE = 1 << 24
# The sums of the data passed must match those of the training data to this relative tolerance.
SAME_DATA = 1e-6
BIAS_TOLERANCE = 1e-6

Masker = Callable[[Points, Floats], Floats]


class Bootstrap:
    """The replicates of a fit, as `SphericalSmoother.bootstrap` returns them."""

    def __init__(self, fitted: Fitted, deviations: list[Spline], seed: int, threads: int) -> None:
        self._fitted, self._fit, self._deviations = fitted, fitted.spline, deviations
        self._seed, self._threads = seed, threads

    @property
    def n_boot(self) -> int:
        return self._deviations[0]._pieces.shape[2]

    def _spread(self, draws: list[Spline], points: Points) -> Floats:
        spread = np.empty((len(points), len(draws)))
        for column, spline in enumerate(draws):
            for rows, values in in_blocks(spline, points, self._threads):
                spread[rows, column] = np.einsum("nb,nb->n", values, values)
        return self._fitted.masked(points, np.sqrt(spread / self.n_boot))

    def standard_error(self, points: ArrayLike) -> Floats:
        """The standard deviation of the replicates at the points, as in the paper."""
        return self._fit._shaped(self._spread(self._deviations, as_points(points)))

    @cached_property
    def _errors(self) -> list[Spline]:
        """Draws of the fit's whole error: the replicates' noise, and the bias of smoothing."""
        fitted, rng = self._fitted, np.random.default_rng(self._seed)
        edf, sigma = fitted.statistics(self._threads).edf, fitted.sigma(self._threads)
        # Residuals are smaller than errors.
        inflation = np.sqrt(fitted.counts / np.maximum(fitted.counts - edf, 1e-4))
        errors = list(self._deviations)
        with serial_blas:
            for problem, factor in fitted.factors(self._threads):
                penalty = fitted.penalty[problem.sums.columns[0]]
                forces = np.sqrt(penalty) * problem.system.energy_noise(rng, self.n_boot)
                bias = problem.space._basis.coefficients(factor.solve(forces, BIAS_TOLERANCE))
                for c in problem.sums.columns:
                    pieces = inflation[c] * errors[c]._pieces + sigma[c] * bias
                    offset = inflation[c] * errors[c]._offset
                    errors[c] = Spline._from_pieces(fitted.space, pieces, offset, False)
        return errors

    def _studentised(self, quantiles: Floats) -> Floats:
        """The scale at a point rests on few residuals, which fattens the far tails like a t's.

        A thin plate's kernel spans about 2 (n - edf) / edf of them. They set about 0.7 of the
        variance, which by Satterthwaite's rule doubles the degrees of freedom.
        """
        from scipy.special import ndtr, stdtrit

        edf = self._fitted.statistics(self._threads).edf
        return -stdtrit(np.maximum(4 * (self._fitted.counts - edf) / edf, 1), ndtr(-quantiles))

    def band(
        self, points: ArrayLike, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Floats, Floats]:
        """The lower and upper limits of a confidence band for the signal.

        Replicates show the noise in a fit but not the bias of smoothing, so each gets a draw of
        that bias, with the posterior's covariance σ²A⁻¹λPA⁻¹ for A = BᵀWB + λP. A simultaneous
        band holds at all of `points` at once.
        """
        level, checked = check_level(level), as_points(points)
        rank = int(np.ceil(level * (self.n_boot + 1) - 1e-9))
        if simultaneous and rank > self.n_boot:
            raise ValueError(
                f"n_boot={self.n_boot} is too few replicates for a simultaneous band at level "
                f"{level}; use at least {int(np.ceil(level / (1 - level) - 1e-9))}"
            )
        scale = self._spread(self._errors, checked)
        quantiles = np.full(len(self._errors), normal_quantile(level))
        for column, errors in enumerate(self._errors if simultaneous else []):
            squares = largest_ratios(errors, scale[:, column], checked, self._threads) ** 2
            # The fit's error has no part in the scale, so each replicate's part is taken out too.
            squares *= (self.n_boot - 1) / np.maximum(self.n_boot - squares, 1e-12)
            quantiles[column] = max(np.sqrt(np.sort(squares)[rank - 1]), quantiles[column])
        if simultaneous:
            quantiles = self._studentised(quantiles)
        fit, width = self._fit._values(checked, self._threads), scale * quantiles
        return self._fit._shaped(fit - width), self._fit._shaped(fit + width)


def _not_training_data(detail: str) -> ValueError:
    return ValueError(
        f"X, y and sample_weight are not the training data: {detail}; the model keeps no copy, so "
        "pass bootstrap what was passed to fit"
    )


def _replicate_sums(
    fit: Spline, data: Data, mask: Masker, shift: float, draws: range, seed: int, threads: int
) -> Sums:
    """The sums of fit + δ × residual for one column of data. Draw 0 is the data themselves."""
    sums = Sums.zeros(fit.space, 1, np.full(len(draws), shift), np.arange(len(draws)))
    for start in range(0, len(data), ROWS_AT_ONCE):
        rows = data[start : start + ROWS_AT_ONCE]
        values = np.empty((len(rows), 2))
        values[:, :1] = mask(rows.points, fit._values(rows.points, threads))
        values[:, 1] = rows.values[:, 0] - values[:, 0]
        values[np.isnan(values[:, 1]), 0] = np.nan
        add_rows(fit.space, replace(rows, values=values), sums, threads, (seed, start, draws.start))
    return sums


def _check_same(training: Problem, column: int, passed: Problem) -> None:
    if passed.sums.count != training.sums.count:
        raise _not_training_data(f"{passed.sums.count} valid points, not {training.sums.count}")
    size = np.sqrt(training.floor[column] * 1e14) + 1e-9 * abs(training.sums.shift[column])
    weight = np.sqrt(training.weights.sum())
    pairs = [
        (training.weights / weight, passed.weights / weight, weight),
        (
            training.level[:, column],
            passed.level[:, 0],
            size / weight + 1e-9 * abs(training.sums.shift[column]),
        ),
        (
            training.rhs[:, column],
            passed.rhs[:, 0],
            size * np.sqrt(training.sums.design[..., -2].max()),
        ),
    ]
    if not all(np.abs(a - b).max() <= SAME_DATA * scale for a, b, scale in pairs):
        raise _not_training_data("their sums differ")


def resample(
    fitted: Fitted,
    data: Data,
    n_boot: int,
    seed: int,
    threads: int,
    advance: Callable[[int], object],
) -> Bootstrap:
    """Refit `n_boot` replicates of each column at its penalty, on one factorisation."""
    spline, space = fitted.spline, fitted.space
    n_triangles, width, k = spline._pieces.shape
    if data.values.shape[1] != k:
        raise _not_training_data(f"y has {data.values.shape[1]} columns, not {k}")
    if spline._pieces.size * n_boot > MAX_SUMS:
        raise ValueError(
            f"n_boot={n_boot} is too large for memory on this mesh: the limit is "
            f"{MAX_SUMS // spline._pieces.size}; lower it, or use confidence_band"
        )
    refuse_infinite(data.values)
    at_once = int(np.clip(SUMS_AT_ONCE // (n_triangles * width), 8, 256))
    errors: dict[int, Spline] = {}
    with serial_blas:
        for problem, factor in fitted.factors(threads):
            for place, column in enumerate(problem.sums.columns):
                own = [
                    np.ascontiguousarray(a[..., column, None])
                    for a in (spline._pieces, spline._offset)
                ]
                fit = Spline._from_pieces(space, own[0], own[1], True)
                rows, shift = (
                    replace(data, values=data.values[:, column, None]),
                    problem.sums.shift[place],
                )
                pieces, offset = (
                    np.empty((n_triangles, width, n_boot)),
                    np.empty((n_triangles, n_boot)),
                )
                for first in range(0, n_boot + 1, at_once):
                    draws = range(first, min(first + at_once, n_boot + 1))
                    sums = _replicate_sums(fit, rows, fitted.masked, shift, draws, seed, threads)
                    if sums.count == 0:
                        raise _not_training_data("none of the points is valid")
                    replicates, skip = (
                        Problem(problem.space, sums, fitted.center, threads),
                        int(first == 0),
                    )
                    if skip:
                        _check_same(problem, place, replicates)
                    kept = slice(first + skip - 1, draws.stop - 1)
                    x = factor.solve(replicates.rhs[:, skip:])
                    pieces[..., kept] = problem.space._basis.coefficients(x)
                    offset[:, kept] = replicates.offset[:, skip:] - own[1]
                    advance(len(draws) - skip)
                pieces -= pieces.mean(axis=2, keepdims=True)
                offset -= offset.mean(axis=1, keepdims=True)
                errors[column] = Spline._from_pieces(space, pieces, offset, False)
    return Bootstrap(fitted, [errors[column] for column in range(k)], seed, threads)
