"""Looking into the autograd graph behind a value."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.reading import Reading

Node = Any


def nodes(values: Sequence[Tensor], depth: float = float("inf")) -> Iterator[Node]:
    """The nodes that a backward pass from these values would run, nearest first."""
    level = {value.grad_fn: None for value in values if value.grad_fn is not None}
    seen = set(level)
    while level and depth > 0:
        yield from level
        parents = (parent for node in level for parent, _ in node.next_functions)
        level = {parent: None for parent in parents if parent is not None and parent not in seen}
        seen.update(level)
        depth -= 1


def is_custom(node: Node) -> bool:
    """Whether its backward function is written in Python, and so may do anything."""
    return isinstance(node, torch.autograd.function.BackwardCFunction)


def is_reentrant(node: Node) -> bool:
    """Such a checkpoint hides its parameters from `autograd.grad`."""
    return node.name() == "CheckpointFunctionBackward"


def is_static_ddp(node: Node) -> bool:
    """It takes any pass for the loss's, and would then never average the loss's gradients."""
    return hasattr(node, "ddp_weakref") and node.ddp_weakref().static_graph


def needs_backward(node: Node) -> bool:
    """Whether only the user's own backward call may run it, though another would raise nothing."""
    return is_custom(node) and (is_reentrant(node) or is_static_ddp(node))


def show_to_ddp(loss: Tensor) -> None:
    """With find_unused_parameters, DDP gives up on the weights that its own output does not reach.

    A constraint with a forward pass of its own may reach them, so it has to look again.
    """
    if sink := next((node for node in nodes([loss]) if hasattr(node, "ddp_weakref")), None):
        ddp = sink.ddp_weakref()
        if ddp.find_unused_parameters and ddp.require_backward_grad_sync and not ddp.static_graph:
            ddp.reducer.prepare_for_backward([loss])


def is_half(node: Node) -> bool:
    return any(output.dtype == torch.float16 for output in node._input_metadata)


def parameters(graph: Sequence[Node]) -> list[Tensor]:
    leaves = (getattr(node, "variable", None) for node in graph if not is_custom(node))
    return [leaf for leaf in leaves if isinstance(leaf, torch.nn.Parameter)]


def overlap(values: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    """Whether the two graphs share anything but their leaves."""
    return any(node.next_functions for node in set(nodes(values)) & set(nodes(others)))


def forgive_empty_means(readings: dict[str, Reading]) -> None:
    """The mean of an absent group is 0/0. Keep its NaN out of the other entries' gradients."""

    def drop(sent: tuple[Tensor | None, ...], received: tuple[Tensor | None, ...]) -> Any:
        if received[0] is None:
            return None
        made_here = received[0].isfinite().all()
        return tuple(g if g is None else g.masked_fill(g.isnan() & made_here, 0) for g in sent)

    values = [reading.value for reading in readings.values() if 0 in reading.weight.tolist()]
    for node in nodes(values, depth=12):  # the division is among a value's last operations
        if node.name().startswith("DivBackward"):
            node.register_hook(drop)
