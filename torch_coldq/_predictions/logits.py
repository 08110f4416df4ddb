"""From logits in any layout to predictions: a row for each class, a column for each position.

A *position* is a sample, or one of its tokens or pixels.
"""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import ConstraintWarning
from ..constraint import _Source
from .batch import as_tensor, membership, precise

IGNORED = -100  # a label that does not count
# Operations that only rearrange, cast or pick from a tensor, by the start of their node's name.
PASSIVE = tuple(
    "Alias Clone Expand Index Permute Reshape Select Slice Squeeze ToCopy Transpose Unbind "
    "UnsafeView Unsqueeze View".split()
)


class Predictions(NamedTuple):
    """A binary classifier has one row, for the positive class."""

    soft: Tensor  # probabilities, with the graph
    hard: Tensor
    seen: Tensor  # the positions that count: one row for all the classes, or one for each label
    truth: Tensor  # which positions have each row's class as their label, if there are labels
    positions: torch.Size
    source: _Source
    multilabel: bool

    @property
    def binary(self) -> bool:
        return len(self.soft) == 1

    def names(self, entries: list[str] | None = None) -> list[str] | None:
        """The entries' names, for each class in turn."""
        if self.binary:
            return entries
        noun = "label" if self.multilabel else "class"
        classes = [f"{noun} {number}" for number in range(len(self.soft))]
        return classes if entries is None else [f"{c}, {e}" for c in classes for e in entries]

    def spread(self, values: Tensor) -> Tensor:
        """From a column for each sample to one for each position."""
        if len(self.positions) == 1:
            return values
        return values.repeat_interleave(self.positions[1:].numel(), -1)


def predict(
    logits: Any,
    multilabel: bool | None,
    dim: int | None,
    *,
    labels: Any = None,
    mask: Any = None,
    both: bool = False,
    name: str = "labels",
) -> Predictions:
    """Two exclusive classes are a binary classifier, unless `both`."""
    given = as_tensor("logits", logits)
    labels = labels if labels is None else as_tensor(name, labels, given.device)
    mask = mask if mask is None else read_mask(mask, given.device)
    axis = _class_axis(given, labels, mask, bool(multilabel), dim)
    logits = given[..., None] if axis is None else given.movedim(axis, -1)
    positions, classes = logits.shape[:-1], logits.shape[-1]
    exclusive = classes > 1 and not multilabel
    source = describe(given, axis, exclusive, multilabel is None)
    source = source._replace(clustered=positions[1:].numel() > 1)

    def rows(name: str, values: Tensor) -> Tensor:
        """Of shape (1, positions), or if each label has its own, (classes, positions)."""
        if values.shape == given.shape and not exclusive and axis is not None:
            values = values.movedim(axis, -1)
        elif values.shape not in (positions, (*positions, 1)) or (
            multilabel and values is labels and classes > 1
        ):
            expected = tuple(given.shape if multilabel else positions)
            raise ValueError(
                f"{name} must have shape {expected}, got {tuple(values.shape)}. Or else logits "
                f"must have shape (batch,) or (batch, classes), got {tuple(given.shape)}"
            )
        return values.reshape(positions.numel(), values.shape[len(positions) :].numel()).T

    logits = precise(logits).reshape(-1, classes).T
    seen = truth = logits.new_ones(1, logits.shape[1], dtype=torch.bool)
    if labels is not None:
        numbers = rows(name, labels)
        seen = numbers.long() != IGNORED
        count = classes if exclusive else 2
        members = membership(
            name, (numbers * seen).flatten(), count, None if count > 2 else "0 or 1"
        )
        truth = seen & (members if count > 2 else members[1].view_as(numbers))
    elif mask is not None:
        seen = rows("mask", mask)
    if labels is not None or mask is not None:
        logits = logits.where(seen, 0)  # padding may hold anything

    if exclusive and (classes > 2 or both):
        soft = logits.T.softmax(1).T
        hard = logits.argmax(0) == torch.arange(classes, device=logits.device)[:, None]
    else:
        scores = logits[1:] - logits[:1] if exclusive else logits
        soft, hard = scores.sigmoid(), scores > 0
    return Predictions(soft, hard, seen, truth, positions, source, bool(multilabel))


def read_mask(mask: Any, device: torch.device) -> Tensor:
    mask = as_tensor("mask", mask, device)
    if mask.dtype != torch.bool and not (mask >= 0).all():
        raise ValueError(
            f"mask must be nonzero where a position counts, and 0 elsewhere, but it holds "
            f"{mask.min().item():.3g}. For labels give mask=labels != -100, and for an additive "
            "mask, mask == 0"
        )
    return mask != 0


def describe(logits: Tensor, axis: int | None, exclusive: bool, guessed: bool) -> _Source:
    """Raise if the graph shows them to be probabilities."""
    node = origin = None if torch.compiler.is_compiling() else logits.grad_fn
    while node is not None and node.name().startswith(PASSIVE):
        node = node.next_functions[0][0]
    wrong = ("Sigmoid", "Softmax", *(() if exclusive else ("LogSigmoid", "LogSoftmax")))
    if node is not None and node.name().startswith(wrong):
        raise ValueError(
            "logits are probabilities, or their logarithms: they come from a sigmoid or softmax. "
            "Pass the scores from before it"
        )
    suspect = torch.tensor(False)
    if logits.numel():
        low, high = logits.detach().aminmax()
        suspect = (low >= 0) & (high <= 1) & (high > 0)
    return _Source(suspect, origin, logits.ndim, axis if exclusive else None, exclusive and guessed)


def axis_of(logits: Tensor, dim: int) -> int:
    if not -logits.ndim <= dim < logits.ndim or logits.ndim == 1:
        raise ValueError(
            f"dim={dim} is no class dimension of logits of shape {tuple(logits.shape)}"
        )
    return dim % logits.ndim


def doubt(logits: Tensor, reading: str) -> None:
    message = f"logits of shape {tuple(logits.shape)} are read {reading}"
    warnings.warn(message, ConstraintWarning, stacklevel=2)


def _class_axis(
    logits: Tensor, labels: Tensor | None, mask: Tensor | None, multilabel: bool, dim: int | None
) -> int | None:
    """Where the classes are, from the shape of the labels or mask. None for one logit at each."""
    shape, last, like = logits.shape, logits.ndim - 1, mask if labels is None else labels
    if not shape:
        raise ValueError("logits must have shape (batch,) or (batch, classes, ...), got ()")
    if dim is not None:
        return axis_of(logits, dim)
    if not last:
        return None
    if like is not None and like.shape == shape and not multilabel:
        if 1 in (shape[1], shape[last]):
            return last if shape[last] == 1 else 1
        if labels is not None and not (labels.long() == IGNORED).any():
            doubt(
                logits,
                "as one yes or no for each token or pixel, all pooled. If so, give them a last "
                "dimension of 1. If each column is a label of its own, pass multilabel=True",
            )
        return None
    if last == 1:
        return 1
    fits = [a for a in (last, 1) if like is not None and like.shape == shape[:a] + shape[a + 1 :]]
    if len(fits) == 2:
        doubt(logits, "with the classes last, though they could come second. Say which with dim=")
    if not fits and last > 2 and 1 not in (shape[1], shape[last]):
        raise ValueError(
            f"logits of shape {tuple(shape)} could have their classes along several dimensions. "
            "Say which with dim=: it is 1 for (batch, classes, height, width)"
        )
    return fits[0] if fits else 1 if last > 2 and shape[1] == 1 else last
