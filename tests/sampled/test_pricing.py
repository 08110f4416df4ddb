"""Sampled constraints: where they settle, how they follow change, and what they cost."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from reference import descend, variable
from sklearn.datasets import load_digits
from torch import nn, optim
from training import batches, judge, network, update, weights, wrapped

from torch_coldq import COLDQOptimizer, Constraint, ConstraintWarning, budgets, fairness, rates

BASES = {
    "sgd": partial(optim.SGD, lr=0.05),
    "momentum": partial(optim.SGD, lr=0.01, momentum=0.9),
    "adam": partial(optim.Adam, lr=0.03),
    "maximising": partial(optim.Adam, lr=0.03, maximize=True),
    "nadam": partial(optim.NAdam, lr=0.03),
    "adamax": partial(optim.Adamax, lr=0.05),
}


@pytest.mark.parametrize(
    ("name", "through"),
    [(name, "constrain") for name in [*BASES, "unwrapped"]]
    + [(name, "observe") for name in ["momentum", "maximising", "unwrapped"]],
)
def test_settles_where_cvxpy_does(name, through):
    h, rows = np.array([1.0, 4.0, 9.0]), np.array([[3.0, 1.0, 2.0], [0.0, -1.0, 1.0], [1, 0, 0]])
    y = cp.Variable(3)
    rule = rows @ y <= [1, -0.2, 5]
    cp.Problem(cp.Minimize(h @ cp.square(y - 2) / 2), [rule]).solve("CLARABEL")
    x = variable([0.0] * 3)
    optimizer = (
        COLDQOptimizer([x], 0.05, power=0)
        if name == "unwrapped"
        else COLDQOptimizer.wrap(BASES[name]([x]))
    )
    multipliers, excesses = [], []
    for _ in range(600):
        loss = (x - 2).square() @ torch.tensor(h) / (-2 if name == "maximising" else 2)
        limits = Constraint(torch.tensor(rows) @ x, upper=[1, -0.2, 5], sampled=True)
        update(optimizer, loss, limits, through)
        multipliers.append(optimizer.report()["constraint"].multiplier.tolist())
        excesses.append(max(limits.value.detach().numpy() - limits.upper))
    assert np.mean(excesses[100:]) < 0.02  # also on the way, while the multipliers swing
    np.testing.assert_allclose(x.detach(), y.value, atol=5e-3)
    np.testing.assert_allclose(np.mean(multipliers[-50:], 0), rule.dual_value, atol=0.03)


def test_the_gradient_is_the_lagrangians_at_the_reported_multiplier(through):
    """The slow, obvious way: autograd on loss + λ·value, given to a second Adam."""
    model, twin = network(), network()
    optimizer, adam = wrapped(model), optim.Adam(twin.parameters(), 0.02)
    for batch in batches(30):
        loss, limits = judge(model(batch[0]), batch)
        update(optimizer, loss, limits["rate"], through)
        loss, limits = judge(twin(batch[0]), batch)
        adam.zero_grad()
        (loss + optimizer.report()["constraint"].multiplier * limits["rate"].value).backward()
        adam.step()
    assert optimizer.report()["constraint"].multiplier > 0
    torch.testing.assert_close(weights(model), weights(twin), atol=1e-9, rtol=0)


def noisy_run(steps, limit=lambda t: 1.0, shift=lambda t: 0.0, scale=1.0, size=1, **options):
    """Push x up against x + shift ≤ limit, seen with noise. Gives excess, z-scores and passes."""
    torch.manual_seed(0)
    x, passes, excess, scores = variable([0.0] * size), [], [], []
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.02), **options)
    for t in range(steps):
        truth = x.mean().item() + shift(t)
        value = scale * (x.mean() * (1 + 0.2 * torch.randn(())) + shift(t))
        value.register_hook(passes.append)
        update(optimizer, -x.sum(), Constraint(value, upper=scale * limit(t), sampled=True))
        status = optimizer.report()["constraint"]
        excess.append(truth - limit(t))
        scores.append(((status.value - truth) / status.error).item())
    return np.array(excess), np.array(scores), len(passes) - steps


def test_the_limit_holds_for_the_mean_and_the_margin_moves_it_inside():
    (bare, scores, _), (cautious, *_) = (noisy_run(700, margin=margin) for margin in (0, 3))
    assert abs(bare[200:].mean()) < 0.02 and bare[200:].std() < 0.04  # one batch's noise is 0.2
    assert -0.2 < cautious[200:].mean() < -0.03 and cautious[200:].max() < 0.01
    assert 0.5 < np.sqrt(np.mean(scores[200:] ** 2)) < 1.5  # the reported error is about right


@pytest.mark.parametrize("size", [1, 40_000])
def test_a_new_limit_and_a_shift_in_the_data_are_met_soon(size):
    excess, *_ = noisy_run(
        700, lambda t: 1.0 - 0.5 * (t >= 300), lambda t: 0.3 * (t >= 500), size=size
    )
    assert np.abs(excess[350:500]).max() < 0.1 and np.abs(excess[580:]).max() < 0.1


def test_scaling_a_constraint_changes_nothing():
    np.testing.assert_allclose(noisy_run(200, scale=1000)[0], noisy_run(200)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"reuse": 1}, 80),
        ({}, 20),
        ({"reuse": 10}, 8),
        ({"size": 20_000}, 10),
        ({"second_pass": False}, 0),
    ],
)
def test_extra_passes_come_as_often_as_reuse_says(options, expected):
    assert noisy_run(161, **options)[2] - noisy_run(81, **options)[2] == expected


@pytest.mark.parametrize(("width", "second_pass"), [(1, True), (2000, True), (1, False)])
def test_many_rows_take_turns_and_all_hold(width, second_pass):
    x = variable(np.zeros((12, width)))
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.02), second_pass=second_pass)
    for _ in range(400):
        means = x.mean(1)
        update(
            optimizer,
            -means.sum(),
            Constraint(means * (1 + 0.1 * torch.randn(12)), upper=1, sampled=True),
        )
    assert x.mean(1).tolist() == pytest.approx([0.99] * 12, abs=0.08)


def test_a_constraint_given_now_and_then_holds_and_is_at_last_forgotten():
    x = variable([0.0])
    optimizer = COLDQOptimizer.wrap(optim.SGD([x], 0.02))
    for t in range(601):
        limit = Constraint(x + 0, upper=1, sampled=True) if t % 3 == 0 else None
        descend(optimizer, lambda: -x.sum(), limit)
    assert optimizer.report()["constraint"].value.item() == pytest.approx(1, abs=0.02)
    descend(optimizer, x.sum, steps=102)
    assert optimizer._history.shared is None


@pytest.mark.parametrize("indexed", [False, True])
def test_training_goes_on_after_a_constraint_is_forgotten_and_holds_it_when_it_is_back(indexed):
    x = variable([0.0, 0.0])
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.02))
    options = {"index": [0], "count": 1} if indexed else {"sampled": True}
    for t in range(500):
        limits = {"always": Constraint(x[0], upper=1, sampled=True)}
        if not 20 <= t < 150:
            limits["paused"] = Constraint(x[1], upper=1, **options)
        update(optimizer, (x - 2).square().sum(), limits)
    assert x.tolist() == pytest.approx([1, 1], abs=0.05)


def test_unfreezing_mid_run_keeps_the_limit(through):
    a, b = variable([0.0]), variable([0.0]).requires_grad_(False)
    optimizer = COLDQOptimizer.wrap(optim.SGD([a, b], 0.1))
    for t in range(300):
        b.requires_grad_(t >= 50)
        update(optimizer, -(a + 2 * b).sum(), Constraint(a + b, upper=1, sampled=True), through)
    assert (a + b).item() == pytest.approx(1, abs=0.01) and b > 0.5
    optimizer.observe({"other": a + b})
    b.requires_grad_(False)
    with pytest.raises(RuntimeError, match="changed between observe"):
        optimizer.step()


def test_sampled_and_curved_constraints_share_a_closure():
    x = variable([0.0, 0.0])
    descend(
        COLDQOptimizer.wrap(optim.SGD([x], 0.1), gamma=100),
        lambda: -x.sum(),
        lambda: {"mean": Constraint(x[0], upper=0.6, sampled=True), "circle": x @ x - 1},
        300,
    )
    assert x.tolist() == pytest.approx([0.6, 0.8], abs=1e-3)


def test_a_limit_is_reached_with_no_loss_and_through_a_warm_up(through):
    x = variable([3.0, 1.0])
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.05))
    scheduler = optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 20, 1))
    for _ in range(100):
        update(optimizer, 0 * x.sum(), Constraint(x.sum(), upper=1, sampled=True), through)
        scheduler.step()
    assert 0 < x.sum() < 1.01


def test_a_given_gamma_and_eta_make_the_papers_queue():
    x, queue = variable([0.0]), 0.5
    optimizer = COLDQOptimizer.wrap(optim.SGD([x], 0.01), gamma=0.5, eta=0.2)
    for t in range(20):
        queue = max(0.8 * queue + (t > 0) * x.item(), 0.5)
        update(optimizer, -9 * x.sum(), Constraint(x + 0, upper=0, sampled=True))
    status = optimizer.report()["constraint"]
    assert [status.queue, status.multiplier, optimizer.queue.get("constraint")] == pytest.approx(
        [queue] * 3
    )


def test_an_impossible_limit_warns_once_and_leaves_a_sane_model(through):
    optimizer = wrapped(model := network())
    optimizer.param_groups[0]["lr"] = 2e-3
    with pytest.warns(ConstraintWarning, match="'negative rate'.*impossible") as caught:
        for batch in batches(400):
            logits = model(batch[0])
            rate = Constraint(logits.sigmoid().mean(), upper=-0.1, sampled=True)
            update(optimizer, judge(logits, batch)[0], {"negative rate": rate}, through)
    assert len(caught) == 1 and weights(model).abs().max() < 5


def test_the_price_of_an_impossible_limit_stops_rising():
    x = variable([0.0, 0.0])
    optimizer, prices = COLDQOptimizer.wrap(optim.SGD([x], 0.05)), []
    with pytest.warns(ConstraintWarning, match="impossible"):
        for _ in range(900):
            update(optimizer, (x - 1).square().sum(), Constraint(x @ x, upper=-1, sampled=True))
            prices.append(optimizer.report()["constraint"].multiplier.item())
    assert max(prices[700:]) == prices[700] and x.abs().max() < 0.1


def test_a_limit_that_is_only_far_off_gives_no_warning():
    x = variable([5.0])
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 1e-3))
    for _ in range(600):
        update(optimizer, -x.sum(), Constraint(x + 0.01 * torch.randn(1), upper=0, sampled=True))
    assert 4 < x < 4.6


def test_many_noisy_equalities_that_hold_give_no_warning():
    x = variable(np.zeros(50))
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.01))
    for _ in range(700):
        seen = x * (1 + 0.3 * torch.randn(50))
        update(optimizer, (x - 2).square().sum(), Constraint(seen, 1, 1, sampled=True))
    assert x.tolist() == pytest.approx([1] * 50, abs=0.15)


@pytest.mark.parametrize(
    ("loss", "row", "expected"), [(0, 0, 2), (3, 3, 2), (3, 0, 2.18), (0, 3, 2)]
)
def test_the_queue_compares_the_loss_and_the_row_where_they_meet(loss, row, expected):
    """Both have a slope of 1 in x. Over x and y together, the last two would be 6.3 and 0.63."""
    x, y = variable([0.0]), variable([0.0])
    optimizer = COLDQOptimizer.wrap(optim.SGD([x, variable([]), y], 1e-3))
    for _ in range(100):
        limit = Constraint(x + row * y, upper=100, sampled=True)
        update(optimizer, (loss * y - x).sum(), limit)
    state = optimizer._history.shared
    assert 2 * (state.energies[0] / state.gram[0, 0]) ** 0.5 == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("base", [optim.Adam, partial(optim.SGD, momentum=0.9)])
def test_a_limit_pulls_a_model_out_of_the_losss_own_minimum(base):
    """A VAE with the least KL for its error. Too low a price lets the code carry nothing."""
    images = torch.tensor(load_digits().data / 16).float()
    encoder, decoder = (
        nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, outputs))
        for inputs, outputs in [(64, 16), (8, 64)]
    )
    optimizer = COLDQOptimizer.wrap(base([*encoder.parameters(), *decoder.parameters()], 3e-3))
    for rows in torch.randint(len(images), (600, 64)):
        mean, log_variance = encoder(images[rows]).chunk(2, 1)
        code = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        error = (decoder(code) - images[rows]).square().sum(1).mean()
        kl = (mean**2 + log_variance.exp() - 1 - log_variance).sum(1).mean() / 2
        update(optimizer, kl, Constraint(error, upper=3, sampled=True))
    assert optimizer.report()["constraint"].value < 3.1 and kl < 3.5  # an empty code errs by 4.7


def digits():
    data = load_digits()
    model = nn.Sequential(nn.Linear(64, 16), nn.ReLU(), nn.Linear(16, 10))
    return model, torch.tensor(data.data / 16).float(), torch.tensor(data.target)


def test_limits_alone_train_a_model_whose_loss_has_no_gradient():
    model, images, labels = digits()
    optimizer = COLDQOptimizer.wrap(optim.Adam(model.parameters(), 1e-2))
    for rows in torch.randint(len(images), (400, 128)):
        logits = model(images[rows])
        update(optimizer, 0 * logits.sum(), rates.recall(logits, labels[rows], bound=0.6))
    right = (model(images).argmax(1) == labels).float()
    assert min(right[labels == digit].mean() for digit in range(10)) > 0.55


def test_limits_on_data_that_is_already_fitted_do_not_wreck_a_model_under_sgd():
    """Their first rows are tiny, which suggests a price far too high for the rows that follow."""
    model, images, labels = digits()
    adam = optim.Adam(model.parameters(), 1e-2)
    for _ in range(300):
        adam.zero_grad()
        nn.functional.cross_entropy(model(images), labels).backward()
        adam.step()
    turned = images.view(-1, 8, 8).mT.flatten(1)
    optimizer = COLDQOptimizer.wrap(optim.SGD(model.parameters(), 5e-3, momentum=0.9))
    for new, old in torch.randint(len(images), (400, 2, 128)):
        losses = nn.functional.cross_entropy(model(images[old]), labels[old], reduction="none")
        kept = fairness.bounded_group_loss(losses, labels[old], num_groups=10, bound=0.2)
        update(optimizer, nn.functional.cross_entropy(model(turned[new]), labels[new]), kept)
    assert optimizer.report()["constraint"].value.max() < 0.3
    assert nn.functional.cross_entropy(model(turned), labels) < 1


def test_a_kl_limit_that_dropout_breaks_says_so():
    model, x = nn.Sequential(nn.Dropout(), nn.Linear(4, 3)), torch.randn(256, 4)
    model[1].weight.requires_grad_(False)
    optimizer, reference = wrapped(model), model.eval()(x).detach()
    with pytest.warns(ConstraintWarning, match="before any step.*dropout"):
        for _ in range(450):
            logits = model.train()(x)
            update(
                optimizer,
                logits.square().mean(),
                budgets.kl_divergence(logits, reference, bound=1e-3),
            )


def test_a_rare_group_is_named_and_sampling_it_more_often_holds_the_limit():
    def run(share):
        model, gaps = nn.Linear(4, 1), []
        optimizer, probe = (
            COLDQOptimizer.wrap(optim.Adam(model.parameters(), 5e-3)),
            torch.randn(5000, 4),
        )
        for _ in range(700):
            groups = (torch.rand(64) < share).long()
            x = torch.randn(64, 4) + groups[:, None] / 2
            logits = model(x)[:, 0]
            labels = (x[:, 0] + torch.randn(64) > 0.5).float()
            loss = nn.functional.binary_cross_entropy_with_logits(logits, labels)
            update(
                optimizer,
                loss,
                fairness.demographic_parity(logits, groups, categories=["many", "few"], bound=0.04),
            )
            gaps.append(
                ((model(probe + 0.5) > 0).float() - (model(probe) > 0).float()).mean().abs()
            )
        return torch.stack(gaps)[300:].mean()

    with pytest.warns(ConstraintWarning, match="many − few.*too few samples.*sample it more often"):
        run(0.01)
    assert run(0.3) < 0.045
