"""Limits for a model with a PEFT adapter, against the same model with its adapter switched off.

They take what `Anchor`'s methods do, and keep no copy at all. Where switching the adapter off does
not give the base model back, they refuse: use an `Anchor` there.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from .._predictions.batch import evaluating
from ..anchor import _limits as limits
from ..anchor._inputs import Tokens
from ..anchor._modes import other_weights, unwrapped
from ..constraint import Constraint

__all__ = ["drift", "forgetting"]

# PEFT's settings that rewrite the base weights when the adapter is made.
_REWRITING_INITS = "pissa", "olora", "corda", "astra", "loftq", "lora_ga"
_REWRITING_VARIANTS = ("kasa_config",)
_ANCHOR = "Use torch_coldq.Anchor(model), or the trainer's anchor, as the reference"


def forgetting(model: Any, batch: Tokens, *, bound: float, subset: int | None = None) -> Constraint:
    """The loss on this text is at most `bound` above the base model's, in nats for each token.

    Both are taken on the same tokens, which cancels most of the noise.
    """
    model = _checked(model)
    return limits.forgetting(model, partial(_base, model), batch, bound, subset)


def drift(model: Any, batch: Tokens, *, bound: float, subset: int | None = None) -> Constraint:
    """KL(base model ‖ model) on this text is at most `bound`, in nats for each token."""
    model = _checked(model)
    return limits.drift(model, partial(_base, model), batch, bound, subset)


def _base(model: Any, function: Callable[[Any], Any]) -> Any:
    wanted = [(param, param.requires_grad) for param in model.parameters()]
    try:
        with other_weights(), evaluating(model), model.disable_adapter():
            return function(model)
    finally:
        for param, flag in wanted:  # PEFT thaws the whole adapter on leaving
            param.requires_grad_(flag)


def _checked(model: Any) -> Any:
    if not hasattr(model := unwrapped(model), "disable_adapter"):
        raise TypeError(f"expected a PEFT model, got {type(model).__name__}. {_ANCHOR}")
    if cause := next(_changes_to_the_base(model), None):
        raise ValueError(f"without its adapter this is not the base model: {cause}. {_ANCHOR}")
    return model


def _changes_to_the_base(model: Any) -> Iterator[str]:
    for config in model.peft_config.values():
        if (
            str(init := getattr(config, "init_lora_weights", ""))
            .lower()
            .startswith(_REWRITING_INITS)
        ):
            yield f"init_lora_weights={init!r} rewrites the base weights"
        for variant in _REWRITING_VARIANTS:
            if getattr(config, variant, None):
                yield f"{variant} rewrites the base weights"
        if getattr(config, "bias", "none") != "none":
            yield f"bias={config.bias!r} trains the base's own biases"
    for name, param in model.named_parameters():
        if param.requires_grad and not model.peft_config.keys() & name.split("."):
            yield f"{name} is trained too"
    for name, module in model.named_modules():
        if vars(module).get("merged_adapters"):
            yield "the adapter is merged into it"
        if module.training and vars(module).get("track_running_stats"):
            if not model.peft_config.keys() & name.split("."):
                yield f"the statistics of {name} move in training"
