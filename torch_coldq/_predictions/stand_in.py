"""The smooth stand-in that gives a hard prediction a gradient: sigmoid(score / width).

A narrow one costs less loss, since it leaves alone the cases that are far from the threshold. But
a model can then meet its limit by learning the few training cases near the threshold by heart, and
no tighter aim helps on new data. So a constraint that is calibrated gets a wide one.

Neither width follows the batch, so that micro-batches and ranks add up to one batch.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

import torch

from ..constraint import Constraint, _Recipe
from .batch import precise

WIDTH = 0.3  # The wide stand-in has a width of 1.

_Maker = TypeVar("_Maker", bound=Callable[..., Constraint])


def can_widen(make: _Maker) -> _Maker:
    """Decorates a ready-made rate, so that its constraints remember how they were made."""

    @functools.wraps(make)
    def remembering(logits: Any, *arguments: Any, **options: Any) -> Constraint:
        found = make(logits, *arguments, **options)
        if found.value.requires_grad:
            recipe = _Recipe(found.value, make, logits, arguments, options)
            found._source = found._source._replace(recipe=recipe)
        return found

    return cast(_Maker, remembering)


def widened(constraint: Constraint) -> Constraint:
    """A ready-made rate with the wide stand-in. Any other constraint is returned as it is."""
    recipe = constraint._source.recipe
    if recipe is None or recipe.value is not constraint.value:
        return constraint
    with torch.enable_grad():
        wide = recipe.make(precise(recipe.logits) * WIDTH, *recipe.arguments, **recipe.options)
    found = copy.copy(constraint)
    found.value = wide.value
    if constraint._parts and wide._parts:
        mix, rows = constraint._parts
        found._parts = mix, replace(rows, value=wide._parts[1].value)
    return found
