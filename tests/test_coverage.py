"""Which places get a fit: all that have a value, and none far beyond the grid."""

import earth
import numpy as np
import pytest
import shapely
import xarray as xr
from earth import FIXED, GLOBAL, OTHERS, REGIONAL, on_axes, on_cells, truth
from helpers import assert_close, random_points
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import tsss
from tsss import Domain, SphericalSmoother
from tsss.io.meshes import mesh_at
from tsss.mesh import geometry

EVERYWHERE = tsss.to_lonlat(np.vstack([random_points(5000), [[0, 0, 1], [0, 0, -1]]]))
pytestmark = pytest.mark.filterwarnings("ignore:the points lie on one", "ignore:the best penalty")


def fit_at(field, points, **options):
    return tsss.smooth_grid(
        field, onto=on_cells(*np.transpose(points)), **FIXED | options
    ).fit.values


@pytest.mark.parametrize("kind", GLOBAL | REGIONAL | OTHERS)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore:.*missing cells", "ignore:.*lie together")
def test_every_valid_value_gets_a_fit(kind, seed):
    rng = np.random.default_rng(seed)
    lon, lat = earth.turned(
        *(GLOBAL | REGIONAL | OTHERS)[kind], Rotation.random(random_state=rng).as_matrix()
    )
    field = on_cells(lon.astype(np.float32), lat.astype(np.float32))
    waves = np.sin(tsss.from_lonlat(lon, lat) @ rng.normal(0, 12, (3, 4))).sum(axis=-1)
    field = field.where((waves > np.quantile(waves, 0.3)) & (rng.random(lon.shape) > 0.01))
    fit = tsss.smooth_grid(field, **FIXED | {"resolution": rng.choice([4, 15])}).fit
    assert_close(fit, field, 0.01)


@pytest.mark.parametrize("kind", ["conical", "bow tie", "stacked elements", "records of a track"])
def test_also_on_the_automatic_mesh(kind):
    field = on_cells(*(GLOBAL | REGIONAL | OTHERS)[kind])
    field = field.where(np.sin(field.lon / 3) < 0.8)
    fit = tsss.smooth_grid(field + np.random.default_rng(0).normal(0, 0.05, field.shape)).fit
    assert fit.isnull().equals(field.isnull())
    assert (fit - field).std() < 0.025


@pytest.mark.parametrize("kind", [*GLOBAL, "gaussian"])
def test_a_global_grid_has_no_hole_even_at_the_poles(kind):
    gaussian = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))
    field = on_cells(*GLOBAL[kind]) if kind in GLOBAL else on_axes(np.arange(64) * 5.625, gaussian)
    assert_close(fit_at(field, EVERYWHERE), truth(*EVERYWHERE.T), 1e-3)


@pytest.mark.parametrize("kind", REGIONAL)
def test_a_regional_grid_is_whole_and_ends_at_its_edge(kind):
    lon, lat = REGIONAL[kind]
    xyz = tsss.from_lonlat(lon, lat).reshape(-1, 3)
    tree, rng = KDTree(xyz), np.random.default_rng(0)
    between = xyz[tree.query(xyz[rng.choice(len(xyz), 2000)], 5)[1]].mean(axis=1)
    between = tsss.to_lonlat(between / np.linalg.norm(between, axis=1)[:, None])
    far = EVERYWHERE[tree.query(tsss.from_lonlat(*EVERYWHERE.T))[0] > np.radians(4)]
    fit = fit_at(on_cells(lon, lat), np.vstack([between, far]))
    assert np.isfinite(fit[:2000]).all()
    assert np.isnan(fit[2000:]).all()


@pytest.mark.parametrize("halo", [0, 1, 2])
def test_a_fold_leaves_no_gap(halo):
    lon, lat = earth.fold(halo)
    arctic = EVERYWHERE[EVERYWHERE[:, 1] > 60]
    assert Domain.from_mask(lon, lat, np.ones(lon.shape)).contains(arctic).all()


