"""`functional.step` on a batch of problems, forward and backward, beside a cvxpylayers layer."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from examples.output import print_table
from torch_coldq import Box, CvxpyLayerSolver, functional

from .timing import take_turns

SIZES = (256, 10, 2), (128, 24, 14), (32, 300, 8), (4096, 10, 2)  # Problems, variables and rows.
Solve = Callable[..., Tensor]


def problems(count: int, size: int, rows: int) -> list[Tensor]:
    """Rounds like those of the paper's time-varying problem, in which most limits are broken."""
    generator = np.random.default_rng(0)
    arrays = (
        generator.uniform(0, 5, (count, size)),
        generator.normal(0, 4, (count, size)),
        generator.normal(1, 1, (count, rows)),
        generator.uniform(0, 1, (count, rows, size)),
        generator.uniform(0, 10, (count, rows)),
    )
    return [torch.tensor(array, requires_grad=True) for array in arrays]


def ours(*given: Tensor, solver: Any = None) -> Tensor:
    point, gradient, values, jacobian, queue = given
    return functional.step(
        point, gradient, values, jacobian, queue, 1.0, domain=Box(0, 5), solver=solver
    )


def with_layer(size: int, rows: int, backend: str) -> Solve:
    """P_t as one would write it for cvxpylayers, compiled once, with the default settings."""
    x, excess = cp.Variable(size), cp.Variable(rows, nonneg=True)
    target, matrix, offset = cp.Parameter(size), cp.Parameter((rows, size)), cp.Parameter(rows)
    price = cp.Parameter(rows, nonneg=True)
    objective = cp.Minimize(cp.sum_squares(x - target) + price @ excess)
    problem = cp.Problem(objective, [matrix @ x + offset <= excess, 0 <= x, x <= 5])
    layer = CvxpyLayer(problem, [target, matrix, offset, price], [x], solver=backend)

    def solve(*given: Tensor) -> Tensor:
        point, gradient, values, jacobian, queue = given
        at_zero = values - (jacobian @ point[..., None])[..., 0]
        return layer(point - gradient / 2, jacobian, at_zero, queue)[0]

    return solve


def both_ways(solve: Solve, given: list[Tensor]) -> Tensor:
    """The points, after a backward pass through them."""
    points = solve(*given)
    torch.autograd.grad(points.square().sum(), given)
    return points.detach()


def main() -> None:
    backends = ["DIFFCP"] + ["MOREAU"] * bool(find_spec("cvxpylayers.interfaces.moreau_if"))
    table = []
    for count, size, rows in SIZES:
        given = problems(count, size, rows)
        solvers = {"COLDQ": ours} | {name: with_layer(size, rows, name) for name in backends}
        runs = {name: partial(both_ways, solve, given) for name, solve in solvers.items()}
        seconds = take_turns(runs, calls=1, turns=7)
        cells = [f"{np.median(1e3 * seconds['COLDQ']):.1f}"]
        cells += [f"{np.median(seconds[name] / seconds['COLDQ']):.0f}×" for name in backends]
        # The reference is Clarabel's answer at tight tolerances, checked and polished.
        true = ours(*(part.detach()[:32] for part in given), solver=CvxpyLayerSolver())
        cells += [f"{(run()[:32] - true).abs().max():.0e}" for run in runs.values()]
        table.append([count, size, rows, *cells])
    errors = [f"Error, {name}" for name in ("COLDQ", *backends)]
    print_table(["Problems", "Variables", "Rows", "COLDQ, ms", *backends, *errors], table)
