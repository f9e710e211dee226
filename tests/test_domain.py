import json
import pickle

import datasets
import numpy as np
import pytest
import shapely
from helpers import fit, random_points
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

import tsss
from tsss import Domain, Mesh
from tsss.mesh import geometry

SCATTER = tsss.to_lonlat(random_points(20_000))


def cells(lon, lat):
    return np.stack(np.meshgrid(lon, lat), axis=-1)


def smallest_angle(mesh):
    v = mesh.vertices[mesh.triangles]
    a, b = (np.roll(v, k, axis=1) - v for k in (1, 2))
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=2), (a * b).sum(axis=2))).min()


def checked_mesh(domain, resolution, points=SCATTER):
    """A triangulation that is valid, well shaped, and covers the domain."""
    mesh = domain.triangulate(resolution)
    Mesh(mesh.vertices, mesh.triangles)
    inside = points[domain.contains(points)]
    assert len(inside) > 0
    assert (mesh.locate(inside)[0] >= 0).all()
    assert smallest_angle(mesh) > 10
    return mesh


def continent(lon, lat):
    return (np.abs((lon - 170 + 180) % 360 - 180) < 30) & (lat > -10) & (lat < 40)


@pytest.mark.parametrize(
    "lon",
    [
        np.arange(1, 360, 2),
        np.arange(-179, 180, 2),
        np.arange(21, 380, 2),
        np.arange(1, 362, 2),
        np.arange(359, 0, -2),
        np.roll(np.arange(-179, 180, 2), 40),
    ],
)
@pytest.mark.parametrize("lat", [np.arange(-89, 90, 2), np.arange(89, -90, -2)])
def test_global_masks_in_any_convention(lon, lat):
    domain = Domain.from_mask(lon, lat, ~continent(*np.meshgrid(lon, lat)))
    np.testing.assert_array_equal(domain.contains(SCATTER), ~continent(*SCATTER.T))
    mesh = checked_mesh(domain, 10)
    # One hole, and no cut at the seam or the poles.
    edge = mesh.subset((geometry(mesh).twins < 0).any(axis=1))
    assert (geometry(edge).centres @ tsss.from_lonlat(170, 15) > np.cos(np.radians(45))).all()


@pytest.mark.parametrize("west", [170, -10, 350])
@pytest.mark.parametrize("curvilinear", [False, True])
def test_regional_masks(west, curvilinear):
    lon, lat = (west + np.arange(0.5, 20) + 180) % 360 - 180, np.arange(30.5, 40)
    axes = np.meshgrid(lon, lat) if curvilinear else (lon, lat)
    domain = Domain.from_mask(*axes, np.ones((10, 20), dtype=int))
    probes = np.array([[0.05, 30.05], [10, 35], [19.95, 39.9], [-0.1, 35], [10, 40.1], [190, -35]])
    assert domain.contains(probes + np.array([west, 0])).tolist() == [True] * 3 + [False] * 3
    near = np.random.default_rng(0).uniform([west - 1, 29], [west + 21, 41], (20_000, 2))
    for resolution in (0.5, 3, 30):
        assert geometry(checked_mesh(domain, resolution, near)).n_components == 1


@pytest.mark.parametrize("resolution", [3, 5, 7, 20])
def test_resolution_is_the_typical_edge(resolution):
    mesh = Domain.from_polygons(shapely.box(-180, -90, 180, 90)).triangulate(resolution)
    assert np.degrees(np.median(geometry(mesh).sizes)) == pytest.approx(resolution, rel=0.15)
    assert mesh.area == pytest.approx(4 * np.pi)
    assert (geometry(mesh).twins >= 0).all()


@pytest.mark.extension
@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([2.0, 4.0]))
@pytest.mark.study
def test_places_far_apart_within_the_domain_share_no_vertex(seed, resolution):
    lon, lat = np.arange(0.125, 20, 0.25), np.arange(-7.875, 8, 0.25)
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(len(lat), len(lon))), 3
    )
    mask = np.abs(field) > 0.25 * field.std()  # Winding walls of land.
    points = cells(lon, lat)[mask]
    mesh = checked_mesh(Domain.from_mask(lon, lat, mask), resolution, points)

    # Shortest paths over steps of up to two cells each way that cross no land.
    number, (i, j), links = np.cumsum(mask).reshape(mask.shape) - 1, np.nonzero(mask), []
    padded = np.pad(mask, 2)
    for di, dj in [(0, 1), (1, 0), (1, 1), (1, -1), (1, 2), (2, 1), (1, -2), (2, -1)]:
        clear = np.all(
            [
                padded[i + 2 + a, j + 2 + b * np.sign(dj)]
                for a in range(di + 1)
                for b in range(abs(dj) + 1)
            ],
            axis=0,
        )
        links.append([number[i[clear], j[clear]], number[i[clear] + di, j[clear] + dj]])
    a, b = np.hstack(links)
    xyz = tsss.from_lonlat(*points.T)
    graph = sparse.csr_array(
        (np.degrees(np.linalg.norm(xyz[a] - xyz[b], axis=1)), (a, b)), shape=(len(xyz),) * 2
    )
    corners = mesh.triangles[mesh.locate(points)[0]]
    sources = np.arange(seed % 5, len(points), 5)
    for source, distance in zip(
        sources, dijkstra(graph, directed=False, indices=sources), strict=True
    ):
        assert distance[np.isin(corners, corners[source]).any(axis=1)].max() <= 3 * resolution


