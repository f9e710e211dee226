"""What is missing in a file, with netCDF4 as the judge."""

import gzip
import os
from pathlib import Path

import earth
import netCDF4
import numpy as np
import pytest
import xarray as xr
from earth import FIXED, on_axes, on_cells
from helpers import assert_close
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tsss
from tsss.io.cf.missing import decoded
from tsss.io.classic import lacking_bytes

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
FIELD = on_axes(np.arange(0, 40.0), np.arange(0, 30.0))


def write(stored, **attrs):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("x", len(stored))
        own = file.createVariable(
            "t", stored.dtype, ("x",), fill_value=attrs.pop("_FillValue", None)
        )
        own.set_auto_maskandscale(False)
        own.setncatts(attrs)
        own[:] = stored


def readings():
    """Of the stored numbers, of what xarray decodes, and of either in Dask."""
    for options in ({"mask_and_scale": False}, {}):
        field = xr.load_dataset("in.nc", **options).t
        yield from (decoded(own).values for own in (field, field.chunk(3)))


@settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["i1", "u1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"]),
    st.sets(
        st.sampled_from(
            [
                "_FillValue",
                "missing_value",
                "valid_min",
                "valid_max",
                "valid_range",
                "_Unsigned",
                "scale_factor",
                "add_offset",
            ]
        )
    ),
    st.sampled_from([np.float32(0.1), np.float64(-0.25)]),
)
@pytest.mark.filterwarnings("ignore:variable 't' has")
def test_all_that_netcdf4_masks_is_missing(kind, keys, scale):
    numbers = np.array([0, 1, 5, 7, 9, 50, 100, 101, 120, -3, -100]).astype(kind)
    stored = np.append(numbers, np.array(netCDF4.default_fillvals[kind], kind))
    choices = {
        "_FillValue": numbers[3],
        "missing_value": numbers[[4, 5]],
        "valid_min": numbers[1],
        "valid_max": numbers[6],
        "valid_range": numbers[[2, 9 if "_Unsigned" in keys and kind[0] == "i" else 7]],
        "_Unsigned": "true",
        "scale_factor": scale,
        "add_offset": type(scale)(273.15),
    }
    write(stored, **{key: choices[key] for key in keys if key != "_Unsigned" or kind[0] == "i"})
    with netCDF4.Dataset("in.nc") as file:
        expected = file["t"][:].astype(float).filled(np.nan)
    if kind[0] == "f":  # We never take the default for data, even beside a declared fill value.
        expected[-1] = np.nan
    for values in readings():
        np.testing.assert_allclose(values, expected, rtol=2e-6)


@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": "10, 60"},
        {"ValidRange": np.int16([10, 60])},
        {"Valid_Min": np.int16(10), "validMax": "60"},
        {"valid_range": np.float32([10, 60])},
        {"valid_range": np.float32([105, 130])},
        {"valid_min": 104.9, "valid_max": 130.1},
        {"unpacked_valid_range": np.float32([105, 130])},
        {"FillValue": np.int16(0), "MissingValue": "99"},
    ],
    ids=str,
)
def test_other_spellings(attrs):
    write(np.int16([0, 10, 20, 30, 60, 99]), scale_factor=0.5, add_offset=100.0, **attrs)
    for values in readings():
        np.testing.assert_array_equal(values, [np.nan, 105, 110, 115, 130, np.nan])


def test_marks_of_another_precision():
    write(np.float32([1e20, -99.9, 0.1, 0.3]), missing_value=[1e20, -99.9], valid_range=[0.1, 0.3])
    assert np.isnan(decoded(xr.load_dataset("in.nc", decode_cf=False).t)).values.tolist() == [
        1,
        1,
        0,
        0,
    ]


@pytest.mark.parametrize("limits", [np.float32([270, 320]), np.int16([7500, 30000])])
def test_a_range_that_arithmetic_has_outdated_is_not_applied(limits):
    with pytest.warns(UserWarning, match="valid range of t.*not applied"):
        fit = tsss.smooth_grid(FIELD.assign_attrs(valid_range=limits), **FIXED).fit
    assert_close(fit, FIELD, 1e-3)


def test_the_users_own_marks_are_stored_numbers_or_values():
    stored = (FIELD * 1000).round().astype("i2").assign_attrs(scale_factor=0.001)
    stored[:5, :5], stored[-5:, -5:] = -9999, -1000
    stored.to_netcdf("in.nc")
    assert_close(
        earth.result("in.nc --missing -9999 --missing -1e0").fit, FIELD.where(stored > 0), 1e-3
    )


@pytest.mark.parametrize("mark", [np.nan, -999.0, 1e36])
@pytest.mark.parametrize("shape", [(1200,), (30, 40)])
def test_values_without_a_position_are_left_out_and_counted(mark, shape):
    lon, lat = (a.reshape(shape) for a in np.meshgrid(FIELD.lon, FIELD.lat))
    field = on_cells(lon, lat.copy())
    field.lat.values.flat[[5, 333, 334]] = mark
    with pytest.warns(UserWarning, match="^3 values have no position"):
        fit = tsss.smooth_grid(field, **FIXED).fit
    assert_close(fit, field.where(abs(field.lat) < 90), 1e-3)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("records", [0, 1, 2])
def test_a_classic_file_is_whole_to_its_last_value(form, records):
    with netCDF4.Dataset("in.nc", "w", format=form) as file:
        file.history = "x" * 1001
        file.createDimension("time", None)
        file.createDimension("x", 3)
        file.createVariable("fixed", "f8", ("x",))[:] = 1
        for name in "ab"[:records]:
            file.createVariable(name, "i2", ("time", "x"))[:] = np.full((5, 3), 0x0101)
    raw = Path("in.nc").read_bytes()
    end = raw.rfind(b"\x01" * 6) + 6 if records else len(raw)
    for cut in (0, 1, 7):
        os.truncate("in.nc", end - cut)
        assert lacking_bytes(Path("in.nc")) == cut


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4", "gzip"])
def test_a_truncated_file_is_an_error(capsys, form):
    FIELD.to_netcdf("in.nc", format=form.replace("gzip", "NETCDF4"))
    raw = (gzip.compress if form == "gzip" else bytes)(Path("in.nc").read_bytes())
    Path("in.nc").write_bytes(raw)
    assert_close(earth.result("in.nc").fit, FIELD, 1e-3)
    Path("in.nc").write_bytes(raw[:-9])
    assert "truncated" in earth.refusal(capsys, "in.nc -o cut.nc")
    assert not Path("cut.nc").exists()


def test_a_range_that_where_has_parted_from_its_packing_is_reported():
    write(np.int16([0, 1, 2, 50, 32000]), scale_factor=0.01, valid_range=np.int16([-1000, 5000]))
    field = xr.load_dataset("in.nc").t
    assert decoded(field.assign_attrs(missing_value=50)).count() == 3
    with pytest.warns(UserWarning, match="not applied"):
        decoded(field.where(field > -9).assign_attrs(field.attrs))


def test_hdf_eos_packing():
    write(np.int16([0, 100]), ScaleFactor=0.01, Offset=10.0)
    for values in readings():
        np.testing.assert_allclose(values, [10, 11])
