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

file = sorted(Path(iris_sample_data.path, "NEMO").glob("*.nc"))[0]
field = xarray.open_dataset(file, decode_times=False)["tos"].squeeze()
ocean = field.notnull().values
X = np.column_stack([field.nav_lon.values[ocean], field.nav_lat.values[ocean]])
y = field.values[ocean]
held = np.random.default_rng(0).random(len(y)) < 0.1

start = time.perf_counter()
mesh = tsss.Mesh.icosahedron(3).covering(X)
model = tsss.SphericalSmoother(mesh, degree=5).fit(X[~held], y[~held])
seconds = time.perf_counter() - start
print(model.summary())
print(f"Held-out RMSE: {np.sqrt(np.nanmean((model.predict(X[held]) - y[held]) ** 2)):.3f} °C")
print(f"Time to choose the penalty and fit: {seconds:.2f} s")

figure, axes = plt.subplots(figsize=(10, 4.5), layout="constrained")
figure.colorbar(axes.scatter(*X.T, c=model.predict(X), s=2, cmap="RdYlBu_r"), label="°C")
output = Path(sys.argv[1] if len(sys.argv) > 1 else "demo.png")
output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(output, dpi=110)
print(f"Map: {output}")
