"""Checking the constraints that a user gives, and bringing their numbers to the host.

A constraint has *entries*, which have limits, and *rows*, which are averaged and differentiated.
They are the same, unless a `_Mix` makes the entries from the rows.
"""

import math
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._predictions.stand_in import widened
from ..constraint import Constraint, Constraints, _Mix, _Source
from .arrays import LARGEST, fetch
from .checks import check_count

DEFAULT_NAME = "constraint"
POLICY = "policy"  # This is the kind of a mean over a policy's rollouts.


class Spec(NamedTuple):
    """What every micro-batch and every rank must agree on."""

    shape: tuple[int, ...]
    limits: np.ndarray  # (2, entries): lower, then upper
    sampled: bool
    smooth: bool  # the figure is the value itself, not a measured one
    mix: _Mix | None
    names: tuple[str, ...] | None
    kind: str  # of a ready-made constraint
    clustered: bool = False  # its weight counts tokens or pixels
    exact: bool = False  # It was given as exact, and counts as sampled only so that it is priced.

    @property
    def size(self) -> int:
        return self.limits.shape[1]

    @property
    def rows(self) -> int:
        return self.size if self.mix is None else self.mix.rows

    @property
    def custom(self) -> bool:
        """Its measured figure is the user's own, so its stand-in may be off by any factor."""
        return not self.smooth and self.kind in ("", POLICY)

    def entries(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.mix is None else self.mix.entries(rows)

    def slopes(self, rows: np.ndarray, least: float | np.ndarray = 1e-6) -> np.ndarray:
        return np.eye(self.size) if self.mix is None else self.mix.slopes(rows, least)

    def all_of(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.mix is None else self.mix.all_of(rows)

    def to_dict(self) -> dict[str, Any]:
        """For a checkpoint, which keeps every array as floats."""
        return self._asdict() | {"mix": self.mix and self.mix._asdict()}

    @staticmethod
    def from_dict(saved: dict[str, Any]) -> "Spec":
        if isinstance(mix := saved["mix"], dict):
            mix = _Mix(
                rows=mix["rows"],
                picks=mix["picks"].astype(int),
                numerator=mix["numerator"],
                denominator=mix["denominator"],
            )
        elif mix is not None:
            mix = _from_matrices(*mix)
        return Spec(
            shape=tuple(saved["shape"]),
            limits=saved["limits"],
            sampled=saved["sampled"],
            smooth=saved["smooth"],
            mix=mix,
            names=saved["names"] and tuple(saved["names"]),
            kind=saved["kind"],
            clustered=saved.get("clustered", False),
            exact=saved.get("exact", False),
        )


def _from_matrices(top: np.ndarray, bottom: np.ndarray | None = None) -> _Mix:
    """Checkpoints up to format 3 have a factor for each entry and row, most of them 0."""
    used = top != 0 if bottom is None else (top != 0) | (bottom != 0)
    picks = used.nonzero()[1].reshape(len(top), -1)
    return _Mix(
        rows=top.shape[1],
        picks=picks,
        numerator=np.take_along_axis(top, picks, 1),
        denominator=None if bottom is None else np.take_along_axis(bottom, picks, 1),
    )


class Reading(NamedTuple):
    """One constraint from one forward pass, row by row."""

    spec: Spec
    value: Tensor  # with the graph
    figure: np.ndarray  # what is held to the limits; 0 where not seen
    weight: np.ndarray  # by which figures pool. With sample weights, it is in their units
    suspect: bool  # its logits could be probabilities
    smooth: np.ndarray  # the numbers of `value`
    source: _Source
    indexed: tuple[np.ndarray, int] | None = None  # which of how many limits its entries are
    share: bool = False  # each row is a share of samples
    sample_count: np.ndarray | None = None  # where `weight` is a sum of sample weights
    scale: float = math.nan  # The size of the scores behind a ready-made rate.

    @property
    def samples(self) -> np.ndarray:
        """How many lie behind each row."""
        return self.weight if self.sample_count is None else self.sample_count

    @property
    def mark(self) -> bytes:
        """Equal for two readings of the same samples. Empty for all zeros, which often recur."""
        numbers = self.smooth, self.figure, self.weight
        return b"".join(array.tobytes() for array in numbers) if self.smooth.any() else b""


def read(
    constraints: Constraints, graph: bool = True, calibrated: Container[str] = ()
) -> dict[str, Reading]:
    """Each constraint that has entries, by name. With `graph`, its value must have one."""
    named = constraints if isinstance(constraints, Mapping) else {DEFAULT_NAME: constraints}
    given = {
        name: c if isinstance(c, Constraint) else Constraint(c, upper=0)
        for name, c in named.items()
    }
    given |= {name: widened(c) for name, c in given.items() if name in calibrated}
    tensors = {id(t): t for c in given.values() for t in _fields(c) if isinstance(t, Tensor)}
    arrays = dict(zip(tensors, fetch(list(tensors.values())), strict=True))
    readings = {}
    for name, constraint in given.items():
        if not isinstance(name, str):
            raise TypeError(f"a constraint's name must be a string, got {name!r}")
        try:
            reading = _read(constraint, arrays, graph)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"constraint {name!r}: {error}") from None
        if reading.spec.size:
            readings[name] = reading
    return readings


def _fields(constraint: Constraint) -> tuple[Any, ...]:
    rows, source = constraint._parts[1] if constraint._parts else constraint, constraint._source
    limits, checks = (constraint.lower, constraint.upper), (c.found for c in source.checks)
    notes = source.suspect, source.scale, source.counts
    return rows.value, rows.weight, rows.measured, *limits, *notes, *checks


def _read(constraint: Constraint, arrays: dict[int, np.ndarray], graph: bool) -> Reading:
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
    mix, source = constraint._parts or (None, constraint)
    figure, weight, measured, lower, upper, suspect, scale, counts, *found = (
        arrays.get(id(field), field) for field in _fields(constraint)
    )
    for check, (wrong, example) in zip(constraint._source.checks, found, strict=True):
        if wrong:
            raise ValueError(check.message.format(example))
    shape, rows, figure = tuple(constraint.value.shape), figure.shape, figure.flatten()
    limits = _limits(lower, upper, shape)
    if weight is None:
        weight = np.ones(len(figure))
    else:
        weight = _numbers("weight", weight, rows)
        if not all(0 <= number < LARGEST for number in weight.tolist()):
            raise ValueError(f"weight must be finite and not negative, got {weight}")
        figure[weight == 0] = 0
    _check_finite("value", smooth := figure)
    if measured is not None:
        figure = np.where(weight > 0, _numbers("measured", measured, rows), 0)
        _check_finite("measured", figure)
    if constraint.share and (
        constraint.weight is None or not all(0 <= n <= 1 for n in figure.tolist())
    ):
        raise ValueError(
            "share=True needs figures from 0 to 1, and as weight the number of samples behind each"
        )
    if graph and not source.value.requires_grad and weight.any():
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
        smooth=measured is None,
        mix=mix,
        names=names,
        kind=constraint._kind,
        clustered=constraint._source.clustered,
    )
    return Reading(
        spec=spec,
        value=source.value,
        figure=figure,
        weight=weight,
        suspect=bool(suspect),
        smooth=smooth,
        source=constraint._source,
        indexed=_index(constraint),
        share=bool(constraint.share) or spec.kind in ("rates", "counts"),
        sample_count=None if counts is None else counts.flatten(),
        scale=math.nan if scale is None or measured is None else float(scale),
    )


