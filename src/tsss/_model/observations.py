"""How the values scatter about the surface."""

from typing import Protocol

import numpy as np

from .._data.rows import Data
from .._geometry.polynomial import PiecewisePolynomial
from .._util.arrays import Floats, Integers
from .equations import NormalEquations

# With fewer residual degrees of freedom than this, a fit interpolates, and shows no noise.
MIN_RESIDUAL_DF = 1e-4


class ObservationModel(Protocol):
    """All that the package assumes of the noise. Results have an entry for each column of y."""

    def working_data(self, data: Data, fit: PiecewisePolynomial | None = None) -> Data:
        """The responses and weights of the least-squares problem that improves on `fit`."""

    def deviance(self, equations: NormalEquations, x: Floats) -> Floats:
        """How badly the spline with the unknowns x fits the data that the equations stand for."""

    def loss(self, deviance: Floats, n: Floats) -> Floats:
        """-2 log likelihood of n values with this deviance, up to a constant."""

    def scale(self, deviance: Floats, residual_df: Floats | Integers) -> Floats:
        """The σ for which the posterior covariance is σ²(G + λP)⁻¹."""


class Gaussian:
    """Independent errors of variance σ² / w, with σ unknown."""

    def working_data(self, data: Data, fit: PiecewisePolynomial | None = None) -> Data:
        """The data themselves, whatever the fit: so one pass over them is enough."""
        return data

    def deviance(self, equations: NormalEquations, x: Floats) -> Floats:
        """D = Σ w (y - s)²."""
        return equations.residual_squares(x)

    def loss(self, deviance: Floats, n: Floats) -> Floats:
        """n log σ² + D / σ² is least at σ² = D / n, where it is n log D and a constant."""
        return n * np.log(deviance)

    def scale(self, deviance: Floats, residual_df: Floats | Integers) -> Floats:
        """σ² = D / (n - edf)."""
        return np.sqrt(deviance / np.where(residual_df > MIN_RESIDUAL_DF, residual_df, np.nan))
