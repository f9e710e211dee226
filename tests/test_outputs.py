"""Gridded outputs, as a CF checker, cdo and xarray read them."""

import re
import shutil
import subprocess
import warnings

import earth
import iris_sample_data
import netCDF4
import numpy as np
import pytest
import xarray as xr
from earth import FIXED, on_axes, on_cells

import tsss

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
FIELD = on_axes(np.arange(0, 30.0), np.arange(0, 20.0)).assign_attrs(units="K")
SAMPLES = {
    "rotated_pole.nc": "",
    "toa_brightness_stereographic.nc": "",
    "orca2_votemper.nc": "",
    "hybrid_height.nc": "--select model_level_number=0",
    "ostia_monthly.nc": "--select time=2006-05",
    "A1B_north_america.nc": "--select time=0",
    "mesh_C4_synthetic_float.nc": "",
    "NEMO/nemo_1m_20150101-20150201_grid-T.nc": "",
}
NAMING = (
    "coordinates",
    "bounds",
    "grid_mapping",
    "cell_measures",
    "formula_terms",
    "mesh",
    "ancillary_variables",
)


def faults(path):
    """Those that the IOOS checker rates highest."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from compliance_checker.base import BaseCheck
        from compliance_checker.suite import CheckSuite

        suite = CheckSuite()
        suite.load_all_available_checkers()
        with netCDF4.Dataset(path) as dataset:
            results, _ = suite.run_all(dataset, ["cf:1.9"])["cf:1.9"]
    failed = [own for own in results if not own.value or np.ptp(np.int_(own.value))]
    said = {m for own in failed if own.weight == BaseCheck.HIGH for m in own.msgs}
    # From version 1.8, CF asks for no longitudes beside a grid mapping. The checker still does.
    return {m for m in said if not re.search('"grid_l.*identifying true latitude', m)}


def dangling(path):
    with netCDF4.Dataset(path) as dataset:
        texts = [getattr(own, key, "") for own in dataset.variables.values() for key in NAMING]
        return {word for word in " ".join(texts).split() if word[-1] != ":"} - set(
            dataset.variables
        )


def cdo_grid(path, name):
    if not (shutil.which("cdo") and shutil.which("nccopy")):
        pytest.skip("cdo and nccopy are not installed")
    # cdo takes any unlimited dimension for time.
    subprocess.run(["nccopy", "-u", path, "fixed.nc"], check=True)
    run = subprocess.run(
        ["cdo", "-s", "griddes", f"-selname,{name}", "fixed.nc"],
        capture_output=True,
        text=True,
        check=True,
    )
    return re.sub(r".*(name|units|datatype) *=.*\n", "", run.stdout), run.stderr


@pytest.mark.parametrize("file", SAMPLES)
def test_real_files_give_valid_ones_on_the_same_grid(file):
    path = f"{iris_sample_data.path}/{file}"
    found = earth.result(f"{path} {SAMPLES[file]} --se")
    given = xr.load_dataset(path, decode_times=False)
    name = max(given.data_vars, key=lambda n: ("units" in given[n].attrs, given[n].size))
    assert not dangling("out.nc")
    assert faults("out.nc") <= {
        re.sub(rf"\b{name}\b", own, m)
        for m in faults(path)
        for own in ("fit", "residual", "standard_error")
    }
    assert set(found.fit.coords) >= set(given[name].coords)
    (ours, said), (theirs, before) = cdo_grid("out.nc", "fit"), cdo_grid(path, name)
    assert ours == theirs or "generic" in theirs
    # cdo has no use for the scalar time that a selection leaves.
    assert {line for line in said.splitlines() if "variable time can" not in line} <= set(
        before.splitlines()
    )


@pytest.mark.parametrize("onto", ["1deg", *list(SAMPLES)[:3]])
def test_a_gridded_table_is_valid_and_has_the_targets_grid(onto):
    lon, lat = tsss.to_lonlat(tsss.Mesh.icosahedron(3).vertices).T
    np.savetxt("in.xyz", np.column_stack([lon, lat, earth.truth(lon, lat)]), "%.3f")
    path = f"{iris_sample_data.path}/{onto}" if onto in SAMPLES else onto
    found = earth.result(f"in.xyz --onto {path} --se")
    assert (found.fit.dtype, found.fit.notnull().all()) == (np.float32, True)
    assert not faults("out.nc") | dangling("out.nc")
    grid, said = cdo_grid("out.nc", "fit")
    assert not said
    if onto in SAMPLES:
        name = next(iter(xr.load_dataset(path, decode_times=False).data_vars))
        assert grid == cdo_grid(path, name)[0]
    else:
        assert "lonlat" in grid


@pytest.mark.parametrize("field", [FIELD, on_cells(*np.meshgrid(FIELD.lon, FIELD.lat))])
def test_bare_coordinates_become_valid_ones(field):
    field.to_netcdf("in.nc")
    earth.result("in.nc --save m")
    assert not faults("out.nc")
    assert re.search("lonlat|curvilinear", cdo_grid("out.nc", "fit")[0])
    assert earth.main(["predict", "m", "in.nc", "-o", "p.nc"]) == 0
    assert not faults("p.nc")


@pytest.mark.parametrize(
    ("encoding", "dtype"),
    [
        ({"dtype": "f4"}, "f4"),
        ({"dtype": "f8"}, "f8"),
        ({"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -1}, "f4"),
        ({"dtype": "i4", "scale_factor": 1e-8, "_FillValue": -1}, "f8"),
    ],
)
def test_results_are_compressed_and_no_more_precise_than_need_be(encoding, dtype):
    FIELD.to_netcdf("in.nc", encoding={"t": encoding})
    tsss.smooth_grid(xr.load_dataset("in.nc").t, **FIXED).to_netcdf("python.nc")
    for found in (earth.result("in.nc"), xr.load_dataset("python.nc")):
        assert [(own.dtype, own.encoding["zlib"]) for own in found.values()] == [(dtype, True)] * 2


def test_attributes_name_only_what_is_there():
    attrs = {"grid_mapping": "crs", "cell_measures": "area: a", "ancillary_variables": "flag"}
    dataset = xr.Dataset({"t": FIELD.assign_attrs(attrs), "a": FIELD, "flag": FIELD})
    dataset["crs"] = ((), 0, {"grid_mapping_name": "latitude_longitude"})
    dataset.lon.attrs["bounds"] = "gone"
    dataset.to_netcdf("in.nc")
    assert {"a", "crs"} <= set(earth.result("in.nc").variables)
    assert not dangling("out.nc")
    assert "a" not in earth.result("in.nc --onto 2deg").variables
    assert not dangling("out.nc")
    tsss.smooth_grid(dataset.t, **FIXED).to_netcdf("python.nc")
    assert not dangling("python.nc")
    assert (dataset.lon.bounds, dataset.t.grid_mapping) == ("gone", "crs")


def test_each_result_lists_its_own_coordinates_alone():
    lon, lat = np.meshgrid(FIELD.lon, FIELD.lat)
    a = on_cells(lon, lat).rename(lon="TLONG", lat="TLAT")
    b = on_cells(lon + 0.5, lat).rename(lon="ULONG", lat="ULAT").assign_coords(height=2.0)
    dataset = xr.Dataset({"a": a, "b": b})
    dataset.a.encoding["coordinates"], dataset.b.encoding["coordinates"] = (
        "TLONG TLAT",
        "ULONG ULAT height",
    )
    dataset.to_netcdf("in.nc")
    for line, name, listed in (
        ("a,b", "a_fit", "TLONG TLAT"),
        ("a --onto in.nc:b", "fit", "ULONG ULAT"),
    ):
        assert earth.result(f"in.nc --value {line}")[name].encoding["coordinates"] == listed
