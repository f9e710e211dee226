"""The likelihood of a spectrum with local factors τ and ω, from the sums alone.

With the energy Q, K = G + Q, and D the penalised sum of squares, -2 log likelihood is
n log (D / n) + log |K| - log |Q| - Σ log ω for each column, whose σ² is set to its best value.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._geometry.polynomial import PiecewisePolynomial
from ..._model.equations import LeastSquares, levels
from ..._model.spectra import Spectrum
from ..._model.sums import Groups, count_columns
from ..._solve import Pattern
from ..._util.arrays import TINY, Floats
from ...space import SplineSpace, finest_waves, local_basis
from .objective import Objective, Slopes


@dataclass(frozen=True)
class GroupSolution:
    """What one group of columns gave, under one energy. Sums are over those columns.

    Attributes
    ----------
    x : (unknowns, columns) array
    penalised : (columns,) array
        D.
    volume : float
        log |K| - log |Q|.
    leverage : (triangles,) array
        tr K⁻¹G of each triangle.
    squares : (columns, numbers) array
        xᵀQⱼx / D, with Qⱼ the slope of Q in the logarithm of the spectrum's number j.
    freedom : (numbers,) array
        tr (Q⁻¹ - K⁻¹)Qⱼ.
    information : (columns, numbers, numbers) array
        vᵢᵀGK⁻¹Qvⱼ / D, with vⱼ = Q⁻¹Qⱼx.
    local_squares, local_freedom : (triangles, columns) and (triangles,) arrays
        As `squares` and `freedom`, for the logarithm of each triangle's τ.
    """

    x: Floats
    penalised: Floats
    volume: float
    leverage: Floats
    squares: Floats
    freedom: Floats
    information: Floats
    local_squares: Floats
    local_freedom: Floats


@dataclass(frozen=True)
class Evaluation(Slopes):
    """With the fit itself.

    Attributes
    ----------
    flat_loss : float
        That of even noise with no signal.
    leverage : (triangles,) array
        The most that any column has.
    """

    flat_loss: float
    leverage: Floats
    surface: PiecewisePolynomial


class Likelihood(Objective[Evaluation]):
    """Of one kind of spectrum, in one space. The groups' columns are numbered from 0."""

    def __init__(self, space: SplineSpace, groups: Groups, center: bool, threads: int) -> None:
        self.space, self.groups, self.threads, self._center = space, groups, threads, center
        self.basis = basis = local_basis(space)
        self.mesh, self.pattern = basis.mesh, Pattern.of(basis, threads)
        self._problems = [
            LeastSquares(basis, sums, levels(self.mesh, sums, center), threads) for sums in groups
        ]
        self.fullest = max(groups, key=lambda sums: sums.count)
        self.counts, self.weights = self.fullest.counts, self.fullest.weights
        self.finest = finest_waves(space)

    @abstractmethod
    def _posteriors(
        self, spectrum: Spectrum, stiffness: Floats, problems: list[LeastSquares]
    ) -> list[GroupSolution]: ...

    def _means(self, problem: LeastSquares, mass: Floats) -> tuple[float, Floats]:
        """The lesser pieces have their own means, so their constants are no evidence.

        Returns what those add to the volume, and to each triangle's degrees of freedom.
        """
        pieces = self.mesh.components
        held, weights = np.bincount(pieces, mass), problem.weights * self._center
        weights[np.argmax(weights)] = 0
        share = weights / (weights + held)
        return float(np.log1p(weights / held).sum()), (share / held)[pieces] * mass

    def evaluate(self, spectrum: Spectrum, stiffness: Floats, precision: Floats) -> Evaluation:
        problems = self._problems
        if (precision != 1).any():
            problems = [problem.weighted(precision) for problem in problems]
        size, t, k = spectrum.length, len(self.mesh), count_columns(self.groups)
        loss, information, (squares, freedom) = 0.0, np.zeros((size, size)), np.zeros((2, size))
        signal, noise, leverage = np.zeros((2, t)), np.zeros((2, t)), np.zeros(t)
        variance, edf = np.zeros((2, k))
        x = np.empty((self.pattern.size, k))
        offset = np.empty((t, k))
        flat_loss = 0.0
        mass = spectrum.energy(0.0) * stiffness * self.mesh.areas
        posteriors = self._posteriors(spectrum, stiffness, problems)
        for plain, problem, moments in zip(self._problems, problems, posteriors, strict=True):
            sums, (gift, spent) = problem.statistics, self._means(problem, mass)
            pieces = int(np.count_nonzero(problem.weights))
            n = max(sums.count - self._center * (pieces - 1), 1)
            at, copies = sums.columns, len(sums.columns)
            variance[at], edf[at] = moments.penalised / n, moments.leverage.sum()
            x[:, at], offset[:, at] = moments.x, problem.offset
            flat_loss += n * np.log(plain.above_rounding(plain.total_squares) / n).sum()
            loss += n * np.log(variance[at]).sum()
            loss += copies * (moments.volume - gift - sums.counts @ np.log(precision))
            squares += n * moments.squares.sum(axis=0)
            freedom += copies * moments.freedom
            freedom[0] -= copies * spent.sum()
            information += n * (
                moments.information.sum(axis=0) - moments.squares.T @ moments.squares
            )
            signal += (
                n * moments.local_squares.sum(axis=1),
                copies * (moments.local_freedom - spent),
            )
            residuals = problem.triangle_residual_squares(moments.x) @ (1 / variance[at])
            noise += residuals, copies * (sums.counts - moments.leverage)
            leverage = np.maximum(leverage, moments.leverage)
        return Evaluation(
            float(loss),
            squares - freedom,
            (information + information.T) / 2,
            np.maximum(freedom, TINY),
            np.maximum([signal[0], noise[0]], TINY),
            np.maximum([signal[1], noise[1]], 0),
            variance,
            edf,
            float(flat_loss),
            leverage,
            PiecewisePolynomial.from_unknowns(self.basis, x, offset),
        )
