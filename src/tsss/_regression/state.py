"""All that a regression has learned. A state never changes: more data give a new one."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from .._data.rows import require_y
from .._data.sources import Features
from .._fit.state import NO_MESH, ModelState
from .._posterior.posterior import Posterior
from .._util.arrays import Floats
from .._util.caching import memoised
from .._util.lazy import is_dask_array
from ..mesh import geometry
from ..space import SplineSpace
from .fitting import Summed, fit_regression, fit_sums, given_space
from .prediction import Forecast, Results, gathered, lazily
from .request import Request
from .result import Regression
from .rows import Reader, Rows, joined_rows
from .sources import Source


@dataclass(frozen=True)
class RegressionState:
    """The data as sums in a space, and their fit, which a stream makes on demand."""

    parameters: dict[str, Any]
    request: Request
    features: Features
    space: SplineSpace
    summed: Summed
    known_fit: Regression | None = None

    @classmethod
    def fitted_to(cls, parameters: dict[str, Any], *data: Any) -> "RegressionState":
        request = Request.of(parameters)
        source = _training(request, None, *data)
        fit, summed = fit_regression(request, source)
        return cls(parameters, request, source.features, fit.space, summed, fit)

    @classmethod
    def of_chunk(
        cls, parameters: dict[str, Any], earlier: "RegressionState | None", *data: Any
    ) -> "RegressionState":
        """Of one chunk of a stream by itself."""
        request = Request.of(parameters)
        if not request.family.is_linear:
            raise ValueError(
                f'partial_fit keeps only sums, and family="{request.family.name}" must read the '
                "rows again at each step; pass them all to fit, which takes Dask's arrays too"
            )
        if request.settings.mesh is None:
            raise ValueError(NO_MESH)
        source = _training(request, earlier.features if earlier else None, *data)
        summed = source.total(partial(Summed.of, request))
        return cls(parameters, request, source.features, given_space(request), summed)

    def followed_by(self, later: "RegressionState") -> "RegressionState":
        a, b = ((own.degree, own.smoothness, own.homogeneous) for own in (self.space, later.space))
        is_alike = a == b and geometry(self.space.mesh).equals(geometry(later.space.mesh))
        if not (is_alike and self.request.terms == later.request.terms):
            raise ValueError(
                "the earlier data were summed for another mesh, degree or terms; set them to "
                "match, or start a new model"
            )
        if not self.request.family.is_linear or (self.known_fit and self.known_fit.has_sites):
            raise ValueError(
                "the earlier fit had a family or repeated sites, so its sums are not those of its "
                "rows; start a new model"
            )
        return replace(later, features=self.features, summed=self.summed + later.summed)

    @memoised
    def regression(self) -> Regression:
        return self.known_fit or fit_sums(self.request, self.summed)

    @property
    def fit_so_far(self) -> Regression | None:
        """The fit, if that needs no work."""
        return self.known_fit or vars(self).get("regression")

    @property
    def fitted(self) -> Posterior:
        """The surface at the columns' means."""
        return self.regression.views[0]

    def _source(self, X: Any, y: Any, weights: Any, threads: int) -> Source:
        """New rows."""
        fit = self.regression
        reader = Reader(self.request.terms, fit.family, self.features, fit.layout)
        return Source(reader, X, y, weights, threads)

    def rows(self, X: Any, y: Any, weights: Any, threads: int) -> Rows:
        """New ones, all in memory."""

        def checked(rows: Rows) -> Rows:
            rows.check_against(self.regression.layout)
            return rows

        parts = list(self._source(X, y, weights, threads).each(checked))
        return parts[0] if len(parts) == 1 else joined_rows(parts, self.regression.layout)

    def predict(self, X: Any, with_errors: bool, with_noise: bool, threads: int) -> Results:
        source, is_lazy = self._source(X, None, None, threads), is_dask_array(X)
        forecast = Forecast(self.regression, 1 if is_lazy else threads)
        if with_errors:
            self.regression.errors(threads)  # Once, here, and not on every worker.
        function = partial(forecast.predict, with_errors, with_noise)
        return lazily(source, function, 1 + with_errors) if is_lazy else gathered(source, function)

    def band(
        self, X: Any, level: float, seed: int | None, with_noise: bool, threads: int
    ) -> tuple[Floats, Floats]:
        rows = self.rows(X, None, None, threads)
        lower, upper = Forecast(self.regression, threads).band(rows, level, seed, with_noise)
        return lower, upper

    def score(self, X: Any, y: Any, weights: Any, threads: int) -> float:
        require_y(y)
        source = self._source(X, y, weights, threads)
        return source.total(Forecast(self.regression, threads).score).r_squared()

    def row_weights(self, X: Any, y: Any, weights: Any, threads: int) -> Floats:
        require_y(y)
        source = self._source(X, y, weights, threads)
        return gathered(source, Forecast(self.regression, threads).trust)[0]


def _training(request: Request, known: Features | None, X: Any, y: Any, weights: Any) -> Source:
    reader, settings = Reader(request.terms, request.family, known), request.settings
    return Source(reader, X, y, weights, settings.threads, settings)


State = ModelState | RegressionState
