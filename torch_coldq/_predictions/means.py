"""From each position's outcome to a constraint: weighted means, by class and by group."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.arrays import moved, widest
from .._core.mix import Mix
from .._core.source import Actions, Samples, Source
from ..constraint import Constraint
from .logits import Predictions
from .population import Population

Bound = float | Sequence[float]


class Means(NamedTuple):
    """A batch's means. Each tensor has shape (classes, ..., groups)."""

    soft: Tensor  # These means have the autograd graph.
    hard: Tensor | None  # These are held to the limits. If they are None, the soft ones are.
    weight: Tensor  # This is the number of positions behind each mean, or their total weight.
    source: Source


def rate(
    batch: Predictions,
    among: Tensor,
    actions: Actions | None = None,
    *,
    lower: Bound | None = None,
    upper: Bound | None = None,
) -> Constraint:
    """Limit how often each class is predicted, within each group, at the positions in `among`."""
    if actions is None:
        actions = Actions(batch.class_names, batch.multilabel)
    means = average(batch.soft, batch.hard, among, batch, actions=actions)
    names = entry_names(batch.class_names, batch.names)
    return limit(means, "rates", names, lower=lower, upper=upper)


def average(
    soft: Tensor,
    hard: Tensor | None,
    among: Tensor,
    population: Population,
    ceilings: Tensor | None = None,
    actions: Actions | None = None,
) -> Means:
    """The weighted means within each group, and 0 where there is nothing to average.

    Args:
        soft: The differentiable outcomes, of shape (classes, ..., positions).
        hard: The true outcomes, if `soft` only stands in for them.
        among: A mask of the positions to average over, broadcast against the outcomes.
        ceilings: The most that each position's outcome could have been, if that is known.
        actions: How `hard` depends on the predictions, for a limit that a gate can hold.
    """
    # The groups' dimension goes before that of the positions.
    soft = soft.unsqueeze(-2)
    hard = None if hard is None else hard.detach().unsqueeze(-2)
    among = among.unsqueeze(-2)
    if population.members is not None:
        among = among & population.members

    if population.weights is None:
        weights = None
        weight = among.sum(-1)
        divisor = weight.clamp(min=1)
    else:
        among = among & (population.weights > 0)
        weights = population.weights.where(among, 0)
        weight = weights.sum(-1)
        divisor = weight.where(weight > 0, 1)
    soft_means = _mean(soft, among, weights, divisor)
    hard_means = None if hard is None else _mean(hard, among, weights, divisor)

    # A deferred check raises only later. Until then, NaN keeps a wrong figure from being used.
    checks = population.source.checks
    if checks:
        failed = torch.stack([moved(check.result, soft.device)[0] for check in checks]).any()
        soft_means = soft_means.masked_fill(failed, torch.nan)
        hard_means = None if hard_means is None else hard_means.masked_fill(failed, torch.nan)

    outcomes = soft.detach() if hard is None else hard
    source = population.source._replace(
        samples=Samples(outcomes, among, population.weights, population.members, ceilings),
        counts=None if weights is None else among.sum(-1).expand(soft_means.shape),
        groups=population.names,
        actions=actions,
    )
    return Means(soft_means, hard_means, weight.expand(soft_means.shape), source)


def _mean(outcomes: Tensor, among: Tensor, weights: Tensor | None, divisor: Tensor) -> Tensor:
    if outcomes.dtype == torch.bool:
        # The hits are summed in the same way as the divisor, so rounding puts no share above 1.
        hits = outcomes & among if weights is None else weights * outcomes
        return hits.sum(-1).to(widest(outcomes.device)) / divisor
    if weights is None:
        return outcomes.where(among, 0).sum(-1) / divisor
    normalised = (weights / divisor[..., None]).to(outcomes.dtype)
    return (outcomes.where(among, 0) * normalised).sum(-1)


def entry_names(classes: list[str] | None, groups: list[str] | None) -> list[str] | None:
    """A name for each class and group, with the group changing fastest. None if neither has any."""
    if classes and groups:
        return [f"{first}, {second}" for first in classes for second in groups]
    return classes or groups or None


def limit(
    means: Means,
    kind: str,
    names: list[str] | None,
    *,
    lower: Any = None,
    upper: Any = None,
    mix: Mix | None = None,
) -> Constraint:
    """The constraint whose entries are the means, or the gaps or ratios that `mix` makes of them.

    Args:
        kind: What the means are. `Spec` lists the kinds.
        names: The entries' names, or None for a constraint with a single, scalar entry.
    """
    lower = _checked_bound(lower, names)
    upper = _checked_bound(upper, names)
    soft, hard, weight, source = means
    parts = None
    if mix is not None:
        soft, weight = soft.flatten(), weight.flatten()
        hard = None if hard is None else hard.flatten()
        parts = mix, Constraint(soft, weight=weight, measured=hard)
        picks = moved(torch.from_numpy(mix.picks), soft.device)
        soft = mix.tensor_entries(soft[picks])
        hard = None if hard is None else mix.tensor_entries(hard[picks])
        weight = weight[picks].amin(1)
    shape = () if names is None else (len(names),)
    constraint = Constraint(
        soft.reshape(shape),
        lower,
        upper,
        sampled=True,
        weight=weight.reshape(shape),
        measured=None if hard is None else hard.reshape(shape),
        share=kind == "rates" and mix is None and source.counts is None,
        names=names,
    )
    return constraint._marked(kind, source, parts)


def _checked_bound(bound: Any, names: list[str] | None) -> Any:
    """One number for all the entries, or a list with one for each."""
    if not isinstance(bound, list):
        return bound
    if len(bound) == 1:
        return bound[0]
    if names is None:
        entries = "one entry"
    elif len(bound) == len(names):
        return bound
    else:
        entries = f"{len(names)} entries, from {names[0]!r} to {names[-1]!r}"
    raise ValueError(
        f"bound lists {len(bound)} numbers, but the constraint has {entries}. Give one number, "
        "or one for each entry. To limit only some classes, pass classes="
    )
