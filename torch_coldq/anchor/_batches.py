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

Tokens = Tensor | Mapping[str, Any]
USE_LOGITS = "Give the model's logits and an Anchor's to budgets.kl_divergence"

# These inputs describe texts that are packed in one row: their boundaries, and the longest's size.
_BOUNDARIES = "cu_seq_lens_q", "cu_seq_lens_k"
_MAX_LENGTHS = "max_length_q", "max_length_k"
# A model may take these inputs through its **kwargs. PEFT uses `task_ids`.
_IMPLICIT_INPUTS = frozenset(
    ["input_ids", "attention_mask", "position_ids", "task_ids", "seq_idx"]
    + [*_BOUNDARIES, *_MAX_LENGTHS]
)
# These arguments only choose what the model returns, so they are not passed on.
_OUTPUT_OPTIONS = frozenset(
    "labels shift_labels use_cache return_dict logits_to_keep output_attentions "
    "output_hidden_states output_router_logits".split()
)


class ModelBatch(NamedTuple):
    """A batch that is ready for the model.

    Attributes:
        inputs: The model's keyword arguments.
        labels: They are −100 wherever the trainer's loss does not count.
        shifted: Whether a causal model's label at each position is already the next token.
    """

    inputs: dict[str, Any]
    labels: Tensor | None
    shifted: bool

    def token_targets(self, model: Any) -> tuple[Tensor | None, Tensor]:
        """The target of the logits at each position, if known, and a mask of those that count."""
        generates = model.can_generate() if hasattr(model, "can_generate") else True
        prefix = "decoder_" if generates and is_encoder_decoder(model) else ""
        ids = self.inputs.get(prefix + "input_ids")
        mask = self.inputs.get(prefix + "attention_mask")
        needs_shift = generates and not prefix and not self.shifted
        targets = ids if needs_shift and self.labels is None else self.labels
        available = [tensor for tensor in (targets, ids, mask) if tensor is not None]
        if not available:
            raise ValueError(f"the batch needs labels or {prefix}input_ids. {USE_LOGITS}")
        counted = available[0] != IGNORED
        attended = mask != 0 if mask is not None and mask.shape == counted.shape else None
        if attended is not None:
            counted &= attended
        if not needs_shift or targets is None:
            return targets, counted
        positions = self.inputs.get("position_ids")
        if positions is not None and positions.ndim == 2:
            counted &= positions != 0  # Nothing predicts the first token of a packed text.
        counted = pad(counted[:, 1:], (0, 1))
        if attended is not None:
            counted &= attended
        return targets.roll(-1, 1), counted


def is_encoder_decoder(model: Any) -> bool:
    return bool(getattr(getattr(model, "config", None), "is_encoder_decoder", False))


def prepare(model: nn.Module, given: Tokens, subset: int | None = None) -> ModelBatch:
    """Make the batch ready for the model, or only `subset` of its texts, drawn at random."""
    if not isinstance(given, Tensor | Mapping):
        raise TypeError(f"expected a tensor of token ids or a dict, got {type(given).__name__}")
    batch = {"input_ids": given} if isinstance(given, Tensor) else dict(given)
    if "completion_ids" in batch:
        batch |= _join_completions(batch)
    names = _input_names(model)
    used = names | {"labels", "shift_labels", "completion_mask"}
    batch = {k: _as_tensor(v) for k, v in batch.items() if k in used and v is not None}
    main = getattr(model, "main_input_name", "input_ids")
    if not batch.keys() & {main, "input_ids", "inputs_embeds"}:
        raise ValueError(f"the batch has no {main}, only {list(given)}. {USE_LOGITS}")
    if subset is not None:
        draw = _draw_packed_texts if _is_packed(batch) else _draw_rows
        batch = draw(batch, check_count("subset", subset))
    # Offloaded weights are on "meta" between passes, and their layers fetch their own inputs.
    device = next((param.device for param in model.parameters() if not param.is_meta), "cpu")
    batch = {k: v.to(device) if isinstance(v, Tensor) else v for k, v in batch.items()}

    labels = batch.get("shift_labels", batch.get("labels"))
    if labels is None and "completion_mask" in batch:
        labels = batch["input_ids"].masked_fill(batch["completion_mask"] == 0, IGNORED)
    inputs = {key: value for key, value in batch.items() if key in names - _OUTPUT_OPTIONS}
    if is_encoder_decoder(model) and labels is not None and "decoder_input_ids" not in inputs:
        inputs["labels"] = labels  # The model makes the decoder's input from them.
    if "use_cache" in names:
        inputs["use_cache"] = False
    return ModelBatch(inputs, labels, shifted="shift_labels" in batch)


