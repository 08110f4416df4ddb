"""A value, and the limits that it must keep to."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from torch import Tensor

__all__ = ["Constraint"]

_Numbers = float | Sequence[float] | np.ndarray | Tensor


@dataclass(eq=False)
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

    # (M, means) where value = M @ means.value. A gap between groups is not a mean over the batch,
    # so the optimizer pools and tracks the groups' own means, and applies M afterwards.
    _parts: "tuple[np.ndarray, Constraint] | None" = field(default=None, init=False, repr=False)


_Constraints = Tensor | Constraint | Mapping[str, Tensor | Constraint]
