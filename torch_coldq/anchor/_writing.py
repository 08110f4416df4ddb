"""Text sampled from a language model, as a batch that its loss could be taken on."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._inputs import IGNORED, Tokens, has_decoder, prepare

_AT_ONCE = 32  # texts
# The model's own distribution. Anything sharper would leave its rarer continuations unprotected.
_PLAIN = {"do_sample": True, "top_k": 0, "use_cache": True, "pad_token_id": 0}
# All that is heeded of its generation config.
_KEPT = "bos_token_id", "eos_token_id", "decoder_start_token_id", "cache_implementation"


def write(model: Any, prompts: Tokens | None, count: int | None, length: int) -> dict[str, Tensor]:
    if not (hasattr(model, "can_generate") and model.can_generate()):
        raise TypeError(f"{type(model).__name__} cannot generate text: give the limit real data")
    ids, mask = _prompts(model, prompts)
    rows = torch.arange(count or len(ids), device=ids.device) % len(ids)
    ids, mask = ids[rows], mask[rows]
    ends = model.generation_config.eos_token_id
    ends = torch.tensor([] if ends is None else ends, device=ids.device).flatten()
    start, parts = 1 if has_decoder(model) else ids.shape[1], []
    for some, seen in zip(ids.split(_AT_ONCE), mask.split(_AT_ONCE), strict=True):
        if not has_decoder(model):
            some, seen = _aligned(seen, some, seen)
        options = _plain(model.generation_config) | {"max_new_tokens": length}
        new = model.generate(input_ids=some, attention_mask=seen, **options)[:, start:]
        ended = torch.isin(new, ends).long()
        new = new.masked_fill(ended.cumsum(1) > ended, IGNORED)
        parts.append(pad(new, (0, length - new.shape[1]), value=IGNORED))
    labels = torch.cat(parts)
    if not has_decoder(model):  # padded on the right, as positions are counted in training
        mask = torch.cat([mask, labels != IGNORED], 1)
        joined = torch.cat([ids, labels.clamp(min=0)], 1), pad(labels, (start, 0), value=IGNORED)
        ids, labels, mask = _aligned(1 - mask, *joined, mask)
    return {"input_ids": ids, "attention_mask": mask, "labels": labels}


def _plain(config: Any) -> dict[str, Any]:
    """Options that put whatever else the config sets, such as min_p, back to its default."""
    blank, usual = type(config)(), config._get_default_generation_params()
    changed = (key for key in config.to_diff_dict() if key not in _KEPT and hasattr(blank, key))
    unset = {key: usual.get(key) for key in changed if not key.startswith(("_", "transformers_"))}
    return {key: value for key, value in unset.items() if key != "max_length"} | _PLAIN


def _prompts(model: Any, prompts: Tokens | None) -> tuple[Tensor, Tensor]:
    if prompts is None:
        config = model.generation_config
        first = config.eos_token_id if config.bos_token_id is None else config.bos_token_id
        if first is None or has_decoder(model):
            raise ValueError("this model cannot start a text from nothing: give it prompts")
        prompts = torch.tensor(first, device="cpu").flatten()[:1, None]
    inputs = prepare(model, prompts).inputs
    if others := inputs.keys() - {"input_ids", "attention_mask", "labels", "use_cache"}:
        raise ValueError(f"prompts may have only input_ids and attention_mask, got {min(others)}")
    ids = inputs["input_ids"]
    return ids, inputs.get("attention_mask", torch.ones_like(ids)).long()


def _aligned(key: Tensor, *columns: Tensor) -> list[Tensor]:
    """Each row with its positions of key 0 first, and otherwise in their order."""
    order = key.argsort(dim=1, stable=True)
    return [column.gather(1, order) for column in columns]
