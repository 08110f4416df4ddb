"""Scores on their way in and out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import LARGEST, to_host
from .._predictions.batch import as_tensor
from .._predictions.logits import IGNORED
from ._columns import LABELS, WEIGHTS
from ._records import Cases

# A finite score is a mask if it is at most LOW, and _GAP times the size of the real scores or more.
# _LARGE counts as a real score, so that -1e9 is a mask even if it comes first.
LOW, _GAP, _LARGE = -99, 30, 1e6


@dataclass(frozen=True)
class Layout:
    """How logits stand for decisions."""

    tail: tuple[int, ...]  # This is their shape for one case.
    exclusive: bool  # The largest is chosen. Otherwise, each positive one is.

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
        return logits[:, None] if self.exclusive else np.where([0, 1], logits[..., None], 0.0)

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
    wrong = ~(numbers < LARGEST)
    if wrong.any():
        case = np.argwhere(wrong)[0, 0]
        raise ValueError(
            f"{name} must be finite, but case {case} has {numbers[case]}. Only -inf is allowed, "
            "which rules an action out"
        )
    return numbers


def ruled_out(scores: np.ndarray, recent: np.ndarray) -> np.ndarray:
    """The actions whose score is -inf, or a mask such as -1e9, far below all the real scores."""
    if scores.min() > LOW:
        return np.zeros(scores.shape, bool)
    barred = np.isneginf(scores)
    if barred.all(2).any():
        raise ValueError(
            "a case has a score of -inf for every class. Leave it out, or add a class for turning "
            "a case away"
        )
    sizes = np.abs(np.concatenate([scores[~barred], recent.ravel(), [_LARGE]]))
    sizes = np.sort(sizes[sizes > 0])
    after_a_gap = sizes[1:][(sizes[1:] / _GAP >= sizes[:-1]) & (sizes[1:] >= -LOW)]
    low = scores <= -after_a_gap.min(initial=np.inf)
    return barred | (low & ~low.all(2, keepdims=True))


def allowed_only(cases: Cases, barred: np.ndarray) -> Cases:
    """The cases with each barred action made a copy of the best one.

    Prices and budgets then see only what can be served, with no need to know of the mask.
    """
    if not barred.any():
        return cases
    meanings = np.where(barred, cases.scores.argmax(2)[..., None], np.arange(barred.shape[2]))
    scores = np.take_along_axis(cases.scores, meanings, 2)
    effects = np.take_along_axis(cases.effects, meanings[..., None], 2)
    costs = np.take_along_axis(cases.costs, meanings[..., None], 2)
    return replace(cases, scores=scores, effects=effects, costs=costs)


def as_served(
    scores: np.ndarray, actions: np.ndarray, layout: Layout, dtype: torch.dtype
) -> Tensor:
    """The priced scores, moved where they must be for the actions to be read from them.

    That is where a budget overruled a score, or where rounding to `dtype` would.
    """
    limits, numbers = torch.finfo(dtype), layout.logits(scores)
    numbers = np.where(numbers > -np.inf, numbers.clip(limits.min, limits.max / 2), numbers)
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
