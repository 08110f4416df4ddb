"""How torch and its companions treat an optimizer, beyond the documented interface."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from .._core.arrays import fetch


class Scaling(NamedTuple):
    """What a GradScaler says of this step's gradients."""

    overflow: bool
    scale: float | None  # None if the user has had them unscaled already


class ScalerAware:
    """Has GradScaler call even a step that it would skip, so that the step can drop its batch."""

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # Lightning reads the same attribute, and would then refuse to clip gradients. Nothing but
        # the caller tells the two apart.
        return sys._getframe(1).f_globals.get("__name__") == "torch.amp.grad_scaler"

    @contextmanager
    def _scaling(self) -> Iterator[Scaling | None]:
        # GradScaler sets these two before the call, and deletes them only if it returns.
        overflow, scale = (vars(self).get(name) for name in ("found_inf", "grad_scale"))
        try:
            if overflow is None:
                yield None
            else:
                found, *scales = fetch(
                    [torch.as_tensor(n) for n in (overflow, scale) if n is not None]
                )
                yield Scaling(bool(found.any()), scales[0].item() if scales else None)
        except BaseException:
            for name in ("found_inf", "grad_scale"):
                vars(self).pop(name, None)
            raise


def step_inside(base: Optimizer) -> None:
    """A step within another optimizer's, for which the global hooks are running already."""
    tables: list[dict[int, Any]] = [_global_optimizer_pre_hooks, _global_optimizer_post_hooks]
    if not any(tables):
        base.step()
        return
    kept = [dict(table) for table in tables]
    try:
        for table in tables:
            table.clear()
        base.step()
    finally:
        for table, hooks in zip(tables, kept, strict=True):
            table.update(hooks)


def checkpoint_hooks(optimizer: Optimizer) -> dict[str, Any]:
    """The attributes that hold its hooks for saving and loading."""
    endings = ("_state_dict_pre_hooks", "_state_dict_post_hooks")
    return {name: hooks for name, hooks in vars(optimizer).items() if name.endswith(endings)}


def refuse_private_training(params: list[torch.Tensor]) -> None:
    """Opacus marks the parameters whose per-sample gradients it clips."""
    if any(hasattr(param, "grad_sample") for param in params):
        raise ValueError(
            "constraints cannot be used with Opacus: their values and prices would be computed "
            "from private data without clipping or noise, which voids the privacy guarantee"
        )
