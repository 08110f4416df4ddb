"""Noticing that the loss reads a constraint's logits in another way than the constraint does."""

from collections.abc import Iterator

from torch import Tensor

from ..._predictions.logits import PASSIVE
from ..._torch import graph
from ...constraint import _Source

_YES_OR_NO = "BinaryCrossEntropyWithLogits", "Sigmoid", "LogSigmoid", "MultilabelMargin"
MULTILABEL = -1
_DEPTH = 16  # a loss takes its logits within its last few operations


def mismatch(source: _Source, loss: Tensor) -> int | None:
    """The axis along which the loss takes the classes, or MULTILABEL, if that is another."""
    if source.node is None or source.axis is None:
        return None
    readers = list(_readers(source, loss))
    softmaxes = [node for node in readers if "Softmax" in node.name()]
    if source.guessed and not softmaxes and any(n.name().startswith(_YES_OR_NO) for n in readers):
        return MULTILABEL
    direct = [node for node in softmaxes if node.next_functions[0][0] is source.node]
    # A negative dimension is saved as an unsigned number.
    axes = {(node._saved_dim - (node._saved_dim >> 63 << 64)) % source.ndim for node in direct}
    return min(axes) if axes and source.axis not in axes else None


def _readers(source: _Source, loss: Tensor) -> Iterator[graph.Node]:
    """The loss's operations on these logits, or on a rearrangement of them."""
    for reader in graph.nodes([loss], _DEPTH):
        node = reader.next_functions[0][0] if reader.next_functions else None
        while node is not None and node is not source.node and node.name().startswith(PASSIVE):
            node = node.next_functions[0][0]
        if node is source.node:
            yield reader
