"""A limit for each sample."""

import copy
import dataclasses
import io

import cvxpy as cp
import numpy as np
import pytest
import torch
from reference import variable
from torch import nn, optim
from training import assert_identical, batches, judge, network, snapshot, update, weights, wrapped

from torch_coldq import COLDQOptimizer, Constraint, evaluate

X, Y, GROUPS = batches(1, 200)[0]


def margins(model, rows, scale=1):
    value = scale * model(X[rows])[:, 0] * (2 * Y[rows] - 1)
    return Constraint(value, lower=0.2 * scale, index=rows, count=len(X))


def train(model, optimizer, steps, parts=1, through="constrain", change=lambda c: c):
    """Beside a sampled constraint, on batches of any length, in which rows repeat."""
    for t in steps:
        rows = torch.randint(len(X), (24 + t % 5,), generator=torch.Generator().manual_seed(t))
        optimizer.zero_grad()
        for part in rows.chunk(parts):
            loss, limits = judge(model(X[part]), (X[part], Y[part], GROUPS[part]))
            loss = loss * len(part) / len(rows)
            limits = {"each": change(margins(model, part)), "rate": limits["rate"]}
            if through == "observe":
                optimizer.observe(limits)
            (loss if through == "observe" else optimizer.constrain(loss, limits)).backward()
        optimizer.step()
    return weights(model)


@pytest.mark.parametrize("base", [optim.Adam, lambda p, lr: optim.SGD(p, lr / 5, momentum=0.9)])
def test_it_ends_near_cvxpys_answer_and_names_the_limits_that_cannot_be_met(base):
    """The flattest line within 0.3 of 500 points. Three are outliers, which CVXPY is spared."""
    points = torch.randn(500, 2, dtype=torch.float64).tanh()
    targets = points.sum(1) + 0.1 * torch.rand(500)
    targets[:3] += 3
    y = cp.Variable(2)
    rule = cp.abs(points[3:].numpy() @ y - targets[3:].numpy()) <= 0.3
    cp.Problem(cp.Minimize(cp.sum_squares(y)), [rule]).solve("CLARABEL")

    def tube(rows):
        return Constraint(points[rows] @ x - targets[rows], -0.3, 0.3, index=rows, count=500)

    optimizer, prices, path = COLDQOptimizer.wrap(base([x := variable([0.0, 0.0])], 0.01)), [], []
    for rows in torch.randint(500, (600, 100)):
        update(optimizer, x @ x, tube(rows))
        status = optimizer.report()["constraint"]
        prices.append(status.multiplier.item())
        path.append(x.tolist())
    assert np.mean(path[400:], 0) == pytest.approx(y.value, abs=0.12)
    assert sorted(optimizer.costliest(count=3).tolist()) == [0, 1, 2]
    assert max(prices[450:]) < 2 * max(prices[150:450])
    assert status.broken < 0.08 and len(repr(optimizer.report()).splitlines()) == 2
    assert optimizer.report().scalars()["constraints/constraint/broken"] == status.broken


def test_the_queues_and_the_summary_follow_their_definitions():
    x = variable([0.0])
    optimizer, queues, last, medians = COLDQOptimizer.wrap(optim.SGD([x], 1e-9)), {}, {}, []
    for _ in range(40):
        rows, value = torch.randint(30, (8,)), x + torch.randn(8, dtype=torch.float64)
        update(optimizer, x.sum(), Constraint(value, -1, 0.5, index=rows, count=10**6))
        excess = torch.maximum(-1 - value, value - 0.5)
        worst = {row: excess[rows == row].max().item() for row in rows.tolist()}
        medians.append(np.median(np.abs(list(worst.values()))))
        for row, g in worst.items():
            step = np.clip(g / (0.2 * np.mean(medians)), 0, 1)
            queues[row], last[row] = max(0.95 * queues.get(row, 1) + step, 1), max(g, 0)
    status = optimizer.report()["constraint"]
    assert status.value.item() == pytest.approx(np.mean(list(last.values())))
    assert status.broken == np.mean([g > 0 for g in last.values()])
    assert optimizer.costliest().tolist() == sorted(queues, key=queues.get, reverse=True)[:10]


def test_micro_batches_observe_and_other_units_change_nothing():
    def scaled(c):
        return dataclasses.replace(c, value=1e3 * c.value, lower=1e3 * c.lower)

    expected = train(model := network(), optimizer := wrapped(model), range(40))
    assert optimizer.report()["each"].multiplier > 0
    for options in ({"parts": 3}, {"through": "observe"}, {"change": scaled}):
        found = train(model := network(), wrapped(model), range(40), **options)
        torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("second_pass", [True, False])
def test_the_limits_come_to_hold_against_the_loss(second_pass):
    optimizer = wrapped(model := network(), second_pass=second_pass)
    for rows in torch.randint(len(X), (400, 50)):
        limits = margins(model, rows)
        update(optimizer, (limits.value + 1).square().mean(), limits)
    assert (margins(model, torch.arange(len(X))).value < 0.2).double().mean() < 0.05


