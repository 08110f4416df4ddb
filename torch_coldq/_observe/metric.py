"""The step size W with which a base optimizer scales each weight's gradient.

A correction −W Jᵀλ in any other metric balances the base's step at the wrong point.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, optim

from .ranks import Ranks
from .weights import Group, Weights

State = dict[str, Any]

# No weight counts as having a gradient smaller than this share of the mean. Otherwise the weights
# that the loss does not touch would take the whole correction.
_FLOOR = 0.1


def _adam(group: Group, state: State) -> tuple[Tensor, float]:
    squares = state["max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"]
    return squares, (1 - float(group["betas"][1]) ** float(state["step"])) ** -0.5


def _rmsprop(group: Group, state: State) -> tuple[Tensor, float]:
    if group["centered"]:
        return (state["square_avg"] - state["grad_avg"] ** 2).clamp(min=0), 1.0
    return state["square_avg"], 1.0


def _adagrad(group: Group, state: State) -> tuple[Tensor, float]:
    return state["sum"], 1 + max(float(state["step"]) - 1, 0) * group["lr_decay"]


# Each gives (v, k), where the base divides the gradient by k√v + eps.
_ADAPTIVE: dict[type, Callable[[Group, State], tuple[Tensor, float]]] = {
    optim.Adam: _adam,
    optim.AdamW: _adam,
    optim.RMSprop: _rmsprop,
    optim.Adagrad: _adagrad,
}


def is_known(base: optim.Optimizer) -> bool:
    return type(base) is optim.SGD or type(base) in _ADAPTIVE


def base_metric(base: optim.Optimizer, weights: Weights, ranks: Ranks) -> tuple[Tensor, float]:
    """W, and Σ lr²/W: the squared length, in that metric, of moving every weight by lr."""
    rates = [float(group["lr"]) for group, _, _ in weights.groups]
    gains = [_gain(group) if is_known(base) else 1.0 for group, _, _ in weights.groups]
    sizes = [sum(param.numel() for param in params) for _, _, params in weights.groups]
    if type(base) not in _ADAPTIVE:
        metric = weights.spread([rate * gain for rate, gain in zip(rates, gains, strict=True)])
        return metric, sum(r / g * n for r, g, n in zip(rates, gains, sizes, strict=True))

    moments = [
        _ADAPTIVE[type(base)](group, state) if (state := base.state.get(param)) else (None, 1.0)
        for group, _, params in weights.groups
        for param in params
    ]
    metric = weights.flatten([squares for squares, _ in moments]).sqrt_()
    # Usually all share one factor, which then need not be multiplied in.
    factors = [factor for _, factor in moments]
    common = factors[0]
    if len(set(factors)) > 1:
        torch._foreach_mul_(list(weights.split(metric)), [factor / common for factor in factors])
    parts = [metric[span] for _, span, _ in weights.groups] if len(rates) > 1 else [metric]
    sums = ranks.over_shards(torch.stack([part.sum() for part in parts])).tolist()
    floor, unit = max(_FLOOR * sum(sums) / sum(sizes), 1e-20), 0.0
    for index, (group, _, _) in enumerate(weights.groups):
        rate, gain, eps = rates[index], gains[index] / common, float(group["eps"]) / common
        part = parts[index].clamp_(min=floor).add_(eps)
        torch.div(part.new_full((), rate * gain), part, out=part)
        unit += rate / gain * (sums[index] + eps * sizes[index])
    return metric, unit


def _gain(group: Group) -> float:
    """How much heavy-ball momentum lengthens a steady step."""
    momentum = group.get("momentum", 0)
    return (1 - group.get("dampening", 0)) / (1 - momentum) if 0 < momentum < 1 else 1.0
