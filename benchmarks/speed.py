"""The time of a whole round, closures included, as ratios within one run."""

import itertools
from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
import torch
from torch import nn

from examples import adult
from examples.output import print_table
from torch_coldq import Box, COLDQOptimizer

from . import methods
from .tasks import Method, Task
from .timing import spread, take_turns

HORIZON = 5000
Rounds = list[tuple[np.ndarray, ...]]


def time_varying(size: int, rows: int) -> Rounds:
    rng = np.random.default_rng(0)
    rounds: Rounds = []
    for _ in range(500):
        H = rng.uniform(-1, 1, (4, size))
        A, b = rng.uniform(0, 1, (rows, size)), rng.uniform(0, 1, rows)
        rounds.append((H, H.sum(1) + rng.normal(size=4), A, b))
    return rounds


def with_coldq(rounds: Rounds) -> Callable[[], object]:
    x = torch.zeros(rounds[0][0].shape[1], dtype=torch.float64, requires_grad=True)
    optimizer = COLDQOptimizer([x], horizon=HORIZON, domain=Box(0, 5))
    stream = itertools.cycle([tuple(map(torch.tensor, data)) for data in rounds])

    def play() -> object:
        H, y, A, b = next(stream)

        def closure() -> None:
            optimizer.zero_grad()
            ((H @ x - y).square().sum() / 2).backward()

        optimizer.step(closure, lambda: A @ x - b)
        return x

    return play


def with_cvxpy(rounds: Rounds) -> Callable[[], object]:
    """Algorithm 1 on a DPP problem that is compiled once, with a gradient worked out by hand."""
    rows, size = rounds[0][2].shape
    x, slack = cp.Variable(size), cp.Variable(rows, nonneg=True)
    z, matrix = cp.Parameter(size), cp.Parameter((rows, size))
    bound, price = cp.Parameter(rows), cp.Parameter(rows)
    rules = [matrix @ x - bound <= slack, x >= 0, x <= 5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - z) + price @ slack), rules)
    stream, queue = enumerate(itertools.cycle(rounds), 1), np.zeros(rows)
    x.value = np.zeros(size)

    def play() -> object:
        t, (H, y, A, b) = next(stream)
        queue[:] = np.maximum((1 - 1 / HORIZON) * queue + (A @ x.value - b).clip(0), HORIZON / 2)
        z.value = x.value - H.T @ (H @ x.value - y) / (2 * t**0.5)
        matrix.value, bound.value, price.value = A, b, queue / t**0.5
        problem.solve("CLARABEL")
        return x.value

    return play


def training(name: str, widths: list[int], batch: int, method: Method) -> Callable[[], object]:
    task, people = Task(name, seed=0), adult.load()
    torch.manual_seed(0)
    sizes = [people.features.shape[1], *widths]
    hidden = [m for pair in itertools.pairwise(sizes) for m in (nn.Linear(*pair), nn.ReLU())]
    task.model = nn.Sequential(*hidden, nn.Linear(sizes[-1], 1), nn.Flatten(0))
    step = method(torch.optim.Adam(task.model.parameters(), lr=1e-3))
    batches = itertools.cycle([people.sample(batch) for _ in range(500)])
    return lambda: step(*task.forward(next(batches)))


def main() -> None:
    rows = []
    for size, count, calls in [(10, 2, 200), (1000, 8, 20)]:
        rounds = time_varying(size, count)
        seconds = take_turns({"ours": with_coldq(rounds), "cvxpy": with_cvxpy(rounds)}, calls)
        times = [spread(1e3 * seconds[name]) for name in seconds]
        rows.append(
            [f"{size} variables, {count} rows", *times, spread(seconds["cvxpy"] / seconds["ours"])]
        )
    print_table(["Problem", "COLDQ, ms", "Compiled CVXPY, ms", "Times as fast"], rows)

    contenders: dict[str, Method] = {
        "Adam": methods.unconstrained,
        "Cooper": partial(methods.lagrangian, lr=0.3),
        "COLDQ": methods.coldq,
        "COLDQ, reuse=8": partial(methods.coldq, reuse=8),
        "COLDQ, reuse=1": partial(methods.coldq, reuse=1),
    }
    rows = []
    for label, task, widths, batch, calls in [
        ("7,000 weights, 1 constraint", "sex", [64], 128, 100),
        ("1.3M weights, 1 constraint", "sex", [1100, 1100], 256, 16),
        ("1.3M weights, 5 constraints", "race", [1100, 1100], 256, 16),
    ]:
        steps = {name: training(task, widths, batch, m) for name, m in contenders.items()}
        seconds = take_turns(steps, calls)
        for name, own in seconds.items():
            ratios = [spread(own / seconds[peer]) for peer in ("Adam", "Cooper")]
            rows.append([label, name, spread(1e3 * own), *ratios])
    print_table(["Work", "Method", "ms", "× Adam", "× Cooper"], rows)
