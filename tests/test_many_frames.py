"""Frames that share one search, in memory, in Dask and streamed from a file."""

import dask
import dask.array as da
import numpy as np
import pytest
import signals
import xarray as xr
from helpers import assert_close

import tsss
from tsss._fit import learning
from tsss.cli import main
from tsss.io import netcdf

LON, LAT = np.arange(2, 120, 3.0), np.arange(-40, 40, 3.0)
POINTS = tsss.from_lonlat(*np.meshgrid(LON, LAT))
GIVEN = {"resolution": 15, "degree": 4, "penalty": 1e-3}


def series(frames=24, moves=False):
    """Noisy frames and their signal. A wall, which may move, parts levels that differ."""
    wall = 15 + np.arange(frames)[:, None, None] % 6 * moves
    truth = signals.waves(POINTS.reshape(-1, 3), 25).reshape(27, 40) + 4 * (np.arange(40) > wall)
    truth = np.where(np.arange(40) == wall, np.nan, truth)
    noisy = truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape)
    coords = {"time": np.arange(frames), "lat": LAT, "lon": LON}
    return xr.DataArray(noisy, coords, name="t"), truth


@pytest.fixture
def searches(monkeypatch):
    calls, learn = [], learning.learn
    monkeypatch.setattr(learning, "learn", lambda *own: calls.append(1) or learn(*own))
    return calls


@pytest.mark.parametrize("is_lazy", [False, True])
def test_changing_masks_share_one_search_and_keep_their_barriers(searches, is_lazy):
    field, truth = series(12, moves=True)
    result = tsss.smooth_grid(field.chunk(time=1) if is_lazy else field, return_std=True).compute()
    assert len(searches) == 1
    np.testing.assert_array_equal(result.standard_error > 0, field.notnull())
    assert np.nanmax(np.abs(result.fit - truth)) < 0.45


def test_a_frame_that_lies_elsewhere_searches_for_itself(searches):
    field, truth = series(17)
    field = field.where((field.lon > 50) == (field.time == 1))
    fit = tsss.smooth_grid(field.chunk(time=1)).fit.compute()
    assert len(searches) == 2
    assert np.nanstd((fit - truth)[1]) < 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"return_std": True},
        {"mask": np.ones((27, 40), dtype=bool)},
        {"onto": ([10, 20, 80], [0, 5]), "return_std": True},
        {"onto": ([[10, 20, 80]], [[0, 5, 7]])},
        {"domain": tsss.Domain.from_mask(LON, LAT, np.ones((27, 40)))},
    ],
    ids=lambda options: next(iter(options)),
)
def test_lazy_results_equal_those_in_memory(options):
    field = series(moves=True)[0].coarsen(time=3).construct(time=("day", "level"))
    field = field.transpose("lon", "day", "lat", "level").astype(np.float32)
    if "mask" in options:
        options = {"mask": options["mask"].T}
    lazy = tsss.smooth_grid(field.chunk(day=3, lon=11), **GIVEN, **options)
    assert all(variable.chunks for variable in lazy.values())
    assert len(lazy.chunks["day"]) > 1
    xr.testing.assert_allclose(lazy.compute(), tsss.smooth_grid(field, **GIVEN, **options), 0, 1e-6)


def test_only_a_few_frames_are_read_until_more_are_asked_for():
    field, read = series(200)[0], []

    def frame(block, block_id=None):
        read.append(block_id[0])
        return block

    data = da.from_array(field.values, (1, -1, -1)).map_blocks(frame, meta=field.values[:0])
    result = tsss.smooth_grid(field.copy(data=data))
    assert len(read) == 8
    assert result.residual[100].std() == pytest.approx(0.09, abs=0.02)
    assert len(set(read)) < 40


def test_empty_frames_do_not_stop_a_lazy_search():
    field = series(30)[0]
    with dask.config.set(scheduler="synchronous"), pytest.warns(UserWarning, match="are NaN"):
        fit = tsss.smooth_grid(field.where(field.time == 2).chunk(time=1), **GIVEN).fit.compute()
    assert_close(fit[2], tsss.smooth_grid(field[2], **GIVEN).fit, 1e-9)
    assert fit.count() == fit[2].count()
    with pytest.raises(ValueError, match="no valid data"):
        tsss.smooth_grid(field.chunk(time=1) * np.nan)


def test_the_command_streams_a_large_file(monkeypatch, tmp_path, capsys):
    field = series()[0]
    field.to_netcdf(tmp_path / "in.nc")
    monkeypatch.setattr(netcdf, "STREAMED_VALUES", 1000)
    flags = [f"--{name}={value}" for name, value in GIVEN.items()]
    assert (
        main(["smooth", str(tmp_path / "in.nc"), "--se", *flags, "-o", str(tmp_path / "out.nc")])
        == 0
    )
    assert "streamed" in capsys.readouterr().out
    expected = tsss.smooth_grid(field, return_std=True, **GIVEN)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), expected, 0, 1e-6)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("others", [0, 1], ids=["constant", "smoother"])
@pytest.mark.filterwarnings("ignore:the values are constant")
def test_a_frame_that_is_unlike_those_that_searched_keeps_its_detail(is_lazy, others):
    field, truth = series(17, moves=True)
    smooth = 9 * POINTS[..., 0] + 0.1 * np.random.default_rng(1).normal(size=field.shape)
    field = field.where(field.time == 1, others * smooth + 0 * field)
    fit = tsss.smooth_grid(field.chunk(time=1) if is_lazy else field).fit.compute()
    assert np.nanstd((fit - truth)[1]) < 0.1
