"""Seeded damage to models and tables. To fuzz for longer: python tests/fuzzing.py SECONDS."""

import io
import json
import random
import sys
import tempfile
import time
import warnings
import zipfile
from collections import Counter
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

import tsss
from tsss.io.table import read_table, write_table

FOLDER = Path(__file__).parent
MODELS = sorted([*FOLDER.glob("released/**/*.tsss"), *FOLDER.glob("version[2-9].tsss")])
AT = np.random.default_rng(0).uniform([-180, -90], [180, 90], (50, 2))
NUMBERS = [0, -1, 1, 2, 9, 2**31 - 1, -(2**31), 1e300, -1e300, 1e-300, np.nan, np.inf]
JSON_VALUES = [*NUMBERS, None, True, False, "", "auto", "cv", [], [1], [[2]], {}, 10**30]
TABLE = "Title\nid,Lon (°E),lat,temp\n" + "".join(
    f"s{i},{9.5 * i},{4 - i}.25,{i}e-1\n" for i in range(9)
)
PIECES = [
    *",;\t| \"\n\r#-+.'°−eENW\x00\ufeff²٣",
    "1e999",
    "nan",
    "inf",
    "9" * 400,
    "lon",
    "Total",
    '""',
]


@cache
def _members(path, _):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def members(path):
    return dict(_members(path, path.stat().st_mtime_ns))


def zipped(content):
    raw = io.BytesIO()
    with zipfile.ZipFile(raw, "w") as archive:
        for name, data in content.items():
            archive.writestr(name, data)
    return raw.getvalue()


def _damage_bytes(raw, rng, within=None):
    raw = bytearray(raw)
    for _ in range(rng.choice([1, 1, 4])):
        raw[rng.randrange(min(within or len(raw), len(raw)))] = rng.randrange(256)
    return bytes(raw)


def _damage_array(raw, rng):
    array, out = np.load(io.BytesIO(raw)), io.BytesIO()
    if not (array.ndim and array.size):
        return b""
    own = array[rng.choice(array.dtype.names)] if array.dtype.names else array
    axis, kind = rng.randrange(array.ndim), rng.randrange(7)
    if kind < 3:
        where = slice(None) if kind == 0 else rng.randrange(own.size)
        own.flat[where] = np.array(rng.choice(NUMBERS)).astype(own.dtype)
    elif kind == 3:
        array = array.take(range(rng.randrange(array.shape[axis])), axis)
    elif kind == 4:
        array = rng.choice([np.flip(array, axis), np.roll(array, 1, axis), array.repeat(2, axis)])
    elif kind == 5:
        array = rng.choice([array.T, array[None], array.ravel(), array[0]])
    else:
        array = own.astype(rng.choice(["f4", ">f8", ">i4", "i8", "u1", "u8", "?", "c16", "U3"]))
    np.save(out, array)
    return out.getvalue()


def _damage_json(value, rng):
    if isinstance(value, dict | list) and value and rng.random() < 0.9:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        if rng.random() < 0.1:
            del value[key]
        else:
            value[key] = _damage_json(value[key], rng)
        return value
    return rng.choice(JSON_VALUES)


def damaged_model(rng):
    path, kind = rng.choice(MODELS), rng.randrange(10)
    content = members(path)
    name = rng.choice(sorted(set(content) - {"header.json"}))
    if kind == 0:
        return _damage_bytes(path.read_bytes()[::-1], rng, 1500)[::-1]  # The zip's directory.
    if kind == 1:
        content[name] = _damage_bytes(content[name], rng, rng.choice([128, None]))
    elif kind == 2:
        content[name] = members(rng.choice(MODELS)).get(name, b"")
    elif kind < 5:
        content["header.json"] = json.dumps(_damage_json(json.loads(content["header.json"]), rng))
    else:
        content[name] = _damage_array(content[name], rng)
    return zipped(content)


def rows_for(model):
    """AT, with a value in each of the columns that its terms need."""
    layout = model._state.fitted.layout
    if not layout.terms:
        return AT
    names = list(getattr(model, "feature_names_in_", range(model.n_features_in_)))
    table = pd.DataFrame(0.5, range(len(AT)), names)
    for key, levels in zip(
        layout.terms.varying + layout.terms.covariates, layout.levels, strict=True
    ):
        if levels:
            table[key if isinstance(key, str) else names[key]] = levels[0][1]
    return table if hasattr(model, "feature_names_in_") else table.to_numpy()


def check_model(seed, folder):
    """A model that opens must work. It may only say that it cannot be solved again."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (folder / "model").write_bytes(damaged_model(random.Random(seed)))
        try:
            model = tsss.load(folder / "model")
        except ValueError as error:
            assert str(folder) in str(error)
            return "refused"
        at = rows_for(model)
        fit, error = model.predict(at, return_std=True)
        assert not np.isinf([fit, error]).any() and not (error < 0).any()
        assert "penalty" in model.summary()
        try:
            model.confidence_band(at[:3], simultaneous=True) if seed % 4 == 0 else None
        except ValueError as error:
            assert "penalty" in str(error) or "solve" in str(error), error
    return "opened"


def damaged_table(rng):
    text = TABLE.replace(",", rng.choice(",,;\t"))
    for _ in range(rng.choice([1, 2, 8])):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(["", *PIECES]) + text[at + rng.choice([0, 0, 1, 5, 300]) :]
    raw = text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "utf-16-be", "cp1252"]), "replace")
    return _damage_bytes(raw, rng) if raw and rng.random() < 0.2 else raw


def check_table(seed, folder):
    """A table that opens gives finite numbers or gaps, and can be written."""
    (folder / "in.csv").write_bytes(damaged_table(random.Random(seed)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            table = read_table(folder / "in.csv", None, None)
            points, values = table.points(), table.numbers(table.value_column("temp"))
        except ValueError as error:
            assert any(w in str(error) for w in ("line", "column", "header", "read as", "text")), (
                error
            )
            return "refused"
        assert not np.isinf(points).any() and not np.isinf(values).any()
        write_table(folder / "out.csv", table, dict(zip(table.axes, points.T, strict=True)), {})
    return "opened"


if __name__ == "__main__":
    end, outcomes = time.monotonic() + float(sys.argv[1]), Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in count(int(sys.argv[2]) if len(sys.argv) > 2 else 0):
            for check in (check_model, check_table):
                try:
                    outcomes[check.__name__, check(seed, Path(scratch))] += 1
                except Exception as error:
                    print(f"{check.__name__}({seed}): {error!r}"[:300], flush=True)
            if time.monotonic() > end:
                break
    print(dict(outcomes))
