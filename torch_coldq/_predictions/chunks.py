"""Sums over logits that are too large to copy, such as a language model's."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .batch import precise

_SMALL = 1 << 20  # numbers, up to which the logits are taken whole
_PARTS = 16  # a sum's temporaries are several copies of one part, so well under one of the whole

# From some positions' logits and targets, to a term for each or to the sum of those.
Terms = Callable[[Tensor, Tensor], Tensor]


def divergence(logits: Tensor, reference: Tensor) -> Tensor:
    """KL(reference ‖ model) at each position, with the classes along the last dimension."""
    model, reference = logits.log_softmax(-1), precise(reference).log_softmax(-1)
    return (reference.exp() * torch.where(reference.isneginf(), 0, reference - model)).sum(-1)


def total(
    terms: Terms, logits: Tensor, targets: Tensor, counted: Tensor | None, reuse: bool = False
) -> Tensor:
    """`terms` over the positions that count, in float32 at least.

    Args:
        logits: Of shape (*positions, classes).
        targets: Of shape (*positions, ...). No gradient reaches them.
        counted: A mask of the positions, or None for all.
        reuse: The targets have the logits' shape, and may be written over.
    """
    if logits.numel() > _SMALL:
        return _in_parts(terms, logits, targets, counted, reuse).sum()
    if counted is None:
        return terms(precise(logits), targets).sum()
    return terms(precise(logits[counted]), targets[counted]).sum()


def divergences(logits: Tensor, reference: Tensor, counted: Tensor | None) -> Tensor:
    """`divergence` at the positions that count, and 0 at the others."""
    if logits.numel() > _SMALL:
        return _in_parts(divergence, logits, reference, counted, reuse=False)
    if counted is not None:
        logits, reference = (side.where(counted[..., None], 0) for side in (logits, reference))
    return divergence(precise(logits), reference)


def _in_parts(
    terms: Terms, logits: Tensor, targets: Tensor, counted: Tensor | None, reuse: bool
) -> Tensor:
    """The term at each position. Where `terms` gives a sum, its positions share that evenly."""
    if counted is None:
        counted = logits.new_ones(logits.shape[:-1], dtype=torch.bool)
    if logits.requires_grad and torch.is_grad_enabled():
        reuse = reuse and targets.dtype == logits.dtype
        return _InParts.apply(logits, terms, targets, counted, reuse)
    found = precise(logits.new_zeros(counted.shape))
    for at in _parts(logits, counted):
        _store(found, at, terms(precise(logits[at]), targets[at]))
    return found


def _store(found: Tensor, at: tuple[Tensor, ...], terms: Tensor) -> None:
    found[at] = (terms if terms.ndim else terms / len(at[0])).to(found.dtype)


def _parts(logits: Tensor, counted: Tensor) -> Iterator[tuple[Tensor, ...]]:
    size = max(_SMALL // logits.shape[-1], counted.numel() // _PARTS, 1)
    return (part.unbind(1) for part in counted.nonzero().split(size))


class _InParts(torch.autograd.Function):
    """Differentiates each part as it goes, and keeps only the gradient."""

    @staticmethod
    def forward(
        ctx: Any, logits: Tensor, terms: Terms, targets: Tensor, counted: Tensor, reuse: bool
    ) -> Tensor:
        gradient = targets if reuse else torch.empty_like(logits)
        found = precise(logits.new_zeros(counted.shape))
        # Inside activation checkpointing, the parts' own graphs must keep their own tensors.
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
            for at in _parts(logits, counted):
                part = precise(logits[at]).requires_grad_()
                with torch.enable_grad():
                    value = terms(part, targets[at])
                    gradient[at] = torch.autograd.grad(value.sum(), part)[0].to(gradient.dtype)
                _store(found, at, value.detach())
        ctx.save_for_backward(gradient.masked_fill_(~counted[..., None], 0))
        return found

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,) = ctx.saved_tensors
        # Scaled in place by float32 factors: a product would be twice the size of half precision.
        return gradient.clone().mul_(upstream[..., None]), None, None, None, None
