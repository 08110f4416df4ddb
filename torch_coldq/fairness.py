"""Group fairness limits for a classifier, from one mini-batch.

Each limit holds for the hard predictions, in the units of fairlearn's metric of the same name,
while the probabilities supply the gradient.

- `logits` has one number for each sample, positive for "yes", or one for each class. With more than
  two classes, the limit holds for each class against the rest. `multilabel` and `dim` are as in
  `rates`. Where there are no labels to mark padding, `mask` is nonzero at the positions that count.
- `groups` gives each sample's group: a tensor, list, or NumPy or pandas column, or several columns
  for their intersections. A batch may lack some groups, so say which there are. Give `num_groups`
  for groups numbered from 0, or list them in `categories`. A pandas category lists its own. With
  several columns, give one count or list for each.

A gap has one entry for each pair of groups, in the order (0, 1), (0, 2), ..., (1, 2), ...
"""

import functools
import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._checks import check_number, check_shares
from ._predictions.batch import column, shares, weighted_means
from ._predictions.groups import Counts, Groups, find_groups
from ._predictions.logits import Predictions, predict
from .constraint import Constraint, _Mix

__all__ = [
    "bounded_group_loss",
    "demographic_parity",
    "demographic_parity_ratio",
    "equal_opportunity",
    "equalized_odds",
]


def demographic_parity(
    logits: Tensor,
    groups: Any,
    *,
    num_groups: Counts = None,
    categories: Any = None,
    bound: float,
    multilabel: bool | None = None,
    dim: int | None = None,
    mask: Any = None,
) -> Constraint:
    """Any two groups' selection rates differ by at most `bound`.

    Example:
        >>> logits = torch.tensor([2.0, -1.0, 1.0, 3.0], requires_grad=True)
        >>> groups = ["f", "f", "m", "m"]
        >>> gap = demographic_parity(logits, groups, categories=["f", "m"], bound=0.03)
        >>> gap.names, gap.measured
        (['f − m'], tensor([-0.5000], dtype=torch.float64))
    """
    return _compare(
        predict(logits, multilabel, dim, mask=mask), None, (groups, num_groups, categories), bound
    )


def demographic_parity_ratio(
    logits: Tensor,
    groups: Any,
    *,
    num_groups: Counts = None,
    categories: Any = None,
    bound: float,
    multilabel: bool | None = None,
    dim: int | None = None,
    mask: Any = None,
) -> Constraint:
    """Each group's selection rate is at least `bound` times any other's.

    A bound of 0.8 is the four-fifths rule. There is one entry for each ordered pair of groups, and
    the least of them is fairlearn's ratio.
    """
    check_shares("bound", bound)
    return _compare(
        predict(logits, multilabel, dim, mask=mask),
        None,
        (groups, num_groups, categories),
        bound,
        ratio=True,
    )


def equal_opportunity(
    logits: Tensor,
    labels: Any,
    groups: Any,
    *,
    num_groups: Counts = None,
    categories: Any = None,
    bound: float,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """Any two groups' true positive rates, or recalls of a class, differ by at most `bound`."""
    predictions = predict(logits, multilabel, dim, labels=labels)
    among = {"": predictions.truth}
    return _compare(predictions, among, (groups, num_groups, categories), bound)


def equalized_odds(
    logits: Tensor,
    labels: Any,
    groups: Any,
    *,
    num_groups: Counts = None,
    categories: Any = None,
    bound: float,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """Any two groups' true positive rates, and false positive rates, differ by at most `bound`.

    The entries for the true positive rates come first.
    """
    predictions = predict(logits, multilabel, dim, labels=labels)
    truth = predictions.truth
    among = {"true positives, ": truth, "false positives, ": predictions.seen & ~truth}
    return _compare(predictions, among, (groups, num_groups, categories), bound)


def bounded_group_loss(
    losses: Tensor,
    groups: Any,
    *,
    num_groups: Counts = None,
    categories: Any = None,
    bound: float,
    measured: Tensor | None = None,
) -> Constraint:
    """Each group's mean loss is at most `bound`.

    Args:
        losses: One for each sample, as from `reduction="none"`.
        measured: A figure for each sample to bound in place of `losses`, which then only supply
            the gradient. `(logits > 0) != labels` bounds each group's error rate.
    """
    losses = column("losses", losses)
    members, names = find_groups(groups, num_groups, categories, losses)
    if measured is not None:
        measured = weighted_means(column("measured", measured, losses).to(losses), members)
    return Constraint(
        weighted_means(losses, members),
        upper=check_number("bound", bound, zero=True),
        sampled=True,
        weight=members.sum(1),
        measured=measured,
        names=names,
    )


def _compare(
    predictions: Predictions,
    among: dict[str, Tensor] | None,
    groups: tuple[Any, Counts, Any],
    bound: float,
    ratio: bool = False,
) -> Constraint:
    """Limit the gap or ratio between groups' rates, for each class and each set of samples."""
    bound = check_number("bound", bound, zero=True)
    soft, hard = predictions.soft[:, None], predictions.hard[:, None]
    among, (members, names) = among or {"": predictions.seen}, _members(predictions, *groups)
    if len(names) < 2:
        raise ValueError(f"a gap needs at least 2 groups, got {names}. List them all in categories")
    sets = [members & mask[:, None] for mask in among.values()]
    members = torch.cat(sets, 1).expand(len(soft), -1, -1)
    counts = members.sum(-1).flatten()
    rates = Constraint(
        weighted_means(soft, members).flatten(),
        weight=counts,
        measured=(hard := shares(hard, members).flatten()),
    )
    first, second, mix = _pairs(len(soft) * len(among), len(names), ratio)

    def combine(rows: Tensor) -> Tensor:
        return rows[first] / rows[second].clamp(min=1e-12) if ratio else rows[first] - rows[second]

    pairs = list((itertools.permutations if ratio else itertools.combinations)(names, 2))
    entries = [f"{kind}{a} {'/' if ratio else '−'} {b}" for kind in among for a, b in pairs]
    limit = Constraint(
        combine(rates.value),
        *((bound, None) if ratio else (-bound, bound)),
        sampled=True,
        weight=torch.minimum(counts[first], counts[second]),
        measured=combine(hard),
        names=predictions.names(entries),
    )
    return limit._marked("rates", predictions.source, (mix, rates))


def _members(predictions: Predictions, groups: Any, count: Counts, categories: Any) -> Groups:
    """Of each position, from a group for each position or for each sample."""
    positions, like = predictions.positions, predictions.soft[0]
    if len(positions) > 1 and getattr(groups, "shape", None) == positions:
        groups = groups.reshape(-1)
        if isinstance(groups, Tensor):  # padding may hold anything
            groups = groups.to(like.device) * predictions.seen.any(0)
        return find_groups(groups, count, categories, like)
    members, names = find_groups(groups, count, categories, like[: positions[0]])
    return Groups(predictions.spread(members), names)


@functools.cache
def _pairs(families: int, size: int, ratio: bool) -> tuple[np.ndarray, np.ndarray, _Mix]:
    pick = itertools.permutations if ratio else itertools.combinations
    spans = [range(family * size, (family + 1) * size) for family in range(families)]
    first, second = np.array([pair for span in spans for pair in pick(span, 2)]).T
    rows = np.eye(families * size)
    return (
        first,
        second,
        _Mix(rows[first], rows[second]) if ratio else _Mix(rows[first] - rows[second]),
    )
