"""Violation at equal loss: COLDQ with no options, against Cooper tuned on each task."""

import itertools
import json
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from examples.output import FOLDER, in_parallel, panels, print_table, save
from torch_coldq._sampled.sketch import SIZE

from .methods import coldq, peers
from .tasks import TASKS, Method, Score, Task, run

OURS: dict[str, Method] = {"COLDQ": coldq, "one pass": partial(coldq, second_pass=False)}


def score(make: Callable[[], Task], method: Method, seed: int) -> Score:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return run(make, method, seed)


def scores(make: Callable[[], Task], methods: dict[str, Method]) -> dict[str, Score]:
    """Each method's mean over the seeds."""
    seeds = 1 if make.__name__ == "forgetting" else 2
    jobs = [(make, method, seed) for method in methods.values() for seed in range(seeds)]
    means = np.reshape(in_parallel(score, jobs, make.__name__), (len(methods), seeds, 2)).mean(1)
    return {name: Score(*mean) for name, mean in zip(methods, means, strict=True)}


def tuned(make: Callable[[], Task]) -> list[Score]:
    """Cooper's scores, which are most of the work, and so are kept in out/cooper."""
    if not (file := FOLDER / "cooper" / f"{make.__name__}.json").exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(scores(make, peers(make()))))
    return [Score(*pair) for pair in json.loads(file.read_text()).values()]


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
    for label, points, style, size in [
        ("Cooper's settings", theirs, "C0o", 4),
        ("COLDQ, second_pass=False", [ours["one pass"]], "C1P", 9),
        ("COLDQ", [ours["COLDQ"]], "k*", 14),
    ]:
        violations = [max(point.violation, least) for point in points]
        axis.plot([point.loss for point in points], violations, style, ms=size, label=label)
    lowest = min(lowest, *(point.loss for point in ours.values()))
    edge = (highest - lowest) / 20
    axis.set(title=task, xlabel="loss", ylabel="violation", yscale="log")
    axis.set_xlim(lowest - edge, highest + edge)
    axis.locator_params(axis="x", nbins=5)


def main() -> None:
    (figure, axes), rows = panels(3, len(TASKS) // 3 + 1), []
    ratios: dict[bool, list[list[float]]] = {False: [], True: []}
    for (name, make), axis in zip(TASKS.items(), axes, strict=False):
        task, theirs, found = make(), tuned(make), scores(make, OURS)
        size = sum(p.numel() for group in task.base.param_groups for p in group["params"])
        ours, usual = found["COLDQ"], median(theirs)
        own = [ratio(theirs, found[way], task.slack) for way in OURS]
        ratios[size > SIZE].append(own := [*own, ratio([usual], ours, task.slack)])
        paid = f"{overpaid(theirs, ours):.0%}", f"{(ours.loss - usual.loss) / abs(usual.loss):+.0%}"
        figures = f"{size:,}", f"{ours.loss:.4g}", f"{ours.violation:.2g}"
        rows.append([name, *figures, *(f"{r:.1f}" for r in own), *paid])
        draw(axis, name, theirs, found, task.slack / 100 or 1e-5)
    for large, own_ratios in ratios.items():
        means = (f"{r:.1f}" for r in np.exp(np.log(own_ratios).mean(0)))
        rows.append(["geometric mean", f"{'>' if large else '≤'} {SIZE:,}", "", "", *means, "", ""])
    headings = "Task, Weights, Loss, Violation, Ratio, One pass, Median, Overpaid, Loss over median"
    print_table(headings.split(", "), rows)
    for axis in axes[len(TASKS) :]:
        axis.axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    save(figure, "quality")