def chosen(batch: Mapping[str, Any]) -> dict[str, Any]:
    """The chosen answers of a batch of `DPOTrainer`'s, for `drift` or `forgetting`.

    Given the whole batch, a limit on forgetting would hold up the rejected answers too.
    """
    pairs = isinstance(batch, Mapping) and {"input_ids", "completion_mask"} <= batch.keys()
    if not pairs or "label" in batch or len(batch["input_ids"]) % 2:
        raise ValueError(
            "chosen takes a batch as DPOTrainer makes it: input_ids and completion_mask, with the "
            "chosen answers in the first half of the rows and the rejected in the second"
        )
    return {
        key: value[: len(value) // 2]
        for key, value in batch.items()
        if isinstance(value, Tensor) and value.ndim and not key.startswith("ref_")
    }


def _join_completions(batch: dict[str, Any]) -> dict[str, Tensor]:
    """Whole texts, from the prompts and completions that GRPO keeps apart."""
    prompt, completion = batch["prompt_mask"], batch["completion_mask"]
    return {
        "input_ids": torch.cat([batch["prompt_ids"], batch["completion_ids"]], 1),
        "attention_mask": torch.cat([prompt, completion], 1),
        "completion_mask": torch.cat([0 * prompt, completion * batch.get("tool_mask", 1)], 1),
    }


def _as_tensor(value: Any) -> Any:
    """A list or array of numbers as a tensor, and anything else as it is."""
    if isinstance(value, list | np.ndarray) and not any(isinstance(v, Tensor) for v in value):
        return torch.as_tensor(value, device="cpu")
    return value


def _input_names(model: nn.Module) -> frozenset[str]:
    """The arguments of the model, and of the models inside it, to which it may pass them on."""
    classes = {type(m) for m in model.modules() if m is model or hasattr(type(m), "can_generate")}
    return _IMPLICIT_INPUTS.union(*(_argument_names(cls.forward) for cls in classes))


@functools.cache
def _argument_names(function: Any) -> frozenset[str]:
    return frozenset(inspect.signature(function).parameters)


def _is_packed(batch: dict[str, Any]) -> bool:
    """Whether a row may hold several texts, each of which starts again at position 0."""
    positions = batch.get("position_ids")
    if "attention_mask" in batch or positions is None or positions.ndim != 2:
        return False
    return _BOUNDARIES[0] in batch or bool((positions[:, 1:] == 0).any())


def _draw_rows(batch: dict[str, Any], count: int) -> dict[str, Any]:
    sizes = {key: len(v) for key, v in batch.items() if isinstance(v, Tensor) and v.ndim}
    if len(set(sizes.values())) > 1:
        raise _uneven_rows_error(sizes)
    rows = torch.randperm(max(sizes.values()), device="cpu")[:count]
    return {key: value[rows] if key in sizes else value for key, value in batch.items()}


def _draw_packed_texts(batch: dict[str, Any], count: int) -> dict[str, Any]:
    """Draw `count` texts from packed rows, and pack them again into one row."""
    positions = batch["position_ids"].cpu()
    per_token = {
        key: value
        for key, value in batch.items()
        if isinstance(value, Tensor) and value.ndim and key not in _BOUNDARIES
    }
    if any(value.shape[:2] != positions.shape for value in per_token.values()):
        raise _uneven_rows_error({key: len(value) for key, value in per_token.items()})
    starts = pad(positions[:, 1:] == 0, (1, 0), value=True).flatten()
    text_of_token = starts.cumsum(0) - 1

    # Padding can look like a text, so only texts with a label are drawn, if there are any.
    labels = batch.get("shift_labels", batch.get("labels"))
    labelled = text_of_token if labels is None else text_of_token[labels.cpu().flatten() != IGNORED]
    texts = (labelled if len(labelled) else text_of_token).unique()
    drawn = texts[torch.randperm(len(texts), device="cpu")[:count]]
    kept = torch.isin(text_of_token, drawn)

    _, lengths = text_of_token[kept].unique_consecutive(return_counts=True)
    packed = {key: value.flatten(0, 1)[kept][None] for key, value in per_token.items()}
    layout = {
        **dict.fromkeys(_BOUNDARIES, pad(lengths.cumsum(0), (1, 0)).int()),
        **dict.fromkeys(_MAX_LENGTHS, int(lengths.max())),
        "seq_idx": (starts[kept].cumsum(0) - 1).int()[None],
    }
    return batch | packed | {key: value for key, value in layout.items() if key in batch}


def _uneven_rows_error(sizes: dict[str, int]) -> ValueError:
    return ValueError(
        f"subset needs one row for each text in every input, but their lengths are {sizes}. "
        "Give the limit a smaller batch of its own"
    )
