"""Per-sample tensors, as the ready-made constraints take them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(name: str, values: Any, device: torch.device | None = None) -> Tensor:
    """From a tensor, a list, or a NumPy or pandas column."""
    if not isinstance(values, Tensor):
        array = np.array(values)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be numbers, got {array.dtype}")
        values = torch.as_tensor(values) if isinstance(values, list) else torch.from_numpy(array)
    return values if device is None else values.to(device)


def column(name: str, values: Any, like: Tensor | None = None) -> Tensor:
    """One number for each sample, as a vector of the same length as `like` and on its device."""
    values = as_tensor(name, values, None if like is None else like.device)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or (like is not None and len(values) != len(like)):
        count = "batch" if like is None else len(like)
        raise ValueError(
            f"{name} must have shape ({count},) or ({count}, 1), got {tuple(values.shape)}"
        )
    return precise(values) if values.is_floating_point() else values


def precise(values: Tensor) -> Tensor:
    """In float32 at least: a half-precision mean is too coarse for a limit."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def membership(name: str, numbers: Tensor, count: int, allowed: str | None = None) -> Tensor:
    """Which samples have each of the numbers from 0 to `count` − 1. Any other is an error."""
    members = numbers == torch.arange(count, device=numbers.device)[:, None]
    if members.sum() != len(numbers):
        allowed = allowed or f"whole numbers from 0 to {count - 1}"
        raise ValueError(f"{name} must be {allowed}, got {numbers[~members.any(0)][0].item()}")
    return members


def weighted_means(values: Tensor, members: Tensor) -> Tensor:
    """The mean of `values` over each row of the mask `members`, and 0 for an empty row."""
    return torch.where(members, values, 0).sum(-1) / members.sum(-1).clamp(min=1)


def shares(chosen: Tensor, members: Tensor) -> Tensor:
    """`weighted_means` of a mask, in float64 wherever the device has it."""
    dtype = torch.float32 if members.device.type == "mps" else torch.float64
    return (chosen & members).sum(-1).to(dtype) / members.sum(-1).clamp(min=1)


@contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Evaluation mode, after which each submodule is back in its own."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
