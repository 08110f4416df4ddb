"""Drift and forgetting, between a Hugging Face model and the same modules with other weights."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from .._core.checks import check_number
from .._core.source import Source
from .._predictions.chunks import divergence, total
from .._predictions.logits import IGNORED
from .._torch.modes import noiseless
from ..constraint import Constraint
from ._batches import USE_LOGITS, ModelBatch, Tokens, prepare

RunReference = Callable[[Callable[[Any], Any]], Any]  # It calls a function on the reference model.


class RecordedLimit(NamedTuple):
    """A limit on drift or forgetting, with its texts as they were given and as they were used."""

    constraint: Constraint
    given: Tokens
    batch: ModelBatch


class _LabelledLogits(NamedTuple):
    """A model's logits, of shape (*positions, classes), with each position's target and mask."""

    logits: Tensor
    targets: Tensor | None
    counted: Tensor
    multi_label: bool = False  # The last axis of positions then runs over one sample's labels.


_recording: ContextVar[list[RecordedLimit] | None] = ContextVar("recording", default=None)


def drift_limit(
    model: Any, run_reference: RunReference, given: Tokens, bound: float, subset: int | None
) -> Constraint:
    bound = check_number("bound", bound, zero=True)
    batch = prepare(model, given, subset)
    old_logits = run_reference(lambda reference: _predict(reference, batch).logits)
    with noiseless(model):
        new = _predict(model, batch)
    kl = total(divergence, new.logits, old_logits, new.counted, reuse=True)
    # A multi-label sample's KL is the sum over its labels, so the mean is over the samples.
    counted = new.counted[:, 0] if new.multi_label else new.counted
    limit = _limit_mean(kl, counted, bound)._marked("kl", Source())
    _record(limit, given, batch)
    return limit


def forgetting_limit(
    model: Any, run_reference: RunReference, given: Tokens, bound: float, subset: int | None
) -> Constraint:
    bound = check_number("bound", bound, zero=True)
    batch = prepare(model, given, subset)
    old_loss = run_reference(lambda reference: _total_loss(_predict(reference, batch)))
    with noiseless(model):
        new = _predict(model, batch)
    limit = _limit_mean(_total_loss(new) - old_loss, new.counted, bound)
    _record(limit, given, batch)
    return limit


@contextmanager
def recording_limits() -> Iterator[list[RecordedLimit]]:
    """Collect the limits that are made in the block, so that a trainer can see their texts."""
    recorded: list[RecordedLimit] = []
    token = _recording.set(recorded)
    try:
        yield recorded
    finally:
        _recording.reset(token)


def _record(limit: Constraint, given: Tokens, batch: ModelBatch) -> None:
    recorded = _recording.get()
    if recorded is not None:
        recorded.append(RecordedLimit(limit, given, batch))


def _limit_mean(summed: Tensor, counted: Tensor, bound: float) -> Constraint:
    count = int(counted.sum())
    return Constraint(summed / max(count, 1), upper=bound, sampled=True, weight=count)


def _total_loss(predictions: _LabelledLogits) -> Tensor:
    if predictions.targets is None:
        raise ValueError("forgetting needs the batch's labels. Without them, limit the drift")
    summed_loss = partial(cross_entropy, reduction="sum")
    return total(summed_loss, predictions.logits, predictions.targets, predictions.counted)


def _predict(model: Any, batch: ModelBatch) -> _LabelledLogits:
    logits = getattr(model(**batch.inputs), "logits", None)
    if logits is None or logits.ndim not in (2, 3):
        raise TypeError(
            f"{type(model).__name__} gives no logits for each sample or token. {USE_LOGITS}"
        )
    if logits.ndim == 2:
        return _class_predictions(model, logits, batch.labels)
    targets, counted = batch.token_targets(model)
    peft_config = getattr(model, "active_peft_config", None)
    if getattr(peft_config, "is_prompt_learning", False) and logits.shape[1] > counted.shape[-1]:
        logits = logits[:, -counted.shape[-1] :]  # Prompt tuning puts virtual tokens first.
    if logits.shape[:2] != counted.shape:
        raise ValueError(
            f"the logits have shape {tuple(logits.shape)}, which does not match the batch's tokens "
            f"of shape {tuple(counted.shape)}. {USE_LOGITS}"
        )
    if targets is not None:
        targets = targets.to(logits.device)
    return _LabelledLogits(logits, targets, counted.to(logits.device))


def _class_predictions(model: Any, logits: Tensor, labels: Tensor | None) -> _LabelledLogits:
    """A classifier's predictions. With several labels, each is a position with two classes."""
    problem = getattr(getattr(model, "config", None), "problem_type", None)
    if problem == "regression" or (problem is None and logits.shape[1] == 1):
        raise ValueError(
            "this model gives scores, not classes, so it has no KL. Limit the squared difference "
            "between its output and an Anchor's, with a Constraint of your own"
        )
    if labels is not None:
        labels = labels.to(logits.device)
    float_labels = labels is not None and labels.is_floating_point()
    multi_label = problem == "multi_label_classification" or (problem is None and float_labels)
    if multi_label:
        logits = pad(logits[..., None], (1, 0))
        if labels is not None:
            soft = ((labels != 0) & (labels != 1)).any()
            labels = torch.stack([1 - labels, labels], -1) if soft else labels.long()
    counted = logits.new_ones(logits.shape[:-1], dtype=torch.bool)
    if labels is not None and not labels.is_floating_point():
        labels = labels.reshape(counted.shape)
        counted = labels != IGNORED
    return _LabelledLogits(logits, labels, counted, multi_label)
