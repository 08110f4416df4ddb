"""Group fairness limits for a binary classifier, from one mini-batch.

The prediction is `logits > 0`. Each limit holds for those hard predictions, in the units of
fairlearn's metric of the same name, while the sigmoid of the logits supplies the gradient.
`groups` numbers each sample's group from 0 to `num_groups` − 1, and a batch may lack some.

A gap has one entry for each pair of groups, in the order (0, 1), (0, 2), ..., (1, 2), ..., but
costs one Jacobian row for each group.
"""

import functools
import itertools

import numpy as np
import torch
from torch import Tensor

from ._batch import column, weighted_means
from ._checks import check_count, check_number
from .constraint import Constraint

__all__ = ["bounded_group_loss", "demographic_parity", "equal_opportunity", "equalized_odds"]


def demographic_parity(
    logits: Tensor, groups: Tensor, *, num_groups: int, bound: float
) -> Constraint:
    """Any two groups' selection rates differ by at most `bound`.

    Example:
        >>> logits = torch.tensor([2.0, -1.0, 1.0, 3.0], requires_grad=True)
        >>> groups = torch.tensor([0, 0, 1, 1])
        >>> demographic_parity(logits, groups, num_groups=2, bound=0.03).measured
        tensor([-0.5000], dtype=torch.float64)
    """
    logits = column("logits", logits)
    return _gaps(logits, [_members(groups, num_groups, logits)], bound)


def equal_opportunity(
    logits: Tensor, labels: Tensor, groups: Tensor, *, num_groups: int, bound: float
) -> Constraint:
    """Any two groups' true positive rates differ by at most `bound`. Labels are 0 or 1."""
    logits = column("logits", logits)
    return _gaps(logits, [_members(groups, num_groups, logits) & _positive(labels, logits)], bound)


def equalized_odds(
    logits: Tensor, labels: Tensor, groups: Tensor, *, num_groups: int, bound: float
) -> Constraint:
    """Any two groups' true positive rates, and false positive rates, differ by at most `bound`.

    The entries for the true positive rates come first.
    """
    logits = column("logits", logits)
    members, positive = _members(groups, num_groups, logits), _positive(labels, logits)
    return _gaps(logits, [members & positive, members & ~positive], bound)


def bounded_group_loss(
    losses: Tensor, groups: Tensor, *, num_groups: int, bound: float, measured: Tensor | None = None
) -> Constraint:
    """Each group's mean loss is at most `bound`.

    Args:
        losses: One for each sample, as from `reduction="none"`.
        measured: A figure for each sample to bound in place of `losses`, which then only supply
            the gradient. `(logits > 0) != labels` bounds each group's error rate.
    """
    losses = column("losses", losses)
    members = _members(groups, num_groups, losses)
    if measured is not None:
        measured = weighted_means(column("measured", measured, losses).to(losses), members)
    return Constraint(
        weighted_means(losses, members),
        upper=check_number("bound", bound, zero=True),
        sampled=True,
        weight=members.sum(1),
        measured=measured,
    )


def _gaps(logits: Tensor, families: list[Tensor], bound: float) -> Constraint:
    """Limit the gap in rate between any two groups within each family of groups."""
    bound = check_number("bound", bound, zero=True)
    if len(families[0]) < 2:
        raise ValueError(f"a gap needs at least 2 groups, got num_groups={len(families[0])}")
    members = torch.cat(families)
    counts = members.sum(1).cpu().double()
    hard = (members & (logits > 0)).sum(1).cpu() / counts.clamp(min=1)
    rates = Constraint(weighted_means(logits.sigmoid(), members), weight=counts, measured=hard)
    first, second, mix = _pairs(len(families), len(families[0]))
    gaps = Constraint(
        rates.value[first] - rates.value[second],
        -bound,
        bound,
        sampled=True,
        weight=torch.minimum(counts[first], counts[second]),
        measured=hard[first] - hard[second],
    )
    gaps._parts = mix, rates
    return gaps


@functools.cache
def _pairs(families: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    spans = [range(family * size, (family + 1) * size) for family in range(families)]
    first, second = np.array([p for span in spans for p in itertools.combinations(span, 2)]).T
    rows = np.eye(families * size)
    return first, second, rows[first] - rows[second]


def _members(groups: Tensor, num_groups: int, like: Tensor) -> Tensor:
    """Which samples belong to each group."""
    groups = column("groups", groups, like)
    numbers = torch.arange(check_count("num_groups", num_groups), device=like.device)
    members = groups == numbers[:, None]
    if members.sum() != len(groups):
        stray = groups[~members.any(0)][0].item()
        raise ValueError(f"groups must be whole numbers from 0 to {num_groups - 1}, got {stray}")
    return members


def _positive(labels: Tensor, like: Tensor) -> Tensor:
    labels = column("labels", labels, like)
    if (stray := (labels != 0) & (labels != 1)).any():
        raise ValueError(f"labels must be 0 or 1, got {labels[stray][0].item()}")
    return labels == 1
