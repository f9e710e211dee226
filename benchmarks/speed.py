"""Speed and memory that need no outside rival but SciPy, each as a ratio within this run."""

import argparse
import warnings

import datasets
import numpy as np
import rivals
import signals
from timing import best_of, header, row

import tsss
from tsss import Mesh, SphericalSmoother, SplineSpace
from tsss._data.rows import as_data
from tsss._model.accumulation import accumulate


def sample(n):
    """Made in place, so that the peak memory so far is the data's own."""
    rng, x, y = np.random.default_rng(0), np.empty((n, 3)), np.empty(n)
    for start in range(0, n, 10_000):
        rows = slice(start, start + 10_000)
        x[rows] = signals.uniform(len(x[rows]), rng)
        y[rows] = signals.m1(x[rows]) + rng.normal(size=len(x[rows]))
    return x, y


def fit(mesh, x, y, degree=4, penalty=1e-4, **options):
    """A whole fit with nothing cached."""
    mesh = Mesh(mesh.vertices, mesh.triangles)
    return SphericalSmoother(mesh, degree=degree, penalty=penalty, **options).fit(x, y)


def compare(work, ours, other, name, scale=1e3, unit="ms"):
    row(
        work,
        f"{ours * scale:,.1f} {unit}",
        f"{name}, {other * scale:,.1f} {unit}",
        f"{ours / other:.3g}",
    )


def the_pass():
    x, y = sample(4_000_000)
    for d in (3, 5):
        space = SplineSpace(Mesh.octahedron(3), d)
        for kind, points in (("Cartesian", x), ("lon/lat", tsss.to_lonlat(x))):
            ours = best_of(lambda s=space, p=points: accumulate(s, as_data(p, y, None, 1), 1, 1))[0]
            sine = best_of(lambda p=points: np.sin(p))[0]
            compare(
                f"The pass, {kind}, d = {d}, one thread", ours, sine, "`np.sin`", 1e9 / len(x), "ns"
            )


def prediction():
    from scipy.interpolate import RectSphereBivariateSpline

    x, y = sample(1_000_000)
    lon, lat = np.radians(tsss.to_lonlat(x)).T
    u, v = np.radians(np.arange(1, 180, 2)), np.radians(np.arange(-180, 180, 2))
    values = signals.m1(tsss.from_spherical(u[:, None], v).reshape(-1, 3)).reshape(len(u), -1)
    peer, colatitude = RectSphereBivariateSpline(u, v, values), np.pi / 2 - lat
    model, points = fit(Mesh.icosahedron(4), x, y), tsss.to_lonlat(x)
    times = [
        best_of(call)[0]
        for call in (lambda: model.predict(points), lambda: peer.ev(colatitude, lon))
    ]
    compare("Predicting 10⁶ points", *times, "`RectSphereBivariateSpline.ev`")


def threads_and_points():
    (x, y), mesh = sample(10_000_000), Mesh.octahedron(3)
    two, one = (best_of(lambda t=t: fit(mesh, x, y, 5, n_threads=t), 7)[0] for t in (2, 1))
    compare("10⁷ points on two threads", two, one, "one thread")
    compare(
        "10⁷ points", two, best_of(lambda: fit(mesh, x[: 10**6], y[: 10**6], 5))[0], "10⁶ points"
    )


def responses():
    x, y = datasets.hcp()
    many = y[:, None] + np.random.default_rng(0).normal(size=(len(y), 600))
    for level, d in ((3, 5), (4, 3)):
        mesh = Mesh.octahedron(level).covering(x)
        times = [best_of(lambda m=mesh, v=v, d=d: fit(m, x, v, d))[0] for v in (many, y)]
        compare(f"600 responses on the cortex, d = {d}", *times, "one response")


def ocean():
    (x, y), grid = datasets.oisst(), datasets.oisst_grid()
    for level, d in ((3, 5), (4, 3)):
        mesh = Mesh.octahedron(level).covering(x)
        one, model = best_of(lambda m=mesh, d=d: fit(m, x, y, d))
        chosen = best_of(lambda m=mesh, d=d: fit(m, x, y, d, "auto"))[0]
        compare(f"Choosing λ on OISST, d = {d}", chosen, one, "one fit")
        compare(
            f"100 bootstrap replicates on OISST, d = {d}",
            best_of(lambda m=model: m.bootstrap(x, y))[0],
            one,
            "one fit",
        )
    seconds, mesh = best_of(
        lambda: tsss.Domain.from_mask(grid.lon, grid.lat, grid.notnull()).triangulate(4), 3
    )
    compare(
        f"Triangulating OISST at 4° ({mesh.n_triangles:,} triangles)",
        seconds,
        best_of(lambda: fit(mesh, x, y))[0],
        "one fit on it",
    )


def simulation():
    x = signals.grid(50)
    y = signals.m1(x) + 0.5 * signals.sigma1(x) * np.random.default_rng(0).normal(size=len(x))
    ours = best_of(lambda: fit(Mesh.octahedron(1), x, y, 3, "auto", homogeneous=False), 200)[0]
    compare("Simulation 1, n = 2,500, λ chosen", ours, rivals.mgcv(x, y, x[:5])[1], "mgcv `gam`")


def solvers():
    (x, y), mesh, times = sample(10**5), Mesh.icosahedron(4), {}
    for name in ("frontal", "cholmod", "scipy"):
        times[name] = best_of(lambda name=name: fit(mesh, x, y, solver=name), 3)[0]
    for name in ("cholmod", "scipy"):
        compare(
            "A fit on 5,120 triangles, `frontal` solver", times["frontal"], times[name], f"`{name}`"
        )


STUDIES = [the_pass, prediction, threads_and_points, responses, ocean, simulation, solvers]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=", ".join(s.__name__ for s in STUDIES))
    only = parser.parse_args().only
    warnings.filterwarnings("ignore", "the best penalty")
    header("Work", "Time", "Beside", "Ratio")
    for study in STUDIES:
        if not only or study.__name__ in only:
            study()
