"""Writes `stored`. It was run once, with the release installed: python -m released.record"""

import gzip
import json
import pickle
import warnings
from pathlib import Path

import numpy as np

import tsss

from .calls import CALLS
from .objects import MODELS, PICKLES

STORED = Path(__file__).with_name("stored")


def main():
    STORED.mkdir()  # Fails if it exists: stored results are never replaced.
    warnings.simplefilter("ignore")
    results = {name: call() for name, call in CALLS.items()}
    for name, (make, ask) in MODELS.items():
        make().save(STORED / f"{name}.tsss")
        results[f"saved {name}"] = ask(tsss.load(STORED / f"{name}.tsss"))
    for name, (make, ask) in PICKLES.items():
        raw = pickle.dumps(make())
        (STORED / f"{name.replace(' ', '_')}.pickle.gz").write_bytes(gzip.compress(raw))
        results[f"pickled {name}"] = ask(pickle.loads(raw))
    text = json.dumps(results, default=lambda array: np.asarray(array).tolist())
    (STORED / "results.json.gz").write_bytes(gzip.compress(text.encode()))


if __name__ == "__main__":
    main()
