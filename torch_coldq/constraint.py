"""A value, and the limits that it must keep to."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ._core.mix import Mix
from ._core.records import hide_private_arguments
from ._core.source import Source

__all__ = ["Constraint"]

Numbers = float | Sequence[float] | np.ndarray | Tensor


@hide_private_arguments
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

    # `dataclasses.replace` reads this from the original and passes it to the copy's `__init__`.
    _original: InitVar[Any] = property(lambda self: self)

    # The ready-made constraints set these through `_marked`.
    _kind: str = field(default="", init=False, repr=False)
    _source: Source = field(default=Source(), init=False, repr=False)
    _parts: "tuple[Mix, Constraint] | None" = field(default=None, init=False, repr=False)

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
        _original: "Constraint | None" = None,
    ) -> None:
        self.value = value
        self.lower = lower
        self.upper = upper
        self.sampled = sampled
        self.weight = weight
        self.measured = measured
        self.share = share
        self.names = names
        if _original is not None:
            index = getattr(_original, "index", None) if index is None else index
            count = getattr(_original, "count", None) if count is None else count
            # What is known of the original's batch holds only for the original's own figures.
            figures = "value", "weight", "measured"
            if all(getattr(self, name) is getattr(_original, name) for name in figures):
                self._marked(_original._kind, _original._source, _original._parts)
        # Only an indexed constraint has these two attributes.
        if index is not None or count is not None:
            self.index = index
            self.count = count

    def _marked(
        self, kind: str, source: Source, parts: "tuple[Mix, Constraint] | None" = None
    ) -> "Constraint":
        """Record what only a ready-made constraint knows, and return the constraint.

        Args:
            kind: What its means are. `Spec` lists the kinds.
            source: The batch that it was made from.
            parts: For a gap or a ratio, how its entries are made, and from which means.
        """
        self._kind = kind
        self._source = source
        self._parts = parts
        return self


Constraints = Tensor | Constraint | Mapping[str, Tensor | Constraint]
