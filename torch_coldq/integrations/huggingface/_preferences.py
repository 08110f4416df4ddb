"""The part of a batch of preferences that a limit should be on."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor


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
