import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from fuzzing import members, zipped
from helpers import assert_close, fit, noisy_data, random_points
from sklearn.model_selection import KFold

import tsss
from tsss import Domain, Mesh, SphericalSmoother

X, Y = noisy_data(600)
AT = random_points(60, 3)
MESH = Mesh.octahedron(1)
AXES, NORTH = (np.arange(5, 360, 10), np.arange(5, 90, 10)), np.ones((9, 36), dtype=bool)
SURFACE = Mesh.icosahedron(2)
VERSION_1 = Path(__file__).with_name("version1.tsss")


def version_1_model():
    """What VERSION_1 was saved from."""
    y = np.column_stack([Y, np.where(X[:, 0] > 0.8, np.nan, 300 + Y)])
    return fit(Mesh.octahedron(), X, y, degree=3, homogeneous=False, penalty=0.01)


OPTIONS = {
    "given": {"mesh": MESH, "degree": 3, "penalty": 0.01},
    "lists": {
        "mesh": MESH,
        "degree": range(4, 6),
        "penalty": np.logspace(-6, 1, 8),
        "cv": KFold(3),
    },
    "labels": {"mesh": MESH, "degree": np.int64(4), "cv": np.arange(600) % 4, "per_column": True},
    "grid": {"domain": Domain.from_mask(*AXES, NORTH)},
    "curvilinear": {"domain": Domain.from_mask(*np.meshgrid(*AXES), NORTH)},
    "polygon": {"domain": Domain.from_polygons(shapely.box(-90, -50, 120, 60))},
    "surface": {
        "domain": Domain.from_surface(
            SURFACE.vertices, SURFACE.triangles, SURFACE.vertices[:, 0] > 0
        )
    },
}


@pytest.mark.parametrize("name", OPTIONS)
def test_a_loaded_or_unpickled_model_is_the_same(tmp_path, name):
    y = np.column_stack([Y, np.where(X[:, 0] > 0.8, np.nan, Y**2)]) if name == "labels" else Y
    model = SphericalSmoother(**{"degree": 4, "outside": "ignore"} | OPTIONS[name]).fit(X, y)
    model.save(tmp_path / "model")
    for copy in (tsss.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict(AT, True), model.predict(AT, True))
        assert copy.summary() == model.summary()
        assert copy.selection_.tobytes() == model.selection_.tobytes()
        bands = [m.confidence_band(AT, simultaneous=True) for m in (copy, model)]
        assert_close(*bands, 1e-12)
        assert_close(*(m.bootstrap(X, y, 5).standard_error(AT) for m in (copy, model)), 1e-12)


def test_version_1_still_opens_and_streams():
    loaded, model = tsss.load(VERSION_1), version_1_model()
    assert_close(loaded.predict(AT), model.predict(AT), 1e-10)
    assert_close(loaded.predict(AT, True)[1], model.predict(AT, True)[1], 1e-6)
    assert (loaded.n_missing_, loaded.penalty_) == (model.n_missing_, 0.01)
    more = AT, np.column_stack([AT[:, 0], 300 + AT[:, 1]])
    assert_close(loaded.partial_fit(*more).predict(X), model.partial_fit(*more).predict(X), 1e-10)


def version_5_model():
    """What version5.tsss was saved from, with these rows."""
    rows = pd.DataFrame(X, columns=list("xyz")).assign(u=Y, side=np.where(X[:, 1] > Y, "a", "b"))
    counts = np.round(np.exp(np.column_stack([1 + Y + X[:, 0], 2 + X[:, 1] * X[:, 2]])))
    options = {"family": "poisson", "covariates": "u", "varying": "side", "fwhm": 90}
    return SphericalSmoother(Mesh.octahedron(), **options).fit(rows, counts), rows[:20]


@pytest.mark.filterwarnings("ignore:.*coarse")
def test_version_5_still_opens():
    loaded, (model, rows) = tsss.load(VERSION_1.with_name("version5.tsss")), version_5_model()
    assert_close(loaded.predict(rows, True), model.predict(rows, True), 1e-6)
    assert_close(loaded.coef_std_, model.coef_std_, 1e-6)
    assert list(loaded.coef_maps_) == ["side[b]"]


def version_2_data():
    """What version2.tsss was fitted to, on MESH at degree 4 with energy="auto"."""
    x, y = noisy_data(400, noise=0.0)
    y = y + np.abs(x[:, 0]) + 0.1 * np.exp(x[:, 2]) * np.cos(np.arange(400) ** 2)
    return np.tile(x, (2, 1)), np.tile(y, 2)


