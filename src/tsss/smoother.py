"""The estimator. It only orchestrates: the work is in the private folders."""

import copy
import inspect
import threading
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._data.columns import Features
from ._data.rows import Data, at_points, joined, require_y
from ._data.sources import Lazy, Source, open_source
from ._data.terms import Column
from ._fit.repeats import as_fitted
from ._fit.scikit import NotFittedError, ScikitEstimator, make_lasting, not_fitted, overridable
from ._fit.state import ModelState, fit_rows, read_chunk, training_rows
from ._geometry.points import as_points
from ._posterior.bands import check_level, posterior_band
from ._posterior.bootstrap import Bootstrap, Replicates
from ._posterior.maps import CoefficientMap
from ._posterior.posterior import Posterior
from ._posterior.prediction import predict, trust
from ._posterior.resampling import check_request, check_values, resample
from ._posterior.score import ScoreSums
from ._posterior.summary import summarise
from ._posterior.variance import coefficient_covariance
from ._select.settings import DEFAULT_FOLDS, as_seed
from ._store import archive, pickles, released
from ._util.arrays import Floats, check_integer, check_option
from ._util.atomic import PathLike
from ._util.forks import fork_guard
from ._util.lazy import is_dask_array, is_lazy
from ._util.messages import progress_bar
from ._util.threads import thread_count
from ._util.workers import working_on
from .domain import Domain
from .mesh import Mesh
from .spline import Spline

__all__ = ["NotFittedError", "SphericalSmoother", "load"]

# Held only to compare and replace a model's state, so one serves all models.
_REPLACING = threading.Lock()


