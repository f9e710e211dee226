"""Widths on a folded surface, resampling, voxels and zeros."""

import nibabel as nib
import numpy as np
import pytest
from helpers import assert_close, rotation, signal
from nibabel import cifti2
from nilearn.surface import InMemoryMesh, SurfaceImage
from test_surfaces import CORTEX, TRIANGLES, TRUTH, VALUES, XYZ, dense_series, functional, sphere
from workbench import Hemisphere

import tsss
from tsss.cli import main

SPHERE, WIDE = (XYZ, TRIANGLES), {"fwhm": "20deg"}
NOISE = np.random.default_rng(0).normal(size=(len(XYZ), 60))
COARSE = tsss.Mesh.icosahedron(3)
OTHER = (100 * COARSE.vertices @ rotation(2), COARSE.triangles)


def smooth(data, **options):
    return tsss.smooth_surface(SPHERE, data, **WIDE | options)


def test_millimetres_are_measured_on_the_surface():
    half = smooth(NOISE[:, 0], fwhm="15mm", surface=(XYZ / 2 + 7, TRIANGLES))
    with pytest.warns(UserWarning, match="measured on the sphere"):
        whole = smooth(NOISE[:, 0], fwhm="30mm")
    assert_close(half, whole, 1e-5)
    assert_close(whole, smooth(NOISE[:, 0], fwhm=f"{np.degrees(0.3)}deg"), 1e-5)


def test_the_width_is_even_on_a_stretched_surface():
    """The map is conformal, and makes the north 2.25 times as large as the south in length."""
    fine = tsss.Mesh.icosahedron(5)
    lon, lat = np.radians(tsss.to_lonlat(fine.vertices)).T
    folded = 60 * tsss.from_spherical(2 * np.arctan(1.5 * np.tan(np.pi / 4 - lat / 2)), lon)
    wave = np.polynomial.Legendre.basis(10)(folded[:, 0] / 60)
    fit = tsss.smooth_surface(
        (fine.vertices, fine.triangles), wave, surface=(folded, fine.triangles), fwhm="17mm"
    )
    north, south = (
        fit[own] @ wave[own] / (wave[own] @ wave[own])
        for own in (folded[:, 2] > 25, folded[:, 2] < -25)
    )
    assert north == pytest.approx(south, abs=0.03)
    assert north == pytest.approx(1 / (1 + (17 / 60 / 2.95) ** 4 * 110 * 109), abs=0.04)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_frame_is_smoothed_alike_alone_and_among_many(gaps):
    values = NOISE.copy()
    values[100:130, 1::2] = np.nan if gaps else 1
    many = smooth(values, mask=CORTEX, return_std=True)
    for frame in (2, 51):
        alone = smooth(values[:, frame], mask=CORTEX, return_std=True)
        for own, among in zip(alone, many, strict=True):
            assert_close(among[:, frame], own, 1e-5)


def test_standard_errors_at_a_set_width_cover():
    fit, error = smooth(TRUTH[:, None] + NOISE, return_std=True)
    assert 0.93 < np.mean(abs(fit - TRUTH[:, None]) < 1.96 * error) < 0.995


@pytest.mark.parametrize("options", [WIDE, {"fwhm": None, "resolution": 20, "penalty": 1e-4}])
def test_resampling_gives_the_function_at_the_new_vertices(options):
    values = np.where(CORTEX, XYZ[:, 1] * XYZ[:, 2] / 1e4 + 5, np.nan)
    fit, (x, y, z) = smooth(values, onto=OTHER, **options), OTHER[0].T
    assert np.isnan(fit[x > 88]).all()
    assert_close(fit[x < 82], 5 + (y * z / 1e4)[x < 82], 2e-3)


def test_a_resampled_cifti_keeps_its_voxels_and_its_wall():
    image = dense_series(3)
    result = tsss.smooth_surface(
        [sphere("Left"), sphere("Right")], image, onto=[OTHER, OTHER], volume_fwhm="0mm", **WIDE
    )
    left, voxels, right = result.header.get_axis(1).iter_structures()
    assert set(result.header.get_axis(1).nvertices.values()) == {642}
    np.testing.assert_array_equal(result.get_fdata()[0, voxels[1]], np.arange(8))
    for (_, rows, own), sign in ((left, 1), (right, -1)):
        assert OTHER[0][own.vertex, 0].max() < 88
        truth = sign * (signal(OTHER[0][own.vertex] / 100) + 5)
        assert_close(result.get_fdata()[0, rows], truth, 0.02)


def test_voxels_are_smoothed_within_each_structure():
    affine, boxes = np.diag([2.0, 3, 2.5, 1]), np.zeros((2, 8, 4, 4), dtype=bool)
    boxes[0, :4] = boxes[1, 4:] = True
    axis = cifti2.BrainModelAxis.from_mask(CORTEX, "CortexLeft")
    for box, name in zip(boxes, ("ThalamusLeft", "ThalamusRight"), strict=True):
        axis += cifti2.BrainModelAxis.from_mask(box, name, affine)
    values = np.random.default_rng(1).normal(size=(2, len(axis)))
    image = cifti2.Cifti2Image(values, (cifti2.SeriesAxis(0, 1, 2), axis))
    result = tsss.smooth_surface(sphere("Left"), image, volume_fwhm="5mm", **WIDE).get_fdata()
    for _, rows, own in list(axis.iter_structures())[1:]:
        places = own.voxel @ affine[:3, :3]
        kernel = 0.5 ** (((places[:, None] - places) ** 2).sum(axis=2) / 2.5**2)
        assert_close(result[:, rows], values[:, rows] @ kernel / kernel.sum(axis=0), 3e-3)


