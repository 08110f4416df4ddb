"""From logits in any layout to predictions: a row for each class, a column for each position.

A *position* is a sample, or one of its tokens or pixels.
"""

import operator
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.arrays import moved
from .._core.checks import ConstraintWarning
from ..constraint import _Check, _Source
from .batch import as_tensor, is_number_below, precise, require
from .stand_in import WIDTH

Classes = int | Sequence[int] | None

IGNORED = -100  # a label that does not count
# Operations that only rearrange, cast or pick from a tensor, by the start of their node's name.
PASSIVE = tuple(
    "Alias Clone Expand Index Permute Reshape Select Slice Squeeze ToCopy Transpose Unbind "
    "UnsafeView Unsqueeze View".split()
)
_LAYERS = "Addmm", "Convolution", "Linear"  # whose outputs are no probabilities
_FEWEST_ROWS = 8  # of labels that each sum to 1, before those are taken for one-hot


class Predictions(NamedTuple):
    """A binary classifier has one row, for the positive class."""

    soft: Tensor  # The smooth stand-in for `hard`, with the graph.
    hard: Tensor
    seen: Tensor  # the positions that count: one row for all the classes, or one for each label
    truth: Tensor  # which positions have each row's class as their label, if there are labels
    positions: torch.Size
    source: _Source
    multilabel: bool
    names: list[str] | None  # of the rows. None for a binary classifier's


def predict(
    logits: Any,
    multilabel: bool | None,
    dim: int | None,
    *,
    labels: Any = None,
    mask: Any = None,
    classes: Any = None,
    both: bool = False,
    name: str = "labels",
) -> Predictions:
    """Two exclusive classes are a binary classifier, unless `both` or `classes` are asked for."""
    given, checks = as_tensor("logits", logits), tuple[_Check, ...]()
    labels = labels if labels is None else as_tensor(name, labels)
    if mask is not None:
        mask, checks = read_mask(mask, given.device)
    axis = _class_axis(given, labels, mask, bool(multilabel), dim)
    logits = given[..., None] if axis is None else given.movedim(axis, -1)
    positions, width = logits.shape[:-1], logits.shape[-1]
    exclusive = width > 1 and not multilabel

    def rows(name: str, values: Tensor) -> Tensor:
        """Of shape (1, positions), or if each label has its own, (classes, positions)."""
        if values.shape == given.shape and not exclusive and axis is not None:
            values = values.movedim(axis, -1)
        elif values.shape not in (positions, (*positions, 1)) or (
            multilabel and values is labels and width > 1
        ):
            expected = tuple(given.shape if multilabel else positions)
            raise ValueError(
                f"{name} must have shape {expected}, got {tuple(values.shape)}. "
                + (
                    f"If they are one-hot, give class numbers: {name}.argmax({axis})"
                    if values.shape == given.shape
                    else "Or else logits must have shape (batch,) or (batch, classes), got "
                    f"{tuple(given.shape)}"
                )
            )
        return values.reshape(positions.numel(), values.shape[len(positions) :].numel()).T

    logits = precise(logits).reshape(-1, width).T
    seen = truth = logits.new_ones(1, logits.shape[1], dtype=torch.bool)
    if labels is not None:
        numbers, count = rows(name, labels), width if exclusive else 2
        allowed = f"whole numbers from 0 to {count - 1}" if count > 2 else "0 or 1"
        seen = numbers.long() != IGNORED
        message = f"{name} must be {allowed}, got {{:g}}"
        checks += require(is_number_below(numbers, count) | ~seen, numbers, message)
        numbers, seen = moved(numbers, given.device), moved(seen, given.device)
        truth = numbers == 1
    elif mask is not None:
        seen = rows("mask", mask)
    if labels is not None or mask is not None:
        logits = logits.where(seen, 0)  # padding may hold anything

    if classes is not None and width == 1 and not multilabel:
        logits = pad(logits, (0, 0, 1, 0))  # the logit for "no" is 0
    chosen, index = _chosen(classes, len(logits), given.device)
    if not multilabel and (len(logits) > 2 or (len(logits) == 2 and both) or classes is not None):
        soft, hard = (logits.T / WIDTH).softmax(1).T, logits.argmax(0) == index[:, None]
        soft = soft if classes is None else soft[index]
        truth = truth if labels is None else numbers.long() == index[:, None]
        lowest, highest = logits.detach().aminmax(dim=0)
        distances = highest - lowest
    else:
        scores = logits[1:] - logits[:1] if exclusive else logits
        if classes is not None:
            scores, seen, truth = (t.expand_as(logits)[index] for t in (scores, seen, truth))
        soft, hard = (scores / WIDTH).sigmoid(), scores > 0
        distances = scores.detach().abs()
    scale = distances.sum() / distances.count_nonzero()  # Padding has scores of 0, and is left out.
    noun = "label" if multilabel else "class"
    source = describe(given, axis, exclusive, multilabel is None)
    return Predictions(
        soft=soft,
        hard=hard,
        seen=seen,
        truth=truth,
        positions=positions,
        source=source._replace(scale=scale, clustered=positions[1:].numel() > 1, checks=checks),
        multilabel=bool(multilabel),
        names=None if len(soft) == 1 and classes is None else [f"{noun} {n}" for n in chosen],
    )


def _chosen(classes: Any, count: int, device: torch.device) -> tuple[list[int], Tensor]:
    """The classes' numbers, on the host and on the device."""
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


def read_mask(mask: Any, device: torch.device) -> tuple[Tensor, tuple[_Check, ...]]:
    mask = as_tensor("mask", mask)
    if mask.dtype == torch.bool:
        return moved(mask, device), ()
    message = (
        "mask must be nonzero where a position counts, and 0 elsewhere, but it holds {:.3g}. For "
        "labels give mask=labels != -100, and for an additive mask, mask == 0"
    )
    return moved(mask != 0, device), require(mask >= 0, mask, message)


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
    suspect = None
    if logits.numel() and not (node is not None and node.name().startswith(_LAYERS)):
        low, high = logits.detach().aminmax()
        suspect = (low >= 0) & (high <= 1) & (high > 0)
    return _Source(
        suspect=suspect,
        node=origin,
        ndim=logits.ndim,
        axis=axis if exclusive else None,
        guessed=exclusive and guessed,
        size=logits.numel(),
    )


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
        if labels is not None:
            _query_labels_like_logits(logits, labels)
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


def _query_labels_like_logits(logits: Tensor, labels: Tensor) -> None:
    """Such labels are for tokens or pixels if some are padding. Otherwise they may be several."""
    numbers, axes = labels.float(), (1, labels.ndim - 1)
    sum_to_one = [((numbers.sum(axis) - 1).abs() < 0.01).all() for axis in axes]
    padded, *one_hot = torch.stack([(numbers == IGNORED).any(), *sum_to_one]).tolist()
    for axis, found in zip(axes, one_hot, strict=True):
        if found and labels.numel() >= _FEWEST_ROWS * labels.shape[axis]:
            raise ValueError(
                f"the labels are one-hot, or chances: give class numbers, labels.argmax({axis}). "
                "If each column is a yes or no of its own, pass multilabel=True. If they are for "
                "tokens or pixels, give the logits a last dimension of 1"
            )
    if not padded:
        doubt(
            logits,
            "as one yes or no for each token or pixel, all pooled. If so, give them a last "
            "dimension of 1. If each column is a label of its own, pass multilabel=True. If the "
            "labels are one-hot, give class numbers",
        )