def _index(constraint: Constraint) -> tuple[np.ndarray, int] | None:
    (given, count), shape = constraint._indexed, tuple(constraint.value.shape)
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
    if index.squeeze().shape != tuple(size for size in shape if size != 1):
        raise ValueError(
            f"index has shape {index.shape}, but the value has {shape}. Give each entry an index: "
            "for k limits on a sample, k * rows[:, None] + torch.arange(k)"
        )
    if len(beyond := index[(index < 0) | (index >= count)]):
        raise ValueError(
            f"index {beyond[0]} is out of range: count={count} allows 0 to {count - 1}"
        )
    return index.astype(np.int64).flatten(), count


def _limits(lower: Any, upper: Any, shape: tuple[int, ...]) -> np.ndarray:
    if lower is None and upper is None:
        raise ValueError("it has no limit: give lower, upper or both (upper=inf only watches it)")
    limits = np.empty((2, math.prod(shape)))
    sides = ("lower", lower, -np.inf), ("upper", upper, np.inf)
    for index, (side, limit, default) in enumerate(sides):
        limit = default if limit is None else limit
        limits[index] = limit if isinstance(limit, int | float) else _numbers(side, limit, shape)
    for low, high in zip(*limits.tolist(), strict=True):
        if low > high:
            raise ValueError(f"lower ({low}) is above upper ({high})")
        if not (low < LARGEST and high > -LARGEST):
            raise ValueError(f"no number lies between lower ({low}) and upper ({high})")
    return limits


def _numbers(field: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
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
