"""Every method treats every mix of Dask, masked, pandas and xarray inputs as it does NumPy's."""

import warnings
from functools import cache

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_close, fit, noisy_data
from hypothesis import given
from hypothesis import strategies as st

import tsss
from tsss import Domain, Mesh, SphericalSmoother

MESH = Mesh.octahedron()
POINTS, VALUES = noisy_data(300)
X = tsss.to_lonlat(POINTS)
Y = np.where(np.arange(300) % 11 == 0, np.nan, VALUES)
W = np.random.default_rng(0).uniform(0.5, 2, 300)


def masked(a):
    return np.ma.masked_array(np.nan_to_num(a, nan=-50), np.isnan(a))


def table(a):
    return pd.Series(a) if a.ndim == 1 else pd.DataFrame(a, columns=["lon", "lat"])


def unknown_chunks(a):
    return da.from_array(a, 170)[da.ones(len(a), chunks=170) > 0]


FORMS = {
    "numpy": np.asarray,
    "masked": masked,
    "pandas": table,
    "nullable": lambda a: table(a).convert_dtypes(),
    "xarray": xr.DataArray,
    "dask": lambda a: da.from_array(a, (110, 1)[: a.ndim]),
    "masked dask": lambda a: da.from_array(masked(a), 130),
    "unknown chunks": unknown_chunks,
    "lazy xarray": lambda a: xr.DataArray(da.from_array(a, 140)),
    "masked lazy xarray": lambda a: xr.DataArray(da.from_array(masked(a), 150)),
    "dask frame": lambda a: dd.from_pandas(table(a), 2),
    "nullable dask frame": lambda a: dd.from_pandas(table(a).convert_dtypes(), 2),
}


@pytest.fixture(autouse=True)
def one_task_at_a_time():
    with dask.config.set(scheduler="synchronous"):
        yield


def everything(x, y, w):
    model = fit(MESH, x, y, w)
    stream = SphericalSmoother(**model.get_params()).partial_fit(x, y, w)
    replicates = model.bootstrap(x, y, 20, sample_weight=w)
    return [
        *model.predict(x, return_std=True),
        stream.predict(X),
        [model.n_missing_, stream.n_missing_],
        model.score(x, y, w),
        model.confidence_band(x, simultaneous=True),
        replicates.standard_error(x),
        replicates.band(x),
    ]


@cache
def from_numpy():
    return everything(X, Y, W)


def assert_as_numpy(*forms):
    ours = everything(*(FORMS[form](a) for form, a in zip(forms, (X, Y, W), strict=True)))
    for result, expected in zip(ours, from_numpy(), strict=True):
        assert_close(np.asarray(result), expected, 1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_each_form(form):
    assert_as_numpy(form, form, form)


@given(st.tuples(*[st.sampled_from(list(FORMS))] * 3))
def test_any_mix(forms):
    assert_as_numpy(*forms)


@pytest.mark.parametrize("form", ["masked dask", "lazy xarray", "dask frame"])
def test_geometry_takes_lazy_points(form):
    spline, x = fit(MESH, X, Y).spline_, FORMS[form](X)
    north = Domain.from_mask(np.arange(5, 360, 10), np.arange(5, 90, 10), np.ones((9, 36)))
    for method in (spline, spline.gradient, north.contains, lambda p: MESH.locate(p)[1]):
        np.testing.assert_array_equal(method(x), method(X))


def warnings_of(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return [(str(warning.message), warning.filename) for warning in caught]


@pytest.mark.parametrize("form", ["dask", "lazy xarray", "dask frame"])
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [(X, np.where(np.arange(300) < 150, -999, Y), "-999"), (np.radians(X), Y, "radians")],
    ids=["fill value", "radians"],
)
def test_warnings_are_those_of_numpy_and_come_once(form, x, y, message):
    for method in ("fit", "partial_fit", "score"):
        calls = [getattr(fit(MESH, X, Y), method) for _ in range(2)]
        expected = warnings_of(calls[0], x, y)
        assert [message in text and file == __file__ for text, file in expected] == [True]
        assert warnings_of(calls[1], FORMS[form](x), FORMS[form](y)) == expected


def test_a_stream_warns_of_a_chunk_of_nothing_but_a_fill_value():
    model = fit(MESH, X, Y).set_params(penalty=1).partial_fit(X, Y)
    with pytest.warns(UserWarning, match="-999 in 50 places, from row 600"):
        model.partial_fit(X[:50], np.full(50, -999))


@pytest.mark.parametrize("wrap", [lambda a: a, xr.DataArray], ids=["bare", "xarray"])
def test_no_method_loads_a_lazy_array_whole(monkeypatch, wrap):
    def refuse(*_, **__):
        raise AssertionError("the whole array was asked for")

    monkeypatch.setattr(da.Array, "__array__", refuse)
    monkeypatch.setattr(da.Array, "__dask_postcompute__", refuse)
    x, y, w = (wrap(da.from_array(a, 100)) for a in (X, Y, W))
    assert len(everything(x, y, w)) == 8
    assert SphericalSmoother(degree=4, cv=3).fit(x, y, w).score(x, y) > 0.9


def test_errors_in_lazy_data_are_those_of_numpy():
    with pytest.raises(ValueError, match=r"starts at row 220.*negative.*row 79"):
        fit(MESH, FORMS["dask"](X), Y, np.append(W[:-1], -1))
    with pytest.raises(ValueError, match="swapped"):
        fit(MESH, dd.from_pandas(pd.DataFrame(X / 2, columns=["lat", "lon"]), 2), Y)
    with pytest.raises(ValueError, match="sphere"):
        fit(MESH, da.from_array(POINTS * np.repeat([1, 2], 150)[:, None], 150), Y)


REORDERINGS = {
    "set_index": lambda frame: frame.set_index("key"),
    "sort_values": lambda frame: frame.sort_values("key"),
    "shuffle": lambda frame: frame.shuffle("key"),
    "merge": lambda frame: frame.merge(dd.from_dict({"key": range(7)}, 3), broadcast=False),
    "parquet": lambda frame: frame,
}


@pytest.mark.parametrize("name", REORDERINGS)
def test_columns_of_one_frame_stay_in_step(tmp_path, name):
    whole = table(X).assign(y=Y, w=W, key=np.arange(300) % 7, unused=1.0)
    dd.from_pandas(whole, 6).to_parquet(tmp_path)
    with dask.config.set(scheduler="threads"):
        frame = REORDERINGS[name](dd.read_parquet(tmp_path))
        columns = frame[["lon", "lat"]], frame.y, frame.w
        model, expected = fit(MESH, *columns), fit(MESH, X, Y, W)
        assert_close(model.predict(X), expected.predict(X), 1e-9)
        if name == "shuffle":  # This reads its chunks one by one, and checks their sums.
            assert model.bootstrap(*columns[:2], 2, sample_weight=columns[2]).n_boot == 2
