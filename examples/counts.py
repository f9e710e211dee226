"""How many stations report an earthquake near Fiji. Usage: python counts.py PICTURE"""

import sys

import matplotlib.pyplot as plt
import r_data

import tsss

table = r_data.read("quakes")
X, y = table[["lon", "lat", "magnitude"]], table["stations"]
model = tsss.SphericalSmoother(covariates="magnitude", family="negative_binomial").fit(X, y)
print(model.summary())

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
ax = tsss.plot.fit(model, axes[0, 1], extent=(165, 189, -39, -10))
ax.set_title("Stations, at the mean magnitude")
tsss.plot.diagnostics(model, X, y, axes=[axes[0, 0], axes[1, 0], axes[1, 1]])
figure.savefig(sys.argv[1], dpi=80)
