"""Noticing a limit on drift or forgetting that is evaluated on the texts it was trained on."""

import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..._core.checks import new_warnings
from ...anchor._batches import ModelBatch
from ...anchor._limits import RecordedLimit

_MAX_TEXTS = 100_000  # No more texts than about this many are remembered.


class SeenTexts:
    """The texts that limits were trained on, other than those of the trainer's own batches.

    Attributes:
        not_held_out: The names of the limits that have been evaluated mostly on such texts.
    """

    def __init__(self) -> None:
        self.not_held_out: frozenset[str] = frozenset()
        self._hashes: set[int] = set()

    def remember(self, recorded: list[RecordedLimit], inputs: Any) -> None:
        """Take in the limits that were made for a training batch."""
        for limit in _with_own_texts(recorded, inputs):
            if len(self._hashes) <= _MAX_TEXTS:
                self._hashes |= _hash_texts(limit.batch)

    def check(self, recorded: list[RecordedLimit], inputs: Any, named: Mapping[str, Any]) -> None:
        """Warn once of each limit in an evaluation batch that is mostly on remembered texts."""
        for limit in _with_own_texts(recorded, inputs):
            hashes = _hash_texts(limit.batch)
            if 2 * len(hashes & self._hashes) <= len(hashes):
                continue
            found = {
                name: f"constraint {name!r} is evaluated on texts that it was trained on, so its "
                "figure is not held out, and will not calibrate it. In constraints(), give it "
                "other texts when model.training is False"
                for name, constraint in named.items()
                if constraint is limit.constraint
            }
            due, self.not_held_out = new_warnings(found, self.not_held_out)
            for warning in due:
                warnings.warn(warning, stacklevel=2)


def _with_own_texts(recorded: list[RecordedLimit], inputs: Any) -> list[RecordedLimit]:
    """The limits whose texts share no memory with the trainer's batch."""
    return [limit for limit in recorded if not _storages(limit.given) & _storages(inputs)]


def _storages(batch: Any) -> set[int]:
    """The addresses of the batch's tensors. An empty tensor has the address 0, and is left out."""
    parts = batch.values() if isinstance(batch, Mapping) else [batch]
    return {part.untyped_storage().data_ptr() for part in parts if isinstance(part, Tensor)} - {0}


def _hash_texts(batch: ModelBatch) -> set[int]:
    ids, mask = batch.inputs.get("input_ids"), batch.inputs.get("attention_mask")
    if ids is None or "pixel_values" in batch.inputs:  # One prompt may go with many images.
        return set()
    if mask is not None and mask.shape == ids.shape:
        ids = ids.masked_fill(mask == 0, -1)
    return {hash(tuple(token for token in row if token >= 0)) for row in ids.tolist()}
