"""Connectome Workbench as a peer, on the left hemisphere of the 32k surfaces."""

import os
import subprocess
from functools import cached_property
from pathlib import Path

import nibabel as nib
import numpy as np

import tsss

SPHERE = "{}.sphere.32k_fs_LR.surf.gii"
MIDTHICKNESS = "S1200.{}.midthickness_MSMAll.32k_fs_LR.surf.gii"


def wb(*words):
    command = ["wb_command", *map(str, words)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def write_metric(path, values):
    columns = np.float32(values).reshape(len(values), -1).T
    meta = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary="CortexLeft")
    arrays = [nib.gifti.GiftiDataArray(column) for column in columns]
    nib.GiftiImage(darrays=arrays, meta=meta).to_filename(path)
    return path


def read_metric(path):
    return np.column_stack([array.data for array in nib.load(path).darrays])


class Hemisphere:
    """Scratch files go to a folder."""

    def __init__(self, folder):
        self.folder, self.data = Path(folder), Path(os.environ["TSSS_DATA"])
        self.sphere, self.surface = (self.data / n.format("L") for n in (SPHERE, MIDTHICKNESS))
        self.roi = self.data / "L.atlasroi.32k_fs_LR.shape.gii"
        self.inside = read_metric(self.roi)[:, 0] > 0
        self.places, self.triangles = nib.load(self.surface).agg_data()
        self.directions = nib.load(self.sphere).agg_data()[0] / 100

    def ours(self, values, **options):
        return tsss.smooth_surface(
            self.sphere, values, mask=self.roi, surface=self.surface, **options
        )

    def theirs(self, values, width):
        given, made = write_metric(self.folder / "in.func.gii", values), self.folder / "o.func.gii"
        wb("-metric-smoothing", self.surface, given, width, made, "-fwhm", "-roi", self.roi)
        return read_metric(made)

    def measured_width(self, values):
        path = write_metric(self.folder / "in.func.gii", np.nan_to_num(values))
        said = wb("-metric-estimate-fwhm", self.surface, path, "-roi", self.roi, "-whole-file")
        return float(said.split()[-1])

    @cached_property
    def _edges(self):
        edges = np.column_stack([self.triangles.ravel(), np.roll(self.triangles, 1, 1).ravel()])
        return edges[self.inside[edges].all(axis=1) & (edges[:, 0] < edges[:, 1])].T

    def unevenness(self, values):
        """The coefficient of variation of that estimator's width, over 162 patches."""
        a, b = self._edges
        patch = np.argmax(self.directions[a] @ tsss.Mesh.icosahedron(2).vertices.T, axis=1)
        counts = np.bincount(patch)
        length, step, size = (
            np.bincount(patch, by_edge)[counts > 200] / counts[counts > 200]
            for by_edge in (
                np.linalg.norm(self.places[a] - self.places[b], axis=1),
                np.mean((values[a] - values[b]) ** 2, axis=1),
                np.mean(values[a] ** 2 + values[b] ** 2, axis=1),
            )
        )
        widths = length / np.sqrt(-np.log(1 - step / size))
        return widths.std() / widths.mean()

    def standardised(self, values):
        return (values - values[self.inside].mean(axis=0)) / values[self.inside].std(axis=0)

    def rmse(self, fit, truth):
        return np.sqrt(np.mean((fit - truth)[self.inside] ** 2, axis=0))
