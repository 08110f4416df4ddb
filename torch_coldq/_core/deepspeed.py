"""Refusing DeepSpeed, under which the limits would silently have no effect.

Its engine takes the gradients for itself, and has the optimizer step flat copies of the weights.
"""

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
    """Raise if DeepSpeed trains these weights. This is slow once DeepSpeed has been imported."""
    weights = set(params)
    refuse_zero_shards(weights)
    if _has_engine(weights):
        gc.collect()  # An engine that is no longer used lingers in a reference cycle.
        if _has_engine(weights):
            raise ValueError(REFUSAL)


def refuse_zero_shards(params: Iterable[Tensor]) -> None:
    """Raise if ZeRO's third stage has sharded these weights. This is always quick."""
    if any(hasattr(param, "ds_id") for param in params):
        raise ValueError(REFUSAL)


def _has_engine(weights: set[Tensor]) -> bool:
    """Whether a DeepSpeed engine trains any of these weights.

    Only ZeRO's third stage marks the weights, so the engine is sought among all live objects. An
    engine around another model, such as a teacher, does no harm.
    """
    engine_class: Any = getattr(sys.modules.get("deepspeed"), "DeepSpeedEngine", None)
    if engine_class is None:
        return False
    # `isinstance` would read `__class__`, which runs code in proxies and lazy modules.
    engines = (item for item in gc.get_objects() if issubclass(type(item), engine_class))
    return any(weights & _trained_by(engine) for engine in engines)


def _trained_by(engine: Any) -> set[Tensor]:
    """The model's trainable weights, and the flat copies that the engine's optimizer steps."""
    groups = getattr(vars(engine).get("basic_optimizer"), "param_groups", ())
    copies = {param for group in groups for param in group["params"]}
    return copies | {param for param in engine.parameters() if param.requires_grad}
