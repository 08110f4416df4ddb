"""Text sampled from a language model, as a batch that its loss could be taken on."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._predictions.logits import IGNORED
from .._torch.private import private
from ._batches import Tokens, is_encoder_decoder, prepare

_BATCH_SIZE = 32  # This many texts are generated at once.
# These options sample from the model's own distribution. Anything sharper would leave its rarer
# continuations unprotected.
_SAMPLING = {"do_sample": True, "top_k": 0, "use_cache": True, "pad_token_id": 0}
# Only these settings of the model's generation config are used.
_KEPT_SETTINGS = "bos_token_id", "eos_token_id", "decoder_start_token_id", "cache_implementation"


def generate_texts(
    model: Any, prompts: Tokens | None, count: int | None, length: int
) -> dict[str, Tensor]:
    """`count` continuations of the prompts, taken in turn. Only the new tokens have labels."""
    if not (hasattr(model, "can_generate") and model.can_generate()):
        raise TypeError(f"{type(model).__name__} cannot generate text: give the limit real data")
    ids, mask = _read_prompts(model, prompts)
    rows = torch.arange(count or len(ids), device=ids.device) % len(ids)
    ids, mask = ids[rows], mask[rows]
    batches = zip(ids.split(_BATCH_SIZE), mask.split(_BATCH_SIZE), strict=True)
    labels = torch.cat([_continue_prompts(model, *batch, length) for batch in batches])
    if not is_encoder_decoder(model):
        prompt_length = ids.shape[1]
        mask = torch.cat([mask, labels != IGNORED], 1)
        ids = torch.cat([ids, labels.clamp(min=0)], 1)
        labels = pad(labels, (prompt_length, 0), value=IGNORED)
        # Training counts positions from the start of a row, so the padding goes on the right.
        ids, labels, mask = _sort_rows_by(1 - mask, ids, labels, mask)
    return {"input_ids": ids, "attention_mask": mask, "labels": labels}


def _continue_prompts(model: Any, ids: Tensor, mask: Tensor, length: int) -> Tensor:
    """`length` new tokens for each prompt, with −100 after the end of its text."""
    if is_encoder_decoder(model):
        start = 1  # The output begins with the decoder's start token.
    else:
        start = ids.shape[1]
        ids, mask = _sort_rows_by(mask, ids, mask)  # Generation needs the padding on the left.
    config = model.generation_config
    options = _default_settings(config) | _SAMPLING | {"max_new_tokens": length}
    tokens = model.generate(input_ids=ids, attention_mask=mask, **options)[:, start:]
    end_ids = [] if config.eos_token_id is None else config.eos_token_id
    is_end = torch.isin(tokens, torch.tensor(end_ids, device=ids.device).flatten()).long()
    tokens = tokens.masked_fill(is_end.cumsum(1) > is_end, IGNORED)
    return pad(tokens, (0, length - tokens.shape[1]), value=IGNORED)


def _default_settings(config: Any) -> dict[str, Any]:
    """Options that put whatever else the config sets, such as `min_p`, back to its default."""
    needs = "Anchor.generate is tested with transformers 5.27"
    defaults = private(config, "_get_default_generation_params", needs)()
    blank = type(config)()
    return {
        key: defaults.get(key)
        for key in config.to_diff_dict()
        if hasattr(blank, key)
        and key not in (*_KEPT_SETTINGS, "max_length")
        and not key.startswith(("_", "transformers_"))
    }


def _read_prompts(model: Any, prompts: Tokens | None) -> tuple[Tensor, Tensor]:
    """The prompts' token ids and attention mask. By default there is one, of the start token."""
    if prompts is None:
        config = model.generation_config
        first = config.eos_token_id if config.bos_token_id is None else config.bos_token_id
        if first is None or is_encoder_decoder(model):
            raise ValueError("this model cannot start a text from nothing: give it prompts")
        prompts = torch.tensor(first, device="cpu").flatten()[:1, None]
    inputs = prepare(model, prompts).inputs
    others = inputs.keys() - {"input_ids", "attention_mask", "labels", "use_cache"}
    if others:
        raise ValueError(f"prompts may have only input_ids and attention_mask, got {min(others)}")
    ids = inputs["input_ids"]
    return ids, inputs.get("attention_mask", torch.ones_like(ids)).long()


def _sort_rows_by(key: Tensor, *tensors: Tensor) -> list[Tensor]:
    """The tensors, with each row in the order of a stable sort of that row of `key`."""
    order = key.argsort(dim=1, stable=True)
    return [tensor.gather(1, order) for tensor in tensors]
