"""The four experiments of section 6, with the settings of Tables 3 to 6."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_coldq import Box, COLDQOptimizer
from torch_coldq.baselines import RECOO, SinhaVaze, Yi2021, Yi2023

Function = Callable[[Tensor], Tensor]
Rounds = Iterator[tuple[Function, Function]]  # f_t and g_t


class Experiment(NamedTuple):
    size: int
    domain: Box
    rounds: Callable[[np.random.Generator], Rounds]
    algorithms: dict[str, Callable[..., Any]]
    curved: bool = False


def time_varying(rng: np.random.Generator, T: int) -> Rounds:
    for _ in range(T):
        H = rng.uniform(-1, 1, (4, 10))
        y, A, b = H.sum(1) + rng.normal(size=4), rng.uniform(0, 1, (2, 10)), rng.uniform(0, 1, 2)
        yield partial(_least_squares, *map(torch.tensor, (H, y))), affine(A, b)


def fixed_constraints(rng: np.random.Generator, T: int, quadratic: bool) -> Rounds:
    g = affine(rng.uniform(0.1, 0.5, (3, 2)), rng.uniform(0, 0.3, 3))
    for t, mu in enumerate(rng.permutation(T) + 1, 1):
        place = t * 5000 / T  # the paper's intervals, stretched if T is not its 5,000
        rising = 1500 < place < 2000 or 3500 < place < 4000
        theta = rng.uniform(-(t**0.1), t**0.1, 2) + rng.uniform(-1, 0, 2) + rising + (-1) ** mu
        yield partial(_quadratic if quadratic else torch.dot, torch.tensor(theta)), g


def job_scheduling(rng: np.random.Generator, prices: np.ndarray) -> Rounds:
    for row in prices.repeat(10, axis=1):
        yield partial(torch.dot, torch.tensor(row)), partial(_backlog, float(rng.poisson(2500)))


def affine(A: np.ndarray, b: np.ndarray) -> Function:
    matrix, bound = torch.tensor(A), torch.tensor(b)
    return lambda x: matrix @ x - bound


def _least_squares(H: Tensor, y: Tensor, x: Tensor) -> Tensor:
    return (H @ x - y).square().sum() / 2


def _quadratic(theta: Tensor, x: Tensor) -> Tensor:
    return (x - theta).square().sum() + 20 * theta @ x


def _backlog(arrivals: float, x: Tensor) -> Tensor:
    return arrivals - 4 * torch.log1p(4 * x).sum()


def experiments(T: int, prices: np.ndarray) -> dict[str, Experiment]:
    """COLDQ and RECOO both take α_t = √t / (2 lr), so lr = 0.5 is equal step size."""

    def fixed(quadratic: bool, recoo_gamma: float, lr: float, gamma: float) -> Experiment:
        algorithms: dict[str, Callable[..., Any]] = {
            "COLDQ": partial(COLDQOptimizer, horizon=T),
            "RECOO": partial(RECOO, lr=0.5, gamma=recoo_gamma),
            "Yi 2021, γ as printed": partial(Yi2021, lr=lr, horizon=T, gamma=gamma / T**0.25),
            "Yi 2021, γ multiplied": partial(Yi2021, lr=lr, horizon=T, gamma=gamma * T**0.25),
        }
        return Experiment(
            2, Box(0, 1), partial(fixed_constraints, T=T, quadratic=quadratic), algorithms
        )

    return {
        "time-varying": Experiment(
            10,
            Box(0, 5),
            partial(time_varying, T=T),
            {
                "COLDQ": partial(COLDQOptimizer, horizon=T),
                "RECOO": partial(RECOO, lr=1.0),
                "RECOO, equal step": partial(RECOO, lr=0.5),
                "Yi 2023": partial(Yi2023, lr=3.0, gamma=0.1, beta=5.0),
                # Not in the paper's figure. G bounds the constraints' gradients.
                "Sinha–Vaze": partial(
                    SinhaVaze, horizon=T, diameter=5 * 10**0.5, lipschitz=10**0.5
                ),
            },
        ),
        "quadratic": fixed(True, recoo_gamma=7, lr=100, gamma=2.5),
        "linear": fixed(False, recoo_gamma=1, lr=2, gamma=1),
        "jobs": Experiment(
            100,
            Box(0, 1000),
            partial(job_scheduling, prices=prices),
            {
                "COLDQ": partial(COLDQOptimizer, horizon=len(prices)),
                "RECOO": partial(RECOO, lr=1 / 1.4),
                "RECOO, equal step": partial(RECOO, lr=0.5),
                "Yi 2023": partial(Yi2023, lr=100.0, gamma=1.0, beta=1.0),
            },
            curved=True,
        ),
    }


def play(optimizer: Any, x: Tensor, rounds: Rounds, closures: bool = True) -> np.ndarray:
    """Each round's f_t(x_t) and g_t(x_t), side by side. Linear constraints need no closure."""
    history = []
    for f, g in rounds:

        def closure(f: Function = f) -> Tensor:
            optimizer.zero_grad()
            loss = f(x)
            loss.backward()
            return loss

        values = g(x)
        loss = optimizer.step(closure, partial(g, x) if closures else values)
        history.append([loss.item(), *values.flatten().tolist()])
    return np.array(history)


def run(experiment: Experiment, algorithm: str, seed: int) -> np.ndarray:
    x = torch.zeros(experiment.size, dtype=torch.float64, requires_grad=True)
    optimizer = experiment.algorithms[algorithm]([x], domain=experiment.domain)
    return play(optimizer, x, experiment.rounds(np.random.default_rng(seed)), experiment.curved)
