"""From logits in any layout to predictions: a row for each class, a column for each position."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.arrays import moved
from .._core.source import Source
from .axes import class_axis
from .batch import IGNORED, as_tensor, is_number_below, precise, read_mask, require
from .population import Population
from .stand_in import WIDTH

Classes = int | Sequence[int] | None

# Autograd nodes whose names start with one of these only rearrange, cast or pick from a tensor.
PASSIVE = tuple(
    "Alias Clone Expand Index Permute Reshape Select Slice Squeeze ToCopy Transpose Unbind "
    "UnsafeView Unsqueeze View".split()
)
# Nodes whose names start with one of these are linear layers, which never give probabilities.
_LAYERS = "Addmm", "Convolution", "Linear"


@dataclass(kw_only=True)
class Predictions(Population):
    """A batch with a classifier's predictions, of shape (classes, positions).

    A binary classifier has a single row, for its positive class.

    Attributes:
        hard: Whether each class is predicted.
        soft: The smooth stand-in for `hard`, with the autograd graph.
        truth: Whether each class is the position's label. Without labels it is all True.
        multilabel: Whether each class is a yes or no of its own.
        class_names: The rows' names, or None for a binary classifier.
    """

    hard: Tensor
    soft: Tensor
    truth: Tensor
    multilabel: bool
    class_names: list[str] | None


def predict(
    logits: Any,
    multilabel: bool | None,
    dim: int | None,
    *,
    labels: Any = None,
    mask: Any = None,
    classes: Any = None,
    both_classes: bool = False,
    labels_name: str = "labels",
) -> Predictions:
    """Check a classifier's logits, and its labels or mask, and make its predictions.

    Args:
        both_classes: Give two exclusive classes a row each. Otherwise they are a binary
            classifier, unless `classes` picks from them.
        labels_name: What errors call the labels.
    """
    given = as_tensor("logits", logits)
    labels = None if labels is None else as_tensor(labels_name, labels)
    mask, checks = read_mask(mask, given.device)
    axis = class_axis(given, labels, mask, bool(multilabel), dim)
    classes_last = given[..., None] if axis is None else given.movedim(axis, -1)
    positions, width = classes_last.shape[:-1], classes_last.shape[-1]
    exclusive = width > 1 and not multilabel

    def as_rows(name: str, values: Tensor, may_share: bool) -> Tensor:
        """Labels or a mask, with a row for each class, or one row that the classes share."""
        if values.shape == given.shape and not exclusive and axis is not None:
            values = values.movedim(axis, -1)
        elif not (may_share and values.shape in (positions, (*positions, 1))):
            expected = given.shape if multilabel else positions
            raise _shape_error(name, values.shape, expected, given.shape, axis)
        return values.reshape(positions.numel(), values.shape[len(positions) :].numel()).T

    # Find the positions that count. Padding may hold anything, so its logits are set to 0.
    logits = precise(classes_last).reshape(-1, width).T
    seen = truth = logits.new_ones(1, logits.shape[1], dtype=torch.bool)
    if labels is not None:
        labels = as_rows(labels_name, labels, may_share=exclusive or width <= 1)
        seen = labels.long() != IGNORED
        count = width if exclusive else 2
        allowed = f"whole numbers from 0 to {count - 1}" if count > 2 else "0 or 1"
        message = f"{labels_name} must be {allowed}, got {{:g}}"
        checks += require(is_number_below(labels, count) | ~seen, labels, message)
        labels, seen = moved(labels, given.device), moved(seen, given.device)
        truth = labels == 1
    elif mask is not None:
        seen = as_rows("mask", mask, may_share=True)
    if labels is not None or mask is not None:
        logits = logits.where(seen, 0)

    # To pick from a single logit's two classes, give class 0 a logit of 0.
    if classes is not None and width == 1 and not multilabel:
        logits = pad(logits, (0, 0, 1, 0))
    chosen, index = _chosen_classes(classes, len(logits), given.device)
    multiclass = len(logits) > 2 or (len(logits) == 2 and both_classes) or classes is not None
    if multiclass and not multilabel:  # The class with the largest logit is predicted.
        soft = (logits.T / WIDTH).softmax(1).T
        hard = logits.argmax(0) == index[:, None]
        if classes is not None:
            soft = soft[index]
        if labels is not None:
            truth = labels.long() == index[:, None]
        lowest, highest = logits.detach().aminmax(dim=0)
        distances = highest - lowest
    else:  # Each row is predicted where its score is positive.
        scores = logits[1:] - logits[:1] if exclusive else logits
        if classes is not None:
            scores, seen, truth = (rows.expand_as(logits)[index] for rows in (scores, seen, truth))
        soft = (scores / WIDTH).sigmoid()
        hard = scores > 0
        distances = scores.detach().abs()

    source = describe_logits(given, axis, exclusive, guessed=multilabel is None)
    source = source._replace(
        scale=distances.sum() / distances.count_nonzero(),  # Padding, at 0, is left out.
        clustered=positions[1:].numel() > 1,
        checks=checks,
    )
    binary = len(soft) == 1 and classes is None
    noun = "label" if multilabel else "class"
    return Predictions(
        positions=positions,
        seen=seen,
        source=source,
        hard=hard,
        soft=soft,
        truth=truth,
        multilabel=bool(multilabel),
        class_names=None if binary else [f"{noun} {number}" for number in chosen],
    )


def describe_logits(logits: Tensor, axis: int | None, exclusive: bool, guessed: bool) -> Source:
    """What a constraint remembers of its logits. Raise if their graph shows probabilities."""
    own_node = None if torch.compiler.is_compiling() else logits.grad_fn
    node = own_node
    while node is not None and node.name().startswith(PASSIVE):
        node = node.next_functions[0][0]
    operation = "" if node is None else node.name()

    # Log-probabilities of exclusive classes are valid logits, since a softmax ignores a shift.
    is_logarithm = operation.startswith(("LogSigmoid", "LogSoftmax"))
    if operation.startswith(("Sigmoid", "Softmax")) or (is_logarithm and not exclusive):
        raise ValueError(
            "logits are probabilities, or their logarithms: they come from a sigmoid or softmax. "
            "Pass the scores from before it"
        )
    suspect = None
    if logits.numel() and not operation.startswith(_LAYERS):
        low, high = logits.detach().aminmax()
        suspect = (low >= 0) & (high <= 1) & (high > 0)
    return Source(
        suspect=suspect,
        node=own_node,
        ndim=logits.ndim,
        size=logits.numel(),
        axis=axis if exclusive else None,
        guessed=exclusive and guessed,
    )


def _chosen_classes(classes: Any, count: int, device: torch.device) -> tuple[list[int], Tensor]:
    """The numbers of the classes to limit, as a list and as a tensor on the device."""
    if classes is None:
        return list(range(count)), torch.arange(count, device=device)
    listed = classes.tolist() if hasattr(classes, "tolist") else classes
    listed = list(listed) if np.iterable(listed) and not isinstance(listed, str) else [listed]
    if any(isinstance(n, bool) or not hasattr(n, "__index__") for n in listed):
        raise TypeError(f"classes must be class numbers, got {classes!r}")
    chosen = [operator.index(number) for number in listed]
    if not chosen or len(set(chosen)) < len(chosen) or not all(0 <= n < count for n in chosen):
        raise ValueError(f"classes must be different numbers from 0 to {count - 1}, got {chosen}")
    return chosen, moved(torch.tensor(chosen, device="cpu"), device)


def _shape_error(
    name: str, shape: torch.Size, expected: torch.Size, logits: torch.Size, axis: int | None
) -> ValueError:
    if shape == logits:
        advice = f"If they are one-hot, give class numbers: {name}.argmax({axis})"
    else:
        advice = f"Or else logits must have shape (batch,) or (batch, classes), got {tuple(logits)}"
    return ValueError(f"{name} must have shape {tuple(expected)}, got {tuple(shape)}. {advice}")
