"""Each class is one stage. TSSS_QUICK keeps only the first value of each parameter."""

import os
import warnings

import numpy as np
import xarray

import tsss
from tsss._data.rows import as_data
from tsss._model.accumulation import accumulate
from tsss._model.discretisation import Discretisation
from tsss._model.equations import NormalEquations
from tsss._model.model import Model
from tsss._util.threads import thread_count

VALUES = {
    "points": [10**4, 10**5, 10**6],
    "triangles": [320, 5120],
    "degree": [3, 5],
    "solver": ["frontal", "cholmod", "scipy"],
    "threads": [1, 2],
    "large": [20_480, 327_680],
    "frames": [12, 120],
    "space": ["d = 3, r = 0", "d = 5, r = 1"],
    "criterion": ["auto", "cv", "gcv", "reml"],
    "resolution": [8, 4, 2],
}


class _Stage:
    param_names = ("points", "triangles", "degree")
    timeout = 600

    def __init_subclass__(cls):
        cls.params = [
            VALUES[name][: 1 if os.environ.get("TSSS_QUICK") else None] for name in cls.param_names
        ]

    def setup(self, *values):
        warnings.simplefilter("ignore", UserWarning)
        vars(self).update(points=10**5, triangles=320, degree=4, criterion="auto", solver="auto")
        vars(self).update(zip(self.param_names, values, strict=True))
        rng = np.random.default_rng(0)
        self.x = rng.normal(size=(self.points, 3))
        self.x /= np.linalg.norm(self.x, axis=1, keepdims=True)
        self.y = np.sin(9 * self.x).sum(axis=1) + rng.normal(size=self.points)
        self.mesh = tsss.Mesh.icosahedron(round(np.log(self.triangles / 20) / np.log(4)))
        self.space = tsss.SplineSpace(self.mesh, self.degree)
        self.prepare()

    def prepare(self):
        self.mesh.locate(self.x[:1])

    def fit(self, penalty=1e-3):
        mesh = tsss.Mesh(self.mesh.vertices, self.mesh.triangles)
        options = {"degree": self.degree, "penalty": penalty, "criterion": self.criterion}
        return tsss.SphericalSmoother(mesh, **options).fit(self.x, self.y)

    def equations(self):
        threads, model = thread_count(), Model(center=True, solver=self.solver)
        space = tsss.SplineSpace(self.mesh, self.degree)
        sums = accumulate(space, as_data(self.x, self.y, None, threads), 1, threads)[0]
        return NormalEquations(Discretisation(model, space, threads), sums)

    def time_run(self, *_):
        self.run()

    def peakmem_run(self, *_):
        self.run()


class Location(_Stage):
    param_names = ("points", "triangles")

    def run(self):
        self.mesh.locate(self.x)


class Evaluation(_Stage):
    def prepare(self):
        self.spline = self.fit().spline_

    def run(self):
        self.spline(self.x)


class EnergyQuadrature(_Stage):
    param_names = ("triangles", "degree")

    def run(self):
        self.space.energy_matrix()


class Assembly(_Stage):
    def run(self):
        return self.equations().gram


class Factorisation(_Stage):
    param_names = ("triangles", "degree", "solver")

    def prepare(self):
        self.prepared = self.equations().solver
        try:
            self.run()
        except ImportError:
            raise NotImplementedError("asv skips what is not installed") from None

    def run(self):
        self.prepared.factor(1e-3)


class Fit(_Stage):
    def run(self):
        self.fit()


class Selection(_Stage):
    param_names = ("triangles", "degree", "criterion")

    def run(self):
        self.fit("auto")


class Bootstrap(_Stage):
    def prepare(self):
        self.model = self.fit()

    def run(self):
        self.model.bootstrap(self.x, self.y)


class Triangulation(_Stage):
    param_names = ("resolution",)

    def prepare(self):
        lon, lat = np.arange(0.25, 360, 0.5), np.arange(-89.75, 90, 0.5)
        relief = np.sin(7 * tsss.from_lonlat(*np.meshgrid(lon, lat))).sum(axis=-1)
        self.domain = tsss.Domain.from_mask(lon, lat, relief < 0.7)

    def run(self):
        self.domain.triangulate(self.resolution)


class Prediction(_Stage):
    def prepare(self):
        self.model = self.fit()
        self.run()

    def run(self):
        self.model.predict(self.x, return_std=True)


class Pass(_Stage):
    def run(self):
        accumulate(self.space, as_data(self.x, self.y, None, 1), 1, 1)


class NoSettings(_Stage):
    """A detailed field, with its standard errors."""

    param_names = ("points", "threads")

    def prepare(self):
        self.y = 0.1 * self.y + sum(np.sin(k * self.x).prod(axis=1) / k**0.5 for k in (20, 50, 120))

    def run(self):
        model = tsss.SphericalSmoother(n_threads=self.threads).fit(self.x, self.y)
        model.predict(self.x[:1000], return_std=True)


class Cortex(_Stage):
    """Few points to each unknown, as on a cortex."""

    param_names = ("space", "threads")

    def setup(self, space, threads):
        self.x = tsss.Mesh.icosahedron(6).vertices
        self.y, self.mesh = np.sin(40 * self.x).sum(axis=1), tsss.Mesh.icosahedron(4)
        self.options = {"degree": int(space[4]), "smoothness": int(space[-1]), "n_threads": threads}

    def run(self):
        mesh = tsss.Mesh(self.mesh.vertices, self.mesh.triangles)
        tsss.SphericalSmoother(mesh, penalty=3e-6, **self.options).fit(self.x, self.y)


class Parts(_Stage):
    param_names = ("large", "threads")

    def prepare(self):
        self.mesh = tsss.Mesh.icosahedron(round(np.log(self.large / 20) / np.log(4)))

    def run(self):
        options = {"degree": 4, "penalty": 1e-5, "solver": "parts", "n_threads": self.threads}
        tsss.SphericalSmoother(self.mesh, **options).fit(self.x, self.y)


class ChangingMasks(_Stage):
    """A grid with an edge of ice that moves."""

    param_names = ("frames",)

    def prepare(self):
        lon, lat, time = np.arange(1, 360, 2), np.arange(-89, 90, 2), np.arange(self.frames)
        values = np.sin(20 * tsss.from_lonlat(*np.meshgrid(lon, lat))).sum(axis=-1)
        values = values + 0.2 * np.random.default_rng(0).normal(size=(self.frames, *values.shape))
        field = xarray.DataArray(values, {"time": time, "lat": lat, "lon": lon})
        self.field = field.where(field.lat < 50 + 2 * (field.time % 12))

    def run(self):
        tsss.smooth_grid(self.field)


class LazyGrid(ChangingMasks):
    def run(self):
        tsss.smooth_grid(self.field.chunk(time=1)).fit.mean("time").compute()
