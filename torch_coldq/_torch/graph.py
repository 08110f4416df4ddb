"""Inspecting the autograd graph behind a value, and two repairs that need its nodes."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor

from .._core.reading import Reading
from .private import private

Node = Any
_DIVISION_DEPTH = 12  # A mean's division is sought among this many of a value's last operations.


def nodes(values: Sequence[Tensor], depth: float = math.inf) -> Iterator[Node]:
    """The nodes that a backward pass from these values would run, nearest first."""
    # A level is a dict, which drops repeats and keeps the order.
    level = {value.grad_fn: None for value in values if value.grad_fn is not None}
    seen = set(level)
    while level and depth > 0:
        yield from level
        parents = (parent for node in level for parent, _ in node.next_functions)
        level = {parent: None for parent in parents if parent is not None and parent not in seen}
        seen.update(level)
        depth -= 1


def operations(values: Sequence[Tensor]) -> set[Node]:
    """The graph's nodes without its leaves, which separate forward passes have in common."""
    return {node for node in nodes(values) if node.next_functions}


def overlap(values: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    """Whether the two graphs share an operation."""
    return not operations(values).isdisjoint(nodes(others))


def parameters(graph: Sequence[Node]) -> list[Tensor]:
    """The parameters among the leaves of these nodes."""
    leaf_type = private(torch, "_C._functions.AccumulateGrad")
    leaves = (private(node, "variable") for node in graph if isinstance(node, leaf_type))
    return [leaf for leaf in leaves if isinstance(leaf, torch.nn.Parameter)]


def is_custom(node: Node) -> bool:
    """Whether the node's backward function is written in Python, and so may do anything."""
    return isinstance(node, torch.autograd.function.BackwardCFunction)


def is_half(node: Node) -> bool:
    """Whether the node's operation has a float16 result."""
    return any(output.dtype == torch.float16 for output in private(node, "_input_metadata"))


def is_reentrant(node: Node) -> bool:
    """Whether it is a reentrant checkpoint, which hides its parameters from `autograd.grad`."""
    return node.name() == _node_name("utils.checkpoint.CheckpointFunction")


def is_static_ddp(node: Node) -> bool:
    """Whether it is the output of DDP with static_graph=True.

    Such a DDP would take an extra pass for the loss's, and then never average the loss's gradients.
    """
    ddp = _ddp(node)
    return ddp is not None and ddp.static_graph


def show_to_ddp(loss: Tensor) -> None:
    """Have DDP search for unused parameters again, starting from this loss.

    With find_unused_parameters, DDP gives up on the weights that its own output does not reach.
    A constraint with a forward pass of its own may reach them.
    """
    ddp = next((ddp for ddp in map(_ddp, nodes([loss])) if ddp is not None), None)
    if ddp is None or not ddp.find_unused_parameters or ddp.static_graph:
        return
    if private(ddp, "require_backward_grad_sync"):
        private(ddp, "reducer.prepare_for_backward")([loss])


def forgive_empty_means(readings: dict[str, Reading]) -> None:
    """Keep the NaN of an absent group's mean, which is 0/0, out of the other entries' gradients.

    Even a seed of 0 becomes NaN when it passes back through that division. So a hook on each
    division zeroes the NaNs that arise there, and lets through any that came from upstream.
    """

    def drop_nans(sent: tuple[Tensor | None, ...], received: tuple[Tensor | None, ...]) -> Any:
        if received[0] is None:
            return None
        arose_here = received[0].isfinite().all()
        return tuple(g if g is None else g.masked_fill(g.isnan() & arose_here, 0) for g in sent)

    values = [reading.value for reading in readings.values() if 0 in reading.weight.tolist()]
    for node in nodes(values, _DIVISION_DEPTH):
        if node.name().startswith("DivBackward"):
            node.register_hook(drop_nans)


def _ddp(node: Node) -> Any:
    """The DistributedDataParallel module whose output this node marks, or None."""
    if is_custom(node) and node.name() == _node_name("nn.parallel.distributed._DDPSink"):
        return private(node, "ddp_weakref")()
    return None


@cache
def _node_name(function: str) -> str:
    """The name of the nodes that one of torch's own `autograd.Function`s makes."""
    return f"{private(torch, function).__name__}Backward"
