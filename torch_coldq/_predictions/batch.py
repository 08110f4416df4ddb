"""Per-sample tensors, as the ready-made constraints take them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import moved
from ..constraint import _Check


def as_array(values: Any) -> np.ndarray:
    """From a list, or a column or table of NumPy, pandas, Polars or Arrow."""
    # Arrow's own conversion turns a dictionary column's missing values into others.
    plain = hasattr(values, "to_pylist") and not hasattr(values, "column_names")
    return np.array(values.to_pylist() if plain else values)


def as_tensor(name: str, values: Any, device: torch.device | None = None) -> Tensor:
    """Where it lies, or on `device`. What is no tensor yet lies on the CPU."""
    if not isinstance(values, Tensor):
        array = as_array(values)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be numbers, none of them missing, got {array.dtype}")
        if array.dtype.kind == "u":  # torch can hardly compute with these
            array = array.astype(np.int64)
        values = torch.from_numpy(array)
    return values if device is None else moved(values, device)


def column(name: str, values: Any, length: int | None = None) -> Tensor:
    """One number for each sample, as a vector."""
    values = as_tensor(name, values)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or length not in (None, len(values)):
        count = "batch" if length is None else length
        raise ValueError(
            f"{name} must have shape ({count},) or ({count}, 1), got {tuple(values.shape)}"
        )
    return precise(values) if values.is_floating_point() else values


def precise(values: Tensor) -> Tensor:
    """In float32 at least: a half-precision mean is too coarse for a limit."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def require(right: Tensor, values: Tensor, message: str) -> tuple[_Check, ...]:
    """Raise unless all the `values` are `right`. The message has {} for one that is not.

    To look at a device's numbers is to wait for it. So there the check is returned, to travel to
    the host with the constraint's figures.
    """
    if right.is_cpu:
        if not right.all():
            raise ValueError(message.format(values[~right][0].item()))
        return ()
    if not right.numel():
        return ()
    example = values.detach().float().masked_fill(right, -torch.inf).amax()
    return (_Check(found=torch.stack([(~right.all()).float(), example]), message=message),)


def is_number_below(values: Tensor, count: int) -> Tensor:
    """Which are whole numbers from 0 to `count` − 1."""
    return values == values.long().clamp(0, count - 1)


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
