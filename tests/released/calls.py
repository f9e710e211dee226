"""A call of every public function, argument and flag. Each gives a dict of results.

Results whose names end in "~" come from a factor alone, so they hold fewer digits.
"""

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path

import dask.array as da
import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from sklearn.model_selection import KFold

import tsss
from tsss import Mesh, SphericalSmoother, Spline, SplineSpace
from tsss.cli import main

from . import inputs
from .inputs import AT, COLUMNS, W, X, Y

COARSE, FINE = Mesh.octahedron(1), Mesh.icosahedron(1)
GIVEN = {"degree": 4, "penalty": 0.01}


def model_results(model):
    fit, error = model.predict(AT, return_std=True)
    table, summary = model.selection_, model.summary().splitlines()  # Widths came later.
    results = {
        "fit": fit,
        "error~": error,
        "space": [model.mesh_.n_triangles, model.degree_, model.spline_.space.homogeneous],
        "penalty": model.penalty_,
        "edf~": model.edf_,
        "sigma~": model.sigma_,
        "missing": model.n_missing_,
        "summary": [line.strip().split("  ")[0] for line in summary if "fwhm" not in line.lower()],
    }
    for name in table.dtype.names:
        results[f"selection {name}" + "~" * (name in ("edf", "score"))] = table[name]
    return results


def bootstrap_results(replicates):
    return {"replicates": replicates.n_boot, "spread": replicates.standard_error(AT)}


def spline_results(spline):
    return {
        "values": spline(AT),
        "gradient": spline.gradient(AT),
        "totals": [spline.integral(), spline.energy()],
        "coefficients": spline.coefficients[::7],
        "offset": spline.offset,
    }


def mesh_results(mesh):
    triangle, barycentric = mesh.locate(AT)
    return {
        "size": [mesh.n_triangles, mesh.area],
        "vertices": mesh.vertices[::5],
        "triangles": mesh.triangles[::5],
        "triangle": triangle,
        "barycentric": barycentric,
    }


def space_results(space):
    matrices = space.design_matrix(AT), space.energy_matrix(), space.smoothness_matrix()
    c = inputs.noise(matrices[0].shape[1])
    products = {name: matrix @ c for name, matrix in zip("BPM", matrices, strict=True)}
    return products | {
        "space": [space.degree, space.smoothness, space.homogeneous, space.dimension]
    }


def domain_results(domain):
    return {"inside": domain.contains(X)} | mesh_results(domain.triangulate(35))


def coordinates():
    xyz = tsss.from_lonlat(*AT.T)
    return {
        "lonlat": xyz,
        "spherical": tsss.from_spherical(np.radians(90 - AT[:, 1]), np.radians(AT[:, 0])),
        "back": tsss.to_lonlat(6371 * xyz),
    }


def installation():
    with contextlib.redirect_stdout(io.StringIO()) as text:
        tsss.show_config()
    return {
        "header": Path(tsss.get_include(), "tsss", "spline.hpp").is_file(),
        "config": [word in text.getvalue() for word in (tsss.__version__, "SIMD", "solver")],
    }


def fitted(options, y=Y, weights=None):
    return model_results(SphericalSmoother(**options).fit(X, y, weights))


def uncertainty():
    model = SphericalSmoother(COARSE, **GIVEN).set_params(random_state=3).fit(X, COLUMNS, W)
    replicates = model.bootstrap(X, COLUMNS, n_boot=30, random_state=2, sample_weight=W)
    return bootstrap_results(replicates) | {
        "score": model.score(X, COLUMNS, sample_weight=W),
        "band~": model.confidence_band(AT, level=0.9),
        "parameters": [model.get_params(deep=True)[name] for name in ("degree", "random_state")],
    }


def drawn_bands():
    """These pass NumPy's normal draws through a sparse factor, which has no freedom of basis."""
    model = SphericalSmoother(FINE, **GIVEN).fit(X, Y)
    replicates = model.bootstrap(X, Y, 40)
    return {
        "posterior~": model.confidence_band(AT, 0.9, simultaneous=True),
        "bootstrap draws": replicates.band(AT, level=0.9),
        "simultaneous draws": replicates.band(AT, simultaneous=True),
    }


