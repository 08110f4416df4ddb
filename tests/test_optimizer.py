"""COLDQOptimizer against Algorithm 1."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from reference import DOMAINS, descend, play, solve_round, stream, variable

from torch_coldq import (
    AutogradSolver,
    Ball,
    Box,
    COLDQOptimizer,
    Constraint,
    CvxpyLayerSolver,
    DoublyBoundedQueue,
)

START = np.full(10, 0.1)


def algorithm_1(rounds, alpha, eta, gamma, domain):
    x, points = START, []
    for t, data in enumerate(rounds, 1):
        if t == 1:
            queue = np.full(len(data.b), gamma(1))
        else:
            queue = np.maximum((1 - eta(t)) * queue + np.maximum(data.g(x), 0), gamma(t))
        x = solve_round(x, data.gradient(x), alpha(t), queue, data.g, domain)
        points.append(x)
    return np.array(points), queue


SETTINGS = {
    "horizon": ({"horizon": 5000}, np.sqrt, lambda t: 1 / 5000, lambda t: 2500),
    "no horizon": ({}, np.sqrt, lambda t: t**-2, lambda t: t**2 / 2),
    "small gamma": ({"eta": 0.3, "gamma": 0.05}, np.sqrt, lambda t: 0.3, lambda t: 0.05),
    "corollary 2": (
        {"lr": 0.25, "power": 1, "horizon": 30, "epsilon": 0.01},
        lambda t: 2 * t,
        lambda t: 1 / 30,
        lambda t: 0.3,
    ),
}


@pytest.mark.parametrize(
    ("setting", "domain"),
    [(setting, "box") for setting in SETTINGS]
    + [("small gamma", domain) for domain in ("none", "ball", "simplex")],
)
def test_trajectories_match_cvxpy(setting, domain):
    options, *schedules = SETTINGS[setting]
    expected, queue = algorithm_1(stream(30), *schedules, domain)
    for solver, tolerance in ((AutogradSolver(), 1e-6), (CvxpyLayerSolver(), 1e-4)):
        tolerance = max(tolerance, 1e-5) if domain == "ball" else tolerance  # Clarabel's own error
        x = variable(START)
        optimizer = COLDQOptimizer([x], domain=DOMAINS[domain][0], solver=solver, **options)
        np.testing.assert_allclose(play(optimizer, x, stream(30)), expected, atol=tolerance, rtol=0)
        np.testing.assert_allclose(optimizer.queue.get("constraint"), queue, atol=10 * tolerance)


def test_observe_and_a_plain_value_equal_the_closure():
    x, y, z = (variable(START) for _ in range(3))
    first, second, third = (COLDQOptimizer([p], gamma=0.5, domain=Box(0, 5)) for p in (x, y, z))
    play(first, x, stream(20))
    for data in stream(20):
        closure, g = data.closures(second, y)
        second.observe(g())
        second.step(closure)
        closure, g = data.closures(third, z)
        third.step(closure, g())
    torch.testing.assert_close(x, y, rtol=0, atol=1e-12)
    assert torch.equal(y, z)


def test_two_rounds_on_paper():
    x = variable([0.0])
    optimizer = COLDQOptimizer([x], power=0, eta=0.5, gamma=1.0)
    descend(optimizer, lambda: -6 * x.sum(), lambda: x - 1)
    assert x.item() == 2.5  # −6 + 2x + Q = 0, with Q = γ = 1
    descend(optimizer, lambda: -6 * x.sum(), lambda: x - 1)
    assert x.item() == 4.5  # Q = 1/2 + 3/2
    assert optimizer.report().scalars("") == {
        "constraint/value": 1.5,
        "constraint/upper": 0,
        "constraint/violation": 1.5,
        "constraint/total_violation": 1.5,
        "constraint/queue": 2,
        "constraint/multiplier": 2,
    }


@pytest.mark.parametrize("seed", range(10))
def test_lemma_1(seed):
    rng = np.random.default_rng(seed)
    G, eta = rng.uniform(0.5, 5), rng.uniform(0.05, 0.9)
    gamma = rng.uniform(0.01, 1) * G / eta
    x = variable([0.0, 0.0, 0.0])
    optimizer = COLDQOptimizer([x], eta=eta, gamma=gamma)
    for _ in range(45):
        values = torch.tensor([G, *rng.uniform(-G, G, 2)])
        optimizer.step(constraints=x - x.detach() + values)
        (queue,) = optimizer.queue.buffers()
        assert gamma <= queue.min() and queue.max() <= G / eta * (1 + 1e-12)
    assert queue[0] == pytest.approx(G / eta, rel=0.11)  # the upper bound is tight


def test_queue_is_a_module_with_a_float64_buffer_for_each_limit():
    x = variable([0.0, 0.0], torch.bfloat16)
    optimizer = COLDQOptimizer([x], gamma=300.7)
    optimizer.step(constraints={"a.b": Constraint(x, -1, 1), "c": x.sum()})
    assert isinstance(optimizer.queue, torch.nn.Module)
    assert torch.cat(list(optimizer.queue.buffers())).tolist() == [300.7] * 5
    other = DoublyBoundedQueue()
    other.load_state_dict(optimizer.queue.state_dict())
    assert other.get("a.b", "lower").tolist() == [300.7] * 2
    with pytest.raises(KeyError, match="lower limit of constraint 'c'"):
        other.get("c", "lower")


def test_limits_change_at_once_and_names_come_and_go():
    x = variable([0.0])
    optimizer = COLDQOptimizer([x], lr=10, power=0, horizon=1000)
    for constraints, expected in [
        (lambda: {"a": Constraint(x, upper=1)}, 1),
        (lambda: {"a": Constraint(x, upper=3), "b": Constraint(x, upper=np.inf)}, 3),
        (lambda: {"b": Constraint(x, -2, -2)}, -2),
        (lambda: {}, 8),
        (None, 18),
        (lambda: {"a": Constraint(x, lower=50)}, 50),
    ]:
        descend(optimizer, lambda: -x.sum(), constraints)
        assert x.item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("solver", [AutogradSolver, CvxpyLayerSolver])
def test_groups_have_their_own_step_size_and_domain(solver):
    a, b, c = variable([0.1, 0.2]), variable([[0.3], [0.1]]), variable([0.2, 0.0])
    groups = [
        {"params": [a], "lr": 0.1},
        {"params": [b], "domain": Box(torch.tensor([0.0, -1.0]), 0.5)},
        {"params": [c], "lr": 2.0},
    ]
    optimizer = COLDQOptimizer(groups, horizon=100, domain=Ball(0.6), solver=solver())
    point, slope = np.array([0.1, 0.2, 0.3, 0.1, 0.2, 0.0]), np.array([-3, 1, -2, 4, -1, -2.0])

    def joined():
        return torch.cat([a, b.flatten(), c])

    descend(optimizer, lambda: joined() @ torch.tensor(slope), lambda: joined().sum() + 0.2)
    x, alpha = cp.Variable(6), 1 / (2 * np.repeat([0.1, 0.5, 2], 2))
    objective = slope @ x + alpha @ cp.square(x - point) + 50 * cp.pos(cp.sum(x) + 0.2)
    rules = [cp.norm(x[[0, 1, 4, 5]]) <= 0.6, x[2:4] >= [0, -1], x[2:4] <= 0.5]
    cp.Problem(cp.Minimize(objective), rules).solve("CLARABEL")
    np.testing.assert_allclose(joined().detach(), x.value, atol=1e-4)


def test_report_prints_a_table_and_keeps_shapes():
    x = variable([[1.0, -3.0]])
    optimizer = COLDQOptimizer([x], horizon=100)
    optimizer.step(constraints={"band": Constraint(x, -1, 2), "many": x.sum().expand(30)})
    status, lines = optimizer.report()["band"], str(optimizer.report()).splitlines()
    assert status.violation.tolist() == [[0, 2]]
    assert lines[2].split() == ["band[1]", "-3", "-1", "2", "2", "2", "50", "-4"]
    assert lines[-1] == "... 10 more"


@pytest.mark.parametrize(
    "option",
    [
        {"lr": -1},
        {"lr": float("nan")},
        {"power": -0.5},
        {"horizon": 0},
        {"horizon": 2.5},
        {"epsilon": 0},
        {"eta": 1},
        {"gamma": float("inf")},
        {"domain": (0, 1)},
        {"solver": AutogradSolver},
        {"margin": -1},
        {"reuse": 0},
        {"max_constraints": 0},
    ],
)
def test_bad_settings_are_refused(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        COLDQOptimizer([variable([0.0])], **option)


def test_too_many_constraints_are_refused_until_allowed():
    x = variable(np.zeros(1001))
    with pytest.raises(ValueError, match="1001 constraint entries.*'each'.*max_constraints"):
        COLDQOptimizer([x]).observe({"each": x})
    optimizer = COLDQOptimizer([x], max_constraints=1001)
    descend(optimizer, lambda: -x[:5].sum() / 4, lambda: {"each": x})
    assert x.abs().max() < 1e-12


def test_a_step_that_would_overflow_is_not_written():
    x = variable([1.0], torch.float16)
    with pytest.raises(ValueError, match="not finite"):
        descend(COLDQOptimizer([x], lr=1e6), x.sum)
    assert x.item() == 1
