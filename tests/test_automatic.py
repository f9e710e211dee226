import datasets
import numpy as np
import pytest
import signals
from helpers import assert_close, noisy_data, random_points
from hypothesis import given
from hypothesis import strategies as st

import tsss
from tsss import Domain, Mesh, SphericalSmoother
from tsss._select.mesh.grading import Grading
from tsss.mesh import geometry


def error(model, x, truth):
    return datasets.rmse(model.predict(x), truth)


@given(st.integers(0, 1000))
def test_graded_meshes_are_conforming(seed):
    rng, grading = np.random.default_rng(seed), Grading.icosahedron()
    for _ in range(5):
        grading = grading.refined(rng.random(len(grading.leaves)) < 0.08)
    mesh = grading.conforming()[0]
    assert mesh.area == pytest.approx(4 * np.pi)
    assert (geometry(mesh).twins >= 0).all()
    assert np.bincount(mesh.triangles.ravel()).min() >= 5


@pytest.mark.study
@pytest.mark.parametrize("energy", ["auto", "hessian"])
def test_the_mesh_is_fine_where_the_signal_needs_it(energy):
    x, y, test, truth = signals.draw("bump", 20_000, 0)
    model = SphericalSmoother(energy=energy).fit(x, y)
    mesh = model.mesh_
    near, far = geometry(mesh).sizes[mesh.locate([[0.6, -0.64, 0.48], [-0.6, 0.64, -0.48]])[0]]
    assert near < far / 3
    regular = SphericalSmoother(Mesh.icosahedron(3), degree=4).fit(x, y)
    assert error(model, test, truth) < error(regular, test, truth)
    assert f"{mesh.n_triangles} triangles" in model.summary()
    np.testing.assert_array_equal(
        SphericalSmoother(energy=energy).fit(x, y).predict(test), model.predict(test)
    )


@pytest.mark.parametrize("n", [1, 2, 5, 20])
@pytest.mark.parametrize("energy", ["auto", "hessian"])
@pytest.mark.filterwarnings("ignore:the points lie on one circle", "ignore:the data lie at only")
def test_very_few_points(n, energy):
    x, y = noisy_data(n)
    predicted = SphericalSmoother(energy=energy).fit(x, y).predict(random_points(100, 1))
    assert np.abs(predicted - y.mean()).max() <= 3 * np.ptp(y) + 1e-12


@pytest.mark.parametrize("width", [1, 0.01])
@pytest.mark.parametrize("n", [30, 3000])
@pytest.mark.study
def test_a_small_patch(width, n):
    rng = np.random.default_rng(0)
    unit = rng.random((n, 2))
    x, truth = width * unit + [179.5, 45], np.sin(4 * unit).sum(axis=1)
    model = SphericalSmoother().fit(x, truth + 0.1 * rng.normal(size=n))
    assert error(model, x, truth) < 1 / np.sqrt(n)
    assert np.isfinite(model.predict(random_points(10), return_std=True)).all()


@pytest.mark.study
def test_tracks_with_wide_gaps():
    angle = np.linspace(0, 8 * np.pi, 8000)
    x = tsss.from_lonlat(np.degrees(1.25 * angle), 70 * np.sin(angle))
    model = SphericalSmoother().fit(
        x, signals.m1(x) + 0.1 * np.random.default_rng(0).normal(size=8000)
    )
    between = random_points(1000)
    assert error(model, x, signals.m1(x)) < 0.02
    assert error(model, between, signals.m1(between)) < 0.5 * signals.m1(between).std()


def test_constant_and_pure_noise():
    x, noise = random_points(2000), np.random.default_rng(1).normal(size=2000)
    model = SphericalSmoother(energy="hessian")
    assert_close(model.fit(x, 0 * noise + 3).predict(x), 0 * noise + 3, 1e-14)
    assert error(model.fit(x, noise), x, 0) < 3 / np.sqrt(2000)


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "cv"},
        {"criterion": "reml"},
        {"criterion": "gcv", "degree": 5},
        {"smoothness": 0},
        {"smoothness": 2},
        {"penalty": 1e-3},
        {"degree": [3, 5], "homogeneous": False},
    ],
    ids=str,
)
@pytest.mark.study
def test_given_settings_are_kept(options):
    x = random_points(1500)
    y = signals.m1(x) + 0.1 * np.random.default_rng(0).normal(size=1500)
    model = SphericalSmoother(**options).fit(x, y)
    assert error(model, x, signals.m1(x)) < 0.06
    assert model.degree_ in np.atleast_1d(options.get("degree", range(9)))
    assert model.penalty_ == options.get("penalty", model.penalty_)
    assert model.spline_.space.smoothness == options.get("smoothness", 1)


@pytest.mark.parametrize("energy", ["auto", "hessian"])
def test_many_columns_share_one_mesh(energy):
    x = random_points(1000)
    y = signals.m2(x)[:, None] + np.geomspace(0.1, 1, 12) * np.random.default_rng(0).normal(
        size=(1000, 12)
    )
    y[:50, 3] = np.nan
    model = SphericalSmoother(per_column=True, energy=energy).fit(x, y)
    assert model.penalty_[0] < model.penalty_[-1]
    assert error(model, x, signals.m2(x)[:, None]) < 0.15


def test_a_domain_with_a_wall_lakes_and_a_bay():
    lon, lat = np.arange(0.25, 30, 0.5), np.arange(0.25, 20, 0.5)
    mask = np.ones((40, 60), dtype=bool)
    mask[:, 30] = mask[30:, :] = False
    mask[30, 5] = mask[35, 10] = mask[35, 20:22] = mask[35, 50] = True
    domain, points = Domain.from_mask(lon, lat, mask), np.stack(np.meshgrid(lon, lat), axis=-1)
    x = points[mask][:-1]
    truth = 5 * (x[:, 0] > 15) + np.sin(x[:, 1] / 3)
    y = truth + 0.05 * np.random.default_rng(0).normal(size=len(x))
    model = SphericalSmoother(domain=domain).fit(x, y)
    assert np.abs(model.predict(x) - truth).max() < 0.2
    unknown = np.vstack([points[~mask], points[mask][-1:]])
    assert np.isnan(
        [*model.predict(unknown, return_std=True), *model.confidence_band(unknown)]
    ).all()
    assert np.isnan(model.bootstrap(x, y, 5).standard_error(unknown)).all()

    x, y = np.vstack([x, points[5, 30]]), np.append(y, 1e3)
    with pytest.raises(
        ValueError, match=rf'1 training points lie outside the domain.*row {len(y) - 1}.*"ignore"'
    ):
        model.fit(x, y)
    ignoring = SphericalSmoother(domain=domain, outside="ignore").fit(x, y)
    assert_close(ignoring.predict(x), model.predict(x), 1e-9)
    assert ignoring.bootstrap(x, y, 5).n_boot == 5
    with pytest.raises(ValueError, match="both mesh and domain"):
        SphericalSmoother(Mesh.octahedron(), domain=domain).fit(x, y)


@pytest.mark.study
@pytest.mark.parametrize(("name", "target"), [("argo", 1.22), ("hcp", 0.62)])
@pytest.mark.filterwarnings("ignore:the fit nearly interpolates")  # HCP's map is smoothed already.
def test_real_data(data_folder, name, target):
    x, y, held_x, held_y = datasets.split(*datasets.REAL[name]())
    assert error(SphericalSmoother(energy="hessian").fit(x, y), held_x, held_y) <= target
