"""Violation against loss: each peer's whole grid, beside COLDQ's one default."""

from collections.abc import Callable

import numpy as np
import torch

from examples import adult
from examples.output import in_parallel, panels, print_table, save

from . import forgetting
from .methods import PEERS, coldq
from .tasks import TASKS, Method, Score, Task
from .timing import take_turns

SLACK = 0.003  # how far above COLDQ's loss a peer's setting may end and still count


def score(task: str, method: Method, seed: int, share: float) -> Score:
    """A run with this share of the usual steps."""
    if task == "forgetting":
        return forgetting.run(method, seed, round(forgetting.STEPS * share))
    return Task(task, seed).run(method, round(1000 * share))


def stepper(task: str, method: Method) -> Callable[[], object]:
    if task == "forgetting":
        return forgetting.start(method, seed=0, steps=10_000).__next__
    own, people = Task(task, seed=0), adult.load()
    step = method(torch.optim.Adam(own.model.parameters(), lr=1e-3))
    return lambda: step(*own.forward(people.sample(128)))


def shares(task: str) -> dict[str, float]:
    """For each peer, the share of its steps that COLDQ takes in the same time."""
    methods = {"COLDQ": coldq} | {peer: next(iter(grid.values())) for peer, grid in PEERS.items()}
    steps = {name: stepper(task, method) for name, method in methods.items()}
    seconds = take_turns(steps, 8 if task == "forgetting" else 60, turns=9)
    return {peer: float(np.median(seconds[peer] / seconds["COLDQ"])) for peer in PEERS}


def main(seeds: int = 3) -> None:
    tasks = [*TASKS, "forgetting"]
    timed = {task: shares(task) for task in tasks}  # before the cores get busy
    (figure, axes), rows = panels(3, 2), []
    for task, axis in zip(tasks, axes, strict=False):
        entries: list[tuple[str, str, Method, float]] = [("COLDQ", "default", coldq, 1.0)]
        entries += [("timed", peer, coldq, share) for peer, share in timed[task].items()]
        entries += [(peer, *setting, 1.0) for peer in PEERS for setting in PEERS[peer].items()]
        count = 1 if task == "forgetting" else seeds
        jobs = [(task, m, seed, share) for *_, m, share in entries for seed in range(count)]
        means = np.reshape(in_parallel(score, jobs, task), (len(entries), count, 2)).mean(1)
        scores: dict[str, dict[str, Score]] = {}
        for (family, label, *_), mean in zip(entries, means, strict=True):
            scores.setdefault(family, {})[label] = Score(*mean)

        ours = scores["COLDQ"]["default"]
        rows.append([task, "COLDQ", "default", _text(ours), "", "", ""])
        for color, (peer, marker) in enumerate(zip(PEERS, "os^D", strict=True)):
            in_time = scores["timed"][peer]
            label, best = _best(scores[peer], ours)
            row = [
                label,
                _text(best),
                _ratio(best, ours),
                f"{timed[task][peer]:.0%}: {_text(in_time)}",
            ]
            rows.append([task, peer, *row, _ratio(_best(scores[peer], in_time)[1], in_time)])
            axis.plot(
                *_points(scores[peer]), marker, color=f"C{color}", alpha=0.6, ms=5, label=peer
            )
            axis.plot(*_points({peer: in_time}), "*", color=f"C{color}", mfc="none", ms=11)
        axis.plot(*_points(scores["COLDQ"]), "k*", ms=15, label="COLDQ, equal steps")
        axis.plot(
            [], "k*", mfc="none", ms=11, label="COLDQ, in the wall time\nof the peer of that colour"
        )
        axis.set(title=task, xlabel="loss", ylabel="violation (0 drawn at 1e-5)", yscale="log")
    axes[-1].axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    headings = ["Task", "Method", "Best setting", "Violation, loss", "× COLDQ's"]
    print_table([*headings, "COLDQ in equal time (steps: violation, loss)", "× that"], rows)
    save(figure, "quality")


def _best(grid: dict[str, Score], ours: Score) -> tuple[str, Score | None]:
    """The least violation among the settings whose loss is about as good as ours."""
    close = [pair for pair in grid.items() if pair[1].loss <= ours.loss + SLACK]
    return min(close, key=lambda pair: pair[1].violation) if close else ("none", None)


def _points(grid: dict[str, Score]) -> tuple[list[float], list[float]]:
    return [s.loss for s in grid.values()], [max(s.violation, 1e-5) for s in grid.values()]


def _text(result: Score | None) -> str:
    return f"{result.violation:.5f}, {result.loss:.3f}" if result else ""


def _ratio(theirs: Score | None, ours: Score) -> str:
    if theirs is None:
        return ""
    return f"{theirs.violation / ours.violation:.1f}" if ours.violation else "∞"
