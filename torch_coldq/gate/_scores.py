"""Checking the scores that a gate is given, finding masks in them, and returning priced ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import LARGEST, to_host
from .._predictions.batch import as_tensor
from .._predictions.logits import IGNORED
from ._limits import LABELS, WEIGHTS
from ._records import Cases, Layout

# A finite score is read as a mask if it is at most MASK_CEILING, and at least _MASK_RATIO times the
# size of the real scores. A real score of _ASSUMED_SCORE is always taken to have been seen, so that
# -1e9 is a mask even if no other score has come yet.
MASK_CEILING = -99
_MASK_RATIO = 30
_ASSUMED_SCORE = 1e6


def check_scores(name: str, scores: Tensor, layout: Layout | None) -> np.ndarray:
    """Check the scores, and copy them to the host. Those named "served" may also be booleans."""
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
    values = to_host(scores)
    invalid = ~(values < LARGEST)
    if invalid.any():
        case = np.argwhere(invalid)[0, 0]
        raise ValueError(
            f"{name} must be finite, but case {case} has {values[case]}. Only -inf is allowed, "
            "which rules an action out"
        )
    return values


def ruled_out(scores: np.ndarray, recent: np.ndarray) -> np.ndarray:
    """Which actions are masked, by -inf or by a score such as -1e9, far below the real ones."""
    if scores.min() > MASK_CEILING:
        return np.zeros(scores.shape, bool)
    infinite = np.isneginf(scores)
    if infinite.all(2).any():
        raise ValueError(
            "a case has a score of -inf for every class. Leave it out, or add a class for turning "
            "a case away"
        )
    sizes = np.abs(np.concatenate([scores[~infinite], recent.ravel(), [_ASSUMED_SCORE]]))
    sizes = np.sort(sizes[sizes > 0])
    smaller, larger = sizes[:-1], sizes[1:]
    mask_sizes = larger[(larger / _MASK_RATIO >= smaller) & (larger >= -MASK_CEILING)]
    low = scores <= -mask_sizes.min(initial=np.inf)
    # A decision needs some action, so if all of its scores are low, they are taken as real.
    return infinite | (low & ~low.all(2, keepdims=True))


def allowed_only(cases: Cases, masked: np.ndarray) -> Cases:
    """The cases with each masked action replaced by a copy of the best one.

    Prices and budgets then see only what can be served, and need not know about masks.
    """
    if not masked.any():
        return cases
    sources = np.where(masked, cases.scores.argmax(2)[..., None], np.arange(masked.shape[2]))
    scores = np.take_along_axis(cases.scores, sources, 2)
    effects = np.take_along_axis(cases.effects, sources[..., None], 2)
    costs = np.take_along_axis(cases.costs, sources[..., None], 2)
    return replace(cases, scores=scores, effects=effects, costs=costs)


def as_served(
    scores: np.ndarray, actions: np.ndarray, layout: Layout, dtype: torch.dtype
) -> Tensor:
    """The priced scores as logits of `dtype`, from which the caller will read these actions.

    A logit is moved where a budget overruled its score, or where rounding would change the action.
    """
    finfo = torch.finfo(dtype)
    logits = layout.logits(scores)
    logits = np.where(logits > -np.inf, logits.clip(finfo.min, finfo.max / 2), logits)
    served = torch.from_numpy(logits).to(dtype)
    rounded = to_host(served).reshape(len(scores), -1)
    wrong = layout.scores(rounded).argmax(2) != actions
    if not wrong.any():
        return served
    if layout.exclusive:
        best = rounded.max(1)[wrong[:, 0]]
        rounded[wrong[:, 0], actions[wrong]] = best + 2 * finfo.eps * np.maximum(np.abs(best), 1)
    else:
        rounded[wrong] = np.where(actions[wrong], finfo.eps, -finfo.eps)
    return torch.from_numpy(rounded).to(dtype).view_as(served)


def label_weights(columns: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """The sample weight of each decision, which is 0 where its label is to be ignored."""

    def by_decision(name: str) -> np.ndarray:
        values = to_host(as_tensor(name, columns[name])).reshape(shape[0], -1)
        return np.broadcast_to(values if values.shape == shape else values[:, :1], shape)

    weights = (by_decision(LABELS) != IGNORED).astype(float)
    return weights if columns.get(WEIGHTS) is None else weights * by_decision(WEIGHTS)
