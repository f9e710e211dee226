"""Where a file says that its points are."""

import json
import shutil

import earth
import healpy
import iris_sample_data
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
import xarray as xr
from earth import FIXED, on_axes, on_cells, truth
from helpers import assert_close

import tsss
from tsss import Domain
from tsss.io.layout import layout_of

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
R = 6371000.0
LON, LAT = np.meshgrid(np.arange(250.0, 280), np.arange(30.0, 50))


def check(line, point=(265, 40)):
    """The saved model has the truth where the truth is."""
    found = earth.result(f"{line} --save m")
    assert tsss.load("m").predict([point])[0] == pytest.approx(truth(*point), abs=2e-3)
    return found


def rotated(x, y):
    """The pole is at 40°N 170°W, so the grid's origin is at 50°N 10°E."""
    origin, pole = tsss.from_lonlat(10, 50), tsss.from_lonlat(-170, 40)
    return earth.turned(x, y, np.array([origin, np.cross(pole, origin), pole]))


def stereographic(x, y):
    return np.degrees(np.arctan2(x, -y)) - 45, 90 - 2 * np.degrees(
        np.arctan(np.hypot(x, y) / (2 * R))
    )


def geostationary(x, y):
    """From 6 radii above 75°W, sweeping about y."""
    ray = np.array([-np.cos(x) * np.cos(y), np.sin(x) * np.cos(y), np.sin(y)])
    with np.errstate(invalid="ignore"):
        length = -7 * ray[0] - np.sqrt(49 * ray[0] ** 2 - 48)
    lon, lat = earth.angles(length * ray + np.reshape([7, 0, 0], (3, 1, 1)))
    return lon - 75, lat


POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -45.0,
    "latitude_of_projection_origin": 90.0,
    "scale_factor_at_projection_origin": 1.0,
    "earth_radius": R,
}
MAPS = {
    "rotated": (
        {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_latitude": np.float32(40),
            "grid_north_pole_longitude": -170,
        },
        "degrees",
        20,
        rotated,
    ),
    "metres": (POLAR, "m", 2e6, stereographic),
    "kilometres": (
        POLAR | {"false_easting": 500.0},
        "km",
        2e3,
        lambda x, y: stereographic(1e3 * (x - 500), 1e3 * y),
    ),
    "proj4": (
        {"grid_mapping_name": "other", "proj4": f"+proj=stere +lat_0=90 +lon_0=-45 +R={R}"},
        "m",
        2e6,
        stereographic,
    ),
    "geostationary": (
        {
            "grid_mapping_name": "geostationary",
            "perspective_point_height": 6 * R,
            "earth_radius": R,
            "longitude_of_projection_origin": -75.0,
            "sweep_angle_axis": "y",
        },
        "rad",
        0.15,
        geostationary,
    ),
    "geographic": ({"grid_mapping_name": "latitude_longitude"}, "degrees", 20, lambda x, y: (x, y)),
}


def mapped(kind):
    attrs, units, reach, inverse = MAPS[kind]
    x, y = np.linspace(-reach, reach, 31), np.linspace(reach, -reach, 24)
    lon, lat = inverse(*np.meshgrid(x, y))
    values = truth(np.nan_to_num(lon), np.nan_to_num(lat)) + 0 * lon
    names = [f"projection_{a}_coordinate" for a in "xy"]
    names = ["grid_longitude", "grid_latitude"] if kind == "rotated" else names
    axes = {
        a: (a, v, {"units": units, "standard_name": n, "axis": a.upper()})
        for a, v, n in zip("xy", (x, y), names, strict=True)
    }
    field = (("y", "x"), values, {"grid_mapping": "crs", "units": "K"})
    return xr.Dataset({"t": field, "crs": ((), np.int32(0), attrs)}, axes), lon, lat


@pytest.mark.parametrize("kind", MAPS)
def test_grid_mappings_against_their_formulas(kind):
    dataset, lon, lat = mapped(kind)
    points = layout_of(dataset).points()
    assert (
        np.nanmax(abs((points - np.column_stack([lon.ravel(), lat.ravel()]) + 180) % 360 - 180))
        < 1e-7
    )
    assert np.array_equal(np.isnan(points[:, 0]), np.isnan(lon).ravel())
    dataset.to_netcdf("in.nc")
    assert_close(check("in.nc", (lon[9, 12], lat[9, 12])).fit, dataset.t, 2e-3)


