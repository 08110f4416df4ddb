"""Standing in for a base optimizer, or for several, in everything but the step."""

from collections import ChainMap
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._core.deepspeed import REFUSAL
from ..._torch.protocols import checkpoint_hooks, step_inside
from ..._torch.weights import Group
from ...solvers import AutogradSolver
from .._solving.round import Round
from . import undo
from .optimizer import RoundOptimizer, check_group


def _shared(name: str) -> Any:
    """The base's attribute, looked up each time: loading a state dict replaces it."""
    return property(
        lambda self: getattr(self._base, name), lambda self, value: setattr(self._base, name, value)
    )


class Wrapper(RoundOptimizer):
    param_groups = _shared("param_groups")
    state = _shared("state")
    defaults = _shared("defaults")
    _base: Optimizer

    def __getattr__(self, name: str) -> Any:
        """The base's own methods, such as a schedule-free optimizer's `train` and `eval`."""
        if name.startswith("_") or not hasattr(self._base, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._base, name)

    def zero_grad(self, *arguments: Any, **options: Any) -> None:
        self._base.zero_grad(*arguments, **options)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        check_group(param_group)
        self._base.add_param_group(param_group)

    def _adopt(self, params: Any, defaults: dict[str, Any]) -> None:
        for group in self.param_groups:
            check_group(group)
        # The base saves and loads, so it runs those hooks. The step's hooks are this object's own.
        self.__setstate__(checkpoint_hooks(self._base))

    def _snapshot(self, round: Round) -> undo.Undo:
        # Once its input is checked, a linear solve after one of torch's own optimizers cannot
        # fail. That usual step is spared the copies.
        bases = self._bases()
        if round.t > 1 and not round.curved and type(self._solver) is AutogradSolver:
            bases = [b for b in bases if not type(b).__module__.startswith("torch.optim.")]
        return undo.keep_state(bases)

    def _idle(self) -> None:
        step_inside(self._base)

    def _step_base(self, round: Round) -> None:
        """Once, even if the round is solved again after an interrupt."""
        try:
            if not round.stepped:
                step_inside(self._base)
            round.stepped = True
        except Exception as error:
            if "closure" in str(error).lower() or "'NoneType' object is not callable" in str(error):
                raise TypeError(
                    f"{self._mover} seems to need a closure, and a wrapped optimizer is given "
                    "none. For sharpness-aware training, wrap the inner optimizer: move the "
                    "weights up yourself, call constrain() and backward() there, move them back, "
                    "and call step()"
                ) from error
            raise

    def _bases(self) -> list[Optimizer]:
        return members(self._base)

    def _torch_state_dict(self) -> dict[str, Any]:
        return self._base.state_dict()

    def _load_torch_state_dict(self, state_dict: dict[str, Any]) -> list[Group]:
        self._base.load_state_dict(state_dict)
        return self.param_groups


class Joined(Optimizer):
    """Optimizers over separate weights, such as Muon and AdamW, seen as one."""

    def __init__(self, members: Sequence[Optimizer]) -> None:
        self.members, self.defaults = list(members), dict(members[0].defaults)
        held = [{p for group in m.param_groups for p in group["params"]} for m in members]
        if sum(map(len, held)) > len(set[Tensor]().union(*held)):
            raise ValueError("wrap's optimizers share a parameter, which would be stepped twice")
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {"members": self.members, "defaults": self.defaults}

    @property
    def param_groups(self) -> list[Group]:  # type: ignore[override]
        return [group for member in self.members for group in member.param_groups]

    @property
    def state(self) -> ChainMap[Tensor, Any]:  # type: ignore[override]
        return ChainMap(*(dict(member.state) for member in self.members))

    def step(self) -> None:  # type: ignore[override]
        for member in self.members:
            member.step()

    def add_param_group(self, param_group: Group) -> None:
        raise TypeError("add the group to one of the wrapped optimizers, not to the wrapper")

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        groups, state = state_dict["param_groups"], state_dict["state"]
        if [len(g["params"]) for g in groups] != [len(g["params"]) for g in self.param_groups]:
            raise ValueError("the state dict's groups differ in size from the optimizers'")
        for member in self.members:
            own, groups = groups[: len(member.param_groups)], groups[len(member.param_groups) :]
            kept = {key: state[key] for group in own for key in group["params"] if key in state}
            member.load_state_dict({"state": kept, "param_groups": own})


def members(base: Optimizer) -> list[Optimizer]:
    return base.members if isinstance(base, Joined) else [base]


def as_base(given: Any) -> tuple[Optimizer, str]:
    """What `wrap` was given as one optimizer, and its name."""
    members = list(given) if isinstance(given, list | tuple) and given else [given]
    for member in members:
        kind = type(member).__name__
        if not isinstance(member, Optimizer):
            if type(member).__module__.startswith("deepspeed"):
                raise TypeError(REFUSAL)
            raise TypeError(f"wrap takes a torch.optim.Optimizer or a list of them, got {kind}")
        if isinstance(member, RoundOptimizer | torch.optim.LBFGS):
            raise TypeError(f"{kind} cannot be wrapped: use SGD, Adam or the like")
    name = ", ".join(type(member).__name__ for member in members)
    return members[0] if len(members) == 1 else Joined(members), name
