"""Smooths cortical thickness on fsaverage5, from nilearn. Usage: python cortex.py PICTURE"""

import sys
from importlib.resources import files

import matplotlib.pyplot as plt
import nibabel
import numpy as np

import tsss

folder = files("nilearn") / "datasets" / "data" / "fsaverage5"
sphere, thickness = folder / "sphere_left.gii.gz", nibabel.load(folder / "thick_left.gii.gz")
truth = thickness.agg_data().copy()
cortex = truth > 0
thickness.darrays[0].data = np.float32(truth + np.random.default_rng(0).normal(0, 0.4, len(truth)))

smoothed = tsss.smooth_surface(sphere, thickness, mask=cortex)

figure, axes = plt.subplots(1, 2, figsize=(11, 3), layout="constrained")
lon, lat = tsss.to_lonlat(nibabel.load(sphere).agg_data("pointset"))[cortex].T
for ax, image, name in zip(axes, (thickness, smoothed), ("Noisy", "Smoothed"), strict=True):
    values = image.agg_data()[cortex]
    dots = ax.scatter(lon, lat, c=values, s=9, vmin=1, vmax=4, linewidths=0)
    ax.set_title(f"{name}: RMSE {np.sqrt(np.mean((values - truth[cortex]) ** 2)):.2f} mm")
figure.colorbar(dots, label="Thickness, mm")
figure.savefig(sys.argv[1], dpi=70)
