"""Refusing DeepSpeed, whose engine keeps the gradients, and steps flat copies of the weights."""

import gc
import sys
from collections.abc import Iterable
from typing import Any

from torch import Tensor

REFUSAL = (
    "DeepSpeed is not supported: its engine keeps the weights and gradients where the limits "
    "cannot act on them. Shard the model with FSDP2 (torch.distributed.fsdp.fully_shard) instead"
)


def refuse_deepspeed(params: Iterable[Tensor]) -> None:
    """Raise if an engine trains these weights. It is slow once DeepSpeed has been imported."""
    kind: Any = getattr(sys.modules.get("deepspeed"), "DeepSpeedEngine", None)
    if kind is None:
        return
    own = set(params)

    def is_trained() -> bool:
        # Only ZeRO's third stage marks the weights, so the engine itself has to be found.
        return any(
            own & _trained(item) for item in gc.get_objects() if issubclass(type(item), kind)
        )

    if is_trained():
        gc.collect()  # An engine that is no longer used lingers in a reference cycle.
    if any(hasattr(param, "ds_id") for param in own) or is_trained():
        raise ValueError(REFUSAL)


def _trained(engine: Any) -> set[Tensor]:
    groups = getattr(vars(engine).get("basic_optimizer"), "param_groups", ())
    copies = {param for group in groups for param in group["params"]}
    return copies | {param for param in engine.parameters() if param.requires_grad}
