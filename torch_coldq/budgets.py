"""Limits on how often a model says yes, on what a policy spends, and on drift from a reference.

`groups`, `members`, `sample_weight`, `classes`, `multilabel` and `dim` are as in `rates`, and
`bound` may list one for each entry. `mask` is nonzero at the tokens or pixels that count.

`positive_rate` and `expected_cost` hold for the hard predictions. Their gradient comes from a
smooth stand-in, as in `rates`.
"""

from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._core.arrays import moved, norm
from ._core.checks import check_bounds, check_number
from ._core.reading import POLICY
from ._core.source import Actions
from ._predictions.axes import divergence_axis
from ._predictions.batch import as_tensor, precise, read_mask
from ._predictions.chunks import divergences
from ._predictions.groups import Counts
from ._predictions.logits import Classes, Predictions, describe_logits, predict
from ._predictions.means import Bound, Means, average, limit, rate
from ._predictions.policy import mean_figures, read_rollouts
from ._predictions.population import Population, read_population
from ._predictions.stand_in import can_widen
from .constraint import Constraint

__all__ = ["expected_cost", "kl_divergence", "policy_mean", "positive_rate", "weight_distance"]


@can_widen
def positive_rate(
    logits: Tensor,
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
    mask: Any = None,
) -> Constraint:
    """The share of samples with `logits > 0` is at most `bound`.

    With a logit for each class, each class's share of the predictions is limited. Two classes are
    a binary classifier, and only the second is limited. To limit both, name both in `classes`, or
    without groups give a list as `bound`.

    Example:
        >>> logits = torch.tensor([2.0, -1.0, -1.0, -3.0], requires_grad=True)
        >>> positive_rate(logits, bound=0.1).measured
        tensor(0.2500)
    """
    bound = check_bounds("bound", bound)
    both = isinstance(bound, list) and groups is None and members is None
    batch = predict(logits, multilabel, dim, mask=mask, classes=classes, both_classes=both)
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    actions = Actions(batch.class_names, batch.multilabel, everyone=mask is None)
    constraint = rate(batch, batch.seen, actions, upper=bound)
    constraint.measured = cast(Tensor, constraint.measured).to(constraint.value.dtype)
    return constraint


@can_widen
def expected_cost(
    logits: Tensor,
    costs: Any,
    *,
    bound: Bound,
    groups: Any = None,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    multilabel: bool | None = None,
    dim: int | None = None,
    mask: Any = None,
) -> Constraint:
    """The mean cost per sample is at most `bound`, where a sample costs only if `logits > 0`.

    With a logit for each class, a sample costs what its predicted class does, and `costs` has shape
    (classes,) or (batch, classes). With `multilabel`, it costs the sum over its predicted labels.
    With logits for each token or pixel, the mean is over those.
    """
    batch = predict(logits, multilabel, dim, mask=mask, both_classes=True)
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    means = _mean_costs(batch, costs, everyone=mask is None)
    return limit(means, "cost", batch.names, upper=check_bounds("bound", bound))


def policy_mean(
    log_probs: Tensor,
    figures: Any,
    lower: Bound | None = None,
    upper: Bound | None = None,
    *,
    mask: Any = None,
    old_log_probs: Any = None,
    group_size: int | None = None,
    groups: Any = None,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    rows: Any = None,
    share: bool = False,
) -> Constraint:
    """The mean of a figure that has no gradient, over a policy's rollouts, is within its limits.

    Its gradient is the policy gradient of that mean. Do not centre or scale the figures.

    Args:
        log_probs: The sampled actions' log-probabilities, with their graph, of shape (rollouts,)
            or (rollouts, tokens).
        figures: One for each rollout, such as its length. None or NaN leaves that rollout out.
        mask: Nonzero at the tokens that the policy chose, in the shape of `log_probs`.
        old_log_probs: As they were when the rollouts were sampled, if the policy has moved since.
        group_size: This many rollouts in a row share a prompt, and are each other's baseline.
        rows: To split a batch, give the indices of one part. `log_probs`, `mask` and
            `old_log_probs` then cover that part, and `figures` and the groups the whole batch.
        share: Each figure is yes or no, so that `evaluate` can judge their mean by its counts.

    Example:
        >>> log_probs = torch.zeros(4, requires_grad=True)
        >>> float(policy_mean(log_probs, [2, 4, None, 9], upper=4).measured)
        5.0
    """
    batch = read_rollouts(log_probs, figures, mask, old_log_probs, group_size, rows)
    batch = read_population(batch, groups, members, num_groups, categories, None)
    constraint = limit(mean_figures(batch), POLICY, batch.names, lower=lower, upper=upper)
    constraint.share = share
    return constraint


