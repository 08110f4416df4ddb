"""The smooth stand-in that gives a hard prediction a gradient: sigmoid(score / width).

A narrow stand-in costs less loss, since it leaves alone the cases that are far from the threshold.
But a model can then meet its limit by memorising the few training cases near the threshold, and no
tighter aim helps on new data. So a constraint that is calibrated gets a wide one. So does one that
is given only now and then, since a few cases' gradient is too noisy to stand for many steps.

Neither width depends on the batch, so that micro-batches and ranks add up to one batch.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

import torch

from .._core.source import Call
from ..constraint import Constraint
from .batch import precise

WIDTH = 0.3  # This is the width of the narrow stand-in. The wide one has a width of 1.

_Function = TypeVar("_Function", bound=Callable[..., Constraint])


def can_widen(function: _Function) -> _Function:
    """Decorate a ready-made rate, so that its constraints remember the call that made them."""

    @functools.wraps(function)
    def remembering(logits: Any, *arguments: Any, **options: Any) -> Constraint:
        constraint = function(logits, *arguments, **options)
        if constraint.value.requires_grad:
            call = Call(function, logits, arguments, options, constraint.value)
            constraint._source = constraint._source._replace(call=call)
        return constraint

    return cast(_Function, remembering)


def widened(constraint: Constraint) -> Constraint:
    """A ready-made rate with the wide stand-in. Any other constraint is returned as it is."""
    call = constraint._source.call
    if call is None or call.value is not constraint.value:
        return constraint
    # The function divides the logits by WIDTH, so multiplying them by it gives a width of 1.
    with torch.enable_grad():
        wide = call.function(precise(call.logits) * WIDTH, *call.arguments, **call.options)
    result = copy.copy(constraint)
    result.value = wide.value
    if constraint._parts and wide._parts:
        mix, rows = constraint._parts
        _, wide_rows = wide._parts
        result._parts = mix, replace(rows, value=wide_rows.value)
    return result
