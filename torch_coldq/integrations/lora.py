"""Limits for a causal language model with a PEFT adapter, such as LoRA.

The reference is the same model with its adapter switched off, so there is no second copy. Dropout
is off for both, as it will be in use. A batch is a tensor of token ids, or a dict with "input_ids"
and perhaps "attention_mask", "position_ids" and "labels". A label of −100 does not count.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from .._batch import evaluating, precise
from .._checks import check_number
from ..budgets import kl_divergence
from ..constraint import Constraint

__all__ = ["drift", "forgetting"]

_Tokens = Tensor | Mapping[str, Any]
_IGNORED = -100


def forgetting(model: Any, batch: _Tokens, *, bound: float) -> Constraint:
    """The loss on this text is at most `bound` above the base model's, in nats for each token.

    Both are taken on the same tokens, which cancels most of the noise.
    """
    tuned, base, targets = _next_tokens(model, batch)
    losses = [cross_entropy(precise(logits), targets, reduction="sum") for logits in (tuned, base)]
    return Constraint(
        (losses[0] - losses[1]) / max(len(targets), 1),
        upper=check_number("bound", bound, zero=True),
        sampled=True,
        weight=len(targets),
    )


def drift(model: Any, batch: _Tokens, *, bound: float) -> Constraint:
    """KL(base model ‖ model) on this text is at most `bound`, in nats for each token."""
    tuned, base, _ = _next_tokens(model, batch)
    return kl_divergence(tuned, base, bound=bound)


def _next_tokens(model: Any, batch: _Tokens) -> tuple[Tensor, Tensor, Tensor]:
    """The logits with and without the adapter, and the true tokens, wherever they count."""
    if not hasattr(model, "disable_adapter"):
        raise TypeError(
            f"expected a PEFT model, got {type(model).__name__}. Without an adapter, keep a frozen "
            "copy, and give both models' logits to budgets.kl_divergence"
        )
    batch = {"input_ids": batch} if isinstance(batch, Tensor) else batch
    device, keys = next(model.parameters()).device, ("input_ids", "attention_mask", "position_ids")
    inputs = {k: torch.as_tensor(batch[k], device=device) for k in keys if batch.get(k) is not None}
    labels = batch.get("labels")
    targets = torch.as_tensor(inputs["input_ids"] if labels is None else labels, device=device)[
        :, 1:
    ]
    counted = targets != _IGNORED
    if (mask := inputs.get("attention_mask")) is not None:
        counted &= (mask[:, 1:] != 0) & (mask[:, :-1] != 0)

    def logits() -> Tensor:
        return model(**inputs, use_cache=False).logits[:, :-1][counted]

    # Evaluation mode also ends activation checkpointing, so it is used only against dropout.
    with evaluating(model if any(map(_drops, model.modules())) else nn.Module()):
        with torch.no_grad(), model.disable_adapter():
            base = logits()
        torch.clear_autocast_cache()  # what was cast just now has no graph
        return logits(), base, targets[counted]


def _drops(module: nn.Module) -> bool:
    rates = [v for key, v in vars(module).items() if "drop" in key and isinstance(v, float)]
    return any(rates) or (isinstance(module, nn.Dropout) and module.p > 0)
