"""GIFTI, CIFTI and FreeSurfer files as they come, and outputs that Workbench opens."""

import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import assert_close
from nibabel import cifti2, gifti
from test_surfaces import CORTEX, TRIANGLES, TRUTH, VALUES, XYZ, dense_series, functional, sphere
from workbench import read_metric, wb

import tsss
from tsss.cli import main

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
needs_workbench = pytest.mark.skipif(not shutil.which("wb_command"), reason="needs wb_command")

WIDE, INSIDE = {"fwhm": "20deg"}, np.flatnonzero(CORTEX).astype(np.int32)
NOISY = np.float32(TRUTH + np.random.default_rng(0).normal(size=len(XYZ)))
LEFT = cifti2.BrainModelAxis.from_mask(CORTEX, "CortexLeft")
BOTH = LEFT + cifti2.BrainModelAxis.from_mask(CORTEX[::-1], "CortexRight")


def smooth(data, **options):
    return tsss.smooth_surface(sphere("Left"), data, **WIDE | options)


def command(source, output, *more):
    spheres = []
    for side in ("Left", "Right"):
        nib.save(sphere(side), f"{side}.surf.gii")
        spheres += ["--sphere", f"{side}.surf.gii"]
    return main(["smooth", source, *spheres, "--fwhm", "20deg", "-o", output, *more])


def saved(image, name):
    nib.save(image, name)
    return name


def scalars(*maps):
    axes = cifti2.ScalarAxis([f"map {'abc'[i]}" for i in range(len(maps))]), LEFT
    return cifti2.Cifti2Image(np.float32(maps)[:, CORTEX], axes)


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_an_index_is_never_smoothed(place, is_sparse):
    index = np.random.default_rng(1).permutation(INSIDE if is_sparse else np.int32(range(2562)))
    image = functional(NOISY[index], 2 * NOISY[index])
    image.darrays.insert(place, gifti.GiftiDataArray(index, "node index"))
    arrays = [own.data for own in smooth(saved(image, "a.func.gii")).darrays]
    np.testing.assert_array_equal(arrays.pop(place), index)
    expected = smooth(NOISY, mask=CORTEX if is_sparse else None)[index]
    assert_close(arrays, [expected, 2 * expected], 1e-5)


def encoded(encoding, order):
    """A file with one array of two columns, written here from the standard."""
    table = np.column_stack([NOISY, -NOISY]).ravel("F" if order == "Column" else "C")
    table.astype(">f4").tofile("a.dat")
    is_text = encoding == "ASCII"
    Path("a.func.gii").write_text(
        '<?xml version="1.0"?><GIFTI Version="1.0" NumberOfDataArrays="1"><DataArray '
        'Intent="NIFTI_INTENT_NONE" DataType="NIFTI_TYPE_FLOAT32" Dimensionality="2" Dim0="2562" '
        f'Dim1="2" ArrayIndexingOrder="{order}MajorOrder" Encoding="{encoding}" Endian="BigEndian" '
        f'ExternalFileName="{"" if is_text else "a.dat"}" ExternalFileOffset="0">'
        f"<Data>{' '.join(map(str, table)) if is_text else ''}</Data></DataArray></GIFTI>"
    )
    return "a.func.gii"


@needs_workbench
@pytest.mark.parametrize("order", ["Row", "Column"])
@pytest.mark.parametrize("encoding", ["ASCII", "ExternalFileBinary"])
def test_any_encoding_gives_the_safe_one(encoding, order):
    nib.save(sphere("Left"), "s.surf.gii")
    flags = ["--sphere", "s.surf.gii", "--fwhm", "20deg", "-o", "b.func.gii"]
    assert main(["smooth", encoded(encoding, order), *flags]) == 0
    assert re.findall(r'Encoding="(\w+)"', Path("b.func.gii").read_text()) == ["GZipBase64Binary"]
    wb("-metric-math", "x", "c.func.gii", "-var", "x", "b.func.gii")
    assert_close(read_metric("c.func.gii"), np.outer(smooth(NOISY), [1, -1]), 1e-5)


def test_unrelated_maps_choose_for_themselves_and_frames_together():
    maps, chosen = (TRUTH + (NOISY - TRUTH) / 100, NOISY), {"fwhm": None, "resolution": 20}
    chosen |= {"energy": "hessian", "degree": 4}
    alone = [smooth(np.float32(own), mask=CORTEX, **chosen)[CORTEX] for own in maps]
    assert_close(smooth(scalars(*maps), **chosen).get_fdata(), alone, 1e-5)
    series = cifti2.Cifti2Image(scalars(*maps).dataobj, (cifti2.SeriesAxis(0, 1, 2), LEFT))
    assert smooth(series, **chosen).extra["summary"].count("effective FWHM") == 1


def label_file():
    lines = [f"{vertex} 0 0 0 0" for vertex in INSIDE]
    Path("lh.cortex.label").write_text("\n".join(["#!ascii label", str(len(lines)), *lines]))
    return "lh.cortex.label"


def annotation():
    colours = np.array([[25, 5, 25, 0], [9, 9, 200, 0], [200, 9, 9, 0]])
    keys = CORTEX * (1 + (XYZ[:, 1] > 0))
    nib.freesurfer.write_annot("lh.aparc.annot", keys, colours, ["unknown", "front", "back"])
    return "lh.aparc.annot"


def gifti_labels():
    image = functional(np.int32(2 - CORTEX), intent="label")
    for key, name in ((1, "V1"), (2, "Medial_wall")):
        image.labeltable.labels.append(gifti.GiftiLabel(key))
        image.labeltable.labels[-1].label = name
    return saved(image, "atlas.label.gii")


