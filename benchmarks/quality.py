"""Violation at equal loss: COLDQ with no options, against Cooper tuned on each task."""

import itertools
import warnings
from functools import partial

import numpy as np

from examples.output import in_parallel, panels, print_table, save

from .methods import coldq, peers
from .tasks import TASKS, Method, Score, run

OURS: dict[str, Method] = {"COLDQ": coldq, "one pass": partial(coldq, second_pass=False)}


def score(task: str, method: Method, seed: int) -> Score:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return run(TASKS[task], method, seed)


def scores(task: str, methods: dict[str, Method]) -> dict[str, Score]:
    """Each method's mean over the seeds."""
    seeds = 1 if task == "forgetting" else 2
    jobs = [(task, method, seed) for method in methods.values() for seed in range(seeds)]
    means = np.reshape(in_parallel(score, jobs, task), (len(methods), seeds, 2)).mean(1)
    return {name: Score(*mean) for name, mean in zip(methods, means, strict=True)}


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


def show(results: dict[str, dict[str, Score]]) -> None:
    (figure, axes), rows, ratios = panels(3, -(-(len(results) + 1) // 3)), [], []
    for (task, found), axis in zip(results.items(), axes, strict=False):
        ours, slack = found["COLDQ"], TASKS[task]().slack
        theirs = [point for name, point in found.items() if name not in OURS]
        ratios.append([ratio(theirs, found[name], slack) for name in OURS])
        best = frontier(theirs, ours.loss)
        rows.append(
            [
                task,
                f"{ours.loss:.4g}",
                f"{ours.violation:.2g}",
                f"{best:.2g}",
                *(f"{r:.1f}" for r in ratios[-1]),
            ]
        )

        least = slack / 100 or 1e-5
        # Settings that are far worse in loss would squeeze the rest into a corner.
        lowest, middle = np.percentile([point.loss for point in theirs], [0, 75])
        lowest, highest = min(lowest, ours.loss), max(middle, *(found[n].loss for n in OURS))
        edge, losses = (
            (highest - lowest) / 20,
            np.linspace(min(p.loss for p in theirs), highest, 200),
        )
        axis.plot(
            losses, [max(frontier(theirs, x), least) for x in losses], label="Cooper's frontier"
        )
        for label, points, style, size in [
            ("Cooper's settings", theirs, "C0o", 4),
            ("COLDQ, second_pass=False", [found["one pass"]], "C1P", 9),
            ("COLDQ", [ours], "k*", 14),
        ]:
            axis.plot(
                [p.loss for p in points],
                [max(p.violation, least) for p in points],
                style,
                ms=size,
                label=label,
            )
        axis.set(
            title=task,
            xlabel="loss",
            ylabel="violation",
            yscale="log",
            xlim=(lowest - edge, highest + edge),
        )
        axis.locator_params(axis="x", nbins=5)
    for axis in axes[len(results) :]:
        axis.axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    rows.append(
        ["geometric mean", "", "", "", *(f"{r:.1f}" for r in np.exp(np.log(ratios).mean(0)))]
    )
    print_table(
        ["Task", "Loss", "Violation", "Cooper's at that loss", "Ratio", "In one pass"], rows
    )
    save(figure, "quality")


def main() -> None:
    show({task: scores(task, OURS | peers(make())) for task, make in TASKS.items()})
