"""Sums over logits that are too large to copy, such as a language model's."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .batch import precise

_SMALL = 1 << 20  # numbers, up to which the logits are taken whole
_PARTS = 16  # a sum's temporaries are several copies of one part, so well under one of the whole

Terms = Callable[[Tensor, Tensor], Tensor]  # some positions' logits and targets, to their sum


def divergence(logits: Tensor, reference: Tensor) -> Tensor:
    """Σ KL(reference ‖ model), with the classes along the last dimension."""
    model, reference = logits.log_softmax(-1), precise(reference).log_softmax(-1)
    return (reference.exp() * torch.where(reference.isneginf(), 0, reference - model)).sum()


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
    if logits.numel() <= _SMALL:
        if counted is None:
            return terms(precise(logits), targets)
        return terms(precise(logits[counted]), targets[counted])
    if counted is None:
        counted = logits.new_ones(logits.shape[:-1], dtype=torch.bool)
    if not (logits.requires_grad and torch.is_grad_enabled()):
        parts = [terms(precise(logits[at]), targets[at]) for at in _parts(logits, counted)]
        return torch.stack(parts).sum()
    return _Total.apply(logits, terms, targets, counted, reuse and targets.dtype == logits.dtype)


def _parts(logits: Tensor, counted: Tensor) -> Iterator[tuple[Tensor, ...]]:
    size = max(_SMALL // logits.shape[-1], counted.numel() // _PARTS, 1)
    return (part.unbind(1) for part in counted.nonzero().split(size))


class _Total(torch.autograd.Function):
    """Differentiates each part as it goes, and keeps only the gradient."""

    @staticmethod
    def forward(
        ctx: Any, logits: Tensor, terms: Terms, targets: Tensor, counted: Tensor, reuse: bool
    ) -> Tensor:
        gradient, sums = targets if reuse else torch.empty_like(logits), []
        # Inside activation checkpointing, the parts' own graphs must keep their own tensors.
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
            for at in _parts(logits, counted):
                part = precise(logits[at]).requires_grad_()
                with torch.enable_grad():
                    value = terms(part, targets[at])
                gradient[at] = torch.autograd.grad(value, part)[0].to(gradient.dtype)
                sums.append(value.detach())
        ctx.save_for_backward(gradient.masked_fill_(~counted[..., None], 0))
        return torch.stack(sums).sum()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.saved_tensors[0] * upstream, None, None, None, None
