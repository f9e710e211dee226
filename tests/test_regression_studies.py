"""How accurate regressions are with no settings, and whether their intervals cover."""

import numpy as np
import pytest
import responses
import signals
from datasets import rmse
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