def kl_divergence(
    logits: Tensor,
    reference_logits: Tensor,
    *,
    bound: Bound,
    groups: Any = None,
    members: Any = None,
    num_groups: Counts = None,
    categories: Any = None,
    sample_weight: Any = None,
    multilabel: bool | None = None,
    dim: int | None = None,
    mask: Any = None,
) -> Constraint:
    """KL(reference ‖ model), in nats per sample or token, is at most `bound`.

    Args:
        logits: Shapes (batch,) and (..., 1) hold the logits of a binary classifier.
        reference_logits: The reference model's, for the same inputs. No gradient reaches them.
        mask: Nonzero at the tokens that count, in the shape of `logits` without the classes.
        multilabel: Each column is a yes or no of its own, and a sample's KL is their sum.
        dim: Where the classes are: by default last, and 1 for (batch, classes, height, width).

    Example:
        >>> logits = torch.zeros(2, 5, 100, requires_grad=True)
        >>> kl_divergence(logits, torch.zeros(2, 5, 100), bound=0.02, mask=torch.ones(2, 5)).weight
        tensor(10)
    """
    batch, divergence = _kl_by_position(logits, reference_logits, multilabel, dim, mask)
    batch = read_population(batch, groups, members, num_groups, categories, sample_weight)
    means = average(divergence, None, batch.seen, batch)
    return limit(means, "kl", batch.names, upper=check_bounds("bound", bound))


def weight_distance(
    params: Iterable[Tensor], reference: Iterable[Tensor], *, bound: float
) -> Constraint:
    """The Euclidean distance from `params` to `reference`, all as one vector, is at most `bound`.

    `reference` is a list of copies: `[p.detach().clone() for p in model.parameters()]`.
    """
    params, reference = list(params), list(reference)
    shapes = [tuple(p.shape) for p in params]
    expected = [tuple(r.shape) for r in reference]
    if not params or shapes != expected:
        raise ValueError(f"params have shapes {shapes}, but reference has {expected}")
    pairs = list(zip(params, reference, strict=True))
    if any(p.numel() and p.data_ptr() == r.data_ptr() for p, r in pairs if p.requires_grad):
        raise ValueError("reference shares memory with params, so it moves with them: clone it")
    norms = [norm(precise(p) - moved(r.detach(), p.device)).to(params[0].device) for p, r in pairs]
    return Constraint(norm(torch.stack(norms)), upper=check_number("bound", bound, zero=True))


def _mean_costs(batch: Predictions, costs: Any, everyone: bool) -> Means:
    """The mean cost of the predictions. `everyone` says that no mask picks the positions."""
    classes = len(batch.soft)
    costs = as_tensor("costs", costs, batch.soft.device).to(batch.soft.dtype)
    full_shape = (*batch.positions, classes)
    short_shape = tuple(batch.positions) if classes == 1 else (classes,)
    if costs.shape not in (full_shape, short_shape):
        raise ValueError(
            f"costs must have shape {short_shape} or {full_shape}, got {tuple(costs.shape)}"
        )
    costs = costs.reshape(-1, classes).T.where(batch.seen, 0)
    soft = (costs * batch.soft).sum(0, keepdim=True)
    hard = (costs * batch.hard).sum(0, keepdim=True)

    costs = costs.detach()
    ceilings = costs.clamp(min=0).sum(0) if batch.multilabel else costs.amax(0)
    actions = Actions(batch.class_names, batch.multilabel, costs, summed=True, everyone=everyone)
    return average(soft, hard, batch.seen.any(0, keepdim=True), batch, ceilings, actions)


def _kl_by_position(
    logits: Tensor, reference: Tensor, multilabel: bool | None, dim: int | None, mask: Any
) -> tuple[Population, Tensor]:
    """The batch's positions, and the divergence at each, of shape (1, positions)."""
    if logits.shape != reference.shape:
        raise ValueError(
            f"logits have shape {tuple(logits.shape)}, but reference_logits have "
            f"{tuple(reference.shape)}"
        )
    axis = divergence_axis(logits, mask is not None, dim)
    new, old = (
        side[:, None] if side.ndim == 1 else side.movedim(axis, -1)
        for side in (logits, moved(reference.detach(), logits.device))
    )
    positions = new.shape[:-1]
    exclusive = new.shape[-1] > 1 and not multilabel

    # Either model's logits could have been given as probabilities by mistake.
    source = describe_logits(logits, axis, exclusive, guessed=multilabel is None)
    reference_source = describe_logits(reference, axis, exclusive, guessed=multilabel is None)
    suspects = source.suspect, reference_source.suspect
    flags = [moved(suspect, logits.device) for suspect in suspects if suspect is not None]

    mask, checks = read_mask(mask, logits.device)
    seen = logits.new_ones(positions, dtype=torch.bool) if mask is None else mask
    if seen.shape != positions:
        raise ValueError(
            f"mask must have shape {tuple(positions)}, got {tuple(seen.shape)}. If the classes are "
            f"not along dimension {axis}, pass dim="
        )
    source = source._replace(
        suspect=torch.stack(flags).any() if flags else None,
        clustered=positions[1:].numel() > 1,
        checks=checks,
    )
    batch = Population(positions=positions, seen=seen.reshape(1, -1), source=source)
    if exclusive:
        return batch, divergences(new, old, mask).reshape(1, -1)

    # Each column is a choice between two classes, the first of which has a logit of 0.
    mask = None if mask is None else mask[..., None].expand(new.shape)
    new, old = (pad(side[..., None], (1, 0)) for side in (new, old))
    return batch, divergences(new, old, mask).sum(-1).reshape(1, -1)
