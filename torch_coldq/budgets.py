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
from ._core.checks import check_bounds, check_count, check_number
from ._core.reading import POLICY
from ._predictions.batch import as_tensor, precise, require
from ._predictions.chunks import divergences
from ._predictions.groups import Counts
from ._predictions.logits import Classes, axis_of, describe, doubt, predict, read_mask
from ._predictions.means import Bound, Layout, average, limit, rate, read_population
from ._predictions.policy import advantages, likelihood_ratios, read_figures
from ._predictions.stand_in import can_widen
from .constraint import Constraint, _Actions, _Check, _Source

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

    With a logit for each class, each class's share of the predictions is. Two classes are a binary
    classifier, whose second is limited, unless `classes` names both, or `bound` lists one for each
    and there are no groups.

    Example:
        >>> logits = torch.tensor([2.0, -1.0, -1.0, -3.0], requires_grad=True)
        >>> positive_rate(logits, bound=0.1).measured
        tensor(0.2500)
    """
    bound = check_bounds("bound", bound)
    both = isinstance(bound, list) and groups is None and members is None
    predictions = predict(logits, multilabel, dim, mask=mask, classes=classes, both=both)
    population = read_population(
        predictions, groups, members, num_groups, categories, sample_weight
    )
    actions = _Actions(predictions.names, predictions.multilabel, everyone=mask is None)
    found = rate(predictions, predictions.seen, population, actions, upper=bound)
    found.measured = cast(Tensor, found.measured).to(found.value.dtype)
    return found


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
    predictions = predict(logits, multilabel, dim, mask=mask, both=True)
    population = read_population(
        predictions, groups, members, num_groups, categories, sample_weight
    )
    soft, seen, positions = predictions.soft, predictions.seen, predictions.positions
    costs, tail = as_tensor("costs", costs, soft.device).to(soft.dtype), (len(soft),)
    shapes = [(*positions, *tail), tuple(positions) if len(soft) == 1 else tail]
    if costs.shape not in shapes:
        raise ValueError(
            f"costs must have shape {shapes[1]} or {shapes[0]}, got {tuple(costs.shape)}"
        )
    costs = costs.reshape(-1, len(soft)).T.where(seen, 0)
    smooth, spent = ((costs * chosen).sum(0, keepdim=True) for chosen in (soft, predictions.hard))
    dearest = costs.detach().clamp(min=0).sum(0) if multilabel else costs.detach().amax(0)
    actions = _Actions(
        predictions.names, bool(multilabel), costs.detach(), summed=True, everyone=mask is None
    )
    means = average(smooth, spent, seen.any(0, keepdim=True), population, dearest, actions)
    return limit(means, "cost", population.names, upper=check_bounds("bound", bound))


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
        log_probs: Of the sampled actions, with their graph: (rollouts,) or (rollouts, tokens).
        figures: One for each rollout, such as its length. None or NaN leaves that rollout out.
        mask: Nonzero at the tokens that the policy chose, in the shape of `log_probs`.
        old_log_probs: As they were when the rollouts were sampled, if the policy has moved since.
        group_size: This many rollouts in a row share a prompt, and are each other's baseline.
        rows: To split a batch, give the indices of one part. `log_probs`, `mask` and
            `old_log_probs` are then of that part, and `figures` and the groups of the whole batch.
        share: Each figure is yes or no, so that `evaluate` can judge their mean by its counts.

    Example:
        >>> log_probs = torch.zeros(4, requires_grad=True)
        >>> float(policy_mean(log_probs, [2, 4, None, 9], upper=4).measured)
        5.0
    """
    if not (isinstance(log_probs, Tensor) and log_probs.ndim in (1, 2)):
        raise ValueError(
            "log_probs must be a tensor of shape (rollouts,) or (rollouts, tokens), for the "
            f"actions that were sampled, got {getattr(log_probs, 'shape', type(log_probs))}"
        )
    figures = read_figures(figures, log_probs.device)
    count = len(figures)
    part = torch.arange(count, device=log_probs.device)[slice(None) if rows is None else rows]
    if part.shape != log_probs.shape[:1] or not count:
        raise ValueError(
            f"log_probs has {len(log_probs)} rollouts, but {'figures' if rows is None else 'rows'} "
            f"has {part.numel()}. Give at least one, and for a part of a batch give its rows="
        )
    size = count if group_size is None else check_count("group_size", group_size)
    if count % size:
        raise ValueError(
            f"{count} rollouts do not make whole groups of group_size={size}. To split a batch, "
            "give the figures of all of it, and the indices of each part as rows="
        )
    ratios, checks = likelihood_ratios(log_probs, old_log_probs, mask)
    checks += require(~figures.isinf(), figures, "figures must be finite or None, got {:g}")

    # In training, each part reports the whole batch's mean, which then counts as evidence once. An
    # evaluation pools its parts, so there each reports its own.
    scored, portion = ~figures.isnan()[None], len(part) / count
    if not torch.is_grad_enabled():
        scored, portion = scored & torch.zeros_like(scored).index_fill(1, part, True), 1
    source = _Source(clustered=size > 1 and group_size is not None, checks=checks)
    layout = Layout(positions=figures.shape, seen=scored, source=source)
    population = read_population(layout, groups, members, num_groups, categories, None)
    means = average(figures[None], figures[None], scored, population)
    mean, weight = means.soft[0], means.weight[0].to(figures.dtype) * portion

    among = scored if population.members is None else scored & population.members
    slopes = advantages(figures, mean, among, size)[:, part] / weight.where(weight > 0, 1)[:, None]
    surrogate = (slopes.to(ratios.dtype) * ratios).sum(1)
    value = mean.to(ratios.dtype) + (surrogate - surrogate.detach())
    means = means._replace(soft=value, weight=weight)
    found = limit(means, POLICY, population.names, lower=lower, upper=upper)
    found.share = share
    return found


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
    if logits.shape != reference_logits.shape:
        raise ValueError(
            f"logits have shape {tuple(logits.shape)}, but reference_logits have "
            f"{tuple(reference_logits.shape)}"
        )
    if dim is None and logits.ndim > 2 and logits.shape[-1] > 1:
        convolved = not torch.compiler.is_compiling() and "Conv" in type(logits.grad_fn).__name__
        if convolved or (logits.ndim > 3 and (mask is None or logits.shape[1] == logits.shape[-1])):
            doubt(logits, "with the classes along the last dimension. Say where they are with dim=")
    axis = logits.ndim - 1 if dim is None else axis_of(logits, dim)
    pair = [logits, moved(reference_logits.detach(), logits.device)]
    pair = [side[:, None] if side.ndim == 1 else side.movedim(axis, -1) for side in pair]
    positions, exclusive = pair[0].shape[:-1], pair[0].shape[-1] > 1 and not multilabel
    source, theirs = (
        describe(s, axis, exclusive, multilabel is None) for s in (logits, reference_logits)
    )
    checks: tuple[_Check, ...] = ()
    if mask is not None:
        mask, checks = read_mask(mask, logits.device)
    seen = logits.new_ones(positions, dtype=torch.bool) if mask is None else mask
    if seen.shape != positions:
        raise ValueError(
            f"mask must have shape {tuple(positions)}, got {tuple(seen.shape)}. If the classes are "
            f"not along dimension {axis}, pass dim="
        )
    suspects = [moved(s.suspect, logits.device) for s in (source, theirs) if s.suspect is not None]
    source = source._replace(
        suspect=torch.stack(suspects).any() if suspects else None,
        clustered=positions[1:].numel() > 1,
        checks=checks,
    )
    layout = Layout(positions=positions, seen=seen.reshape(1, -1), source=source)
    population = read_population(layout, groups, members, num_groups, categories, sample_weight)
    if exclusive:
        each = divergences(pair[0], pair[1], mask)
    else:  # each column is a position with two classes
        mask = mask if mask is None else mask[..., None].expand(pair[0].shape)
        new, old = (pad(side[..., None], (1, 0)) for side in pair)
        each = divergences(new, old, mask).sum(-1)
    means = average(each.reshape(1, -1), None, layout.seen, population)
    return limit(means, "kl", population.names, upper=check_bounds("bound", bound))


def weight_distance(
    params: Iterable[Tensor], reference: Iterable[Tensor], *, bound: float
) -> Constraint:
    """The Euclidean distance from `params` to `reference`, all as one vector, is at most `bound`.

    `reference` is a list of copies: `[p.detach().clone() for p in model.parameters()]`.
    """
    params, reference = list(params), list(reference)
    shapes, expected = ([tuple(p.shape) for p in side] for side in (params, reference))
    if not params or shapes != expected:
        raise ValueError(f"params have shapes {shapes}, but reference has {expected}")
    pairs = list(zip(params, reference, strict=True))
    if any(p.numel() and p.data_ptr() == r.data_ptr() for p, r in pairs if p.requires_grad):
        raise ValueError("reference shares memory with params, so it moves with them: clone it")
    norms = [norm(precise(p) - moved(r.detach(), p.device)).to(params[0].device) for p, r in pairs]
    return Constraint(norm(torch.stack(norms)), upper=check_number("bound", bound, zero=True))
