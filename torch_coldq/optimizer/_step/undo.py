"""What makes a step or a load all or nothing: copies to go back to, and holding Ctrl-C."""

import copy
import signal
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._core.signals import holding
from ..._torch.weights import Weights, local

Undo = Callable[[], None]


def keep_weights(weights: Weights) -> Undo:
    """Each copy is on its weight's own device, in its own dtype."""
    params = weights.params if weights.mesh is None else list(map(local, weights.params))
    copies = [param.clone() for param in params]

    def undo() -> None:
        for param, kept in zip(params, copies, strict=True):
            param.copy_(kept)
        torch.clear_autocast_cache()

    return undo


def keep_state(bases: list[Optimizer]) -> Undo:
    """Before they step, which writes into their state."""
    tables: list[Any] = [
        (base.state, {p: _copy(entry) for p, entry in base.state.items()}) for base in bases
    ]
    tables += [(group, dict(group)) for base in bases for group in base.param_groups]

    def undo() -> None:
        for table, kept in tables:
            table.clear()
            table.update(kept)

    return undo


def keep_attributes(*holders: object) -> Undo:
    """Before a load, which replaces what they hold and does not write into it."""
    pairs = [(vars(holder), dict(vars(holder))) for holder in holders]

    def undo() -> None:
        for attributes, kept in pairs:
            attributes.update(kept)

    return undo


def holding_interrupts() -> AbstractContextManager[None]:
    """Ctrl-C takes effect when the block ends."""
    return holding([signal.SIGINT])


def _copy(state: Any) -> Any:
    if type(state) is dict:
        return {key: _copy(value) for key, value in state.items()}
    return state.clone() if isinstance(state, Tensor) else copy.deepcopy(state)
