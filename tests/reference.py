"""Slow, obvious answers from CVXPY, and the small problems that the tests share."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

from torch_coldq import Ball, Box, Simplex

DOMAINS = {
    "none": (None, lambda x: []),
    "box": (Box(0, 5), lambda x: [x >= 0, x <= 5]),
    "ball": (Ball(0.8), lambda x: [cp.norm(x) <= 0.8]),
    "simplex": (Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
}


def minimise(objective, x, rules=(), tolerance=1e-12):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        cp.Problem(cp.Minimize(objective), list(rules)).solve(
            "CLARABEL", tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance
        )
    return x.value


def solve_round(point, gradient, alpha, queues, g, domain="none", tolerance=1e-12):
    """P_t as the paper prints it."""
    x = cp.Variable(len(point))
    objective = gradient @ (x - point) + cp.sum(cp.multiply(alpha, cp.square(x - point)))
    objective += cp.sum(cp.multiply(queues, cp.pos(g(x))))
    return minimise(objective, x, DOMAINS[domain][1](x), tolerance)


class Data(NamedTuple):
    """One round of the paper's time-varying problem."""

    H: np.ndarray
    y: np.ndarray
    A: np.ndarray
    b: np.ndarray

    def loss(self, x):
        return np.sum((self.H @ x - self.y) ** 2) / 2

    def gradient(self, x):
        return self.H.T @ (self.H @ x - self.y)

    def g(self, x):
        return self.A @ x - self.b

    def closures(self, optimizer, x):
        H, y, A, b = (torch.tensor(array).to(x.dtype) for array in self)

        def closure():
            optimizer.zero_grad()
            loss = (H @ x - y).square().sum() / 2
            loss.backward()
            return loss

        return closure, lambda: A @ x - b


def stream(rounds, seed=0, size=10, rows=2):
    rng = np.random.default_rng(seed)
    for _ in range(rounds):
        H = rng.uniform(-1, 1, (4, size))
        y = H.sum(1) + rng.normal(size=4)
        yield Data(H, y, rng.uniform(0, 1, (rows, size)), rng.uniform(0, 1, rows))


def variable(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def play(optimizer, x, rounds):
    """The points x_2, x_3, ..."""
    points = []
    for data in rounds:
        optimizer.step(*data.closures(optimizer, x))
        points.append(x.detach().double().numpy().copy())
    return np.array(points)


def descend(optimizer, loss, constraints=None, steps=1):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    for _ in range(steps):
        optimizer.step(closure, constraints)
