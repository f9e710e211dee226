"""A varying coefficient as a function on the sphere."""

import numpy as np
from numpy.typing import ArrayLike

from .._geometry.points import PointBlocks, Points
from .._util.arrays import Floats, blanked
from .._util.threads import thread_count
from ..spline import Spline, polynomial_of, trusted_spline
from .posterior import Posterior
from .variance import Variance


class CoefficientMap(Spline):
    """A coefficient that varies over the sphere: a `Spline` with standard errors."""

    def __init__(self, posterior: Posterior, place: int) -> None:
        self._source, self._columns = (posterior, place), np.eye(posterior.layout.size)[[place]]
        maps = posterior.predictor.combined(self._columns[0])
        spline = trusted_spline(posterior.space, maps.coefficients, maps.offset, posterior.flat)
        vars(self).update(vars(spline))

    def standard_error(self, points: ArrayLike) -> Floats:
        """Evaluate the coefficient's posterior standard error.

        Parameters
        ----------
        points : array_like of shape (n, 2) or (n, 3)
            Longitude and latitude in degrees, or Cartesian points on one sphere.

        Returns
        -------
        ndarray of shape (n,) or (n, k)
            NaN wherever the coefficient is.
        """
        posterior, threads = self._source[0], thread_count()
        variance, scale = Variance(posterior, threads), posterior.scale(threads)

        def errors(block: Points) -> Floats:
            values = polynomial_of(self).values(block, threads)
            return blanked(variance.spread(block, self._columns) * scale, values)

        return posterior.shaped(PointBlocks(points).map(errors))


def source_of(coefficient: CoefficientMap) -> tuple[Posterior, int]:
    return coefficient._source
