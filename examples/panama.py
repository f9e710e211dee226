"""A front at Panama, smoothed with and without the domain. Usage: python panama.py PICTURE"""

import sys
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray
from scipy import ndimage

import tsss

file = Path(iris_sample_data.path, "NEMO", "nemo_1m_20150101-20150201_grid-T.nc")
field = xarray.load_dataset(file, decode_times=False)["tos"].squeeze()
lon, lat = field.nav_lon.values, field.nav_lat.values
water = field.notnull().values & (abs(lon + 84) < 14) & (abs(lat - 10) < 10)
seas = ndimage.label(water)[0]
pacific = seas == np.bincount(seas[water & (lat < 5)]).argmax()
X, y = np.column_stack([lon[water], lat[water]]), 1.0 * pacific[water]

domain = tsss.Domain.from_mask(lon, lat, water)
meshes = {
    "Triangles that hold data": tsss.Mesh.icosahedron(4).covering(X),
    "domain.triangulate(4)": domain.triangulate(4),
}
figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for ax, (name, mesh) in zip(axes, meshes.items(), strict=True):
    fit = tsss.SphericalSmoother(mesh, degree=4, penalty=1e-5).fit(X, y).predict(X)
    cells = ax.scatter(
        *X.T, c=fit, marker="s", s=175, vmin=0, vmax=1, cmap="coolwarm", linewidths=0
    )
    tsss.plot.mesh(mesh, ax, extent=(-97, -71, 1, 19))
    ax.set_title(f"{name}: largest error {np.abs(fit - y).max():.2f}")
figure.colorbar(cells, label="Fit to Pacific = 1, Caribbean = 0")
figure.savefig(sys.argv[1], dpi=80)
