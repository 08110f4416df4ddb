"""A limit for each sample: a step's time as their number grows, and violation at equal loss."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor, nn

from examples.output import print_table
from torch_coldq import Constraint

from . import methods, quality
from .tasks import Method, Task
from .tasks.images import digits, sampling
from .tasks.scoring import perceptron
from .timing import take_turns


def every_image() -> Task:
    """An autoencoder's least active code, with which every image's squared error is at most 1.5."""
    (images, _), model = digits(), perceptron(64, 48, 64, activation=nn.Softplus)

    def forward(some: Tensor) -> tuple[Tensor, Constraint]:
        code = model[:2](images[some])
        errors = (model[2](code) - images[some]).square().sum(1)
        size = code.mean() + model[2].weight.square().mean()  # type: ignore[operator]
        return size, Constraint(errors, upper=1.5, index=some, count=len(images))

    return sampling(model, forward, len(images), 1e-5, 0.2)


def stepper(count: int, method: Method) -> Callable[[], object]:
    model = perceptron(64, 256, 1).append(nn.Flatten(0))
    step, x = method(torch.optim.Adam(model.parameters(), 1e-3)), torch.randn(128, 64)

    def once() -> None:
        scores, rows = model(x), torch.randint(count, (128,))
        step((scores - 1).square().mean(), Constraint(scores, upper=0, index=rows, count=count))

    return once


def speed() -> None:
    contenders: dict[str, Method] = {
        "Adam": methods.unconstrained,
        "COLDQ": methods.coldq,
        "Cooper": partial(methods.lagrangian, lr=0.01),
        "PBM": methods.barrier,
    }
    rows = []
    for power in range(3, 8):
        steps = {name: stepper(10**power, method) for name, method in contenders.items()}
        if power == 7:
            del steps["PBM"]  # whose step would take about a second
        seconds = take_turns(steps, 16, turns=7)
        rows.append(
            [f"1e{power}", *(f"{1e3 * np.median(s):.1f}" for s in seconds.values()), ""][:5]
        )
    print_table(["Limits", *(f"{name}, ms" for name in contenders)], rows)


def main(seeds: int = 1) -> None:
    task = every_image()
    settings = product((1e-5, 1e-4, 1e-3), (0.1, 0.9), (0.1, 1.0), (0, task.slack))
    grids: dict[str, dict[str, Method]] = {
        "Cooper": {name: m for name, m in methods.peers(task).items() if "kp" not in name},
        "PBM": {
            str(s): partial(
                methods.barrier, init_duals=s[0], gamma=s[1], penalty_mult=s[2], slack=s[3]
            )
            for s in settings
        },
    }
    runs = [quality.scores(every_image, {"": methods.coldq}, seed) for seed in range(seeds)]
    ours, rows = quality.mean(runs)[""], []
    for name, grid in grids.items():
        runs = [quality.tuned(every_image, grid, seed) for seed in range(seeds)]
        theirs = list(quality.mean(runs).values())
        best, ratio = quality.frontier(theirs, ours.loss), quality.ratio(theirs, ours, task.slack)
        figures = ours.loss, ours.violation, best, ratio, min(point.loss for point in theirs)
        rows.append([name, *(f"{figure:.3g}" for figure in figures)])
    print_table(["Peer", "Loss", "Violation", "Theirs at that loss", "Ratio", "Their least"], rows)
