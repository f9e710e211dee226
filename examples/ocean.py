"""Denoises an ocean model's temperature and fills a gap in it. Usage: python ocean.py PICTURE"""

import sys
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray

import tsss

file = Path(iris_sample_data.path, "NEMO", "nemo_1m_20150101-20150201_grid-T.nc")
truth = xarray.load_dataset(file, decode_times=False)["tos"].squeeze()
cloud = (abs(truth.nav_lon + 140) < 12) & (abs(truth.nav_lat + 20) < 8)
observed = (truth + np.random.default_rng(0).normal(0, 1, truth.shape)).where(~cloud)

grid = np.arange(-179.75, 180, 0.5), np.arange(-79.75, 90, 0.5)
result = tsss.smooth_grid(
    observed, mask=truth.notnull(), onto=grid, resolution=5, degree=4, return_std=True
)

figure, axes = plt.subplots(1, 2, figsize=(11, 3), layout="constrained")
result.fit.plot(ax=axes[0], cmap="RdYlBu_r", center=False, cbar_kwargs={"label": "Fit, °C"})
result.standard_error.plot(
    ax=axes[1], cmap="magma", vmax=1, cbar_kwargs={"label": "Standard error, °C"}
)
for ax in axes:
    ax.set(title="", xlabel="", ylabel="")
figure.savefig(sys.argv[1], dpi=90)
