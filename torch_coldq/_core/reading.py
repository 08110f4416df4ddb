"""Checking the constraints that a user gives, and bringing their numbers to the host.

A constraint has *entries*, which have limits, and *rows*, which are averaged and differentiated.
They are the same, except in a gap or a ratio, where a `Mix` makes the entries from the rows. A
row's *figure* is the number that is held to the limits: `measured` if given, and otherwise `value`.
"""

import math
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._predictions.stand_in import widened
from ..constraint import Constraint, Constraints
from .arrays import LARGEST, fetch
from .checks import check_count
from .mix import Mix
from .source import Source

DEFAULT_NAME = "constraint"  # A constraint that is given without a name gets this one.
POLICY = "policy"  # This is the kind of a mean over a policy's rollouts.


class Spec(NamedTuple):
    """What every micro-batch and every rank must agree on about a constraint.

    Attributes:
        shape: The shape of its entries.
        limits: The lower and the upper limits, of shape (2, entries).
        sampled: Whether its value is a mini-batch estimate.
        smooth: Whether its figure is the differentiable value itself, with no `measured`.
        mix: How its entries are made from its rows, or None if they are the same.
        names: The entries' names.
        kind: "rates" if each row is the share of its own samples with some outcome, "counts" if
            the rows are shares of the same samples, "cost" for an expected cost, "kl" for a
            divergence, `POLICY` for a mean over rollouts, and otherwise "".
        clustered: Whether its weight counts dependent things, such as tokens or pixels.
        exact: Whether it was given as exact, and counts as sampled only so that it is priced.
    """

    shape: tuple[int, ...]
    limits: np.ndarray
    sampled: bool
    smooth: bool
    mix: Mix | None
    names: tuple[str, ...] | None
    kind: str
    clustered: bool = False
    exact: bool = False

    @property
    def size(self) -> int:
        return self.limits.shape[1]

    @property
    def rows(self) -> int:
        return self.size if self.mix is None else self.mix.rows

    @property
    def custom(self) -> bool:
        """Whether `measured` is the user's own, so that the value may be in other units."""
        return not self.smooth and self.kind in ("", POLICY)

    @property
    def full_mix(self) -> Mix:
        """`mix`, or else the one that makes each entry from its own row."""
        return self.mix or Mix(self.size, np.arange(self.size)[:, None], numerator=np.ones(1))

    def entries(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.mix is None else self.mix.entries(rows)

    def slopes(self, rows: np.ndarray) -> np.ndarray:
        return np.eye(self.size) if self.mix is None else self.mix.slopes(rows)

    def all_of(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.mix is None else self.mix.all_of(rows)


class Reading(NamedTuple):
    """One constraint from one forward pass. Its arrays have a number for each row.

    Attributes:
        spec: What must stay the same from batch to batch.
        value: The rows' values, with the autograd graph.
        figure: The numbers that are held to the limits, and 0 where the weight is 0.
        weight: The weight of each figure when batches are pooled: the number of its samples, or
            the sum of their sample weights.
        samples: The number of samples behind each figure.
        smooth: The numbers in `value`, and 0 where the weight is 0.
        source: The batch behind a ready-made constraint.
        indexed: The `index` and `count` of an indexed constraint.
        share: Whether each row is a share of samples.
        suspect_logits: The number of logits if they could all be probabilities, and otherwise 0.
        scale: For a ready-made rate, the logits' mean distance from the decision threshold.
    """

    spec: Spec
    value: Tensor
    figure: np.ndarray
    weight: np.ndarray
    samples: np.ndarray
    smooth: np.ndarray
    source: Source
    indexed: tuple[np.ndarray, int] | None = None
    share: bool = False
    suspect_logits: int = 0
    scale: float = math.nan


def read(
    constraints: Constraints, graph: bool = True, wide: Container[str] = ()
) -> dict[str, Reading]:
    """Check and read each constraint that has entries, with one wait for the device in all.

    Args:
        graph: Whether each value must have an autograd graph.
        wide: The names of the constraints that get the wide stand-in.
    """
    if not isinstance(constraints, Mapping):
        constraints = {DEFAULT_NAME: constraints}
    named = {}
    for name, given in constraints.items():
        constraint = given if isinstance(given, Constraint) else Constraint(given, upper=0)
        named[name] = widened(constraint) if name in wide else constraint

    fields = [field for constraint in named.values() for field in _numeric_fields(constraint)]
    tensors = {id(field): field for field in fields if isinstance(field, Tensor)}
    fetched = dict(zip(tensors, fetch(list(tensors.values())), strict=True))

    readings = {}
    for name, constraint in named.items():
        if not isinstance(name, str):
            raise TypeError(f"a constraint's name must be a string, got {name!r}")
        try:
            reading = _read(constraint, fetched, graph)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"constraint {name!r}: {error}") from None
        if reading.spec.size:
            readings[name] = reading
    return readings


def _numeric_fields(constraint: Constraint) -> list[Any]:
    """Everything in a constraint that may be a tensor and is needed on the host."""
    _, rows = constraint._parts or (None, constraint)
    source = constraint._source
    fields = [rows.value, rows.weight, rows.measured, constraint.lower, constraint.upper]
    fields += [source.suspect, source.scale, source.counts]
    return fields + [check.result for check in source.checks]


def _read(constraint: Constraint, fetched: dict[int, np.ndarray], graph: bool) -> Reading:
    """`fetched` has a host copy of each of the constraint's tensors, by the tensor's id."""

    def on_host(field: Any) -> Any:
        return fetched.get(id(field), field)

    _check_types(constraint)
    mix, rows = constraint._parts or (None, constraint)
    source = constraint._source
    for check in source.checks:
        failed, example = on_host(check.result)
        if failed:
            raise ValueError(check.message.format(example))

    shape = tuple(constraint.value.shape)
    limits = _limits(on_host(constraint.lower), on_host(constraint.upper), shape)
    smooth, weight, figure = _rows(*map(on_host, (rows.value, rows.weight, rows.measured)))
    if constraint.share and (
        constraint.weight is None or not all(0 <= number <= 1 for number in figure.tolist())
    ):
        raise ValueError(
            "share=True needs figures from 0 to 1, and as weight the number of samples behind each"
        )
    if graph and not rows.value.requires_grad and weight.any():
        raise ValueError(
            "the value has no autograd graph, so it could never be enforced. Look for detach(), "
            "item(), no_grad(), a comparison, or torch.tensor([...]) in place of torch.stack"
        )
    names = None if constraint.names is None else tuple(map(str, constraint.names))
    if names is not None and len(names) != limits.shape[1]:
        raise ValueError(f"it has {limits.shape[1]} entries, but {len(names)} names")

    spec = Spec(
        shape=shape,
        limits=limits,
        sampled=bool(constraint.sampled),
        smooth=rows.measured is None,
        mix=mix,
        names=names,
        kind=constraint._kind,
        clustered=source.clustered,
    )
    return Reading(
        spec=spec,
        value=rows.value,
        figure=figure,
        weight=weight,
        samples=weight if source.counts is None else on_host(source.counts).flatten(),
        smooth=smooth,
        source=source,
        indexed=_index(constraint),
        share=bool(constraint.share) or spec.kind in ("rates", "counts"),
        suspect_logits=source.size if on_host(source.suspect) else 0,
        scale=math.nan if source.scale is None or spec.smooth else float(on_host(source.scale)),
    )


def _check_types(constraint: Constraint) -> None:
    if not (isinstance(constraint.value, Tensor) and constraint.value.is_floating_point()):
        got = getattr(constraint.value, "dtype", type(constraint.value).__name__)
        raise TypeError(
            f"expected a floating-point tensor, a Constraint or a dict of them, got {got}. Join "
            "several values with torch.stack, and pass a figure with no gradient as measured="
        )
    for side, limit in (("lower", constraint.lower), ("upper", constraint.upper)):
        if isinstance(limit, Tensor) and limit.requires_grad:
            raise ValueError(
                f"{side} has an autograd graph. Move what depends on the model into the value, "
                "or detach it"
            )


def _rows(value: np.ndarray, weight: Any, measured: Any) -> tuple[np.ndarray, ...]:
    """The value, the weight and the figure of each row, as checked vectors."""
    smooth = value.flatten()
    if weight is None:
        weight = np.ones(len(smooth))
    else:
        weight = _broadcast("weight", weight, value.shape)
        if not all(0 <= number < LARGEST for number in weight.tolist()):
            raise ValueError(f"weight must be finite and not negative, got {weight}")
        smooth[weight == 0] = 0
    _check_finite("value", smooth)
    if measured is None:
        return smooth, weight, smooth
    figure = np.where(weight > 0, _broadcast("measured", measured, value.shape), 0)
    _check_finite("measured", figure)
    return smooth, weight, figure


def _index(constraint: Constraint) -> tuple[np.ndarray, int] | None:
    """The checked `index` and `count`, or None if the constraint is not indexed."""
    given = getattr(constraint, "index", None)
    count = getattr(constraint, "count", None)
    if given is None and count is None:
        return None
    if given is None or count is None:
        raise ValueError("give both index and count: which limits these are, and of how many")
    if constraint.names is not None or constraint._parts:
        raise ValueError("with an index, give a plain value for each limit, and no names")
    count = check_count("count", count)
    index = np.asarray(given.numpy(force=True) if isinstance(given, Tensor) else given)
    if index.size and index.dtype.kind not in "iu":
        raise TypeError(f"index must hold integers, got {index.dtype}")
    shape = tuple(constraint.value.shape)
    if index.squeeze().shape != tuple(size for size in shape if size != 1):
        raise ValueError(
            f"index has shape {index.shape}, but the value has {shape}. Give each entry an index: "
            "for k limits on a sample, k * rows[:, None] + torch.arange(k)"
        )
    beyond = index[(index < 0) | (index >= count)]
    if len(beyond):
        raise ValueError(
            f"index {beyond[0]} is out of range: count={count} allows 0 to {count - 1}"
        )
    return index.astype(np.int64).flatten(), count


def _limits(lower: Any, upper: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The checked limits, of shape (2, entries). A side with no limit is infinite."""
    if lower is None and upper is None:
        raise ValueError("it has no limit: give lower, upper or both (upper=inf only watches it)")
    lower = -np.inf if lower is None else lower
    upper = np.inf if upper is None else upper
    limits = np.empty((2, math.prod(shape)))
    limits[0] = lower if isinstance(lower, int | float) else _broadcast("lower", lower, shape)
    limits[1] = upper if isinstance(upper, int | float) else _broadcast("upper", upper, shape)
    for low, high in zip(*limits.tolist(), strict=True):
        if low > high:
            raise ValueError(f"lower ({low}) is above upper ({high})")
        if not (low < LARGEST and high > -LARGEST):
            raise ValueError(f"no number lies between lower ({low}) and upper ({high})")
    return limits


def _broadcast(field: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A field's numbers, broadcast to the value's shape and flattened."""
    array = np.asarray(given, dtype=np.float64)
    try:
        return (array if array.shape == shape else np.broadcast_to(array, shape)).flatten()
    except ValueError:
        raise ValueError(f"{field} has shape {array.shape}, but the value has {shape}") from None


def _check_finite(field: str, numbers: np.ndarray) -> None:
    for entry, number in enumerate(numbers.tolist()):
        if not abs(number) < LARGEST:
            raise ValueError(
                f"{field} is not finite, or too large (entry {entry} is {number}). If that entry "
                "had no samples in this batch, give it weight=0"
            )
