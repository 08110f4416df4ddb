"""The positions of a batch that a constraint averages over, with their groups and weights."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._core.arrays import moved, widest
from .._core.source import Source
from .batch import as_tensor, column, require
from .groups import Counts, from_groups, from_members


@dataclass(kw_only=True)
class Population:
    """The positions of one batch. Its tensors have them flattened along their last dimension.

    Attributes:
        positions: Their shape before flattening, such as (samples,) or (samples, tokens).
        seen: A mask of those that count, of shape (1, positions), or (labels, positions) if each
            label has its own. The others are padding, and their inputs may hold anything.
        source: What the constraint will remember of the batch.
        members: A mask of shape (groups, positions), if there are groups.
        names: The groups' names, if there are groups.
        weights: Each position's sample weight, if there are any.
    """

    positions: torch.Size
    seen: Tensor
    source: Source
    members: Tensor | None = None
    names: list[str] | None = None
    weights: Tensor | None = None


AnyPopulation = TypeVar("AnyPopulation", bound=Population)


def read_population(
    batch: AnyPopulation,
    groups: Any,
    members: Any,
    num_groups: Counts,
    categories: Any,
    sample_weight: Any,
) -> AnyPopulation:
    """The batch with the user's groups and sample weights added.

    Each may be given for every position, or once for each sample and so for all its positions.
    """
    if groups is not None and members is not None:
        raise ValueError("give groups or members, not both")
    if groups is not None or members is not None:
        batch = _with_groups(batch, groups, members, num_groups, categories)
    elif num_groups is not None or categories is not None:
        raise ValueError("num_groups and categories describe groups or members: give one of those")
    return batch if sample_weight is None else _with_weights(batch, sample_weight)


def _with_groups(
    batch: AnyPopulation, groups: Any, members: Any, num_groups: Counts, categories: Any
) -> AnyPopulation:
    device = batch.seen.device
    length = batch.positions[0]
    if members is not None:
        if _is_per_position(batch, _shape(members)[:-1]):
            length = batch.positions.numel()
            members = as_tensor("members", members, device).flatten(0, -2)
            members = members.masked_fill(_padding(batch)[:, None], 0)
        members, names, checks = from_members(members, num_groups, categories, length, device)
    else:
        if _is_per_position(batch, _shape(groups)):
            length = batch.positions.numel()
            groups = groups.reshape(-1)
            if isinstance(groups, Tensor):
                groups = moved(groups, device).masked_fill(_padding(batch), 0)
        members, names, checks = from_groups(groups, num_groups, categories, length, device)
    source = batch.source._replace(checks=batch.source.checks + checks)
    return replace(batch, members=_for_each_position(batch, members), names=names, source=source)


def _with_weights(batch: AnyPopulation, sample_weight: Any) -> AnyPopulation:
    device = batch.seen.device
    weights = as_tensor("sample_weight", sample_weight).detach()
    if _is_per_position(batch, weights.shape):
        weights = moved(weights, device).flatten().masked_fill(_padding(batch), 0)
    else:
        weights = column("sample_weight", weights, batch.positions[0])
    message = "sample_weight must be finite and not negative, got {:g}"
    checks = require(weights.isfinite() & (weights >= 0), weights, message)
    weights = moved(weights, device).to(widest(device))
    source = batch.source._replace(checks=batch.source.checks + checks)
    return replace(batch, weights=_for_each_position(batch, weights), source=source)


def _shape(values: Any) -> tuple[int, ...]:
    return tuple(getattr(values, "shape", ()))


def _is_per_position(batch: Population, shape: tuple[int, ...]) -> bool:
    """Whether an input of this shape is for each token or pixel, and not for each sample."""
    return len(batch.positions) > 1 and shape == batch.positions


def _padding(batch: Population) -> Tensor:
    return ~batch.seen.any(0)


def _for_each_position(batch: Population, values: Tensor) -> Tensor:
    """Repeat each sample's value for all its positions, unless they have their own already."""
    count = batch.positions.numel()
    if values.shape[-1] == count:
        return values
    return values.repeat_interleave(count // batch.positions[0], -1)
