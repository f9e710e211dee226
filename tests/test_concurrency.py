"""Threads that share a model, forks during a fit, and threads that outlive the program."""

import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import shapely
from helpers import assert_close, fit, noisy_data, python
from threadpoolctl import threadpool_info, threadpool_limits

from tsss import Domain, Mesh, SphericalSmoother
from tsss._util.forks import fork_guard
from tsss._util.threads import serial_blas
from tsss.domain import polygons

X, Y = noisy_data(20_000)

forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")

FITTING = """
import os, signal, sys, threading, time, warnings
import numpy as np, shapely, tsss
warnings.simplefilter("ignore")
X = np.random.default_rng(0).uniform([-170, -80], [170, 80], (2000, 2))
y = np.sin(X[:, 1] / 20)
sys.unraisablehook = lambda _: os._exit(2)
def fit(level):
    model = tsss.SphericalSmoother(tsss.Mesh.icosahedron(level), degree=4, penalty=0.1)
    return model.fit(X, y).predict(X, return_std=True)
rectangle = shapely.box(-60, -40, 60, 40)
def on_a_domain():
    box = tsss.Domain.from_polygons(rectangle)
    tsss.SphericalSmoother(domain=box, outside="ignore").fit(X, y).confidence_band(X, 0.9, True)
def forever(work):
    while True:
        work()
for work in (lambda: fit(3), on_a_domain):
    threading.Thread(target=forever, args=[work], daemon=True).start()
"""


def together(work, threads=4):
    start = threading.Barrier(threads)
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda i: (start.wait(), work(i))[1], range(threads)))


@pytest.mark.extension
def test_threads_share_a_model():
    model, other = (fit(Mesh.icosahedron(2), X, Y) for _ in range(2))
    results = together(lambda _: model.predict(X, return_std=True))
    np.testing.assert_array_equal(results, [other.predict(X, return_std=True)] * 4)


def test_no_two_threads_use_one_prepared_polygon(monkeypatch):
    """GEOS builds its index on first use, without a lock."""
    inside, used = threading.Barrier(4), []

    def intersects_xy(shape, lon, lat):
        used.append(shape)
        inside.wait(60)
        return shapely.intersects_xy(shape, lon, lat)

    domain = Domain.from_polygons(shapely.box(0, 0, 90, 90))
    monkeypatch.setattr(polygons.shapely, "intersects_xy", intersects_xy, raising=False)
    results = together(lambda _: domain.contains(X))
    monkeypatch.undo()
    assert len({id(shape) for shape in used}) == 4
    np.testing.assert_array_equal(results, [(X > 0).all(axis=1)] * 4)


def test_concurrent_chunks_all_count():
    model = SphericalSmoother(Mesh.octahedron(1), degree=4, penalty=1e-3)

    def stream(thread):
        for start in range(thread, 40, 4):
            model.partial_fit(X[start::40], Y[start::40])
            if start % 5 == 0:  # A result that is asked for meanwhile must not undo a chunk.
                pickle.loads(pickle.dumps(model)).predict(X[:5]), model.predict(X[:5])

    together(stream)
    assert "20,000" in model.summary()
    assert_close(model.predict(X), fit(Mesh.octahedron(1), X, Y).predict(X), 1e-9)


def test_any_thread_holds_blas_to_one_thread_and_lets_it_go():
    def counts():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    def work(_):
        with serial_blas:
            assert counts() == {1}

    with threadpool_limits(2, "blas"):
        before = counts()
        together(work)
        assert counts() == before


def test_a_prediction_during_a_refit_comes_from_one_fit_or_the_other():
    model = fit(Mesh.octahedron(1), X[:500], Y[:500])
    answers = [model.fit(X[:500], k * Y[:500]).predict(X[:99], True) for k in (1, 5)]

    def work(thread):
        for _ in range(20):
            if thread < 2:
                model.fit(X[:500], (1, 5)[thread] * Y[:500])
            result = model.predict(X[:99], True)
            assert any(np.array_equal(result, answer) for answer in answers)

    together(work)


def threaded_fit(_=None):
    return fit(Mesh.octahedron(2), X, Y, n_threads=2).predict(X)


@forks
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_survive_a_fork(solver):
    expected = threaded_fit()
    with multiprocessing.get_context("fork").Pool(2) as pool:
        results = pool.map_async(threaded_fit, range(2)).get(60)
    np.testing.assert_array_equal(results, [expected] * 2)


@forks
@pytest.mark.parametrize("name", ["auto", "scipy"])
@pytest.mark.study
def test_a_child_can_fit_whenever_it_was_forked(name):
    """The first forks meet the other threads' imports. The alarm ends a child that hangs."""
    forking = """
for attempt in range(8):
    time.sleep(0.01 * attempt)
    if not (child := os.fork()):
        signal.alarm(60)
        os._exit(int(not np.isfinite(fit(1)).all()))
    print(os.waitpid(child, 0)[1], flush=True)
os._exit(0)
"""
    assert python(FITTING + forking, TSSS_SOLVER=name).split() == ["0"] * 8


@pytest.mark.parametrize(("delay", "name"), [(0.1, "auto"), (0.6, "auto"), (0.6, "scipy")])
def test_a_program_ends_well_while_daemon_threads_fit(delay, name):
    assert python(f"{FITTING}\ntime.sleep({delay})\nprint('done')", TSSS_SOLVER=name) == "done\n"


@pytest.mark.parametrize("work", ["draws", "lazy bootstrap"])
def test_long_work_lets_a_waiting_fork_happen(monkeypatch, work):
    """A fork waits for the threads that are within the guard."""
    model, inside = fit(Mesh.octahedron(1), X[:500], Y[:500]), []
    if work == "draws":
        monkeypatch.setattr(fork_guard, "pause", lambda: inside.append(False))
        model.confidence_band(X[:9], simultaneous=True)
        few = len(inside)
        model.confidence_band(X[:9], 0.999, simultaneous=True)
        assert len(inside) > 2 * few
    else:
        spy = da.from_array(Y[:500], 250).map_blocks(
            lambda block: inside.append(bool(fork_guard._depths)) or block, meta=Y[:0]
        )
        model.bootstrap(X[:500], spy, 5)
        assert set(inside) == {False}
