"""Algorithm 2 and the baselines, each against its formula."""

import numpy as np
import pytest
from reference import descend, play, solve_round, stream, variable

from torch_coldq import Box, COLDQExpertOptimizer, Constraint, baselines

T = 20
ROUNDS = list(stream(T, seed=3))
START = np.full(10, 0.5)


def check(make, expected, tolerance=1e-6):
    x = variable(START)
    optimizer = make([x], domain=Box(0, 5))
    np.testing.assert_allclose(play(optimizer, x, ROUNDS), expected, atol=tolerance, rtol=0)
    return optimizer


@pytest.mark.parametrize("epsilon", [0.5, 0.001])
def test_algorithm_2(epsilon):
    M, kappa, eta, gamma = 3, T**-0.5, T**-1.5, epsilon * T**1.5
    w = np.array([(M + 1) / (m * (m + 1) * M) for m in range(1, M + 1)])
    experts, queues, expected = np.tile(START, (M, 1)), np.full((M, 2), gamma), []
    for t, data in enumerate(ROUNDS, 1):
        x = w @ experts
        w = w * np.exp(-kappa * (experts - x) @ data.gradient(x))
        w /= w.sum()
        for m, own in enumerate(experts):
            if t > 1:
                queues[m] = np.maximum((1 - eta) * queues[m] + data.g(own).clip(0), gamma)
            experts[m] = solve_round(
                own, data.gradient(own), t**0.5 / 2**m, queues[m], data.g, "box"
            )
        expected.append(w @ experts)
    optimizer = check(
        lambda params, **kw: COLDQExpertOptimizer(params, T, epsilon=epsilon, **kw), expected, 1e-5
    )
    np.testing.assert_allclose(optimizer.expert_weights, w, atol=1e-5)
    np.testing.assert_allclose(optimizer.queue.get("constraint"), queues, atol=1e-4)


def test_experts_refuse_what_they_cannot_evaluate():
    x = variable([0.0])
    optimizer = COLDQExpertOptimizer([x], 10)
    for call in (
        optimizer.step,
        lambda: optimizer.observe(x),
        lambda: descend(optimizer, x.sum, x),
    ):
        with pytest.raises(TypeError, match="needs closures"):
            call()
    with pytest.raises(ValueError, match="sampled"):
        descend(optimizer, x.sum, lambda: Constraint(x, upper=0, sampled=True))


def test_recoo():
    x, Q, expected = START, np.zeros(2), []
    for t, data in enumerate(ROUNDS, 1):
        gamma = 0.1 * t**0.51
        Q = np.maximum(Q + gamma * data.g(x).clip(0), 0.2 * t**0.5)
        x = solve_round(x, data.gradient(x), 0.5 * t**0.5, gamma * Q, data.g, "box")
        expected.append(x)
    check(lambda params, **kw: baselines.RECOO(params, gamma=0.1, eta=0.2, **kw), expected)


def test_yi_2021():
    x, q, expected, alpha, gamma = START, np.zeros(2), [], 2 / T**0.5, 0.3
    for data in ROUNDS:
        q = q + gamma * data.g(x).clip(0)
        hat = q + gamma * data.g(x).clip(0)
        x = solve_round(x, alpha * data.gradient(x), 1, alpha * gamma * hat, data.g, "box")
        expected.append(x)
    check(lambda params, **kw: baselines.Yi2021(params, horizon=T, gamma=gamma, **kw), expected)


def test_yi_2023():
    x, q, expected = START, np.zeros(2), []
    for t, data in enumerate(ROUNDS, 1):
        alpha, beta, gamma = np.array([3, 5, 0.1]) / t**0.5
        s = data.A * (data.g(x) > 0)[:, None]
        new = np.clip(x - alpha * (data.gradient(x) + q @ s), 0, 5)
        q = np.maximum((1 - beta * gamma) * q + gamma * (data.g(x).clip(0) + s @ (new - x)), 0)
        expected.append(x := new)
    check(baselines.Yi2023, expected)


def test_sinha_vaze():
    G, D, V, lam = 0.2, 3.0, 0.5, 1 / (2 * T**0.5)
    x, Q, squares, expected, a = START, np.zeros(2), 0, [], 1 / (2 * G * D)
    for data in ROUNDS:
        Q = Q + a * data.g(x).clip(0)
        u = a * (V * data.gradient(x) + (lam * np.exp(lam * Q) * (data.g(x) > 0)) @ data.A)
        squares += u @ u
        x = np.clip(x - 2**0.5 * D / (2 * squares**0.5) * u, 0, 5)
        expected.append(x)
    options = {"horizon": T, "diameter": D, "lipschitz": G, "tradeoff": V}
    check(lambda params, **kw: baselines.SinhaVaze(params, **options, **kw), expected)
