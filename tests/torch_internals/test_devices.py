"""What can be seen of an accelerator's concerns without one."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode
from training import update

from torch_coldq import COLDQOptimizer, Constraint, budgets
from torch_coldq._torch.ranks import Ranks
from torch_coldq._torch.replay import Replay


class Reads(TorchFunctionMode):
    """Counts the calls that would wait for a device."""

    count = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        names = "item tolist numpy cpu __bool__ __float__ __int__ __index__ __array__ nonzero"
        self.count += function.__name__ in names.split()
        return function(*arguments, **(options or {}))


@pytest.mark.parametrize(("sampled", "most"), [(True, 4), (False, 14)])
def test_a_step_waits_for_the_device_a_few_times_whatever_the_model(sampled, most):
    model = nn.Sequential(*(nn.Linear(20, 20) for _ in range(50)), nn.Linear(20, 1))
    optimizer = COLDQOptimizer.wrap(torch.optim.Adam(model.parameters(), fused=True))
    counts = []
    for _ in range(14):
        with Reads() as reads:
            logits = model(torch.randn(16, 20))
            limit = (
                budgets.positive_rate(logits, bound=0.1)
                if sampled
                else Constraint(logits.mean(), 1, 1)
            )
            update(optimizer, logits.square().mean(), limit)
        counts.append(reads.count)
    assert 0 < max(counts[1:]) <= most


@pytest.mark.parametrize(
    ("backends", "expected"), [("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu")]
)
def test_offloaded_weights_are_reduced_on_a_device_that_the_backend_takes(backends, expected):
    with mock.patch.multiple(
        dist,
        is_initialized=lambda: True,
        get_world_size=lambda _: 2,
        get_backend_config=lambda _: backends,
    ):
        assert Ranks(None, torch.device("cpu")).device.type == expected


def test_a_model_over_several_devices():
    with FakeTensorMode():
        params = [torch.empty(3, device=f"meta:{index}") for index in range(2)]
        reference = [torch.empty(3) for _ in params]
        assert budgets.weight_distance(params, reference, bound=1).value.device == params[0].device
    with (
        mock.patch.object(torch, "get_device_module") as module,
        mock.patch("torch.is_autocast_enabled", lambda _: False),
    ):
        _, again = Replay([{"params": params}]).first(lambda: None)
        again()
    assert {call.args[1] for call in module().set_rng_state.call_args_list} == {
        p.device for p in params
    }


def test_activations_that_come_back_from_the_host_only_once_name_the_remedy():
    model = nn.Linear(2, 1)
    optimizer = COLDQOptimizer.wrap(torch.optim.Adam(model.parameters()))
    host = {}

    def offload(tensor):
        key = object()
        host[key] = tensor.detach()
        return key

    with torch.autograd.graph.saved_tensors_hooks(offload, host.pop):
        logits = model(torch.randn(8, 2))
    with pytest.raises(RuntimeError, match="offloaded activations.*second_pass=False"):
        update(optimizer, logits.mean(), budgets.positive_rate(logits, bound=0.1))