def wall_domains():
    lon, lat = np.arange(0.25, 40, 0.5), np.arange(-19.75, 20, 0.5)
    x, y = np.meshgrid(lon, lat)
    wall = shapely.LineString([(0, -20), (40, 20)]).buffer(0.2)
    return {
        "diagonal of single cells": Domain.from_mask(lon, lat, x - 20 != y),
        "curvilinear": Domain.from_mask(x, y, x - 20 != y),
        "polygon": Domain.from_polygons(shapely.box(0, -20, 40, 20) - wall),
    }, cells(lon, lat)[x - 20 != y]


@pytest.mark.parametrize("name", wall_domains()[0])
def test_nothing_leaks_through_a_thin_wall(name):
    domains, x = wall_domains()
    y = 1.0 * (x[:, 0] - 20 > x[:, 1])
    mesh = checked_mesh(domains[name], 5, x)
    assert np.abs(fit(mesh, x, y, penalty=1e-5).predict(x) - y).max() < 1e-9


def panama(points):
    """Points on both sides of Central America, with 1 for the Pacific and 0 for the Caribbean."""
    lon, lat = (points[:, 0] + 180) % 360 - 180, points[:, 1]
    divide = [(-96, 20), (-95, 17), (-88, 14.8), (-84.5, 10.3), (-82, 8.7), (-80.6, 8.55)]
    divide += [
        (-79.6, 9.25),
        (-78.6, 9.25),
        (-77.5, 8.1),
        (-75, 5),
        (-75, -5),
        (-105, -5),
        (-105, 20),
    ]
    near = (lon > -98) & (lon < -70) & (lat > 0) & (lat < 18)
    return points[near], 1.0 * shapely.contains_xy(shapely.Polygon(divide), lon[near], lat[near])


@pytest.mark.study
def test_the_oisst_mask_at_four_degrees(data_folder):
    grid, (points, _) = datasets.oisst_grid(), datasets.oisst()
    mesh = checked_mesh(Domain.from_mask(grid.lon, grid.lat, grid.notnull()), 4, points)
    assert mesh.n_triangles <= 6500
    assert (mesh.locate(points)[0] >= 0).all()
    # The two seas are told apart by the mask's own connectivity within a box.
    box = grid.sel(lon=slice(262, 290), lat=slice(0, 18))
    labels = ndimage.label(box.notnull())[0]
    x, y = cells(box.lon, box.lat)[labels > 0], 1.0 * (labels == labels[0, 0])[labels > 0]
    assert np.abs(fit(mesh, x, y, penalty=1e-5).predict(x) - y).max() < 0.02


@pytest.mark.study
def test_natural_earth(data_folder):
    ocean, land = (
        Domain.from_polygons(data_folder / f"ne_110m_{name}.json") for name in ("ocean", "land")
    )
    assert np.mean(ocean.contains(SCATTER) == land.contains(SCATTER)) < 1e-3
    checked_mesh(land, 6)
    x, y = panama(cells(np.arange(-98, -70, 0.2), np.arange(0, 18, 0.2)).reshape(-1, 2))
    x, y = x[ocean.contains(x)], y[ocean.contains(x)]
    assert np.abs(fit(checked_mesh(ocean, 4), x, y, penalty=1e-5).predict(x) - y).max() < 0.02


