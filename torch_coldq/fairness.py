"""Group fairness limits for a classifier, from one mini-batch.

Each limit holds for the hard predictions, in the units of fairlearn's metric of the same name.
The gradient comes from a smooth stand-in, as in `rates`. `bound` may list one for each entry.

- `logits` has one number for each sample, positive for "yes", or one for each class. With more than
  two classes, the limit holds for each class against the rest. `classes`, `sample_weight`,
  `multilabel` and `dim` are as in `rates`. Where there are no labels to mark padding, `mask` is
  nonzero at the positions that count.
- `groups` gives each sample's group: a tensor, a list or a data frame's column, or several columns
  for their intersections. A batch may lack some groups, so say which there are. Give `num_groups`
  for groups numbered from 0, or list them in `categories`. A pandas category lists its own. With
  several columns, give one count or list for each.
- `members`, in place of `groups`, is a (samples, groups) table of yes and no. So groups may
  overlap, and a sample may have none. A dict or data frame names the groups, or `categories` does.

A gap has one entry for each pair of groups, in the order (0, 1), (0, 2), ..., (1, 2), ...
"""

import functools
import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._core.arrays import moved
from ._core.checks import check_bounds, check_shares
from ._core.mix import Mix
from ._core.source import Actions, Source
from ._predictions.batch import column
from ._predictions.groups import Counts
from ._predictions.logits import Classes, Predictions, predict
from ._predictions.means import Bound, average, entry_names, limit
from ._predictions.population import Population, read_population
from ._predictions.stand_in import can_widen
from .constraint import Constraint

__all__ = [
    "bounded_group_loss",
    "demographic_parity",
    "demographic_parity_ratio",
    "equal_opportunity",
    "equalized_odds",
]

# More pairs of groups than this are refused. It is far more than a step can solve for.
_MOST_PAIRS = 100_000


@can_widen
def demographic_parity(
    logits: Tensor,
    groups: Any = None,
    *,
    bound: Bound,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    classes: Classes = None,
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
    batch = predict(logits, multilabel, dim, mask=mask, classes=classes)
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    return _compare(batch, {"": batch.seen}, bound)


@can_widen
def demographic_parity_ratio(
    logits: Tensor,
    groups: Any = None,
    *,
    bound: Bound,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    classes: Classes = None,
    multilabel: bool | None = None,
    dim: int | None = None,
    mask: Any = None,
) -> Constraint:
    """Each group's selection rate is at least `bound` times any other's.

    A bound of 0.8 is the four-fifths rule. There is one entry for each ordered pair of groups, and
    the least of them is fairlearn's ratio.
    """
    check_shares("bound", bound)
    batch = predict(logits, multilabel, dim, mask=mask, classes=classes)
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    return _compare(batch, {"": batch.seen}, bound, ratio=True)


@can_widen
def equal_opportunity(
    logits: Tensor,
    labels: Any,
    groups: Any = None,
    *,
    bound: Bound,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    classes: Classes = None,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """Any two groups' true positive rates, or recalls of a class, differ by at most `bound`."""
    batch = predict(logits, multilabel, dim, labels=labels, classes=classes)
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    return _compare(batch, {"": batch.truth}, bound)


@can_widen
def equalized_odds(
    logits: Tensor,
    labels: Any,
    groups: Any = None,
    *,
    bound: Bound,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    classes: Classes = None,
    multilabel: bool | None = None,
    dim: int | None = None,
) -> Constraint:
    """Any two groups' true positive rates, and false positive rates, differ by at most `bound`.

    The entries for the true positive rates come first.
    """
    batch = predict(logits, multilabel, dim, labels=labels, classes=classes)
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    among = {"true positives, ": batch.truth, "false positives, ": batch.seen & ~batch.truth}
    return _compare(batch, among, bound)


def bounded_group_loss(
    losses: Tensor,
    groups: Any = None,
    *,
    bound: Bound,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    measured: Tensor | None = None,
) -> Constraint:
    """Each group's mean loss is at most `bound`.

    Args:
        losses: One for each sample, as from `reduction="none"`.
        measured: A figure for each sample to bound in place of `losses`, which then only supply
            the gradient. `(logits > 0) != labels` bounds each group's error rate: a mean of
            booleans is a share, and is judged as one.
    """
    losses = column("losses", losses)
    if not losses.is_floating_point():
        raise TypeError(
            f"losses must be floating-point, got {losses.dtype}. Pass errors as measured="
        )
    everyone = torch.ones_like(losses, dtype=torch.bool)[None]
    batch = Population(positions=losses.shape, seen=everyone, source=Source())
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    names = _group_names(batch)
    kind = ""
    if measured is not None:
        measured = moved(column("measured", measured, len(losses)), losses.device)[None]
        if measured.dtype == torch.bool:
            kind = "rates"
        else:
            measured = measured.to(losses)
    means = average(losses[None], measured, everyone, batch)
    return limit(means, kind, names, upper=check_bounds("bound", bound))


def _group_names(batch: Population) -> list[str]:
    if batch.names is None:
        raise TypeError("say who is in which group: give groups, or members")
    return batch.names


def _compare(
    batch: Predictions, among: dict[str, Tensor], bound: Bound, ratio: bool = False
) -> Constraint:
    """Limit the gap, or the ratio, between each pair of groups' rates of each class.

    Args:
        among: Masks of the positions to take the rates over, by a prefix for their entries' names.
    """
    bound = check_bounds("bound", bound)
    names = _group_names(batch)
    if len(names) < 2:
        raise ValueError(f"a gap needs at least 2 groups, got {names}. List them all in categories")
    pairs, mix = _pairs(len(batch.soft) * len(among), len(names), ratio)
    masks = torch.stack(list(among.values()), 1)
    actions = Actions(batch.class_names, batch.multilabel)
    means = average(batch.soft[:, None], batch.hard[:, None], masks, batch, actions=actions)

    sign = "/" if ratio else "−"
    pair_names = [f"{prefix}{names[a]} {sign} {names[b]}" for prefix in among for a, b in pairs]
    entries = entry_names(batch.class_names, pair_names)
    if ratio:
        return limit(means, "rates", entries, lower=bound, mix=mix)
    return limit(means, "rates", entries, lower=np.negative(bound).tolist(), upper=bound, mix=mix)


@functools.lru_cache(32)
def _pairs(rates: int, groups: int, ratio: bool) -> tuple[list[tuple[int, int]], Mix]:
    """The pairs of groups, and their gaps or ratios, from means of shape (rates, groups)."""
    count = rates * groups * (groups - 1) // (1 if ratio else 2)
    if count > _MOST_PAIRS:
        raise ValueError(
            f"{groups:,} groups make {count:,} pairs to compare, far beyond max_constraints. Merge "
            "groups, put numbers in bins, choose some classes, or limit each group's own rate: "
            "the functions in rates and budgets take groups="
        )
    if ratio:
        pairs = list(itertools.permutations(range(groups), 2))
        numerator, denominator = np.array([1.0, 0.0]), np.array([0.0, 1.0])
    else:
        pairs = list(itertools.combinations(range(groups), 2))
        numerator, denominator = np.array([1.0, -1.0]), None
    picks = groups * np.arange(rates)[:, None, None] + np.array(pairs)
    return pairs, Mix(rates * groups, picks.reshape(-1, 2), numerator, denominator)
