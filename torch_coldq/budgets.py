"""Limits on how often a model says yes, and on how far it drifts from a reference."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._batch import column, precise
from ._checks import check_number
from .constraint import Constraint

__all__ = ["expected_cost", "kl_divergence", "positive_rate", "weight_distance"]


def positive_rate(logits: Tensor, *, bound: float) -> Constraint:
    """The share of samples with `logits > 0` is at most `bound`.

    Example:
        >>> logits = torch.tensor([2.0, -1.0, -1.0, -3.0], requires_grad=True)
        >>> positive_rate(logits, bound=0.1).measured
        tensor(0.2500)
    """
    return expected_cost(logits, torch.ones(len(logits)), bound=bound)


def expected_cost(logits: Tensor, costs: Tensor, *, bound: float) -> Constraint:
    """The mean cost per sample is at most `bound`, where a sample costs only if `logits > 0`."""
    logits = column("logits", logits)
    costs, count = column("costs", costs, logits).to(logits), len(logits)
    return Constraint(
        (costs * logits.sigmoid()).sum() / max(count, 1),
        upper=check_number("bound", bound, zero=True),
        sampled=True,
        weight=count,
        measured=(costs.detach() * (logits > 0)).sum() / max(count, 1),
    )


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
        pair = [side[mask != 0] for side in pair]
    model, reference = (precise(side).log_softmax(-1) for side in pair)
    terms = reference.exp() * torch.where(reference.isneginf(), 0, reference - model)
    count = terms.shape[:-1].numel()
    bound = check_number("bound", bound, zero=True)
    return Constraint(terms.sum() / max(count, 1), upper=bound, sampled=True, weight=count)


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
    norms = [(precise(p) - r.detach().to(p.device)).norm() for p, r in pairs]
    return Constraint(torch.stack(norms).norm(), upper=check_number("bound", bound, zero=True))
