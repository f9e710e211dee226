"""Summer rainfall in North America, with elevation. Usage: python rainfall.py PICTURE"""

import sys

import matplotlib.pyplot as plt
import r_data

import tsss

table = r_data.read("rainfall")
X, y = table[["lon", "lat", "km"]], table["mm"]
land = {"domain": tsss.Domain.land(), "outside": "ignore"}
model = tsss.SphericalSmoother(covariates="km", family="gamma", **land).fit(X, y)
print(model.summary())

figure, axes = plt.subplots(2, 2, figsize=(11, 6), layout="constrained", width_ratios=(1, 1.6))
ax = tsss.plot.fit(model, axes[0, 1], extent=(-125, -65, 27, 55), vmin=0, vmax=600)
ax.set_title("Rainfall in mm, at the stations' mean elevation")
tsss.plot.diagnostics(model, X, y, axes=[axes[0, 0], axes[1, 0], axes[1, 1]])
figure.savefig(sys.argv[1], dpi=80)
