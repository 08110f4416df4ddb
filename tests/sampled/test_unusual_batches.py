"""Loops that break what the tracker assumes: the limit holds, or a warning names the cause."""

import warnings

import numpy as np
import pytest
import torch
from reference import variable
from torch import nn, optim
from training import batches, judge, network, update, weights, wrapped

from torch_coldq import COLDQOptimizer, Constraint, ConstraintWarning, fairness


def push(steps, limit, base=optim.Adam, size=1, lr=0.005):
    """Push x up against x ≤ 1. Gives the true values, and the report's misses in its errors."""
    x, values, scores = variable([0.5] * size), [], []
    optimizer = COLDQOptimizer.wrap(base([x], lr))
    for t in range(steps):
        values.append(x.mean().item())
        update(optimizer, -x.mean(), given := limit(t, x.mean()))
        if given and t > steps / 3:
            status = optimizer.report()["constraint"]
            scores.append(((status.value - values[-1]) / status.error).item())
    return np.array(values[steps // 2 :]), np.abs(scores)


def now_and_then(due):
    def limit(t, x):
        return Constraint(x + 0.1 * torch.randn(()), upper=1, sampled=True) if due(t) else {}

    return limit


@pytest.mark.parametrize(
    ("due", "base", "size"),
    [
        (lambda t: t % 10 == 0, optim.Adam, 20_000),
        (lambda t: t % 40 == 3, optim.Adam, 1),
        (lambda t: t % 16 == 0, optim.SGD, 1),
        (lambda t: torch.rand(()) < 0.1, optim.Adam, 1),
    ],
)
def test_an_occasional_constraint_holds_within_its_error(due, base, size):
    values, scores = push(1500, now_and_then(due), base, size)
    assert 0.8 < values.mean() < 1.05 and np.mean(scores < 2) > 0.85


@pytest.mark.parametrize(("every", "entries"), [(8, 1), (8, 3), (10, 1), (24, 3)])
def test_one_pass_does_not_spend_every_sighting_on_rows(every, entries):
    x, values = variable([0.5] * entries), []
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.005), second_pass=False)
    for t in range(1000):
        y = x + 0.1 * torch.randn(entries)
        update(optimizer, -y.sum(), {} if t % every else Constraint(y, upper=1, sampled=True))
        values.append(x.tolist())
    assert np.mean(values[600:], 0) == pytest.approx(0.95, abs=0.15)


