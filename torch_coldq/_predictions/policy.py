"""The policy gradient of a mean over rollouts, by the score function."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import moved, widest
from ..constraint import _Check
from .batch import as_array, as_tensor, column, precise
from .logits import read_mask


def read_figures(figures: Any, device: torch.device) -> Tensor:
    """One number for each rollout, and NaN where it was not scored."""
    if not isinstance(figures, Tensor):
        figures = as_array(figures)
        if figures.dtype == object and figures.ndim == 1:
            figures = np.array([math.nan if figure is None else figure for figure in figures])
    return moved(column("figures", figures).detach(), device).to(widest(device))


def likelihood_ratios(
    log_probs: Tensor, old_log_probs: Any, mask: Any
) -> tuple[Tensor, tuple[_Check, ...]]:
    """For each rollout, the sum over its tokens of π / π_old, and the checks on the mask.

    Where the two policies are the same, its gradient is that of the rollout's log-probability.
    Each token has its own ratio, as in PPO, because their product would be very noisy.
    """
    old = log_probs if old_log_probs is None else as_tensor("old_log_probs", old_log_probs)
    checks: tuple[_Check, ...] = ()
    if mask is None:
        mask = torch.ones_like(log_probs, dtype=torch.bool)
    else:
        mask, checks = read_mask(mask, log_probs.device)
    for name, tensor in (("old_log_probs", old), ("mask", mask)):
        if tensor.shape != log_probs.shape:
            raise ValueError(
                f"{name} must have the shape of log_probs, {tuple(log_probs.shape)}, got "
                f"{tuple(tensor.shape)}"
            )
    change = precise(log_probs) - moved(old.detach(), log_probs.device)
    ratios = change.where(mask, -torch.inf).exp()
    return ratios if ratios.ndim == 1 else ratios.sum(1), checks


def advantages(figures: Tensor, means: Tensor, among: Tensor, group_size: int) -> Tensor:
    """How much each rollout raises each entry's mean, beyond the other rollouts of its prompt.

    Leaving a rollout out of its own baseline keeps the gradient unbiased. The result is not divided
    by its spread, which would change the direction and lose the figure's units.

    Args:
        figures: Of shape (rollouts,).
        means: Of shape (entries,).
        among: Of shape (entries, rollouts). It marks the rollouts that each entry averages over.
    """
    excess = (figures - means[:, None]).where(among, 0)
    if group_size == 1:
        return excess
    by_prompt = excess.unflatten(1, (-1, group_size))
    others = (by_prompt.sum(2, keepdim=True) - by_prompt) / (group_size - 1)
    return (by_prompt - others).flatten(1)
