"""Smooths a NEMO ocean model's sea-surface temperature, and draws the map.

The field comes with the package iris-sample-data. Usage: python demo.py MAP.png
"""

import sys
import time
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray

import tsss

file = Path(iris_sample_data.path, "NEMO", "nemo_1m_20150101-20150201_grid-T.nc")
field = xarray.load_dataset(file, decode_times=False)["tos"].squeeze()
ocean = field.notnull().values
X = np.column_stack([field.nav_lon.values[ocean], field.nav_lat.values[ocean]])
y = field.values[ocean]
held = np.random.default_rng(0).random(len(y)) < 0.1

domain = tsss.Domain.from_mask(field.nav_lon, field.nav_lat, ocean)
mesh = domain.triangulate(4)
start = time.perf_counter()
model = tsss.SphericalSmoother(mesh, degree=4).fit(X[~held], y[~held])
seconds = time.perf_counter() - start
print(model.summary())
print(f"Held-out RMSE: {np.sqrt(np.mean((model.predict(X[held]) - y[held]) ** 2)):.3f} °C")
print(f"Time to choose the penalty and fit: {seconds:.2f} s")

output = Path(sys.argv[1] if len(sys.argv) > 1 else "demo.png")
output.parent.mkdir(parents=True, exist_ok=True)
lon, lat = np.meshgrid(np.arange(-179.75, 180, 0.5), np.arange(-89.75, 90, 0.5))
grid = np.column_stack([lon.ravel(), lat.ravel()])
fit = np.where(domain.contains(grid), model.predict(grid), np.nan).reshape(lon.shape)
figure, ax = plt.subplots(figsize=(10, 4.5), layout="constrained")
figure.colorbar(ax.pcolormesh(lon, lat, fit, cmap="RdYlBu_r"), label="°C")
figure.savefig(output, dpi=110)
print(f"Map: {output}")
