"""How accurate regressions are with no settings, and whether their intervals cover."""

import numpy as np
import pytest
import responses
import signals
from datasets import rmse, stations
from scipy import stats

import tsss
from tsss import SphericalSmoother

pytestmark = pytest.mark.filterwarnings("ignore:the data show no signal")


@pytest.mark.study
@pytest.mark.parametrize("family", responses.FAMILIES)
def test_intervals_and_bands_cover(family):
    """Each count of the intervals is within what chance allows at 95%."""
    found = np.array([responses.covered(family, seed, 1000) for seed in range(60)])
    assert found[:, :2].sum(axis=0).min() >= stats.binom.ppf(0.005, 60, 0.95)
    assert 0.92 <= found[:, 2].mean() <= 0.98
    assert np.mean([responses.trend_covered(family, seed) for seed in range(4)]) > 0.85


@pytest.mark.parametrize(("frequency", "noise"), [(6, 0.3), (30, 0.1)])
@pytest.mark.parametrize("is_one_sided", [False, True])
def test_gross_outliers_hardly_sway_a_robust_fit(frequency, noise, is_one_sided):
    rng = np.random.default_rng(0)
    x, new = signals.uniform(4000, rng), signals.uniform(4000, rng)
    y, is_wild = signals.waves(x, frequency) + rng.normal(0, noise, 4000), np.arange(4000) < 200
    sizes = rng.uniform(5, 50, 4000) * (1 if is_one_sided else rng.choice([-1, 1], 4000))
    robust = SphericalSmoother(family="student").fit(x, y + is_wild * sizes)
    clean, truth = SphericalSmoother().fit(x, y), signals.waves(new, frequency)
    assert rmse(robust.predict(new), truth) < 1.25 * rmse(clean.predict(new), truth)
    assert np.array_equal(robust.row_weights(x, y + is_wild * sizes) < 0.1, is_wild)


@pytest.mark.parametrize("family", responses.FAMILIES)
def test_bands_for_new_values_and_quantile_residuals(family):
    rng = np.random.default_rng(1)
    x = signals.uniform(8000, rng)
    y = responses.draw(family, signals.waves(x) + 1, rng)
    model = SphericalSmoother(family=family).fit(x[:4000], y[:4000])
    lower, upper = model.confidence_band(x[4000:], 0.9, include_noise=True)
    covered = np.mean((lower <= y[4000:]) & (y[4000:] <= upper))
    is_discrete = family in ("poisson", "negative_binomial", "binomial")
    assert 0.88 < covered <= (1 if is_discrete else 0.92)
    mean, spread = model.predict(x[4000:], return_std=True, include_noise=True)
    ratio = np.mean(((y[4000:] - mean) / spread) ** 2)
    assert 0.85 < ratio < (1.6 if family == "student" else 1.15)  # Its tails are heavier still.
    residuals = tsss.plot.diagnostics(model, x[4000:], y[4000:])[1].lines[0].get_ydata()
    assert stats.kstest(residuals, "norm").statistic < 0.03
    if family in ("negative_binomial", "gamma"):
        assert model.dispersion_ == pytest.approx(1 / 3, rel=0.12)


def test_each_map_learns_its_own_smoothing():
    rng = np.random.default_rng(0)
    x, phase = signals.uniform(12_000, rng), rng.uniform(0, 2 * np.pi, 12_000)
    X = np.column_stack([x, np.sin(phase), np.cos(phase)])
    truths = signals.waves(x, 30), np.full(len(x), 0.5)
    y = x[:, 2] + X[:, 3] * truths[0] + X[:, 4] * truths[1] + rng.normal(0, 0.3, len(x))
    maps = SphericalSmoother(varying=[3, 4]).fit(X, y).coef_maps_
    alone = SphericalSmoother().fit(x, (y - x[:, 2] - 0.5 * X[:, 4]) / X[:, 3], X[:, 3] ** 2)
    assert rmse(maps[3](x), truths[0]) < 1.1 * rmse(alone.predict(x), truths[0])
    assert rmse(maps[4](x), truths[1]) < 0.02


def test_a_covariate_with_little_noise_is_found_exactly():
    rng = np.random.default_rng(0)
    x, column = signals.uniform(3000, rng), rng.normal(size=3000)
    y = signals.waves(x) + rng.normal(0, 2e-3, 3000)
    model = SphericalSmoother(covariates=3).fit(np.column_stack([x, column]), y + 2 * column)
    assert model.coef_[0] == pytest.approx(2, abs=2e-4)
    assert model.sigma_ < 1.2 * SphericalSmoother().fit(x, y).sigma_


@pytest.mark.parametrize("kind", ["dry", "rounded"])
def test_tied_values_do_not_collapse_a_robust_fit(kind):
    rng = np.random.default_rng(0)
    x = signals.uniform(1500, rng)
    field = signals.waves(x) - np.quantile(signals.waves(x), 0.6)
    truth = np.maximum(field, 0) if kind == "dry" else 0.5 * field
    y = truth + rng.normal(0, 0.2, 1500)
    y = y * (truth > 0) if kind == "dry" else y.round()
    robust, plain = (SphericalSmoother(family=own).fit(x, y) for own in ("student", "gaussian"))
    assert np.mean(y == 0) > 0.55
    assert rmse(robust.predict(x), truth) < 1.5 * rmse(plain.predict(x), truth)


@pytest.mark.parametrize("family", ["student", "poisson", "gamma"])
def test_a_covariate_within_repeated_sites_has_the_errors_of_independent_rows(family):
    rng = np.random.default_rng(0)
    x, column = np.repeat(signals.uniform(150, rng), 30, axis=0), rng.normal(size=4500)
    eta = 2 + 0.5 * signals.waves(x) + np.repeat(rng.normal(0, 0.3, 150), 30) + 0.2 * column
    y = responses.draw(family, eta, rng)
    model = SphericalSmoother(covariates=3, family=family).fit(np.column_stack([x, column]), y)
    information = {"student": 4500 / 0.24, "poisson": y.sum(), "gamma": 4500 * 3}[family]
    assert 0.8 < model.coef_std_[0] * np.sqrt(information) < 1.4
    assert abs(model.coef_[0] - 0.2) < 3 * model.coef_std_[0]


@pytest.mark.study
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_islands_with_one_row(family):
    rng, land = np.random.default_rng(1), tsss.Domain.land()
    x = signals.uniform(8000, rng)
    x = x[land.contains(x)]
    X = np.column_stack([x, rng.normal(size=len(x))])
    eta = signals.waves(x) + 0.5 * X[:, 3] - 1
    model = SphericalSmoother(domain=land, varying=3, family=family)
    found = model.fit(X, responses.draw(family, eta, rng)).predict(X)
    assert np.abs(model.coef_maps_[3](x) - 0.5).max() < 0.5
    assert rmse(found, responses.mean(family, eta)) < 0.4 * responses.mean(family, eta).std()


@pytest.mark.study
def test_a_robust_fit_of_real_stations_keeps_most_rows(data_folder):
    x, y, _ = stations()
    model = SphericalSmoother(family="student").fit(x, y)
    assert np.mean(model.row_weights(x, y) < 0.1) < 0.08
    assert 0.3 < model.sigma_ < 3