def cifti_labels():
    names = cifti2.LabelAxis(["atlas"], {0: ("???", (0, 0, 0, 0)), 1: ("V1", (1, 0, 0, 1))})
    image = cifti2.Cifti2Image(np.ones((1, len(BOTH)), np.float32), (names, BOTH))
    return saved(image, "atlas.dlabel.nii")


def morphometry():
    nib.freesurfer.write_morph_data("lh.thickness", 2.5 * CORTEX)
    return "lh.thickness"


@pytest.mark.parametrize("make", [label_file, annotation, gifti_labels, cifti_labels, morphometry])
def test_masks_in_any_format(make):
    assert_close(smooth(NOISY, mask=make()), smooth(NOISY, mask=CORTEX), 1e-12)


def test_masks_are_matched_by_hemisphere():
    for name, own in (("rh.mask", CORTEX[::-1]), ("lh.mask", CORTEX)):
        nib.freesurfer.write_morph_data(name, 1.0 * own)
    assert_close(smooth(NOISY, mask=["rh.mask", "lh.mask"]), smooth(NOISY, mask=CORTEX), 1e-12)
    with pytest.raises(ValueError, match="left hemisphere, but the masks are of: right"):
        smooth(NOISY, mask="rh.mask")


def test_a_stray_word_in_a_name_is_no_hemisphere():
    image = gifti.GiftiImage(darrays=[gifti.GiftiDataArray(NOISY)])
    fit = tsss.smooth_surface(sphere("Right"), saved(image, "left_hand.func.gii"), **WIDE)
    assert_close(fit.agg_data(), smooth(NOISY), 1e-6)


@pytest.mark.parametrize("options", [WIDE, {"resolution": 20, "degree": 4, "penalty": 1e-4}])
def test_a_sphere_with_a_folded_triangle(options):
    xyz, (a, b, _) = XYZ.copy(), TRIANGLES[900]
    xyz[[a, b]] = xyz[[b, a]]
    fit = tsss.smooth_surface((xyz, TRIANGLES), np.float32(5 + xyz[:, 2] ** 2 / 1e4), **options)
    assert_close(fit, 5 + xyz[:, 2] ** 2 / 1e4, 1e-3)


def test_folded_nifti_and_a_true_volume():
    image = nib.Nifti1Image(NOISY.reshape((427, 1, 6), order="F"), np.eye(4))
    fit = smooth(saved(image, "lh.a.nii.gz"))
    assert fit.shape == image.shape
    assert_close(fit.get_fdata().ravel("F"), smooth(NOISY), 1e-6)
    with pytest.raises(ValueError, match="volume-to-surface-mapping"):
        smooth(nib.Nifti1Image(NOISY.reshape(61, 7, 6), np.eye(4)))


def test_cifti_with_voxel_sizes_of_zero_and_of_version_1():
    raw = bytearray(Path(saved(scalars(NOISY), "a.dscalar.nii")).read_bytes())
    raw[104:168] = bytes(64)
    Path("a.dscalar.nii").write_bytes(raw)
    assert_close(smooth("a.dscalar.nii").get_fdata()[0], smooth(NOISY, mask=CORTEX)[CORTEX], 1e-6)
    Path("a.dscalar.nii").write_bytes(raw.replace(b'Version="2', b'Version="1'))
    with pytest.raises(ValueError, match="-cifti-version-convert"):
        smooth("a.dscalar.nii")


def test_what_cannot_be_smoothed_is_refused_with_the_way_out():
    few = LEFT[:50]
    with pytest.raises(ValueError, match="smooth the series before"):
        smooth(cifti2.Cifti2Image(np.eye(50), (few, few)))
    with pytest.raises(ValueError, match="infinite at vertex 77"):
        smooth(np.where(np.arange(2562) == 77, np.inf, VALUES))


def test_an_output_is_of_the_kind_that_its_name_claims(capsys):
    assert command(saved(scalars(NOISY), "a.dscalar.nii"), "b.dtseries.nii") != 0
    assert ".dscalar.nii" in capsys.readouterr().err
    assert not Path("b.dtseries.nii").exists()


def test_standard_errors_are_no_statistics():
    _, error = smooth(functional(NOISY, intent="z score"), return_std=True)
    assert (error.darrays[0].intent, error.darrays[0].meta["Name"]) == (
        0,
        "standard error of frame 0",
    )
    _, error = smooth(scalars(NOISY), return_std=True)
    assert list(error.header.get_axis(0).name) == ["standard error of map a"]


def test_morphometry_keeps_its_count_of_faces():
    nib.freesurfer.write_morph_data("lh.curv", NOISY, len(TRIANGLES))
    assert command("lh.curv", "lh.smooth") == 0
    assert np.fromfile("lh.smooth", ">i4", 2, offset=3).tolist() == [2562, len(TRIANGLES)]


@needs_workbench
@pytest.mark.parametrize("onto", [[], ["--onto", "new.surf.gii"] * 2])
def test_workbench_opens_our_cifti(onto):
    wb("-surface-create-sphere", 1002, "new.surf.gii")
    source = saved(dense_series(3), "a.dtseries.nii")
    assert command(source, "b.dtseries.nii", "--se", "--volume-fwhm", "2mm", *onto) == 0
    for name in ("b.dtseries.nii", "b_se.dtseries.nii"):
        assert "Dense Data Series" in wb("-file-information", name)
        wb("-cifti-separate", name, "COLUMN", "-metric", "CORTEX_RIGHT", "right.func.gii")
        _, rows, right = list(nib.load(name).header.get_axis(1).iter_structures())[2]
        theirs = read_metric("right.func.gii")
        assert len(theirs) == (1002 if onto else 2562)
        np.testing.assert_array_equal(theirs[right.vertex].T, nib.load(name).dataobj[:, rows])
