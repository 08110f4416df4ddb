"""Limits on how often a model says yes, and on how far it drifts from a reference."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ._arrays import norm
from ._batch import as_tensor, check_logits, column, precise, predict
from ._checks import check_number
from ._chunks import divergence, total
from .constraint import Constraint

__all__ = ["expected_cost", "kl_divergence", "positive_rate", "weight_distance"]


def positive_rate(logits: Tensor, *, bound: float | Sequence[float]) -> Constraint:
    """The share of samples with `logits > 0` is at most `bound`.

    With a logit for each class, each class's share of the predictions is, and `bound` may list one
    for each. Two classes under one bound are a binary classifier: it limits the second.

    Example:
        >>> logits = torch.tensor([2.0, -1.0, -1.0, -3.0], requires_grad=True)
        >>> positive_rate(logits, bound=0.1).measured
        tensor(0.2500)
    """
    listed = np.ndim(bound) > 0
    predictions = predict(logits, both=listed)
    soft, count = predictions.soft.squeeze(0), predictions.soft.shape[1]
    upper = [check_number("bound", b, zero=True) for b in (bound if listed else [bound])]  # type: ignore[union-attr]
    limit = Constraint(
        soft.sum(-1) / max(count, 1),
        upper=upper if listed else upper[0],
        sampled=True,
        weight=count,
        measured=predictions.hard.squeeze(0).sum(-1, dtype=soft.dtype) / max(count, 1),
        names=predictions.names(),
    )
    return limit._marked("rates", predictions.suspect)


def expected_cost(logits: Tensor, costs: Any, *, bound: float) -> Constraint:
    """The mean cost per sample is at most `bound`, where a sample costs only if `logits > 0`.

    With a logit for each class, a sample costs what its predicted class does, and `costs` has shape
    (classes,) or (batch, classes).
    """
    predictions = predict(logits, both=True)
    soft, (classes, count) = predictions.soft, predictions.soft.shape
    if predictions.binary:
        costs = column("costs", costs, soft[0])
    elif (costs := as_tensor("costs", costs)).shape in ((classes,), (count, classes)):
        costs = costs.reshape(-1, classes).T
    else:
        raise ValueError(
            f"costs must have shape ({classes},) or ({count}, {classes}), got {tuple(costs.shape)}"
        )
    costs = costs.to(soft)
    limit = Constraint(
        (costs * soft).sum() / max(count, 1),
        upper=check_number("bound", bound, zero=True),
        sampled=True,
        weight=count,
        measured=(costs.detach() * predictions.hard).sum() / max(count, 1),
    )
    return limit._marked("", predictions.suspect)


def kl_divergence(
    logits: Tensor, reference_logits: Tensor, *, bound: float, mask: Tensor | None = None
) -> Constraint:
    """KL(reference ‖ model), in nats per sample or token, is at most `bound`.

    Args:
        logits: The classes lie along the last dimension. Shapes (batch,) and (..., 1) hold the
            logits of a binary classifier.
        reference_logits: The reference model's, for the same inputs. No gradient reaches them.
        mask: Nonzero at the tokens that count, in the shape of `logits` without the classes.

    Example:
        >>> logits = torch.zeros(2, 5, 100, requires_grad=True)
        >>> kl_divergence(logits, torch.zeros(2, 5, 100), bound=0.02, mask=torch.ones(2, 5)).weight
        10
    """
    if logits.shape != reference_logits.shape:
        raise ValueError(
            f"logits have shape {tuple(logits.shape)}, but reference_logits have "
            f"{tuple(reference_logits.shape)}"
        )
    binary = logits.ndim == 1 or logits.shape[-1] == 1
    suspect = check_logits(logits, binary) | check_logits(reference_logits, binary)
    pair = [logits, reference_logits.detach()]
    if logits.ndim == 1:
        pair = [side[:, None] for side in pair]
    if pair[0].shape[-1] == 1:
        pair = [pad(side, (1, 0)) for side in pair]
    if mask is not None:
        if mask.shape != pair[0].shape[:-1]:
            raise ValueError(
                f"mask must have shape {tuple(pair[0].shape[:-1])}, got {tuple(mask.shape)}"
            )
        mask = mask != 0
    count = pair[0].shape[:-1].numel() if mask is None else int(mask.sum())
    value = total(divergence, pair[0], pair[1], mask) / max(count, 1)
    limit = Constraint(
        value, upper=check_number("bound", bound, zero=True), sampled=True, weight=count
    )
    return limit._marked("kl", suspect)


def weight_distance(
    params: Iterable[Tensor], reference: Iterable[Tensor], *, bound: float
) -> Constraint:
    """The Euclidean distance from `params` to `reference`, all as one vector, is at most `bound`.

    `reference` is a list of copies: `[p.detach().clone() for p in model.parameters()]`.
    """
    params, reference = list(params), list(reference)
    shapes, expected = ([tuple(p.shape) for p in side] for side in (params, reference))
    if not params or shapes != expected:
        raise ValueError(f"params have shapes {shapes}, but reference has {expected}")
    pairs = list(zip(params, reference, strict=True))
    if any(p.numel() and p.data_ptr() == r.data_ptr() for p, r in pairs if p.requires_grad):
        raise ValueError("reference shares memory with params, so it moves with them: clone it")
    norms = [norm(precise(p) - r.detach().to(p.device)).to(params[0].device) for p, r in pairs]
    return Constraint(norm(torch.stack(norms)), upper=check_number("bound", bound, zero=True))
