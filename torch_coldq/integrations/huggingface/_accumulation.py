"""Making a Hugging Face trainer's micro-batches add up to one batch.

The trainer leaves a micro-batch's weight to any model that accepts `num_items_in_batch`. Many
accept it and ignore it, as BERT's and T5's heads do, and k micro-batches then give k times the
gradient. Dividing by k is not enough either, where they differ in their numbers of labels.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._predictions.logits import IGNORED
from ..._torch.modes import evaluating


class LossWeighting(NamedTuple):
    """How a model's loss has to be weighted.

    Attributes:
        ignores_count: Whether the loss ignores the `num_items_in_batch` that the trainer gives it.
        mean_over_labels: Whether it is the model's own mean over one micro-batch's labels.
        skips_first_label: Whether that mean leaves out each text's first label, as in a causal LM.
    """

    ignores_count: bool = False
    mean_over_labels: bool = False
    skips_first_label: bool = False

    def apply(self, loss: Tensor, inputs: Mapping[str, Any], mean_counts: Tensor | None) -> Tensor:
        """The loss, times its number of labels over the step's mean number."""
        if not self.mean_over_labels or mean_counts is None or "labels" not in inputs:
            return loss
        which = int(self.skips_first_label)
        count = _count_labels(inputs["labels"])[which].to(loss)
        mean_count = mean_counts.to(loss.device)[which].clamp(min=1e-6).to(loss)
        # A micro-batch with no labels has a loss of 0/0.
        return torch.where(count > 0, loss, 0) * count / mean_count


def mean_label_counts(trainer: Any, batches: Sequence[Any]) -> Tensor | None:
    """The mean of `_count_labels` over a step's micro-batches, or None if they need no weighting.

    It is also over the ranks, if the trainer's arguments ask for that.
    """
    labels = [batch.get("labels") if isinstance(batch, Mapping) else None for batch in batches]
    pooled = trainer.args.average_tokens_across_devices and trainer.args.world_size > 1
    if not (labels and all(isinstance(each, Tensor) for each in labels)):
        return None
    if len(labels) == 1 and not pooled:
        return None
    counts = torch.stack([_count_labels(each) for each in labels])
    mean = counts.float().mean(0).to(trainer.args.device)
    return trainer.accelerator.reduce(mean, "mean") if pooled else mean


def find_weighting(
    trainer: Any,
    compute_loss: Callable[..., Tensor],
    model: Any,
    inputs: Mapping[str, Any],
    count: Any,
) -> LossWeighting:
    """Find out how the loss behaves, by trying it with another `count` and other labels."""

    def try_loss(factor: int, **changed: Any) -> Tensor:
        with evaluating(model), torch.no_grad():
            scaled = None if count is None else factor * count
            return compute_loss(model, {**inputs, **changed}, num_items_in_batch=scaled)

    labels = inputs.get("labels")
    if trainer.compute_loss_func or not isinstance(labels, Tensor):
        return LossWeighting()
    is_models_loss = compute_loss.__qualname__ == "Trainer.compute_loss"
    skips_first = trainer._loss_shifts_labels
    # A subclass's loss is tried only if it is given a count, and is not a causal LM's.
    if not is_models_loss and (count is None or skips_first):
        return LossWeighting()
    loss = try_loss(1)
    if count is not None and abs(try_loss(2)) <= 0.75 * abs(loss):
        return LossWeighting()  # The loss fell by about half, so it does divide by the count.
    if skips_first and labels.ndim == 2 and (labels[:, 0] != IGNORED).any():
        # Some causal models, such as BART's decoder, do count the first label.
        first = torch.zeros(1, dtype=torch.long, device=labels.device)
        skips_first = torch.allclose(try_loss(1, labels=labels.index_fill(1, first, IGNORED)), loss)
    return LossWeighting(
        ignores_count=count is not None,
        mean_over_labels=is_models_loss,
        skips_first_label=skips_first,
    )


def _count_labels(labels: Any) -> Tensor:
    """Two counts of the labels: with each text's first, and without it."""
    counted = labels != IGNORED
    return torch.stack([counted.sum(), counted[..., 1:].sum()])
