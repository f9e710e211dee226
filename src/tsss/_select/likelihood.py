"""The likelihood of a spectrum with local factors τ and ω, from the sums alone.

With the energy Q, K = G + Q, and D the penalised sum of squares, -2 log likelihood is
n log (D / n) + log |K| - log |Q| - Σ log ω for each column, whose σ² is set to its best value.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._geometry.polynomial import PiecewisePolynomial
from .._model.equations import LeastSquares, levels
from .._model.spectra import Spectrum
from .._model.statistics import Groups, count_columns
from .._solve import Pattern
from .._util.arrays import TINY, Floats
from ..space import SplineSpace, finest_waves, local_basis


@dataclass(frozen=True)
class Posterior:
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
class Evaluation:
    """-2 log likelihood, and its slopes and average information in the logarithms of the numbers.

    Attributes
    ----------
    flat_loss : float
        That of even noise with no signal.
    shares : (numbers,) array
        The degrees of freedom that each number governs.
    squares, freedom : (2, triangles) arrays
        The sums of squares of the signal and of the noise, in units of σ², and their expectations.
    leverage : (triangles,) array
        The most that any column has.
    variance, edf : (columns,) arrays
    """

    loss: float
    flat_loss: float
    slopes: Floats
    information: Floats
    shares: Floats
    squares: Floats
    freedom: Floats
    leverage: Floats
    variance: Floats
    edf: Floats
    surface: PiecewisePolynomial


class Likelihood(ABC):
    """Of one kind of spectrum, in one space. The groups' columns are numbered from 0."""

    has_stiffness: ClassVar[bool]

    def __init__(self, space: SplineSpace, groups: Groups, center: bool, threads: int) -> None:
        self.space, self.groups, self.threads, self._center = space, groups, threads, center
        self.basis = basis = local_basis(space)
        self.mesh, self.pattern = basis.mesh, Pattern.of(basis)
        self._problems = [
            LeastSquares(basis, sums, levels(self.mesh, sums, center), threads) for sums in groups
        ]
        fullest = max(groups, key=lambda sums: sums.count)
        self.counts, self.weights, self.finest = (
            fullest.counts,
            fullest.weights,
            finest_waves(space),
        )

    @abstractmethod
    def start(self, edf: float | None = None) -> Spectrum:
        """A spectrum for data of which only the places are known, with about this freedom."""

    @abstractmethod
    def step_limits(self, spectrum: Spectrum, found: Evaluation) -> tuple[Floats, Floats]:
        """How far each number may move at once."""

    @abstractmethod
    def moved(self, spectrum: Spectrum, step: Floats) -> Spectrum:
        """For small steps, each number times 1 + step. The result can be solved with."""

    @abstractmethod
    def _posteriors(
        self, spectrum: Spectrum, stiffness: Floats, problems: list[LeastSquares]
    ) -> list[Posterior]: ...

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
        """With τ and ω for each triangle. Raises SingularError if rounding prevails."""
        problems = [problem.weighted(precision) for problem in self._problems]
        size, t, k = spectrum.length, len(self.mesh), count_columns(self.groups)
        loss, information, (squares, freedom) = 0.0, np.zeros((size, size)), np.zeros((2, size))
        signal, noise, leverage = np.zeros((2, t)), np.zeros((2, t)), np.zeros(t)
        (variance, edf), x, offset = (
            np.zeros((2, k)),
            np.empty((self.pattern.size, k)),
            np.empty((t, k)),
        )
        flat_loss = 0.0
        mass = spectrum.energy(0.0) * stiffness * self.mesh.areas
        posteriors = self._posteriors(spectrum, stiffness, problems)
        for plain, problem, own in zip(self._problems, problems, posteriors, strict=True):
            sums, (gift, spent) = problem.statistics, self._means(problem, mass)
            pieces = int(np.count_nonzero(problem.weights))
            n = max(sums.count - self._center * (pieces - 1), 1)
            at, copies = sums.columns, len(sums.columns)
            variance[at], edf[at] = own.penalised / n, own.leverage.sum()
            x[:, at], offset[:, at] = own.x, problem.offset
            flat_loss += n * np.log(plain.above_rounding(plain.total_squares) / n).sum()
            loss += n * np.log(variance[at]).sum()
            loss += copies * (own.volume - gift - sums.counts @ np.log(precision))
            squares += n * own.squares.sum(axis=0)
            freedom += copies * own.freedom
            freedom[0] -= copies * spent.sum()
            information += n * (own.information.sum(axis=0) - own.squares.T @ own.squares)
            signal += n * own.local_squares.sum(axis=1), copies * (own.local_freedom - spent)
            residuals = problem.triangle_residual_squares(own.x) @ (1 / variance[at])
            noise += residuals, copies * (sums.counts - own.leverage)
            leverage = np.maximum(leverage, own.leverage)
        return Evaluation(
            float(loss),
            float(flat_loss),
            squares - freedom,
            (information + information.T) / 2,
            np.maximum(freedom, TINY),
            np.maximum([signal[0], noise[0]], TINY),
            np.maximum([signal[1], noise[1]], 0),
            leverage,
            variance,
            edf,
            PiecewisePolynomial.from_unknowns(self.basis, x, offset),
        )
