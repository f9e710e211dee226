"""The inputs of the stored results. They use no random generator, whose stream may change."""

import json

import nibabel as nib
import numpy as np
import shapely
import xarray as xr

import tsss


def scatter(n, phase=0.0):
    """Longitudes and latitudes on a spiral."""
    i = np.arange(n) + 0.5
    return np.column_stack(
        [(137.50776 * i + phase) % 360 - 180, np.degrees(np.arcsin(1 - 2 * i / n))]
    )


def noise(n, phase=0):
    """Uniform with variance 1, from a hash of the row."""
    bits = (np.arange(n, dtype=np.uint64) + np.uint64(1 + 7919 * phase)) * np.uint64(2**61 - 1)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ bits >> np.uint64(29)) * np.uint64(factor)
    return ((bits >> np.uint64(40)) / 2**24 - 0.5) * 12**0.5


def truth(lonlat):
    x, y, z = tsss.from_lonlat(*lonlat.T).T
    return 10 + np.sin(3 * x) + y * np.exp(z)


X, AT = scatter(700), scatter(40, 11)
Y, W = truth(X) + 0.2 * noise(700), 1 + 0.4 * noise(700, 1)
COLUMNS = np.column_stack([Y, np.where(X[:, 0] > 120, np.nan, Y + noise(700, 2)), 3 * Y])
# Bisection breaks ties between equal edges by their last bit. These shapes, at the resolutions
# used, give the same meshes at every SIMD level and with every BLAS kernel tried.
LON, LAT = np.arange(4.3, 360, 10), np.arange(-84.1, 90, 10)
SEA = (np.abs(LON - 100) > 30) | (np.abs(LAT[:, None] - 10) > 30)
RING = shapely.box(-100, -50, 120, 60) - shapely.box(-20, -15, 30, 20)
SPHERE = tsss.Mesh.from_vertices(scatter(300, 23))
CORTEX = SPHERE.vertices[:, 0] < 0.5
ON_SPHERE = truth(tsss.to_lonlat(SPHERE.vertices)) + 0.1 * noise(len(CORTEX))


def domains():
    return {
        "regular": tsss.Domain.from_mask(LON, LAT, SEA),
        "curvilinear": tsss.Domain.from_mask(*np.meshgrid(LON, LAT), SEA),
        "polygons": tsss.Domain.from_polygons(RING),
        "surface": tsss.Domain.from_surface(SPHERE.vertices, SPHERE.triangles, CORTEX),
    }


def field():
    cells = np.stack(np.meshgrid(LON, LAT), axis=-1).reshape(-1, 2)
    frames = [truth(cells) + 0.1 * noise(len(cells), t) for t in range(2)]
    values = np.where(SEA, np.reshape(frames, (2, *SEA.shape)), np.nan)
    coords = {"time": [0, 1], "lat": LAT, "lon": LON}
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


def write_files(folder):
    """What the command line reads."""
    rows = "".join(f"{a:.4f},{b:.4f},{c:.4f},é\n" for (a, b), c in zip(X, Y, strict=True))
    (folder / "plain.csv").write_text("lon,lat,t,note\n" + rows, encoding="utf-8")
    (folder / "odd.csv").write_text("a,b,t,note\n" + rows, encoding="cp1252")
    (folder / "ring.json").write_text(json.dumps(RING.__geo_interface__))
    field().to_netcdf(folder / "field.nc")
    mask = xr.DataArray(1 * (SEA & (LAT[:, None] > -60)), {"lat": LAT, "lon": LON}, name="mask")
    mask.to_netcdf(folder / "mask.nc")
    array = nib.gifti.GiftiDataArray
    images = {
        "sphere.surf.gii": [
            array(np.float32(100 * SPHERE.vertices), "pointset"),
            array(np.int32(SPHERE.triangles), "triangle"),
        ],
        "map.func.gii": [array(np.float32(ON_SPHERE))],
        "roi.shape.gii": [array(np.float32(CORTEX))],
    }
    for name, arrays in images.items():
        nib.save(nib.GiftiImage(darrays=arrays), folder / name)