def stream():
    model = SphericalSmoother(COARSE, degree=[3, 4], criterion="cv")
    for rows in (slice(250), slice(250, None)):
        model.partial_fit(X[rows], Y[rows], sample_weight=W[rows])
    return model_results(model)


def lazy():
    model = SphericalSmoother(COARSE, degree=4).fit(da.from_array(X, 300), da.from_array(Y, 200))
    return model_results(model) | {"lazy": model.predict(da.from_array(AT, 15)).compute()}


def grid(**options):
    result = tsss.smooth_grid(options.pop("field", inputs.field()), **options)
    return {name + "~" * ("error" in name): v.values[..., ::3] for name, v in result.items()}


def surface(**options):
    sphere = inputs.SPHERE.vertices, inputs.SPHERE.triangles
    fit, error = tsss.smooth_surface(sphere, inputs.ON_SPHERE, return_std=True, **options)
    return {"fit": fit, "error~": error}


def plots():
    model, box = SphericalSmoother(COARSE, degree=4).fit(X, COLUMNS), (0, 90, -20, 40)
    ax = [Figure().add_subplot() for _ in range(5)]
    tsss.plot.fit(model, ax[0], extent=box, column=1, cmap="gray")
    tsss.plot.standard_error(model, ax[1], extent=box, column=2)
    tsss.plot.residual(model, X, COLUMNS, ax[2], extent=box, column=1, s=2)
    tsss.plot.mesh(COARSE, ax[3], extent=box)
    tsss.plot.selection(model, ax[4], column=0)
    fit, error, residual = (np.ravel(a.collections[0].get_array()) for a in ax[:3])
    return {
        "fit": fit[::9973],
        "error~": error[::9973],
        "residual": residual[::9],
        "mesh": ax[3].collections[0].get_segments()[::9],
        "selection~": ax[4].lines[0].get_xydata(),
    }


def command(*lines):
    """Runs the lines, and gives the names of the new files and the numbers in the last output."""
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        inputs.write_files(Path())
        before = set(Path().iterdir())
        for line in lines:
            assert main(line.split()) == 0
        results = {"files": sorted(path.name for path in set(Path().iterdir()) - before)}
        output = line.split()[-1]
        if output.endswith("csv"):
            numbers = pd.read_csv(output).select_dtypes("number")
        elif output.endswith("nc"):
            numbers = xr.load_dataset(output)
        else:
            numbers = {"single~": nib.load(output).agg_data()}
    for name, values in numbers.items():
        results[name + "~" * ("error" in name)] = np.ravel(values)[::11]
    return results


