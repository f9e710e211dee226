"""The wild bootstrap: the paper's Algorithm 1."""

from collections.abc import Callable
from dataclasses import replace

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

Masker = Callable[[Points, Floats], Floats]


class Bootstrap:
    """The replicates of a fit, as `SphericalSmoother.bootstrap` returns them."""

    def __init__(
        self, fit: Spline, errors: list[Spline], inflation: Floats, mask: Masker, threads: int
    ) -> None:
        self._fit, self._errors, self._inflation = fit, errors, inflation
        self._mask, self._threads = mask, threads

    @property
    def n_boot(self) -> int:
        return self._errors[0]._pieces.shape[2]

    def _spread(self, points: Points, about_mean: bool) -> Floats:
        spread = np.empty((len(points), len(self._errors)))
        for column, errors in enumerate(self._errors):
            for rows, values in in_blocks(errors, points, self._threads):
                if about_mean:
                    values -= values.mean(axis=1, keepdims=True)
                spread[rows, column] = np.einsum("nb,nb->n", values, values)
        return self._mask(points, np.sqrt(spread / self.n_boot))

    def standard_error(self, points: ArrayLike) -> Floats:
        """The standard deviation of the replicates at the points, as in the paper."""
        return self._fit._shaped(self._spread(as_points(points), about_mean=True))

    def band(
        self, points: ArrayLike, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Floats, Floats]:
        """The lower and upper limits of a confidence band about the fit.

        Its scale is the replicates' root mean square distance from the fit, which includes their
        estimate of the bias, times √(n / (n - edf)), because residuals are smaller than errors.
        A simultaneous band holds at all of `points` at once.
        """
        level, checked = check_level(level), as_points(points)
        rank = int(np.ceil(level * (self.n_boot + 1) - 1e-9))
        if simultaneous and rank > self.n_boot:
            raise ValueError(
                f"n_boot={self.n_boot} is too few replicates for a simultaneous band at level "
                f"{level}; use at least {int(np.ceil(level / (1 - level) - 1e-9))}"
            )
        scale = self._spread(checked, about_mean=False)
        quantiles = np.full(len(self._errors), normal_quantile(level))
        for column, errors in enumerate(self._errors if simultaneous else []):
            squares = largest_ratios(errors, scale[:, column], checked, self._threads) ** 2
            # The fit's error has no part in the scale, so each replicate's part is taken out too.
            squares *= (self.n_boot - 1) / np.maximum(self.n_boot - squares, 1e-12)
            quantiles[column] = max(np.sqrt(np.sort(squares)[rank - 1]), quantiles[column])
        fit, width = self._fit._values(checked, self._threads), scale * quantiles * self._inflation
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
    mask: Masker,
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
    inflation = np.zeros(k)
    with serial_blas:
        for problem, factor in fitted.factors(threads):
            n = problem.sums.count
            inflation[problem.sums.columns] = np.sqrt(n / max(n - factor.edf(), 1e-4))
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
                    sums = _replicate_sums(fit, rows, mask, shift, draws, seed, threads)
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
                    pieces[..., kept] = problem.space._basis.coefficients(x) - own[0]
                    offset[:, kept] = replicates.offset[:, skip:] - own[1]
                    advance(len(draws) - skip)
                errors[column] = Spline._from_pieces(space, pieces, offset, False)
    return Bootstrap(spline, [errors[column] for column in range(k)], inflation, mask, threads)
