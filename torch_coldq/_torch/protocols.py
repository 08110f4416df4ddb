"""How torch and its companions treat an optimizer, beyond the documented interface."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch.optim import Optimizer

from .._core.arrays import fetch
from .private import private, require_use

# GradScaler sets these attributes on an optimizer before its step, and deletes them afterwards.
_FROM_SCALER = ("found_inf", "grad_scale")


class Scaling(NamedTuple):
    """What a GradScaler says of this step's gradients."""

    overflow: bool
    scale: float | None  # It is None if the user has called `unscale_` already.


class ScalerAware:
    """Has GradScaler call even a step that it would skip, so that the step can drop its batch."""

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # Lightning reads the same attribute, and would then refuse to clip gradients. Only the
        # calling frame tells the two apart.
        caller = sys._getframe(1)
        if caller.f_globals.get("__name__") != private(torch, "amp.grad_scaler").__name__:
            return False
        require_use(caller.f_code, *_FROM_SCALER)
        return True

    @contextmanager
    def _scaling(self) -> Iterator[Scaling | None]:
        """A block around the step. It yields None unless a GradScaler called the step."""
        overflow, scale = (vars(self).get(name) for name in _FROM_SCALER)
        try:
            if overflow is None:
                yield None
            else:
                given = [overflow] if scale is None else [overflow, scale]
                numbers = fetch([torch.as_tensor(number) for number in given])
                yield Scaling(bool(numbers[0].any()), None if scale is None else numbers[1].item())
        except BaseException:
            for name in _FROM_SCALER:  # GradScaler does not delete them after an error.
                vars(self).pop(name, None)
            raise


def step_inside(base: Optimizer) -> None:
    """Step `base` without the global step hooks, which already run around the outer step."""
    module = sys.modules[Optimizer.__module__]
    hook_dicts = [private(module, f"_global_optimizer_{when}_hooks") for when in ("pre", "post")]
    if not any(hook_dicts):
        base.step()
        return
    copies = [dict(hooks) for hooks in hook_dicts]
    try:
        for hooks in hook_dicts:
            hooks.clear()
        base.step()
    finally:
        for hooks, copy in zip(hook_dicts, copies, strict=True):
            hooks.update(copy)


def checkpoint_hooks(optimizer: Optimizer) -> dict[str, Any]:
    """The attributes that hold the optimizer's hooks for saving and loading, if it has them."""
    found = {}
    for kind in (
        "state_dict_pre",
        "state_dict_post",
        "load_state_dict_pre",
        "load_state_dict_post",
    ):
        name = f"_optimizer_{kind}_hooks"
        require_use(getattr(Optimizer, f"register_{kind}_hook").__code__, name)
        if name in vars(optimizer):
            found[name] = vars(optimizer)[name]
    return found


def refuse_private_training(params: list[torch.Tensor]) -> None:
    """Raise under Opacus, which marks the parameters whose per-sample gradients it clips."""
    if any(hasattr(param, "grad_sample") for param in params):
        raise ValueError(
            "constraints cannot be used with Opacus: their values and prices would be computed "
            "from private data without clipping or noise, which voids the privacy guarantee"
        )


def is_from_torch(optimizer: Optimizer) -> bool:
    return type(optimizer).__module__.startswith("torch.optim.")
