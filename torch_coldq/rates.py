"""Limits on a classifier's errors, from one mini-batch.

Each holds for the hard predictions, and equals scikit-learn's metric. The gradient is that of
sigmoid(score / 0.3), or with classes, of softmax(scores / 0.3). `bound` is a floor for what should
be high, and otherwise a ceiling. It may list one for each entry.

- `logits` has one number for each sample, positive for "yes", or one for each class. With more
  than two classes there is an entry for each class against the rest, or for each of `classes`.
  With `multilabel`, each column is a yes or no of its own, with an entry and a column of labels.
- With `groups` or `members`, which are as in `fairness`, there is an entry for each group: first
  those of one class, then those of the next.
- `sample_weight` is how much each sample counts, in any units, as in scikit-learn.

Logits may be for each token or pixel. The labels' shape shows where the classes are, or `dim`
says so. A label of −100 does not count.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._core.checks import check_number, check_shares
from ._core.mix import Mix
from ._core.source import Actions
from ._predictions.groups import Counts
from ._predictions.logits import Classes, Predictions, predict
from ._predictions.means import Bound, average, entry_names, limit, rate
from ._predictions.population import read_population
from ._predictions.stand_in import can_widen
from .constraint import Constraint

__all__ = ["churn", "f_score", "false_positive_rate", "precision", "recall"]


@can_widen
def recall(
    logits: Tensor,
    labels: Any,
    *,
    bound: Bound,
    classes: Classes = None,
    groups: Any = None,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """At least `bound` of the positives are found.

    Example:
        >>> logits = torch.tensor([2.0, -1.0, 1.0, 3.0], requires_grad=True)
        >>> recall(logits, [1, 1, 0, 0], bound=0.9).measured
        tensor(0.5000, dtype=torch.float64)
        >>> recall(logits, [1, 1, 0, 0], bound=0.9, sample_weight=[3, 1, 1, 1]).measured
        tensor(0.7500, dtype=torch.float64)
    """
    batch = predict(logits, multilabel, dim, labels=labels, classes=classes)
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    return rate(batch, batch.truth, lower=check_shares("bound", bound))


@can_widen
def false_positive_rate(
    logits: Tensor,
    labels: Any,
    *,
    bound: Bound,
    classes: Classes = None,
    groups: Any = None,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """At most `bound` of the negatives are called positive.

    Example:
        >>> logits, labels = torch.tensor([2.0, -1.0, -1.0], requires_grad=True), [0, 0, 0]
        >>> topics = {"faith": [1, 1, 0], "age": [1, 0, 0]}
        >>> alarms = false_positive_rate(logits, labels, members=topics, bound=0.2)
        >>> alarms.names, alarms.measured.tolist()
        (['faith', 'age'], [0.5, 1.0])
    """
    batch = predict(logits, multilabel, dim, labels=labels, classes=classes)
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    negatives = batch.seen & ~batch.truth
    return rate(batch, negatives, upper=check_shares("bound", bound))


@can_widen
def precision(
    logits: Tensor,
    labels: Any,
    *,
    bound: Bound,
    classes: Classes = None,
    groups: Any = None,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """At least `bound` of the positive predictions are right. With none, it is 0."""
    batch = predict(logits, multilabel, dim, labels=labels, classes=classes)
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    return _count_ratio(batch, [1, 1], bound)


@can_widen
def f_score(
    logits: Tensor,
    labels: Any,
    *,
    bound: Bound,
    beta: float = 1.0,
    classes: Classes = None,
    groups: Any = None,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """The F-score, where recall counts `beta` times as much as precision, is at least `bound`."""
    beta_squared = check_number("beta", beta) ** 2
    batch = predict(logits, multilabel, dim, labels=labels, classes=classes)
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    return _count_ratio(batch, [1 + beta_squared, 1, beta_squared], bound)


@can_widen
def churn(
    logits: Tensor,
    old_predictions: Any,
    *,
    bound: Bound,
    classes: Classes = None,
    groups: Any = None,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """At most `bound` of the predictions differ from an old model's, given as class numbers.

    Exclusive classes have one entry between them, so `classes` is only for `multilabel`.
    """
    if classes is not None and not multilabel:
        raise ValueError(
            "churn has one entry for all the exclusive classes, so classes= needs multilabel=True. "
            "For the churn of each old class, pass groups=old_predictions"
        )
    batch = predict(
        logits,
        multilabel,
        dim,
        labels=old_predictions,
        classes=classes,
        labels_name="old_predictions",
    )
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    changes, actions = _changes(batch)
    return rate(changes, batch.seen, actions, upper=check_shares("bound", bound))


def _changes(batch: Predictions) -> tuple[Predictions, Actions]:
    """The batch with "differs from the old prediction" in place of each prediction."""
    old = batch.truth
    actions = Actions(batch.class_names, batch.multilabel, if_yes=~old, everyone=True)
    if batch.multilabel or batch.class_names is None:  # Each row is a yes or no of its own.
        soft = torch.where(old, 1 - batch.soft, batch.soft)
        return replace(batch, soft=soft, hard=old != batch.hard), actions._replace(if_no=old)
    soft = torch.where(old, 1 - batch.soft, 0).sum(0, keepdim=True)
    hard = (old != batch.hard).any(0, keepdim=True)
    return replace(batch, soft=soft, hard=hard, class_names=None), actions._replace(summed=True)


def _count_ratio(batch: Predictions, coefficients: list[float], bound: Bound) -> Constraint:
    """Put a floor under a·TP / (a·TP + b·FP + c·FN), given the coefficients [a, b] or [a, b, c].

    TP, FP and FN are the shares of true positives, false positives and false negatives.
    """
    yes, truth = batch.soft, batch.truth
    never = torch.zeros_like(truth)
    used = len(coefficients)
    # These have shape (classes, used, positions), with TP, FP and FN along the second dimension.
    soft = torch.stack([yes * truth, yes * ~truth, (1 - yes) * truth][:used], 1)
    if_yes = torch.stack([truth, ~truth, never][:used], 1)
    if_no = torch.stack([never, never, truth][:used], 1)
    hard = torch.where(batch.hard[:, None], if_yes, if_no)
    actions = Actions(batch.class_names, batch.multilabel, if_yes, if_no)
    means = average(soft, hard, batch.seen[:, None], batch, actions=actions)

    rows = np.arange(means.soft.numel()).reshape(means.soft.shape)
    mix = Mix(
        rows=rows.size,
        picks=rows.swapaxes(1, 2).reshape(-1, used),
        numerator=np.array([coefficients[0], 0, 0][:used], float),
        denominator=np.array(coefficients, float),
    )
    names = entry_names(batch.class_names, batch.names)
    return limit(means, "counts", names, lower=check_shares("bound", bound), mix=mix)
