"""The step size W with which a base optimizer scales each weight's gradient.

A correction −W Jᵀλ in any other metric balances the base's step at the wrong point.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, optim

from ..._core.arrays import fetch
from ..._torch.ranks import Ranks
from ..._torch.weights import Group, Weights, scale_

ParamState = dict[str, Any]

# No weight counts as having a gradient smaller than this share of the mean. Otherwise the weights
# that the loss does not touch would take the whole correction.
_FLOOR = 0.1


def _adam(group: Group, state: ParamState, steps: float) -> tuple[Tensor, float]:
    squares = state["max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"]
    return squares, (1 - float(group["betas"][1]) ** steps) ** -0.5


def _rmsprop(group: Group, state: ParamState, steps: float) -> tuple[Tensor, float]:
    if group["centered"]:
        return (state["square_avg"] - state["grad_avg"] ** 2).clamp(min=0), 1.0
    return state["square_avg"], 1.0


def _adagrad(group: Group, state: ParamState, steps: float) -> tuple[Tensor, float]:
    return state["sum"], 1 + max(steps - 1, 0) * group["lr_decay"]


# Each function returns (v, k), where the base divides the gradient by k√v + eps.
_ADAPTIVE: dict[type, Callable[[Group, ParamState, float], tuple[Tensor, float]]] = {
    optim.Adam: _adam,
    optim.AdamW: _adam,
    optim.RMSprop: _rmsprop,
    optim.Adagrad: _adagrad,
}


def is_adaptive(base: optim.Optimizer) -> bool:
    return type(base) in _ADAPTIVE


def is_known(base: optim.Optimizer) -> bool:
    return type(base) is optim.SGD or is_adaptive(base)


def base_metric(
    base: optim.Optimizer, weights: Weights, ranks: Ranks, push: Tensor | None
) -> tuple[Tensor, float]:
    """W, and Σ lr²/W: the squared length, in that metric, of moving every weight by lr.

    Args:
        push: The constraints' gradient, which the base does not see. A weight that the loss hardly
            reaches gets a step size with which this moves it by lr at most. It is written over.
    """
    blocks = weights.blocks
    if any(block.group.get("lr") is None for block in blocks):
        raise ValueError("exact constraints and domains need the base optimizer to have an lr")
    rates = [float(block.group["lr"]) for block in blocks]
    gains = [_momentum_gain(block.group) if is_known(base) else 1.0 for block in blocks]
    sizes = [sum(param.numel() for param in block.params) for block in blocks]
    if not is_adaptive(base):
        metric = weights.spread([rate * gain for rate, gain in zip(rates, gains, strict=True)])
        return metric, sum(r / g * n for r, g, n in zip(rates, gains, sizes, strict=True))

    metric = _divisors(base, weights)
    parts = [metric[block.span] for block in blocks]
    sums = ranks.over_shards(torch.stack([part.sum() for part in parts])).tolist()
    floor = max(_FLOOR * sum(sums) / sum(sizes), 1e-20)
    if push is not None:
        torch.maximum(metric, push.abs_().mul_(metric < floor), out=metric)
    metric.clamp_(min=floor)
    unit = 0.0
    for index, (block, part) in enumerate(zip(blocks, parts, strict=True)):
        rate, gain, eps = rates[index], gains[index], float(block.group["eps"])
        torch.div(part.new_full((), rate * gain), part.add_(eps), out=part)
        unit += rate / gain * (sums[index] + eps * sizes[index])
    return metric, unit


def _divisors(base: optim.Optimizer, weights: Weights) -> Tensor:
    """k√v for each weight."""
    pairs = [(block.group, base.state.get(p)) for block in weights.blocks for p in block.params]
    counts = iter(fetch([torch.as_tensor(state["step"]) for _, state in pairs if state]))
    moments = [
        _ADAPTIVE[type(base)](group, state, next(counts).item()) if state else (None, 1.0)
        for group, state in pairs
    ]
    roots = weights.flatten([squares for squares, _ in moments]).sqrt_()
    scale_(weights.split(roots), [factor for _, factor in moments])
    return roots


def _momentum_gain(group: Group) -> float:
    """How much heavy-ball momentum lengthens a steady step."""
    momentum = group.get("momentum", 0)
    return (1 - group.get("dampening", 0)) / (1 - momentum) if 0 < momentum < 1 else 1.0
