"""Converting a user's per-sample inputs to tensors, and checking them without a wait."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import moved
from .._core.source import Checks, DeferredCheck

IGNORED = -100  # A position with this label does not count, as in torch's cross-entropy.


def as_array(values: Any) -> np.ndarray:
    """An array from a list, or from a column or table of NumPy, pandas, Polars or Arrow."""
    # Arrow's own conversion turns a dictionary column's missing values into others.
    is_arrow_column = hasattr(values, "to_pylist") and not hasattr(values, "column_names")
    return np.array(values.to_pylist() if is_arrow_column else values)


def as_tensor(name: str, values: Any, device: torch.device | None = None) -> Tensor:
    """A tensor on `device`. By default a tensor stays where it is, and a new one is on the CPU."""
    if not isinstance(values, Tensor):
        array = as_array(values)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be numbers, none of them missing, got {array.dtype}")
        if array.dtype.kind == "u":  # Few of torch's operations support unsigned integers.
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
    """The values in float32 at least, since a half-precision mean is too coarse for a limit."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def require(valid: Tensor, values: Tensor, message: str) -> Checks:
    """Raise unless `valid` is true for all the `values`. The message has {} for an invalid one.

    Reading a device's numbers would mean waiting for it. So there the check is returned instead,
    and its result goes to the host together with the constraint's figures.
    """
    if valid.is_cpu:
        if not valid.all():
            raise ValueError(message.format(values[~valid][0].item()))
        return ()
    if not valid.numel():
        return ()
    example = values.detach().float().masked_fill(valid, -torch.inf).amax()
    return (DeferredCheck(torch.stack([(~valid.all()).float(), example]), message),)


def read_mask(mask: Any, device: torch.device) -> tuple[Tensor | None, Checks]:
    """The user's mask as booleans on the device, or None if there is none, and its checks."""
    if mask is None:
        return None, ()
    mask = as_tensor("mask", mask)
    if mask.dtype == torch.bool:
        return moved(mask, device), ()
    message = (
        "mask must be nonzero where a position counts, and 0 elsewhere, but it holds {:.3g}. For "
        "labels give mask=labels != -100, and for an additive mask, mask == 0"
    )
    return moved(mask != 0, device), require(mask >= 0, mask, message)


def is_number_below(values: Tensor, count: int) -> Tensor:
    """A mask of the values that are whole numbers from 0 to `count` − 1."""
    return values == values.long().clamp(0, count - 1)