def test_zeros():
    patch, level = XYZ[:, 2] > 98, np.full(len(XYZ), 7.0)
    dropout = np.where(patch, 0, level)
    assert_close(smooth(np.column_stack([dropout] * 3)), np.column_stack([dropout] * 3), 1e-6)
    assert_close(smooth(dropout, zeros="missing", mask=level), level, 1e-6)
    with pytest.warns(UserWarning, match="patches of zeros.*zeros="):
        doubtful = smooth(np.where(CORTEX, dropout, 0))
    assert_close(doubtful[CORTEX], smooth(dropout, zeros="data", mask=CORTEX)[CORTEX], 1e-9)
    assert doubtful[patch].min() > 1


def test_each_map_has_its_own_wall():
    image = functional(np.float32(7 * CORTEX), np.float32(NOISE[:, 0]), intent="shape")
    image.meta["Provenance"] = "wb_command -metric-merge"
    result = smooth(image)
    assert_close(result.agg_data(), (7 * CORTEX, smooth(NOISE[:, 0])), 1e-5)
    assert result.meta["ParentProvenance"] == "wb_command -metric-merge"
    with pytest.warns(UserWarning, match="patches of zeros"):
        smooth(np.where(XYZ[:, 0] < -80, 0, VALUES))


def test_doubtful_uses_warn():
    with pytest.warns(UserWarning, match="errors for white noise are too small"):
        smooth(smooth(NOISE[:, 0], fwhm="12deg"), fwhm="40deg", return_std=True)
    with pytest.warns(UserWarning, match="the surface is flat"):
        smooth(NOISE[:, 0], fwhm="40mm", surface=(XYZ * [1, 1, 0], TRIANGLES))


def test_nilearn_images_go_in_and_come_out():
    meshes = dict.fromkeys(("left", "right"), InMemoryMesh(XYZ, TRIANGLES))
    image = SurfaceImage(meshes, {"left": NOISE[:, :2], "right": NOISE[:, 2:4]})
    result = tsss.smooth_surface(image.mesh, image, **WIDE)
    assert isinstance(result, SurfaceImage)
    assert_close(
        np.hstack([result.data.parts[side] for side in meshes]), smooth(NOISE[:, :4]), 1e-6
    )
    moved = tsss.smooth_surface(image.mesh, image, onto=[OTHER, OTHER], **WIDE)
    assert moved.shape == (2 * 642, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fwhm": 6}, "with its unit"),
        ({"noise_fwhm": "4"}, "with its unit"),
        ({"volume_fwhm": 4}, "width in mm"),
        ({"noise_fwhm": "4mm"}, "in one unit"),
        ({"surface": (XYZ[::-1], 2561 - TRIANGLES)}, "other triangles"),
        ({"zeros": "skip"}, "zeros"),
        ({"surface": OTHER}, "642 vertices, but the sphere has 2562"),
        ({"fwhm": "6mm", "surface": (XYZ / 100, TRIANGLES)}, "in millimetres"),
        ({"resolution": 10}, "sets the mesh"),
    ],
    ids=lambda own: str(own)[:30],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        smooth(VALUES, **options)


@pytest.mark.usefixtures("in_scratch_folder")
def test_the_command_reports_the_width_and_saves_every_frame(capsys):
    nib.save(sphere("Left"), "sphere.surf.gii")
    nib.save(functional(*np.float32(NOISE.T[:12])), "in.func.gii")
    files = ["--sphere", "sphere.surf.gii", "--surface", "sphere.surf.gii", "-o", "out.func.gii"]
    assert main(["smooth", "in.func.gii", "--fwhm", "30mm", "--save", "m.tsss", *files]) == 0
    assert "30 mm on the surface" in capsys.readouterr().out
    written = np.column_stack(nib.load("out.func.gii").agg_data())
    assert_close(tsss.load("m.tsss").predict(XYZ), written, 1e-5)


@pytest.fixture
def cortex(data_folder, tmp_path):
    return Hemisphere(tmp_path)


@pytest.mark.study
@pytest.mark.parametrize("width", [4, 7, 12])
def test_workbench_reads_the_width_that_was_asked(cortex, width):
    noise = np.random.default_rng(width).normal(size=(len(cortex.inside), 48))
    ours = cortex.ours(noise, fwhm=f"{width}mm")
    assert cortex.measured_width(ours) == pytest.approx(width, rel=0.05)
    assert cortex.unevenness(ours) < cortex.unevenness(cortex.theirs(noise, width / 0.89))


@pytest.mark.study
def test_correlated_noise_beside_workbench_at_its_best(cortex):
    from cortex import known_signals, trials

    rng = np.random.default_rng(7)
    signals = known_signals(cortex, rng)
    rows = [next(trials(cortex, signals[n], rng, (4,), (1,))) for n in ("myelin", "blobs")]
    ours, _, covered = np.transpose(rows)
    assert ours.mean() < 1.05
    assert ours.max() < 1.1
    assert covered.min() > 0.9
