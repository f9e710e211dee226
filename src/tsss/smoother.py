"""The estimator."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import chunked
from .arrays import Floats, check_integer
from .automatic import fit_automatically
from .bands import check_level, normal_quantile, simultaneous_quantiles
from .bootstrap import Bootstrap, resample
from .coordinates import as_points
from .data import as_data, refuse_infinite, warn_if_suspicious
from .domain import Domain
from .fitted import Fitted
from .io import archive
from .io.atomic import PathLike
from .mesh import Mesh
from .report import summarise
from .runtime import progress_bar, thread_count
from .settings import Settings, as_seed
from .spline import Spline
from .training import Digest, digest_data, train


class NotFittedError(ValueError, AttributeError):
    """The model was asked for a result before it was fitted."""


@dataclass
class _State:
    """All that a model has learned, replaced in one step. A stream is fitted on demand."""

    parameters: dict[str, Any]
    settings: Settings
    digest: Digest
    fitted: Fitted | None = None


class SphericalSmoother:
    """Smooths noisy data on the sphere with a penalised spline s on a triangulation.

    It minimises ``sum(w * (y - s(X))**2) + penalty * energy(s)``.

    Parameters
    ----------
    mesh : Mesh, optional
        The triangulation. By default one is chosen, graded to the data.
    domain : Domain, optional
        The region for which to choose a mesh, instead of the whole sphere.
    degree : int, candidates or "auto"
        From 1 to 8.
    smoothness : int
        Continuous derivatives across edges, from 0 to 2.
    penalty : float, candidates or "auto"
        λ, at least 0.
    per_column : bool
        Whether each column of y gets a penalty of its own.
    homogeneous : bool, optional
        False uses the direct sum of two degrees. None means True for one given degree, and
        otherwise makes it part of the choice.
    criterion : {"auto", "cv", "gcv", "reml"}
        How to choose.
    cv : int, fold labels or splitter
        The folds of ``criterion="cv"``.
    center : bool
        Whether to fit about the weighted mean of each connected piece of the mesh.
    outside : {"raise", "ignore"}
        What to do with training points that the mesh or domain does not hold.
    n_threads : int, optional
        By default threadpoolctl's limit, OMP_NUM_THREADS or the cores available.
    random_state : int, Generator or None
        Seeds the folds and the draws for simultaneous bands.
    progress : bool
        Whether to show progress bars.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform([-180, -90], [180, 90], (2000, 2))
    >>> y = np.sin(np.radians(3 * X[:, 1])) + rng.normal(0, 0.1, 2000)
    >>> model = SphericalSmoother(Mesh.octahedron(1), degree=4).fit(X, y)
    >>> model.predict([[0, 30]]).round(1)
    array([1.])
    """

    _estimator_type = "regressor"

    def __init__(
        self,
        mesh: Mesh | None = None,
        *,
        domain: Domain | None = None,
        degree: int | Iterable[int] | str = "auto",
        smoothness: int = 1,
        penalty: ArrayLike | str = "auto",
        per_column: bool = False,
        homogeneous: bool | None = None,
        criterion: str = "auto",
        cv: Any = 5,
        center: bool = True,
        outside: str = "raise",
        n_threads: int | None = None,
        random_state: Any = 0,
        progress: bool = False,
    ) -> None:
        self.mesh = mesh
        self.domain = domain
        self.degree = degree
        self.smoothness = smoothness
        self.penalty = penalty
        self.per_column = per_column
        self.homogeneous = homogeneous
        self.criterion = criterion
        self.cv = cv
        self.center = center
        self.outside = outside
        self.n_threads = n_threads
        self.random_state = random_state
        self.progress = progress

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, for scikit-learn."""
        return {name: getattr(self, name) for name in _DEFAULTS}

    def set_params(self, **parameters: Any) -> Self:
        if unknown := sorted(set(parameters) - set(_DEFAULTS)):
            raise ValueError(
                f"there is no parameter {unknown[0]!r}; the parameters are {', '.join(_DEFAULTS)}"
            )
        vars(self).update(parameters)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags(
            "regressor",
            TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(),
        )

    def __repr__(self) -> str:
        changed = [
            f"{k}={v!r}" for k, v in self.get_params().items() if repr(v) != repr(_DEFAULTS[k])
        ]
        return f"SphericalSmoother({', '.join(changed)})"

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to (n, 2) or (n, 3) points and (n,) or (n, k) responses.

        A NaN or masked response is missing. Weights are inverse variances. If this raises, the
        model stays as it was.
        """
        settings, digest = Settings.of(self), None
        if chunked.is_dask(X, y, sample_weight):
            fitted, digest = chunked.fit(settings, X, y, sample_weight)
        else:
            data = as_data(X, y, sample_weight, settings.threads)
            warn_if_suspicious(data)
            if settings.mesh is None:
                fitted = fit_automatically(settings, data)
            else:
                digest = digest_data(settings, settings.spaces(settings.mesh), data)
                fitted = train(settings, digest)
        self._state = _State(self.get_params(), settings, digest or Digest.of_fit(fitted), fitted)
        return self

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add a chunk of data to those seen so far. It needs a `mesh`.

        Only sums are kept, and nothing is solved until a result is asked for. That result equals
        one `fit` to all the chunks. If this raises, the sums stay as they were.
        """
        settings, state = Settings.of(self), self.__dict__.get("_state")
        if settings.mesh is None:
            raise ValueError(
                "partial_fit needs a mesh, as none can be chosen from data yet to come; pass one, "
                "such as Mesh.icosahedron(4) or domain.triangulate(4)"
            )
        settings.require_dealt_folds()
        data = as_data(X, y, sample_weight, settings.threads)
        warn_if_suspicious(data)
        digest = digest_data(
            settings, settings.spaces(settings.mesh), data, state.digest.rows if state else 0
        )
        self._state = _State(
            self.get_params(), settings, state.digest.extended(digest) if state else digest
        )
        return self

    @property
    def _fitted(self) -> Fitted:
        state = self.__dict__.get("_state")
        if state is None:
            raise NotFittedError("this SphericalSmoother is not fitted yet; call fit first")
        if state.fitted is None:
            state.fitted = train(state.settings, state.digest)
        return state.fitted

    @property
    def _threads(self) -> int:
        return thread_count(self.n_threads)

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = False) -> Floats: ...
    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Floats, Floats]: ...
    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """The fit at the points and, if asked, its posterior standard error.

        Both are NaN outside the mesh or domain, and on pieces of it that held no data. A Dask
        array gives lazy Dask arrays.
        """
        if chunked.is_dask(X):
            return chunked.predict(self._fitted, X, return_std, self._threads)
        return self._fitted.predict(as_points(X, "X", self._threads), return_std, self._threads)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R², averaged over columns. Missing values and points with no prediction are left out."""
        data = as_data(X, y, sample_weight, self._threads)
        refuse_infinite(data.values)
        predicted = self._fitted.values(data.points, self._threads)
        if predicted.shape != data.values.shape:
            raise ValueError(
                f"y has {data.values.shape[1]} columns, but the fit has {predicted.shape[1]}"
            )
        errors = data.values - predicted
        weights = ~np.isnan(errors) * (1.0 if data.weights is None else data.weights)
        if not weights.any(axis=0).all():
            raise ValueError(
                "there is no valid data to score: y is missing wherever there is a fit"
            )
        values = np.where(weights > 0, data.values, 0)
        total = (weights * (values - np.average(values, axis=0, weights=weights)) ** 2).sum(axis=0)
        residual = np.nansum(weights * errors**2, axis=0)
        shares = np.divide(residual, total, out=(residual > 0) * 1.0, where=total > 0)
        return float(1 - shares.mean())

    def confidence_band(
        self, X: ArrayLike, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Floats, Floats]:
        """The lower and upper limits of the posterior band for the signal.

        A simultaneous band holds at all of X at once. Both kinds assume independent errors.
        """
        fitted, threads, level = self._fitted, self._threads, check_level(level)
        points, shaped = as_points(X, "X", threads), fitted.spline._shaped
        values = fitted.values(points, threads)
        spread = fitted.spread(points, threads) + 0 * values
        quantile: Floats | float = normal_quantile(level)
        if simultaneous:
            seed = as_seed(self.random_state)
            quantile = simultaneous_quantiles(fitted, points, spread, level, seed, threads)
        width = quantile * spread * fitted.sigma(threads)
        return shaped(values - width), shaped(values + width)

    def bootstrap(
        self,
        X: ArrayLike,
        y: ArrayLike,
        n_boot: int = 100,
        random_state: Any = 0,
        sample_weight: ArrayLike | None = None,
    ) -> Bootstrap:
        """Run the wild bootstrap at the fitted mesh, degree and penalty.

        X, y and `sample_weight` must be the training data, of which the model keeps no copy.
        """
        fitted, threads = self._fitted, self._threads
        if isinstance(n_boot, int) and n_boot < 2:
            raise ValueError(f"n_boot={n_boot} is too few replicates: at least 2 are needed")
        n_boot, seed = check_integer(n_boot, "n_boot", 2), as_seed(random_state)
        data, total = as_data(X, y, sample_weight, threads), n_boot * len(fitted.penalty)
        with progress_bar(self.progress, "bootstrap", "replicates", total) as advance:
            return resample(fitted, data, n_boot, seed, threads, advance)

    def save(self, path: PathLike) -> None:
        """Write the model to a file, whole or not at all. `tsss.load` reads it."""
        fitted = self._fitted
        archive.write(path, self._state.parameters, fitted, self._threads)

    def summary(self) -> str:
        """The data, the settings chosen, and the fit's degrees of freedom and noise level."""
        return summarise(self._fitted, self._threads)

    @property
    def spline_(self) -> Spline:
        """The fitted function."""
        return self._fitted.spline

    @property
    def mesh_(self) -> Mesh:
        return self._fitted.space.mesh

    @property
    def degree_(self) -> int:
        return self._fitted.space.degree

    @property
    def penalty_(self) -> Any:
        """λ: a number, or one for each column with `per_column`."""
        fitted = self._fitted
        return (
            fitted.penalty.copy()
            if self._state.settings.per_column and not fitted.spline._flat
            else float(fitted.penalty[0])
        )

    @property
    def edf_(self) -> Any:
        """The effective degrees of freedom, tr (BᵀWB + λP)⁻¹BᵀWB, for each column."""
        return self.spline_._shaped(self._fitted.statistics(self._threads).edf.copy())

    @property
    def sigma_(self) -> Any:
        """The noise's standard deviation at a weight of 1, √(RSS / (n - edf)), for each column."""
        return self.spline_._shaped(self._fitted.sigma(self._threads))

    @property
    def selection_(self) -> NDArray[Any]:
        """A structured array with a row for each candidate tried.

        Its fields are n_triangles, degree, homogeneous, penalty, edf, score and chosen.
        """
        return self._fitted.selection.copy()

    @property
    def n_missing_(self) -> int:
        """How many values of y were missing."""
        return sum(sums.missing * len(sums.columns) for sums in self._fitted.groups)


_DEFAULTS = {name: p.default for name, p in inspect.signature(SphericalSmoother).parameters.items()}


def load(path: PathLike) -> SphericalSmoother:
    """Read a model that `SphericalSmoother.save` wrote. The file holds no code."""
    parameters, fitted = archive.read(path)
    model = SphericalSmoother().set_params(**parameters)
    model._state = _State(parameters, Settings.of(model), Digest.of_fit(fitted), fitted)
    return model