def test_a_field_that_has_lost_its_mapping_says_how_to_get_it():
    dataset = mapped("rotated")[0]
    with pytest.raises(ValueError, match=r'decode_coords="all".*grid='):
        tsss.smooth_grid(dataset.t)
    dataset.to_netcdf("in.nc")
    attached = xr.load_dataset("in.nc", decode_coords="all").t
    for field, options in ((dataset.t, {"grid": dataset}), (attached, {})):
        fit = tsss.smooth_grid(field, onto=([10], [0, 50]), **FIXED, **options).fit
        assert_close(fit[:, 0], [np.nan, truth(10, 50)], 1e-3)


def test_a_mapping_serves_where_the_longitudes_are_all_missing():
    dataset = xr.load_dataset(f"{iris_sample_data.path}/space_weather.nc")
    assert layout_of(dataset).placed().all()


def test_a_mapping_agrees_with_the_longitudes_that_a_real_file_holds():
    dataset = xr.load_dataset(f"{iris_sample_data.path}/toa_brightness_stereographic.nc")
    own = layout_of(dataset)
    bare = layout_of(dataset.drop_vars(own.names))
    a, b = (tsss.from_lonlat(*each.points()[own.placed()].T) for each in (own, bare))
    assert np.abs(a - b).max() < 1e-4


@pytest.mark.parametrize(
    ("names", "convert", "units"),
    [
        (("lon", "lat"), lambda x, y: (360 - x, -y), ("degrees_west", "degree_S")),
        (("lon", "lat"), lambda x, y: (x, y), ("degrees", "Degrees")),
        (("a", "b"), lambda x, y: (-x, y), ("degrees_W", "degrees_N")),
        (("lon", "lat"), lambda x, y: np.radians([x, y]), ("Radians", "rad")),
        (("lonCell", "latCell"), lambda x, y: np.radians([x, y]), (None, None)),
    ],
)
def test_units(names, convert, units):
    own = {
        n: ("n", v.ravel(), {"units": u} if u else {})
        for n, v, u in zip(names, convert(LON, LAT), units, strict=True)
    }
    xr.Dataset({"t": ("n", truth(LON, LAT).ravel()), **own}).to_netcdf("in.nc")
    check("in.nc")
    check(f"{shutil.copy('out.nc', 'again.nc')} --value fit")


def test_a_time_axis_on_the_coordinates_holds_frames_unless_they_move(capsys):
    dims, steps = ("Time", "south_north", "west_east"), np.arange(2)[:, None, None]
    coords = {"XLONG": (dims, LON + 0 * steps), "XLAT": (dims, LAT + 0 * steps)}
    dataset = xr.Dataset({"T2": (dims, truth(LON, LAT) + steps)}, coords)
    dataset.to_netcdf("in.nc")
    assert_close(earth.result("in.nc").fit, dataset.T2, 1e-3)
    assert earth.result("in.nc --onto in.nc").fit.shape == dataset.T2.shape
    dataset.assign_coords(XLONG=(dims, LON + 9 * steps)).to_netcdf("in.nc")
    assert "--select Time=0" in earth.refusal(capsys, "in.nc -o out.nc")
    check("in.nc --select Time=0")


def test_the_coordinates_that_a_variable_lists_win():
    dims = ("y", "x")
    east, north = {"units": "degrees_east"}, {"units": "degrees_north"}
    dataset = on_cells(LON, LAT).rename(row="y", cell="x", lon="TLONG", lat="TLAT").to_dataset()
    dataset.coords.update({"ULONG": (dims, LON + 9, east), "ULAT": (dims, LAT + 9, north)})
    dataset.coords.update({"x": ("x", LON[0] - 50, east), "y": ("y", LAT[:, 0] - 50, north)})
    dataset.t.encoding["coordinates"] = "TLONG TLAT"
    dataset.to_netcdf("in.nc")
    check("in.nc --value t")


