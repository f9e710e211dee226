"""The maps of a regression as functions on the sphere."""

import numpy as np
from numpy.typing import ArrayLike

from .._geometry.points import PointBlocks, Points
from .._util.arrays import Floats
from .._util.threads import thread_count
from ..spline import Spline, trusted_spline
from .prediction import Forecast
from .result import Regression

# Errors are worked out for about so many numbers at a time.
VALUES_AT_ONCE = 1 << 22


def link_errors(fit: Regression, u: Floats, points: Points) -> Floats:
    """Of one combination at every point."""
    step, forecast = VALUES_AT_ONCE // (fit.n_maps * len(u)), Forecast(fit, thread_count())
    blocks = (points[start : start + step] for start in range(0, max(len(points), 1), step))
    errors = np.concatenate([forecast.link_error(own, np.tile(u, (len(own), 1))) for own in blocks])
    return errors + 0 * fit.predictor.maps.column(0).values(points, thread_count())[:, 0]


def at_means(fit: Regression, points: Points, with_errors: bool) -> tuple[Floats, ...]:
    """The mean response where every column has its mean and the offset is 0, and its error."""
    eta = fit.views[0].values(points, thread_count())[:, 0]
    if not with_errors:
        return (fit.family.mean(eta),)
    u = np.append(1, (fit.sums.means - fit.predictor.shift)[1:])
    return fit.family.mean(eta), fit.family.slope(eta) * link_errors(fit, u, points)


def intercept(fit: Regression) -> Spline:
    """Where every column is 0, and each factor has its first level."""
    own = fit.surface_at(np.zeros(fit.layout.size))
    return trusted_spline(fit.space, own.coefficients, own.offset, True)


class CoefficientMap(Spline):
    """A coefficient that varies over the sphere: a `Spline` with standard errors."""

    def __init__(self, fit: Regression, place: int) -> None:
        own = fit.predictor.maps.column(place)
        vars(self).update(vars(trusted_spline(fit.space, own.coefficients, own.offset, True)))
        self._source = fit, place

    def standard_error(self, points: ArrayLike) -> Floats:
        """Evaluate the coefficient's posterior standard error.

        Parameters
        ----------
        points : array_like of shape (n, 2) or (n, 3)
            Longitude and latitude in degrees, or Cartesian points on one sphere.

        Returns
        -------
        ndarray of shape (n,)
            NaN wherever the coefficient is.
        """
        fit, place = self._source
        u = np.eye(fit.layout.size)[place]
        return PointBlocks(points).map(lambda own: link_errors(fit, u, own))


def source_of(own: CoefficientMap) -> tuple[Regression, int]:
    return own._source
