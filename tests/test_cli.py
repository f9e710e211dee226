import csv
import json
import re
import subprocess
import sys
from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from helpers import assert_close, noisy_data

import tsss
from tsss.cli import main

FIXED = ["--resolution", "40", "--degree", "4", "--penalty", "0.01"]
X, Y = noisy_data(80)
ROWS = np.column_stack([tsss.to_lonlat(X), Y]).round(2).tolist()
CLEAN = "lon,lat,temp\n" + "".join(f"{a},{b},{c}\n" for a, b, c in ROWS)
BODY = CLEAN.split("\n", 1)[1]


pytestmark = pytest.mark.usefixtures("in_scratch_folder")


@pytest.fixture
def one_mesh(monkeypatch):
    """Tables that differ only in their spelling need not each triangulate the sphere."""
    mesh = tsss.Mesh.icosahedron(1)
    monkeypatch.setattr(tsss.Domain, "triangulate", lambda *_: mesh)


def smooth(content, *flags):
    with open("in.csv", "wb") as file:
        file.write(content if isinstance(content, bytes) else content.encode())
    return main(["smooth", "in.csv", *FIXED, "-o", "out.csv", *map(str, flags)])


def lettered(a, b, c):
    return f"{abs(b)}° {'NS'[b < 0]},{c},{abs(a)}{'EW'[a < 0]}\n"


def sexagesimal(a, b, c):
    minutes = round(abs(a) % 1 * 60, 6)
    return f"{int(abs(a))}°{int(minutes)}′{round(minutes % 1 * 60, 4)}″{'EW'[a < 0]},{b},{c}\n"


TABLES = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Longitude (°E),Latitude (°N),Température\n" + BODY).encode("cp1252"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": '"'
    + CLEAN.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "old line ends": CLEAN.replace("\n", "\r"),
    "empty rows and cells": CLEAN.replace("\n", ",\r\n,,,\r\n\r\n"),
    "title and units": "Floats by lat, lon and depth\n\nLON,LAT,temp\ndeg E,deg N,°C\n"
    + BODY
    + "Source: us\n",
    "letters": "LATITUDE,temp,long\n" + "".join(lettered(*row) for row in ROWS),
    "minutes": "lon,lat,temp\n" + "".join(sexagesimal(*row) for row in ROWS),
    "counted westwards": "Lon (°W),lat,temp\n" + "".join(f"{-a},{b},{c}\n" for a, b, c in ROWS),
    "both directions": "Lon (°E/°W),Lat (N/S),temp\n" + BODY,
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", CLEAN),
    "totals": "id," + CLEAN.replace("\n", "\nx,")[:-2] + "Total,1.5,2.5,99\n",
    "typographic minus": CLEAN.replace("-", "−").replace(",", " , "),
}


@cache
def clean_result():
    assert smooth(CLEAN) == 0
    return pd.read_csv("out.csv")


@pytest.mark.parametrize("name", TABLES)
def test_a_table_as_people_save_it_gives_the_same_fit(one_mesh, name):
    expected = clean_result()
    assert_close(expected.fit + expected.residual, expected.temp, 1e-12)
    assert smooth(TABLES[name]) == 0
    assert_close(pd.read_csv("out.csv").fit, expected.fit, 1e-9)


