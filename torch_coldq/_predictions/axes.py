"""Working out which dimension of the logits holds the classes, and warning when it is a guess."""

import warnings

import torch
from torch import Tensor

from .._core.checks import ConstraintWarning
from .batch import IGNORED

_FEWEST_ONE_HOT = 8  # Labels that sum to 1 are taken for one-hot only if there are this many rows.


def class_axis(
    logits: Tensor, labels: Tensor | None, mask: Tensor | None, multilabel: bool, dim: int | None
) -> int | None:
    """The classes' dimension, from `dim` or from the shape of the labels or the mask.

    It is None if the logits have no such dimension, but one number for each position.
    """
    shape = logits.shape
    last = logits.ndim - 1
    if not shape:
        raise ValueError("logits must have shape (batch,) or (batch, classes, ...), got ()")
    if dim is not None:
        return _checked_axis(logits, dim)
    if logits.ndim == 1:
        return None

    guide = mask if labels is None else labels
    guide_shape = None if guide is None else guide.shape
    if guide_shape == shape and not multilabel:
        if shape[last] == 1:
            return last
        if shape[1] == 1:
            return 1
        if labels is not None:
            _check_labels_shaped_like_logits(logits, labels)
        return None
    if logits.ndim == 2:
        return 1

    fitting = [axis for axis in (last, 1) if guide_shape == shape[:axis] + shape[axis + 1 :]]
    if len(fitting) == 2:
        _warn(logits, "with the classes last, though they could come second. Say which with dim=")
    if fitting:
        return fitting[0]
    if logits.ndim > 3 and shape[1] == 1:
        return 1
    if logits.ndim > 3 and shape[last] != 1:
        raise ValueError(
            f"logits of shape {tuple(shape)} could have their classes along several dimensions. "
            "Say which with dim=: it is 1 for (batch, classes, height, width)"
        )
    return last


def divergence_axis(logits: Tensor, masked: bool, dim: int | None) -> int:
    """The classes' dimension in a KL divergence: `dim`, or else the last one.

    It warns if the logits look like a convolution's, which have their classes second.
    """
    if dim is not None:
        return _checked_axis(logits, dim)
    if logits.ndim > 2 and logits.shape[-1] > 1:
        convolved = not torch.compiler.is_compiling() and "Conv" in type(logits.grad_fn).__name__
        settled_by_mask = masked and logits.shape[1] != logits.shape[-1]
        if convolved or (logits.ndim > 3 and not settled_by_mask):
            _warn(logits, "with the classes along the last dimension. Say where they are with dim=")
    return logits.ndim - 1


def _checked_axis(logits: Tensor, dim: int) -> int:
    if not -logits.ndim <= dim < logits.ndim or logits.ndim == 1:
        raise ValueError(
            f"dim={dim} is no class dimension of logits of shape {tuple(logits.shape)}"
        )
    return dim % logits.ndim


def _check_labels_shaped_like_logits(logits: Tensor, labels: Tensor) -> None:
    """Refuse one-hot labels. Warn of others, unless padding shows them to be tokens or pixels."""
    numbers = labels.float()
    axes = 1, labels.ndim - 1
    sum_to_one = [((numbers.sum(axis) - 1).abs() < 0.01).all() for axis in axes]
    padded, *one_hot = torch.stack([(numbers == IGNORED).any(), *sum_to_one]).tolist()
    for axis, is_one_hot in zip(axes, one_hot, strict=True):
        if is_one_hot and labels.numel() >= _FEWEST_ONE_HOT * labels.shape[axis]:
            raise ValueError(
                f"the labels are one-hot, or chances: give class numbers, labels.argmax({axis}). "
                "If each column is a yes or no of its own, pass multilabel=True. If they are for "
                "tokens or pixels, give the logits a last dimension of 1"
            )
    if not padded:
        _warn(
            logits,
            "as one yes or no for each token or pixel, all pooled. If so, give them a last "
            "dimension of 1. If each column is a label of its own, pass multilabel=True. If the "
            "labels are one-hot, give class numbers",
        )


def _warn(logits: Tensor, how: str) -> None:
    message = f"logits of shape {tuple(logits.shape)} are read {how}"
    warnings.warn(message, ConstraintWarning, stacklevel=2)
