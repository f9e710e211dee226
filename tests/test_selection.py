import _thread
import signal as os_signal
import threading
import warnings
from functools import cache

import numpy as np
import pytest
from helpers import Reference, assert_close, noisy_data, patch_mesh, points_in, signal
from scipy.optimize import minimize_scalar
from sklearn.model_selection import KFold, LeaveOneOut, ShuffleSplit

import tsss
from tsss import Mesh, SphericalSmoother, SplineSpace

MESH = Mesh.octahedron(1)
X, Y = noisy_data(600, noise=0.3)
W = np.random.default_rng(0).uniform(0.5, 2, len(X))
GRID = np.logspace(-4, 1, 11)
CRITERIA = ["cv", "gcv", "reml"]


def smoother(mesh=MESH, **options):
    return SphericalSmoother(mesh, **{"degree": 4} | options)


def held_out_error(splits, d, penalty):
    total = weight = 0
    for train, test in splits:
        model = smoother(degree=d, penalty=penalty).fit(X[train], Y[train], W[train])
        total += W[test] @ (Y[test] - model.predict(X[test])) ** 2
        weight += W[test].sum()
    return total / weight


LABELS = np.array(["west", "middle", "east"])[np.digitize(X[:, 0], [-0.3, 0.3])]
SHUFFLED = ShuffleSplit(3, test_size=0.2, train_size=0.5, random_state=0)


@pytest.mark.parametrize(
    ("cv", "splits"),
    [
        (LABELS, [(name != LABELS, name == LABELS) for name in set(LABELS)]),
        (KFold(4), list(KFold(4).split(X))),
        (SHUFFLED, list(SHUFFLED.split(X))),
        (list(SHUFFLED.split(X)), list(SHUFFLED.split(X))),
    ],
)
@pytest.mark.filterwarnings("ignore:the best penalty")
def test_cross_validation_equals_refitting(cv, splits):
    model = smoother(degree=[3, 4], homogeneous=True, penalty=[1e-3, 0.1], cv=cv).fit(X, Y, W)
    table = model.selection_
    expected = [held_out_error(splits, row["degree"], row["penalty"]) for row in table]
    assert len(table) == 4
    np.testing.assert_allclose(table["score"], expected, rtol=1e-7)
    (best,) = table[table["chosen"]]
    assert (best["score"], best["degree"]) == (table["score"].min(), model.degree_)
    assert best["penalty"] == model.penalty_


@cache
def dense_problem(d, homogeneous):
    return Reference(SplineSpace(MESH, d, 1, homogeneous), X, W)


@cache
def dense_scores(reference, penalty):
    theta, n = reference.solve(Y, penalty), len(Y)
    rss = W @ (Y - reference.design @ theta) ** 2
    values = np.linalg.eigvalsh(reference.energy)
    rank = np.count_nonzero(values > 1e-9 * values.max())
    reml = (n - len(values) + rank) * np.log(rss + penalty * theta @ reference.energy @ theta)
    reml += np.linalg.slogdet(reference.gram + penalty * reference.energy)[1]
    return {
        "gcv": n * rss / (n - reference.edf(penalty)) ** 2,
        "reml": reml - rank * np.log(penalty),
    }


@pytest.mark.parametrize(("d", "homogeneous"), [(3, True), (4, True), (4, False)])
def test_gcv_and_reml_equal_their_dense_formulas(solver, d, homogeneous):
    reference = dense_problem(d, homogeneous)
    options = {"degree": d, "homogeneous": homogeneous, "center": False}
    exact = [dense_scores(reference, penalty) for penalty in GRID]
    gcv = smoother(penalty=GRID, criterion="gcv", **options).fit(X, Y, W).selection_
    np.testing.assert_allclose(gcv["score"], [e["gcv"] for e in exact], rtol=1e-6)
    np.testing.assert_allclose(gcv["edf"], [reference.edf(p) for p in GRID], rtol=1e-5)
    # REML is defined up to a constant, and its determinant comes from a quadrature.
    reml = smoother(penalty=GRID, criterion="reml", **options).fit(X, Y, W).selection_["score"]
    np.testing.assert_allclose(np.diff(reml), np.diff([e["reml"] for e in exact]), atol=0.1)
    for criterion, to_deviance in (("gcv", lambda s: len(Y) * np.log(s)), ("reml", float)):

        def loss(t, criterion=criterion, to_deviance=to_deviance):
            return to_deviance(dense_scores(reference, 10**t)[criterion])

        model = smoother(criterion=criterion, **options).fit(X, Y, W)
        least = minimize_scalar(loss, bounds=(-5, 1), options={"xatol": 1e-2}).fun
        assert loss(np.log10(model.penalty_)) < least + 0.3
        assert len(model.selection_) <= 12