@pytest.mark.parametrize(
    ("lon", "inside", "outside"),
    [
        (np.r_[0:30, 340:360], [-15, 0, 25], [35, 180, 335]),
        (np.r_[359:339:-1, 29:-1:-1], [-15, 0, 25], [35, 180, 335]),
        (np.r_[-180:-160, 150:180], [155, 180, -165], [0, -150, 140]),
        (np.r_[0:20, 60:80], [10, 70], [25, 40, 55, 200]),
        (np.random.default_rng(0).permutation(40), [5, 20.5], [45, 200]),
    ],
)
def test_axes_that_skip_columns_do_not_reach_across(lon, inside, outside):
    fit = fit_at(on_axes(lon, np.arange(30, 50)), [[x, 40] for x in inside + outside])
    assert np.isfinite(fit).tolist() == [True] * len(inside) + [False] * len(outside)


@pytest.mark.parametrize("has_land_cells", [True, False])
def test_nothing_leaks_across_the_land_of_an_unstructured_mesh(has_land_cells):
    lon, lat = REGIONAL["unstructured"]
    field = on_cells(lon, lat)
    field = (0 * field + 8.0 * (lat > 10)).where(
        abs(field.lat - 10) > 0.75, drop=not has_land_cells
    )
    assert np.nanmax(abs(tsss.smooth_grid(field, **FIXED | {"resolution": 4}).fit - field)) < 1e-6


def test_stations_that_are_missing_make_no_holes():
    field = on_cells(*OTHERS["stations"])
    points = np.column_stack(OTHERS["stations"])
    assert_close(fit_at(field.where(field.cell % 3 > 0), points), field, 1e-3)


@pytest.mark.parametrize("pattern", ["sparse", "speckled", "clumps"])
@pytest.mark.parametrize("is_flat", [False, True])
def test_gaps_in_the_sampling_are_smoothed_across(pattern, is_flat):
    field, rng = on_axes(np.arange(120) / 4, np.arange(80) / 4), np.random.default_rng(0)
    seen = {
        "sparse": rng.random(field.shape) < 0.04,
        "speckled": rng.random(field.shape) < 0.5,
        "clumps": np.kron(rng.random((40, 60)) < 0.06, np.ones((2, 2), dtype=bool)),
    }[pattern]
    noisy = (field + rng.normal(0, 0.5, field.shape)).where(seen)
    if is_flat:
        field, noisy = (a.stack(cell=a.dims).reset_index("cell") for a in (field, noisy))
    with pytest.warns(UserWarning, match="gaps in the sampling.*mask="):
        fit = tsss.smooth_grid(noisy).fit
    assert fit.isnull().equals(noisy.isnull())
    assert (fit - field).std() < 0.12


def test_specks_beside_real_land_are_reported_and_the_land_stays():
    field = on_axes(np.arange(120) / 4, np.arange(80) / 4)
    specks = np.random.default_rng(0).random(field.shape) < 0.1
    field = (0 * field + (field.lon > 15)).where((abs(0 * field + field.lon - 15) > 4) & ~specks)
    with pytest.warns(UserWarning, match="taken for land.*mask="):
        assert np.nanmax(abs(tsss.smooth_grid(field, **FIXED).fit - field)) < 1e-6


@pytest.mark.parametrize("resolution", [0.2, 1.9, 2, 3])
@pytest.mark.parametrize("domain", [None, Domain.from_polygons(shapely.box(-170, -80, 170, 80))])
def test_a_mesh_is_fine_only_near_the_data(resolution, domain):
    rng = np.random.default_rng(0)
    points = np.vstack([rng.uniform(0, 4, (300, 2)) + corner for corner in ([-100, 30], [20, -20])])
    mesh = mesh_at(resolution, domain, points)
    sizes = np.degrees(geometry(mesh).sizes)
    assert np.median(sizes[mesh.locate(points)[0]]) == pytest.approx(resolution, rel=0.25)
    distance = KDTree(tsss.from_lonlat(*points.T)).query(geometry(mesh).centres)[0]
    assert sizes[distance > np.radians(25)].min() > 4
    assert (mesh.locate(EVERYWHERE[(abs(EVERYWHERE) < [170, 80]).all(axis=1)])[0] >= 0).all()


