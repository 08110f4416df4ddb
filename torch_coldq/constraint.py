"""A value, and the limits that it must keep to."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ._arrays import divide

__all__ = ["Constraint"]

_Numbers = float | Sequence[float] | np.ndarray | Tensor


class _Mix(NamedTuple):
    """Entries made from means: top @ means, or with `bottom`, that over bottom @ means.

    A gap between groups, or a precision, is not itself a mean over the batch. So the means are
    pooled and tracked, one row each, and the entries are worked out afterwards.
    """

    top: np.ndarray
    bottom: np.ndarray | None = None

    def entries(self, means: np.ndarray) -> np.ndarray:
        return (
            self.top @ means
            if self.bottom is None
            else divide(self.top @ means, self.bottom @ means)
        )

    def slopes(self, means: np.ndarray, least: float | np.ndarray) -> np.ndarray:
        """∂entries/∂means. A mean under `least` counts as that, so no ratio has a zero below."""
        if self.bottom is None:
            return self.top
        means = np.maximum(means, least)
        return (self.top - self.entries(means)[:, None] * self.bottom) / (self.bottom @ means)[
            :, None
        ]

    def all_of(self, rows: np.ndarray) -> np.ndarray:
        """The entries all of whose rows are marked."""
        used = self.top != 0 if self.bottom is None else (self.top != 0) | (self.bottom != 0)
        return ~(used @ ~rows)


class _Source(NamedTuple):
    """The logits that a ready-made constraint was given, and how it read them."""

    suspect: Any = None  # they all lay between 0 and 1, as probabilities would
    node: Any = None  # in the autograd graph
    ndim: int = 0
    axis: int | None = None  # of exclusive classes
    guessed: bool = False  # nobody said that they are exclusive
    clustered: bool = False  # each sample has many positions, which are not independent


@dataclass(eq=False, init=False)
class Constraint:
    """lower ≤ value ≤ upper, entry by entry.

    The optimizer checks the fields when it is given the constraint, so its errors can name it.

    Args:
        value: A tensor of any shape, computed from the parameters, with its autograd graph.
        lower, upper: The limits, broadcast against `value`. Equal limits make an equality. None
            or an infinite limit is no limit. They may change at any step, and apply at once.
        sampled: The value is a mini-batch estimate. The limits then hold for its mean.
        weight: How many samples lie behind each entry; 0 means not seen this time.
        measured: The true figure, such as a hard rate, where that has no gradient. It is held to
            the limits, and `value` supplies only the gradient.
        names: What reports call each entry, in the order of `value.flatten()`.
        index, count: The entries are numbers `index` of `count` separate limits, such as one for
            each training sample. `index` has an integer for each entry, from 0 to `count` − 1.

    Example:
        >>> logits = torch.nn.Linear(3, 1)(torch.randn(32, 3))
        >>> flag_rate = Constraint(logits.sigmoid().mean(), upper=0.1, sampled=True)
    """

    value: Tensor
    lower: _Numbers | None = None
    upper: _Numbers | None = None
    _: KW_ONLY
    sampled: bool = False
    weight: _Numbers | None = None
    measured: _Numbers | None = None
    names: Sequence[str] | None = None
    # Only an indexed constraint has `index` and `count`. This gives both, also to `replace`.
    _indexed: Any = field(
        default=property(lambda self: (vars(self).get("index"), vars(self).get("count"))),
        repr=False,
    )

    # The rest is set by the ready-made constraints.
    _kind: str = field(default="", init=False, repr=False)
    _source: _Source = field(default=_Source(), init=False, repr=False)
    _parts: "tuple[_Mix, Constraint] | None" = field(default=None, init=False, repr=False)

    def __init__(
        self,
        value: Tensor,
        lower: _Numbers | None = None,
        upper: _Numbers | None = None,
        *,
        sampled: bool = False,
        weight: _Numbers | None = None,
        measured: _Numbers | None = None,
        names: Sequence[str] | None = None,
        index: Sequence[int] | np.ndarray | Tensor | None = None,
        count: int | None = None,
        _indexed: Any = (None, None),
    ) -> None:
        self.value, self.lower, self.upper, self.sampled = value, lower, upper, sampled
        self.weight, self.measured, self.names = weight, measured, names
        index = _indexed[0] if index is None else index
        count = _indexed[1] if count is None else count
        if index is not None or count is not None:
            self.index, self.count = index, count

    def _marked(
        self, kind: str, source: _Source, parts: "tuple[_Mix, Constraint] | None" = None
    ) -> "Constraint":
        """Itself, with what only a ready-made constraint knows.

        Args:
            kind: "rates" if each row is the share of its own samples with some outcome, "counts"
                if rows are shares of the same samples, "kl" for a divergence, and otherwise "".
            source: Its logits.
            parts: The means that the entries are made from, and how.
        """
        self._kind, self._source, self._parts = kind, source, parts
        return self


_Constraints = Tensor | Constraint | Mapping[str, Tensor | Constraint]
