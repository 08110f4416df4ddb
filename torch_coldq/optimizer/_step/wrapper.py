"""Letting a base optimizer take the gradient step, and standing in for it in all else."""

from collections import ChainMap
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._core.arrays import tightening
from ..._core.deepspeed import REFUSAL
from ..._torch.protocols import checkpoint_hooks, is_from_torch, step_inside
from ..._torch.weights import Group
from ...domains import Domain
from ...solvers import AutogradSolver
from ...solvers._problem import Solution
from .._solving.correction import correct
from .._solving.integral import Integral
from .._solving.linearisation import Linearisation
from .._solving.metric import is_adaptive, is_known
from .._solving.round import Outcome, Round
from . import undo
from .optimizer import RoundOptimizer, check_group


def _from_base(name: str) -> Any:
    """A property for the base's attribute. It is looked up each time, since a load replaces it."""
    return property(
        lambda self: getattr(self._base, name), lambda self, value: setattr(self._base, name, value)
    )


class Wrapper(RoundOptimizer):
    """An optimizer that shares its base's groups and state, and corrects the base's steps."""

    param_groups = _from_base("param_groups")
    state = _from_base("state")
    defaults = _from_base("defaults")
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

    def _base_step_only(self, round: Round) -> Outcome:
        """The round when there is no exact constraint and no domain."""
        self._step_base(round)
        empty = round.linear.values
        return Outcome(Solution(None, empty, empty), empty, extra=self._history.extra)

    def _corrected_step(self, round: Round, queues: np.ndarray) -> Outcome:
        """The base's step, and then P_{t+1} with these queues, in the base's metric."""
        linear = round.linear
        integral = Integral.read(self._history.extra.get("integral", {}), linear)
        with round.priced(integral.prices):
            self._step_base(round)
        start_pricing = self._better_priced(round)
        bounds = queues.copy()
        for name in start_pricing:
            bounds[:, linear.spans[name]] = 0
        outcome = correct(self._base, round, bounds, round.last_multipliers - integral.prices)
        outcome.queues = queues
        outcome.start_pricing = start_pricing
        if is_adaptive(self._base) and not round.curved:
            outcome.extra["integral"] = integral.advance(linear, outcome.solution)
        outcome.solution.multipliers = outcome.solution.multipliers + integral.prices
        if not is_known(self._base):
            name = f"{self._base_name} together" if len(self._bases()) > 1 else self._base_name
            outcome.warnings["metric"] = (
                f"under {name}, exact constraints and domains are enforced by Euclidean "
                "corrections, and training may not settle at the constrained optimum. Wrap a "
                "single SGD, Adam, AdamW, RMSprop or Adagrad, with parameter groups if their "
                "settings differ"
            )
        return outcome

    def _better_priced(self, round: Round) -> list[str]:
        """The exact constraints that are to be priced, as sampled ones are, and not corrected.

        A correction trusts the tangent, and pushes as hard as that calls for. That overshoots a
        limit which starts far off, and misjudges a figure that is measured or straight-through.
        """
        pace = self._pricer.pace
        if pace.at_once or not self._pricer.second_pass or type(self._solver) is not AutogradSolver:
            return []
        names = []
        for name, mean in round.linear.means.items():
            track = self._history.tracks.get(name)
            if track is None or tightening(track.limits, mean.spec.limits).any():
                unsuited = pace.is_far(round.steps_away(name))
            else:
                unsuited = round.domain is None and track.ignored_its_first_correction(mean)
            if unsuited or not mean.spec.smooth:
                names.append(name)
        return names

    def _step_base(self, round: Round) -> None:
        """Step the base only once, even if the round is solved again after an interrupt."""
        try:
            if not round.base_has_stepped:
                step_inside(self._base)
            round.base_has_stepped = True
        except Exception as error:
            if "closure" in str(error).lower() or "'NoneType' object is not callable" in str(error):
                raise TypeError(
                    f"{self._base_name} seems to need a closure, and a wrapped optimizer is given "
                    "none. For sharpness-aware training, wrap the inner optimizer: move the "
                    "weights up yourself, call constrain() and backward() there, move them back, "
                    "and call step()"
                ) from error
            raise

    def _init_torch_optimizer(self, params: Any, defaults: dict[str, Any]) -> None:
        for group in self.param_groups:
            check_group(group)
        # The base saves and loads, so it runs those hooks. The step's hooks are this object's own.
        self.__setstate__(checkpoint_hooks(self._base))

    def _needs_point(self, linear: Linearisation, domain: Domain | None) -> bool:
        return bool(linear.means) or domain is not None

    def _bases(self) -> list[Optimizer]:
        return self._base.members if isinstance(self._base, Joined) else [self._base]

    def _keep_base_state(self, round: Round) -> undo.Undo:
        # Once its input is checked, a linear solve after one of torch's own optimizers cannot
        # fail. So that usual step takes no copy of the state.
        bases = self._bases()
        if round.t > 1 and not round.curved and type(self._solver) is AutogradSolver:
            bases = [base for base in bases if not is_from_torch(base)]
        return undo.keep_state(bases)

    def _create_state(self) -> None:
        step_inside(self._base)

    def _torch_state_dict(self) -> dict[str, Any]:
        return self._base.state_dict()

    def _load_torch_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._base.load_state_dict(state_dict)


class Joined(Optimizer):
    """Optimizers over separate weights, such as Muon and AdamW, seen as one."""

    def __init__(self, members: Sequence[Optimizer]) -> None:
        self.members = list(members)
        self.defaults = dict(members[0].defaults)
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
            count = len(member.param_groups)
            own, groups = groups[:count], groups[count:]
            kept = {key: state[key] for group in own for key in group["params"] if key in state}
            member.load_state_dict({"state": kept, "param_groups": own})


def as_base(given: Any) -> tuple[Optimizer, str]:
    """The optimizer or optimizers that `wrap` was given, as a single one, and its name."""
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