def test_the_coastline():
    places = {
        "sea": [[-30, 40], [34, 43], [0, 90], [180, 0], [-180, -70]],
        "land": [[10, 50], [51, 42], [0, -90], [-87, 47.5], [-175, 67]],
    }
    for domain, name in ((Domain.ocean(), "sea"), (Domain.land(), "land")):
        assert (
            domain.contains(places["sea"] + places["land"]).tolist()
            == [name == "sea"] * 5 + [name == "land"] * 5
        )
    assert Domain.ocean().contains(EVERYWHERE).mean() == pytest.approx(0.71, abs=0.015)
    assert np.mean(Domain.ocean().contains(EVERYWHERE) == Domain.land().contains(EVERYWHERE)) < 1e-3


def test_regional_data_in_the_ocean_keep_their_barriers_and_mesh_no_far_coast():
    rng = np.random.default_rng(0)
    x = np.vstack(
        [rng.uniform([-82, 6], [-78.5, 8], (300, 2)), rng.uniform([-82, 9.8], [-78, 12], (300, 2))]
    )
    x = x[Domain.ocean().contains(x)]
    y = 5.0 * (x[:, 1] > 9)
    model = SphericalSmoother(domain=Domain.ocean()).fit(x, y + rng.normal(0, 0.1, len(y)))
    assert_close(model.predict([[-79.3, 8.7], [-80.2, 9.3]]), [0, 5], 0.03)
    assert np.count_nonzero(geometry(model.mesh_).centres[:, 1] > 0) < 100
    sea = EVERYWHERE[Domain.ocean().contains(EVERYWHERE)]
    assert np.isfinite(model.predict(sea)).all()


@pytest.mark.study
@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("amsr2_swath", "sea_surface_temperature"),
        ("modis_swath", "sea_surface_temperature"),
        ("jason1_track", "swh_ku"),
        ("jason1_track", "swh_20hz_ku"),
        ("sst_with_clouds", "sst"),
    ],
)
def test_real_satellite_files(data_folder, in_scratch_folder, file, name):
    import netCDF4

    path = data_folder / "satellite" / f"{file}.nc"
    found = earth.result(f"{path} --value {name} --plot map.png", "")
    with netCDF4.Dataset(path) as dataset:
        values = xr.DataArray(dataset[name][:].filled(np.nan), dims=found.fit.dims)
    assert_close(found.fit + found.residual, values, 1e-6)
    assert found.residual.std() < 0.5 * values.std()


def test_islets_leave_no_knots_in_the_oceans_mesh():
    x = EVERYWHERE[Domain.ocean().contains(EVERYWHERE)][:1000]
    y = truth(*x.T) + np.random.default_rng(0).normal(0, 0.05, len(x))
    mesh = SphericalSmoother(domain=Domain.ocean()).fit(x, y).mesh_
    assert geometry(mesh).n_components == 1
    assert mesh.n_triangles < 600


def test_long_cells_in_a_list_are_a_mesh():
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(80) / 2, 76 + np.arange(16) / 2))
    field = on_cells(lon, lat)[abs(lon - 20) > 5]
    assert np.isfinite(fit_at(field, [[5, 80], [20, 80], [185, -80]])).tolist() == [1, 0, 0]


def test_stations_without_values_that_lie_together_are_land_unless_in_a_table():
    field = on_cells(*OTHERS["stations"])
    field = field.where(abs(field.lon - 15) > 3)
    with pytest.warns(UserWarning, match="lie together"):
        assert np.isnan(fit_at(field, [[15, 15], [5, 5]])).tolist() == [True, False]
    assert np.isfinite(fit_at(field.rename(cell="index"), [[15, 15], [5, 5]])).all()
