"""Writes `stored`. It was run once, with the release installed: python -m released.second.record"""

import gzip
import json
import pickle
import warnings

import numpy as np

import tsss

from .fits import CALLS, STORED, stored_path, unpickled
from .objects import MODELS, PICKLES


def main():
    STORED.mkdir()  # Fails if it exists: stored results are never replaced.
    warnings.simplefilter("ignore")
    results = {}
    for name, (make, ask, _) in PICKLES.items():
        stored_path(name, ".pickle.gz").write_bytes(gzip.compress(pickle.dumps(make())))
        results[f"pickled {name}"] = ask(unpickled(name))
        if name in MODELS:
            make().save(stored_path(name, ".tsss"))
            results[f"saved {name}"] = ask(tsss.load(stored_path(name, ".tsss")))
    results |= {name: run(fit) for name, (run, fit) in CALLS.items()}
    text = json.dumps(results, default=lambda array: np.asarray(array).tolist())
    (STORED / "results.json.gz").write_bytes(gzip.compress(text.encode()))


if __name__ == "__main__":
    main()
