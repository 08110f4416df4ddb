"""Reading one case quickly. A ready-made limit repeats its answer where the columns repeat."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from types import FunctionType, NoneType
from typing import Any

import numpy as np
from torch import Tensor

from .._core.arrays import LARGEST, to_host
from ._limits import Limits, Outline, TabulatedBatch, read_batch, signatures
from ._scores import Layout

_SMALL, _MOST_ANSWERS = 256, 128  # At most 128 answers are kept, of up to 256 numbers each.
_PLAIN = int, float, str, NoneType, FunctionType, Layout
_answers: dict[Any, TabulatedBatch] = {}


def read_or_recall(
    limits: Limits,
    logits: Tensor,
    numbers: np.ndarray,
    columns: Mapping[str, Any],
    outline: Outline | None,
    weighted: bool,
) -> TabulatedBatch:
    """What `read_batch` gives. Costs seldom repeat, so they are read as ones, and put back."""
    ready_made = all(signature.ready_made for signature in signatures(limits).values())
    if not outline or len(numbers) > 1 or not ready_made:
        return read_batch(limits, logits, numbers, columns, outline, weighted)
    layout = outline.layout
    costs = _own_costs(columns.get("costs"), layout)
    if costs is not None:
        columns = {**columns, "costs": np.ones_like(costs)}
    key = _fingerprint([layout, [*outline.shapes], weighted, limits, columns])
    batch = _answers.get(key)
    if batch is None:
        batch = read_batch(limits, logits, numbers, columns, outline, weighted)
        if key is not None and batch.cases.effects.size <= _SMALL:
            if len(_answers) >= _MOST_ANSWERS:
                _answers.clear()
            _answers[key] = batch
    cases = replace(batch.cases, scores=layout.scores(numbers))
    if costs is not None:
        factors = np.where(batch.costed, costs.reshape(1, layout.shape[0], -1, 1), 1)
        cases = replace(cases, effects=cases.effects * factors, costs=cases.costs * factors)
    return replace(batch, cases=cases)


def _own_costs(costs: Any, layout: Layout) -> np.ndarray | None:
    """If they are a sound number for each logit. Otherwise the limit itself will judge them."""
    if not isinstance(costs, Tensor) or costs.numel() != layout.width:
        return None
    numbers = to_host(costs)
    return numbers if (np.abs(numbers) < LARGEST).all() else None


def _fingerprint(value: Any) -> Any:
    """Equal only for equal values, and hashable. None if that cannot be had cheaply."""
    if isinstance(value, _PLAIN):
        return type(value), value
    if isinstance(value, Tensor) and value.numel() <= _SMALL:
        return value.shape, tuple(value.flatten().tolist())
    if isinstance(value, np.ndarray) and value.size <= _SMALL:
        value = [value.shape, *value.ravel().tolist()]
    elif isinstance(value, partial):
        value = [value.func, value.args, value.keywords]
    elif isinstance(value, dict):
        value = [*value.items()]
    if isinstance(value, list | tuple) and len(value) <= _SMALL:
        parts = tuple(map(_fingerprint, value))
        return None if None in parts else parts
    return None
