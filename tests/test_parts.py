"""A solve in parts equals one factorisation: on threads, and on a cluster that loses a worker."""

import os
import signal
import threading

import dask.array as da
import numpy as np
import pytest
from helpers import MESHES, assert_close, fit, holed_mesh, noisy_data, points_in, slit_mesh
from hypothesis import given
from hypothesis import strategies as st

import tsss
from tsss import Mesh, SphericalSmoother
from tsss._fit import reading
from tsss._solve import parts, solver
from tsss._util.deferred import computed, deferred, reduced

X, Y = noisy_data(6000)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "PART_ENTRIES", 10_000)


def assert_agree(mesh, x, y, **options):
    at = points_in(mesh, 1)
    whole, parted = (fit(mesh, x, y, solver=name, **options) for name in ("frontal", "parts"))
    assert parted.summary().splitlines()[-1].split() == ["solver", "parts"]
    assert_close(parted.predict(at), whole.predict(at), 1e-7)
    np.testing.assert_allclose(parted.predict(at, True)[1], whole.predict(at, True)[1], 1e-3)
    assert_close(parted.edf_, whole.edf_, 1e-4)


@pytest.mark.parametrize("penalty", [1e-8, 1e-2, 1e7])
@pytest.mark.parametrize(("degree", "smoothness"), [(2, 0), (3, 1), (4, 1), (6, 2)])
def test_a_gap_of_half_the_sphere_and_any_penalty(degree, smoothness, penalty):
    north, mesh = X[:, 2] > 0, Mesh.icosahedron(2 + (degree < 5))
    assert_agree(mesh, X[north], Y[north], degree=degree, smoothness=smoothness, penalty=penalty)


@pytest.mark.extension
@pytest.mark.parametrize("make", [holed_mesh, slit_mesh, MESHES["graded"]])
def test_domains_and_several_responses(make):
    y = np.column_stack([Y, np.where(X[:, 0] > 0, np.nan, Y**2), -Y])
    assert_agree(make().refine(2), X, y, outside="ignore")


def test_a_piece_without_data_and_a_learned_energy():
    x, y = X[X[:, 2] > 0.2], np.tanh(30 * X[X[:, 2] > 0.2, 0]) + Y[X[:, 2] > 0.2]
    model = SphericalSmoother().fit(x, y)
    assert_agree(slit_mesh().refine(3), x, y, energy=model.energy_, penalty=model.penalty_)


def test_large_meshes_go_in_parts_unasked_show_progress_and_save(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(solver, "ONE_FACTOR_ENTRIES", 100_000)
    model = fit(Mesh.icosahedron(3), X, Y, progress=True)
    assert "factorising" in capsys.readouterr().err
    model.predict(X[:9], True)
    assert "standard errors" in capsys.readouterr().err
    model.save(tmp_path / "model")
    assert tsss.load(tmp_path / "model").summary() == model.summary()
    assert "parts" in model.summary()


@pytest.mark.extension
def test_threads_do_not_matter():
    one, three = (fit(Mesh.icosahedron(2), X, Y, solver="parts", n_threads=t) for t in (1, 3))
    assert_close(one.predict(X), three.predict(X), 1e-12)


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_waits_for_few_parts(monkeypatch, request, threads):
    # A job in a shell's background starts with interrupts ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    started, make = [], parts._PartFactor.__init__

    def counted(*arguments):
        started.append(1)
        if len(started) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        make(*arguments)

    monkeypatch.setattr(parts._PartFactor, "__init__", counted)
    before, model = set(threading.enumerate()), fit(Mesh.icosahedron(1), X, Y, n_threads=threads)
    expected = model.predict(X)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(mesh=Mesh.icosahedron(4), solver="parts").fit(X, Y)
    assert len(started) < 10  # Of over a hundred.
    # A worker that was just starting is unknown to its pool, and ends by itself.
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
    assert set(threading.enumerate()) <= before
    np.testing.assert_array_equal(model.predict(X), expected)


def test_what_only_parts_could_hold_is_refused_otherwise(monkeypatch):
    mesh = Mesh.icosahedron(6)
    with pytest.raises(ValueError, match=r'solver="frontal": its limit is 49,382'):
        fit(mesh, X, Y, degree=8, solver="frontal")
    monkeypatch.setattr(reading, "total_memory", lambda: 4e9)
    with pytest.raises(ValueError, match=r"need about \d+ GB.*memory is 4 GB"):
        fit(mesh, X, Y, degree=8)


@given(st.integers(1, 3000), st.integers(1, 3))
def test_deferred_rows_equal_held_ones(n, threads):
    a = np.random.default_rng(n).normal(size=(n, 30, 30))
    lazy = deferred(np.square, a) + a
    np.testing.assert_array_equal(computed(lazy[n // 2 :]), (a**2 + a)[n // 2 :])
    np.testing.assert_array_equal(reduced(lambda b: b[:, 0], threads, lazy), (a**2 + a)[:, 0])


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_cluster_solves_the_parts_and_survives_a_killed_worker(monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(parts, "PART_ENTRIES", 100_000)
    monkeypatch.setattr(solver, "CLUSTER_ENTRIES", 100_000)
    mesh, forward, killed = Mesh.icosahedron(4), parts.PartedCholesky._forward, []
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, distributed.Client(cluster) as client:

        def kill_once(self, b):
            if not killed:
                holder = max(client.has_what().items(), key=lambda item: len(item[1]))
                killed.extend(holder[1])
                os.kill(client.run(os.getpid)[holder[0]], signal.SIGKILL)
            return forward(self, b)

        lazy = da.from_array(X, 1000), da.from_array(Y, 1000)
        expected = fit(mesh, *lazy).predict(X)
        monkeypatch.setattr(parts.PartedCholesky, "_forward", kill_once)
        model = fit(mesh, *lazy)
        errors = model.predict(lazy[0], True)[1].compute()
    assert len(killed) >= 4
    assert "parts" in model.summary()
    np.testing.assert_array_equal(model.predict(X), expected)
    whole = fit(mesh, X, Y).predict(X, True)
    assert_close(expected, whole[0], 1e-7)
    np.testing.assert_allclose(errors, whole[1], 1e-3)
