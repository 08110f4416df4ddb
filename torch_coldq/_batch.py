"""Per-sample tensors, as the ready-made constraints take them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# Operations that only rearrange, cast or pick from a tensor, by the start of their node's name.
_PASSIVE = tuple(
    "Alias Clone Expand Index Permute Reshape Select Slice Squeeze ToCopy Transpose Unbind "
    "UnsafeView Unsqueeze View".split()
)


class Predictions(NamedTuple):
    """A row for each class. A binary classifier has one row, for the positive class."""

    soft: Tensor  # probabilities, with the graph
    hard: Tensor
    suspect: Tensor  # the logits could be probabilities themselves

    @property
    def binary(self) -> bool:
        return len(self.soft) == 1

    def names(self, entries: list[str] | None = None) -> list[str] | None:
        """The entries' names, for each class in turn."""
        if self.binary:
            return entries
        classes = [f"class {number}" for number in range(len(self.soft))]
        return classes if entries is None else [f"{c}, {e}" for c in classes for e in entries]

    def truth(self, labels: Any, name: str = "labels") -> Tensor:
        """Which samples have each row's class as their label."""
        labels, count = column(name, labels, self.soft[0]), max(len(self.soft), 2)
        members = membership(name, labels, count, "0 or 1" if self.binary else None)
        return members[1:] if self.binary else members


def predict(logits: Any, both: bool = False) -> Predictions:
    """From one logit for each sample, or for each class. Two classes are binary, unless `both`."""
    logits = as_tensor("logits", logits)
    if logits.ndim not in (1, 2):
        raise ValueError(
            f"logits must have shape (batch,) or (batch, classes), got {tuple(logits.shape)}"
        )
    classes = 1 if logits.ndim == 1 else logits.shape[1]
    suspect, logits = check_logits(logits, classes == 1), precise(logits)
    if classes > 2 or (classes == 2 and both):
        chosen = logits.argmax(1) == torch.arange(classes, device=logits.device)[:, None]
        return Predictions(logits.softmax(1).T, chosen, suspect)
    scores = (logits[:, 1] - logits[:, 0] if classes == 2 else logits).reshape(1, -1)
    return Predictions(scores.sigmoid(), scores > 0, suspect)


def check_logits(logits: Tensor, binary: bool) -> Tensor:
    """Raise if the graph shows them to be probabilities. Returns whether the values suggest it."""
    node = None if torch.compiler.is_compiling() else logits.grad_fn
    while node is not None and node.name().startswith(_PASSIVE):
        node = node.next_functions[0][0]
    wrong = ("Sigmoid", "Softmax", *(("LogSigmoid", "LogSoftmax") if binary else ()))
    if node is not None and node.name().startswith(wrong):
        raise ValueError(
            "logits are probabilities, or their logarithms: they come from a sigmoid or softmax. "
            "Pass the scores from before it"
        )
    if not logits.numel():
        return torch.tensor(False)
    low, high = logits.detach().aminmax()
    return (low >= 0) & (high <= 1) & (high > 0)


def as_tensor(name: str, values: Any, device: torch.device | None = None) -> Tensor:
    """From a tensor, a list, or a NumPy or pandas column."""
    if not isinstance(values, Tensor):
        array = np.array(values)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be numbers, got {array.dtype}")
        values = torch.as_tensor(values) if isinstance(values, list) else torch.from_numpy(array)
    return values if device is None else values.to(device)


def column(name: str, values: Any, like: Tensor | None = None) -> Tensor:
    """One number for each sample, as a vector of the same length as `like` and on its device."""
    values = as_tensor(name, values, None if like is None else like.device)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or (like is not None and len(values) != len(like)):
        count = "batch" if like is None else len(like)
        raise ValueError(
            f"{name} must have shape ({count},) or ({count}, 1), got {tuple(values.shape)}"
        )
    return precise(values) if values.is_floating_point() else values


def precise(values: Tensor) -> Tensor:
    """In float32 at least: a half-precision mean is too coarse for a limit."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def membership(name: str, numbers: Tensor, count: int, allowed: str | None = None) -> Tensor:
    """Which samples have each of the numbers from 0 to `count` − 1. Any other is an error."""
    members = numbers == torch.arange(count, device=numbers.device)[:, None]
    if members.sum() != len(numbers):
        allowed = allowed or f"whole numbers from 0 to {count - 1}"
        raise ValueError(f"{name} must be {allowed}, got {numbers[~members.any(0)][0].item()}")
    return members


def weighted_means(values: Tensor, members: Tensor) -> Tensor:
    """The mean of `values` over each row of the mask `members`, and 0 for an empty row."""
    return torch.where(members, values, 0).sum(-1) / members.sum(-1).clamp(min=1)


def shares(chosen: Tensor, members: Tensor) -> Tensor:
    """`weighted_means` of a mask, in float64 wherever the device has it."""
    dtype = torch.float32 if members.device.type == "mps" else torch.float64
    return (chosen & members).sum(-1).to(dtype) / members.sum(-1).clamp(min=1)


@contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Evaluation mode, after which each submodule is back in its own."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
