"""Grids of many kinds, fields on them, and ways to run the command on those."""

import shlex

import numpy as np
import xarray as xr

import tsss
from tsss.cli import main

FIXED = {"resolution": 20, "degree": 4, "penalty": 1e-6}
FLAGS = " ".join(f"--{name} {value}" for name, value in FIXED.items())


def truth(lon, lat):
    x, y, z = np.moveaxis(tsss.from_lonlat(lon, lat), -1, 0)
    return 10 + x + 2 * y * z + z


def on_axes(lon, lat, name="t"):
    values = truth(lon, np.asarray(lat)[:, None])
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"), name)


def on_cells(lon, lat, name="t"):
    dims = ("face", "row", "cell")[-np.ndim(lon) :]
    return xr.DataArray(truth(lon, lat), {"lon": (dims, lon), "lat": (dims, lat)}, dims, name)


def run(line, flags=FLAGS):
    return main(["smooth", *shlex.split(flags), *shlex.split(line)])


def result(line, flags=FLAGS):
    assert run(f"{line} -o out.nc", flags) == 0
    return xr.load_dataset("out.nc", decode_times=False)


def refusal(capsys, line):
    capsys.readouterr()
    assert run(line) == 1
    (message,) = capsys.readouterr().err.splitlines()
    return message


def angles(xyz):
    x, y, z = xyz
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def turned(lon, lat, rotation):
    return angles(np.moveaxis(tsss.from_lonlat(lon, lat) @ rotation, -1, 0))


def conical():
    angle, along = np.radians(np.linspace(-75, 75, 40)), 0.3 * np.arange(80)[:, None]
    return 7.5 * np.sin(angle) + 0 * along, along + 7.5 * np.cos(angle)


def bow_tie():
    """Scans of ten detectors, which overlap towards the swath's edges."""
    across, row = np.linspace(-1, 1, 60), np.arange(60)[:, None]
    along = 0.2 * (row // 10 * 10 + (row % 10 - 4.5) * (1 + across**2))
    return 8 * np.tan(across) + 0 * along, along


def orbits():
    """A swath that crosses itself."""
    u, side = np.linspace(0, 3.2 * np.pi, 330)[:, None], np.radians(np.linspace(-7, 7, 9))
    lon, lat = angles([np.cos(u) * np.cos(side), np.sin(side) + 0 * u, np.sin(u) * np.cos(side)])
    return lon - 4 * u, lat


def track():
    u = np.linspace(-1.5, 1.5, 900)
    return np.degrees(np.arctan2(0.4 * np.sin(u), np.cos(u))), np.degrees(
        np.arcsin(0.9 * np.sin(u))
    )


def fold(halo):
    mu, nu = 0.05 * np.arange(24, -1 - halo, -1)[:, None], np.radians(np.arange(0, 360, 4.0))
    x, y = 0.2 * np.cosh(mu) * np.cos(nu), 0.2 * np.sinh(mu) * np.sin(nu)
    return np.degrees(np.arctan2(y, x)), 90 - 2 * np.degrees(np.arctan(np.hypot(x, y)))


def cubed(spans):
    a, b = np.meshgrid(np.tan(spans), np.tan(spans))
    faces = [np.roll([s + 0 * a, a, b], k, axis=0) for k in range(3) for s in (1, -1)]
    return angles(np.stack(faces, axis=1))


def elements():
    nodes = (np.arange(4)[:, None] + (1 - np.cos(np.linspace(0, np.pi, 6))) / 2) / 8 - 1 / 4
    return [
        a.reshape(6, 4, 6, 4, 6).swapaxes(2, 3).reshape(96, 36)
        for a in cubed(np.pi * nodes.ravel())
    ]


def reduced():
    rings = np.arange(-88, 90, 4.0)
    counts = np.ceil(90 * np.cos(np.radians(rings))).astype(int) + 4
    return np.concatenate([np.arange(n) * 360 / n for n in counts]), rings.repeat(counts)


def jittered():
    shifts = np.random.default_rng(0).normal(0, 0.05, (2, 2400))
    return np.reshape(np.meshgrid(np.arange(0, 30, 0.5), np.arange(0, 20, 0.5)), (2, -1)) + shifts


def stretched():
    """Cells that shrink tenfold towards one place."""
    x, y, z = tsss.Mesh.icosahedron(4).vertices.T
    return angles([2 * 0.3 * x, 2 * 0.3 * y, 1 + z - 0.09 * (1 - z)])


CUBE = (np.arange(16) - 7.5) * np.pi / 32
GLOBAL = {
    "meshgrid short of the poles": np.meshgrid(np.arange(0, 360, 4.0), np.arange(-86, 87, 4.0)),
    "cubed sphere": cubed(CUBE),
    "stacked faces": [a.reshape(96, 16) for a in cubed(CUBE)],
    "stacked elements": elements(),
    "reduced": reduced(),
    "icosahedral": tsss.to_lonlat(tsss.Mesh.icosahedron(4).vertices).T,
    "stretched": stretched(),
}
REGIONAL = {
    "conical": conical(),
    "bow tie": bow_tie(),
    "sheared": (lambda x, y: (x + 2 * y, y))(*np.meshgrid(np.arange(40) / 2, np.arange(30) / 2)),
    "rectangular": np.meshgrid(np.arange(40) / 2, np.arange(30) / 2),
    "fold on an edge": fold(0),
    "fold with a halo": fold(2),
    "unstructured": jittered(),
}
OTHERS = {
    "orbits": orbits(),
    "track": track(),
    "records of a track": [a.reshape(45, 20) for a in track()],
    "stations": np.random.default_rng(0).uniform(0, 30, (2, 1500)),
    "one row": np.meshgrid(np.arange(90) / 2, [10.0]),
}