def clipped(base, steps=800):
    """Most gradients are clipped, and the limit comes every tenth step."""
    x, values = variable([0.5]), []
    optimizer = COLDQOptimizer.wrap(base([x], 0.005))
    for t in range(steps):
        optimizer.zero_grad()
        limit = {} if t % 10 else Constraint(x + 0.1 * torch.randn(()), upper=1, sampled=True)
        optimizer.constrain(x.sum() * (4 * torch.randn(()) - 2), limit).backward()
        nn.utils.clip_grad_norm_([x], 1)
        optimizer.step()
        values.append(x.item())
    return np.mean(values[steps // 2 :])


def test_clipping_does_not_cut_off_an_occasional_term():
    assert 0.8 < clipped(optim.Adam) < 1.05
    with pytest.warns(ConstraintWarning, match="clipping cut.*more often"):
        clipped(optim.SGD, 400)


def test_a_base_that_bounds_each_step_is_named_after_few_sightings():
    with pytest.warns(ConstraintWarning, match="only every 10 steps"):
        push(900, now_and_then(lambda t: t % 10 == 0), lambda p, lr: optim.Adam(p, lr, (0.0, 0.0)))


@pytest.mark.parametrize("every", [4, 25])
def test_an_occasional_constraint_that_gains_too_slowly_is_named(every):
    def distant(t, x):
        return {} if t % every else Constraint(x + 0.01 * torch.randn(()), upper=-2, sampled=True)

    with pytest.warns(ConstraintWarning, match=f"for about 300 steps.*only every {every} steps"):
        values, _ = push(400, distant)
    assert -2 < values[-1] < values[0]  # still on its way, so not stalled


def test_an_occasional_constraint_with_too_few_samples_is_named_as_soon():
    def vague(t, x):
        return {} if t % 10 else Constraint(x + 10 * torch.randn(()), upper=1, sampled=True)

    with pytest.warns(ConstraintWarning, match="too few samples.*in every step"):
        push(400, vague)


def test_bursts_are_named_but_one_pause_is_not():
    with warnings.catch_warnings(action="error"):
        push(200, now_and_then(lambda t: not 40 < t < 120))
    with pytest.warns(ConstraintWarning, match="in bursts, last after a pause of 31"):
        push(130, now_and_then(lambda t: t % 40 < 10))


def test_one_that_is_too_rare_is_named_at_once():
    with pytest.warns(ConstraintWarning, match="last given 64 steps ago.*every 50"):
        push(66, now_and_then(lambda t: t % 64 == 0))


def test_a_repeated_figure_is_no_new_evidence():
    figures = []

    def limit(t, x):
        if t % 20 == 0:
            figures.append(x.detach() + 0.05 * torch.randn(()))
        return Constraint(x + 0, upper=1, sampled=True, measured=figures[-1])

    values, scores = push(1500, limit, lr=0.002)
    assert 0.9 < values.mean() < 1.02 and np.mean(scores < 2) > 0.85


def test_sorted_batches_are_named_and_widen_the_error():
    def limit(t, x):
        offset = 0.3 if t % 80 < 40 else -0.3
        return Constraint(x + offset + 0.05 * torch.randn(()), upper=1, sampled=True)

    with pytest.warns(ConstraintWarning, match="shuffle") as caught:
        _, scores = push(900, limit)
    assert len(caught) == 1 and np.mean(scores < 2) > 0.85


def test_data_sorted_by_group_is_named():
    optimizer = wrapped(model := nn.Linear(2, 1))
    with pytest.warns(ConstraintWarning, match="shuffle") as caught:
        for t in range(200):
            groups = torch.full((32,), t // 15 % 2)
            logits = model(torch.randn(32, 2) + groups[:, None])
            gap = fairness.demographic_parity(logits, groups, num_groups=2, bound=0.05)
            update(optimizer, (logits[:, 0] - groups).square().mean(), gap)
    assert len(caught) == 1


def test_the_order_of_a_steps_backward_calls_does_not_matter():
    ends = []
    for order in (1, -1):
        optimizer = wrapped(model := network())
        for batch in batches(30):
            first = optimizer.constrain(*judge(model(batch[0]), batch))
            second = 10 * judge(model(batch[0]), batch)[0]
            optimizer.zero_grad()
            for loss in [first, second][::order]:
                loss.backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            optimizer.step()
        ends.append(weights(model))
    torch.testing.assert_close(*ends, atol=1e-9, rtol=0)
    assert not any(param._post_accumulate_grad_hooks for param in model.parameters())


@pytest.mark.parametrize("momentum", [0.9, 0.0])
def test_sparse_momentum_is_named_and_its_remedy_holds_the_limit(momentum):
    table = nn.Embedding.from_pretrained(torch.zeros(2000, 1), freeze=False, sparse=True)
    optimizer = COLDQOptimizer.wrap(optim.SparseAdam(table.parameters(), 0.05, (momentum, 0.999)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for rows in torch.randint(2000, (500, 100)):
            scores = table(rows)
            limit = Constraint(scores.mean(), upper=0.3, sampled=True)
            update(optimizer, (scores - 1).square().mean(), limit)
    assert ["betas=(0.0" in str(warning.message) for warning in caught] == [True] * (momentum > 0)
    assert momentum or table.weight.mean().item() == pytest.approx(0.3, abs=0.03)


@pytest.mark.filterwarnings("ignore::torch_coldq.ConstraintWarning")
@pytest.mark.parametrize("momentum", [0, 0.9])
def test_a_price_that_is_too_steep_for_the_learning_rate_does_not_make_sgd_diverge(momentum):
    """The limit needs a price of 99, and SGD is stable only up to 19, or with momentum 37."""
    x, sizes = variable([0.0, 0.0]), []
    optimizer = COLDQOptimizer.wrap(optim.SGD([x], 0.05, momentum))
    for _ in range(800):
        update(optimizer, (x - 1).square().sum(), Constraint(x @ x, upper=2e-4, sampled=True))
        sizes.append(x.abs().max().item())
    assert max(sizes[100:]) < 0.7 and np.median(sizes[400:]) < 0.15
