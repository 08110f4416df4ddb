"""Checking the constraints that a user gives, and putting them in one form."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..constraint import Constraint, _Constraints
from ..solvers._jacobian import to_host

DEFAULT_NAME = "constraint"


class Spec(NamedTuple):
    """What every micro-batch and every rank must agree on."""

    shape: tuple[int, ...]
    limits: np.ndarray  # (2, entries): lower, then upper
    sampled: bool
    smooth: bool  # the figure is the value itself, not a measured one
    mix: np.ndarray | None  # entries = mix @ rows; without it, each entry is a row

    @property
    def rows(self) -> int:
        return self.limits.shape[1] if self.mix is None else self.mix.shape[1]

    def entries(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.mix is None else self.mix @ rows


class Reading(NamedTuple):
    spec: Spec
    value: Tensor  # one entry for each row, with the graph
    figure: np.ndarray  # what is held to the limits; 0 where not seen
    weight: np.ndarray


def read(constraints: _Constraints, graph: bool = True) -> dict[str, Reading]:
    named = constraints if isinstance(constraints, Mapping) else {DEFAULT_NAME: constraints}
    readings = {}
    for name, given in named.items():
        if not isinstance(name, str):
            raise TypeError(f"a constraint's name must be a string, got {name!r}")
        try:
            constraint = given if isinstance(given, Constraint) else Constraint(given, upper=0)
            reading = _read(constraint, graph)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"constraint {name!r}: {error}") from None
        if reading.spec.limits.size:
            readings[name] = reading
    return readings


def _read(constraint: Constraint, graph: bool) -> Reading:
    if not (isinstance(constraint.value, Tensor) and constraint.value.is_floating_point()):
        got = getattr(constraint.value, "dtype", type(constraint.value).__name__)
        raise TypeError(
            f"expected a floating-point tensor, a Constraint or a dict of them, got {got}. Join "
            "several values with torch.stack, and pass a figure with no gradient as measured="
        )
    shape = tuple(constraint.value.shape)
    limits = _limits(constraint, shape)
    mix, source = constraint._parts or (None, constraint)
    value, rows = source.value, tuple(source.value.shape)
    figure = to_host(value).ravel()
    weight, seen = np.ones(len(figure)), len(figure) > 0
    if source.weight is not None:
        weight = _numbers("weight", source.weight, rows)
        if not ((weight >= 0) & (weight < np.inf)).all():
            raise ValueError(f"weight must be finite and not negative, got {weight}")
        figure[weight == 0], seen = 0, bool(weight.any())
    _check_finite("value", figure)
    if source.measured is not None:
        figure = np.where(weight > 0, _numbers("measured", source.measured, rows), 0)
        _check_finite("measured", figure)
    if graph and seen and not value.requires_grad:
        raise ValueError(
            "the value has no autograd graph, so it could never be enforced. Look for detach(), "
            "item(), no_grad(), a comparison, or torch.tensor([...]) in place of torch.stack"
        )
    spec = Spec(shape, limits, bool(constraint.sampled), source.measured is None, mix)
    return Reading(spec, value, figure, weight)


def _limits(constraint: Constraint, shape: tuple[int, ...]) -> np.ndarray:
    if constraint.lower is None and constraint.upper is None:
        raise ValueError("it has no limit: give lower, upper or both (upper=inf only watches it)")
    limits = np.empty((2, math.prod(shape)))
    sides = ("lower", constraint.lower, -np.inf), ("upper", constraint.upper, np.inf)
    for index, (side, limit, default) in enumerate(sides):
        if isinstance(limit, Tensor) and limit.requires_grad:
            raise ValueError(
                f"{side} has an autograd graph. Move what depends on the model into the value, "
                "or detach it"
            )
        limit = default if limit is None else limit
        limits[index] = limit if isinstance(limit, int | float) else _numbers(side, limit, shape)
    for lower, upper in zip(*limits.tolist(), strict=True):
        if lower > upper:
            raise ValueError(f"lower ({lower}) is above upper ({upper})")
        if not (lower < np.inf and upper > -np.inf):
            raise ValueError(f"no number lies between lower ({lower}) and upper ({upper})")
    return limits


def _numbers(field: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = to_host(given) if torch.is_tensor(given) else np.array(given, dtype=np.float64)
    try:
        return (array if array.shape == shape else np.broadcast_to(array, shape)).flatten()
    except ValueError:
        raise ValueError(f"{field} has shape {array.shape}, but the value has {shape}") from None


def _check_finite(field: str, numbers: np.ndarray) -> None:
    for entry, number in enumerate(numbers.tolist()):
        if not math.isfinite(number):
            raise ValueError(
                f"{field} is not finite (entry {entry} is {number}). If that entry had no samples "
                "in this batch, give it weight=0"
            )
