"""Violation at equal loss: COLDQ with no options, against Cooper tuned on each task."""

import itertools
import json
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from examples.output import FOLDER, in_parallel, panels, print_table, save

from .methods import coldq, peers
from .tasks import TASKS, Method, Score, Task, run

OURS: dict[str, Method] = {"COLDQ": coldq, "One pass": partial(coldq, second_pass=False)}
_MARKS = ("k*", 14), ("C1P", 9)


def score(make: Callable[[], Task], method: Method, seed: int) -> Score:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return run(make, method, seed)


def scores(make: Callable[[], Task], methods: dict[str, Method], seed: int) -> dict[str, Score]:
    jobs = [(make, method, seed) for method in methods.values()]
    return dict(zip(methods, in_parallel(score, jobs, make.__name__), strict=True))


def tuned(make: Callable[[], Task], grid: dict[str, Method], seed: int) -> dict[str, Score]:
    """A peer's scores, which are most of the work, and so are kept in out/peers."""
    file = FOLDER / "peers" / f"{make.__name__}-{seed}.json"
    known = json.loads(file.read_text()) if file.exists() else {}
    if missing := {name: method for name, method in grid.items() if name not in known}:
        known |= scores(make, missing, seed)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(known))
    return {name: Score(*known[name]) for name in grid}


def mean(runs: list[dict[str, Score]]) -> dict[str, Score]:
    """Each method's mean over the seeds."""
    return {name: Score(*np.mean([run[name] for run in runs], 0)) for name in runs[0]}


def frontier(points: list[Score], loss: float) -> float:
    """The least violation at this loss or below, of any setting or mixture of two.

    If no setting reaches so low a loss, that of the one which comes nearest.
    """
    loss = max(loss, min(point.loss for point in points))
    reachable = [point.violation for point in points if point.loss <= loss]
    for low, high in itertools.permutations(points, 2):
        if low.loss <= loss < high.loss:
            reachable.append(
                np.interp(loss, [low.loss, high.loss], [low.violation, high.violation])
            )
    return min(reachable)


def ratio(points: list[Score], ours: Score, slack: float) -> float:
    """Above 1, COLDQ is ahead. Violations far below the slack count alike, and 10 is the most."""
    floor = slack / 10 + 1e-6
    return float(np.clip((frontier(points, ours.loss) + floor) / (ours.violation + floor), 0.1, 10))


def overpaid(points: list[Score], ours: Score) -> float:
    """How far our loss is above the least with no more violation, as a share of that."""
    if ours.violation < min(point.violation for point in points):
        return 0.0
    least = frontier([Score(point.loss, point.violation) for point in points], ours.violation)
    return max(ours.loss - least, 0) / abs(least)


def median(points: list[Score]) -> Score:
    """The setting in the middle, by violation."""
    return sorted(points)[len(points) // 2]


def draw(axis: Any, task: str, theirs: list[Score], ours: dict[str, Score], least: float) -> None:
    # Settings that are far worse in loss would squeeze the rest into a corner.
    lowest, middle = np.percentile([point.loss for point in theirs], [0, 75])
    highest = max(middle, *(point.loss for point in ours.values()))
    losses = np.linspace(lowest, highest, 200)
    axis.plot(losses, [max(frontier(theirs, x), least) for x in losses], label="Cooper's frontier")
    marks = [("Cooper's settings", theirs, "C0o", 4)]
    marks += [(way, [ours[way]], *mark) for way, mark in zip(ours, _MARKS, strict=False)]
    for label, points, style, size in marks:
        violations = [max(point.violation, least) for point in points]
        axis.plot([point.loss for point in points], violations, style, ms=size, label=label)
    lowest = min(lowest, *(point.loss for point in ours.values()))
    edge = (highest - lowest) / 20
    axis.set(title=task, xlabel="loss", ylabel="violation", yscale="log")
    axis.set_xlim(lowest - edge, highest + edge)
    axis.locator_params(axis="x", nbins=5)


def main(names: Sequence[str] = tuple(TASKS), seeds: int = 1, half: int | None = None) -> None:
    (figure, axes), rows, ratios = panels(3, len(names) // 3 + 1), [], []
    for name, axis in zip(names, axes, strict=False):
        make = TASKS[name]
        task = make()
        grid = peers(task, half)
        theirs = list(mean([tuned(make, grid, seed) for seed in range(seeds)]).values())
        found = mean([scores(make, OURS, seed) for seed in range(seeds)])
        size = sum(p.numel() for group in task.base.param_groups for p in group["params"])
        ours, usual = found["COLDQ"], median(theirs)
        own = [ratio(theirs, found[way], task.slack) for way in OURS]
        ratios.append(own := [*own, ratio([usual], ours, task.slack)])
        paid = f"{overpaid(theirs, ours):.0%}", f"{(ours.loss - usual.loss) / abs(usual.loss):+.0%}"
        figures = f"{size:,}", f"{ours.loss:.4g}", f"{ours.violation:.2g}"
        rows.append([name, *figures, *(f"{r:.1f}" for r in own), *paid])
        draw(axis, name, theirs, found, task.slack / 100 or 1e-5)
    summaries = {"worst": np.min(ratios, 0), "geometric mean": np.exp(np.log(ratios).mean(0))}
    for label, summary in summaries.items():
        rows.append([label, "", "", "", *(f"{r:.1f}" for r in summary), "", ""])
    headings = "Task", "Weights", "Loss", "Violation", *(f"Ratio: {way}" for way in OURS)
    print_table([*headings, "Median", "Overpaid", "Loss over median"], rows)
    for axis in axes[len(names) :]:
        axis.axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    save(figure, "quality")