def test_a_resumed_run_is_bit_identical():
    train(model := network(), optimizer := wrapped(model), range(20))
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed = wrapped(twin := copy.deepcopy(model))
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for pair in ((model, optimizer), (twin, resumed)):
        train(*pair, range(20, 40))
    assert_identical(snapshot(resumed), snapshot(optimizer))


def test_bad_input_is_named_and_changes_nothing():
    train(model := network(), optimizer := wrapped(model), range(5))
    before, rows = snapshot(optimizer), torch.arange(4)
    for change, message in [
        ({"index": rows + 197}, "index 200 is out of range"),
        ({"index": rows - 1}, "index -1 is out of range"),
        ({"index": rows.float()}, "integers"),
        ({"index": rows > 1}, "integers"),
        ({"index": rows[:3]}, "index has shape"),
        ({"index": None}, "both index and count"),
        ({"count": 300}, "count changed from 200 to 300"),
        ({"index": None, "count": None}, "count changed from 200 to None"),
        ({"count": 0}, "positive integer"),
        ({"names": "abcd"}, "no names"),
    ]:
        limit = Constraint(model(X[rows]), 0, **{"index": rows, "count": 200} | change)
        with pytest.raises((TypeError, ValueError), match=f"'each'.*{message}"):
            optimizer.constrain(limit.value.sum(), {"each": limit})
    with pytest.raises(ValueError, match="not finite"):
        update(optimizer, torch.nan * model(X).sum(), {"each": margins(model, rows)})
    with pytest.raises(ValueError, match="indexed"):
        optimizer.calibrate(evaluate(model, [rows], lambda r: {"each": margins(model, r)}))
    with pytest.raises(ValueError, match=r"'rate' has not been given with an index.*each"):
        optimizer.costliest("rate")
    assert_identical(snapshot(optimizer), before)


def test_evaluate_gives_the_share_that_is_broken_and_the_worst():
    values = torch.randn(1000, dtype=torch.float64)

    def found(rows, upper):
        def limit(some):
            return Constraint(values[some], upper=upper, index=some, count=1000)

        return evaluate(nn.Identity(), rows.split(64), limit)

    broken = found(torch.arange(1100) % 1000, 1.0)
    finding = broken["constraint"]
    assert (finding.broken, finding.worst) == ((values > 1).double().mean(), values.argmax())
    assert (broken.violation, broken.verdict) == (values.max() - 1, "broken")
    assert broken.scalars()["constraints/constraint/broken"] == finding.broken
    assert f"worst at {finding.worst}" in repr(broken) and len(repr(broken).splitlines()) == 2
    assert found(torch.arange(1000), 9.0).verdict == "met"
    assert found(torch.arange(999), 9.0).verdict == "too few samples to tell"


def test_a_long_calm_does_not_turn_the_next_violation_into_a_spike():
    x, lengths = variable(np.zeros(20)), []
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 1e-4))
    for t, rows in enumerate(torch.randint(20, (700, 8))):
        upper = 100 if 100 <= t < 650 else -1
        update(optimizer, -x.sum(), Constraint(x[rows], upper=upper, index=rows, count=20))
        lengths.append(x.grad.norm().item())
    assert max(lengths[650:]) < 5 * max(lengths[:100]) and lengths[600] == pytest.approx(20**0.5)


@pytest.mark.parametrize(("lr", "momentum", "most"), [(0.02, 0.9, 0.06), (0.2, 0, 0.1)])
def test_a_network_under_sgd_keeps_to_its_tube(lr, momentum, most):
    x = torch.randn(600, 8)
    y, model = x[:, :2].sin(), nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 2))
    optimizer = COLDQOptimizer.wrap(optim.SGD(model.parameters(), lr, momentum))
    excesses = []
    for rows in torch.randint(600, (500, 64)):
        outputs = model(x[rows])
        errors = (outputs - y[rows]).abs().amax(1)
        tube = Constraint(errors, upper=0.3, index=rows, count=600)
        update(optimizer, outputs.square().mean(), tube)
        excesses.append((errors - 0.3).clamp(min=0).mean().item())
    # At an lr of 0.2 the weights swing, and the excess averages 0.06 to 0.08 on any seed.
    assert np.mean(excesses[-100:]) < most  # 0.5 with no limit
    assert model(x).square().mean() < y.square().mean()


@pytest.mark.parametrize("base", [lambda p: optim.SGD(p, 2e-3, 0.9), lambda p: optim.Adam(p, 0.01)])
def test_equations_seen_a_few_at_a_time_pull_a_model_out_of_its_minimum(base):
    """The shortest x with A x = b is Aᵀb, for orthonormal rows."""
    rows, x = torch.linalg.qr(torch.randn(30, 12, dtype=torch.float64))[0].T, variable([0.01] * 30)
    optimizer, targets, path = COLDQOptimizer.wrap(base([x])), torch.randn(12).sign().double(), []
    for t in range(500):
        some = torch.arange(4) + 4 * (t % 3)
        limit = Constraint(rows[some] @ x - targets[some], 0, 0, index=some, count=12)
        update(optimizer, x @ x, limit)
        path.append(x.detach().clone())
    torch.testing.assert_close(torch.stack(path[-90:]).mean(0), targets @ rows, atol=0.05, rtol=0)
