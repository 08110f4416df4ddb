"""Sums over logits that are too large to copy, such as a language model's."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .batch import precise

# Logits with at most this many elements are handled in one piece.
_SMALL = 1 << 20
# Larger logits are split into about this many chunks. A chunk's temporaries are several times its
# size, and so are still well below one copy of the logits.
_CHUNKS = 16

# Such a function takes some positions' logits and targets, and gives a term for each, or their sum.
Terms = Callable[[Tensor, Tensor], Tensor]


def divergence(logits: Tensor, reference: Tensor) -> Tensor:
    """KL(reference ‖ model) at each position, with the classes along the last dimension."""
    model, reference = logits.log_softmax(-1), precise(reference).log_softmax(-1)
    return (reference.exp() * torch.where(reference.isneginf(), 0, reference - model)).sum(-1)


def total(
    terms: Terms, logits: Tensor, targets: Tensor, counted: Tensor | None, reuse: bool = False
) -> Tensor:
    """The sum of `terms` over the positions that count, in float32 at least.

    Args:
        logits: Of shape (*positions, classes).
        targets: Of shape (*positions, ...). No gradient reaches them.
        counted: A mask of the positions, or None for all.
        reuse: Whether the targets have the logits' shape, and may be overwritten to save memory.
    """
    if logits.numel() > _SMALL:
        return _in_chunks(terms, logits, targets, counted, reuse).sum()
    if counted is None:
        return terms(precise(logits), targets).sum()
    return terms(precise(logits[counted]), targets[counted]).sum()


def divergences(logits: Tensor, reference: Tensor, counted: Tensor | None) -> Tensor:
    """`divergence` at the positions that count, and 0 at the others."""
    if logits.numel() > _SMALL:
        return _in_chunks(divergence, logits, reference, counted, reuse=False)
    if counted is not None:
        logits, reference = (side.where(counted[..., None], 0) for side in (logits, reference))
    return divergence(precise(logits), reference)


def _in_chunks(
    terms: Terms, logits: Tensor, targets: Tensor, counted: Tensor | None, reuse: bool
) -> Tensor:
    """The term at each position. Where `terms` gives a sum, its positions share that evenly."""
    if counted is None:
        counted = logits.new_ones(logits.shape[:-1], dtype=torch.bool)
    if logits.requires_grad and torch.is_grad_enabled():
        reuse = reuse and targets.dtype == logits.dtype
        return _InChunks.apply(logits, terms, targets, counted, reuse)
    result = precise(logits.new_zeros(counted.shape))
    for index in _chunks(logits, counted):
        _store(result, index, terms(precise(logits[index]), targets[index]))
    return result


def _store(result: Tensor, index: tuple[Tensor, ...], terms: Tensor) -> None:
    result[index] = (terms if terms.ndim else terms / len(index[0])).to(result.dtype)


def _chunks(logits: Tensor, counted: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The indices of the positions that count, a chunk at a time."""
    size = max(_SMALL // logits.shape[-1], counted.numel() // _CHUNKS, 1)
    return (chunk.unbind(1) for chunk in counted.nonzero().split(size))


class _InChunks(torch.autograd.Function):
    """Differentiates each chunk in the forward pass, and keeps only the gradient."""

    @staticmethod
    def forward(
        ctx: Any, logits: Tensor, terms: Terms, targets: Tensor, counted: Tensor, reuse: bool
    ) -> Tensor:
        gradient = targets if reuse else torch.empty_like(logits)
        result = precise(logits.new_zeros(counted.shape))
        # These hooks keep activation checkpointing from dropping what the chunks' graphs save.
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
            for index in _chunks(logits, counted):
                chunk = precise(logits[index]).requires_grad_()
                with torch.enable_grad():
                    value = terms(chunk, targets[index])
                    gradient[index] = torch.autograd.grad(value.sum(), chunk)[0].to(gradient.dtype)
                _store(result, index, value.detach())
        ctx.save_for_backward(gradient.masked_fill_(~counted[..., None], 0))
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,) = ctx.saved_tensors
        # `upstream` is float32, so a plain product would double a half-precision gradient's size.
        return gradient.clone().mul_(upstream[..., None]), None, None, None, None
