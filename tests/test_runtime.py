import os

import numpy as np
import pytest
import threadpoolctl
from helpers import assert_close, fit, holed_mesh, noisy_data, python

import tsss
from tsss import Mesh, _core
from tsss._util.threads import serial_blas, thread_count

X, Y = noisy_data(20_000)


def everything(d, homogeneous):
    x, y = tsss.to_lonlat(X), np.column_stack([Y, Y**2, np.sin(Y)])
    one = fit(holed_mesh(2), x, Y, degree=d, homogeneous=homogeneous, outside="ignore", penalty=0.1)
    many = fit(Mesh.octahedron(2), X, y, degree=d)
    spread = one.bootstrap(x, Y, 10).standard_error(x[:99])
    return [one.predict(x), many.predict(X), many.spline_.energy(), spread], one.predict(x, True)[1]


@pytest.mark.extension
@pytest.mark.parametrize(("d", "homogeneous"), [(3, True), (5, False), (8, True)])
def test_each_simd_level_equals_the_baseline(d, homogeneous):
    chosen, results = _core.simd_level(), []
    try:
        for level in _core.simd_levels():
            _core.set_simd_level(level)
            results.append(everything(d, homogeneous))
    finally:
        _core.set_simd_level(chosen)
    assert _core.simd_levels()[0] == "baseline"
    for values, errors in results[1:]:
        for ours, baseline in zip(values, results[0][0], strict=True):
            assert_close(ours, baseline, 1e-9)
        assert_close(errors, results[0][1], 1e-4)


def test_the_simd_level_can_be_capped():
    assert "baseline (of" in python("import tsss; tsss.show_config()", TSSS_SIMD="baseline")


def test_import_is_light():
    loaded = set(python("import sys, tsss; print(*sys.modules)").split())
    heavy = "matplotlib xarray pandas nibabel dask sklearn sksparse shapely tqdm scipy.spatial"
    assert not loaded & set(heavy.split())


def test_thread_count(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert (thread_count(), thread_count(9)) == (6, 9)
    with threadpoolctl.threadpool_limits(2):
        assert thread_count() == 2
    assert thread_count() == 6
    monkeypatch.setenv("OMP_NUM_THREADS", "3,2")
    assert thread_count() == 3


def test_blas_is_serial_during_a_solve_and_restored_after():
    def blas():
        return {
            p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2, "blas"):
        with serial_blas:
            fit(Mesh.octahedron(), X, Y)
            assert blas() == {1}
        assert blas() == {2}
