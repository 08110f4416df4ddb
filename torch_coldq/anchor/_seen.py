"""Noticing a limit that is evaluated on the very texts that it was trained on."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch import Tensor

from .._core.reading import DEFAULT_NAME
from ..constraint import Constraint, Constraints
from ._inputs import Batch, Tokens

_MOST = 100_000  # texts remembered
_Made = list[tuple[Constraint, Tokens, Batch]]
_made: ContextVar[_Made | None] = ContextVar("made", default=None)


def noted(limit: Constraint, given: Tokens, batch: Batch) -> Constraint:
    if (made := _made.get()) is not None:
        made.append((limit, given, batch))
    return limit


@contextmanager
def noting() -> Iterator[_Made]:
    """The limits on drift and forgetting that are made in the block, with their texts."""
    token = _made.set(made := _Made())
    try:
        yield made
    finally:
        _made.reset(token)


class SeenTexts:
    """Of a retained set: any texts other than those of the trainer's own batch."""

    def __init__(self) -> None:
        self.flattered: set[str] = set()  # the limits that have been evaluated on such texts
        self._hashes: set[int] = set()

    def look(self, made: _Made, limits: Constraints, inputs: Any, training: bool) -> list[str]:
        """Returns the names that are newly flattered."""
        named = limits if isinstance(limits, Mapping) else {DEFAULT_NAME: limits}
        new = []
        for limit, given, batch in made:
            if _memory(given) & _memory(inputs) or (training and len(self._hashes) > _MOST):
                continue
            hashes = _hashes(batch)
            if training:
                self._hashes |= hashes
            elif 2 * len(hashes & self._hashes) > len(hashes):
                new += [n for n, c in named.items() if c is limit and n not in self.flattered]
        self.flattered.update(new)
        return new


def _memory(batch: Any) -> set[int]:
    parts = batch.values() if isinstance(batch, Mapping) else [batch]
    return {part.untyped_storage().data_ptr() for part in parts if isinstance(part, Tensor)} - {0}


def _hashes(batch: Batch) -> set[int]:
    ids, mask = batch.inputs.get("input_ids"), batch.inputs.get("attention_mask")
    if ids is None or "pixel_values" in batch.inputs:  # where one prompt may go with many images
        return set()
    if mask is not None and mask.shape == ids.shape:
        ids = ids.masked_fill(mask == 0, -1)
    return {hash(tuple(token for token in row if token >= 0)) for row in ids.tolist()}
