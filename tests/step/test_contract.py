"""What every optimizer promises."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from reference import descend, play, stream, variable
from training import assert_identical, snapshot

from torch_coldq import (
    Ball,
    Box,
    COLDQExpertOptimizer,
    COLDQOptimizer,
    Constraint,
    ConstraintWarning,
    baselines,
)

MAKERS = {
    "coldq": lambda params, **kw: COLDQOptimizer(params, gamma=3.7, **kw),
    "wrap": lambda params, **kw: COLDQOptimizer.wrap(torch.optim.Adam(params, 0.05), **kw),
    "expert": lambda params, **kw: COLDQExpertOptimizer(params, 10, **kw),
    "recoo": baselines.RECOO,
    "yi2021": lambda params, **kw: baselines.Yi2021(params, horizon=100, **kw),
    "yi2023": lambda params, **kw: baselines.Yi2023(params, 0.5, gamma=1, beta=0.1, **kw),
    "sinha": lambda params, **kw: baselines.SinhaVaze(
        params, horizon=100, diameter=1, lipschitz=0.05, **kw
    ),
}
ROUNDS = list(stream(10))


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def started(make, dtype=torch.float64, rounds=4):
    x = variable(np.full(10, 0.25), dtype)
    optimizer = make([{"params": [x], "domain": Box(0, 5)}])
    play(optimizer, x, ROUNDS[:rounds])
    return optimizer, x


def test_a_step_returns_the_loss_and_stays_in_the_domain(make):
    x = variable(np.zeros(10))
    optimizer = make([x], domain=Ball(0.3))
    assert isinstance(optimizer, torch.optim.Optimizer)
    for data in ROUNDS:
        point = x.detach().numpy().copy()
        assert optimizer.step(*data.closures(optimizer, x)).item() == pytest.approx(
            data.loss(point)
        )
        assert 0 < x.norm() <= 0.3 + 1e-12
        np.testing.assert_allclose(x.grad, data.gradient(point))
        np.testing.assert_allclose(optimizer.report()["constraint"].value, data.g(point))


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_a_fixed_limit_is_approached(make, side):
    x, sign = variable([0.0]), 1 if side == "upper" else -1
    optimizer = make([x], domain=Box(-5, 5))
    descend(
        optimizer,
        lambda: (x - 2 * sign).square().sum() / 2,
        lambda: Constraint(x, **{side: sign}),
        200,
    )
    assert sign * x.item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("rounds", [0, 4])
def test_resuming_is_bit_identical(make, dtype, rounds):
    optimizer, x = started(make, dtype, rounds)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed, y = started(make, dtype, 0)
    y.data.copy_(x)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert np.array_equal(play(optimizer, x, ROUNDS[4:]), play(resumed, y, ROUNDS[4:]))
    assert_identical(optimizer.state_dict(), resumed.state_dict())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copy_trains_identically(make, clone):
    optimizer, x = started(make)
    torch.optim.lr_scheduler.StepLR(optimizer, 100)  # patches the instance's step
    twin = clone((optimizer, x))
    assert np.array_equal(play(optimizer, x, ROUNDS[4:]), play(*twin, ROUNDS[4:]))


def fails_later(x):
    """Fine at x_t, and raises at any trial point."""
    start = x.detach().clone()
    return lambda: {"bad": x.sum() + 1 if torch.equal(x, start) else 1 / 0}


FAULTS = {
    "nan": (lambda x: {"fine": x[0], "bad": x.sum() * torch.nan}, "'bad'.*not finite"),
    "inf measured": (lambda x: {"bad": Constraint(x[0], 0, measured=np.inf)}, "'bad'.*not finite"),
    "gradient": (lambda x: {"bad": (x - x.detach()).sqrt()}, "'bad'.*gradient.*not finite"),
    "detached": (lambda x: {"bad": x.detach()}, "'bad'.*no autograd graph"),
    "rebuilt": (lambda x: {"bad": variable(x.tolist())}, "'bad'.*does not depend"),
    "shape": (lambda x: x[:3], "'constraint'.*shape changed"),
    "crossed": (lambda x: {"bad": Constraint(x, 1, 0)}, "'bad'.*lower.*above upper"),
    "nan limit": (lambda x: {"bad": Constraint(x, upper=np.nan)}, "'bad'.*no number"),
    "no limit": (lambda x: {"bad": Constraint(x)}, "'bad'.*no limit"),
    "moving limit": (lambda x: {"bad": Constraint(x[0], upper=x[1] * 2)}, "'bad'.*upper has an"),
    "limit shape": (lambda x: {"bad": Constraint(x, upper=[1, 2])}, "'bad'.*upper has shape"),
    "weight": (lambda x: {"bad": Constraint(x[0], 0, weight=-1)}, "'bad'.*weight"),
    "list": (lambda x: {"bad": [x[0], x[1]]}, "'bad'.*torch.stack"),
    "raises": (lambda x: 1 / 0, "division by zero"),
}


def test_a_failed_step_leaves_no_trace(make):
    (optimizer, x), untouched = started(make), started(make)
    before = snapshot(optimizer)
    closure, g = ROUNDS[4].closures(optimizer, x)

    def poisoned():
        closure()
        x.grad[3] = torch.inf

    attempts = [(closure, lambda f=fault: f(x), message) for fault, message in FAULTS.values()]
    attempts += [(poisoned, g, "loss's gradient is not finite"), (lambda: 1 / 0, g, "by zero")]
    if not isinstance(optimizer, baselines.Yi2023 | baselines.SinhaVaze):
        attempts.append((closure, fails_later(x), "by zero"))
    for *arguments, message in attempts:
        with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=message):
            optimizer.step(*arguments)
        assert_identical(snapshot(optimizer), before)
    assert np.array_equal(play(optimizer, x, ROUNDS[4:]), play(*untouched, ROUNDS[4:]))


def test_a_step_at_lr_zero_moves_nothing_and_alone_is_no_round(make):
    optimizer, x = started(make, rounds=0)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step, 1))
    before = copy.deepcopy(optimizer.state_dict()["param_groups"])
    x.grad = torch.zeros_like(x)
    optimizer.step()
    assert_identical(optimizer.state_dict()["param_groups"], before)
    np.testing.assert_allclose(play(optimizer, x, ROUNDS[:1]), 0.25)
    scheduler.step()
    assert np.abs(play(optimizer, x, ROUNDS[1:2]) - 0.25).max() > 0.01


def test_frozen_unused_tied_sparse_and_late_parameters(make):
    frozen, unused, tied, only_limited, late = (variable([1.0]) for _ in range(5))
    frozen.requires_grad_(False)
    table = torch.nn.Embedding(3, 2, sparse=make is not MAKERS["wrap"], dtype=torch.float64)
    rows = table.weight.detach().clone()
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = make([frozen, unused, tied, tied, only_limited, table.weight])

    def loss():
        return (frozen * tied + late + 2 * table(torch.tensor(1))).sum()

    descend(optimizer, loss, lambda: only_limited + (table(torch.tensor(2)) - rows[2]).mean(), 3)
    optimizer.add_param_group({"params": [late]})
    descend(optimizer, loss, lambda: only_limited - frozen + 1, 3)
    assert (frozen.item(), unused.item()) == pytest.approx((1, 1), abs=1e-12)
    assert max(tied, only_limited, late) < 0.99
    assert ((table.weight - rows).abs() > 1e-9).all(1).tolist() == [False, True, True]


def test_a_checkpoint_of_another_kind_is_refused(make):
    optimizer, x = started(make)
    before, future = snapshot(optimizer), copy.deepcopy(optimizer.state_dict())
    future["param_groups"][0]["coldq_format_version"] += 1
    for state, message in [
        (torch.optim.Adam([x]).state_dict(), "no torch_coldq state"),
        (COLDQOptimizer.wrap(torch.optim.SGD([x])).state_dict(), "saved by"),
        (future, "format version"),
        (make([x, variable([0.0])]).state_dict(), "size"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
        assert_identical(snapshot(optimizer), before)


@pytest.mark.parametrize("name", ["coldq", "wrap", "expert"])
@pytest.mark.parametrize("value", [lambda x: x.sum() + 1, lambda x: x.round().sum() + 1])
def test_an_impossible_limit_warns_once(name, value):
    x = variable([0.5, 0.5])
    optimizer = MAKERS[name]([x], domain=Box(0, 1))
    with pytest.warns(ConstraintWarning, match="'hopeless'.*impossible") as caught:
        descend(optimizer, x.sum, lambda: {"hopeless": value(x), "fine": x[0] - 1}, 130)
    assert len(caught) == 1
