"""Smooths a NEMO ocean model's sea-surface temperature, and draws the map.

The field comes with the package iris-sample-data. Usage: python demo.py MAP.png
"""

import sys
import time
from pathlib import Path

import iris_sample_data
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
start = time.perf_counter()
model = tsss.SphericalSmoother(domain=domain).fit(X[~held], y[~held])
seconds = time.perf_counter() - start
print(model.summary())
print(f"Held-out RMSE: {np.sqrt(np.mean((model.predict(X[held]) - y[held]) ** 2)):.3f} °C")
print(f"Time to choose the mesh, degree and penalty, and fit: {seconds:.1f} s")

output = Path(sys.argv[1] if len(sys.argv) > 1 else "demo.png")
output.parent.mkdir(parents=True, exist_ok=True)
tsss.plot.fit(model, cmap="RdYlBu_r").figure.savefig(output, dpi=110)
print(f"Map: {output}")
