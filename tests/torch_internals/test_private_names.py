"""If torch drops a private name that the package uses, the error names it."""

from types import SimpleNamespace

import pytest
import torch
from torch.distributed.fsdp._common_utils import _set_fsdp_flattened
from torch.optim import Optimizer
from training import batches, network, train, wrapped

from torch_coldq import COLDQOptimizer
from torch_coldq._torch import graph
from torch_coldq._torch.weights import local


def assert_a_step_misses(name):
    model = network()
    with pytest.raises(ImportError, match=f"{name} is missing"):
        train(model, wrapped(model), batches(1))


def test_the_norms_of_many_tensors(monkeypatch):
    monkeypatch.delattr(torch, "_foreach_norm")
    assert_a_step_misses("_foreach_norm")


def test_the_callback_after_a_backward_pass(monkeypatch):
    engine = SimpleNamespace(run_backward=torch.autograd.Variable._execution_engine.run_backward)
    monkeypatch.setattr(torch.autograd.Variable, "_execution_engine", engine)
    assert_a_step_misses("queue_callback")


def test_the_global_step_hooks(monkeypatch):
    """Torch's own step needs them too, so the package is pointed at a module that lacks them."""
    monkeypatch.setattr(Optimizer, "__module__", __name__)
    assert_a_step_misses("_global_optimizer_pre_hooks")


def test_a_nodes_metadata_and_a_dtensors_shard():
    with pytest.raises(ImportError, match="_input_metadata is missing"):
        graph.is_half(object())
    tensor = torch.zeros(1)
    tensor.device_mesh = None
    with pytest.raises(ImportError, match="_local_tensor is missing"):
        local(tensor)


def test_the_hooks_of_a_state_dict(monkeypatch):
    monkeypatch.setattr(Optimizer, "register_state_dict_pre_hook", lambda self, hook: None)
    with pytest.raises(ImportError, match="_optimizer_state_dict_pre_hooks is missing"):
        wrapped(network())


def test_a_scaler_that_no_longer_tells_the_step_its_scale():
    """The step would otherwise take scaled gradients for true ones."""
    scaler_globals = {"__name__": "torch.amp.grad_scaler", "optimizer": wrapped(network())}
    with pytest.raises(ImportError, match="found_inf is missing"):
        eval("optimizer._step_supports_amp_scaling", scaler_globals)


def test_the_first_fsdps_original_parameters_are_still_recognised():
    """No guard can tell a renamed mark from the removal of that FSDP, so this test has to."""
    param = torch.nn.Parameter(torch.zeros(2))
    _set_fsdp_flattened(param)
    with pytest.raises(ValueError, match="use fully_shard"):
        COLDQOptimizer([param])
