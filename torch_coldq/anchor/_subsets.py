"""Some of a batch's texts, whether each has a row of its own or they are packed together."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._predictions.logits import IGNORED

_ENDS, _LONGEST = ("cu_seq_lens_q", "cu_seq_lens_k"), ("max_length_q", "max_length_k")


def drawn(batch: dict[str, Any], count: int) -> dict[str, Any]:
    """`count` of its texts, at random."""
    places, mask = batch.get("position_ids"), batch.get("attention_mask")
    if mask is None and places is not None and places.ndim == 2:
        if _ENDS[0] in batch or (places[:, 1:] == 0).any():
            return _drawn_from_packed(batch, count)
    sizes = {key: len(v) for key, v in batch.items() if isinstance(v, Tensor) and v.ndim}
    if len(set(sizes.values())) > 1:
        raise _uneven(sizes)
    rows = torch.randperm(max(sizes.values()), device="cpu")[:count]
    return {key: value[rows] if key in sizes else value for key, value in batch.items()}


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


def _drawn_from_packed(batch: dict[str, Any], count: int) -> dict[str, Any]:
    """They are packed again, into one row."""
    places = batch["position_ids"].cpu()
    tensors = {k: v for k, v in batch.items() if isinstance(v, Tensor) and v.ndim}
    tensors = {key: value for key, value in tensors.items() if key not in _ENDS}
    if any(value.shape[:2] != places.shape for value in tensors.values()):
        raise _uneven({key: len(value) for key, value in tensors.items()})
    starts = pad(places[:, 1:] == 0, (1, 0), value=True).flatten()
    text = starts.cumsum(0) - 1  # of each token
    labels = batch.get("shift_labels", batch.get("labels"))
    counted = text if labels is None else text[labels.cpu().flatten() != IGNORED]
    texts = (counted if len(counted) else text).unique()  # padding may pose as a text
    kept = torch.isin(text, texts[torch.randperm(len(texts), device="cpu")[:count]])
    lengths = text[kept].unique_consecutive(return_counts=True)[1]
    made = {key: value.flatten(0, 1)[kept][None] for key, value in tensors.items()}
    layout = {
        **dict.fromkeys(_ENDS, pad(lengths.cumsum(0), (1, 0)).int()),
        **dict.fromkeys(_LONGEST, int(lengths.max())),
        "seq_idx": (starts[kept].cumsum(0) - 1).int()[None],
    }
    return batch | made | {key: value for key, value in layout.items() if key in batch}


def _uneven(sizes: dict[str, int]) -> ValueError:
    return ValueError(
        f"subset needs one row for each text in every input, but their lengths are {sizes}. "
        "Give the limit a smaller batch of its own"
    )
