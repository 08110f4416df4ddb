"""Scores on their way in and out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import LARGEST, to_host
from .._predictions.batch import as_tensor
from .._predictions.logits import IGNORED
from .columns import LABELS, WEIGHTS


@dataclass(frozen=True)
class Layout:
    """How logits stand for decisions."""

    tail: tuple[int, ...]  # their shape for one case
    exclusive: bool  # the largest is chosen. Otherwise, each one that is positive

    @property
    def width(self) -> int:
        return self.tail[0] if self.tail else 1

    @property
    def shape(self) -> tuple[int, int]:
        """The decisions of one case, and the actions of each."""
        return (1, self.width) if self.exclusive else (self.width, 2)

    def scores(self, logits: np.ndarray) -> np.ndarray:
        """For each action, where "no" scores 0."""
        logits = logits.reshape(len(logits), self.width)
        return logits[:, None] if self.exclusive else logits[..., None] * np.array([0.0, 1.0])

    def logits(self, scores: np.ndarray) -> np.ndarray:
        logits = scores if self.exclusive else scores[..., 1] - scores[..., 0]
        return logits.reshape(len(scores), *self.tail)


def check_scores(name: str, scores: Tensor, layout: Layout | None) -> np.ndarray:
    """On the host. Decisions that were served may also be given as a mask."""
    if not isinstance(scores, Tensor) or not (scores.is_floating_point() or name == "served"):
        got = getattr(scores, "dtype", None) if isinstance(scores, Tensor) else type(scores)
        raise TypeError(f"{name} must be a floating-point tensor, got {got}")
    shape = tuple(scores.shape)
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        raise ValueError(
            f"{name} must have shape (cases,), (cases, labels) or (cases, classes), got {shape}. "
            "Give one case a first dimension of 1, and flatten tokens or pixels into cases"
        )
    if layout and shape[1:] != layout.tail:
        raise ValueError(
            f"{name} must have shape {(shape[0], *layout.tail)}, as before, got {shape}"
        )
    numbers = to_host(scores)
    if not (finite := np.abs(numbers) < LARGEST).all():
        case = np.argwhere(~finite)[0, 0]
        raise ValueError(
            f"{name} must be finite, but case {case} has {numbers[case]}. To rule out an action, "
            "give it a very low score"
        )
    return numbers


def as_served(
    scores: np.ndarray, actions: np.ndarray, layout: Layout, dtype: torch.dtype
) -> Tensor:
    """The priced scores, moved where they must be for the actions to be read from them.

    That is where a budget overruled a score, or where rounding to `dtype` would.
    """
    limits = torch.finfo(dtype)
    numbers = layout.logits(scores).clip(limits.min / 2, limits.max / 2)
    served = torch.from_numpy(numbers).to(dtype)
    numbers = to_host(served).reshape(len(scores), -1)
    wrong = layout.scores(numbers).argmax(2) != actions
    if not wrong.any():
        return served
    if layout.exclusive:
        best = numbers.max(1)[wrong[:, 0]]
        numbers[wrong[:, 0], actions[wrong]] = best + 2 * limits.eps * np.maximum(np.abs(best), 1)
    else:
        numbers[wrong] = np.where(actions[wrong], limits.eps, -limits.eps)
    return torch.from_numpy(numbers).to(dtype).view_as(served)


def label_weights(columns: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """How many decisions each labelled one stands for."""

    def spread(name: str) -> np.ndarray:
        values = to_host(as_tensor(name, columns[name])).reshape(shape[0], -1)
        return np.broadcast_to(values if values.shape == shape else values[:, :1], shape)

    weights = (spread(LABELS) != IGNORED).astype(float)
    return weights if columns.get(WEIGHTS) is None else weights * spread(WEIGHTS)