def test_polygons_in_every_form(tmp_path):
    ring = shapely.box(160, -20, 200, 20) - shapely.box(170, -5, 175, 5)
    cut = shapely.MultiPolygon(
        [ring & shapely.box(0, -90, 180, 90), shapely.box(-180, -20, -160, 20)]
    )
    feature = {"type": "Feature", "geometry": cut.__geo_interface__, "properties": {}}
    collection = {"type": "FeatureCollection", "features": [feature]}
    (tmp_path / "ring.json").write_text(json.dumps(collection), encoding="utf-16")
    expected = shapely.contains_xy(ring, SCATTER[:, 0] % 360, SCATTER[:, 1])
    forms = [
        ring,
        ring.reverse(),
        list(cut.geoms),
        collection,
        json.dumps(feature),
        tmp_path / "ring.json",
    ]
    for form in forms:
        np.testing.assert_array_equal(Domain.from_polygons(form).contains(SCATTER), expected)
    mesh = checked_mesh(pickle.loads(pickle.dumps(Domain.from_polygons(cut))), 3)
    assert (geometry(mesh).twins[mesh.locate(cells([180], np.arange(-12, 13))[:, 0])[0]] >= 0).all()


def test_a_polar_cap_has_no_slit():
    mesh = checked_mesh(Domain.from_polygons(shapely.box(-180, -90, 180, -60)), 4)
    assert (geometry(mesh).twins[geometry(mesh).centres[:, 2] < -0.92] >= 0).all()


@pytest.mark.extension
def test_a_surface_without_its_wall():
    surface = Mesh.icosahedron(4)
    mask = np.abs(surface.vertices[:, 2] - 0.2) > 0.05
    domain = Domain.from_surface(
        (100 * surface.vertices + 3).astype(np.float32), surface.triangles, mask
    )
    np.testing.assert_array_equal(domain.contains(surface.vertices), mask)
    for resolution in (4, 30):
        assert geometry(checked_mesh(domain, resolution)).n_components == 2


def test_a_tripolar_grid_closes_its_seam_and_fold():
    import iris_sample_data
    import xarray

    file = f"{iris_sample_data.path}/NEMO/nemo_1m_20150101-20150201_grid-T.nc"
    field = xarray.open_dataset(file, decode_times=False).tos.squeeze()
    domain = Domain.from_mask(field.nav_lon, field.nav_lat, field.notnull())
    centres = np.stack([field.nav_lon, field.nav_lat], axis=-1)
    assert domain.contains(centres[field.notnull().values]).all()
    mesh = checked_mesh(domain, 4)
    seams = np.vstack([centres[120:160, 0], centres[-1, 80:100]])
    assert (geometry(mesh).twins[mesh.locate(seams)[0]] >= 0).all()


AXIS, SEA = np.arange(4.0), np.ones((4, 4), dtype=bool)
BOW_TIE = {"type": "Polygon", "coordinates": [[[0, 0], [9, 9], [9, 0], [0, 9], [0, 0]]]}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Domain.from_mask(AXIS, AXIS, ~SEA), "mask is empty"),
        (lambda: Domain.from_mask(AXIS, AXIS, 2.5 * SEA), "isfinite"),
        (lambda: Domain.from_mask(AXIS[:3], AXIS, SEA[:3]), "does not match.*transpose"),
        (lambda: Domain.from_mask(AXIS[[0, 2, 1, 3]], AXIS, SEA), "lon is not monotonic"),
        (lambda: Domain.from_mask(AXIS, AXIS[[0, 1, 1, 3]], SEA), "lat is not monotonic"),
        (lambda: Domain.from_mask(1e5 * AXIS, 1e5 * AXIS, SEA), "metres"),
        (lambda: Domain.from_mask(*np.meshgrid(1e5 * AXIS, 1e5 * AXIS), SEA), "metres"),
        (lambda: Domain.from_mask(SEA, SEA, SEA[1:]), "do not match"),
        (lambda: Domain.from_polygons(shapely.box(0, 0, 5e5, 5e5)), "metres"),
        (lambda: Domain.from_polygons(BOW_TIE), "invalid: Self-intersection.*make_valid"),
        (lambda: Domain.from_polygons({"type": "Polygon", "coordinates": [[[0, 0]]]}), "invalid"),
        (lambda: Domain.from_polygons(shapely.Point(0, 0)), "found Point"),
        (lambda: Domain.from_polygons([]), "empty"),
        (lambda: Domain.from_polygons("{oops"), "not GeoJSON"),
        (lambda: Domain.from_surface(np.eye(3), [[0, 1, 2]], [True]), "3 vertices"),
        (lambda: Domain.from_mask(AXIS, AXIS, SEA).triangulate(0.002), "too many.*at least"),
        (lambda: Domain.from_mask(AXIS, AXIS, SEA).triangulate(np.nan), "resolution must"),
    ],
)
def test_bad_domains(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_an_outline_along_the_meshes_own_edges_is_no_string_of_lakes():
    on, off = (Domain.from_polygons(shapely.box(at, at, 20, 20)) for at in (0, 0.3))
    mesh = on.triangulate(2)
    assert geometry(mesh).n_components == 1
    assert mesh.n_triangles < 1.3 * off.triangulate(2).n_triangles