class SphericalSmoother(ScikitEstimator):
    r"""Smooths noisy data on the sphere with a penalised spline on a triangulation.

    Among the splines :math:`s` of a degree and a smoothness on a mesh, it minimises

    .. math:: \sum_i w_i (y_i - s(x_i))^2 + \lambda E(s) .

    Whatever is not given is chosen from the data. With no settings that includes the energy E, and
    how the smoothing and the noise vary over the map.

    Parameters
    ----------
    mesh : Mesh, optional
        The triangulation. By default one is chosen, graded to the data.
    domain : Domain, optional
        The region for which to choose a mesh, instead of the whole sphere.
    degree : int, sequence of int or "auto", default "auto"
        From 1 to 8, or candidates.
    smoothness : int, default 1
        Continuous derivatives across edges, from 0 to 2.
    penalty : float, sequence of float or "auto", default "auto"
        The λ above, at least 0, or candidates.
    energy : {"auto", "hessian"} or an earlier fit's ``energy_``, optional
        "auto" learns it by likelihood, as kriging learns a covariance. "hessian" is the paper's,
        :math:`\int \| \nabla^2 s \|_F^2`. None means "hessian" if a `mesh`, `penalty`, `fwhm`,
        `criterion` or `cv` is given, and "auto" otherwise.
    fwhm : float or str, optional
        Smooths by this width, in degrees or such as ``"200km"``, wherever the points are closer
        than that. The points alone set the mesh and the penalty, so the fit is linear in y.
    noise_fwhm : float, str or "auto", optional
        The noise is correlated as if a Gaussian of this width had smoothed it. The smoothing is
        chosen, and errors are computed, for such noise. "auto" measures it from how the columns of
        y vary.
    covariates : str, int or a list of them, optional
        Columns of X with one coefficient each: names in a table, or positions. Text and
        categories are factors. The two or three columns left over are the point.
    varying : str, int or a list of them, optional
        Columns of X whose coefficient is a smooth map, with a smoothing of its own. A factor has a
        map for each level but its first.
    offset : str or int, optional
        A column of X that is added to the linear predictor, such as the log of an exposure.
    family : {"gaussian", "student", "poisson", "negative_binomial", "binomial", "gamma"}
        How y scatters. "student" resists outliers. "binomial" takes proportions, with the trials
        as weights, and has the logit link. The other three have the log link.
    bounds : (lower, upper), optional
        The fitted mean stays within these everywhere. Either may be None.
    per_column : bool, default False
        Whether each column of y gets a penalty of its own.
    homogeneous : bool, optional
        False uses the direct sum of two degrees. None means True for one given degree, and
        otherwise makes it part of the choice.
    criterion : {"auto", "cv", "gcv", "reml"}, default "auto"
        How to choose. "auto" is cross-validation if `cv` is not 5. Otherwise it is REML for a
        learned energy or below 300 points, and local GCV from there on.
    cv : int, array_like, splitter or iterable, default 5
        The folds of cross-validation: their number, a label for each row, a scikit-learn splitter,
        or pairs of rows to train on and to test. An iterator is replaced by a list when first used.
    center : bool, default True
        Whether to fit about the weighted mean of each connected piece of the mesh.
    outside : {"raise", "ignore"}, default "raise"
        What to do with training points that the mesh or domain does not hold.
    solver : {"auto", "frontal", "cholmod", "scipy", "dense", "parts"}, default "auto"
        How to factorise. All give the same fit. "auto" takes the environment variable
        ``TSSS_SOLVER`` if it is set, and otherwise the quickest, or "parts" where one factor would
        be too large.
    n_threads : int, optional
        By default threadpoolctl's limit, ``OMP_NUM_THREADS`` or the cores available.
    random_state : int, numpy.random.Generator or None, default 0
        Seeds the folds and the draws for simultaneous bands.
    progress : bool, default False
        Whether to show progress bars.

    See Also
    --------
    smooth_grid : For xarray fields.
    smooth_surface : For data on a cortex.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform([-180, -90], [180, 90], (2000, 2))
    >>> y = np.sin(np.radians(3 * X[:, 1])) + rng.normal(0, 0.1, 2000)
    >>> model = tsss.SphericalSmoother(tsss.Mesh.octahedron(1), degree=4).fit(X, y)
    >>> model.predict([[0, 30]]).round(1)
    array([1.])
    """

    # All that the model has learned, replaced in one step. Each method reads it once.
    _state: ModelState | None = None

    def __init__(
        self,
        mesh: Mesh | None = None,
        *,
        domain: Domain | None = None,
        degree: int | Iterable[int] | str = "auto",
        smoothness: int = 1,
        penalty: ArrayLike | str = "auto",
        energy: Any = None,
        fwhm: float | str | None = None,
        noise_fwhm: float | str | None = None,
        covariates: Column | Iterable[Column] | None = None,
        varying: Column | Iterable[Column] | None = None,
        offset: Column | None = None,
        family: str = "gaussian",
        bounds: tuple[float | None, float | None] | None = None,
        per_column: bool = False,
        homogeneous: bool | None = None,
        criterion: str = "auto",
        cv: Any = DEFAULT_FOLDS,
        center: bool = True,
        outside: str = "raise",
        solver: str = "auto",
        n_threads: int | None = None,
        random_state: Any = 0,
        progress: bool = False,
    ) -> None:
        self.mesh = mesh
        self.domain = domain
        self.degree = degree
        self.smoothness = smoothness
        self.penalty = penalty
        self.energy = energy
        self.fwhm = fwhm
        self.noise_fwhm = noise_fwhm
        self.covariates = covariates
        self.varying = varying
        self.offset = offset
        self.family = family
        self.bounds = bounds
        self.per_column = per_column
        self.homogeneous = homogeneous
        self.criterion = criterion
        self.cv = cv
        self.center = center
        self.outside = outside
        self.solver = solver
        self.n_threads = n_threads
        self.random_state = random_state
        self.progress = progress

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the constructor's arguments.

        Parameters
        ----------
        deep : bool, default True
            Has no effect, as no argument is an estimator.

        Returns
        -------
        dict
            Each argument by its name.
        """
        # A subclass's constructor may be older than some of them.
        return {name: getattr(self, name, default) for name, default in _DEFAULTS.items()}

    def set_params(self, **parameters: Any) -> Self:
        """Change the constructor's arguments, for the next fit.

        Parameters
        ----------
        **parameters
            Any of them, by name.

        Returns
        -------
        SphericalSmoother
            This model.
        """
        if unknown := sorted(set(parameters) - set(_DEFAULTS)):
            raise ValueError(
                f"there is no parameter {unknown[0]!r}; the parameters are {', '.join(_DEFAULTS)}"
            )
        vars(self).update(parameters)
        return self

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the spline, and choose whatever was not given.

        The arrays may be any mix of NumPy's, masked, pandas', xarray's and Dask's. Dask's are
        summed chunk by chunk on its workers.

        Parameters
        ----------
        X : array_like of shape (n, 2) or (n, 3)
            Longitude and latitude in degrees, or Cartesian points on one sphere. A table or an
            array may have further columns: the `covariates`, `varying` terms and `offset`.
        y : array_like of shape (n,) or (n, k)
            The responses. NaN or masked ones are missing.
        sample_weight : array_like of shape (n,), optional
            Inverse variances. A weight of 0 leaves a row out.
        groups : array_like of shape (n,), optional
            For a splitter in `cv` that takes them, such as scikit-learn's ``GroupKFold``.

        Returns
        -------
        SphericalSmoother
            This model.

        Raises
        ------
        ValueError
            For bad data or settings, or past a size limit. The model then stays as it was.
        """
        state = fit_rows(self._arguments(), X, y, sample_weight, groups)
        with fork_guard, _REPLACING:
            self._state = state
        return self

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add a chunk of data to those seen so far.

        It needs a `mesh`. Sums and a few sites are kept, and nothing is solved until a result is
        asked for. That result equals one `fit` to all the chunks, except that repeated sites are
        not merged: if they matter, it warns. Several threads may add chunks at once. A `family`
        other than "gaussian" is refused, as it must read the rows again.

        Parameters
        ----------
        X : array_like of shape (n, 2) or (n, 3)
            The chunk's points, as for `fit`.
        y : array_like of shape (n,) or (n, k)
            Its responses, with the same columns in every chunk.
        sample_weight : array_like of shape (n,), optional
            Its inverse variances.

        Returns
        -------
        SphericalSmoother
            This model.

        Raises
        ------
        ValueError
            For a bad chunk, or one that does not match the earlier ones. The sums then stay as
            they were.
        """
        earlier = self._state
        chunk = read_chunk(self._arguments(), earlier, X, y, sample_weight)
        while True:
            state = chunk if earlier is None else earlier.followed_by(chunk)
            with fork_guard, _REPLACING:
                if self._state is earlier:
                    self._state = state
                    return self
                earlier = self._state  # Another thread came first.

    def _arguments(self) -> dict[str, Any]:
        """Not from `get_params`, which a subclass may change. Lists are copied, to keep."""
        make_lasting(self)
        arguments = SphericalSmoother.get_params(self)
        lists = "degree", "penalty", "covariates", "varying", "bounds"
        return arguments | {name: copy.deepcopy(arguments[name]) for name in lists}

    def _learned(self) -> ModelState:
        state = self._state
        if state is None:
            raise not_fitted("this SphericalSmoother is not fitted yet; call fit first")
        return state

    @property
    def _threads(self) -> int:
        return thread_count(self.n_threads)

    def _working_on(self, X: object = None) -> AbstractContextManager[None]:
        """For work that may need the factor again."""
        return working_on(is_lazy(X), bool(self.progress))

    @overload
    def predict(
        self, X: ArrayLike, return_std: Literal[False] = False, *, include_noise: bool = False
    ) -> Floats: ...
    @overload
    def predict(
        self, X: ArrayLike, return_std: Literal[True], *, include_noise: bool = False
    ) -> tuple[Floats, Floats]: ...
    def predict(
        self, X: ArrayLike, return_std: bool = False, *, include_noise: bool = False
    ) -> Floats | tuple[Floats, Floats]:
        r"""Evaluate the fit and, if asked, its posterior standard error.

        Results are NaN outside the mesh or domain, and on pieces of it that held no data.

        Parameters
        ----------
        X : array_like of shape (n, 2) or (n, 3)
            Longitude and latitude in degrees, or Cartesian points on one sphere. A Dask array
            gives lazy Dask arrays.
        return_std : bool, default False
            Whether to return the standard error too.
        include_noise : bool, default False
            Whether that error is of a new observation of weight 1, and not of the signal.

        Returns
        -------
        fit : ndarray of shape (n,) or (n, k)
            The spline's values, or for a regression the mean response. X then needs the columns
            that it had in the fit, and a row that lacks one gives NaN.
        std : ndarray of shape (n,) or (n, k)
            Only with `return_std`: :math:`\sigma \sqrt{b^T (B^T W B + \lambda P)^{-1} b}`, for the
            basis b at each point. A learned energy adds the variance that is too fine for the mesh
            in gaps. Under a link it is the linear predictor's, times the slope of the mean.
        """
        state, threads, with_errors = self._learned(), self._threads, bool(return_std)
        with_noise = check_option(include_noise, "include_noise", (False, True))
        with self._working_on(X):
            fitted, source = state.fitted, open_source(state.reader, X, None, None, threads)
            if with_errors:
                fitted.errors(threads)  # Once, here, and not on every worker.
            if isinstance(source, Lazy) and is_dask_array(X):
                shape = (1 + with_errors, *[fitted.n_columns] * (not fitted.flat))
                results = source.mapped(
                    partial(_predict, fitted, 1, with_errors, with_noise), shape
                )
            else:
                results = source.gather(partial(_predict, fitted, threads, with_errors, with_noise))
        return (results[0], results[1]) if with_errors else results[0]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give R², over the points that have a value and a prediction.

        Parameters
        ----------
        X : array_like of shape (n, 2) or (n, 3)
            The points, as for `fit`.
        y : array_like of shape (n,) or (n, k)
            The values to compare with.
        sample_weight : array_like of shape (n,), optional
            Their weights.

        Returns
        -------
        float
            One less the weighted squares of the errors over those of y about its mean, averaged
            over the columns.
        """
        state = self._learned()
        source = _observed(state, X, y, sample_weight, self._threads)
        return source.total(partial(ScoreSums.of, state.fitted)).r_squared()

    def confidence_band(
        self,
        X: ArrayLike,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        include_noise: bool = False,
    ) -> tuple[Floats, Floats]:
        """Give the posterior band for the signal. Errors are independent, but for `noise_fwhm`.

        A family's band is formed on the link's scale. With `bounds`, it is cut off at them.

        Parameters
        ----------
        X : array_like of shape (n, 2) or (n, 3)
            Longitude and latitude in degrees, or Cartesian points on one sphere.
        level : float, default 0.95
            The confidence, strictly between 0 and 1.
        simultaneous : bool, default False
            Whether the band is to hold at all of X at once, and not at each point on average. It
            then comes from posterior draws, which `random_state` seeds.
        include_noise : bool, default False
            Whether the band is for new observations of weight 1, and not for the signal.

        Returns
        -------
        lower, upper : ndarray of shape (n,) or (n, k)
            NaN wherever the fit is.
        """
        state, threads, level = self._learned(), self._threads, check_level(level)
        seed = as_seed(self.random_state) if simultaneous else None
        with_noise = check_option(include_noise, "include_noise", (False, True))
        with self._working_on(X):
            source = open_source(state.reader, X, None, None, threads)
            return posterior_band(state.fitted, source, level, seed, threads, with_noise)

    def row_weights(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Floats:
        """Give the share of its weight that each row keeps in a robust fit.

        Parameters
        ----------
        X : array_like
            The rows, as for `fit`. The model keeps no copy of them.
        y : array_like of shape (n,) or (n, k)
            Their responses.
        sample_weight : array_like of shape (n,), optional
            Their weights.

        Returns
        -------
        ndarray of shape (n,) or (n, k)
            From 1 on the fit, through 0.5 at twice `sigma_` from it, to 0.1 at six times. NaN
            where there is no value or no fit.

        Raises
        ------
        ValueError
            Unless the model was fitted with ``family="student"``.
        """
        state, threads = self._learned(), self._threads
        if state.settings.model.family.trust(np.zeros(1), np.zeros(1), 1.0) is None:
            raise ValueError('only a fit with family="student" discounts rows')
        source, fitted = _observed(state, X, y, sample_weight, threads), state.fitted
        return fitted.shaped(source.gather(lambda data: (trust(fitted, data, threads),))[0])

    def bootstrap(
        self,
        X: ArrayLike,
        y: ArrayLike,
        n_boot: int = 100,
        random_state: Any = 0,
        sample_weight: ArrayLike | None = None,
    ) -> Bootstrap:
        """Run the wild bootstrap at the fitted mesh, degree and penalty.

        Each replicate refits the fit plus the residuals times random weights. The model
        keeps no copy of the training data, so they must be passed again.

        Parameters
        ----------
        X : array_like of shape (n, 2) or (n, 3)
            The training points.
        y : array_like of shape (n,) or (n, k)
            The training responses.
        n_boot : int, default 100
            The number of replicates, at least 2.
        random_state : int, numpy.random.Generator or None, default 0
            Seeds the replicates.
        sample_weight : array_like of shape (n,), optional
            The training weights.

        Returns
        -------
        Bootstrap
            With `standard_error` and `band`.

        Raises
        ------
        ValueError
            If the data are not those that were fitted.
        """
        state, threads = self._learned(), self._threads
        fitted, settings = state.fitted, replace(state.settings, threads=threads, outside="ignore")
        if isinstance(n_boot, int) and n_boot < 2:
            raise ValueError(f"n_boot={n_boot} is too few replicates: at least 2 are needed")
        n_boot, seed = check_integer(n_boot, "n_boot", 2), as_seed(random_state)
        source = training_rows(settings, state.features, X, y, sample_weight)
        check_request(fitted, source.n_columns, n_boot)
        source.total(check_values)
        source = as_fitted(settings, fitted, source)
        total = n_boot * fitted.n_columns
        with progress_bar(self.progress, "bootstrap", "replicates", total) as advance:
            deviations = resample(fitted, source, n_boot, seed, threads, advance)
        return Bootstrap(Replicates(fitted, state.reader, deviations, seed, threads))

    def save(self, path: PathLike) -> None:
        """Write the model to a file that `load` reads, whole or not at all.

        Parameters
        ----------
        path : str or os.PathLike
            Any name. A file that is there is replaced.
        """
        with self._working_on():
            archive.write(path, self._learned(), self._threads)

    def summary(self) -> str:
        """Describe the data, the settings chosen, and the fit's effective width and noise.

        Returns
        -------
        str
            A small table. For a regression, estimates, standard errors and tests follow.
        """
        with self._working_on():
            return summarise(fit_of(self), self._threads)

    @property
    def spline_(self) -> Spline:
        """The fitted function, on all of its mesh.

        In a regression it is the linear predictor where every other column is 0.
        """
        return fit_of(self).spline

    @overridable
    def coef_(self) -> Floats:
        """The covariates' coefficients, in order. A factor has one for each level but its first.

        With several responses, it has a column for each.
        """
        fitted = fit_of(self)
        return fitted.shaped(fitted.predictor.beta[fitted.layout.reported])

    @overridable
    def coef_std_(self) -> Floats:
        """Their standard errors."""
        fitted = fit_of(self)
        with self._working_on():
            covariance = coefficient_covariance(fitted, self._threads)
        return fitted.shaped(np.sqrt(np.einsum("kcc->ck", covariance)))

    @overridable
    def coef_names_(self) -> list[str]:
        """Their names, such as ``"elevation"`` or ``"soil[sand]"``."""
        layout = fit_of(self).layout
        return [layout.name(column) for column in layout.reported]

    @overridable
    def coef_maps_(self) -> dict[Column, CoefficientMap]:
        """For each `varying` column, its coefficient: a `Spline` with a `standard_error` method.

        A factor has the difference of each other level from its first, as ``"soil[sand]"``.
        """
        fitted = fit_of(self)
        places = range(1, fitted.layout.n_maps)
        return {fitted.layout.label(place): CoefficientMap(fitted, place) for place in places}

    @overridable
    def dispersion_(self) -> Any:
        """The square of `sigma_`, but for the negative binomial: α in its variance μ + αμ²."""
        fitted = fit_of(self)
        with self._working_on():
            return fitted.shaped(fitted.dispersion(self._threads))

    @property
    def mesh_(self) -> Mesh:
        """The mesh that was given or chosen."""
        return fit_of(self).space.mesh

    @property
    def degree_(self) -> int:
        """The degree that was given or chosen."""
        return fit_of(self).space.degree

    @property
    def penalty_(self) -> Any:
        """The λ that was given or chosen: a number, or one for each column with `per_column`."""
        state = self._learned()
        if (state.settings.per_column and not state.fitted.flat) or np.ptp(state.fitted.penalty):
            return state.fitted.penalty.copy()
        return float(state.fitted.penalty[0])

    @property
    def energy_(self) -> Any:
        """The energy that was given or learned: "hessian", or an object to pass as `energy`."""
        return fit_of(self).model.energies.public

    @property
    def edf_(self) -> Any:
        """The effective degrees of freedom, tr (BᵀWB + λP)⁻¹BᵀWB, for each column."""
        fitted = fit_of(self)
        with self._working_on():
            return fitted.shaped(fitted.goodness(self._threads).edf.copy())

    @property
    def sigma_(self) -> Any:
        """The noise's standard deviation at a weight of 1, √(RSS / (n - edf)), for each column.

        If the noise was learned to vary over the map, this is its root mean square over the data.
        With a learned energy or repeated sites, it is at least what the likelihood or they show.
        It is the scale of "student", the coefficient of variation of "gamma", and 1 for counts.
        """
        fitted = fit_of(self)
        with self._working_on():
            return fitted.shaped(fitted.sigma(self._threads))

    @property
    def selection_(self) -> NDArray[Any]:
        """A structured array with a row for each candidate tried.

        Its fields are n_triangles, degree, homogeneous, penalty, edf, score and chosen.
        """
        return fit_of(self).selection.copy()

    @property
    def n_missing_(self) -> int:
        """How many values of y were missing, or were left out for a missing column."""
        return fit_of(self).n_missing

    def _features(self) -> Features:
        features = self._learned().features
        if features is None:
            raise AttributeError("the release that stored this model did not record X's columns")
        return features

    @overridable
    def n_features_in_(self) -> int:
        """How many columns X had in the fit. Either form of points is accepted afterwards."""
        return self._features().count

    @overridable
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The names of those columns, if X had names. A later X must keep them in that order."""
        names = self._features().names
        if names is None:
            raise AttributeError("X had no column names in the fit")
        return np.array(names, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __getstate__(self) -> dict[str, Any]:
        make_lasting(self)
        fields = dict(vars(self))
        if "_state" in fields:
            fields["_state"] = pickles.encode_state(fields["_state"])
        return fields

    def __setstate__(self, fields: dict[str, Any]) -> None:
        fields = released.upgrade_estimator(fields, "_state")
        if "_state" in fields:
            fields["_state"] = pickles.decode_state(fields["_state"])
        vars(self).update(fields)

    def __repr__(self) -> str:
        changed = [
            f"{k}={v!r}" for k, v in self.get_params().items() if repr(v) != repr(_DEFAULTS.get(k))
        ]
        return f"SphericalSmoother({', '.join(changed)})"


_DEFAULTS = {name: p.default for name, p in inspect.signature(SphericalSmoother).parameters.items()}


def load(path: PathLike) -> SphericalSmoother:
    """Read a model that `SphericalSmoother.save` wrote, in this release or an earlier one.

    The file holds no code, and all of it is checked.

    Parameters
    ----------
    path : str or os.PathLike
        The file.

    Returns
    -------
    SphericalSmoother
        The fitted model.

    Raises
    ------
    ValueError
        If the file is damaged, is no model, or is of a later format.

    Examples
    --------
    >>> X = [[0, 0], [90, 0], [0, 90], [180, 0]]
    >>> model = tsss.SphericalSmoother(tsss.Mesh.octahedron(), degree=4, penalty=1)
    >>> model.fit(X, [1, 2, 3, 4]).save("model.tsss")
    >>> tsss.load("model.tsss").degree_
    4
    """
    state = archive.read(path)
    model = SphericalSmoother(**state.parameters)
    model._state = state
    return model


def _predict(
    fitted: Posterior, threads: int, with_errors: bool, with_noise: bool, data: Data
) -> tuple[Floats, ...]:
    return tuple(map(fitted.shaped, predict(fitted, data, threads, with_errors, with_noise)))


def _observed(state: ModelState, X: Any, y: Any, weights: Any, threads: int) -> Source:
    """New rows with values, to compare with the fit."""
    require_y(y)
    source, count = open_source(state.reader, X, y, weights, threads), state.fitted.n_columns
    if source.n_columns != count:
        raise ValueError(f"y has {source.n_columns} columns, but the fit has {count}")
    return source


def rows_of(model: SphericalSmoother, X: Any, y: Any, weights: Any) -> Data:
    """As the model reads them, all in memory."""
    parts = list(_observed(model._learned(), X, y, weights, thread_count()))
    return parts[0] if len(parts) == 1 else joined(parts, thread_count())


def fit_of(model: SphericalSmoother) -> Posterior:
    """What the package knows of a fitted model beyond its public attributes."""
    return model._learned().fitted


def at_means(
    model: SphericalSmoother, points: Any, with_errors: bool = False
) -> tuple[Floats, ...]:
    """As `predict`, where every column has its mean and the offset is 0."""
    return _predict(fit_of(model), thread_count(), with_errors, False, at_points(as_points(points)))


def amended(model: SphericalSmoother, **fields: Any) -> SphericalSmoother:
    """A copy of a fitted model, with those fields of its fit replaced."""
    state, twin = model._learned(), copy.copy(model)
    twin._state = replace(state, known_fit=replace(state.fitted, **fields))
    return twin
