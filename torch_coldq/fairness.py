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
from ._predictions.batch import column
from ._predictions.groups import Counts
from ._predictions.logits import Classes, Predictions, predict
from ._predictions.means import (
    Bound,
    Layout,
    Population,
    average,
    entry_names,
    limit,
    read_population,
)
from ._predictions.stand_in import can_widen
from .constraint import Constraint, _Actions, _Mix, _Source

__all__ = [
    "bounded_group_loss",
    "demographic_parity",
    "demographic_parity_ratio",
    "equal_opportunity",
    "equalized_odds",
]

_MOST_PAIRS = 100_000  # far more than a step can solve for, and still quick to list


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
    predictions = predict(logits, multilabel, dim, mask=mask, classes=classes)
    population = read_population(
        predictions, groups, members, num_groups, categories, sample_weight
    )
    return _compare(predictions, population, {"": predictions.seen}, bound)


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
    predictions = predict(logits, multilabel, dim, mask=mask, classes=classes)
    population = read_population(
        predictions, groups, members, num_groups, categories, sample_weight
    )
    return _compare(predictions, population, {"": predictions.seen}, bound, ratio=True)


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
    predictions = predict(logits, multilabel, dim, labels=labels, classes=classes)
    population = read_population(
        predictions, groups, members, num_groups, categories, sample_weight
    )
    return _compare(predictions, population, {"": predictions.truth}, bound)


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
    predictions = predict(logits, multilabel, dim, labels=labels, classes=classes)
    population = read_population(
        predictions, groups, members, num_groups, categories, sample_weight
    )
    truth = predictions.truth
    among = {"true positives, ": truth, "false positives, ": predictions.seen & ~truth}
    return _compare(predictions, population, among, bound)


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
    if not (losses := column("losses", losses)).is_floating_point():
        raise TypeError(
            f"losses must be floating-point, got {losses.dtype}. Pass errors as measured="
        )
    everyone = torch.ones_like(losses, dtype=torch.bool)[None]
    layout = Layout(positions=losses.shape, seen=everyone, source=_Source())
    population = read_population(layout, groups, members, num_groups, categories, sample_weight)
    names, kind = _group_names(population), ""
    if measured is not None:
        measured = moved(column("measured", measured, len(losses)), losses.device)[None]
        kind = "rates" if measured.dtype == torch.bool else ""
        measured = measured if kind else measured.to(losses)
    means = average(losses[None], measured, everyone, population)
    return limit(means, kind, names, upper=check_bounds("bound", bound))


def _group_names(population: Population) -> list[str]:
    if population.names is None:
        raise TypeError("say who is in which group: give groups, or members")
    return population.names


def _compare(
    predictions: Predictions,
    population: Population,
    among: dict[str, Tensor],
    bound: Bound,
    ratio: bool = False,
) -> Constraint:
    """Limit the gap or ratio between groups' rates, for each class and each set of samples."""
    bound, names = check_bounds("bound", bound), _group_names(population)
    if len(names) < 2:
        raise ValueError(f"a gap needs at least 2 groups, got {names}. List them all in categories")
    mix = _pairs(len(predictions.soft) * len(among), len(names), ratio)
    sets = torch.stack(list(among.values()), 1)
    soft, hard = predictions.soft[:, None], predictions.hard[:, None]
    actions = _Actions(predictions.names, predictions.multilabel)
    means = average(soft, hard, sets, population, actions=actions)
    pairs = list((itertools.permutations if ratio else itertools.combinations)(names, 2))
    entries = [f"{kind}{a} {'/' if ratio else '−'} {b}" for kind in among for a, b in pairs]
    lower, upper = (bound, None) if ratio else (np.negative(bound).tolist(), bound)
    named = entry_names(predictions.names, entries)
    return limit(means, "rates", named, lower=lower, upper=upper, mix=mix)


@functools.lru_cache(32)
def _pairs(families: int, size: int, ratio: bool) -> _Mix:
    """Of `size` groups, within each family of rows."""
    if (count := families * size * (size - 1) // (1 if ratio else 2)) > _MOST_PAIRS:
        raise ValueError(
            f"{size:,} groups make {count:,} pairs to compare, far beyond max_constraints. Merge "
            "groups, put numbers in bins, choose some classes, or limit each group's own rate: "
            "the functions in rates and budgets take groups="
        )
    pairs = np.argwhere(~np.eye(size, dtype=bool) if ratio else ~np.tri(size, dtype=bool))
    return _Mix(
        rows=families * size,
        picks=(size * np.arange(families)[:, None, None] + pairs).reshape(-1, 2),
        numerator=np.array([1.0, 0.0 if ratio else -1.0]),
        denominator=np.array([0.0, 1.0]) if ratio else None,
    )
