"""Limits for a model with a PEFT adapter, against the same model with its adapter switched off.

They take what `Anchor`'s methods do, and keep no copy at all. Where switching the adapter off does
not give the base model back, they refuse: use an `Anchor` there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from .._torch.modes import evaluating, reference_pass, unwrapped
from ..anchor._batches import Tokens
from ..anchor._limits import drift_limit, forgetting_limit
from ..constraint import Constraint

__all__ = ["drift", "forgetting"]

# These values of PEFT's `init_lora_weights` rewrite the base weights when the adapter is made.
_REWRITING_INITS = "pissa", "olora", "corda", "astra", "loftq", "lora_ga"
_USE_ANCHOR = "Use torch_coldq.Anchor(model), or the trainer's anchor, as the reference"


def forgetting(model: Any, batch: Tokens, *, bound: float, subset: int | None = None) -> Constraint:
    """The loss on this text is at most `bound` above the base model's, in nats for each token.

    Both are taken on the same tokens, which cancels most of the noise.
    """
    model = _checked(model)
    return forgetting_limit(model, partial(_run_base, model), batch, bound, subset)


def drift(model: Any, batch: Tokens, *, bound: float, subset: int | None = None) -> Constraint:
    """KL(base model ‖ model) on this text is at most `bound`, in nats for each token."""
    model = _checked(model)
    return drift_limit(model, partial(_run_base, model), batch, bound, subset)


def _run_base(model: Any, function: Callable[[Any], Any]) -> Any:
    """Call the function on the model with its adapter off, in evaluation mode and with no graph."""
    flags = [(param, param.requires_grad) for param in model.parameters()]
    try:
        with reference_pass(), evaluating(model), model.disable_adapter():
            return function(model)
    finally:
        for param, flag in flags:  # PEFT unfreezes the whole adapter when it switches it back on.
            param.requires_grad_(flag)


def _checked(model: Any) -> Any:
    """The model without its wrappers, if switching its adapter off gives the base model."""
    model = unwrapped(model)
    if not hasattr(model, "disable_adapter"):
        raise TypeError(f"expected a PEFT model, got {type(model).__name__}. {_USE_ANCHOR}")
    cause = _find_change_to_base(model)
    if cause:
        raise ValueError(f"without its adapter this is not the base model: {cause}. {_USE_ANCHOR}")
    return model


def _find_change_to_base(model: Any) -> str | None:
    def is_in_adapter(name: str) -> bool:
        return any(part in model.peft_config for part in name.split("."))

    for config in model.peft_config.values():
        init = getattr(config, "init_lora_weights", "")
        if str(init).lower().startswith(_REWRITING_INITS):
            return f"init_lora_weights={init!r} rewrites the base weights"
        if getattr(config, "kasa_config", None):
            return "kasa_config rewrites the base weights"
        if getattr(config, "bias", "none") != "none":
            return f"bias={config.bias!r} trains the base's own biases"
    for name, param in model.named_parameters():
        if param.requires_grad and not is_in_adapter(name):
            return f"{name} is trained too"
    for name, module in model.named_modules():
        if vars(module).get("merged_adapters"):
            return "the adapter is merged into it"
        if module.training and vars(module).get("track_running_stats") and not is_in_adapter(name):
            return f"the statistics of {name} move in training"
    return None
