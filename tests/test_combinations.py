"""Options together, each against dense algebra or a simulation."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from helpers import Reference, assert_close, fit, random_points, signal
from scipy import optimize, special
from test_regression import FAMILIES, LEVELS, MESH, PENALTY, TERMS, Dense, draw, link, slopes, table

import tsss
from tsss import Mesh, SphericalSmoother, SplineSpace

pytestmark = pytest.mark.filterwarnings("ignore:the best penalty")

SPACE, X = SplineSpace(MESH, 4), table(900)
POINTS = X[["x", "y", "z"]].to_numpy()
COVARIATES = {"covariates": ["height", "soil", "year"], "offset": "known"}
CANDIDATES, FOLDS = [0.003, 0.03, 0.3, 3.0], np.arange(len(X)) % 3


def matrices(terms):
    """The design and the energy at λ = 1, for TERMS, COVARIATES or a surface alone."""
    dense = Dense(SPACE, X)
    a, size, energy = dense.rows(X), dense.size, dense.reference.energy
    if terms == TERMS:
        return a, dense.energy / PENALTY
    if terms == COVARIATES:
        a = np.column_stack([a[:, :size], a[:, 2 * size :], X.year])
        return a, scipy.linalg.block_diag(energy, np.zeros((4, 4)))
    return a[:, :size], energy


def problem(family, terms, seed=0):
    """The estimator's X, the offset, the values and the weights."""
    known = X.known.to_numpy() * bool(terms)
    eta = link(X) if terms else 0.5 * signal(POINTS)
    y, w = draw(family, eta, seed)
    # Counts with weights scatter more than Poisson's, for which the smoothing would allow.
    return (X if terms else POINTS), known, y, w / w.max() if family == "poisson" else w


def iterated(family, a, energy, known, y, w, dispersion):
    """θ, and G at the fit."""
    theta = np.zeros(len(energy))
    for _ in range(500):
        slope, weights = slopes(family, y, a @ theta + known, w, dispersion)
        gram = a.T @ (weights[:, None] * a)
        safe = 1.25 * a.T @ (w[:, None] * a) if family == "student" else gram
        theta += (step := np.linalg.solve(safe + energy, a.T @ slope - energy @ theta))
        if np.abs(a @ step).max() < 1e-8:
            return theta, gram
    raise AssertionError("the dense iteration did not converge")


def deviance(family, y, eta, w):
    mean = np.exp(eta)
    if family == "binomial":
        p = special.expit(eta)
        return 2 * w @ (special.rel_entr(y, p) + special.rel_entr(1 - y, 1 - p))
    return w @ ((y - eta) ** 2 if family == "gaussian" else 2 * special.kl_div(y, mean))


CASES = [
    *(("gaussian", terms) for terms in (COVARIATES, TERMS)),
    *((family, terms) for family in ("poisson", "binomial") for terms in ({}, TERMS)),
]


