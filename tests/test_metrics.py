"""The measures by hand, and real runs under the theorems' bounds."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from reference import Data, minimise, play, variable

from torch_coldq import Box, COLDQOptimizer, metrics


def test_measures_by_hand():
    values = torch.tensor([[1.0, -1.0], [-0.5, -1.0], [2.0, 0.5]], requires_grad=True)
    assert (metrics.soft_violation(values), metrics.hard_violation(list(values))) == (2.5, 3.5)
    assert metrics.static_regret([3, 4], [1, 5]) == metrics.dynamic_regret([3, 4], [2, 4]) == 1
    assert metrics.path_length([[0, 0], [3, 4], [3, 5]]) == 6
    assert metrics.constraint_variation([[[0, 0], [0, 0]], [[3, 4], [1, 0]]]) == 5
    with pytest.raises(ValueError, match="lengths"):
        metrics.static_regret([1, 2], [1])


def test_bounds_by_hand():
    alphas, best = [1, 2, 4], [[0], [1], [3]]
    shared = 2 * 3 * (1 * 1 + 2 * 2) + 1.75 + 9 * 4
    assert metrics.dynamic_regret_bound(alphas, best, R=3, D=2) == shared + 6
    bound = metrics.hard_violation_bound(alphas, best, 7, R=3, D=2, G=5, N=4, eta=0.1, gamma=10)
    assert bound == pytest.approx(5 * 2 * 7 + shared / 10 + (6 + 200) * 3 / 10 + 20)
    bound = metrics.static_regret_bound(alphas, best, [3], R=3, D=2, mu=0.5)
    assert bound == 0.5 * 4 + 1.75 + 0.5 * 9 + 6
    with pytest.raises(ValueError, match="never fall"):
        metrics.dynamic_regret_bound([2, 1, 1], best, R=1, D=1)
    with pytest.raises(ValueError, match="γ < G/η"):
        metrics.hard_violation_bound(alphas, best, 0, R=1, D=1, G=1, N=1, eta=0.5, gamma=2)


@pytest.mark.parametrize("seed", range(6))
def test_runs_stay_under_theorems_1_to_3(seed):
    """f_t = ‖x − y_t‖²/2 on the unit square, so μ = 1/2."""
    rng, T = np.random.default_rng(seed), 30
    power, lr = [(0.5, 0.5), (0.25, 0.5), (1, 1)][seed % 3]
    drift = rng.choice([0, 0.1])
    rounds = [
        Data(
            np.eye(2),
            rng.uniform(0, 1.5, 2),
            0.6 + drift * rng.normal(size=(2, 2)),
            np.full(2, 0.5),
        )
        for _ in range(T)
    ]
    x = variable([1.0, 1.0])
    optimizer = COLDQOptimizer([x], lr, power=power, horizon=T, epsilon=0.2, domain=Box(0, 1))
    points = [np.ones(2), *play(optimizer, x, rounds)[:-1]]

    def best(some):
        v = cp.Variable(2)
        loss = sum(cp.sum_squares(v - data.y) for data in some)
        return minimise(loss, v, [v >= 0, v <= 1, *(data.g(v) <= 0 for data in some)], 1e-9)

    def losses(at):
        return [data.loss(point) for data, point in zip(rounds, at, strict=True)]

    fixed, moving = best(rounds), [best([data]) for data in rounds]
    corners = np.array(list(itertools.product([0, 1], repeat=2)))
    at_corners = np.array([[data.g(corner) for corner in corners] for data in rounds])
    D = max(np.linalg.norm(data.gradient(corner)) for data in rounds for corner in corners)
    alphas, sizes = np.arange(1, T + 1) ** power / (2 * lr), {"R": 2**0.5, "D": D}

    dynamic = metrics.dynamic_regret(losses(points), losses(moving))
    static = metrics.static_regret(losses(points), losses([fixed] * T))
    assert static <= dynamic + 1e-6 and dynamic <= metrics.dynamic_regret_bound(
        alphas, moving, **sizes
    )
    assert static <= metrics.static_regret_bound(alphas, points, fixed, mu=0.5, **sizes)
    hard = metrics.hard_violation([data.g(p) for data, p in zip(rounds, points, strict=True)])
    assert hard == pytest.approx(optimizer.report()["constraint"].total_violation.sum())
    variation, G = metrics.constraint_variation(at_corners), np.abs(at_corners).max()
    assert (
        0
        < hard
        <= metrics.hard_violation_bound(
            alphas, moving, variation, G=G, N=2, eta=1 / T, gamma=0.2 * T, **sizes
        )
    )
