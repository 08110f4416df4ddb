"""A limit on a policy's rollouts, as the user states it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

PER_TOKEN = "entropy", "kl"  # These figures are means over tokens, and have a gradient.


@dataclass(frozen=True)
class Limit:
    """lower ≤ the mean of a figure ≤ upper, over the rollouts of `GRPOTrainer` or `RLOOTrainer`.

    Args:
        figure: "length" counts the tokens that the model wrote in a rollout. "entropy" and "kl",
            which is KL(model ‖ reference), are in nats for each of those tokens. A function is
            called as TRL's reward functions are. It may be a coroutine, and may return None for
            the rollouts that it does not score.
        lower, upper: Numbers. With `by`, either may be a dict by that column's values, which
            leaves the values that it does not list without that limit.
        by: A column of the dataset. The limit then holds for each of its values.
        share: The function answers yes or no, so an evaluation can judge it by its counts.

    Example:
        >>> short = Limit("length", upper={"easy": 50, "hard": 400}, by="level")
    """

    figure: str | Callable[..., Any]
    lower: float | Mapping[Any, float] | None = None
    upper: float | Mapping[Any, float] | None = None
    _: KW_ONLY
    by: str | None = None
    share: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.figure, torch.nn.Module):
            raise TypeError("figure cannot be a model: give a function that runs it on the texts")
        if not callable(self.figure) and self.figure not in ("length", *PER_TOKEN):
            raise ValueError(
                f'figure must be "length", "entropy", "kl" or a function, got {self.figure!r}'
            )
        if self.share and not callable(self.figure):
            raise ValueError(f"share is for a function that answers yes or no, not {self.figure!r}")
        if not (self.by is None or isinstance(self.by, str)):
            raise TypeError(f"by must be the name of one column, got {self.by!r}")
        if self.by is None and self._listed:
            raise ValueError("a dict of limits needs by=, the column whose values are its keys")
        numbers: list[Any] = []
        for side in (self.lower, self.upper):
            if side is not None:
                numbers += side.values() if isinstance(side, Mapping) else [side]
        if not numbers:
            raise ValueError("it has no limit: give lower, upper or both")
        for number in numbers:
            if not isinstance(number, Real) or math.isnan(number):
                raise TypeError(f"a limit must be a number, or a dict of them, got {number!r}")
        for lower, upper in zip(*self._bounds(self._listed or [None]), strict=True):
            if lower > upper:
                raise ValueError(f"lower ({lower}) is above upper ({upper})")

    @property
    def _listed(self) -> list[Any]:
        """The values of the column `by` that its dicts name."""
        sides = (side for side in (self.lower, self.upper) if isinstance(side, Mapping))
        return list(dict.fromkeys(key for side in sides for key in side))

    @property
    def _is_for_all(self) -> bool:
        """Whether it limits every value of the column `by`, and not only those that are listed."""
        return isinstance(self.lower, Real) or isinstance(self.upper, Real)

    def _bounds(self, categories: Sequence[Any]) -> tuple[list[float], list[float]]:
        """The lower and the upper limit for each of these values of the column `by`."""

        def spread(side: float | Mapping[Any, float] | None, unlimited: float) -> list[float]:
            if isinstance(side, Mapping):
                return [float(side.get(category, unlimited)) for category in categories]
            return [float(unlimited if side is None else side)] * len(categories)

        return spread(self.lower, -math.inf), spread(self.upper, math.inf)


class EntryBounds(NamedTuple):
    """A limit's bounds and groups for one batch of rollouts, as `policy_mean` takes them."""

    lower: list[float]
    upper: list[float]
    members: Tensor | None = None
    categories: list[Any] | None = None


def find_categories(name: str, limit: Limit, datasets: Sequence[Any]) -> list[Any]:
    """The values of the column `by` that have an entry each. Without `by`, there is one entry."""
    if limit.by is None:
        return [None]
    # A stream has no `unique`, since it cannot be read ahead.
    readable = [hasattr(data, "unique") and limit.by in data.column_names for data in datasets]
    if not (datasets and all(readable)):
        if limit._is_for_all:
            raise ValueError(
                f"limit {name!r}: the values of {limit.by!r} are not known, since a dataset lacks "
                "that column or is a stream. For a stream, give the limits as a dict by value"
            )
        return limit._listed
    values = sorted({value for data in datasets for value in data.unique(limit.by)}, key=str)
    for key in limit._listed:
        if key not in values:
            raise ValueError(
                f"limit {name!r} lists {key!r}, but the column {limit.by!r} has only {values[:20]}"
            )
    return values if limit._is_for_all else limit._listed


def make_entries(name: str, limit: Limit, categories: list[Any], values: list[Any]) -> EntryBounds:
    """The entries for rollouts whose prompts have these `values` in the column `by`."""
    lower, upper = limit._bounds(categories)
    if limit.by is None:
        return EntryBounds(lower, upper)
    unknown = [value for value in values if value not in categories]
    if unknown and limit._is_for_all:
        raise ValueError(
            f"limit {name!r} has no entry for {unknown[0]!r}, which the trainer's own datasets do "
            f"not have in the column {limit.by!r}. Leave those rows out, or give the limits as "
            "a dict by value"
        )
    members = [[value == category for category in categories] for value in values]
    return EntryBounds(lower, upper, torch.tensor(members, device="cpu"), categories)