@pytest.mark.parametrize(("family", "terms"), CASES, ids=str)
@pytest.mark.parametrize("criterion", ["cv", "gcv", "reml"])
def test_scores_of_candidates_equal_dense_ones(family, terms, criterion):
    (rows, known, y, w), (a, energy), n = problem(family, terms), matrices(terms), len(X)
    options = {"criterion": criterion} | ({"cv": FOLDS} if criterion == "cv" else {})
    model = fit(MESH, rows, y, w, family=family, penalty=CANDIDATES, **options, **terms)

    def score(penalty):
        if criterion == "cv":
            total = 0
            for held in np.arange(3)[:, None] == FOLDS:
                theta = iterated(family, a, penalty * energy, known, y, w * ~held, 1)[0]
                total += deviance(family, y, a @ theta + known, w * held)
            return total / w.sum()
        theta, gram = iterated(family, a, penalty * energy, known, y, w, 1)
        loss, whole = deviance(family, y, a @ theta + known, w), gram + penalty * energy
        if criterion == "gcv":
            return n * loss / (n - np.trace(np.linalg.solve(whole, gram))) ** 2
        rank = np.linalg.matrix_rank(energy, hermitian=True, tol=1e-8)
        loss += penalty * theta @ energy @ theta
        loss = (n - len(energy) + rank) * np.log(loss) if family == "gaussian" else loss
        return loss + np.linalg.slogdet(whole)[1] - rank * np.log(penalty)

    expected, scores = (
        np.array([score(penalty) for penalty in CANDIDATES]),
        model.selection_["score"],
    )
    if criterion != "reml":
        np.testing.assert_allclose(scores, expected, rtol=1e-4)
    elif family == "gaussian":  # Its determinant is integrated from the degrees of freedom.
        np.testing.assert_allclose(np.diff(scores), np.diff(expected), rtol=0.01, atol=0.1)
    assert model.penalty_ == CANDIDATES[np.argmin(expected)]
    alone = fit(MESH, rows, y, w, family=family, penalty=model.penalty_, **terms)
    assert_close(model.predict(rows, True), alone.predict(rows, True), 1e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("criterion", ["cv", "gcv"])
@pytest.mark.parametrize("mesh", [MESH, None])
def test_a_criterion_finds_a_fit_about_as_good_as_the_default(family, criterion, mesh):
    y, w = draw(family, link(X))
    usual, found = (
        SphericalSmoother(mesh, family=family, energy="hessian", criterion=c, **TERMS).fit(X, y, w)
        for c in ("auto", criterion)
    )
    to_link = {"gaussian": np.array, "student": np.array, "binomial": special.logit}.get(
        family, np.log
    )
    first, second = (np.std(to_link(m.predict(X)) - link(X)) for m in (usual, found))
    assert second < 1.3 * first
    assert f"criterion           {criterion}" in found.summary()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("terms", [{}, TERMS], ids=str)
def test_several_responses_equal_one_at_a_time(tmp_path, family, terms):
    rows, _, _, w = problem(family, terms)
    y = np.column_stack([problem(family, terms, seed)[2] for seed in (0, 1, 2)])
    y[:100, 1] = np.nan
    together = fit(MESH, rows, y, w, family=family, **terms)
    together.save(tmp_path / "model")
    for model in (together, tsss.load(tmp_path / "model"), pickle.loads(pickle.dumps(together))):
        assert model.summary() == together.summary()
        assert model.n_missing_ == 100
    for column in range(3):
        alone = fit(MESH, rows, y[:, column], w, family=family, **terms)
        for ask in (
            lambda m: np.array(m.predict(rows, True, include_noise=True)),
            lambda m: np.array(m.confidence_band(rows)),
            lambda m: np.array([m.edf_, m.sigma_, m.dispersion_]),
            *[lambda m: np.array([m.coef_, m.coef_std_])] * bool(terms),
            *[lambda m: m.coef_maps_["year"].standard_error(POINTS)] * bool(terms),
        ):
            assert_close(ask(model)[..., column], ask(alone), 1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_each_response_can_have_its_own_penalty(family):
    etas = [link(X), link(X) + np.sin(7 * POINTS[:, 0])]
    y = np.column_stack([draw(family, eta)[0] for eta in etas])
    options = COVARIATES | {"family": family, "penalty": np.logspace(-4, 1, 6), "criterion": "gcv"}
    together = fit(MESH, X, y, per_column=True, **options)
    assert together.penalty_[0] > together.penalty_[1]
    for column in range(2):
        alone = fit(MESH, X, y[:, column], **options)
        assert together.penalty_[column] == alone.penalty_
        assert_close(together.predict(X)[:, column], alone.predict(X), 1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_many_responses_with_no_settings(family):
    etas = [link(X) * (0.6 + 0.1 * k) for k in range(10)]
    y = np.column_stack([draw(family, eta, seed)[0] for seed, eta in enumerate(etas)])
    options, to_link = TERMS | {"family": family}, np.log if family == "poisson" else np.array
    together = to_link(SphericalSmoother(**options).fit(X, y).predict(X))
    for column in (3, 7):
        alone = to_link(SphericalSmoother(**options).fit(X, y[:, column]).predict(X))
        assert np.std(together[:, column] - etas[column]) < 1.15 * np.std(alone - etas[column])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "student"])
@pytest.mark.parametrize("degree", [3, 4])
def test_parts_equal_one_factor(family, degree):
    y, w = draw(family, link(X))
    whole, parts = (
        fit(MESH.refine(), X, y, w, family=family, degree=degree, solver=solver, **TERMS)
        for solver in ("frontal", "parts")
    )
    assert "solver              parts" in parts.summary()
    assert_close(parts.predict(X), whole.predict(X), 1e-7)
    assert_close(parts.predict(X, True)[1], whole.predict(X, True)[1], 1e-5)
    assert_close([parts.edf_, *parts.coef_std_], [whole.edf_, *whole.coef_std_], 1e-5)


@pytest.mark.extension
def test_a_varying_factor_equals_dense_algebra_in_memory_and_in_chunks():
    rows, reference = X[["x", "y", "z", "soil"]].sort_values("soil", ascending=False), None
    x, rng = rows.to_numpy()[:, :3].astype(float), np.random.default_rng(0)
    y = signal(x) + (rows.soil == "sand").to_numpy() * x[:, 2] + rng.normal(0, 0.2, len(x))
    reference = Reference(SPACE, x)
    b, size = reference.design, len(reference.energy)
    a = np.hstack([b, *((rows.soil == level).to_numpy()[:, None] * b for level in LEVELS[1:])])
    inverse = np.linalg.inv(a.T @ a + PENALTY * np.kron(np.eye(3), reference.energy))
    theta = inverse @ a.T @ y
    options = {"degree": 4, "penalty": PENALTY, "varying": "soil"}
    stream = SphericalSmoother(MESH, **options)
    for at in np.array_split(np.arange(len(x)), 7):  # The first level comes last.
        stream.partial_fit(rows.iloc[at], y[at])
    lazy = SphericalSmoother(MESH, **options).fit(dd.from_pandas(rows, 4, sort=False), y)
    for model in (SphericalSmoother(MESH, **options).fit(rows, y), stream, lazy):
        assert list(model.coef_maps_) == ["soil[loam]", "soil[sand]"]
        found, error = model.predict(rows, True)
        assert_close(found, a @ theta, 1e-7)
        assert_close(error, model.sigma_ * np.sqrt(((a @ inverse) * a).sum(axis=1)), 1e-5)
        assert_close(model.coef_maps_["soil[sand]"](x), b @ theta[2 * size :], 1e-7)
    learned = SphericalSmoother(varying="soil").fit(rows, y).coef_maps_
    assert np.std(learned["soil[sand]"](x) - x[:, 2]) < 0.06
    assert np.abs(learned["soil[loam]"](x)).max() < 0.12


@pytest.mark.parametrize(("family", "terms"), [*CASES[:4], ("gamma", TERMS)], ids=str)
def test_the_bootstrap_is_the_sandwich(family, terms):
    (rows, known, y, w), (a, energy) = problem(family, terms), matrices(terms)
    model = fit(MESH, rows, y, w, family=family, penalty=PENALTY, **terms)
    theta, gram = iterated(family, a, PENALTY * energy, known, y, w, 1)
    eta, pulls = a @ theta + known, np.linalg.solve(gram + PENALTY * energy, a.T)
    expected = np.linalg.norm(a[:80] @ pulls * slopes(family, y, eta, w, 1)[0], axis=1)
    expected *= 1 if family == "gaussian" else np.exp(eta[:80])
    replicates = model.bootstrap(rows, y, 1500, sample_weight=w)
    np.testing.assert_allclose(replicates.standard_error(rows[:80]), expected, rtol=0.08)
    few = model.bootstrap(rows, y, 40, sample_weight=w)
    lazy = model.bootstrap(rows, da.from_array(y, 250), 40, sample_weight=w)
    for other in (pickle.loads(pickle.dumps(few)), lazy):
        assert_close(other.band(rows[:80], 0.9, True), few.band(rows[:80], 0.9, True), 1e-6)
    mean = link(X) if terms else 0.5 * signal(POINTS)
    mean, (lower, upper) = mean if family == "gaussian" else np.exp(mean), replicates.band(rows)
    assert terms == COVARIATES or np.mean((lower < mean) & (mean < upper)) > 0.9
    with pytest.raises(ValueError, match="not the training data"):
        model.bootstrap(rows, y[::-1], 5, sample_weight=w)


def test_the_bootstrap_resamples_within_sites_as_the_fit_saw_them():
    rng = np.random.default_rng(0)
    site = rng.integers(150, size=1200)
    rows = pd.DataFrame(random_points(150)[site], columns=list("xyz"))
    noise = rng.normal(0, 0.3, 150)[site] + rng.normal(0, 0.2, 1200)
    rows, y = rows.assign(u=rng.normal(size=1200)), signal(rows.to_numpy()) + noise
    model = SphericalSmoother(covariates="u").fit(rows, y + rows.u)
    far = rows[:50].assign(u=1000.0)  # There the error is the coefficient's.
    errors = model.bootstrap(rows, y + rows.u, 400).standard_error(far)
    np.testing.assert_allclose(errors / 1000, 0.2 / np.sqrt(1200 - 150), rtol=0.15)


def passed(smooth, x, order):
    """The share of a wave of that order that a fit keeps."""
    wave = special.eval_legendre(order, x[:, 2])
    return np.sum(smooth(wave) * wave) / np.sum(wave**2)


@pytest.mark.parametrize("kind", ["covariate", "varying", "poisson", "gamma", "binomial"])
def test_a_set_width_passes_a_wave_as_a_thin_plate_does(kind):
    x, rng = random_points(20_000), np.random.default_rng(0)
    u, scale = rng.normal(3, 2, len(x)), np.radians(25) / np.sqrt(4 * np.pi * np.log(2))
    # The mean varies a hundredfold, and so does the weight of a count.
    level = np.log(3e4) + 2.3 * x[:, 0]

    def smooth(wave):
        if kind in ("covariate", "varying"):
            y = wave + 2 * u if kind == "covariate" else (u - u.mean()) * wave
            options = {"covariates" if kind == "covariate" else "varying": 3}
            model = SphericalSmoother(fwhm=25, **options).fit(np.column_stack([x, u]), y)
            return model.spline_(x) if kind == "covariate" else model.coef_maps_[3](x)
        if kind == "binomial":
            model = SphericalSmoother(fwhm=25, family=kind).fit(x, special.expit(0.1 * wave - 2))
            return model.spline_(x) / 0.1
        model = SphericalSmoother(fwhm=25, family=kind, offset=3)
        model.fit(np.column_stack([x, level]), np.exp(level + 0.1 * wave).round())
        return model.spline_(x) / 0.1

    for order in (4, 7):
        waves = order * (order + 1)
        expected = 1 / (1 + scale**4 * waves * (waves + 1))
        assert passed(lambda wave: (fit := smooth(wave)) - fit.mean(), x, order) == pytest.approx(
            expected, abs=0.05
        )


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_bounds_under_a_family_equal_a_dense_constrained_fit(family):
    space, (y, w) = SplineSpace(Mesh.octahedron(), 4), draw(family, 1.5 * POINTS[:, 2])
    bounds, to_link = ((0.35, 0.7), special.logit) if family == "binomial" else ((0.5, 2), np.log)
    model = fit(space.mesh, POINTS, y, w, family=family, penalty=0.05, bounds=bounds)
    reference = Reference(space, POINTS)
    a, energy = reference.design, 0.05 * reference.energy
    ones = reference.null @ np.linalg.lstsq(a, np.ones(len(a)), rcond=None)[0]

    def loss(theta):
        eta = a @ theta
        half = (
            w @ (y * np.exp(-eta) + eta) if family == "gamma" else deviance(family, y, eta, w) / 2
        )
        return (half + theta @ energy @ theta / 2) / len(y), (
            energy @ theta - a.T @ slopes(family, y, eta, w, 1)[0]
        ) / len(y)

    held = ones > 1e-9
    flat = scipy.linalg.null_space(reference.null[~held])
    limits = optimize.LinearConstraint(
        reference.null[held] @ flat, *np.outer(to_link(bounds), ones[held])
    )

    def reduced(z):
        value, slope = loss(flat @ z)
        return value, flat.T @ slope

    found = optimize.minimize(
        reduced,
        np.zeros(flat.shape[1]),
        jac=True,
        constraints=limits,
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    assert_close(to_link(model.predict(POINTS)), a @ flat @ found.x, 1e-3)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_bounds_under_a_family_with_no_settings(family):
    eta = np.clip(2 * POINTS[:, 2], -0.5, 1)
    inverse = {"student": np.array, "binomial": special.expit}.get(family, np.exp)
    (y, w), bounds, new = draw(family, eta), tuple(inverse([-0.5, 1])), random_points(5000, 1)
    free, bounded = (
        SphericalSmoother(family=family, **options).fit(POINTS, y, w)
        for options in ({"degree": [4, 6]}, {"bounds": bounds})
    )
    found = np.array(
        [bounded.predict(new), inverse(bounded.spline_(new)), *bounded.confidence_band(new)]
    )
    assert bounds[0] - 1e-9 <= found.min() <= found.max() <= bounds[1] + 1e-9
    first, second = (np.std(m.predict(POINTS) - inverse(eta)) for m in (free, bounded))
    assert second < first


def correlated(x, fwhm, rng, count):
    """Noise of variance 1, by a dense Gaussian kernel."""
    sources = random_points(4000, int(rng.integers(1000)))
    kernel = np.exp((x @ sources.T - 1) * 8 * np.log(2) / np.radians(fwhm) ** 2)
    return kernel @ rng.normal(size=(4000, count)) / np.linalg.norm(kernel, axis=1, keepdims=True)


NOISY = random_points(4000)
NOISE = 0.5 * correlated(NOISY, 9, np.random.default_rng(0), 40)


def test_correlated_noise_chooses_among_penalties_as_the_truth_would():
    y, candidates = signal(NOISY) + NOISE[:, 0], np.logspace(-4, 2, 7)
    model = SphericalSmoother(noise_fwhm=9, penalty=candidates).fit(NOISY, y)
    assert model.selection_["penalty"].tolist() == candidates.tolist()
    errors = [
        np.std(
            SphericalSmoother(noise_fwhm=9, penalty=p).fit(NOISY, y).predict(NOISY) - signal(NOISY)
        )
        for p in candidates
    ]
    scores, truths = model.selection_["score"], np.square(errors) / 0.5**2
    np.testing.assert_allclose(scores[:5], truths[:5], atol=0.1)
    assert model.penalty_ == candidates[scores.argmin()]
    assert abs(scores.argmin() - truths.argmin()) <= 1
    assert min(errors) < 0.6 * errors[0]


def test_correlated_noise_with_a_penalty_for_each_column():
    signals = np.column_stack([NOISY[:, 2], 2 * np.sin(9 * NOISY[:, 0])])
    y = signals + NOISE[:, :2]
    model = SphericalSmoother(noise_fwhm=9, per_column=True).fit(NOISY, y)
    assert model.penalty_[0] > 20 * model.penalty_[1]
    found, error = model.predict(NOISY, True)
    for column in range(2):
        alone = SphericalSmoother(noise_fwhm=9, energy="hessian").fit(NOISY, y[:, column])
        misses = found[:, column] - signals[:, column]
        assert misses.std() < 1.15 * np.std(alone.predict(NOISY) - signals[:, column])
        assert np.mean(np.abs(misses) < 1.96 * error[:, column]) > 0.9


@pytest.mark.parametrize("earlier", [{}, {"noise_fwhm": 9}, {"fwhm": 30}], ids=str)
def test_correlated_noise_keeps_an_earlier_prior(earlier):
    clean = signal(NOISY) + np.random.default_rng(1).normal(0, 0.3, len(NOISY))
    energy = (
        SphericalSmoother(**earlier)
        .fit(NOISY, signal(NOISY) + NOISE[:, 1] if earlier else clean)
        .energy_
    )
    y = signal(NOISY) + NOISE[:, 0]
    model, usual = (SphericalSmoother(noise_fwhm=9, energy=e).fit(NOISY, y) for e in (energy, None))
    assert model.energy_.prior is energy.prior
    (found, error), best = model.predict(NOISY, True), usual.predict(NOISY)
    assert np.std(found - signal(NOISY)) < 1.15 * np.std(best - signal(NOISY))
    assert np.mean(np.abs(found - signal(NOISY)) < 1.96 * error) > 0.9
    given = {"degree": model.degree_, "penalty": model.penalty_, "energy": model.energy_}
    assert_close(SphericalSmoother(model.mesh_, **given).fit(NOISY, y).predict(NOISY), found, 1e-8)


def test_coefficients_under_correlated_noise_have_honest_errors():
    rng = np.random.default_rng(2)
    u = np.column_stack([rng.normal(size=len(NOISY)), correlated(NOISY, 12, rng, 1)])
    y = (signal(NOISY) + u.sum(axis=1))[:, None] + NOISE
    model = SphericalSmoother(covariates=[3, 4], noise_fwhm=9).fit(np.hstack([NOISY, u]), y)
    assert model.coef_std_[1].mean() > 2.5 * model.coef_std_[0].mean()
    np.testing.assert_allclose(
        np.sqrt(np.mean(((model.coef_ - 1) / model.coef_std_) ** 2, axis=1)), 1, atol=0.3
    )


@pytest.mark.filterwarnings("ignore:the fit nearly")
@pytest.mark.parametrize("is_smooth", [False, True])
def test_a_varying_coefficient_under_correlated_noise(is_smooth):
    rng = np.random.default_rng(3)
    v = correlated(NOISY, 15, rng, 1)[:, 0] if is_smooth else rng.normal(size=len(NOISY))
    y = signal(NOISY) + v * NOISY[:, 2] + NOISE[:, 0]
    rows = np.column_stack([NOISY, v])
    model, white = (SphericalSmoother(varying=3, noise_fwhm=w).fit(rows, y) for w in (9, None))
    first, second = (np.std(m.predict(rows) + NOISE[:, 0] - y) for m in (model, white))
    assert first < 0.6 * second
    trend = model.coef_maps_[3]
    assert 0.1 < np.mean(((trend(NOISY) - NOISY[:, 2]) / trend.standard_error(NOISY)) ** 2) < 1.5


@pytest.mark.filterwarnings("ignore:the fit nearly")
@pytest.mark.parametrize(
    "options",
    [{}, {"mesh": MESH}, {"mesh": MESH, "energy": "auto"}, {"cv": 3}, {"fwhm": 30}],
    ids=str,
)
def test_an_offset_of_zero_changes_nothing(options):
    y = draw("gaussian", signal(POINTS))[0]
    rows = np.column_stack([POINTS, 0 * y])
    plain, model = SphericalSmoother(**options), SphericalSmoother(offset=3, **options)
    found, expected = (
        model.fit(rows, y).predict(rows, True),
        plain.fit(POINTS, y).predict(POINTS, True),
    )
    np.testing.assert_array_equal(found, expected)