SETTINGS = {
    "nothing": {},
    "given": {"mesh": COARSE} | GIVEN,
    "sparse": {"mesh": FINE, "n_threads": 2, "progress": True} | GIVEN,
    "literal": {"mesh": COARSE, "degree": 3, "penalty": 0.1, "center": False},
    "direct sum": {"mesh": COARSE, "degree": 3, "homogeneous": False},
    "degree chosen": {"mesh": COARSE},
    "kinks": {"mesh": FINE, "degree": 3, "smoothness": 0},
    "curvature": {"mesh": FINE, "degree": 6, "smoothness": 2, "penalty": 1e-3},
    "candidates": {"mesh": COARSE, "degree": [4, 5], "penalty": [1e-5, 1e-2, 10]},
    "gcv": {"mesh": FINE, "degree": 4, "criterion": "gcv"},
    "reml": {"mesh": FINE, "degree": 3, "criterion": "reml"},
    "reml candidates": {
        "mesh": COARSE,
        "degree": 4,
        "criterion": "reml",
        "penalty": [1e-5, 0.01, 9],
    },
    "dealt folds": {"mesh": COARSE, "degree": 4, "cv": 4, "random_state": 7},
    "labels": {"mesh": COARSE, "degree": 4, "cv": np.arange(len(X)) % 3},
    "splitter": {"mesh": COARSE, "degree": 4, "cv": KFold(3)},
    "ignore": {"mesh": FINE.subset(range(60)), "outside": "ignore"} | GIVEN,
    "mesh by folds": {"degree": 4, "criterion": "cv"},
    "mesh at a penalty": GIVEN,
}
MESHES = {
    "octahedron": lambda: Mesh.octahedron(level=1).refine(times=1),
    "icosahedron": lambda: Mesh.icosahedron(level=2).covering(X[:200]),
    "delaunay": lambda: Mesh.from_vertices(inputs.scatter(30)),
    "arrays": lambda: Mesh(FINE.vertices, FINE.triangles[:, ::-1]).subset(np.arange(80) % 3 > 0),
}
FIXED = "--resolution 35 --degree 4 --penalty 0.01"
COMMANDS = {
    "table": ["smooth plain.csv --se --plot map.png -o out.csv"],
    "named": [f"smooth odd.csv --lon a --lat b --value t --encoding cp1252 {FIXED} -o out.csv"],
    "predict table": [
        f"smooth plain.csv --domain ring.json --save m {FIXED} -o first.csv",
        "predict m odd.csv --lon a --lat b --encoding cp1252 --output out.csv",
    ],
    "netcdf": [f"smooth field.nc --value sst --mask mask.nc --se {FIXED} -o out.nc"],
    "predict grid": [
        f"smooth field.nc --save m {FIXED} -o first.nc",
        "predict m mask.nc -o out.nc",
    ],
    "gifti": [
        f"smooth map.func.gii --sphere sphere.surf.gii --mask roi.shape.gii --se {FIXED} "
        "-o out.func.gii"
    ],
}


def on_domain(kind):
    return fitted({"domain": inputs.domains()[kind], "outside": "ignore", "degree": 4})


CALLS = {
    "coordinates": coordinates,
    "installation": installation,
    "space": lambda: space_results(SplineSpace(COARSE, 4, smoothness=2)),
    "summed space": lambda: space_results(SplineSpace(COARSE, degree=3, homogeneous=False)),
    "spline": lambda: spline_results(Spline(SplineSpace(COARSE, 2), inputs.noise(192))),
    "fitted spline": lambda: spline_results(SphericalSmoother(FINE, **GIVEN).fit(X, Y).spline_),
    "weights": partial(fitted, {"mesh": COARSE, "degree": 4}, Y, W),
    "columns": partial(fitted, {"mesh": COARSE, "degree": 4}, COLUMNS),
    "per column": partial(fitted, {"mesh": COARSE, "degree": 4, "per_column": True}, COLUMNS),
    "few points": lambda: model_results(SphericalSmoother().fit(X[::7], Y[::7])),
    "uncertainty": uncertainty,
    "drawn bands": drawn_bands,
    "stream": stream,
    "dask": lazy,
    "grid": partial(grid, return_std=True),
    "grid with a mask": partial(grid, mask=np.ones(inputs.SEA.shape), resolution=35, **GIVEN),
    "grid onto": lambda: grid(
        field=inputs.field().rename(lon="u", lat="v"),
        lon="u",
        lat="v",
        onto=(np.arange(0, 360, 25), np.arange(-80, 81, 20)),
        resolution=35,
        degree=4,
    ),
    "surface": partial(surface, degree=4),
    "surface with a mask": partial(surface, mask=inputs.CORTEX, resolution=35, **GIVEN),
    "plots": plots,
}
CALLS |= {f"fit {name}": partial(fitted, options) for name, options in SETTINGS.items()}
CALLS |= {f"mesh {name}": lambda make=make: mesh_results(make()) for name, make in MESHES.items()}
CALLS |= {f"command {name}": partial(command, *lines) for name, lines in COMMANDS.items()}
for kind in ("regular", "curvilinear", "polygons", "surface"):
    CALLS[f"domain {kind}"] = lambda kind=kind: domain_results(inputs.domains()[kind])
    CALLS[f"fit on {kind}"] = partial(on_domain, kind)
