"""Limits on how often a model says yes, and on how far it drifts from a reference."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ._arrays import norm
from ._checks import check_number
from ._predictions.batch import as_tensor, precise, shares, weighted_means
from ._predictions.chunks import divergence, total
from ._predictions.logits import axis_of, describe, doubt, predict, read_mask
from .constraint import Constraint

__all__ = ["expected_cost", "kl_divergence", "positive_rate", "weight_distance"]


def positive_rate(
    logits: Tensor,
    *,
    bound: float | Sequence[float],
    multilabel: bool | None = None,
    dim: int | None = None,
    mask: Any = None,
) -> Constraint:
    """The share of samples with `logits > 0` is at most `bound`.

    With a logit for each class, each class's share of the predictions is, and `bound` may list one
    for each. Two classes under one bound are a binary classifier: it limits the second.

    `multilabel` and `dim` are as in `rates`. `mask` is nonzero at the tokens or pixels that count.

    Example:
        >>> logits = torch.tensor([2.0, -1.0, -1.0, -3.0], requires_grad=True)
        >>> positive_rate(logits, bound=0.1).measured
        tensor(0.2500)
    """
    listed = np.ndim(bound) > 0
    predictions = predict(logits, multilabel, dim, mask=mask, both=listed)
    soft, seen = predictions.soft, predictions.seen
    upper = [check_number("bound", b, zero=True) for b in (bound if listed else [bound])]  # type: ignore[union-attr]
    limit = Constraint(
        weighted_means(soft, seen).squeeze(0),
        upper=upper if listed else upper[0],
        sampled=True,
        weight=soft.shape[1] if mask is None else seen.sum(1).squeeze(0),
        measured=shares(predictions.hard, seen).squeeze(0).to(soft.dtype),
        names=predictions.names(),
    )
    return limit._marked("rates", predictions.source)


def expected_cost(
    logits: Tensor,
    costs: Any,
    *,
    bound: float,
    multilabel: bool | None = None,
    dim: int | None = None,
    mask: Any = None,
) -> Constraint:
    """The mean cost per sample is at most `bound`, where a sample costs only if `logits > 0`.

    With a logit for each class, a sample costs what its predicted class does, and `costs` has shape
    (classes,) or (batch, classes). With `multilabel`, it costs the sum over its predicted labels.
    With logits for each token or pixel, the mean is over those.
    """
    predictions = predict(logits, multilabel, dim, mask=mask, both=True)
    soft, seen, positions = predictions.soft, predictions.seen, predictions.positions
    costs, tail = as_tensor("costs", costs).to(soft), (len(soft),)
    shapes = [(*positions, *tail), *([tuple(positions)] if predictions.binary else [tail])]
    if costs.shape not in shapes:
        raise ValueError(
            f"costs must have shape {shapes[1]} or {shapes[0]}, got {tuple(costs.shape)}"
        )
    costs = costs.reshape(-1, len(soft)).T.where(seen, 0)
    count = soft.shape[1] if mask is None else int(seen.any(0).sum())
    limit = Constraint(
        (costs * soft).sum() / max(count, 1),
        upper=check_number("bound", bound, zero=True),
        sampled=True,
        weight=count,
        measured=(costs.detach() * predictions.hard).sum() / max(count, 1),
    )
    return limit._marked("cost", predictions.source)


def kl_divergence(
    logits: Tensor,
    reference_logits: Tensor,
    *,
    bound: float,
    mask: Tensor | None = None,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """KL(reference ‖ model), in nats per sample or token, is at most `bound`.

    Args:
        logits: Shapes (batch,) and (..., 1) hold the logits of a binary classifier.
        reference_logits: The reference model's, for the same inputs. No gradient reaches them.
        mask: Nonzero at the tokens that count, in the shape of `logits` without the classes.
        multilabel: Each column is a yes or no of its own, and a sample's KL is their sum.
        dim: Where the classes are: by default last, and 1 for (batch, classes, height, width).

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
    if dim is None and logits.ndim > 2 and logits.shape[-1] > 1:
        convolved = not torch.compiler.is_compiling() and "Conv" in type(logits.grad_fn).__name__
        if convolved or (logits.ndim > 3 and (mask is None or logits.shape[1] == logits.shape[-1])):
            doubt(logits, "with the classes along the last dimension. Say where they are with dim=")
    axis = logits.ndim - 1 if dim is None else axis_of(logits, dim)
    pair = [logits, reference_logits.detach()]
    pair = [side[:, None] if side.ndim == 1 else side.movedim(axis, -1) for side in pair]
    positions, exclusive = pair[0].shape[:-1], pair[0].shape[-1] > 1 and not multilabel
    source, theirs = (
        describe(s, axis, exclusive, multilabel is None) for s in (logits, reference_logits)
    )
    if mask is not None and (mask := read_mask(mask, logits.device)).shape != positions:
        raise ValueError(
            f"mask must have shape {tuple(positions)}, got {tuple(mask.shape)}. If the classes are "
            f"not along dimension {axis}, pass dim="
        )
    count = positions.numel() if mask is None else int(mask.sum())
    if not exclusive:  # each is a position with two classes
        mask = mask if mask is None else mask[..., None].expand(pair[0].shape)
        pair = [pad(side[..., None], (1, 0)) for side in pair]
    value = total(divergence, pair[0], pair[1], mask) / max(count, 1)
    limit = Constraint(
        value, upper=check_number("bound", bound, zero=True), sampled=True, weight=count
    )
    return limit._marked("kl", source._replace(suspect=source.suspect | theirs.suspect))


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