def test_version_2_still_opens():
    loaded = tsss.load(VERSION_1.with_name("version2.tsss"))
    again = fit(MESH, *version_2_data(), penalty=loaded.penalty_, energy=loaded.energy_)
    for with_noise in (False, True):
        assert_close(
            *(m.predict(AT, True, include_noise=with_noise) for m in (loaded, again)), 1e-6
        )
    assert "400 more rows were merged" in loaded.summary()
    assert np.ravel(loaded.predict(AT[:1], True, include_noise=True)) == pytest.approx(
        [0.82452706, 0.10905325]
    )


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"energy": None}, "does not account for"),
        ({"energy": {"kind": "other"}}, "kind"),
        ({"energy": {"kind": "derivatives", "replicate_share": 2, "is_guess": False}}, "no share"),
        ({"requested_energy": "hessian"}, "requested_energy"),
        ({"redundancy": 0.5}, "redundancy"),
        ({"merged_rows": -1}, "merged_rows"),
    ],
    ids=str,
)
def test_a_damaged_version_2_header(tmp_path, change, fault):
    content = members(VERSION_1.with_name("version2.tsss"))
    content["header.json"] = json.dumps(json.loads(content["header.json"]) | change)
    (tmp_path / "model").write_bytes(zipped(content))
    with pytest.raises(ValueError, match=fault):
        tsss.load(tmp_path / "model")


def test_damaged_foreign_and_newer_files(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "bad.npz"
    for damaged in (
        b"",
        whole[:3],
        whole[:500],
        whole[:-1],
        whole[:4000] + bytes(50) + whole[4050:],
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            tsss.load(path)
    for write in (lambda: np.savez(path, a=1), lambda: path.write_bytes(pickle.dumps(1))):
        write()
        with pytest.raises(ValueError, match="not a tsss model"):
            tsss.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "tsss model", "version": 6}))
    with pytest.raises(ValueError, match=r"version 6.*newer.*upgrade"):
        tsss.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("no space left")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="no space"):
        version_1_model().save(tmp_path / "model")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("model", "old")]


# Whatever a pickle names must keep its place in every later release.
PICKLED_NAMES = {
    "tsss._store.pickles.decode_bootstrap",
    "tsss._store.pickles.decode_energies",
    "tsss._store.pickles.decode_energy",
    "tsss._store.pickles.decode_map",
    "tsss._util.messages.Text",
    "tsss.domain.Domain",
    "tsss.domain.grids.CurvilinearGrid",
    "tsss.domain.grids.RegularGrid",
    "tsss.domain.polygons.Polygons",
    "tsss.domain.surface.Surface",
    "tsss.mesh.trusted_mesh",
    "tsss.smoother.SphericalSmoother",
    "tsss.space.SplineSpace",
    "tsss.spline.trusted_spline",
}


class NameRecorder(pickle.Unpickler):
    def find_class(self, module, name):
        self.names.add(f"{module}.{name}")
        return super().find_class(module, name)


def test_pickles_name_only_what_will_stay():
    model = fit(MESH, X, Y)
    domains = [options["domain"] for options in OPTIONS.values() if "domain" in options]
    stream = SphericalSmoother(MESH, cv=3).partial_fit(X, Y)
    learned = SphericalSmoother(MESH, energy="auto").fit(X, Y)
    rows = np.column_stack([X, np.cos(np.arange(len(X)))])
    trend = SphericalSmoother(MESH, varying=3).fit(rows, Y + rows[:, 3] * X[:, 0])
    things = (
        (trend, trend.energy_, trend.coef_maps_, fit(MESH, X, Y, bounds=(0, None))),
        (learned, learned.energy_),
        SphericalSmoother(fwhm=40).fit(X, Y),
        model,
        stream,
        model.spline_,
        model.bootstrap(X, Y, 2),
        model.summary(),
        domains,
    )
    recorder = NameRecorder(io.BytesIO(pickle.dumps(things)))
    recorder.names = set()
    recorder.load()
    assert {name for name in recorder.names if name.startswith("tsss")} == PICKLED_NAMES


def test_arguments_that_change_after_the_fit_do_not_spoil_what_is_stored(tmp_path):
    penalty, degrees = np.array(0.1), [4]
    model = fit(MESH, X, Y, penalty=penalty, degree=degrees, homogeneous=True)
    penalty *= 10
    degrees.clear()
    model.save(tmp_path / "model")
    for copy in (tsss.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert (copy.penalty_, copy.degree_) == (0.1, 4)
