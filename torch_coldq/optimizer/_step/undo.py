"""Snapshots that make a step or a load all or nothing. Each returns a function that restores it."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ..._torch.weights import Weights, copy_weights, write_weights

Undo = Callable[[], None]


def keep_weights(weights: Weights) -> Undo:
    return partial(write_weights, weights.params, copy_weights(weights.params))


def keep_state(bases: list[Optimizer]) -> Undo:
    """Copy these optimizers' state and groups, which their step writes into."""
    tables: list[Any] = []
    for base in bases:
        tables.append((base.state, {param: _copy(entry) for param, entry in base.state.items()}))
        tables += [(group, dict(group)) for group in base.param_groups]

    def undo() -> None:
        for table, kept in tables:
            table.clear()
            table.update(kept)

    return undo


def keep_attributes(*holders: object) -> Undo:
    """Remember these objects' attributes. A load replaces them, so they need no copies."""
    pairs = [(vars(holder), dict(vars(holder))) for holder in holders]

    def undo() -> None:
        for attributes, kept in pairs:
            attributes.update(kept)

    return undo


def _copy(state: Any) -> Any:
    if type(state) is dict:
        return {key: _copy(value) for key, value in state.items()}
    return state.clone() if isinstance(state, Tensor) else copy.deepcopy(state)
