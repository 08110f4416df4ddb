"""Making a Hugging Face trainer's micro-batches add up to one batch.

The trainer leaves a micro-batch's weight to any model that accepts `num_items_in_batch`. Many
accept it and ignore it, as BERT's and T5's heads do, and k micro-batches then give k times the
gradient. Dividing by k is not enough either, where they differ in their numbers of labels.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._predictions.batch import evaluating
from .._predictions.logits import IGNORED


class Weighing(NamedTuple):
    ignores_count: bool = False
    mean_over_labels: bool = False  # the loss is the model's own, over this micro-batch's labels
    shifts: bool = False  # and a text's first label is not among them

    def weighed(self, loss: Tensor, inputs: Mapping[str, Any], usual: Tensor | None) -> Tensor:
        """The loss, times its number of labels over the step's mean number."""
        if not self.mean_over_labels or usual is None or "labels" not in inputs:
            return loss
        own, usual = _counts(inputs["labels"])[int(self.shifts)].to(loss), usual.to(loss.device)
        # A micro-batch with no labels has a loss of 0/0.
        return (
            torch.where(own > 0, loss, 0) * own / usual[int(self.shifts)].clamp(min=1e-6).to(loss)
        )


def count_labels(trainer: Any, batches: Sequence[Any]) -> Tensor | None:
    """The mean of `_counts` over a step's micro-batches, and the ranks if the trainer says so."""
    labels = [batch.get("labels") if isinstance(batch, Mapping) else None for batch in batches]
    pooled = trainer.args.average_tokens_across_devices and trainer.args.world_size > 1
    if not (labels and all(isinstance(each, Tensor) for each in labels)):
        return None
    if len(labels) == 1 and not pooled:
        return None
    mean = torch.stack([_counts(each) for each in labels]).float().mean(0).to(trainer.args.device)
    return trainer.accelerator.reduce(mean, "mean") if pooled else mean


def find_weighing(
    trainer: Any,
    compute_loss: Callable[..., Tensor],
    plain: bool,
    model: Any,
    inputs: Mapping[str, Any],
    count: Any,
) -> Weighing:
    """By trying the loss with two counts. `plain` says that the trainer takes the model's own."""

    def loss(factor: int, **changed: Any) -> Tensor:
        with evaluating(model), torch.no_grad():
            given = None if count is None else factor * count
            return compute_loss(model, {**inputs, **changed}, num_items_in_batch=given)

    labels, causal = inputs.get("labels"), trainer._loss_shifts_labels
    if trainer.compute_loss_func or not (plain or (count is not None and not causal)):
        return Weighing()
    if not isinstance(labels, Tensor):
        return Weighing()
    whole = loss(1)
    if count is not None and abs(loss(2)) <= 0.75 * abs(whole):
        return Weighing()
    if causal and plain and labels.ndim == 2 and (labels[:, 0] != IGNORED).any():
        first = torch.zeros(1, dtype=torch.long, device=labels.device)
        causal = torch.allclose(loss(1, labels=labels.index_fill(1, first, IGNORED)), whole)
    return Weighing(count is not None, plain, causal)


def _counts(labels: Any) -> Tensor:
    """With and without each text's first."""
    counted = labels != IGNORED
    return torch.stack([counted.sum(), counted[..., 1:].sum()])
