"""Running a model as it will run in use, in the middle of training it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from .._predictions.batch import evaluating


@contextmanager
def noiseless(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, with activation checkpointing still on.

    A Hugging Face layer checkpoints only in training mode, and any checkpoint runs its layer again
    in the backward pass, when the model is back in that mode. So such a layer is called in training
    mode, with a checkpoint function that switches to evaluation each time that it runs. That is
    arranged anew for each call, since TRL turns checkpointing off and on between passes.
    """
    layers = [(module, name) for module in model.modules() if (name := _checkpointer(module))]
    with evaluating(model), ExitStack() as undo:
        for layer, name in layers:
            undo.callback(setattr, layer, name, getattr(layer, name))
            undo.enter_context(layer.register_forward_pre_hook(partial(_prepare, name)))
        yield


@contextmanager
def other_weights() -> Iterator[None]:
    """A block with no graph, whose casts under autocast are not mixed up with those around it."""
    torch.clear_autocast_cache()
    try:
        with torch.no_grad():
            yield
    finally:
        torch.clear_autocast_cache()


def unwrapped(model: Any) -> Any:
    """Without DDP's or torch.compile's wrapper, which hide the model's own attributes."""
    while True:
        if isinstance(model, nn.parallel.DistributedDataParallel):
            model = model.module
        elif "_orig_mod" in model._modules:
            model = model._orig_mod
        else:
            return model


def _checkpointer(module: nn.Module) -> str | None:
    """The attribute that holds its checkpoint function, if it is using one."""
    if not torch.is_grad_enabled():
        return None
    if "checkpoint_fn" in vars(module):  # torch's CheckpointWrapper
        return "checkpoint_fn"
    if module.training and vars(module).get("_gradient_checkpointing_func"):
        kinds = (kind.__name__ for kind in type(module).__mro__)
        if module.gradient_checkpointing and "GradientCheckpointingLayer" in kinds:
            return "_gradient_checkpointing_func"
    return None


def _prepare(name: str, layer: nn.Module, inputs: Any) -> None:
    setattr(layer, name, partial(_checkpoint, layer))
    layer.training = torch.is_grad_enabled() and bool(getattr(layer, "gradient_checkpointing", 0))


def _checkpoint(layer: nn.Module, forward: Callable[..., Any], *given: Any, **named: Any) -> Any:
    def run(*given: Any, **named: Any) -> Any:
        with evaluating(layer):
            return forward(*given, **named)

    return checkpoint(run, *given, use_reentrant=False, **named)
