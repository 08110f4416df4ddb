"""Running a model as it will run in use, in the middle of training it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from .private import private


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put the model in evaluation mode, and afterwards restore each submodule's own mode."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


@contextmanager
def noiseless(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, with activation checkpointing still on.

    A Hugging Face layer checkpoints only in training mode, and any checkpoint runs its layer again
    in the backward pass, when the model is back in that mode. So such a layer is called in training
    mode, with a checkpoint function that switches to evaluation each time that it runs. That is
    arranged anew for each call, since TRL turns checkpointing off and on between passes.
    """
    layers = {module: _checkpoint_attribute(module) for module in model.modules()}
    with evaluating(model), ExitStack() as undo:
        for layer, attribute in layers.items():
            if attribute:
                undo.callback(setattr, layer, attribute, getattr(layer, attribute))
                hook = partial(_keep_checkpointing, attribute)
                undo.enter_context(layer.register_forward_pre_hook(hook))
        yield


@contextmanager
def reference_pass() -> Iterator[None]:
    """A block with no graph, which shares none of autocast's cached weights with other passes."""
    torch.clear_autocast_cache()
    try:
        with torch.no_grad():
            yield
    finally:
        torch.clear_autocast_cache()


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A block in which autocast is off."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def unwrapped(model: Any) -> Any:
    """The model without the wrappers of DDP and `torch.compile`, which hide its attributes."""
    while True:
        if isinstance(model, nn.parallel.DistributedDataParallel):
            model = model.module
        elif "_orig_mod" in private(model, "_modules"):
            model = model._orig_mod
        else:
            return model


def reshard(model: nn.Module) -> None:
    """Free the weights that FSDP2 keeps gathered after a pass. It gathers them again as needed."""
    for module in model.modules():
        if hasattr(type(module), "reshard"):
            type(module).reshard(module)  # type: ignore[attr-defined]


def _checkpoint_attribute(module: nn.Module) -> str | None:
    """The name of the attribute that holds the module's checkpoint function, if it is using one."""
    if not torch.is_grad_enabled():
        return None
    if "checkpoint_fn" in vars(module):  # The module is torch's CheckpointWrapper.
        return "checkpoint_fn"
    if module.training and vars(module).get("_gradient_checkpointing_func"):
        kinds = (kind.__name__ for kind in type(module).__mro__)
        if module.gradient_checkpointing and "GradientCheckpointingLayer" in kinds:
            return "_gradient_checkpointing_func"
    return None


def _keep_checkpointing(attribute: str, layer: nn.Module, inputs: Any) -> None:
    setattr(layer, attribute, partial(_checkpoint_in_eval_mode, layer))
    layer.training = torch.is_grad_enabled() and bool(getattr(layer, "gradient_checkpointing", 0))


def _checkpoint_in_eval_mode(
    layer: nn.Module, forward: Callable[..., Any], *arguments: Any, **options: Any
) -> Any:
    def run(*arguments: Any, **options: Any) -> Any:
        with evaluating(layer):
            return forward(*arguments, **options)

    return checkpoint(run, *arguments, use_reentrant=False, **options)
