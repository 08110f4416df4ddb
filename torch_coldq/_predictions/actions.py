"""A ready-made constraint as a table: what each action would add to its sums, for each sample."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._core.arrays import to_host
from ..constraint import _Source


class Table(NamedTuple):
    """A sample has one decision among its classes, or a decision of no or yes for each label."""

    effects: np.ndarray  # (samples, decisions, actions, rows)
    weights: np.ndarray  # (samples, rows)
    everyone: bool = False  # Every sample has a weight of 1, in this batch and in any other.


def action_table(source: _Source, shape: tuple[int, ...]) -> Table | None:
    """The table of shape (samples, decisions, actions), or None if the constraint has no such."""
    actions, samples, (count, decisions, choices) = source.actions, source.samples, shape
    if actions is None or samples is None or samples.among.shape[-1] != count:
        return None
    width = source.size // count
    if (decisions, choices) != ((width, 2) if source.axis is None else (1, width)):
        return None

    # For each class, mark the decision that it belongs to, and the action that predicts it.
    numbers = [int(name.split()[-1]) for name in actions.classes or ()]
    numbers = numbers or [0 if actions.multilabel else 1]
    says_yes = np.zeros((decisions, choices, len(numbers)))
    place = (numbers, 1) if actions.multilabel else (0, numbers)
    says_yes[(*place, range(len(numbers)))] = 1
    says_no = says_yes.sum(1, keepdims=True) - says_yes

    def by_sample(values: Tensor | float) -> np.ndarray:
        """Of shape (samples, classes, kinds of outcome)."""
        array = to_host(values) if isinstance(values, Tensor) else np.full((1, count), values)
        return array.reshape(len(array), -1, count).transpose(2, 0, 1)

    outcomes = says_yes[..., None] * by_sample(actions.if_yes)[:, None, None]
    outcomes = outcomes + says_no[..., None] * by_sample(actions.if_no)[:, None, None]
    if actions.summed:
        outcomes = outcomes.sum(3, keepdims=True)
    groups = samples.among.shape[-2]
    weights = by_sample(samples.among).reshape(count, len(samples.among), -1, groups)
    if samples.weights is not None:
        weights = weights * to_host(samples.weights)[:, None, None, None]
    effects = outcomes[..., None] * weights[:, None, None]
    return Table(
        effects=effects.reshape(*shape, -1),
        weights=np.broadcast_to(weights, effects[:, 0, 0].shape).reshape(count, -1),
        everyone=actions.everyone and samples.members is None and samples.weights is None,
    )
