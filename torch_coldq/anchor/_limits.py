"""Drift and forgetting, between a Hugging Face model and the same modules with other weights."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from .._core.checks import check_number
from .._predictions.chunks import divergence, total
from ..constraint import Constraint, _Source
from ._inputs import BY_HAND, IGNORED, Batch, Tokens, prepare
from ._modes import noiseless
from ._seen import noted

Reference = Callable[[Callable[[Any], Any]], Any]  # It calls a function on the reference model.
_summed_loss = partial(cross_entropy, reduction="sum")


class _Scores(NamedTuple):
    logits: Tensor  # (*positions, classes)
    targets: Tensor | None
    counted: Tensor  # (*positions)
    labelled: bool = False  # the positions are a sample's labels, over which a KL adds up


def drift(
    model: Any, reference: Reference, given: Tokens, bound: float, subset: int | None
) -> Constraint:
    bound, batch = check_number("bound", bound, zero=True), prepare(model, given, subset)
    old = reference(lambda old: _scores(old, batch).logits)
    new = _tuned(model, batch)
    value = total(divergence, new.logits, old, new.counted, reuse=True)
    limit = _mean(value, new.counted[:, 0] if new.labelled else new.counted, bound)
    return noted(limit._marked("kl", _Source()), given, batch)


def forgetting(
    model: Any, reference: Reference, given: Tokens, bound: float, subset: int | None
) -> Constraint:
    def loss(scores: _Scores) -> Tensor:
        if scores.targets is None:
            raise ValueError("forgetting needs the batch's labels. Without them, limit the drift")
        return total(_summed_loss, scores.logits, scores.targets, scores.counted)

    bound, batch = check_number("bound", bound, zero=True), prepare(model, given, subset)
    old = reference(lambda old: loss(_scores(old, batch)))
    new = _tuned(model, batch)
    return noted(_mean(loss(new) - old, new.counted, bound), given, batch)


def _mean(value: Tensor, counted: Tensor, bound: float) -> Constraint:
    count = int(counted.sum())
    return Constraint(value / max(count, 1), upper=bound, sampled=True, weight=count)


def _tuned(model: Any, batch: Batch) -> _Scores:
    with noiseless(model):
        return _scores(model, batch)


def _scores(model: Any, batch: Batch) -> _Scores:
    logits = getattr(model(**batch.inputs), "logits", None)
    if logits is None or logits.ndim not in (2, 3):
        raise TypeError(
            f"{type(model).__name__} gives no logits for each sample or token. {BY_HAND}"
        )
    if logits.ndim == 2:
        return _classes(model, logits, batch.labels)
    targets, counted = batch.tokens(model)
    prompted = getattr(getattr(model, "active_peft_config", None), "is_prompt_learning", False)
    if prompted and logits.shape[1] > counted.shape[-1]:  # its virtual tokens come first
        logits = logits[:, -counted.shape[-1] :]
    if logits.shape[:2] != counted.shape:
        raise ValueError(
            f"the logits have shape {tuple(logits.shape)}, which does not match the batch's tokens "
            f"of shape {tuple(counted.shape)}. {BY_HAND}"
        )
    counted = counted.to(logits.device)
    return _Scores(logits, targets if targets is None else targets.to(logits.device), counted)


def _classes(model: Any, logits: Tensor, labels: Tensor | None) -> _Scores:
    """A classifier's. With several labels, each is a position with two classes."""
    problem = getattr(getattr(model, "config", None), "problem_type", None)
    if problem == "regression" or (problem is None and logits.shape[1] == 1):
        raise ValueError(
            "this model gives scores, not classes, so it has no KL. Limit the squared difference "
            "between its output and an Anchor's, with a Constraint of your own"
        )
    labels = labels if labels is None else labels.to(logits.device)
    guessed = problem is None and labels is not None and labels.is_floating_point()
    if guessed or problem == "multi_label_classification":
        logits = pad(logits[..., None], (1, 0))
        if labels is not None and ((labels != 0) & (labels != 1)).any():
            labels = torch.stack([1 - labels, labels], -1)  # chances
        elif labels is not None:
            labels = labels.long()
    counted = logits.new_ones(logits.shape[:-1], dtype=torch.bool)
    if labels is not None and not labels.is_floating_point():
        counted = (labels := labels.reshape(counted.shape)) != IGNORED
    return _Scores(logits, labels, counted, logits.ndim == 3)
