"""Limits on a classifier's errors, from one mini-batch.

Each holds for the hard predictions, and equals scikit-learn's metric, while the probabilities
supply the gradient. `bound` is a floor for what should be high, and otherwise a ceiling.

`logits` has one number for each sample, positive for "yes", or one for each class. With more than
two classes there is an entry for each class against the rest, and `bound` may list one for each.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._batch import Predictions, predict, shares, weighted_means
from ._checks import check_number, check_shares
from .constraint import Constraint, _Mix

__all__ = ["churn", "f_score", "false_positive_rate", "precision", "recall"]

_Bound = float | Sequence[float]


def recall(logits: Tensor, labels: Any, *, bound: _Bound) -> Constraint:
    """At least `bound` of the positives are found.

    Example:
        >>> logits = torch.tensor([2.0, -1.0, 1.0, 3.0], requires_grad=True)
        >>> recall(logits, [1, 1, 0, 0], bound=0.9).measured
        tensor(0.5000, dtype=torch.float64)
    """
    predictions = predict(logits)
    return _rate(predictions, predictions.truth(labels), check_shares("bound", bound), None)


def false_positive_rate(logits: Tensor, labels: Any, *, bound: _Bound) -> Constraint:
    """At most `bound` of the negatives are called positive."""
    predictions = predict(logits)
    return _rate(predictions, ~predictions.truth(labels), None, check_shares("bound", bound))


def precision(logits: Tensor, labels: Any, *, bound: _Bound) -> Constraint:
    """At least `bound` of the positive predictions are right. With none, it is 0."""
    return _ratio(predict(logits), labels, [1, 1], bound)


def f_score(logits: Tensor, labels: Any, *, bound: _Bound, beta: float = 1.0) -> Constraint:
    """The F-score, where recall counts `beta` times as much as precision, is at least `bound`."""
    square = check_number("beta", beta) ** 2
    return _ratio(predict(logits), labels, [1 + square, 1, square], bound)


def churn(logits: Tensor, old_predictions: Any, *, bound: float) -> Constraint:
    """At most `bound` of the predictions differ from an old model's, given as class numbers."""
    predictions = predict(logits)
    old = predictions.truth(old_predictions, "old_predictions")
    changed = torch.where(old, 1 - predictions.soft, predictions.soft if predictions.binary else 0)
    differs = (old != predictions.hard).any(0, keepdim=True)
    changes = Predictions(changed.sum(0, keepdim=True), differs, predictions.suspect)
    return _rate(changes, torch.ones_like(differs), None, check_shares("bound", bound))


def _rate(predictions: Predictions, among: Tensor, lower: Any, upper: Any) -> Constraint:
    """How often each class is predicted among some of the samples."""
    limit = Constraint(
        weighted_means(predictions.soft, among).squeeze(0),
        lower,
        upper,
        sampled=True,
        weight=among.sum(1).squeeze(0),
        measured=shares(predictions.hard, among).squeeze(0),
        names=predictions.names(),
    )
    return limit._marked("rates", predictions.suspect)


def _ratio(
    predictions: Predictions, labels: Any, factors: list[float], bound: _Bound
) -> Constraint:
    """a·TP / (a·TP + b·FP + c·FN) for each class, from the means of those three over the data."""
    truth, (soft, hard, suspect) = predictions.truth(labels), predictions
    count, used = truth.shape[1], len(factors)
    smooth = torch.stack([soft * truth, soft * ~truth, (1 - soft) * truth][:used], 1)
    outcomes = torch.stack([hard & truth, hard & ~truth, ~hard & truth][:used], 1)
    smooth, exact = smooth.sum(2) / max(count, 1), shares(outcomes, torch.ones_like(truth[0]))

    def combine(means: Tensor) -> Tensor:
        terms = means * means.new_tensor(factors)
        return (terms[:, 0] / terms.sum(1).clamp(min=1e-12)).squeeze(0)

    classes = np.eye(len(truth))
    mix = _Mix(np.kron(classes, factors[0] * np.eye(used)[0]), np.kron(classes, factors))
    limit = Constraint(
        combine(smooth),
        check_shares("bound", bound),
        sampled=True,
        weight=count,
        measured=combine(exact),
        names=predictions.names(),
    )
    means = Constraint(smooth.flatten(), weight=count, measured=exact.flatten())
    return limit._marked("counts", suspect, (mix, means))