def leave_one_out(mesh, x, y, w, penalties):
    """Local GCV by its formula, and the true error of leaving each point out."""
    reference, triangle, scores = Reference(SplineSpace(mesh, 4), x, w), mesh.locate(x)[0], []
    for penalty in penalties:
        leverage = w * ((reference.design @ reference.covariance(penalty)) * reference.design).sum(
            1
        )
        local = np.bincount(triangle, leverage)[triangle] / np.bincount(triangle)[triangle]
        squares = w * (y - reference.predict(y, penalty, x)) ** 2
        scores.append([np.mean(squares / (1 - h) ** 2) for h in (local, leverage)])
    return np.transpose(scores)


def test_local_gcv_equals_its_formula_and_is_near_leaving_one_out(solver):
    formula, true = leave_one_out(MESH, X, Y, W, GRID)
    model = smoother(penalty=GRID, center=False).fit(X, Y, W)
    assert "local gcv" in model.summary()
    np.testing.assert_allclose(model.selection_["score"], formula, rtol=1e-5)
    # A mean leverage understates the mean of 1 / (1 - h)². docs/settings.md gives these figures.
    shortfall = 1 - model.selection_["score"] / true
    assert shortfall.min() > 0
    assert (shortfall[np.argmin(formula)], shortfall.max()) == pytest.approx(
        (0.015, 0.036), abs=1e-3
    )
    assert true[model.penalty_ == GRID] < 1.002 * true.min()


def test_the_formula_for_leaving_one_out_equals_refitting():
    x, y, w = X[:40], Y[:40], W[:40]
    model, errors = smoother(Mesh.octahedron(), penalty=0.01, center=False), []
    for left in np.eye(40, dtype=bool):
        errors += [*(y[left] - model.fit(x[~left], y[~left], w[~left]).predict(x[left]))]
    expected = np.mean(w * np.square(errors))
    assert leave_one_out(Mesh.octahedron(), x, y, w, [0.01])[1] == pytest.approx(expected)


def test_local_gcv_sees_what_gcv_misses_where_data_are_sparse():
    x, y = noisy_data(3000, noise=0.3)
    keep = (x[:, 2] > 0.8) | (np.arange(3000) < 120)
    x, y, mesh, grid = x[keep], y[keep], Mesh.icosahedron(1), np.logspace(-5, -2, 4)
    true = leave_one_out(mesh, x, y, np.ones(len(y)), grid)[1]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the best penalty")
        local, plain = (
            smoother(mesh, penalty=grid, criterion=c, center=False).fit(x, y).selection_["score"]
            for c in ("auto", "gcv")
        )
    assert (np.abs(local - true) < np.abs(plain - true)).all()


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_search_follows_the_scale_of_data_and_weights(criterion):
    plain = smoother(criterion=criterion).fit(X, Y, W)
    scaled = smoother(criterion=criterion).fit(X, 1e-20 * (Y + 5), 1e30 * W)
    assert scaled.penalty_ == pytest.approx(1e30 * plain.penalty_)
    assert_close(1e20 * scaled.predict(X) - 5, plain.predict(X), 1e-8)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_search_follows_the_scale_of_the_mesh(criterion):
    rng = np.random.default_rng(0)
    unit, noise, edfs = rng.uniform(0.01, 0.99, (1000, 2)), rng.normal(0, 0.2, 1000), []
    for width in (1, 0.01):
        model = smoother(patch_mesh(width, corner=(0, 0)), criterion=criterion)
        edfs.append(model.fit(width * unit, np.sin(5 * unit).sum(axis=1) + noise).edf_)
    assert 15 < edfs[0] < 70
    assert edfs[1] == pytest.approx(edfs[0], rel=0.02)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_one_penalty_per_column(criterion):
    y = np.column_stack([noisy_data(600, noise=noise)[1] for noise in (0.05, 0.3, 1.5)])
    y[:40, 1] = np.nan
    model = smoother(criterion=criterion, per_column=True).fit(X, y)
    assert (np.diff(model.penalty_) > 0).all()
    assert (model.selection_["chosen"].sum(axis=0) == 1).all()
    predicted, errors = model.predict(X, return_std=True)
    for i, penalty in enumerate(model.penalty_):
        alone = smoother(criterion=criterion).fit(X, y[:, i])
        assert abs(np.log10(penalty / alone.penalty_)) < 0.3
        expected = smoother(penalty=penalty).fit(X, y[:, i]).predict(X, return_std=True)
        assert_close((predicted[:, i], errors[:, i]), expected, 1e-7)
    assert isinstance(smoother(criterion=criterion).fit(X, y).penalty_, float)


