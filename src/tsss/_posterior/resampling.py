"""The wild bootstrap's refits: the paper's Algorithm 1."""

from dataclasses import replace

import numpy as np

from .._data.rows import MAX_SUMS, Data, refuse_infinite
from .._data.sources import Source
from .._model.accumulation import WildDraws, add_rows, empty_statistics, rows_per_call
from .._model.equations import NormalEquations
from .._model.predictor import Predictor
from .._model.site_effects import SiteEffects
from .._model.solved import Solved
from .._model.sums import Sums
from .._model.working import Reading
from .._util.arrays import Floats, blanked, scrambled
from .._util.messages import Advance
from .._util.threads import serial_blas
from .posterior import Posterior

# Rows whose residuals are held at once.
ROWS_AT_ONCE = 1 << 18
# One pass sums a batch of replicates: wide enough for matrix products, and of about this many sums.
BATCH_SIZES = (8, 256)
BATCH_SUMS = 1 << 24
# The sums of the data passed must match those of the training data to this relative tolerance. A
# family's were made one step before its fit ended.
SAME_DATA, SAME_WORKING_DATA = 1e-6, 1e-3
# A family's fit is at an end of its range if the mean working weight is under this.
ADRIFT = 1e-6
# Values that are nearly constant have no spread to measure by, so this share of their size is
# added. Times the tolerance, it is their rounding.
SIZE_SHARE = 1e-9


def _not_training_data(detail: str) -> ValueError:
    return ValueError(
        f"X, y and sample_weight are not the training data: {detail}; the model keeps no copy, so "
        "pass bootstrap what was passed to fit"
    )


def check_request(fitted: Posterior, n_columns: int, n_boot: int) -> None:
    if fitted.model.noise.fwhm:
        raise ValueError(
            "the bootstrap takes the errors to be independent, which noise_fwhm denies; use "
            "confidence_band"
        )
    if n_columns != fitted.n_columns:
        raise _not_training_data(f"y has {n_columns} columns, not {fitted.n_columns}")
    most = MAX_SUMS // fitted.predictor.maps.coefficients.size
    if n_boot > most:
        raise ValueError(
            f"n_boot={n_boot} is too large for memory on this mesh: the limit is {most}; "
            "lower it, or use confidence_band"
        )


def check_values(data: Data, threads: int) -> int:
    """Refuse what a fit would. Returns the number of rows."""
    refuse_infinite(data.values)
    return len(data)


def _check_same(
    training: NormalEquations, place: int, passed: NormalEquations, tolerance: float
) -> None:
    """Compares the training data's column at `place` with the first column passed."""
    if passed.statistics.count != training.statistics.count:
        raise _not_training_data(
            f"{passed.statistics.count} valid points, not {training.statistics.count}"
        )
    if tolerance == np.inf:
        return
    floor = SIZE_SHARE * abs(training.statistics.shift[place])
    size, weight = np.sqrt(training.size_squares[place]) + floor, np.sqrt(training.weights.sum())
    heaviest, unknowns = np.sqrt(training.statistics.weights.max()), training.system.size
    pairs = [
        (training.weights / weight, passed.weights / weight, weight),
        (training.level[:, place], passed.level[:, 0], size / weight + floor),
        (training.rhs[:unknowns, place], passed.rhs[:unknowns, 0], size * heaviest),
    ]
    if not all(np.abs(a - b).max() <= tolerance * scale for a, b, scale in pairs):
        raise _not_training_data("their sums differ")


def _mammen(wild: WildDraws, n_rows: int, n_draws: int) -> Floats:
    """Weights with the mean 0 and the next two moments 1, by a hash of the row and the draw."""
    rows = np.arange(wild.first_row, wild.first_row + n_rows, dtype=np.uint64)
    draws = np.arange(wild.first_draw, wild.first_draw + n_draws, dtype=np.uint64)
    keys = scrambled(scrambled(rows + np.uint64(wild.seed)) + np.uint64(1))
    bits, root = scrambled(scrambled(keys[:, None] + draws)) >> np.uint64(32), np.sqrt(5)
    weights = np.where(bits < 2**32 * (root + 1) / (2 * root), (1 - root) / 2, (1 + root) / 2)
    weights[:, draws == 0] = 1
    return weights


