"""Tables and grids in other formats, and those that are not read."""

import bz2
import gzip
import lzma
import sys
import zipfile
from pathlib import Path

import earth
import healpy
import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits
from earth import on_axes, truth
from helpers import assert_close
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tsss
from tsss.io.table import read_table

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
LON, LAT = np.random.default_rng(0).uniform(0, 30, (2, 60)).round(3)
TABLE = pd.DataFrame({"lon": LON, "lat": LAT, "t": truth(LON, LAT).round(3)})
TEXT = TABLE.to_csv(index=False)
BODY = TEXT.split("\n", 1)[1]


def text(content, pack=bytes):
    return lambda path: path.write_bytes(pack(content.encode()))


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/a.csv", TEXT)


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Stations"]}).to_excel(book, sheet_name="notes")
        TABLE.assign(day=pd.Timestamp("2020-01-02")).to_excel(
            book, sheet_name="data", startrow=2, startcol=1, index=False
        )


FILES = {
    "a.csv.gz": text(TEXT, gzip.compress),
    "a.csv.bz2": text(TEXT, bz2.compress),
    "a.xz": text(TEXT, lzma.compress),
    "a.zip": zipped,
    "a.parquet": lambda path: (
        TABLE.assign(name="x").set_index(TABLE.index[::-1] ** 2).to_parquet(path)
    ),
    "a.xlsx": workbook,
    "a.xyz": text(BODY.replace(",", " \t ")),
    "comment.txt": text("# made by GMT\n# lon lat t\n" + BODY.replace(",", "  ")),
    "segments.xyz": text("> part 1 of 2\n" + BODY.replace(",", " ")),
    "a.dat --lon 2 --lat 1 --value 3": text(
        TABLE[["lat", "lon", "t"]].to_csv(index=False, header=False)
    ),
    "commas.csv --lon 1 --lat 2": text(BODY.replace(",", ";").replace(".", ",")),
    "spaced.xyz": text(BODY.replace(",", " ").replace(".", ",")),
    "par.csv": text("PAR1," + TEXT.replace("\n", "\nx,")[:-2]),
    "named.csv --lon 1 --lat 2 --value t": text("a,b,t\n" + BODY),
}


@pytest.mark.parametrize("line", FILES)
def test_every_form_of_a_table_gives_its_numbers(line):
    FILES[line](Path(line.split()[0]))
    assert earth.run(f"{line} -o out.csv") == 0
    rows = pd.read_csv("out.csv")
    assert_close(rows.fit + rows.residual, TABLE.t, 1e-12)
    assert_close(rows.filter(["lon", "longitude", "a"]).iloc[:, 0], LON, 1e-12)


def test_tables_are_written_as_their_names_say(capsys):
    TABLE.assign(day=pd.Timestamp("2020-01-02")).to_parquet("a.parquet")
    for name, read in (("b.parquet", pd.read_parquet), ("b.csv.gz", pd.read_csv)):
        assert earth.run(f"a.parquet -o {name}") == 0
        assert_close(read(name).fit, TABLE.t, 1e-3)
    assert pd.read_parquet("b.parquet").day.dtype.kind == "M"
    assert ".csv or .parquet" in earth.refusal(capsys, "a.parquet -o b.xlsx")
    assert "--onto 0.5deg" in earth.refusal(capsys, "a.parquet -o b.nc")


def test_one_sheet_of_several(capsys):
    with pd.ExcelWriter("a.xlsx") as book:
        for name, count in (("May", 60), ("June", 50)):
            TABLE[:count].to_excel(book, sheet_name=name, index=False)
    assert "a.xlsx:May" in earth.refusal(capsys, "a.xlsx -o out.csv")
    assert earth.run("a.xlsx:June -o out.csv") == 0
    assert len(pd.read_csv("out.csv")) == 50


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.sampled_from(["cove", '"north', 'mesh 2"', '"', '""', 'a "b" c', '"a" b', '"ok"']),
        min_size=16,
        max_size=16,
    ),
    st.sampled_from(",;\t"),
    st.permutations(range(5)),
)
def test_stray_quotation_marks_lose_no_row(notes, delimiter, order):
    rows = [["lon", "lat", "t", "note", "more"]]
    rows += [[*map(str, TABLE.iloc[i]), notes[i], notes[8 + i]] for i in range(8)]
    Path("a.csv").write_text("".join(delimiter.join(row[i] for i in order) + "\n" for row in rows))
    table = read_table(Path("a.csv"), None, None)
    np.testing.assert_array_equal(table.points(), TABLE[["lon", "lat"]][:8])
    np.testing.assert_array_equal(table.numbers(table.value_column("t")), TABLE.t[:8])


