"""A value, and the limits that it must keep to."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ._core.arrays import divide

__all__ = ["Constraint"]

Numbers = float | Sequence[float] | np.ndarray | Tensor


class _Mix(NamedTuple):
    """Entries made from means: each is a sum of a few of them, or the ratio of two such sums.

    A gap between groups, or a precision, is not itself a mean over the batch. So the means are
    pooled and tracked, one row each, and the entries are worked out afterwards.
    """

    rows: int
    picks: np.ndarray  # (entries, a few): the rows that each entry is made from
    numerator: np.ndarray  # their factors, broadcast against `picks`
    denominator: np.ndarray | None = None

    @staticmethod
    def identity(rows: int) -> "_Mix":
        return _Mix(rows=rows, picks=np.arange(rows)[:, None], numerator=np.ones(1))

    @property
    def is_ratio(self) -> bool:
        return self.denominator is not None

    @property
    def top(self) -> np.ndarray:
        """The numerators' factors as a matrix, of shape (entries, rows)."""
        return self._dense(self.numerator)

    @property
    def bottom(self) -> np.ndarray | None:
        return None if self.denominator is None else self._dense(self.denominator)

    def entries(self, means: np.ndarray) -> np.ndarray:
        picked = means[self.picks]
        above = (picked * self.numerator).sum(1)
        if self.denominator is None:
            return above
        return divide(above, (picked * self.denominator).sum(1))

    def own_slopes(self, means: np.ndarray, least: float | np.ndarray = 1e-6) -> np.ndarray:
        """∂entry/∂mean, as `picks`. A mean under `least` counts as that, so none divides by 0."""
        if self.denominator is None:
            return np.broadcast_to(self.numerator, self.picks.shape)
        means = np.maximum(means, least)
        below = (means[self.picks] * self.denominator).sum(1, keepdims=True)
        return (self.numerator - self.entries(means)[:, None] * self.denominator) / below

    def slopes(self, means: np.ndarray, least: float | np.ndarray) -> np.ndarray:
        """The same as a matrix, of shape (entries, rows)."""
        return self._dense(self.own_slopes(means, least))

    def _dense(self, factors: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(self.picks), self.rows))
        np.put_along_axis(matrix, self.picks, factors, 1)
        return matrix

    def all_of(self, rows: np.ndarray) -> np.ndarray:
        """The entries all of whose rows are marked."""
        return rows[self.picks].all(1)


class _Check(NamedTuple):
    """A check on numbers that lie on a device. It is settled once the constraint is read."""

    found: Tensor  # whether any is wrong, and if so, one that is
    message: str  # with {} for that one


class _Samples(NamedTuple):
    """The samples behind a ready-made constraint's rows.

    The tensors broadcast to (..., positions), where all but the last dimension make up the rows.
    """

    outcomes: Tensor  # what is averaged: yes or no, for a share
    among: Tensor  # the positions that each row averages over
    weights: Tensor | None  # of the positions
    members: Tensor | None  # with groups: the positions that are in each row's group
    ceilings: Tensor | None = None  # the most that each outcome could have been


class _Actions(NamedTuple):
    """What each outcome would be if its class were predicted, and if not. A gate prices these.

    `if_yes` and `if_no` broadcast to (classes, ..., positions).
    """

    classes: list[str] | None  # as `Predictions` names them
    multilabel: bool
    if_yes: Tensor | float = 1.0
    if_no: Tensor | float = 0.0
    summed: bool = False  # a position's outcome is the sum over the classes
    everyone: bool = False  # no mask or label picks the positions that count
    groups: list[str] | None = None


class _Recipe(NamedTuple):
    """The call that made a ready-made rate, which can be repeated for another stand-in."""

    value: Tensor  # what it gave
    make: Callable[..., "Constraint"]
    logits: Tensor
    arguments: tuple[Any, ...]
    options: dict[str, Any]


