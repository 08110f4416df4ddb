"""A small classifier under a parity limit, which the tests of training loops share."""

import copy
import functools

import torch
from reference import descend
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torch_coldq import COLDQOptimizer, Constraint, fairness


def network(dtype=torch.float64):
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 1)).to(dtype)


def wrapped(model, **options):
    return COLDQOptimizer.wrap(torch.optim.Adam(model.parameters(), lr=0.02), **options)


def batches(count, size=32, dtype=torch.float64, seed=2):
    """(x, y, groups). The last quarter of a batch lacks group 2, and every fifth batch does."""
    generator, made = torch.Generator().manual_seed(seed), []
    for index in range(count):
        groups = torch.randint(2 if index % 5 == 4 else 3, (size,), generator=generator)
        groups[-size // 4 :] %= 2
        x = torch.randn(size, 5, generator=generator, dtype=torch.float64) + groups[:, None] / 2
        made.append((x.to(dtype), (x[:, :2].sum(1) > 0.5).to(dtype), groups))
    return made


def judge(logits, batch):
    """The loss and the constraints."""
    _, y, groups = batch
    logits = logits.flatten().to(torch.promote_types(logits.dtype, torch.float32))
    return cross_entropy(logits, y.to(logits)), {
        "parity": fairness.demographic_parity(logits, groups, num_groups=3, bound=0.1),
        "rate": Constraint(logits.sigmoid().mean(), upper=0.4, sampled=True, weight=len(y)),
    }


def true_figures(model):
    """The largest gap and the rate, on many people whom no run trains on."""
    everyone = _population(next(model.parameters()).dtype)
    with torch.no_grad():
        limits = judge(model(everyone[0]), everyone)[1]
    return torch.stack([limits["parity"].measured.abs().max(), limits["rate"].value])


@functools.cache
def _population(dtype):
    return batches(1, 20_000, dtype, seed=1)[0]


def limit(optimizer, loss, constraints, through="constrain"):
    """The loss to backpropagate, by either way of giving the constraints."""
    if through == "constrain":
        return optimizer.constrain(loss, constraints)
    optimizer.observe(constraints)
    return loss


def update(optimizer, loss, constraints, through="constrain"):
    optimizer.zero_grad()
    limit(optimizer, loss, constraints, through).backward()
    optimizer.step()


def train(model, optimizer, data, through="constrain"):
    for batch in data:
        update(optimizer, *judge(model(batch[0]), batch), through)
    return weights(model)


def with_closures(model, optimizer, data):
    for x, *_ in data:
        descend(optimizer, lambda x=x: model(x).square().mean(), lambda: 0.5 - model[2].bias)
    return weights(model)


def plain_run(data, dtype=torch.float64, through="constrain", **options):
    model = network(dtype)
    return train(model, wrapped(model, **options), data, through)


def mixed_run(dtype, data, poisoned=(), clip=None, names=("parity", "rate"), through="constrain"):
    optimizer = wrapped(model := network(torch.float32))
    scaler = torch.amp.GradScaler(
        "cpu", init_scale=1024, backoff_factor=0.5, enabled=dtype == torch.float16
    )
    for index, batch in enumerate(data):
        optimizer.zero_grad()
        with torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
            loss, constraints = judge(model(batch[0]), batch)
            loss = limit(optimizer, loss, {name: constraints[name] for name in names}, through)
        scaler.scale(loss * (1e30 if index in poisoned else 1)).backward()
        if clip:
            scaler.unscale_(optimizer)
            torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
        before = snapshot(optimizer)
        scaler.step(optimizer)
        scaler.update(1024.0)
        if index in poisoned:
            assert_identical(snapshot(optimizer), before)
    return model


def pieces(batch, count):
    return list(zip(*(column.chunk(count) for column in batch), strict=True))


def weights(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def snapshot(optimizer):
    params = [p.detach() for group in optimizer.param_groups for p in group["params"]]
    return copy.deepcopy((params, optimizer.state_dict()))


def assert_identical(first, second):
    """Nested containers hold the very same values."""
    assert type(first) is type(second)
    if isinstance(first, dict):
        assert_identical(list(first.items()), list(second.items()))
    elif isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_identical(*pair)
    elif isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=0, atol=0)
    else:
        assert first == second
