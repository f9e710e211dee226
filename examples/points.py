"""Smooths scattered stations with no settings. Usage: python points.py PICTURE"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import tsss

rng = np.random.default_rng(0)
X = np.column_stack([rng.uniform(-180, 180, 8000), np.degrees(np.arcsin(rng.uniform(-1, 1, 8000)))])
xyz = tsss.from_lonlat(*X.T)
storm = 4 * np.exp(100 * (xyz @ tsss.from_lonlat(60, 20) - 1))
y = 3 * xyz[:, 2] ** 2 + storm + rng.normal(0, 0.3, len(X))

model = tsss.SphericalSmoother().fit(X, y)
print(model.summary())

figure, axes = plt.subplots(2, 2, figsize=(11, 5.5), layout="constrained")
tsss.plot.mesh(model.mesh_, tsss.plot.fit(model, axes[0, 0]), colors="white")
tsss.plot.standard_error(model, axes[0, 1])
tsss.plot.residual(model, X, y, axes[1, 0], s=3)
tsss.plot.smoothing(model, axes[1, 1])
figure.savefig(sys.argv[1], dpi=80)
