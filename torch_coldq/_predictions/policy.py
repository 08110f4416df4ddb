"""The policy gradient of a mean over rollouts, by the score function."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import moved, widest
from .._core.checks import check_count
from .._core.source import Checks, Source
from .batch import as_array, as_tensor, column, precise, read_mask, require
from .means import Means, average
from .population import Population


@dataclass(kw_only=True)
class Rollouts(Population):
    """A whole batch of rollouts, of which one part is being differentiated.

    Attributes:
        figures: Each rollout's figure, and NaN where it was not scored.
        group_size: How many rollouts in a row are each other's baseline.
        part: The indices of the rollouts that are being differentiated.
        ratios: The likelihood ratios of those, with the autograd graph.
        portion: The share of the means' weight that this part reports.
    """

    figures: Tensor
    group_size: int
    part: Tensor
    ratios: Tensor
    portion: float


def read_rollouts(
    log_probs: Tensor,
    figures: Any,
    mask: Any,
    old_log_probs: Any,
    group_size: int | None,
    rows: Any,
) -> Rollouts:
    """Check these arguments of `budgets.policy_mean`."""
    if not (isinstance(log_probs, Tensor) and log_probs.ndim in (1, 2)):
        raise ValueError(
            "log_probs must be a tensor of shape (rollouts,) or (rollouts, tokens), for the "
            f"actions that were sampled, got {getattr(log_probs, 'shape', type(log_probs))}"
        )
    figures = _read_figures(figures, log_probs.device)
    count = len(figures)
    part = torch.arange(count, device=log_probs.device)[slice(None) if rows is None else rows]
    if part.shape != log_probs.shape[:1] or not count:
        raise ValueError(
            f"log_probs has {len(log_probs)} rollouts, but {'figures' if rows is None else 'rows'} "
            f"has {part.numel()}. Give at least one, and for a part of a batch give its rows="
        )
    size = count if group_size is None else check_count("group_size", group_size)
    if count % size:
        raise ValueError(
            f"{count} rollouts do not make whole groups of group_size={size}. To split a batch, "
            "give the figures of all of it, and the indices of each part as rows="
        )
    ratios, checks = _likelihood_ratios(log_probs, old_log_probs, mask)
    checks += require(~figures.isinf(), figures, "figures must be finite or None, got {:g}")

    # In training, each part reports the whole batch's mean, which then counts as evidence once. An
    # evaluation pools its parts, so there each reports its own.
    scored = ~figures.isnan()[None]
    training = torch.is_grad_enabled()
    if not training:
        scored = scored & torch.zeros_like(scored).index_fill(1, part, True)
    return Rollouts(
        positions=figures.shape,
        seen=scored,
        source=Source(clustered=size > 1 and group_size is not None, checks=checks),
        figures=figures,
        group_size=size,
        part=part,
        ratios=ratios,
        portion=len(part) / count if training else 1,
    )


def mean_figures(rollouts: Rollouts) -> Means:
    """Each group's mean figure, with a graph whose gradient is the policy gradient of that mean."""
    figures, ratios = rollouts.figures, rollouts.ratios
    means = average(figures[None], figures[None], rollouts.seen, rollouts)
    mean = means.soft[0]
    weight = means.weight[0].to(figures.dtype) * rollouts.portion
    slopes = _advantages(rollouts, mean)[:, rollouts.part] / weight.where(weight > 0, 1)[:, None]
    surrogate = (slopes.to(ratios.dtype) * ratios).sum(1)
    value = mean.to(ratios.dtype) + (surrogate - surrogate.detach())
    return means._replace(soft=value, weight=weight)


def _read_figures(figures: Any, device: torch.device) -> Tensor:
    """One number for each rollout, and NaN where it was not scored."""
    if not isinstance(figures, Tensor):
        figures = as_array(figures)
        if figures.dtype == object and figures.ndim == 1:
            figures = np.array([math.nan if figure is None else figure for figure in figures])
    return moved(column("figures", figures).detach(), device).to(widest(device))


def _likelihood_ratios(log_probs: Tensor, old_log_probs: Any, mask: Any) -> tuple[Tensor, Checks]:
    """For each rollout, the sum over its tokens of π / π_old, and the checks on the mask.

    Where the two policies are the same, its gradient is that of the rollout's log-probability.
    Each token has its own ratio, as in PPO, because their product would be very noisy.
    """
    old = log_probs if old_log_probs is None else as_tensor("old_log_probs", old_log_probs)
    mask, checks = read_mask(mask, log_probs.device)
    if mask is None:
        mask = torch.ones_like(log_probs, dtype=torch.bool)
    for name, tensor in (("old_log_probs", old), ("mask", mask)):
        if tensor.shape != log_probs.shape:
            raise ValueError(
                f"{name} must have the shape of log_probs, {tuple(log_probs.shape)}, got "
                f"{tuple(tensor.shape)}"
            )
    change = precise(log_probs) - moved(old.detach(), log_probs.device)
    ratios = change.where(mask, -torch.inf).exp()
    return ratios if ratios.ndim == 1 else ratios.sum(1), checks


def _advantages(rollouts: Rollouts, means: Tensor) -> Tensor:
    """How much each rollout raises each of the means, beyond the other rollouts of its prompt.

    Leaving a rollout out of its own baseline keeps the gradient unbiased. The result, of shape
    (means, rollouts), is not divided by its spread, which would change the gradient's direction
    and lose the figure's units.
    """
    among = rollouts.seen if rollouts.members is None else rollouts.seen & rollouts.members
    excess = (rollouts.figures - means[:, None]).where(among, 0)
    if rollouts.group_size == 1:
        return excess
    by_prompt = excess.unflatten(1, (-1, rollouts.group_size))
    baselines = (by_prompt.sum(2, keepdim=True) - by_prompt) / (rollouts.group_size - 1)
    return (by_prompt - baselines).flatten(1)
