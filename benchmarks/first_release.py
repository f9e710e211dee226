"""The error of three kinds of program that were written for the first release, over its error.

Install that release in a folder, with `pip install --no-deps --target FOLDER SOURCE`.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings

import numpy as np
import signals
import xarray
from timing import header, row

import tsss

SIGNALS = {
    "linear": lambda x: x[:, 2],
    "zonal": lambda x: 10 * (1 - x[:, 2] ** 2),
    "sine": lambda x: np.sin(3 * x[:, 0]) + x[:, 1] * np.exp(x[:, 2]),
    "m1": signals.m1,
    "m2": signals.m2,
    "cells": lambda x: np.sin(5 * x[:, 0]) * np.cos(4 * x[:, 1]) + x[:, 2],
    "smooth": signals.waves,
    "rough": lambda x: signals.waves(x, 20),
}
NOISES = (0.05, 0.3)


def _noisy(truth, noise, seed):
    return truth + noise * np.random.default_rng(seed).normal(size=truth.shape)


def refit(signal, noise, seed, n):
    """With no settings, and again with what that chose, which means the paper's energy."""
    rng = np.random.default_rng([seed, n])
    x, test = signals.uniform(n, rng), signals.uniform(5000, rng)
    y = _noisy(signal(x), noise, seed)
    first = tsss.SphericalSmoother().fit(x, y)
    again = tsss.SphericalSmoother(mesh=first.mesh_, degree=first.degree_, penalty=first.penalty_)
    return again.fit(x, y).predict(test) - signal(test)


def grid(signal, noise, seed, step, has_land):
    lon, lat = np.arange(step / 2, 360, step), np.arange(step / 2 - 90, 90, step)
    x = tsss.from_lonlat(*np.meshgrid(lon, lat)).reshape(-1, 3)
    is_land = has_land & (signals.waves(x[:, ::-1], 12, 0) > 0.6)
    truth = np.where(is_land, np.nan, signal(x)).reshape(len(lat), -1)
    field = xarray.DataArray(_noisy(truth, noise, seed), {"lat": lat, "lon": lon})
    return tsss.smooth_grid(field, resolution=20)["fit"].values - truth


def cortex(signal, noise, seed, level):
    sphere = tsss.Mesh.icosahedron(level)
    truth, mask = signal(sphere.vertices), sphere.vertices[:, 0] < 0.8
    values = _noisy(truth, noise, seed)
    return tsss.smooth_surface((sphere.vertices, sphere.triangles), values, mask=mask) - truth


# name: (program, its last arguments)
PROGRAMS = {
    "Refit, 500 points": (refit, 500),
    "Refit, 3,000 points": (refit, 3000),
    "Grid of 5°": (grid, 5, False),
    "Grid of 2°": (grid, 2, False),
    "Grid of 2°, with land": (grid, 2, True),
    "Cortex, 2,562 vertices": (cortex, 4),
    "Cortex, 40,962 vertices": (cortex, 6),
}


def error(name, signal, noise, seeds=1):
    """The RMSE against the true signal."""
    program, *arguments = PROGRAMS[name]
    errors = [program(SIGNALS[signal], noise, seed, *arguments) for seed in range(seeds)]
    return float(np.sqrt(np.nanmean(np.square(errors))))


def measure(name, seeds):
    return [[error(name, signal, noise, seeds) for signal in SIGNALS] for noise in NOISES]


def apart(name, seeds, build):
    """In a process of its own."""
    paths = os.pathsep.join(filter(None, [build, os.environ.get("PYTHONPATH")]))
    command = [sys.executable, __file__, build, "--measure", name, "--seeds", str(seeds)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths}))


def compare(build, seeds):
    header("Program", "Noise", *SIGNALS, "Median")
    for name in PROGRAMS:
        ratios = np.divide(measure(name, seeds), apart(name, seeds, build))
        for noise, found in zip(NOISES, ratios, strict=True):
            row(name, noise, *(f"{ratio:.2f}" for ratio in (*found, np.median(found))))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", help="the folder of the first release")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if arguments.measure:
        print(json.dumps(measure(arguments.measure, arguments.seeds)))
    else:
        compare(arguments.build, arguments.seeds)