class _Source(NamedTuple):
    """The batch that a ready-made constraint was given, and how it read that."""

    suspect: Any = None  # the logits all lay between 0 and 1, as probabilities would
    scale: Any = None  # The scores' mean distance from the threshold, as a tensor.
    node: Any = None  # theirs, in the autograd graph
    ndim: int = 0
    axis: int | None = None  # of exclusive classes
    guessed: bool = False  # nobody said that they are exclusive
    clustered: bool = False  # each sample has many positions, which are not independent
    size: int = 0  # how many logits there were
    checks: tuple[_Check, ...] = ()
    samples: _Samples | None = None
    counts: Tensor | None = None  # of each row's samples, where its weight is not that
    actions: _Actions | None = None
    recipe: _Recipe | None = None


@dataclass(eq=False, init=False)
class Constraint:
    """lower ≤ value ≤ upper, entry by entry.

    The optimizer checks the fields when it is given the constraint, so its errors can name it.

    Args:
        value: A tensor of any shape, computed from the parameters, with its autograd graph.
        lower, upper: The limits, broadcast against `value`. Equal limits make an equality. None
            or an infinite limit is no limit. They may change at any step, and apply at once.
        sampled: The value is a mini-batch estimate. The limits then hold for its mean.
        weight: How many samples lie behind each entry, or for a weighted mean the sum of their
            weights. 0 means not seen this time.
        measured: The true figure, such as a hard rate, where that has no gradient. It is held to
            the limits, and `value` supplies only the gradient.
        share: The figure is the share of `weight` unweighted samples that have some outcome, so
            `evaluate` can judge it by its counts.
        names: What reports call each entry, in the order of `value.flatten()`.
        index, count: The entries are numbers `index` of `count` separate limits, such as one for
            each training sample. `index` has an integer for each entry, from 0 to `count` − 1.

    Example:
        >>> logits = torch.nn.Linear(3, 1)(torch.randn(32, 3))
        >>> flag_rate = Constraint(logits.sigmoid().mean(), upper=0.1, sampled=True)
    """

    value: Tensor
    lower: Numbers | None = None
    upper: Numbers | None = None
    _: KW_ONLY
    sampled: bool = False
    weight: Numbers | None = None
    measured: Numbers | None = None
    share: bool = False
    names: Sequence[str] | None = None
    # Only an indexed constraint has `index` and `count`. This gives both, also to `replace`.
    _indexed: Any = field(
        default=property(lambda self: (vars(self).get("index"), vars(self).get("count"))),
        repr=False,
    )
    # `dataclasses.replace` passes this on, so that a ready-made constraint's copy means the same.
    _marks: Any = field(
        default=property(lambda c: (c.value, c.weight, c.measured, c._kind, c._source, c._parts)),
        repr=False,
    )

    # The rest is set by the ready-made constraints.
    _kind: str = field(default="", init=False, repr=False)
    _source: _Source = field(default=_Source(), init=False, repr=False)
    _parts: "tuple[_Mix, Constraint] | None" = field(default=None, init=False, repr=False)

    def __init__(
        self,
        value: Tensor,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        *,
        sampled: bool = False,
        weight: Numbers | None = None,
        measured: Numbers | None = None,
        share: bool = False,
        names: Sequence[str] | None = None,
        index: Sequence[int] | np.ndarray | Tensor | None = None,
        count: int | None = None,
        _indexed: Any = (None, None),
        _marks: Any = None,
    ) -> None:
        self.value, self.lower, self.upper, self.sampled = value, lower, upper, sampled
        self.weight, self.measured, self.share, self.names = weight, measured, share, names
        index = _indexed[0] if index is None else index
        count = _indexed[1] if count is None else count
        if index is not None or count is not None:
            self.index, self.count = index, count
        # The marks describe the original's figures, so a copy with other figures has none.
        if _marks and _marks[0] is value and _marks[1] is weight and _marks[2] is measured:
            self._marked(*_marks[3:])

    def _marked(
        self, kind: str, source: _Source, parts: "tuple[_Mix, Constraint] | None" = None
    ) -> "Constraint":
        """Itself, with what only a ready-made constraint knows.

        Args:
            kind: "rates" if each row is the share of its own samples with some outcome, "counts"
                if rows are shares of the same samples, "kl" for a divergence, "policy" for a mean
                over rollouts, and otherwise "".
            source: Its batch.
            parts: The means that the entries are made from, and how.
        """
        self._kind, self._source, self._parts = kind, source, parts
        return self


Constraints = Tensor | Constraint | Mapping[str, Tensor | Constraint]