@pytest.mark.filterwarnings("ignore:the best penalty")
def test_the_space_is_chosen_when_the_signal_needs_it():
    x = points_in(Mesh.octahedron(), 200)
    y = 20 * x.prod(axis=1) + 9 * x[:, 0] ** 4 + np.random.default_rng(0).normal(0, 0.05, len(x))
    model = SphericalSmoother(Mesh.octahedron()).fit(x, y)
    assert (model.degree_, model.spline_.space.homogeneous) == (4, False)


@pytest.mark.parametrize(("penalty", "end"), [([10, 100], "lower"), ([1e-9, 1e-8, 1e-7], "upper")])
def test_a_best_penalty_at_an_end_warns(penalty, end):
    with pytest.warns(UserWarning, match=f"{end} end") as caught:
        smoother(penalty=penalty).fit(X, Y)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("degree", [3, 4, "auto"])
def test_constant_and_noise_free_responses(criterion, degree):
    model = smoother(criterion=criterion, degree=degree).fit(X, 0 * Y + 0.1)
    assert_close(model.predict(X), 0 * Y + 0.1, 1e-15)
    assert model.predict(X, return_std=True)[1].max() < 1e-12
    assert_close(
        model.bootstrap(X, 0 * Y + 0.1, 20).band(X, simultaneous=True)[1], 0 * Y + 0.1, 1e-12
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the best penalty")
        assert model.fit(X, signal(X)).score(X, signal(X)) > 0.97


def test_summary_and_progress(capsys):
    y = np.where(np.arange(len(Y)) < 7, np.nan, Y)
    text = smoother(progress=True).fit(X, y).summary()
    for part in ("593", "missing", "32 triangles", "lambda", "freedom", "sigma", "gcv", "dense"):
        assert part in text
    assert "choosing" in capsys.readouterr().err
    assert "reml" in smoother().fit(X[:100], Y[:100]).summary()
    assert "nearly interpolates" not in text
    assert "nearly interpolates" in smoother(penalty=1e-9).fit(X[:30], Y[:30]).summary()
    tsss.show_config()
    assert "SIMD" in capsys.readouterr().out


def test_ctrl_c_stops_a_fit_and_keeps_the_model():
    model = smoother().fit(X, Y)
    before = model.predict(X)
    model.mesh, model.penalty = Mesh.icosahedron(3), np.logspace(-6, 0, 5000)
    # A process started in the background inherits an ignored SIGINT.
    previous = os_signal.signal(os_signal.SIGINT, os_signal.default_int_handler)
    try:
        threading.Timer(0.2, _thread.interrupt_main).start()
        with pytest.raises(KeyboardInterrupt):
            model.fit(X, Y)
    finally:
        os_signal.signal(os_signal.SIGINT, previous)
    np.testing.assert_array_equal(model.predict(X), before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 601}, "more folds than the 600"),
        ({"cv": 10**9}, "more folds than the 600"),
        ({"cv": 1}, "single fold"),
        ({"cv": np.zeros(600)}, "single fold"),
        ({"cv": np.zeros(5)}, "600 fold labels"),
        ({"cv": "loo"}, "number of folds"),
        ({"cv": [(np.arange(600), [])]}, "fold 0 of cv is empty"),
        ({"cv": []}, "cv is empty"),
        ({"penalty": []}, "empty list"),
        ({"degree": []}, "empty list"),
        ({"criterion": "aic"}, "criterion must be"),
        ({"criterion": "reml", "penalty": [0, 1]}, "undefined at penalty=0"),
        ({"random_state": "x"}, "random_state"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        smoother(**options).fit(X, Y)


def test_too_many_folds_are_refused():
    with pytest.raises(ValueError, match="limit is 1000"):
        smoother(cv=LeaveOneOut()).fit(*noisy_data(1100))
