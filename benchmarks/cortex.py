"""Beside Connectome Workbench: python benchmarks/cortex.py widths|noise|speed. Needs TSSS_DATA."""

import argparse
import subprocess
import sys
import tempfile

import nibabel as nib
import numpy as np
from workbench import MIDTHICKNESS, SPHERE, Hemisphere, wb, write_metric

from tsss.io.cortex.reading import read_data

# Workbench's smoothing measures about this share of what it is asked for.
SHORTFALL = 0.89
THEIR_WIDTHS = (3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 19, 22, 26)


def widths(cortex, rng):
    print("| Asked, mm | Measured | Workbench's | Unevenness | Workbench's, at our width |")
    print("|---|---|---|---|---|")
    noise = rng.normal(size=(len(cortex.inside), 96))
    for width in (4, 5, 6, 8, 10, 12):
        ours = cortex.ours(noise, fwhm=f"{width}mm")
        theirs = cortex.measured_width(cortex.theirs(noise[:, :16], width))
        uneven = [
            cortex.unevenness(smoothed)
            for smoothed in (ours, cortex.theirs(noise, width / SHORTFALL))
        ]
        print(
            f"| {width} | {cortex.measured_width(ours):.2f} | {theirs:.2f} | "
            f"{uneven[0]:.1%} | {uneven[1]:.1%} |"
        )


def known_signals(cortex, rng):
    n, (x, y, z) = len(cortex.inside), cortex.directions.T

    def left(name):
        data = read_data(cortex.data / name)
        hemisphere, values = data.hemispheres[0], np.zeros((n, data.values.shape[1]))
        values[hemisphere.vertices] = data.values[hemisphere.rows]
        return values.T

    myelin, thickness = left("Conte69.MyelinAndCorrThickness.32k_fs_LR.dscalar.nii")
    centres = cortex.places[rng.choice(np.flatnonzero(cortex.inside), 40)]
    distances = np.linalg.norm(cortex.places[:, None] - centres, axis=2)
    return {
        "myelin": myelin,
        "thickness": thickness,
        "sulcal depth": left("S1200.sulc_MSMAll.32k_fs_LR.dscalar.nii")[0],
        "blobs": np.exp(-((distances / rng.uniform(4, 11, 40)) ** 2)) @ rng.choice([-1, 1], 40),
        "parcels": rng.normal(size=40)[distances.argmin(axis=1)],
        "waves": np.sin(11 * z) * np.cos(6 * x - 4 * y),
        "Gaussian field": cortex.theirs(rng.normal(size=n), 14)[:, 0],
    }


def trials(cortex, signal, rng, noise_widths=(3, 4), sizes=(0.7, 1, 2)):
    """Rows of our RMSE over Workbench's best, the thin plate's likewise, and the coverage."""
    for width in noise_widths:
        truth = np.outer(cortex.standardised(signal), sizes)
        data = truth + cortex.standardised(cortex.theirs(rng.normal(size=truth.shape), width))
        best = np.min([cortex.rmse(cortex.theirs(data, w), truth) for w in THEIR_WIDTHS], axis=0)
        for noisy, known, least in zip(data.T, truth.T, best, strict=True):
            fit, error = cortex.ours(noisy, noise_fwhm=f"{width}mm", return_std=True)
            plate = cortex.ours(noisy, noise_fwhm=f"{width}mm", energy="hessian")
            covered = np.mean((np.abs(fit - known) < 1.96 * error)[cortex.inside])
            yield cortex.rmse(fit, known) / least, cortex.rmse(plate, known) / least, covered


def noise(cortex, rng):
    print("| Signal | RMSE over Workbench's best (worst) | Thin plate | Covered (least) |")
    print("|---|---|---|---|")
    found = {
        name: list(trials(cortex, signal, rng))
        for name, signal in known_signals(cortex, rng).items()
    }
    for name, rows in (found | {"All": np.vstack(list(found.values()))}).items():
        ours, plate, covered = np.transpose(rows)
        print(
            f"| {name} | {ours.mean():.3f} ({ours.max():.3f}) | {plate.mean():.3f} "
            f"({plate.max():.3f}) | {covered.mean():.1%} ({covered.min():.1%}) |"
        )


def cost(*words):
    """The least seconds of three runs, and the most megabytes."""
    command = ["/usr/bin/time", "-f", "%e %M", *map(str, words)]
    said = [subprocess.run(command, check=True, capture_output=True).stderr for _ in range(3)]
    seconds, kilobytes = np.array([text.split()[-2:] for text in said], dtype=float).T
    return seconds.min(), kilobytes.max() / 1e3


def commands(cortex, rng):
    """For each case: the input, our options and Workbench's command."""
    folder, out = cortex.folder, cortex.folder / "out.func.gii"
    fine = {name: folder / f"{name}.surf.gii" for name in ("sphere", "surface")}
    wb("-surface-create-sphere", 163842, fine["sphere"])
    wb(
        "-surface-resample",
        cortex.surface,
        cortex.sphere,
        fine["sphere"],
        "BARYCENTRIC",
        fine["surface"],
    )
    for name, shape, sphere, surface, roi in (
        ("One 32k map", (32492,), cortex.sphere, cortex.surface, [cortex.roi]),
        ("300 frames, GIFTI", (32492, 300), cortex.sphere, cortex.surface, [cortex.roi]),
        ("One 164k map", (163842,), *fine.values(), []),
    ):
        path = write_metric(folder / "in.func.gii", rng.normal(size=shape))
        ours = ["--sphere", sphere, "--surface", surface, *["--mask"] * len(roi), *roi, "-o", out]
        yield (
            name,
            path,
            ours,
            ["-metric-smoothing", surface, path, 6, out, "-fwhm", *["-roi"] * len(roi), *roi],
        )
    dense = nib.load(cortex.data / "sub-MSC01_test.dtseries.nii").header.get_axis(1)
    path, out = folder / "in.dtseries.nii", folder / "out.dtseries.nii"
    files = [[cortex.data / name.format(side) for side in "LR"] for name in (SPHERE, MIDTHICKNESS)]
    for frames in (300, 1200):
        axes = nib.cifti2.SeriesAxis(0, 0.72, frames), dense
        image = nib.Cifti2Image(rng.standard_normal((frames, len(dense)), np.float32), axes)
        image.nifti_header.set_intent("ConnDenseSeries")
        image.to_filename(path)
        ours = [
            f"--{key}={file}"
            for key, pair in zip(("sphere", "surface"), files, strict=True)
            for file in pair
        ]
        theirs = ["-cifti-smoothing", path, 6, 0, "COLUMN", out, "-fwhm"]
        theirs += ["-left-surface", files[1][0], "-right-surface", files[1][1]]
        yield f"{frames:,} frames, CIFTI", path, [*ours, "-o", out], theirs


def speed(cortex, rng):
    print("| At 6 mm | File | `tsss` | Workbench | Its time over ours |\n|---|---|---|---|---|")
    for name, path, ours, theirs in commands(cortex, rng):
        a = cost(sys.executable, "-m", "tsss", "smooth", path, "--fwhm", "6mm", *ours)
        b = cost("wb_command", *theirs)
        cells = " | ".join(f"{seconds:.2f} s, {memory:,.0f} MB" for seconds, memory in (a, b))
        print(f"| {name} | {path.stat().st_size / 1e6:,.1f} MB | {cells} | {b[0] / a[0]:.2g} |")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (widths, noise, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    with tempfile.TemporaryDirectory() as scratch:
        studies[parser.parse_args().study](Hemisphere(scratch), np.random.default_rng(2026))
