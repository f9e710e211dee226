"""The methods that peers.py compares. Each yields a Run for every setting that it tries."""

from itertools import product
from typing import NamedTuple

import numpy as np
import rivals
import shapely
from scipy import interpolate
from timing import best_of

import tsss

MESHES = [(kind, level) for level in range(2, 6) for kind in ("octahedron", "icosahedron")]
RESOLUTIONS = (5.7, 4.9)  # Of meshes between those.
SPACES = [(2, 0), (3, 0), (4, 0), (3, 1), (4, 1), (5, 1), (6, 1)]  # degree, smoothness
MAX_COEFFICIENTS = 330_000
# Past these, kriging, and mgcv without rounding, would each take most of an hour.
MAX_KRIGED_POINTS = 200_000
MAX_EXACT_MGCV_POINTS = 50_000
# Data within this many degrees are a region, for which global meshes and harmonics are too coarse.
REGION = 20


class Run(NamedTuple):
    """`seconds` are for the fit and the prediction whose error this is."""

    method: str
    setting: str
    seconds: float
    error: float


def _angles(points):
    lon, lat = np.radians(tsss.to_lonlat(points)).T
    return np.column_stack([np.pi / 2 - lat, lon % (2 * np.pi)]).clip(1e-9, 2 * np.pi - 1e-9)


def _unit_vectors(points):
    return tsss.from_lonlat(*tsss.to_lonlat(points).T)


def _is_regional(x):
    return np.ptp(tsss.to_lonlat(x), axis=0).max() < REGION


def no_settings(x, y, test, threads, error):
    def run():
        model = tsss.SphericalSmoother(n_threads=threads).fit(x, y)
        return model.mesh_.n_triangles, model.predict(test)

    seconds, (triangles, predicted) = best_of(run, 2)
    yield Run("tsss, no settings", f"{triangles:,} triangles", seconds, error(predicted))


def _meshes(points):
    """Regular meshes that cover the points. A region's are 64 times as fine."""
    finer = 6 * _is_regional(points)
    for degrees in () if finer else RESOLUTIONS:
        sphere = tsss.Domain.from_polygons(shapely.box(-180, -90, 180, 90))
        yield f"{degrees}° edges", sphere.triangulate(degrees).covering(points)
    for kind, level in MESHES:
        mesh = getattr(tsss.Mesh, kind)(level).covering(points)
        for _ in range(finer):
            mesh = mesh.refine().covering(points)
        yield f"{kind} {level + finer}", mesh


def given_settings(x, y, test, threads, error):
    """Each space with λ chosen from the training data, and with that λ given."""
    for (name, mesh), (degree, smoothness) in product(_meshes(np.vstack([x, test])), SPACES):
        if mesh.n_triangles * (degree + 1) * (degree + 2) / 2 > MAX_COEFFICIENTS:
            continue
        options = {"degree": degree, "smoothness": smoothness, "n_threads": threads}

        def run(penalty, mesh=mesh, options=options):
            fresh = tsss.Mesh(mesh.vertices, mesh.triangles)
            model = tsss.SphericalSmoother(fresh, penalty=penalty, **options).fit(x, y)
            return model.penalty_, model.predict(test)

        setting = f"{name}, d = {degree}, r = {smoothness}"
        seconds, (penalty, predicted) = best_of(lambda run=run: run("auto"), 3, 0.3)
        yield Run("tsss, λ chosen", setting, seconds, error(predicted))
        seconds, (_, predicted) = best_of(lambda run=run, p=penalty: run(p), 7, 0.4)
        yield Run("tsss, λ given", setting, seconds, error(predicted))


def harmonics(x, y, test, threads, error):
    from ducc0 import sht

    if _is_regional(x):
        return
    at, to = _angles(x), _angles(test)
    for lmax, iterations, epsilon in product((22, 44, 128, 200, 512), (10, 30, 100), (1e-5, 1e-3)):
        if lmax**2 > 2 * len(y):
            continue
        options = {"spin": 0, "lmax": lmax, "epsilon": epsilon, "nthreads": threads}

        def run(options=options, iterations=iterations):
            values = (y - y.mean())[None]
            alm, *_ = sht.pseudo_analysis_general(map=values, loc=at, maxiter=iterations, **options)
            return y.mean() + sht.synthesis_general(alm=alm, loc=to, **options)[0]

        seconds, predicted = best_of(run, 5, 0.5)
        setting = f"lmax {lmax}, {iterations} iterations, ε = {epsilon:g}"
        yield Run("ducc0", setting, seconds, error(predicted))


def sphere_splines(x, y, test, _, error):
    if _is_regional(x):
        return
    at, to = _angles(x).T, _angles(test).T
    for knots in (6, 12):
        inner = [np.linspace(0, span * np.pi, span * knots + 2)[1:-1] for span in (1, 2)]
        seconds, predicted = best_of(
            lambda k=inner: interpolate.LSQSphereBivariateSpline(*at, y, *k, eps=1e-8).ev(*to), 3, 2
        )
        yield Run("SciPy LSQSphere", f"{knots} × {2 * knots} knots", seconds, error(predicted))


def radial_basis(x, y, test, _, error):
    at, to = _unit_vectors(x), _unit_vectors(test)
    kernels = {"thin_plate_spline": (1e-6, 1e-4, 1e-3), "linear": (1e-5, 1e-3, 1e-2)}
    for kernel, neighbours in product(kernels, (20, 60)):
        for smoothing in kernels[kernel]:
            options = {"kernel": kernel, "neighbors": neighbours, "smoothing": smoothing}
            try:
                seconds, predicted = best_of(
                    lambda o=options: interpolate.RBFInterpolator(at, y, **o)(to), 3, 0.6
                )
            except np.linalg.LinAlgError:
                continue
            name = kernel.removesuffix("_spline").replace("_", " ")
            setting = f"{name}, {neighbours} neighbours, smoothing {smoothing:g}"
            yield Run("SciPy RBF", setting, seconds, error(predicted))


def mgcv(x, y, test, threads, error):
    """Rounding the coordinates is much quicker, and can cost accuracy, so both are tried."""
    settings = [(k, True) for k in (250, 1000, 1900)]
    settings += [(250, False), (1000, False)] * (len(y) <= MAX_EXACT_MGCV_POINTS)
    for k, discrete in settings:
        options = {"k": k, "engine": "bam", "discrete": discrete, "threads": threads, "m": 0}
        predicted, seconds = rivals.mgcv(x, y, test, **options)
        yield Run("mgcv", f"bam, k = {k:,}" + ", discrete" * discrete, seconds, error(predicted))


def kriging(x, y, test, threads, error):
    if len(y) > MAX_KRIGED_POINTS:
        return
    for shape in (0.5, 1.5):
        seconds, (predicted, _) = best_of(lambda s=shape: rivals.vecchia(x, y, test, s, threads), 1)
        yield Run("GPBoost", f"Matérn {shape}", seconds, error(predicted))


METHODS = {
    "tsss": [no_settings, given_settings],
    "ducc0": [harmonics],
    "scipy": [sphere_splines, radial_basis],
    "mgcv": [mgcv],
    "gpboost": [kriging],
}
