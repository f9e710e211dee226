"""The docstrings are complete, and their examples and the manual's snippets run."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import signal
from numpydoc.validate import validate

import tsss
from tsss._posterior.bootstrap import Bootstrap
from tsss._select.penalty import path
from tsss._solve import iteration, sparse
from tsss.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {
    p.name: p.read_text(encoding="utf-8") for p in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
SNIPPETS = {
    name: re.findall(r"```(python|sh)\n(.*?)```", text, re.S) for name, text in PAGES.items()
}

PUBLIC = {f"tsss.{name}": getattr(tsss, name) for name in tsss.__all__ if name != "plot"}
PUBLIC |= {f"tsss.plot.{name}": getattr(tsss.plot, name) for name in tsss.plot.__all__}
PUBLIC["tsss.bootstrap.Bootstrap"] = Bootstrap
MEMBERS = [
    f"{name}.{member}"
    for name, owner in PUBLIC.items()
    if inspect.isclass(owner)
    for member in dir(owner)
    if not member.startswith("_")
]
# The summary starts on the first line, a lone result may be named, and the rest is optional.
HOUSE_STYLE = {"GL01", "RT02", "ES01", "SA01", "EX01"}


pytestmark = pytest.mark.usefixtures("in_scratch_folder")


def test_public_names_have_complete_docstrings():
    errors = [(name, *error) for name in [*PUBLIC, *MEMBERS] for error in validate(name)["errors"]]
    assert [error for error in errors if error[1] not in HOUSE_STYLE] == []


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r":: ([\w.]+)", PAGES["api.md"]))
    assert listed == {f"tsss.{name}" for name in tsss.__all__} | {"tsss.bootstrap.Bootstrap"}


@pytest.mark.filterwarnings("ignore:the best penalty")
def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name, thing in PUBLIC.items():
        tests = doctest.DocTestFinder().find(thing, name, globs={"tsss": tsss, "np": np})
        results = [runner.run(test) for test in tests]
        assert sum(result.failed for result in results) == 0
        plt.close("all")
        assert sum(result.attempted for result in results) or name.count(".") > 1, name


def write_cortex():
    sphere = tsss.Mesh.icosahedron(1)
    arrays = [
        nib.gifti.GiftiDataArray(100 * sphere.vertices, "pointset", "float32"),
        nib.gifti.GiftiDataArray(sphere.triangles, "triangle", "int32"),
    ]
    for side in "LR":
        nib.GiftiImage(darrays=arrays).to_filename(f"{side}.sphere.surf.gii")
    values = np.random.default_rng(0).normal(sphere.vertices[:, 0], 0.1).astype(np.float32)
    nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(values)]).to_filename("zstat.func.gii")
    left, right = (
        nib.cifti2.BrainModelAxis.from_surface(np.arange(42), 42, f"cortex_{side}")
        for side in ("left", "right")
    )
    axes = nib.cifti2.SeriesAxis(0, 1, 2), left + right
    nib.Cifti2Image(np.tile(values, (2, 2)), axes).to_filename("run.dtseries.nii")


def what_the_reader_has():
    """Writes the files that the snippets name, and returns their variables."""

    lon, lat = np.arange(2, 40, 4.0), np.arange(2, 24, 4.0)
    grid = np.stack(np.meshgrid(lon, lat), axis=-1)
    sst = signal(tsss.from_lonlat(*grid.reshape(-1, 2).T)).reshape(grid.shape[:2])
    sst += np.random.default_rng(0).normal(0, 0.05, sst.shape)
    sst[:2, :3] = np.nan
    dataset = xr.Dataset({"sst": (("lat", "lon"), sst)}, {"lon": lon, "lat": lat})
    dataset.to_netcdf("sst.nc")
    X, y = grid[np.isfinite(sst)], sst[np.isfinite(sst)]
    table = pd.DataFrame({"lon": X[:, 0], "lat": X[:, 1], "temp": y})
    table, rng = pd.concat([table] * 4, ignore_index=True), np.random.default_rng(0)
    table[["lon", "lat"]] += rng.uniform(-1, 1, (len(table), 2))
    table["km"], table["year"] = rng.uniform([0, 1990], [2, 2020], (len(table), 2)).T
    table["soil"] = rng.choice(["clay", "sand"], len(table))
    table["temp"] += rng.normal(0, 0.1, len(table))
    table["rain"] = np.exp(table.temp + table.km) * rng.gamma(50, 0.02, len(table))
    for name in ("floats.csv", "stations.csv"):
        table.to_csv(name, index=False)
    write_cortex()
    variables = {"X": X, "y": y, "X_new": X[:9], "chunks": [(X[::2], y[::2]), (X[1::2], y[1::2])]}
    variables["stations"] = table
    return variables | {"lon": lon, "lat": lat, "sst": sst, "dataset": dataset, "tsss": tsss}


@pytest.mark.parametrize(
    "page", [name for name, text in PAGES.items() if re.search("```python|```sh\ntsss", text)]
)
@pytest.mark.filterwarnings("ignore:the best penalty")
def test_snippets(page):
    variables = what_the_reader_has()
    for language, code in SNIPPETS[page]:
        if language == "python":
            exec(code, variables)
        for line in re.findall(r"^tsss (.*)", code, re.M) if language == "sh" else []:
            assert main(shlex.split(line, comments=True)) == 0
    model = variables.get("model") or tsss.load("model.tsss")
    assert np.isfinite(model.predict(variables["X"])).all()


def test_the_stated_stopping_rules_are_those_used():
    table = PAGES["method.md"].split("| Check | Limit |")[1].split("\n\n")[0]
    assert [float(limit) for limit in re.findall(r"\| (1e-\d+) \|", table)] == [
        sparse.JUMP_TOLERANCE,
        iteration.TOLERANCE,
        iteration.FASTEST_RATE,
        iteration.ROUNDING_FLOOR,
        iteration.LOOSE_FLOOR,
        path.SCORE_TOLERANCE,
    ]
