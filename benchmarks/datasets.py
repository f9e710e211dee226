"""The real data sets, read from the folder that TSSS_DATA names. The tests use them too."""

import os
from pathlib import Path

import numpy as np


def path(name):
    if not os.environ.get("TSSS_DATA"):
        raise SystemExit("set TSSS_DATA to the folder of real data; see docs/contributing.md")
    return Path(os.environ["TSSS_DATA"]) / name


def _valid(points, values):
    keep = np.isfinite(values)
    return np.ascontiguousarray(points[keep], dtype=float), values[keep].astype(float)


def _from_grid(lon, lat, values):
    return _valid(np.stack(np.meshgrid(lon, lat), axis=-1).reshape(-1, 2), values.ravel())


def oisst_grid(variable="sst"):
    import xarray

    with xarray.open_dataset(path("oisst-avhrr-v02r01.20220913.nc")) as file:
        return file[variable].squeeze().load()


def oisst(variable="sst"):
    grid = oisst_grid(variable)
    return _from_grid(grid.lon.values, grid.lat.values, grid.values)


def coads(variable, month=7):
    import xarray

    with xarray.open_dataset(path("coads_climatology.cdf"), decode_times=False) as file:
        return _from_grid(file.COADSX.values, file.COADSY.values, file[variable].values[month])


def hcp():
    import nibabel

    sphere = nibabel.load(path("L.sphere.32k_fs_LR.surf.gii")).agg_data("pointset")
    return _valid(sphere, nibabel.load(path("hcp_tfMRI_zstat.L.func.gii")).agg_data())


def argo(variable="temp100"):
    table = np.genfromtxt(path("argo2016.csv"), delimiter=",", names=True)
    return _valid(np.column_stack([table["lon"], table["lat"]]), table[variable])


REAL = {"oisst": oisst, "hcp": hcp, "argo": argo}


def split(points, values):
    """Nine tenths to train on and one tenth held out, as (X, y, X, y)."""
    held = np.random.default_rng(0).permutation(len(values)) % 10 == 0
    return points[~held], values[~held], points[held], values[held]


def rmse(predicted, values):
    return float(np.sqrt(np.mean((predicted - values) ** 2)))
