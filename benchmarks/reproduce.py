"""Reproduces the paper's studies, and writes their tables and figures beside its values.

The full run exits with status 1 if it misses a target.
"""

import argparse
import os
import sys
import warnings
from importlib import import_module
from pathlib import Path

from paper.report import Report

STUDIES = ("simulation1", "simulation2", "simulation3", "theorems", "applications")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, and no targets")
    parser.add_argument("--only", choices=STUDIES, help="run one study")
    parser.add_argument("--out", type=Path, default=Path("build/paper"), metavar="DIR")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # Among hundreds of replications, some always want the least or the most smoothing.
    warnings.filterwarnings("ignore", "the best penalty")
    targets = []
    for name in [options.only] if options.only else STUDIES:
        if name == "applications" and not os.environ.get("TSSS_DATA"):
            print("applications: skipped, because TSSS_DATA does not name the folder of real data")
            continue
        report = Report(options.out, name, options.quick)
        import_module(f"paper.{name}").run(report)
        print(f"{name}: wrote {report.save()}", *report.targets, sep="\n  ", flush=True)
        targets += report.targets
    if targets:
        print(f"{sum(target.met for target in targets)} of {len(targets)} targets met")
    return int(not all(target.met for target in targets))


if __name__ == "__main__":
    sys.exit(main())
