"""The real data sets, read from the folder that TSSS_DATA names. The tests use them too."""

import os
from pathlib import Path

import numpy as np
from scipy import stats

import tsss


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


def relief():
    """The Earth's, from Debian's ferret-datasets. 0.2% within 85° of the equator are held out."""
    import xarray

    with xarray.open_dataset("/usr/share/ferret-vis/data/etopo5.cdf") as file:
        points, values = _from_grid(
            *(file[d].values for d in file.ROSE.dims[::-1]), file.ROSE.values
        )
    held = (np.random.default_rng(0).random(len(values)) < 0.002) & (np.abs(points[:, 1]) < 85)
    return points[~held], values[~held], points[held], values[held]


def split_holes(points, values, degrees=5, count=60):
    """Holds out all points within so many degrees of some random ones."""
    unit = tsss.from_lonlat(*tsss.to_lonlat(points).T)
    centres = unit[np.random.default_rng(0).choice(len(values), count, replace=False)]
    held = (unit @ centres.T).max(axis=1) > np.cos(np.radians(degrees))
    return points[~held], values[~held], points[held], values[held]


def modis():
    """The split of Heaton et al. (2019), which holds out the pixels under the next day's clouds."""
    table = np.loadtxt(path("modis_lst_20160804.csv.gz"), delimiter=",", skiprows=1)
    train, test = table[table[:, 3] == 0], table[table[:, 3] == 1]
    return (*_valid(train[:, :2], train[:, 2]), *_valid(test[:, :2], test[:, 2]))


def rmse(predicted, values):
    return float(np.sqrt(np.mean((predicted - values) ** 2)))


def jason():
    """Holds out stretches of the track, which others cross at other times."""
    table = np.genfromtxt(path("jason3.csv"), delimiter=",", names=True)
    points, held = np.column_stack([table["lon"], table["lat"]]), table["time"] // 3000 % 10 == 3
    return points[~held], table["windspeed"][~held], points[held], table["windspeed"][held]


def cortex_map(index):
    """Myelin (0) or thickness (1) on the left hemisphere."""
    import nibabel

    image = nibabel.load(path("Conte69.MyelinAndCorrThickness.32k_fs_LR.dscalar.nii"))
    axis = image.header.get_axis(1)
    left = axis.name == "CIFTI_STRUCTURE_CORTEX_LEFT"
    sphere = nibabel.load(path("L.sphere.32k_fs_LR.surf.gii")).agg_data("pointset")
    return _valid(sphere[axis.vertex[left]], image.get_fdata()[index][left])


def stations():
    """California's GPS solutions: their points, upward velocities in mm a year, and stations."""
    table = np.genfromtxt(path("california-gps.csv"), delimiter=",", names=True)
    points = np.column_stack([table["longitude"], table["latitude"]])
    station = np.unique(points.round(3), axis=0, return_inverse=True)[1].ravel()
    return points, 1e3 * table["velocity_up"], station


def thinned(points, values, n):
    rows = np.sort(np.random.default_rng(1).permutation(len(values))[:n])
    return points[rows], values[rows]


def crps(predicted, deviation, values):
    """The mean continuous ranked probability score of normal forecasts."""
    z = (values - predicted) / deviation
    scores = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi)
    return float(np.mean(deviation * scores))
