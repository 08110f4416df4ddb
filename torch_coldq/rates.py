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

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._core.checks import check_number, check_shares
from ._predictions.groups import Counts
from ._predictions.logits import Classes, Predictions, predict
from ._predictions.means import (
    Bound,
    Population,
    average,
    entry_names,
    limit,
    rate,
    read_population,
)
from ._predictions.stand_in import can_widen
from .constraint import Constraint, _Actions, _Mix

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
    predictions = predict(logits, multilabel, dim, labels=labels, classes=classes)
    population = read_population(
        predictions, groups, members, num_groups, categories, sample_weight
    )
    return rate(predictions, predictions.truth, population, lower=check_shares("bound", bound))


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
    predictions = predict(logits, multilabel, dim, labels=labels, classes=classes)
    population = read_population(
        predictions, groups, members, num_groups, categories, sample_weight
    )
    negatives = predictions.seen & ~predictions.truth
    return rate(predictions, negatives, population, upper=check_shares("bound", bound))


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
    predictions = predict(logits, multilabel, dim, labels=labels, classes=classes)
    population = read_population(
        predictions, groups, members, num_groups, categories, sample_weight
    )
    return _ratio(predictions, population, [1, 1], bound)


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
    square = check_number("beta", beta) ** 2
    predictions = predict(logits, multilabel, dim, labels=labels, classes=classes)
    population = read_population(
        predictions, groups, members, num_groups, categories, sample_weight
    )
    return _ratio(predictions, population, [1 + square, 1, square], bound)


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
    new = predict(
        logits, multilabel, dim, labels=old_predictions, classes=classes, name="old_predictions"
    )
    population = read_population(new, groups, members, num_groups, categories, sample_weight)
    separate = new.names is None or new.multilabel
    changed = torch.where(new.truth, 1 - new.soft, new.soft if separate else 0)
    differs = new.truth != new.hard
    if not separate:
        changed, differs = changed.sum(0, keepdim=True), differs.any(0, keepdim=True)
    changes = new._replace(soft=changed, hard=differs, names=new.names if separate else None)
    if_no = new.truth if separate else 0.0
    actions = _Actions(new.names, new.multilabel, ~new.truth, if_no, not separate, everyone=True)
    return rate(changes, new.seen, population, actions, upper=check_shares("bound", bound))


def _ratio(
    predictions: Predictions, population: Population, factors: list[float], bound: Bound
) -> Constraint:
    """a·TP / (a·TP + b·FP + c·FN) for each entry, from the means of those three over the data."""
    soft, hard, truth, used = predictions.soft, predictions.hard, predictions.truth, len(factors)
    smooth = torch.stack([soft * truth, soft * ~truth, (1 - soft) * truth][:used], 1)
    never = torch.zeros_like(truth)
    if_yes = torch.stack([truth, ~truth, never][:used], 1)
    if_no = torch.stack([never, never, truth][:used], 1)
    outcomes = torch.where(hard[:, None], if_yes, if_no)
    actions = _Actions(predictions.names, predictions.multilabel, if_yes, if_no)
    means = average(smooth, outcomes, predictions.seen[:, None], population, actions=actions)
    rows = np.arange(means.soft.numel()).reshape(means.soft.shape)
    mix = _Mix(
        rows=rows.size,
        picks=rows.swapaxes(1, 2).reshape(-1, used),
        numerator=factors[0] * np.eye(used)[0],
        denominator=np.array(factors, float),
    )
    names = entry_names(predictions.names, population.names)
    return limit(means, "counts", names, lower=check_shares("bound", bound), mix=mix)
