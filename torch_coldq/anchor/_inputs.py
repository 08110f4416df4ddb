"""From a batch as a Hugging Face trainer makes it, to a model's inputs and what its loss counts."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._core.checks import check_count
from .._predictions.logits import IGNORED
from ._subsets import drawn

Tokens = Tensor | Mapping[str, Any]
BY_HAND = "Give the model's logits and an Anchor's to budgets.kl_divergence"

# Inputs that a model may take without naming them: the usual ones, packing's, and PEFT's.
_UNNAMED = frozenset(
    "input_ids attention_mask position_ids cu_seq_lens_q cu_seq_lens_k max_length_q max_length_k "
    "seq_idx task_ids".split()
)
_SETTINGS = frozenset(
    "labels shift_labels use_cache return_dict logits_to_keep output_attentions "
    "output_hidden_states output_router_logits".split()
)


class Batch(NamedTuple):
    inputs: dict[str, Any]  # for the model
    labels: Tensor | None  # with −100 wherever the trainer's loss does not look
    shifted: bool  # a causal model's label for each position is the next token already

    def tokens(self, model: Any) -> tuple[Tensor | None, Tensor]:
        """For a model with logits at each position: the targets, if any, and which count."""
        generates = model.can_generate() if hasattr(model, "can_generate") else True
        prefix = "decoder_" if generates and has_decoder(model) else ""
        ids, mask = (self.inputs.get(prefix + key) for key in ("input_ids", "attention_mask"))
        causal = generates and not prefix and not self.shifted
        targets = ids if causal and self.labels is None else self.labels
        if (like := next((t for t in (targets, ids, mask) if t is not None), None)) is None:
            raise ValueError(f"the batch needs labels or {prefix}input_ids. {BY_HAND}")
        counted = like != IGNORED
        real = mask != 0 if mask is not None and mask.shape == counted.shape else None
        if real is not None:
            counted &= real
        if not causal or targets is None:
            return targets, counted
        if (places := self.inputs.get("position_ids")) is not None and places.ndim == 2:
            counted &= places != 0  # where a packed text begins
        counted = pad(counted[:, 1:], (0, 1))
        return targets.roll(-1, 1), counted if real is None else counted & real


def has_decoder(model: Any) -> bool:
    return bool(getattr(getattr(model, "config", None), "is_encoder_decoder", False))


def prepare(model: nn.Module, given: Tokens, subset: int | None = None) -> Batch:
    """Of the batch, or of `subset` of its texts, drawn at random."""
    if not isinstance(given, Tensor | Mapping):
        raise TypeError(f"expected a tensor of token ids or a dict, got {type(given).__name__}")
    batch = {"input_ids": given} if isinstance(given, Tensor) else dict(given)
    # Offloaded weights are on "meta" between passes, and their layers fetch their own inputs.
    device = next((param.device for param in model.parameters() if not param.is_meta), "cpu")
    names = _input_names(model)
    if "completion_ids" in batch:
        batch |= _joined(batch)
    used = names | {"labels", "shift_labels", "completion_mask"}
    batch = {k: _tensor(v) for k, v in batch.items() if k in used and v is not None}
    main = getattr(model, "main_input_name", "input_ids")
    if not batch.keys() & {main, "input_ids", "inputs_embeds"}:
        raise ValueError(f"the batch has no {main}, only {list(given)}. {BY_HAND}")
    if subset is not None:
        batch = drawn(batch, check_count("subset", subset))
    batch = {k: v.to(device) if isinstance(v, Tensor) else v for k, v in batch.items()}

    labels = batch.get("shift_labels", batch.get("labels"))
    if labels is None and "completion_mask" in batch:
        labels = batch["input_ids"].masked_fill(batch["completion_mask"] == 0, IGNORED)
    inputs = {key: value for key, value in batch.items() if key in names - _SETTINGS}
    if has_decoder(model) and labels is not None and "decoder_input_ids" not in inputs:
        inputs["labels"] = labels  # from which it makes the decoder's input
    if "use_cache" in names:
        inputs["use_cache"] = False
    return Batch(inputs, labels, "shift_labels" in batch)


def _joined(batch: dict[str, Any]) -> dict[str, Tensor]:
    """GRPO keeps prompts and completions apart."""
    prompt, completion = batch["prompt_mask"], batch["completion_mask"]
    return {
        "input_ids": torch.cat([batch["prompt_ids"], batch["completion_ids"]], 1),
        "attention_mask": torch.cat([prompt, completion], 1),
        "completion_mask": torch.cat([0 * prompt, completion * batch.get("tool_mask", 1)], 1),
    }


def _tensor(value: Any) -> Any:
    numbers = isinstance(value, list | np.ndarray) and not any(isinstance(v, Tensor) for v in value)
    return torch.as_tensor(value, device="cpu") if numbers else value


def _input_names(model: nn.Module) -> frozenset[str]:
    """Those of the model, and of the models inside it, to which it may pass the rest."""
    kinds = {type(m) for m in model.modules() if m is model or hasattr(type(m), "can_generate")}
    return _UNNAMED.union(*(_parameters(kind.forward) for kind in kinds))


@functools.cache
def _parameters(forward: Any) -> frozenset[str]:
    return frozenset(inspect.signature(forward).parameters)
