import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from helpers import assert_close, fit, noisy_data, random_points
from sklearn.base import BaseEstimator, clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import validate_data

import tsss
from tsss import Mesh, SphericalSmoother

X, Y = noisy_data(400, noise=0.3)
W = np.random.default_rng(0).uniform(0.5, 2, len(X))
GROUPS = (tsss.to_lonlat(X)[:, 0] // 45).astype(int)
AT = random_points(60, 3)
MESH = Mesh.octahedron(1)


@pytest.fixture(params=[False, True], ids=["plain", "routed"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield request.param


class OnAnyColumns(SphericalSmoother):
    """The checks pass from 1 to 30 columns. Two of them become a longitude and a latitude."""

    @staticmethod
    def points(X):
        try:
            array = np.asarray(X)
            if (
                array.ndim != 2
                or array.dtype.kind == "c"
                or not np.isfinite(array.astype(float)).all()
            ):
                return X
        except (TypeError, ValueError):
            return X
        informative = min(4, array.shape[1] - 1)  # In the checks' regression data.
        return 80 * np.tanh(array[:, [informative, 0]].astype(float) / 3) if array.size else X

    def fit(self, X, y, sample_weight=None):
        return super().fit(self.points(X), y, sample_weight)

    def partial_fit(self, X, y, sample_weight=None):
        return super().partial_fit(self.points(X), y, sample_weight)

    def predict(self, X, return_std=False):
        return super().predict(self.points(X), return_std)

    def score(self, X, y, sample_weight=None):
        return super().score(self.points(X), y, sample_weight)


INAPPLICABLE = dict.fromkeys(
    ["check_n_features_in_after_fitting", "check_estimators_partial_fit_n_features"],
    "points have two or three columns, and either form is accepted after the other",
)


with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".* does not inherit from")
    each_check = parametrize_with_checks(
        [OnAnyColumns(Mesh.octahedron(), degree=4, penalty=0.01)],
        expected_failed_checks=lambda _: INAPPLICABLE,
        xfail_strict=True,
    )


@each_check
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_estimator_checks(routing, estimator, check):
    check(estimator)


def test_clones_pipelines_and_searches(routing):
    model = fit(MESH, X, Y)
    assert is_regressor(model)
    assert clone(model).get_params() == model.get_params()
    assert not hasattr(clone(model), "spline_")
    with pytest.raises(NotFittedError):
        clone(model).predict(X)
    scores = [fit(MESH, X[a], Y[a]).score(X[b], Y[b]) for a, b in KFold(3).split(X)]
    np.testing.assert_allclose(cross_val_score(model, X, Y, cv=3), scores)
    pipeline = make_pipeline(FunctionTransformer(tsss.to_lonlat), clone(model))
    grid = {"penalty": [1e-3, 1e3], "criterion": np.array(["gcv"]), "center": np.array([True])}
    search = GridSearchCV(pipeline, {f"sphericalsmoother__{k}": v for k, v in grid.items()})
    assert_close(search.fit(X, Y).predict(AT), model.predict(AT), 1e-10)
    assert search.score(X, Y) == pytest.approx(model.score(X, Y))
    with pytest.raises(ValueError, match="no parameter 'lam'"):
        model.set_params(lam=1)


def test_weights_groups_and_errors_are_routed():
    expected = SphericalSmoother(MESH, degree=4, cv=list(GroupKFold(4).split(X, Y, GROUPS)))
    model = SphericalSmoother(MESH, degree=4, cv=GroupKFold(4))
    with sklearn.config_context(enable_metadata_routing=True):
        with pytest.raises(ValueError, match="sample_weight"):
            make_pipeline(model).fit(X, Y, sample_weight=W, groups=GROUPS)
        model.set_fit_request(sample_weight="w").set_predict_request(return_std=True)
        pipeline = pickle.loads(pickle.dumps(clone(make_pipeline(model))))
        routed = pipeline.fit(X, Y, w=W, groups=GROUPS).predict(AT, return_std=True)
    np.testing.assert_array_equal(routed, expected.fit(X, Y, W).predict(AT, True))


@pytest.mark.parametrize("form", [iter, tuple, list])
def test_splits_in_any_collection_can_be_refitted_cloned_and_pickled(form):
    expected = SphericalSmoother(MESH, degree=4, cv=GroupKFold(4)).fit(X, Y, groups=GROUPS)
    model = SphericalSmoother(MESH, degree=4, cv=form(GroupKFold(4).split(X, Y, GROUPS)))
    for copy in (clone(model), model.fit(X, Y), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.fit(X, Y).predict(AT), expected.predict(AT))


def test_groups_and_splitters_need_each_other():
    with pytest.raises(ValueError, match=r"cv needs groups.*groups=\.\.\."):
        SphericalSmoother(MESH, cv=GroupKFold(4)).fit(X, Y)
    with pytest.raises(ValueError, match="groups are only for a splitter"):
        SphericalSmoother(MESH).fit(X, Y, groups=GROUPS)


@pytest.mark.filterwarnings("ignore:the best penalty")
def test_rows_that_a_split_repeats_count_each_time():
    rng = np.random.default_rng(0)
    train, test = rng.integers(0, 300, 300), rng.integers(250, 400, 100)
    table = fit(MESH, X, Y, penalty=[0.01, 1], cv=[(train, test)]).selection_
    for row in table:
        errors = fit(MESH, X[train], Y[train], penalty=row["penalty"]).predict(X[test]) - Y[test]
        assert row["score"] == pytest.approx(np.mean(errors**2))


NAMES = [
    ("lon", "lat"),
    ("lng", "lat"),
    ("Long", "Lat"),
    ("LONGITUDE (°E)", "LATITUDE (°N)"),
    ("decimalLongitude", "decimalLatitude"),
    ("XLONG", "XLAT"),
    ("nav_lon", "nav_lat"),
    ("startLon1", "startLat1"),
    ("x", "y"),
    ("COADSX", "COADSY"),
    ("xt_ocean", "yt_ocean"),
    ("stlo", "stla"),
    ("E", "N"),
    ("ra", "dec"),
    ("easting", "northing"),
]
HALVED = tsss.to_lonlat(X) / [2, 1]


def labelled(names):
    return xr.DataArray(HALVED, dims=["row", "axis"], coords={"axis": list(names)})


@pytest.mark.parametrize("names", NAMES, ids=str)
@pytest.mark.parametrize("make", [lambda n: pd.DataFrame(HALVED, columns=n), labelled])
def test_latitude_first_is_refused(names, make):
    model = fit(MESH, make(names), Y)
    assert (model.n_features_in_, tuple(model.feature_names_in_)) == (2, names)
    for call in (model.predict, fit(MESH, HALVED, Y).predict, lambda x: fit(MESH, x, Y)):
        with pytest.raises(ValueError, match=r"swapped|same order"):
            call(make(names[::-1]))


def test_names_that_say_nothing_must_keep_their_order(tmp_path):
    table = pd.DataFrame(HALVED, columns=["a", "b"])
    fit(MESH, table, Y).save(tmp_path / "model")
    model = tsss.load(tmp_path / "model")
    for call in (model.predict, model.confidence_band, lambda x: model.partial_fit(x, Y)):
        with pytest.raises(ValueError, match="same order"):
            call(table[["b", "a"]])
    np.testing.assert_array_equal(model.predict(HALVED), model.predict(table))
    assert not hasattr(model.fit(HALVED, Y), "feature_names_in_")


def test_a_subclass_may_have_parameters_of_its_own():
    class OnOctahedron(SphericalSmoother):
        def __init__(self, level=0):
            super().__init__(Mesh.octahedron(level), degree=4, penalty=1e-3)
            self.level = level

        def get_params(self, deep=True):
            return {"level": self.level}

    with sklearn.config_context(enable_metadata_routing=True):
        model = clone(make_pipeline(OnOctahedron(1))).fit(X, Y)
    np.testing.assert_array_equal(model.predict(AT), fit(MESH, X, Y).predict(AT))


def test_a_splitter_needs_only_split():
    x, y = noisy_data(1100)
    bare = SimpleNamespace(split=KFold(3).split, get_n_splits=lambda: 3)
    ours, expected = (fit(MESH, x, y, penalty="auto", cv=cv) for cv in (bare, KFold(3)))
    assert ours.selection_.tobytes() == expected.selection_.tobytes()


def test_a_subclass_may_build_on_base_estimator():
    class Validating(BaseEstimator, SphericalSmoother):
        def fit(self, X, y, sample_weight=None):
            return super().fit(*validate_data(self, X, y), sample_weight)

    with sklearn.config_context(enable_metadata_routing=True):
        model = Validating(MESH, degree=4, penalty=1e-3).set_fit_request(sample_weight=True)
        pipeline = clone(make_pipeline(model)).fit(X, Y, sample_weight=W)
        np.testing.assert_array_equal(pipeline.predict(AT), fit(MESH, X, Y, W).predict(AT))
    assert pipeline.n_features_in_ == 3