@pytest.mark.parametrize("place", ["data", "", "navigation", "data/support/geo"])
def test_groups(place):
    field = on_cells(LON, LAT)
    xr.Dataset({"other": ("n", [1.0, 2])}).to_netcdf("in.nc")
    field.reset_coords(drop=True).to_netcdf("in.nc", "a", group="data")
    field.coords.to_dataset().reset_coords().to_netcdf("in.nc", "a", group=place or None)
    on_cells(LON[:5] - 99, LAT[:5]).rename(row="few").rename("u").to_netcdf(
        "in.nc", "a", group="else/where"
    )
    for name in ("data/t", "/data/t", "t"):
        assert check(f"in.nc --value {name}").lon.shape == LON.shape


def test_coordinates_in_another_file(capsys):
    xr.Dataset({"t": (("time", "ncells"), truth(LON, LAT).reshape(1, -1))}).to_netcdf("in.nc")
    cells = {
        f"c{a}": ("cell", np.radians(v.ravel()), {"units": "radian", "standard_name": n})
        for a, v, n in (("lon", LON, "longitude"), ("lat", LAT, "latitude"))
    }
    corners = {f"v{a}": ("vertex", np.zeros(7), cells[f"c{a}"][2]) for a in ("lon", "lat")}
    xr.Dataset(cells | corners).to_netcdf("grid.nc")
    assert "--grid FILE" in earth.refusal(capsys, "in.nc -o out.nc")
    assert check("in.nc --grid grid.nc").clon.dims == ("ncells",)
    xr.Dataset(corners).to_netcdf("grid.nc")
    assert "vlon (7,)" in earth.refusal(capsys, "in.nc --grid grid.nc -o out.nc")


def test_a_grid_file_overrides_junk_and_may_have_a_time_axis():
    on_cells(LON, LAT).assign_coords(lon=(("row", "cell"), 0 * LON)).to_netcdf("in.nc")
    own = {"glamt": (("t", "y", "x"), LON[None]), "gphit": (("t", "y", "x"), LAT[None])}
    xr.Dataset(own).to_netcdf("grid.nc")
    check("in.nc --grid grid.nc")


@pytest.mark.parametrize(
    "attrs",
    [
        {"healpix_nside": 8, "healpix_order": "nest"},
        {"refinement_level": 3, "indexing_scheme": "nested"},
    ],
)
def test_healpix_as_a_grid_mapping(attrs):
    values = truth(*healpy.pix2ang(8, np.arange(768), nest=True, lonlat=True))
    crs = ((), 0, {"grid_mapping_name": "healpix"} | attrs)
    xr.Dataset({"t": ("cells", values, {"grid_mapping": "crs"}), "crs": crs}).to_netcdf("in.nc")
    check("in.nc")


def test_bounds_with_units_are_no_positions():
    field = on_axes(LON[0], LAT[:, 0])
    onto = field.to_dataset()
    for name in ("lon", "lat"):
        units = {"units": "degrees_east" if name == "lon" else "degrees_north"}
        onto[name].attrs = units | {"bounds": f"{name}_b"}
        onto.coords[f"{name}_b"] = ((name, "nv"), onto[name].values[:, None] + [-0.5, 0.5], units)
    found = tsss.smooth_grid(field, onto=onto, **FIXED)
    assert_close(found.fit, field, 1e-3)
    assert found.lon_b.equals(onto.lon_b)


@pytest.mark.parametrize("form", ["json", "shp", "gpkg"])
@pytest.mark.parametrize(
    ("crs", "shape", "inside", "outside"),
    [
        ("EPSG:3857", shapely.box(0, 0, 80, 50), [[4e-4, 2e-4]], [[40, 25], [8e-4, 2e-4]]),
        ("EPSG:3832", shapely.box(2e6, 0, 5e6, 1e6), [[179, 5], [-170, 5]], [[0, 5], [160, 5]]),
        (
            "EPSG:3031",
            shapely.Point(0, 0).buffer(2e6) - shapely.box(-1e5, 5e5, 1e5, 1e6),
            [[0, -90], [180, -75]],
            [[0, -83], [0, -70], [0, 80]],
        ),
        ("EPSG:4269", shapely.box(-100, 30, -90, 40), [[-95, 35]], [[35, -85]]),
        ("EPSG:4326", shapely.box(-100, 30, -90, 40), [[-95, 35]], [[35, -85]]),
    ],
    ids=["tiny", "across 180", "polar", "datum", "plain"],
)
def test_polygons_in_a_declared_crs(form, crs, shape, inside, outside):
    if form == "json":
        declared = {
            "type": "name",
            "properties": {"name": f"urn:ogc:def:crs:{crs.replace(':', '::')}"},
        }
        with open("a.json", "w") as file:
            json.dump(shape.__geo_interface__ | {"crs": declared}, file)
    else:
        pyogrio.raw.write(
            f"a.{form}", shapely.to_wkb([shape]), [], [], geometry_type="Polygon", crs=crs
        )
    found = Domain.from_polygons(f"a.{form}").contains(inside + outside)
    assert found.tolist() == [True] * len(inside) + [False] * len(outside)


