"""From each position's outcome to a constraint: weighted means, by class and by group."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import moved, widest
from ..constraint import Constraint, _Actions, _Mix, _Samples, _Source
from .batch import as_tensor, column, require
from .groups import Counts, Groups, from_groups, from_members
from .logits import Predictions

Bound = float | Sequence[float]


class Population(NamedTuple):
    """Which groups each position of a batch is in, and how much it counts."""

    members: Tensor | None  # (groups, positions)
    names: list[str] | None
    weights: Tensor | None
    source: _Source


class Layout(NamedTuple):
    """What `read_population` needs of `Predictions`, for outcomes that are not those."""

    positions: torch.Size
    seen: Tensor
    source: _Source


def read_population(
    layout: Layout | Predictions,
    groups: Any,
    members: Any,
    num_groups: Counts,
    categories: Any,
    sample_weight: Any,
) -> Population:
    """Groups and weights are for each position, or for each sample and so for all of its own.

    Positions that are not seen are padding, and may hold anything.
    """
    positions, seen, source = layout.positions, layout.seen, layout.source
    device, checks, samples, length = seen.device, source.checks, positions[0], positions.numel()

    def for_each_position(values: Any, extra: int = 0) -> bool:
        shape = tuple(getattr(values, "shape", ()))
        return len(positions) > 1 and shape[: len(shape) - extra] == positions

    def spread(values: Tensor) -> Tensor:
        return (
            values
            if values.shape[-1] == length
            else values.repeat_interleave(length // samples, -1)
        )

    found: Groups | None = None
    if groups is not None and members is not None:
        raise ValueError("give groups or members, not both")
    if members is not None:
        if own := for_each_position(members, extra=1):
            members = as_tensor("members", members, device).flatten(0, -2)
            members = members.masked_fill(~seen.any(0)[:, None], 0)
        found = from_members(members, num_groups, categories, length if own else samples, device)
    elif groups is not None:
        if own := for_each_position(groups):
            groups = groups.reshape(-1)
            if isinstance(groups, Tensor):
                groups = moved(groups, device).masked_fill(~seen.any(0), 0)
        found = from_groups(groups, num_groups, categories, length if own else samples, device)
    elif num_groups is not None or categories is not None:
        raise ValueError("num_groups and categories describe groups or members: give one of those")

    weights = None
    if sample_weight is not None:
        weights = as_tensor("sample_weight", sample_weight).detach()
        if for_each_position(weights):
            weights = moved(weights, device).flatten().masked_fill(~seen.any(0), 0)
        else:
            weights = column("sample_weight", weights, samples)
        message = "sample_weight must be finite and not negative, got {:g}"
        checks += require(weights.isfinite() & (weights >= 0), weights, message)
        weights = spread(moved(weights, device).to(widest(device)))
    return Population(
        members=None if found is None else spread(found.members),
        names=None if found is None else found.names,
        weights=weights,
        source=source._replace(checks=checks + (found.checks if found else ())),
    )


class Means(NamedTuple):
    """Each tensor has shape (classes, ..., groups)."""

    soft: Tensor  # with the graph
    hard: Tensor | None  # None where the soft ones are the figures
    weight: Tensor
    source: _Source


def average(
    soft: Tensor,
    hard: Tensor | None,
    among: Tensor,
    population: Population,
    ceilings: Tensor | None = None,
    actions: _Actions | None = None,
) -> Means:
    """The weighted means within each group, and 0 where there is nothing to average.

    Args:
        soft, hard: Of shape (classes, ..., positions). The groups come after those dimensions.
        among: The positions to average over, broadcast against those.
        ceilings: The most that each position's outcome could have been, if that is known.
        actions: How `hard` depends on the predictions, for a limit that a gate can hold.
    """
    members, weights, source = population.members, population.weights, population.source
    soft, among = soft.unsqueeze(-2), among.unsqueeze(-2)
    hard = None if hard is None else hard.detach().unsqueeze(-2)
    among = among if members is None else among & members
    among = among if weights is None else among & (weights > 0)
    counts = among.sum(-1)
    weights_among = None if weights is None else weights.where(among, 0)
    weight = counts if weights_among is None else weights_among.sum(-1)
    total = weight.clamp(min=1) if weights is None else weight.where(weight > 0, 1)

    def mean(values: Tensor) -> Tensor:
        if values.dtype == torch.bool:  # added up as the total is, so that no share is above 1
            hits = values & among if weights_among is None else weights_among * values
            return hits.sum(-1).to(widest(values.device)) / total
        if weights_among is None:
            return values.where(among, 0).sum(-1) / total
        parts = (weights_among / total[..., None]).to(values.dtype)
        return (values.where(among, 0) * parts).sum(-1)

    smooth, exact = mean(soft), None if hard is None else mean(hard)
    if source.checks:  # so that no wrong figure is used before they are settled
        wrong = torch.stack([moved(check.found, soft.device)[0] for check in source.checks]).any()
        smooth = smooth.masked_fill(wrong, torch.nan)
        exact = None if exact is None else exact.masked_fill(wrong, torch.nan)
    outcomes = soft.detach() if hard is None else hard
    source = source._replace(
        samples=_Samples(
            outcomes=outcomes, among=among, weights=weights, members=members, ceilings=ceilings
        ),
        counts=None if weights is None else counts.expand(smooth.shape),
        actions=None if actions is None else actions._replace(groups=population.names),
    )
    return Means(soft=smooth, hard=exact, weight=weight.expand(smooth.shape), source=source)


def entry_names(*parts: list[str] | None) -> list[str] | None:
    """Every combination, with the last part changing fastest. None if no part has names."""
    names = None
    for part in filter(None, parts):
        names = part if names is None else [f"{a}, {b}" for a in names for b in part]
    return names


def limit(
    means: Means,
    kind: str,
    names: list[str] | None,
    *,
    lower: Any = None,
    upper: Any = None,
    mix: _Mix | None = None,
) -> Constraint:
    """The constraint whose entries are the means, or a `mix` of them. Without names, it has one."""
    shape = () if names is None else (len(names),)
    lower, upper = (_for_each_entry(bound, names) for bound in (lower, upper))
    soft, hard, weight, parts = means.soft, means.hard, means.weight, None
    if mix is not None:
        soft, weight, hard = (
            soft.flatten(),
            weight.flatten(),
            None if hard is None else hard.flatten(),
        )
        parts = mix, Constraint(soft, weight=weight, measured=hard)
        picks = moved(torch.from_numpy(mix.picks), soft.device)
        soft, weight = _mixed(soft[picks], mix), weight[picks].amin(1)
        hard = None if hard is None else _mixed(hard[picks], mix)
    found = Constraint(
        soft.reshape(shape),
        lower,
        upper,
        sampled=True,
        weight=weight.reshape(shape),
        measured=None if hard is None else hard.reshape(shape),
        share=kind == "rates" and mix is None and means.source.counts is None,
        names=names,
    )
    return found._marked(kind, means.source, parts)


def rate(
    predictions: Predictions,
    among: Tensor,
    population: Population,
    actions: _Actions | None = None,
    **bounds: Any,
) -> Constraint:
    """How often each class is predicted among some of each group's samples."""
    if actions is None:
        actions = _Actions(predictions.names, predictions.multilabel)
    means = average(predictions.soft, predictions.hard, among, population, actions=actions)
    return limit(means, "rates", entry_names(predictions.names, population.names), **bounds)


def _mixed(picked: Tensor, mix: _Mix) -> Tensor:
    def total(factors: np.ndarray) -> Tensor:
        pairs = zip(factors.tolist(), picked.unbind(1), strict=True)
        return functools.reduce(torch.add, (rows if f == 1 else f * rows for f, rows in pairs if f))

    if mix.denominator is None:
        return total(mix.numerator)
    return total(mix.numerator) / total(mix.denominator).clamp(min=1e-12)


def _for_each_entry(bound: Any, names: list[str] | None) -> Any:
    if not isinstance(bound, list):
        return bound
    if len(bound) == 1:
        return bound[0]
    if names is None or len(bound) != len(names):
        shown = (
            "one entry"
            if names is None
            else f"{len(names)} entries, from {names[0]!r} to {names[-1]!r}"
        )
        raise ValueError(
            f"bound lists {len(bound)} numbers, but the constraint has {shown}. Give one number, "
            "or one for each entry. To limit only some classes, pass classes="
        )
    return bound
