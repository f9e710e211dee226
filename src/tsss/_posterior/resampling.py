"""The wild bootstrap's refits: the paper's Algorithm 1."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._data.rows import MAX_SUMS, Data, refuse_infinite
from .._geometry.polynomial import PiecewisePolynomial
from .._model.accumulation import WildDraws, add_rows, empty_statistics
from .._model.equations import NormalEquations
from .._model.sums import Sums
from .._solve import Factor
from .._util.arrays import blanked
from .._util.messages import Advance
from .._util.threads import serial_blas
from .bootstrap import Replicates
from .posterior import Posterior

# Rows whose residuals are held at once.
ROWS_AT_ONCE = 1 << 18
# One pass sums a batch of replicates: wide enough for matrix products, and of about this many sums.
BATCH_SIZES = (8, 256)
BATCH_SUMS = 1 << 24
# The sums of the data passed must match those of the training data to this relative tolerance.
SAME_DATA = 1e-6
# Values that are nearly constant have no spread to measure by, so this share of their size is
# added. Times the tolerance, it is their rounding.
SIZE_SHARE = 1e-9


def _not_training_data(detail: str) -> ValueError:
    return ValueError(
        f"X, y and sample_weight are not the training data: {detail}; the model keeps no copy, so "
        "pass bootstrap what was passed to fit"
    )


def check_request(fitted: Posterior, n_columns: int, n_boot: int) -> None:
    if fitted.noise_fwhm:
        raise ValueError(
            "the bootstrap takes the errors to be independent, which noise_fwhm denies; use "
            "confidence_band"
        )
    if n_columns != fitted.n_columns:
        raise _not_training_data(f"y has {n_columns} columns, not {fitted.n_columns}")
    most = MAX_SUMS // fitted.surface.coefficients.size
    if n_boot > most:
        raise ValueError(
            f"n_boot={n_boot} is too large for memory on this mesh: the limit is {most}; "
            "lower it, or use confidence_band"
        )


def check_values(data: Data) -> int:
    """Refuse what a fit would. Returns the number of rows."""
    refuse_infinite(data.values)
    return len(data)


def _check_same(training: NormalEquations, place: int, passed: NormalEquations) -> None:
    """Compares the training data's column at `place` with the first column passed."""
    if passed.statistics.count != training.statistics.count:
        raise _not_training_data(
            f"{passed.statistics.count} valid points, not {training.statistics.count}"
        )
    floor = SIZE_SHARE * abs(training.statistics.shift[place])
    size, weight = np.sqrt(training.size_squares[place]) + floor, np.sqrt(training.weights.sum())
    heaviest = np.sqrt(training.statistics.weights.max())
    pairs = [
        (training.weights / weight, passed.weights / weight, weight),
        (training.level[:, place], passed.level[:, 0], size / weight + floor),
        (training.rhs[:, place], passed.rhs[:, 0], size * heaviest),
    ]
    if not all(np.abs(a - b).max() <= SAME_DATA * scale for a, b, scale in pairs):
        raise _not_training_data("their sums differ")


class _Resampler:
    def __init__(
        self, fitted: Posterior, chunks: Iterable[Data], seed: int, threads: int, advance: Advance
    ) -> None:
        self._fitted, self._chunks, self._seed = fitted, chunks, seed
        self._threads, self._advance = threads, advance

    def _statistics(self, column: int, shift: float, draws: range) -> Sums:
        """Of fit + δ × residual, with Mammen's weights δ. Draw 0 is the data themselves."""
        fitted, fit = self._fitted, self._fitted.surface.column(column)
        statistics = empty_statistics(fitted.space, np.full(len(draws), shift))
        for chunk in self._chunks:
            for block in chunk.blocks(ROWS_AT_ONCE):
                rows = replace(block, values=block.values[:, column, None])
                rows = fitted.model.observations.working_data(rows, fit)
                values = fitted.masked(rows.points, fit.values(rows.points, self._threads))
                residuals = rows.values - values
                pairs = replace(rows, values=np.hstack([blanked(values, residuals), residuals]))
                wild = WildDraws(self._seed, rows.first_row, draws.start)
                add_rows(fitted.space, pairs, statistics, self._threads, wild)
        if statistics.count == 0:
            raise _not_training_data("none of the points is valid")
        return statistics

    def deviations(
        self, training: NormalEquations, factor: Factor, place: int, n_boot: int
    ) -> PiecewisePolynomial:
        """The refits of one of the equations' columns, less their mean."""
        surface, sums = self._fitted.surface, training.statistics
        column, shape = sums.columns[place], surface.coefficients.shape[:2]
        coefficients, offset = np.empty((*shape, n_boot)), np.empty((shape[0], n_boot))
        batch = int(np.clip(BATCH_SUMS // (shape[0] * shape[1]), *BATCH_SIZES))
        for first in range(0, n_boot + 1, batch):
            draws = range(first, min(first + batch, n_boot + 1))
            statistics = self._statistics(column, sums.shift[place], draws)
            equations = self._fitted.model.equations(training.discretisation, statistics)
            skip = int(first == 0)
            if skip:
                _check_same(training, place, equations)
            kept, solution = (
                slice(first + skip - 1, draws.stop - 1),
                factor.solve(equations.rhs[:, skip:]),
            )
            coefficients[..., kept] = training.basis.coefficients(solution.x)
            offset[:, kept] = equations.offset[:, skip:] - surface.offset[:, column, None]
            factor = solution.factor
            self._advance(len(draws) - skip)
        coefficients -= coefficients.mean(axis=2, keepdims=True)
        offset -= offset.mean(axis=1, keepdims=True)
        # Rows that share their noise were resampled as if they did not.
        coefficients *= np.sqrt(self._fitted.redundancy)
        return replace(
            surface, coefficients=coefficients, offset=offset * np.sqrt(self._fitted.redundancy)
        )


def resample(
    fitted: Posterior,
    chunks: Iterable[Data],
    n_boot: int,
    seed: int,
    threads: int,
    advance: Advance,
) -> Replicates:
    """Refit each column at its penalty, on one factorisation. The chunks are read many times."""
    resampler, deviations = _Resampler(fitted, chunks, seed, threads, advance), {}
    with serial_blas:
        for equations, factor in fitted.factors(threads):
            for place, column in enumerate(equations.statistics.columns):
                deviations[column] = resampler.deviations(equations, factor, place, n_boot)
    return Replicates(fitted, [deviations[c] for c in range(fitted.n_columns)], seed, threads)
