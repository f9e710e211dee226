"""A damaged model or table gives a clear error or the right result, and never anything else."""

import io
import json
import tracemalloc
from functools import partial
from itertools import permutations

import numpy as np
import pytest
from fuzzing import check_model, check_table, members, zipped
from helpers import fit, noisy_data
from released.record import STORED

import tsss

X, Y = noisy_data(300)
SECOND = STORED.parent / "second" / "stored"
FAMILIES = ("student", "poisson", "negative_binomial", "binomial", "gamma")


def changed(tmp_path, source, name, change):
    """The path of a copy in which one array, or the header, is changed."""
    content = members(source)
    if name == "header":
        content["header.json"] = json.dumps(change(json.loads(content["header.json"]))).encode()
    else:
        result, raw = change(np.load(io.BytesIO(content[f"{name}.npy"]))), io.BytesIO()
        raw.write(result) if isinstance(result, bytes) else np.save(raw, result)
        content[f"{name}.npy"] = raw.getvalue()
    (tmp_path / "changed").write_bytes(zipped(content))
    return tmp_path / "changed"


def promise(count):
    raw = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        raw, {"descr": "<f8", "fortran_order": False, "shape": (count,)}
    )
    return raw.getvalue()


def spoiled(array, value):
    array.flat[array.size // 2] = value
    return array


@pytest.mark.extension
@pytest.mark.parametrize(
    ("model", "name", "change"),
    [
        ("given", "triangles", lambda t: t[:, ::-1]),
        ("given", "triangles", lambda t: np.roll(t, 1, axis=1)),
        ("given", "triangles", lambda t: t[::-1]),
        ("given", "triangles", lambda t: spoiled(t, 10**6)),
        ("given", "triangles", lambda t: t.astype(np.int64) + 2**32),
        ("given", "vertices", lambda v: 2 * v),
        ("given", "vertices", lambda v: spoiled(v, np.nan)),
        ("given", "coefficients", lambda c: 2 * c),
        ("given", "coefficients", lambda c: c[:, 1:]),
        ("given", "coefficients", lambda c: c.astype(np.float16)),
        ("given", "offset", lambda o: o + 1),
        ("given", "variance", lambda v: 4 * v),
        ("given", "penalty", lambda p: -p),
        ("given", "edf", lambda e: e + 1e3),
        ("given", "rss", lambda r: -r),
        ("given", "rss", lambda _: promise(10**12)),
        ("given", "penalty", lambda _: promise(10**9)),
        ("given", "selection", lambda s: s[:0]),
        ("given", "sums0/design", lambda d: d[:, :5]),
        ("given", "sums0/design", lambda d: -d),
        ("given", "sums0/columns", lambda c: c + 1),
        ("given", "sums0/shift", lambda s: s + 1),
        ("given", "header", lambda h: h | {"space": [5, 1, True]}),
        ("given", "header", lambda h: h | {"sums": []}),
        ("given", "header", lambda h: h | {"center": False}),
        ("given", "header", lambda h: h | {"version": "1"}),
        ("given", "header", lambda h: h | {"domain": "polygons"}),
        ("automatic", "rss", lambda r: 1e9 * r),
        ("columns", "header", lambda h: h | {"flat": True}),
        ("polygons", "header", lambda h: h | {"domain": None}),
        ("polygons", "domain/wkb", lambda b: b[:30]),
        ("polygons", "domain/wkb", lambda b: np.r_[b[:5], [255] * 4, b[9:]].astype(np.uint8)),
        ("regular", "domain/mask", lambda m: m[1:]),
        ("regular", "domain/lon", lambda x: spoiled(x, np.inf)),
        ("curvilinear", "domain/lat", lambda y: y[:, 1:]),
        ("surface", "domain/triangles", lambda t: spoiled(t, -7)),
        ("surface", "domain/vertices", lambda v: spoiled(v, np.nan)),
        ("surface", "domain/mask", lambda m: m[:-1]),
    ],
)
def test_members_that_do_not_agree_are_refused_with_little_memory(tmp_path, model, name, change):
    """The release's files have no checksums in their header, so only their content can tell."""
    path = changed(tmp_path, STORED / f"{model}.tsss", name, change)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            tsss.load(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_the_least_change_of_an_array_is_found_by_its_checksum(tmp_path):
    fit(tsss.Mesh.octahedron(), X, Y).save(tmp_path / "model")
    path = changed(tmp_path, tmp_path / "model", "variance", lambda v: np.nextafter(v, 0))
    with pytest.raises(ValueError, match="variance is not the array that was saved"):
        tsss.load(path)


def test_any_edit_of_the_header_is_found_by_its_seal(tmp_path):
    fit(tsss.Mesh.octahedron(), X, np.exp(Y), family="gamma").save(tmp_path / "model")
    assert tsss.load(changed(tmp_path, tmp_path / "model", "header", dict)).family == "gamma"
    for old, new in [('"gamma"', '"student"'), ("true", "false"), ('"seal"', '"other"')]:
        edit = partial(lambda a, b, h: json.loads(json.dumps(h).replace(a, b)), old, new)
        with pytest.raises(ValueError, match="damaged"):
            tsss.load(changed(tmp_path, tmp_path / "model", "header", edit))


@pytest.mark.parametrize(("old", "new"), list(permutations(FAMILIES, 2)))
def test_another_family_in_a_header_without_a_seal(tmp_path, old, new):
    def edit(header):
        return json.loads(json.dumps(header).replace(f'"{old}"', f'"{new}"'))

    with pytest.raises(ValueError, match="damaged"):
        tsss.load(changed(tmp_path, SECOND / f"{old}.tsss", "header", edit))


def test_a_redundancy_that_no_learned_energy_has(tmp_path):
    path = changed(tmp_path, SECOND / "matern.tsss", "header", lambda h: h | {"redundancy": 2.0})
    with pytest.raises(ValueError, match="redundancy"):
        tsss.load(path)


@pytest.mark.extension
@pytest.mark.parametrize("first", range(0, 300, 100))
def test_fuzzed_models(tmp_path, first):
    outcomes = [check_model(seed, tmp_path) for seed in range(first, first + 100)]
    assert set(outcomes) == {"refused", "opened"}


def test_fuzzed_tables(tmp_path):
    assert {check_table(seed, tmp_path) for seed in range(500)} == {"refused", "opened"}
