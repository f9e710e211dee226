"""Bad and awkward input to a regression, and the combinations that are refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, fit, random_points, slit_mesh
from sklearn.model_selection import cross_val_score
from test_regression import MESH, TERMS, draw, link, table

from tsss import SphericalSmoother, to_lonlat

X = table(400)
Y = draw("poisson", link(X))[0]


def changed(values, row, value):
    values = np.array(values, dtype=object if isinstance(value, str) else float)
    values[row] = value
    return values


@pytest.mark.parametrize("mesh", [MESH, None])
@pytest.mark.parametrize(
    ("own", "y", "options", "message"),
    [
        (X.drop(columns="height"), Y, {}, "X has no column 'height'"),
        (X.assign(extra=1.0, more=2.0), Y, {}, "must be the point.*'extra'"),
        (X.assign(height=2.5), Y, {}, "'height' is constant: it is 2.5 from the first row"),
        (X.assign(height=0.0), Y, {}, "'height' is constant"),
        (X.assign(year=1990), Y, {}, "'year' is constant"),
        (X.assign(soil="clay"), Y, {}, "'soil' is constant: it is 'clay'"),
        (X.assign(height=3 * X.year - 1), Y, {}, "'height' is collinear with 'year'"),
        (X.assign(height=X.soil == "sand"), Y, {}, r"'soil\[sand\]' is collinear with 'height'"),
        (X.assign(height=changed(X.height, 7, np.inf)), Y, {}, "'height' is infinite in row 7"),
        (X.assign(height=changed(X.height, 9, "?")), Y, {}, "'height' holds numbers.*in row 9"),
        (X.assign(year=X.soil), Y, {}, r"'soil\[loam\]' is collinear with 'year\[loam\]'"),
        (X.assign(year=pd.Timestamp("2020")), Y, {}, "'year' holds times"),
        (X.assign(height=np.nan), Y, {}, "no valid data: 400 rows lack"),
        (X, changed(Y, 3, -1), {"family": "poisson"}, "y is -1 in row 3.*counts"),
        (X, changed(Y, 4, 0.5), {"family": "negative_binomial"}, "y is 0.5 in row 4.*counts"),
        (X, changed(Y > 0, 5, 1.5), {"family": "binomial"}, "y is 1.5 in row 5.*proportions"),
        (X, changed(Y + 1, 6, 0), {"family": "gamma"}, "y is 0 in row 6.*positive"),
        (X.assign(year=list("abcdefgh") * 50), Y, {}, "varying has 7 columns.*limit is 6"),
        (X, np.column_stack([Y, changed(Y, 8, -1)]), {"family": "poisson"}, "y is -1 in row 8"),
        (X, Y, {"family": "normal"}, "family must be"),
        (X, Y, {"covariates": ["height", "soil", "year"]}, "'year' is listed twice"),
        (X, Y, {"offset": X.known}, "not their values"),
        (X, Y, {"bounds": (0, None)}, "bounds cannot go with varying"),
        (X, Y, {"noise_fwhm": 10, "family": "poisson"}, "noise_fwhm cannot go with family"),
    ],
)
def test_an_error_names_the_fault_and_leaves_the_model(mesh, own, y, options, message):
    model = fit(MESH, X, Y, **TERMS)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**{"mesh": mesh, "penalty": "auto"} | options).fit(own, y)
    assert np.array_equal(model.predict(X), before)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_function_that_the_surface_holds_for_free(family):
    with pytest.raises(ValueError, match="'height' is a function that the surface holds for free"):
        fit(MESH, X.assign(height=2 * X.z - X.x + 1), Y, degree=3, family=family, **TERMS)
    with pytest.raises(ValueError, match="'height' is a function that the surface holds for free"):
        fit(slit_mesh(), X.assign(height=X.z > 0), Y, family=family, **TERMS)


def test_new_rows_with_an_unknown_level_or_without_a_column():
    model, new = fit(MESH, X, Y, **TERMS), X.assign(soil=changed(X.soil, 211, "peat"))
    for use in (model.predict, model.confidence_band, lambda own: model.score(own, Y)):
        with pytest.raises(ValueError, match=r"'soil' has the level 'peat' in row 211.*not seen"):
            use(new)
        with pytest.raises(ValueError, match=r"starts at row 200.*'peat' in row 11"):
            use(dd.from_pandas(new, 2))
        with pytest.raises(ValueError, match="no column 'known'"):
            use(X.drop(columns="known"))
    assert model.predict(X[:0], return_std=True)[1].shape == (0,)


def test_what_a_stream_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r'keeps only sums.*"poisson" must read the rows again'):
        SphericalSmoother(MESH, family="poisson", **TERMS).partial_fit(X, Y)
    with pytest.raises(ValueError, match="needs a mesh"):
        SphericalSmoother(**TERMS).partial_fit(X, Y)
    model = fit(MESH, X, Y, **TERMS)
    with pytest.raises(ValueError, match='only a fit with family="student"'):
        model.row_weights(X, Y)
    with pytest.raises(ValueError, match=r"summed for.*other terms"):
        model.set_params(**dict.fromkeys(TERMS)).partial_fit(X[["x", "y", "z"]], Y)
    with pytest.raises(ValueError, match=r"summed for.*other terms"):
        model.set_params(covariates="height").partial_fit(X[["x", "y", "z", "height"]], Y)


@pytest.mark.parametrize("mesh", [MESH, None])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
@pytest.mark.filterwarnings("ignore:the (values are constant|data show no signal)")
def test_regions_of_zeros_and_separated_classes_give_finite_fits(mesh, family):
    x, new = random_points(1500), random_points(500, 1)
    high = 1 if family == "binomial" else np.random.default_rng(0).poisson(5, 1500)
    model = SphericalSmoother(mesh, family=family).fit(x, (x[:, 2] > 0) * high)
    found, band = model.predict(new, return_std=True), model.confidence_band(new)
    assert np.isfinite([found, band]).all()
    assert found[0][new[:, 2] < -0.3].max() < 0.05
    assert_close(found[0][new[:, 2] > 0.4].mean(), np.mean(high), 0.1)
    nothing = SphericalSmoother(mesh, family=family).fit(x, np.zeros(1500))
    assert 0 <= nothing.predict(new).min() <= nothing.predict(new).max() < 1e-6


@pytest.mark.parametrize("mesh", [MESH, None])
@pytest.mark.filterwarnings("ignore:the (values are constant|data show no signal)")
def test_a_covariate_that_separates_the_classes_is_named(mesh):
    own, y = X[["x", "y", "z", "year"]], 1.0 * (X.year > 0.5)
    with pytest.warns(UserWarning, match="'year' separates the values"):
        model = SphericalSmoother(mesh, covariates="year", family="binomial").fit(own, y)
    assert np.isfinite([model.coef_, model.coef_std_]).all()
    assert_close(model.predict(own), y, 1e-3)


def test_an_iteration_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("tsss._select.penalty.reml.MAX_STEPS", 2)
    with pytest.warns(UserWarning, match="the iteration did not converge"):
        model = fit(MESH, X, Y, family="poisson", **TERMS)
    assert "did not converge" in model.summary()


def test_scikit_learn_takes_a_regression():
    scores = cross_val_score(SphericalSmoother(MESH, **TERMS), X, link(X), cv=2)
    assert scores.min() > 0.99


def test_columns_are_never_mistaken_for_others():
    lon, lat = to_lonlat(X[["x", "y", "z"]].to_numpy()).T
    own = pd.DataFrame({"lon": lon, "lat": lat, "u": X.height, "year": 2000 + X.year})
    with pytest.raises(ValueError, match=r"must be the point.*\['lon', 'lat', 'year'\]"):
        fit(MESH, own, Y, covariates="u")
    with pytest.raises(ValueError, match="could be taken for positions"):
        fit(MESH, own.set_axis([1, 2, 0, 3], axis=1), Y, covariates=[0, 3])
    model = fit(MESH, own, Y, covariates=[2, 3])
    swapped = own[["lon", "lat", "year", "u"]].rename(columns={"lon": "longitude"})
    assert np.array_equal(model.predict(swapped), model.predict(own))
    with pytest.raises(ValueError, match=r"offset 'known' runs from.*logarithm"):
        fit(MESH, X.assign(known=1000 * X.known), Y, family="poisson", **TERMS)


@pytest.mark.parametrize("level", ["clay", "sand"])
def test_a_level_with_only_zeros_is_named(level):
    with pytest.warns(UserWarning, match=rf"'soil\[{level}\]' separates"):
        fit(MESH, X, Y * (X.soil != level), family="poisson", **TERMS)
