"""Keeping prices from making a base like SGD diverge.

A price steepens the loss, and past some price the learning rate is no longer stable. The gradient
then grows from step to step, faster than the plan could take the price back. Adam's step does not
grow with the gradient, so it needs none of this.
"""

import math
from typing import NamedTuple

import numpy as np

_SPIKE = 2.0  # times its usual length. At 3 small networks still die, and 1.5 weakens hard limits
_RATE = 0.02  # of the usual length, which can so grow by 3% in a step
_CUT, _RECOVERY = 0.8, 0.01  # of γ: three spikes halve it, and 50 calm steps bring it back
_REVERSED = -0.6  # a cosine that noise alone seldom gives


class Guard(NamedTuple):
    factor: float = 1.0  # on the latest step's gradient
    caution: float = 1.0  # the share of γ that is in use
    usual: float = 0.0  # a running mean of the squared length of a priced gradient
    steps: int = 0
    calm: float = 1.0  # the same as `caution`, cut when a step turns the last one back


def advance(old: Guard, square: float, loss_square: float, cosine: float) -> Guard:
    """For a priced gradient of this squared length. The loss's own length is always allowed.

    `cosine` is between the gradient and the running mean of those before it.
    """
    most = _SPIKE**2 * max(old.usual, loss_square)
    factor = math.sqrt(most / square) if square > most > 0 else 1.0
    caution = old.caution * _CUT if factor < 1 else min(old.caution + _RECOVERY, 1.0)
    usual = old.usual + max(_RATE, 1 / (old.steps + 1)) * (factor**2 * square - old.usual)
    calm = old.calm * _CUT if cosine < _REVERSED else min(old.calm + _RECOVERY, 1.0)
    return Guard(factor, caution, usual, old.steps + 1, calm)


def share(multipliers: np.ndarray, force: np.ndarray, bounds: np.ndarray) -> float:
    """The factor on λ with which all the entries together push only as hard as one of them may.

    `force` is G + N, so that λᵀ force λ is the term's squared length.
    """
    if (active := multipliers != 0).sum() < 2:
        return 1.0
    allowed = np.mean((bounds.max(1) ** 2 * force.diagonal())[active])
    length = multipliers @ force @ multipliers
    return math.sqrt(allowed / length) if length > allowed > 0 else 1.0
