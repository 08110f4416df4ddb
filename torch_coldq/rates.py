"""Limits on a classifier's errors, from one mini-batch.

Each holds for the hard predictions, and equals scikit-learn's metric, while the probabilities
supply the gradient. `bound` is a floor for what should be high, and otherwise a ceiling.

`logits` has one number for each sample, positive for "yes", or one for each class. With more than
two classes there is an entry for each class against the rest, and `bound` may list one for each.
With `multilabel`, each column is a yes or no of its own, with an entry and a column of labels.

Logits may be for each token or pixel. The labels' shape shows where the classes are, or `dim`
says so. A label of −100 does not count.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._checks import check_number, check_shares
from ._predictions.batch import shares, weighted_means
from ._predictions.logits import Predictions, predict
from .constraint import Constraint, _Mix

__all__ = ["churn", "f_score", "false_positive_rate", "precision", "recall"]

_Bound = float | Sequence[float]


def recall(
    logits: Tensor,
    labels: Any,
    *,
    bound: _Bound,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """At least `bound` of the positives are found.

    Example:
        >>> logits = torch.tensor([2.0, -1.0, 1.0, 3.0], requires_grad=True)
        >>> recall(logits, [1, 1, 0, 0], bound=0.9).measured
        tensor(0.5000, dtype=torch.float64)
    """
    predictions = predict(logits, multilabel, dim, labels=labels)
    return _rate(predictions, predictions.truth, check_shares("bound", bound), None)


def false_positive_rate(
    logits: Tensor,
    labels: Any,
    *,
    bound: _Bound,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """At most `bound` of the negatives are called positive."""
    predictions = predict(logits, multilabel, dim, labels=labels)
    negatives = predictions.seen & ~predictions.truth
    return _rate(predictions, negatives, None, check_shares("bound", bound))


def precision(
    logits: Tensor,
    labels: Any,
    *,
    bound: _Bound,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """At least `bound` of the positive predictions are right. With none, it is 0."""
    return _ratio(predict(logits, multilabel, dim, labels=labels), [1, 1], bound)


def f_score(
    logits: Tensor,
    labels: Any,
    *,
    bound: _Bound,
    beta: float = 1.0,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """The F-score, where recall counts `beta` times as much as precision, is at least `bound`."""
    square = check_number("beta", beta) ** 2
    return _ratio(predict(logits, multilabel, dim, labels=labels), [1 + square, 1, square], bound)


def churn(
    logits: Tensor,
    old_predictions: Any,
    *,
    bound: _Bound,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """At most `bound` of the predictions differ from an old model's, given as class numbers."""
    new = predict(logits, multilabel, dim, labels=old_predictions, name="old_predictions")
    separate = new.binary or new.multilabel
    changed = torch.where(new.truth, 1 - new.soft, new.soft if separate else 0)
    differs = new.truth != new.hard
    if not separate:
        changed, differs = changed.sum(0, keepdim=True), differs.any(0, keepdim=True)
    changes = new._replace(soft=changed, hard=differs)
    return _rate(changes, new.seen, None, check_shares("bound", bound))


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
    return limit._marked("rates", predictions.source)


def _ratio(predictions: Predictions, factors: list[float], bound: _Bound) -> Constraint:
    """a·TP / (a·TP + b·FP + c·FN) for each class, from the means of those three over the data."""
    soft, hard, seen, truth, *_ = predictions
    used, seen = len(factors), seen.expand_as(truth)[:, None]
    smooth = torch.stack([soft * truth, soft * ~truth, (1 - soft) * truth][:used], 1)
    outcomes = torch.stack([hard & truth, hard & ~truth, ~hard & truth][:used], 1)
    smooth, exact, counts = weighted_means(smooth, seen), shares(outcomes, seen), seen.sum(2)

    def combine(means: Tensor) -> Tensor:
        terms = means * means.new_tensor(factors)
        return (terms[:, 0] / terms.sum(1).clamp(min=1e-12)).squeeze(0)

    classes = np.eye(len(truth))
    mix = _Mix(np.kron(classes, factors[0] * np.eye(used)[0]), np.kron(classes, factors))
    limit = Constraint(
        combine(smooth),
        check_shares("bound", bound),
        sampled=True,
        weight=counts.squeeze(),
        measured=combine(exact),
        names=predictions.names(),
    )
    means = Constraint(
        smooth.flatten(), weight=counts.repeat_interleave(used), measured=exact.flatten()
    )
    return limit._marked("counts", predictions.source, (mix, means))