class _Resampler:
    """Refits one column. Under a family, that is one Newton's step from the fit."""

    def __init__(
        self, fitted: Posterior, source: Source, solved: Solved, column: int, threads: int
    ) -> None:
        self._fitted, self._source, self._solved, self._threads = fitted, source, solved, threads
        self._column, self._fit = column, fitted.predictor.restricted([column])
        self._sums = solved.equations.statistics.restricted(np.array([column]))

    def _rows(self, data: Data) -> Data:
        """As they were summed."""
        fitted, precision = self._fitted, self._solved.equations.discretisation.precision
        if not fitted.families:
            return data.column(self._column)
        family = fitted.families[self._column]
        is_scoring = family.is_rescored or fitted.has_site_effects
        reading = Reading(fitted.space, self._sums, precision, is_scoring=is_scoring)
        rows = reading.working(family, reading.link(self._fit, data, self._threads), data)
        if fitted.has_site_effects and (sites := SiteEffects.of(data.column(self._column))):
            return sites.whitened_to(rows, fitted.model.site_shares, self._sums.weights.sum())
        return rows

    def _summed(self, seed: int, draws: range) -> Sums:
        """Of fit + δ × residual, with Mammen's weights δ. Draw 0 is the data themselves."""
        space, like, threads = self._fitted.space, self._sums, self._threads
        sums = empty_statistics(space, like.shift.repeat(len(draws)), 1, like.layout, like.origin)
        step = (
            ROWS_AT_ONCE if like.layout.size == 1 else rows_per_call(like.layout.size + len(draws))
        )
        for chunk in self._source:
            for rows in self._rows(chunk).blocks(step):
                fit = self._fitted.masked(rows.points, self._fit.link(rows, threads))
                residuals, wild = rows.values - fit, WildDraws(seed, rows.first_row, draws.start)
                if like.layout.size == 1:  # The core draws those itself.
                    pairs = np.hstack([blanked(fit, residuals), residuals])
                    add_rows(space, replace(rows, values=pairs), sums, threads, wild)
                else:
                    values = fit + residuals * _mammen(wild, len(rows), len(draws))
                    add_rows(space, replace(rows, values=values), sums, threads)
        if sums.count == 0:
            raise _not_training_data("none of the points is valid")
        if self._fitted.has_site_effects and sums.count > like.count:  # Copies count once.
            sums.counts[:] = like.counts
        return sums

    def _tolerance(self) -> float:
        """A last step within sites moves a family's fit away from its sums. So does any step where
        all the counts are 0."""
        if not self._fitted.families:
            return SAME_DATA
        is_adrift = (
            self._fitted.has_site_effects or self._sums.weights.sum() < self._sums.count * ADRIFT
        )
        return np.inf if is_adrift else SAME_WORKING_DATA

    def deviations(self, seed: int, n_boot: int, advance: Advance) -> Predictor:
        """The refits, less their mean."""
        fitted, training = self._fitted, self._solved.equations
        arrays = [np.empty((*array.shape[:-1], n_boot)) for array in self._fit.arrays()]
        batch = int(np.clip(BATCH_SUMS // self._fit.maps.coefficients.size, *BATCH_SIZES))
        for first in range(0, n_boot + 1, batch):
            draws, skip = range(first, min(first + batch, n_boot + 1)), int(first == 0)
            equations = NormalEquations(training.discretisation, self._summed(seed, draws))
            if skip:
                place = int(np.searchsorted(training.statistics.columns, self._column))
                _check_same(training, place, equations, self._tolerance())
            level = equations.offset[:, skip:] - self._fit.maps.offset[:, :1]
            refits = Predictor.of(equations, self._solved.solve(equations.rhs[:, skip:]), level)
            for array, part in zip(arrays, refits.arrays(), strict=True):
                array[..., first + skip - 1 : draws.stop - 1] = part
            advance(len(draws) - skip)
        for array in arrays:
            array -= array.mean(axis=-1, keepdims=True)
            # Rows that share their noise were resampled as if they did not.
            array *= np.sqrt(fitted.redundancy[self._column])
        return self._fit.with_arrays(*arrays)


def resample(
    fitted: Posterior, source: Source, n_boot: int, seed: int, threads: int, advance: Advance
) -> list[Predictor]:
    """Refit each column at its penalty, on one factorisation. The rows are read many times."""
    deviations = {}
    with serial_blas:
        for solved in fitted.solutions(threads):
            for column in solved.equations.statistics.columns.tolist():
                resampler = _Resampler(fitted, source, solved, column, threads)
                deviations[column] = resampler.deviations(seed, n_boot, advance)
    return [deviations[column] for column in range(fitted.n_columns)]
