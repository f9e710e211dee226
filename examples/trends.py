"""A map of trends in spring temperature round Colorado. Usage: python trends.py PICTURE"""

import sys

import matplotlib.pyplot as plt
import r_data

import tsss

table = r_data.read("colorado").query("year >= 1950").assign(decade=lambda rows: rows.year / 10)
X, y = table[["lon", "lat", "km", "decade"]], table["high"]
model = tsss.SphericalSmoother(covariates="km", varying="decade").fit(X, y)
print(model.summary())

figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
extent = -109.5, -101, 36.5, 41.5
ax = tsss.plot.fit(model, axes[0], extent=extent, term="decade", cmap="RdBu_r", vmin=-0.4, vmax=0.4)
ax.set_title("°C a decade, from 1950 to 1997")
ax = tsss.plot.standard_error(model, axes[1], extent=extent, term="decade")
ax.plot(X.lon, X.lat, "w.", markersize=1)
figure.savefig(sys.argv[1], dpi=80)