@pytest.mark.parametrize("place", [0, 2, 3])
def test_quoted_cells_may_still_hold_lines_and_delimiters(place):
    table = TABLE.copy()
    table.insert(place, "note", ['two\nlines, "quoted"', "a,b"] * 30)
    table.to_csv("a.csv", index=False)
    assert read_table(Path("a.csv"), None, None).columns[place] == table.note.tolist()


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr_in_and_out(capsys, version):
    field = on_axes(np.arange(30.0), np.arange(20.0))
    field = field.where(field.lon > 4)
    packing = {"t": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -1}}
    field.to_dataset().to_zarr("a.zarr", zarr_format=version, encoding=packing)
    assert_close(earth.result("a.zarr").fit, field, 1e-3)
    for _ in range(2):
        assert earth.run("a.zarr -o b.zarr") == 0
    assert_close(xr.open_zarr("b.zarr").fit, field, 1e-3)
    assert "never overwritten" in earth.refusal(capsys, "a.zarr -o a.zarr/t/b.nc")
    Path("mine.zarr").mkdir()
    assert "not a Zarr store" in earth.refusal(capsys, "a.zarr -o mine.zarr")


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("partial", [False, True])
def test_healpix_maps_as_healpy_reads_and_writes_them(nest, partial):
    lon, lat = healpy.pix2ang(16, np.arange(3072), nest, lonlat=True)
    sky = np.where(abs(lat) < 10, healpy.UNSEEN, truth(lon, lat) + 5 * (lat > 0)).astype("f4")
    healpy.write_map("a.fits", sky, nest, coord="G", partial=partial, column_units="K")
    assert earth.run("a.fits --se --save m -o b.fits") == 0
    fit, header = healpy.read_map("b.fits", nest=nest, h=True)
    np.testing.assert_allclose(fit, sky, rtol=1e-3)
    assert [dict(header)[key] for key in ("ORDERING", "COORDSYS")] == [
        "NESTED" if nest else "RING",
        "G",
    ]
    assert_close(tsss.load("m").predict([[100, -45], [100, 0]]), [truth(100, -45), np.nan], 1e-3)


def test_a_table_onto_a_healpix_map_and_a_map_that_is_damaged(capsys):
    healpy.write_map("a.fits", np.zeros((2, 768)), column_names=["I", "Q"])
    Path("a.csv").write_text(TEXT)
    assert earth.run("a.csv --onto a.fits --max-distance 3deg -o b.fits") == 0
    fit = healpy.ma(healpy.read_map("b.fits"))
    assert_close(
        fit.compressed(), truth(*healpy.pix2ang(8, np.flatnonzero(~fit.mask), lonlat=True)), 1e-2
    )
    assert "I, Q" in earth.refusal(capsys, "a.fits -o c.fits")
    assert "name the output .nc" in earth.refusal(capsys, "a.csv --onto 1deg -o c.fits")
    Path("a.fits").write_bytes(Path("a.fits").read_bytes()[:-4000])
    assert "truncated" in earth.refusal(capsys, "a.fits --value I -o c.fits")
    fits.writeto("image.fits", np.zeros((3, 3)))
    assert "no HEALPix map" in earth.refusal(capsys, "image.fits -o c.fits")


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (Path(iris_sample_data.path, "polar_stereo.grib2"), "GRIB cdo"),
        (Path(iris_sample_data.path, "air_temp.pp"), "PP iris"),
        (b"\x0e\x03\x13\x01\x00", "HDF4 h4tonccf"),
        (b"II*\x00\x08", "GeoTIFF gdal_translate"),
        (b"ncols 3\nnrows 2\n", "Esri gdal_translate"),
        (b"<!DOCTYPE html><title>Log in</title>", "HTML download"),
        (b'{"type": "FeatureCollection"}', "GeoJSON ogr2ogr"),
        (gzip.compress(b"RDX3\nX\n"), "R write.csv"),
        (b"MATLAB 7.3".ljust(512) + b"\x89HDF", "MATLAB"),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_a_format_that_is_not_read_is_named_with_the_way_out(capsys, start, words):
    Path("a.nc").write_bytes(start if isinstance(start, bytes) else start.read_bytes())
    message = earth.refusal(capsys, "a.nc -o b.nc")
    assert all(word in message for word in words.split())


def test_a_missing_package_is_named_with_its_extra(capsys, monkeypatch):
    TABLE.to_parquet("a.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert 'pip install ".[tables]"' in earth.refusal(capsys, "a.parquet -o b.csv")


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
@pytest.mark.parametrize(
    ("column", "value"), [("id", "20200110"), ("day", "2020-01-02"), ("q", "A")]
)
def test_a_selection_keeps_just_its_rows(name, column, value):
    kind = np.arange(60) % 3
    days = pd.Timestamp("2020-01-02 06:00") + pd.to_timedelta(kind, "D")
    table = TABLE.assign(id=20200110 + kind, day=days, q=np.array(list("Aab"))[kind])
    table.to_csv(name, index=False) if name == "a.csv" else table.to_parquet(name)
    assert_close(
        read_table(Path(name), None, None).where(column, value).points()[:, 0], LON[::3], 0
    )


@pytest.mark.parametrize(
    ("heading", "scale"),
    [("lon,lat,t\ndegrees_west,degrees_north,K", [-1, 1]), ("lon (rad),lat (rad),t", np.pi / 180)],
)
def test_the_units_of_a_tables_angles(heading, scale):
    np.savetxt(
        "a.csv",
        np.column_stack([TABLE[["lon", "lat"]] * scale, TABLE.t]),
        delimiter=",",
        header=heading,
        comments="",
    )
    assert_close(read_table(Path("a.csv"), None, None).points(), TABLE[["lon", "lat"]], 1e-12)


def test_stray_marks_round_rows_without_positions_and_in_the_header():
    Path("a.csv").write_text('"note,lon,lat,t\nx",1,2,3\n"a,,,4\nb,,,5\nc",3,4,6\n')
    table = read_table(Path("a.csv"), None, None)
    assert table.numbers(3).tolist() == [3, 4, 5, 6]


def test_maps_in_two_coordinate_systems_are_refused(capsys):
    for system in "GC":
        healpy.write_map(f"{system}.fits", np.zeros(768), coord=system)
    assert "G and C" in earth.refusal(capsys, "G.fits --onto C.fits -o b.fits")
