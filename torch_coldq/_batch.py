"""Per-sample tensors, as the ready-made constraints take them."""

import torch
from torch import Tensor


def column(name: str, values: Tensor, like: Tensor | None = None) -> Tensor:
    """One number for each sample, as a vector of the same length as `like` and on its device."""
    values = torch.as_tensor(values, device=None if like is None else like.device)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or (like is not None and len(values) != len(like)):
        count = "batch" if like is None else len(like)
        raise ValueError(
            f"{name} must have shape ({count},) or ({count}, 1), got {tuple(values.shape)}. For a "
            "model with two outputs, the logit is the second minus the first"
        )
    return precise(values) if values.is_floating_point() else values


def precise(values: Tensor) -> Tensor:
    """In float32 at least: a half-precision mean is too coarse for a limit."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def weighted_means(values: Tensor, members: Tensor) -> Tensor:
    """The mean of `values` over each row of the mask `members`, and 0 for an empty row."""
    return torch.where(members, values, 0).sum(-1) / members.sum(-1).clamp(min=1)