def test_layers_and_what_a_repair_leaves():
    for name, west in (("a", 0), ("b", 20)):
        shapes = shapely.to_wkb([shapely.box(west, 0, west + 5, 5)])
        pyogrio.raw.write(
            "a.gpkg", shapes, [], [], layer=name, geometry_type="Polygon", crs="EPSG:4326"
        )
    with pytest.raises(ValueError, match=r"as in a\.gpkg:a"):
        Domain.from_polygons("a.gpkg")
    assert Domain.from_polygons("a.gpkg:b").contains([[2, 2], [22, 2]]).tolist() == [False, True]
    bow = shapely.Polygon([(0, 0), (10, 10), (10, 0), (0, 10), (0, 20), (0, 10)])
    assert Domain.from_polygons(shapely.make_valid(bow)).contains([[1, 5], [5, 1]]).tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    "attrs",
    [
        {
            "grid_mapping_name": "lambert_conformal_conic",
            "standard_parallel": 25.0,
            "latitude_of_projection_origin": 40.0,
            "earth_radius": R / 1000,
        },
        {
            "grid_mapping_name": "polar_stereographic",
            "standard_parallel": 71.0,
            "latitude_of_projection_origin": -90.0,
        },
    ],
)
def test_the_origin_of_a_projection_with_one_parallel(attrs):
    dataset = mapped("metres")[0].assign_coords(x=[0.0] * 31, y=np.arange(24) * 1e3)
    dataset.crs.attrs = attrs | {"longitude_of_projection_origin": 0.0}
    lat = layout_of(dataset).lat[:2, 0] - attrs["latitude_of_projection_origin"]
    assert lat == pytest.approx([0, np.degrees(1e3 / R)], abs=5e-4)


@pytest.mark.parametrize("kind", ["contiguous", "indexed", "gathered"])
def test_ragged_and_gathered_dimensions(kind):
    index = np.arange(LON.size).repeat(np.arange(LON.size) % 3)
    variables = {"lon": ("station", LON.ravel()), "lat": ("station", LAT.ravel())}
    variables |= {
        "contiguous": {"count": ("station", np.arange(LON.size) % 3, {"sample_dimension": "obs"})},
        "indexed": {"which": ("obs", index, {"instance_dimension": "station"})},
        "gathered": {
            "obs": ("obs", index, {"compress": "lat lon"}),
            "lon": LON[0],
            "lat": LAT[:, 0],
        },
    }[kind]
    xr.Dataset(variables | {"t": ("obs", truth(LON, LAT).ravel()[index])}).to_netcdf("in.nc")
    check("in.nc")


def test_coordinates_that_are_named_but_absent_are_reported(capsys):
    on_axes(LON[0], LAT[:, 0]).assign_attrs(coordinates="geolon_t geolat_t").to_netcdf("in.nc")
    check("in.nc")
    assert "--grid" in capsys.readouterr().err


@pytest.mark.parametrize("crs", ["EPSG:3413", "EPSG:3031"])
@pytest.mark.parametrize("turn", [0, 90, 170, 225])
def test_polygons_at_a_pole(crs, turn):
    points = np.random.default_rng(0).uniform(-3e6, 3e6, (500, 2))
    places = np.column_stack(
        pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*points.T)
    )
    outer, inner = (
        shapely.affinity.rotate(shapely.Point(0, 0).buffer(r), a)
        for r, a in ((2e6, turn), (1e6, -turn))
    )
    for shape in (
        outer - inner,
        shapely.affinity.rotate(shapely.box(-2e6, 0, 2e6, 2e6), turn, (0, 0)),
    ):
        domain = Domain.from_polygons(shape.__geo_interface__ | {"crs": crs})
        np.testing.assert_array_equal(
            domain.contains(places), shapely.contains_xy(shape, *points.T)
        )
