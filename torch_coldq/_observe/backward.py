"""Rows of the Jacobian, by backward passes that leave the user's graph and gradients alone."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from .ranks import Ranks
from .reading import Reading
from .weights import Weights

# Seeds for a backward pass, exact in binary. The first keeps float16 gradients from underflowing,
# and the others are tried if it overflows.
_SCALES = (2.0**10, 1.0, 2.0**-10)
_SMALL = 1 << 17  # Jacobian entries, beyond which a batched pass is no faster

_REMEDIES = {
    "donated buffer": "set torch._functorch.config.donated_buffer = False before torch.compile",
    "use_reentrant": "use activation checkpointing with use_reentrant=False",
    "a second time": (
        "its graph was already freed. Call observe() before backward(), or compute the value "
        "inside the constraints' closure"
    ),
}


def differentiate(
    name: str, reading: Reading, wanted: Sequence[int], weights: Weights, ranks: Ranks
) -> dict[int, tuple[float, Tensor]]:
    """For each wanted row that was seen, its weight and its gradient.

    Under FSDP2 these cover all the ranks' samples. Otherwise they cover this rank's.
    """
    total = ranks.sum(reading.weight) if ranks.sharded else reading.weight
    rows = {}
    seen = [index for index in wanted if total[index] > 0]
    try:
        if seen and ranks.count > 1:
            _check_ddp(reading.value)
        batched = None if ranks.sharded else _batched_rows(reading.value, seen, weights)
        for place, index in enumerate(seen):
            # FSDP2 averages over the ranks, so each seeds its pass with its relative weight.
            share = ranks.count * reading.weight[index] / total[index] if ranks.sharded else 1
            row = batched[place] if batched else _row(reading, index, share, weights, ranks)
            rows[index] = float(total[index]), row
    except ValueError as error:
        raise ValueError(f"constraint {name!r}: {error}") from None
    except RuntimeError as error:
        remedy = next((text for sign, text in _REMEDIES.items() if sign in str(error)), error)
        raise RuntimeError(f"constraint {name!r} could not be differentiated: {remedy}") from error
    return rows


def _batched_rows(value: Tensor, indices: list[int], weights: Weights) -> list[Tensor] | None:
    """Several rows of a small model in one pass, which is faster. None leaves them to `_row`."""
    count = len(indices)
    if count < 4 or count * weights.size > _SMALL or not _plain(value):
        return None
    seeds = value.new_zeros(count, value.numel())
    seeds[range(count), indices] = _SCALES[0]
    try:
        gradients = torch.autograd.grad(
            value, weights.params, seeds.view(-1, *value.shape), True, is_grads_batched=True
        )
        block = torch.cat([gradient.reshape(count, -1) for gradient in gradients], 1)
    except RuntimeError:  # an unused parameter, or an operation that cannot be batched
        return None
    block = block.to(weights.dtype).div_(_SCALES[0])
    return [row.clone() for row in block] if math.isfinite(block.square().sum()) else None


def _plain(value: Tensor) -> bool:
    """Whether only torch's own backward functions would run: others may not expect a batch."""
    return not any(
        isinstance(node, torch.autograd.function.BackwardCFunction) for node in _graph(value)
    )


def _row(reading: Reading, index: int, share: float, weights: Weights, ranks: Ranks) -> Tensor:
    value = reading.value
    with ExitStack() as hooks:
        for scale in _SCALES:
            seed = value.new_zeros(value.shape)
            seed.view(-1)[index] = scale * share
            if ranks.sharded:
                gradients = _through_fsdp(value, seed, weights, ranks)
            else:
                gradients = torch.autograd.grad(
                    value, weights.params, seed, retain_graph=True, allow_unused=True
                )
                _check_reach(value, gradients)
            row = weights.flatten(gradients).div_(scale)
            square = row.dot(row)
            if math.isfinite(ranks.sum_(square) if ranks.sharded else square):
                return row
            if scale == _SCALES[0] and not reading.weight.all():
                # The mean of an absent group is 0/0, whose NaN reaches every other row too.
                for node in _graph(value):
                    if node.name().startswith("DivBackward"):
                        hooks.enter_context(node.register_hook(_drop_nan))
    raise ValueError(f"the gradient of entry {index} is not finite")


def _drop_nan(inputs: tuple[Tensor | None, ...], _: Any) -> tuple[Tensor | None, ...]:
    return tuple(g if g is None else g.masked_fill(g.isnan(), 0) for g in inputs)


def _check_reach(value: Tensor, gradients: Sequence[Tensor | None]) -> None:
    missing = sum(gradient is None for gradient in gradients)
    # A reentrant checkpoint hides the parameters inside it from autograd.grad, with no error.
    if missing and any(node.name() == "CheckpointFunctionBackward" for node in _graph(value)):
        raise RuntimeError("use_reentrant=True hides parameters from torch.autograd.grad")
    if missing == len(gradients):
        raise ValueError(
            "the value does not depend on any trainable parameter of this optimizer. Look for "
            "detach(), or torch.tensor([...]) in place of torch.stack"
        )


def _check_ddp(value: Tensor) -> None:
    # Such a model would take this pass for the loss's, and never average the loss's gradients.
    models = (node.ddp_weakref() for node in _graph(value) if hasattr(node, "ddp_weakref"))
    if any(model.static_graph for model in models):
        raise ValueError(
            "DistributedDataParallel allows its backward pass only with static_graph=False"
        )


def _through_fsdp(
    value: Tensor, seed: Tensor, weights: Weights, ranks: Ranks
) -> Sequence[Tensor | None]:
    """FSDP2 gives the shards' gradients only to `.grad`, so the user's are set aside meanwhile."""
    unsynced = (
        "FSDP2 is holding gradients back, which would mix the loss's with the constraint's. Do not "
        "use set_requires_gradient_sync(False); with accelerate, set sync_each_batch=True"
    )
    gathered = [node.variable for node in _graph(value) if hasattr(node, "variable")]
    gathered = [leaf for leaf in gathered if isinstance(leaf, torch.nn.Parameter)]
    with ranks.together():
        if not gathered:
            raise ValueError(
                "with FSDP2 the value must come from the model's forward pass, on every rank, even "
                "where its weight is 0"
            )
        if any(hasattr(leaf, "device_mesh") for leaf in gathered):
            raise ValueError(
                "with FSDP2 the value must come from the model's outputs, not its weights"
            )
        if any(leaf.grad is not None for leaf in gathered):
            raise ValueError(unsynced)
    kept = [param.grad for param in weights.params]
    try:
        for param in weights.params:
            param.grad = None
        value.backward(seed, retain_graph=True)
        gradients = [param.grad for param in weights.params]
    finally:
        for param, gradient in zip(weights.params, kept, strict=True):
            param.grad = gradient
    if all(gradient is None for gradient in gradients):
        for leaf in gathered:
            leaf.grad = None
        raise ValueError(unsynced)
    if sum(gradient is not None for gradient in gradients) < len(gathered):
        raise ValueError("with FSDP2 the optimizer must hold every parameter that requires grad")
    return gradients


def _graph(value: Tensor) -> Iterator[Any]:
    stack, seen = [value.grad_fn], set()
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            stack += [parent for parent, _ in node.next_functions]
