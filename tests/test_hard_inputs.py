"""Data that could mislead a fit give the right answer, or a warning that names the cause."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import assert_close, random_points

from tsss import Mesh, SphericalSmoother

X = random_points(1500, 21)
WAVES = np.sin(5 * X[:, 0] + 1) * np.cos(4 * X[:, 2]) + 0.6 * np.sin(4 * X[:, 1])
SMALL = {"mesh": Mesh.icosahedron(0), "degree": 4, "penalty": 0.1}


def noise(seed, size=0.1, n=None):
    return np.random.default_rng(seed).normal(0, size, n or len(X))


@pytest.mark.parametrize("height", [20, 300])
def test_counts_in_patches(height):
    mean = height * (WAVES > 0.1)
    model = SphericalSmoother(family="poisson").fit(X, np.random.default_rng(1).poisson(mean))
    assert np.std(model.predict(X) - mean) < 0.4 * np.std(mean)


@pytest.mark.filterwarnings("ignore:the values are constant")
@pytest.mark.parametrize(("family", "value"), [("poisson", 0), ("binomial", 0), ("binomial", 1)])
def test_the_band_ends_near_the_rule_of_three_if_nothing_happens(family, value):
    model = SphericalSmoother(family=family).fit(X, np.full(len(X), value))
    reach = np.abs(np.array(model.confidence_band(X)) - value).max(axis=0)
    assert reach.min() > 1.5 / len(X) and reach.max() < 6 / len(X)


def test_the_band_of_a_level_with_only_zeros():
    table = pd.DataFrame(X, columns=list("xyz")).assign(gear=np.where(noise(2) > 0.1, "b", "a"))
    y = np.random.default_rng(3).poisson(3.0 * (table.gear == "a"))
    with pytest.warns(UserWarning, match="gear"):
        model = SphericalSmoother(**SMALL, family="poisson", covariates="gear").fit(table, y)
    upper = model.confidence_band(table[table.gear == "b"])[1]
    assert upper.min() > 1 / len(upper) and upper.max() < 10 / len(upper)


@pytest.mark.parametrize("height", [-8, 15])
def test_a_robust_fit_keeps_a_plateau_and_drops_the_outliers(height):
    truth = WAVES + height * (X[:, 1] > 0.9)
    y = truth + noise(4) + 40 * (np.arange(len(X)) % 30 == 0)
    error = SphericalSmoother(family="student").fit(X, y).predict(X) - truth
    assert np.abs(error[X[:, 1] > 0.96]).mean() < 0.3
    assert error[X[:, 1] < 0.7].std() < 0.1


def test_a_robust_fit_says_if_it_drops_a_region():
    y = 0.1 * WAVES + noise(5) + 500 * (X[:, 1] > 0.9)
    with pytest.warns(UserWarning, match="whole region"):
        SphericalSmoother(**SMALL | {"penalty": 100}, family="student").fit(X, y)


def test_a_faulty_station_with_many_rows_is_no_plateau():
    x, y = np.vstack([X, X[[0] * 40]]), np.append(WAVES + noise(6), 50 + noise(7, n=40))
    model = SphericalSmoother(Mesh.icosahedron(1), degree=4, penalty=1e-3, family="student")
    assert model.fit(x, y).predict(X[:1]) == pytest.approx(WAVES[0], abs=0.3)


@pytest.mark.filterwarnings("ignore:the data show no signal")
@pytest.mark.parametrize("seed", range(4))
def test_skewed_catches_in_a_small_sea(seed):
    rng = np.random.default_rng(seed)
    at, depth = rng.uniform([2, 54], [5, 56], (800, 2)), rng.normal(size=800)
    catch = np.exp(0.5 * np.sin(12 * at[:, 0]) * np.cos(9 * at[:, 1]) + 0.3 * depth)
    catch *= rng.lognormal(0, 1.4, 800)
    model = SphericalSmoother(covariates=2, family="gamma")
    mean = model.fit(np.c_[at, depth], catch).predict(np.c_[at, depth]).mean()
    assert 0.7 < mean / catch.mean() < 1.3


def test_white_noise_that_was_said_to_have_a_width():
    y = WAVES + noise(8, 0.3)
    told, usual = SphericalSmoother(noise_fwhm=5).fit(X, y), SphericalSmoother().fit(X, y)
    assert np.std(told.predict(X) - WAVES) < 1.25 * np.std(usual.predict(X) - WAVES)
    assert told.sigma_ == pytest.approx(0.3, rel=0.1)


def test_fill_values_in_a_longitude_and_in_a_covariate():
    at = np.random.default_rng(9).uniform([0, 40, 0], [30, 60, 1], (300, 3))
    for column, words in [(0, "longitude"), (2, "-9999")]:
        spoilt = at.copy()
        spoilt[:4, column] = -9999
        with pytest.warns(UserWarning, match=words):
            SphericalSmoother(**SMALL, covariates=2).fit(spoilt, at[:, 2] + noise(10, n=300))


def test_an_effort_that_was_not_logged():
    hours = np.random.default_rng(11).uniform(1, 25, len(X))
    y = np.random.default_rng(12).poisson(hours)
    with pytest.warns(UserWarning, match="offset"):
        SphericalSmoother(**SMALL, family="poisson", offset=3).fit(np.c_[X, hours], y)


def test_a_record_batch_is_read_as_a_table():
    columns = dict(zip("xyz", X.T, strict=True)) | {"soil": np.where(noise(13) > 0, "a", "b")}
    columns["wet"] = noise(14) > 0
    model = SphericalSmoother(**SMALL, covariates=["soil", "wet"])
    assert_close(
        *(model.fit(kind(columns), WAVES).coef_ for kind in (pa.table, pa.record_batch)), 0
    )


def test_a_factor_of_many_levels_needs_no_mesh():
    x, rng = random_points(6000, 15), np.random.default_rng(16)
    level, effects = rng.integers(190, size=len(x)), rng.normal(size=190)
    table = pd.DataFrame(x, columns=list("xyz")).assign(ship=pd.Categorical(level))
    y = np.sin(3 * x[:, 0]) + effects[level] + noise(17, n=len(x))
    model = SphericalSmoother(covariates="ship").fit(table, y)
    assert np.abs(model.coef_ - (effects[1:] - effects[0])).max() < 0.15


def test_a_pickle_opens_whatever_solver_the_environment_names(monkeypatch):
    model = SphericalSmoother(**SMALL).fit(X, WAVES)
    expected, raw = model.predict(X, return_std=True), pickle.dumps(model)
    monkeypatch.setenv("TSSS_SOLVER", "unheard of")
    assert_close(pickle.loads(raw).predict(X, return_std=True), expected, 0)
    with pytest.raises(ValueError, match="TSSS_SOLVER"):
        model.fit(X, WAVES)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_gcv_does_not_run_off_among_zeros(family):
    y = np.random.default_rng(18).poisson(20 * (WAVES > 0.6))
    found = SphericalSmoother(family=family, criterion="gcv").fit(X, y).predict(random_points(3000))
    assert found.mean() == pytest.approx(y.mean(), rel=0.25)


@pytest.mark.parametrize("option", ["fwhm", "noise_fwhm"])
def test_a_width_in_a_plot_of_twenty_metres(option):
    at = np.random.default_rng(19).random((600, 2))
    y, fits = np.sin(6 * at[:, 0]) * np.cos(5 * at[:, 1]) + noise(20, 0.2, 600), []
    for side in (2e-4, 2e-2):
        model = SphericalSmoother(**{option: side / (8 if option == "fwhm" else 50)})
        fits.append(model.fit(10 + side * at, y).predict(10 + side * at))
    assert np.std(fits[0] - fits[1]) < 0.03


def test_a_width_warns_that_a_regression_takes_repeated_sites_for_independent():
    x, height = np.repeat(X[:100], 12, axis=0), np.repeat(noise(21, 1, 100), 12)
    y = x[:, 0] + height + np.repeat(noise(22, 0.4, 100), 12) + noise(23, n=1200)
    with pytest.warns(UserWarning, match="sites are repeated"):
        SphericalSmoother(covariates=3, fwhm=60).fit(np.c_[x, height], y)


def test_a_constant_coefficient_that_may_vary_has_errors_of_its_size():
    u = noise(24, 1)
    slope = SphericalSmoother(varying=3).fit(np.c_[X, u], WAVES + u + noise(25)).coef_maps_[3]
    assert slope.standard_error(X).mean() < 5 * 0.1 / np.sqrt(len(X))


def test_a_response_of_zeros_leaves_the_others_alone():
    y = np.random.default_rng(26).poisson(np.exp(1 + X[:, 0]))
    alone, both = (SphericalSmoother(family="poisson").fit(X, v) for v in (y, np.c_[y, 0 * y]))
    assert_close(both.predict(X)[:, 0], alone.predict(X), 0.03)
    assert both.bootstrap(X, np.c_[y, 0 * y], 5).standard_error(X)[:, 1].max() < 1e-3


def test_the_order_of_responses_with_gaps_changes_nothing():
    u = 1.0 * (noise(27, 1) > X[:, 2])
    y = np.c_[np.where(X[:, 2] > 0, np.nan, WAVES + u), WAVES - u] + noise(28)[:, None]
    model, rows = SphericalSmoother(varying=3, fwhm=40), np.c_[X, u]
    assert_close(
        model.fit(rows, y).predict(rows), model.fit(rows, y[:, ::-1]).predict(rows)[:, ::-1], 1e-8
    )


def test_each_column_has_its_penalty_beside_a_covariate_in_correlated_noise():
    u = noise(29, 1)
    y = np.c_[2 * WAVES + noise(30, 0.3), 0.3 * X[:, 2] + noise(31, 0.3)] + u[:, None]
    model = SphericalSmoother(covariates=3, noise_fwhm=3, per_column=True).fit(np.c_[X, u], y)
    assert model.penalty_[1] > 20 * model.penalty_[0]
