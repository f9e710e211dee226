import nibabel as nib
import numpy as np
import pytest
from helpers import assert_close, signal
from nibabel import cifti2, gifti

import tsss
from tsss.cli import main

SURFACE = tsss.Mesh.icosahedron(4)
XYZ, TRIANGLES = (100 * SURFACE.vertices).astype(np.float32), SURFACE.triangles
CORTEX = XYZ[:, 0] < 85
TRUTH = signal(SURFACE.vertices) + 5
VALUES = np.where(CORTEX, TRUTH, np.nan).astype(np.float32)
FIXED = {"resolution": 20, "degree": 4, "penalty": 1e-4}


def sphere(side, xyz=XYZ):
    meta = {"AnatomicalStructurePrimary": f"Cortex{side}"}
    arrays = [
        gifti.GiftiDataArray(xyz, "pointset", meta=meta),
        gifti.GiftiDataArray(TRIANGLES, "triangle"),
    ]
    return gifti.GiftiImage(darrays=arrays)


def functional(*frames, **options):
    arrays = [
        gifti.GiftiDataArray(f, meta={"Name": f"frame {i}"}, **options)
        for i, f in enumerate(frames)
    ]
    return gifti.GiftiImage(
        darrays=arrays, meta=gifti.GiftiMetaData(AnatomicalStructurePrimary="CortexLeft")
    )


def dense_series(frames=300):
    models = [
        cifti2.BrainModelAxis.from_mask(CORTEX, name) for name in ("CortexLeft", "CortexRight")
    ]
    models.insert(1, cifti2.BrainModelAxis.from_mask(np.ones((2, 2, 2)), "ThalamusLeft", np.eye(4)))
    row = np.concatenate([TRUTH[CORTEX], np.arange(8), -TRUTH[CORTEX]])
    axes = cifti2.SeriesAxis(0, 0.72, frames), models[0] + models[1] + models[2]
    return cifti2.Cifti2Image(np.outer(np.linspace(1, 2, frames), row).astype(np.float32), axes)


@pytest.mark.parametrize("wall", [np.nan, 0])
@pytest.mark.parametrize("suffix", ["gii", "gii.gz"])
def test_gifti_without_its_wall(tmp_path, wall, suffix):
    values = np.where(CORTEX, VALUES, wall)
    nib.save(functional(values, 2 * values), tmp_path / f"a.func.{suffix}")
    fit, error = tsss.smooth_surface(
        [sphere("Right"), sphere("Left")], tmp_path / f"a.func.{suffix}", return_std=True, **FIXED
    )
    assert_close(fit.agg_data(), (values, 2 * values), 1e-3)
    assert (fit.meta["AnatomicalStructurePrimary"], fit.darrays[1].meta["Name"]) == (
        "CortexLeft",
        "frame 1",
    )
    np.testing.assert_array_equal(error.agg_data()[0] > 0, CORTEX)


def test_cifti_with_hundreds_of_frames_and_other_structures():
    image, n = dense_series(), CORTEX.sum()
    with pytest.warns(UserWarning, match="8 voxels.*pass through"):
        result = tsss.smooth_surface([sphere("Right"), sphere("Left")], image, **FIXED)
    before, after = image.get_fdata(), result.get_fdata()
    assert_close(after, before, 1e-3)
    assert (after[:, :n] != before[:, :n]).mean() > 0.9
    np.testing.assert_array_equal(after[:, n : n + 8], before[:, n : n + 8])
    assert all(result.header.get_axis(i) == image.header.get_axis(i) for i in (0, 1))
    with pytest.warns(UserWarning, match="no sphere is given for the right"):
        tsss.smooth_surface(sphere("Left"), dense_series(2), volume_fwhm="0mm", **FIXED)


def test_freesurfer_files_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.nan_to_num(VALUES)
    nib.freesurfer.write_geometry("lh.sphere", XYZ, TRIANGLES)
    nib.freesurfer.write_morph_data("lh.thickness", values)
    nib.save(nib.MGHImage(np.stack([values] * 2, axis=1)[:, None, None], np.eye(4)), "lh.mgz")
    flags = ["--sphere", "lh.sphere", "--resolution", "20", "--degree", "4", "--se", "-o"]
    assert main(["smooth", "lh.thickness", *flags, "out.thickness"]) == 0
    assert main(["smooth", "lh.mgz", *flags, "out.mgz"]) == 0
    assert_close(nib.freesurfer.read_morph_data("out.thickness"), values, 1e-3)
    assert_close(nib.load("out.mgz").get_fdata()[:, 0, 0, 1], values, 1e-3)
    assert nib.load("out_se.mgz").shape == (len(values), 1, 1, 2)


def test_an_off_centre_sphere_and_a_mask_that_fills_gaps():
    gappy = np.where(np.arange(len(XYZ)) % 9 == 0, np.nan, np.nan_to_num(VALUES, nan=1e3))
    for shift in (0.3, 8):
        fit = tsss.smooth_surface((XYZ + np.float32(shift), TRIANGLES), gappy, mask=CORTEX, **FIXED)
        assert_close(fit, VALUES, 1e-3)


LABELS = cifti2.LabelAxis(["parcels"], {0: ("none", (0, 0, 0, 0))})


@pytest.mark.parametrize(
    ("surface", "data", "message"),
    [
        (sphere("Left", XYZ * np.float32([0.5, 1, 0.7])), VALUES, "folded"),
        (sphere("Left"), VALUES[:100], "2562 vertices, but the data are for 100"),
        (sphere("Right"), functional(VALUES), "left hemisphere, but the spheres are of: right"),
        (sphere("Left"), functional(CORTEX.astype(np.int32), intent="label"), "label map"),
        (
            sphere("Left"),
            cifti2.Cifti2Image(
                np.zeros((1, CORTEX.sum())),
                (LABELS, cifti2.BrainModelAxis.from_mask(CORTEX, "CortexLeft")),
            ),
            "label map",
        ),
        (functional(VALUES), VALUES, "must be a surface"),
        (sphere("Left"), sphere("Left"), "is it a surface"),
        (sphere("Left"), np.nan * VALUES, "no valid data"),
    ],
)
def test_bad_surfaces(surface, data, message):
    with pytest.raises(ValueError, match=message):
        tsss.smooth_surface(surface, data, **FIXED)