def test_missing_cells_and_text_that_looks_like_a_formula(capsys):
    notes = ["=1+2", "@x", "-5", "+cmd", "café"] * 16
    text = "lon,lat,temp,=note\n" + "".join(
        f"{a},{b},{c},{n}\n" for (a, b, c), n in zip(ROWS, notes, strict=True)
    )
    assert smooth(text + "1,2,NA,gap\n,,3,lost\n", "--value", "TEMP") == 0
    assert "1 rows have no position, the first at line 83" in capsys.readouterr().err
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert [header[3]] + [row[3] for row in rows[:5]] == [
        "'=note",
        "'=1+2",
        "'@x",
        "-5",
        "'+cmd",
        "café",
    ]
    assert [[bool(cell) for cell in row[4:]] for row in rows[-2:]] == [
        [True, False],
        [False, False],
    ]


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("a,b,c\n" + BODY, [], "--lon and --lat"),
        ("lon,lat,a,b\n1,2,3,4\n", [], "'a', 'b' could each be meant; name one with --value"),
        (CLEAN, ["--value", "salt"], "no column 'salt'"),
        ("lat,lon,temp\n" + BODY, [], "swapped"),
        (CLEAN + "1e999,2,3\n", [], "line 82: '1e999' in column 'lon' is too large"),
        (CLEAN + "1,2,warm\n", [], "line 82: 'warm'"),
        (CLEAN + "1,5,2,5,3\n", [], "line 82 has 5 cells"),
        ('lon,lat,n\n1.5,2.5,"1,234"\n', [], "ambiguous"),
        ("lon,lat,temp\n", [], "no rows"),
        (b"", [], "no header"),
        (CLEAN, ["-o", "./in.csv"], "never overwritten"),
        (CLEAN, ["--save", "in.csv"], "never overwritten"),
        (CLEAN, ["--save", "out.csv"], "two outputs"),
        (CLEAN, ["--save", "nowhere/model"], "no folder"),
        (CLEAN, ["--plot", "map.doc"], "image format"),
        (CLEAN, ["-o", "out.nc"], "does not fit"),
        (CLEAN, ["--degree", "12"], "degree must be"),
        (CLEAN, ["--domain", "absent.json"], "No such file"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_error_is_one_line_and_writes_nothing(tmp_path, capsys, content, flags, message):
    assert smooth(content, *flags) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_save_predict_and_plot_within_a_domain(tmp_path, capsys):
    (tmp_path / "north.json").write_text(
        json.dumps(shapely.box(-180, 0, 180, 90).__geo_interface__)
    )
    assert (
        smooth(CLEAN, "--se", "--save", "model", "--plot", "map.png", "--domain", "north.json") == 0
    )
    assert "degrees of freedom" in capsys.readouterr().out
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    subprocess.run(
        [sys.executable, "-m", "tsss", "predict", "model", "in.csv", "-o", "p.csv"], check=True
    )
    fitted, predicted = pd.read_csv("out.csv"), pd.read_csv("p.csv")
    assert fitted.fit.isna().equals(fitted.lat < 0)
    assert_close(
        predicted[["fit", "standard_error"]], fitted[["fit", "standard_error"]].values, 1e-12
    )
    xr.Dataset(coords={"lon": [0, 10, 20], "lat": [30, 40]}).to_netcdf("grid.nc")
    assert main(["predict", "model", "grid.nc", "-o", "p.nc"]) == 0
    assert xr.load_dataset("p.nc").fit[1, 2] == pytest.approx(
        tsss.load("model").predict([[20, 40]])[0]
    )


def test_netcdf_with_scaled_integers_a_mask_and_a_time_axis_that_cannot_be_decoded(
    tmp_path, capsys
):
    lon, lat = np.arange(21, 380, 6.0), np.arange(-87, 90, 6.0)
    truth = 280 + np.sin(np.radians(lat))[:, None] + 0 * lon
    values = np.where(np.abs(lon - 100) < 4, np.nan, truth)[None]
    time = ("t", [366.0], {"units": "hour since 0000-01-01 00:00:00"})
    data = xr.Dataset(
        {"air": (("t", "lat", "lon"), values)}, {"t": time, "lon": lon, "lat": lat}, {"title": "x"}
    )
    packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 280, "_FillValue": -9999}
    data.to_netcdf("in.nc", format="NETCDF3_CLASSIC", encoding={"air": packing})
    xr.Dataset({"mask": (("lat", "lon"), 1 * (truth > 280))}, {"lon": lon, "lat": lat}).to_netcdf(
        "mask.nc"
    )
    assert main(["smooth", "in.nc", "--mask", "mask.nc", "-o", "out.nc"]) == 0
    result = xr.load_dataset("out.nc", decode_times=False)
    np.testing.assert_allclose(
        result.fit[0], np.where(truth > 280, truth, np.nan), atol=2e-3, rtol=0
    )
    assert (result.t.units, result.title) == (time[2]["units"], "x")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "in.nc").read_bytes()[:2500])
    assert main(["smooth", "cut.nc", "-o", "out.nc"]) == 1
    assert "truncated" in capsys.readouterr().err


SPHERES = "--sphere @R.sphere.32k_fs_LR.surf.gii --sphere @L.sphere.32k_fs_LR.surf.gii"


@pytest.mark.parametrize(
    "command",
    [
        "@argo2016.csv --value temp150 --domain @ne_110m_ocean.json -o out.csv",
        "@oisst-avhrr-v02r01.20220913.nc --value sst -o out.nc",
        "@coads_climatology.cdf --value AIRT -o out.nc",
        "@hcp_tfMRI_zstat.L.func.gii --sphere @L.sphere.32k_fs_LR.surf.gii "
        "--mask @L.atlasroi.32k_fs_LR.shape.gii -o out.func.gii",
        f"@sub-MSC01_test.dtseries.nii {SPHERES} -o out.dtseries.nii",
    ],
    ids=lambda command: command[1:6],
)
@pytest.mark.study
def test_real_files_work_as_they_are(data_folder, command):
    words = [str(data_folder / w[1:]) if w[0] == "@" else w for w in command.split()]
    assert main(["smooth", *words, "--resolution", "10", "--degree", "4", "--penalty", "1e-5"]) == 0
    if words[-1].endswith("ii"):
        before, after = (nib.load(words[i]) for i in (0, -1))
        data, fit = (
            i.agg_data() if words[-1].endswith("gii") else i.get_fdata() for i in (before, after)
        )
    else:
        result = (
            pd.read_csv("out.csv")
            if words[-1] == "out.csv"
            else xr.load_dataset("out.nc", decode_times=False)
        )
        data, fit = (result.fit + result.residual).values, result.fit.values
    assert np.isfinite(fit).mean() > 0.5
    assert 0 < np.nanstd(data - fit) < 0.9 * np.nanstd(data)
