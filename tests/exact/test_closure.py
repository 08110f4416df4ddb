"""Trial points: calling a closure again leaves no trace, and really sees the new weights."""

import copy

import pytest
import torch
from reference import descend
from torch import nn
from training import assert_identical

from torch_coldq import COLDQExpertOptimizer, COLDQOptimizer, SolverWarning


@pytest.mark.parametrize(
    "make",
    [
        lambda params: COLDQOptimizer(params, 0.1, horizon=100),
        lambda params: COLDQOptimizer.wrap(torch.optim.SGD(params, 0.1), horizon=100),
        lambda params: COLDQExpertOptimizer(params, 3),
    ],
)
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.filterwarnings("ignore:Using `torch.compile.module.` when there are global hooks")
def test_buffers_and_random_state_end_as_after_one_call(make, compiled):
    model = nn.Sequential(
        nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1)
    ).double()
    twin, x, draws = copy.deepcopy(model), torch.randn(16, 3).double(), []
    run = torch.compile(model, backend="eager") if compiled else model

    def limit():
        draws.append(torch.rand(()).item())
        return run(x).exp().mean() - 0.8

    torch.manual_seed(5)
    descend(make(model.parameters()), lambda: run(x).mean(), limit)
    after = torch.get_rng_state()
    torch.manual_seed(5)
    twin(x), torch.rand(()), twin(x)
    assert len(draws) > 2 and len(set(draws)) == 1
    assert torch.equal(after, torch.get_rng_state())
    assert_identical(list(model.buffers()), list(twin.buffers()))


def test_a_step_inside_autocast_sees_fresh_weights_and_solves_in_full_precision():
    layer, x, seen = nn.Linear(4, 1, bias=False), torch.randn(8, 4), []
    optimizer = COLDQOptimizer(layer.parameters(), horizon=100)

    def limit():
        output = layer(x)
        seen.append((output.detach(), (x @ layer.weight.detach().T)))
        return output.float().square().mean() - 0.1

    with torch.autocast("cpu", torch.bfloat16):
        descend(optimizer, lambda: -layer(x).float().sum(), limit)
        limit()
    assert len(seen) > 2 and not torch.equal(seen[0][0], seen[1][0])
    assert all(got.dtype == torch.bfloat16 and torch.equal(got, fresh) for got, fresh in seen)
    assert layer(x).square().mean().item() == pytest.approx(0.1, abs=0.03)

    results = []
    for enabled in (False, True):
        p = torch.full((4,), 0.123, requires_grad=True)
        optimizer = COLDQOptimizer([p], horizon=100)
        optimizer.observe(x @ p + 1)
        with torch.autocast("cpu", torch.bfloat16, enabled=enabled):
            optimizer.step()
        results.append(p)
    assert torch.equal(*results)


@pytest.mark.filterwarnings("ignore", category=SolverWarning)
def test_a_relu_network_meets_a_closures_limit():
    model, x = nn.Sequential(nn.Linear(3, 16), nn.ReLU(), nn.Linear(16, 1)), torch.randn(64, 3)
    optimizer = COLDQOptimizer.wrap(torch.optim.Adam(model.parameters(), 0.01))
    descend(
        optimizer, lambda: (model(x) - 3).square().mean(), lambda: model(x).square().mean() - 1, 40
    )
    assert model(x).square().mean().item() == pytest.approx(1, abs=0.01)


def test_a_trial_point_outside_the_constraints_domain_names_the_remedy():
    x = torch.ones(1, requires_grad=True)
    with pytest.raises(ValueError, match="trial point, constraint 'log'.*domain"):
        descend(COLDQOptimizer([x], gamma=0.1), lambda: 9 * x.sum(), lambda: {"log": -x.log()})
    assert x.item() == 1
