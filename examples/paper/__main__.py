"""Run the paper's experiments, print their tables, and save their figures in out/."""

import argparse
from datetime import date
from pathlib import Path

import numpy as np

from torch_coldq import metrics

from ..output import in_parallel, panels, print_table, save
from . import drift, nyiso
from .experiments import Experiment, experiments, run

PARTS = ["time-varying", "quadratic", "linear", "jobs", "growth", "experts"]


def compare(name: str, experiment: Experiment, seeds: int, note: str = "") -> None:
    jobs = [(experiment, algorithm, s) for algorithm in experiment.algorithms for s in range(seeds)]
    results = iter(in_parallel(run, jobs, name))
    averaged = name == "jobs"  # as in the paper's Figure 4
    labels = ["Mean cost", "Mean delayed jobs"] if averaged else ["Total loss", "Hard violation"]
    (figure, axes), rows = panels(2), []
    for algorithm in experiment.algorithms:
        runs = np.array([next(results) for _ in range(seeds)])
        steps = np.arange(1, runs.shape[1] + 1)
        divisor = steps if averaged else np.ones(len(steps))
        curves = runs[..., 0], runs[..., 1:].clip(0).sum(2)
        totals = [runs[..., 0].sum(1), [metrics.hard_violation(one[:, 1:]) for one in runs]]
        rows.append([algorithm])
        for axis, curve, total in zip(axes, curves, np.array(totals) / divisor[-1], strict=True):
            axis.plot(steps, curve.mean(0).cumsum() / divisor, label=algorithm)
            digits = 0 if abs(total.mean()) > 1000 else 2
            rows[-1].append(f"{total.mean():,.{digits}f} ± {total.std():,.{digits}f}")
    for axis, label in zip(axes, labels, strict=True):
        axis.set(xlabel="round", ylabel=label)
    axes[1].set_yscale("symlog", linthresh=0.1)
    axes[0].legend(fontsize="small")
    figure.suptitle(f"{name}: {note}" if note else name, fontsize="medium")
    print_table([name, *labels], rows)
    save(figure, name)


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--horizon", type=int, default=5000, help="T; also caps the jobs' slots")
    parser.add_argument("--nyiso", type=Path, help="zonal prices: a CSV file, a zip or a folder")
    parser.add_argument("--start", type=date.fromisoformat, help="the first day, as 2017-05-01")
    args = parser.parse_args()
    if args.seeds < 1 or args.horizon < 64:
        parser.error("--seeds must be at least 1, and --horizon at least 64")
    try:
        prices = nyiso.read(args.nyiso, args.start) if args.nyiso else nyiso.generate()
    except ValueError as error:
        parser.error(str(error))

    for name, experiment in experiments(args.horizon, prices.table[: args.horizon]).items():
        if name in args.only:
            note = prices.description if name == "jobs" else ""
            if note:
                print(f"Job scheduling runs on {note}.")
            compare(name, experiment, args.seeds, note)
    if "growth" in args.only:
        drift.growth(args.horizon, (args.seeds + 1) // 2)
    if "experts" in args.only:
        drift.experts(args.horizon // 5, (args.seeds + 1) // 2)


if __name__ == "__main__":
    main()
