"""Held-out error against time on the real data sets: tsss, ducc0, SciPy, mgcv and GPBoost.

Every method gets the same threads. A row gives one model's error and that same model's time, to
fit and to predict; mgcv's leaves out predicting. Wherever a best setting is named, ours or a
peer's, it is best by the held-out error itself.
"""

import argparse
import json
import warnings
from pathlib import Path

import datasets
import matplotlib.pyplot as plt
import numpy as np
import threadpoolctl
from contenders import METHODS, Run
from timing import header, row

CASES = {
    "OISST, a tenth": lambda: datasets.split(*datasets.oisst()),
    "HCP, a tenth": lambda: datasets.split(*datasets.hcp()),
    "Argo, a tenth": lambda: datasets.split(*datasets.argo()),
    "HCP, holes": lambda: datasets.split_holes(*datasets.hcp()),
    "Argo, holes": lambda: datasets.split_holes(*datasets.argo()),
    "MODIS, clouds": datasets.modis,
}
# These choose their own smoothing, so we are timed choosing ours.
SELF_TUNING = ("mgcv", "GPBoost")


def measure(case, methods, threads):
    x, y, test, truth = CASES[case]()

    def error(predicted):
        """A point without a prediction is charged as if the mean had been predicted."""
        return datasets.rmse(np.nan_to_num(predicted, nan=y.mean()), truth)

    return [run for method in methods for run in method(x, y, test, threads, error)]


def front(runs, method):
    """The method's runs that none of its others beats in both time and error, by rising time."""
    by_time = sorted((run for run in runs if run.method == method), key=lambda run: run.seconds)
    return [
        run
        for i, run in enumerate(by_time)
        if all(run.error < other.error for other in by_time[:i])
    ]


def peers_of(runs):
    return [name for name in dict.fromkeys(run.method for run in runs) if "tsss" not in name]


def cells(run):
    return f"{run.error:.3f}", f"{run.seconds:.3g} s"


def report_no_settings(results):
    """Beside the most accurate peer, and SciPy's RBF, which is mostly the nearest in time."""
    header("Case", "`tsss`, no settings", "SciPy RBF", "The most accurate peer")
    for case, runs in results.items():
        best = min((front(runs, peer)[-1] for peer in peers_of(runs)), key=lambda run: run.error)
        shown = [*front(runs, "tsss, no settings"), *front(runs, "SciPy RBF")[-1:], best]
        *others, last = (" in ".join(cells(run)) for run in shown)
        row(case, *others, f"{last}: {best.method}")


def match(runs, rival):
    """Our quickest run that is at least as accurate, if any."""
    kind = "tsss, λ chosen" if rival.method in SELF_TUNING else "tsss, λ given"
    ours = front(runs, kind) + front(runs, "tsss, no settings")
    return min((r for r in ours if r.error <= rival.error), key=lambda r: r.seconds, default=None)


def report_given_settings(results):
    """Each peer's most accurate setting, and any quicker one to which we lose by more."""
    header("Case", "Peer", "RMSE", "Time", "Our quickest as accurate", "RMSE", "Time", "Speed-up")
    for case, runs in results.items():

        def speed_up(rival, runs=runs):
            ours = match(runs, rival)
            return rival.seconds / ours.seconds if ours else 0

        for peer in peers_of(runs):
            best, hardest = front(runs, peer)[-1], min(front(runs, peer), key=speed_up)
            for rival in [best, hardest][: 1 + (speed_up(hardest) < min(1, 0.9 * speed_up(best)))]:
                start, ours = (case, f"{peer}, {rival.setting}", *cells(rival)), match(runs, rival)
                if ours is None:
                    row(*start, "none", "", "", "**lost**")
                    continue
                ratio = speed_up(rival)
                verdict = f"{ratio:,.{int(ratio < 10)}f}" if ratio >= 1 else f"**{ratio:.2f}**"
                setting = "no settings" if "no settings" in ours.method else ours.setting
                row(*start, setting, *cells(ours), verdict)


def draw(results, path):
    figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
    methods = dict.fromkeys(run.method for runs in results.values() for run in runs)
    lines = {}
    for ax, (case, runs) in zip(axes.flat, results.items(), strict=False):
        for colour, method in enumerate(methods):
            best_runs = front(runs, method)
            times, errors = [run.seconds for run in best_runs], [run.error for run in best_runs]
            (lines[method],) = ax.loglog(times, errors, "o-", color=f"C{colour}", markersize=4)
        least = min(run.error for run in runs)
        top = max(
            1.5 * least, 1.2 * max(front(runs, method)[-1].error for method in peers_of(runs))
        )
        ax.set(title=case, xlabel="seconds", ylabel="held-out RMSE", ylim=(0.9 * least, top))
    for ax in axes.flat:
        ax.yaxis.set(major_formatter="{x:g}", minor_formatter="{x:g}")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines))
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--cases", nargs="*", default=list(CASES), choices=CASES)
    parser.add_argument("--skip", nargs="*", default=[], choices=list(METHODS)[1:])
    parser.add_argument("--out", type=Path, default=Path("build/peers"))
    parser.add_argument("--report", action="store_true", help="only report the last run again")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpoolctl.threadpool_limits(arguments.threads)
    arguments.out.mkdir(parents=True, exist_ok=True)
    methods = [
        m for name, variants in METHODS.items() if name not in arguments.skip for m in variants
    ]
    log, results = arguments.out / "runs.json", {}
    for case in [] if arguments.report else arguments.cases:
        results[case] = measure(case, methods, arguments.threads)
        log.write_text(json.dumps(results, indent=0))
    results = {case: [Run(*r) for r in runs] for case, runs in json.loads(log.read_text()).items()}
    report_no_settings(results)
    report_given_settings(results)
    draw(results, arguments.out / "peers.png")


if __name__ == "__main__":
    main()
