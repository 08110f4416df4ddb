"""Algorithm 1 with a torch optimizer taking the gradient step."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ._base import RoundOptimizer, _check_group
from ._checks import ConstraintWarning
from ._observe.metric import base_metric, is_known
from ._round import Outcome, Round
from .optimizer import COLDQOptimizer
from .solvers import AutogradSolver
from .solvers._problem import Solution

# The longest correction, in the base's metric, as a multiple of a step that moves every weight by
# lr (or of the base's own step, if that is longer). It keeps an impossible limit from wrecking
# the model.
_CAP = 3.0


def _shared(name: str) -> Any:
    """The base's attribute, looked up each time: loading a state dict replaces it."""
    return property(
        lambda self: getattr(self._base, name), lambda self, value: setattr(self._base, name, value)
    )


class WrappedOptimizer(COLDQOptimizer):
    param_groups = _shared("param_groups")
    state = _shared("state")
    defaults = _shared("defaults")

    def __init__(self, base: Optimizer, **options: Any) -> None:
        if not isinstance(base, Optimizer):
            raise TypeError(f"wrap takes a torch.optim.Optimizer, got {type(base).__name__}")
        if isinstance(base, RoundOptimizer | torch.optim.LBFGS):
            raise TypeError(f"{type(base).__name__} cannot be wrapped: use SGD, Adam or the like")
        if options.keys() & {"lr", "power"}:
            raise TypeError("wrap takes no lr or power: set them on the optimizer or its scheduler")
        self._base = base
        super().__init__([], **options)
        self._algorithm = f"COLDQOptimizer.wrap({type(base).__name__})"
        if not is_known(base):
            warnings.warn(
                f"the metric of {type(base).__name__} is not known, so corrections are Euclidean, "
                "and training may not settle at the constrained optimum. SGD, Adam, AdamW, "
                "RMSprop and Adagrad are known",
                ConstraintWarning,
                stacklevel=3,
            )

    def _adopt(self, params: Any, defaults: dict[str, Any]) -> None:
        for group in self.param_groups:
            _check_group(group)
        # The base saves and loads, so it runs those hooks. The step's hooks are this object's own.
        endings = ("_state_dict_pre_hooks", "_state_dict_post_hooks")
        self.__setstate__({k: v for k, v in vars(self._base).items() if k.endswith(endings)})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        _check_group(param_group)
        self._base.add_param_group(param_group)

    def _play(self, round: Round) -> Outcome:
        weights = round.weights
        self._base.step()
        step = weights.read().sub_(round.start)
        with round.ranks.together():
            weights.check_fits(step, f"{type(self._base).__name__}'s step")
        queues, guess = self._next_queues(round), self._ledger.multipliers(round.model)
        if not round.samples and round.domain is None:
            return Outcome(Solution(None, guess, round.model.values), queues)

        z = weights.read() if round.curved else None  # trial points are about to replace it
        metric, unit = base_metric(self._base, weights, round.ranks)
        solution = round.solve(self._solver, step, metric, queues, guess)
        unmet = round.unmet(solution, queues)
        if solution.multipliers.any() and solution.squared_length > _CAP**2 * unit:
            if _shorten(solution, weights.read() if z is None else z, metric, unit, round):
                unmet = solution.multipliers != 0
        return Outcome(solution, queues, unmet)

    def _snapshot(self, round: Round) -> Callable[[], None]:
        # Once its input is checked, a linear solve after a proven base cannot fail. That usual
        # step is spared the copies.
        base = self._base
        if (
            round.t > 1
            and is_known(base)
            and not round.curved
            and type(self._solver) is AutogradSolver
        ):
            return lambda: None
        restore_tracker = super()._snapshot(round)
        state = {param: copy.deepcopy(entry) for param, entry in base.state.items()}

        def restore() -> None:
            restore_tracker()
            base.state.clear()
            base.state.update(state)

        return restore

    def _idle(self) -> None:
        self._base.step()

    def _torch_state_dict(self) -> dict[str, Any]:
        return self._base.state_dict()

    def _load_torch_state_dict(self, state_dict: dict[str, Any]) -> list[dict[str, Any]]:
        self._base.load_state_dict(state_dict)
        return self.param_groups


def _shorten(solution: Solution, z: Tensor, metric: Tensor, unit: float, round: Round) -> bool:
    """Cap the solution's distance from the base's own step. Returns whether it was too long."""
    assert solution.point is not None
    inverse = metric.reciprocal().nan_to_num_(posinf=0)

    def squared(vector: Tensor) -> float:
        return float(round.ranks.over_shards(vector.square_().mul_(inverse).sum()))

    z = round.project(z, metric)
    allowed = _CAP**2 * max(unit, squared(z - round.start))
    length = squared(solution.point - z)
    if length <= allowed:
        return False
    share = (allowed / length) ** 0.5
    solution.point = round.project(z.lerp_(solution.point, share), metric)
    solution.multipliers = share * solution.multipliers
    return True
