"""How hard a price may push: the queue that bounds it, and the guard for a base like SGD."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

from ..._core.records import SavedAs, running
from .._result import SATURATED
from .entry import OPPOSED, Dual

_TERM_LENGTH = 2.0  # At λ = γ, an entry's term is this many times as long as the loss's gradient.
_QUEUE_DECAY = 0.005  # This is the default η.
_QUEUE_GROWTH = 0.025  # A queue that is too short grows by this share, and takes 80 steps to 5γ.
_QUEUE_CEILING = 5  # A queue is at most so many γ. More would drown the loss in Adam's 2nd moment.

# A priced gradient that is over this many times its usual length is a spike, and is shortened. At
# 3, small networks still die, and at 1.5, limits on hard rates are enforced too weakly.
_SPIKE = 2.0
_LENGTH_RATE = 0.02  # This is the rate of the usual squared length, so a length grows by up to 3%.
_BACKOFF = 0.8  # A spike multiplies γ by this, so three spikes halve it.
_RECOVERY = 0.01  # Any other step gives back this share of γ, so 50 steps undo those three.


def floor(energy: float, row_square: float, warmup: float) -> float:
    """γ = 2 √(E / (G + N)), the queue's floor in the task's own units. `row_square` is G + N."""
    gamma = _TERM_LENGTH * math.sqrt(energy / row_square) * warmup if row_square > 0 else 0
    return gamma if 0 < gamma < 1e30 else 1.0  # Without a gradient, there are no units to go by.


def eta_and_gamma(settings: dict[str, Any]) -> tuple[float, float | None]:
    """η, and γ if the user has set it, directly or through `horizon`."""
    horizon = settings.get("horizon")
    eta = settings.get("eta") or (1 / horizon if horizon else _QUEUE_DECAY)
    gamma = settings.get("gamma") or (horizon and settings["epsilon"] * horizon)
    return eta, gamma


def next_queue(
    dual: Dual, queue: float, excess: float, eta: float, gamma: float | None, frozen: bool
) -> float:
    """The queue of one of an entry's limits, which the value exceeds by `excess`.

    With the user's `gamma` this is the paper's equation (8). Otherwise, with the measured γ, it is

        Q ← (0.995 + 0.025 · [violated, with λ at Q]) Q,   within [γ, 5γ]

    The growth compounds because E says little near the loss's own minimum, where it rises with the
    price. A `frozen` queue does not grow, or the price of an impossible limit would have no end.
    """
    if not excess > -math.inf:  # This side has no limit.
        return 0.0
    if gamma:
        return max((1 - eta) * queue + max(excess, 0) * (queue > 0), gamma)
    if dual.easing and dual.easing.has_begun:
        return dual.floor * dual.easing.strength
    too_short = excess > 0 and abs(dual.multiplier) >= SATURATED * queue > 0
    new = queue * (1 - eta + _QUEUE_GROWTH * too_short)
    new = max(min(new, _QUEUE_CEILING * dual.floor), dual.floor)
    return min(new, queue) if frozen and queue else new


@dataclass
class Guard:
    """Keeps prices from making a base like SGD diverge.

    A price steepens the loss, and past some price the learning rate is no longer stable. The
    gradient then grows from step to step, faster than the plan could take the price back. Adam's
    step does not grow with the gradient, so it needs none of this.
    """

    factor: float = 1.0  # The latest step's gradient is multiplied by this.
    # This multiplies γ, and each spike lowers it.
    floor_scale: Annotated[float, SavedAs("caution")] = 1.0
    # This multiplies indexed constraints' queues, and each reversal of the gradient lowers it.
    queue_scale: Annotated[float, SavedAs("calm")] = 1.0
    usual: float = 0.0  # The running mean of a priced gradient's squared length.
    steps: int = 0

    def after(self, square: float, loss_square: float, cosine: float) -> "Guard":
        """The guard after a step that had a price.

        Args:
            square: The squared length of the step's gradient.
            loss_square: The same for the loss's own gradient, whose length is never a spike.
            cosine: The cosine between the gradient and the running mean of those before it.
        """
        allowed = _SPIKE**2 * max(self.usual, loss_square)
        factor = math.sqrt(allowed / square) if square > allowed > 0 else 1.0
        return Guard(
            factor=factor,
            floor_scale=_next_scale(self.floor_scale, unstable=factor < 1),
            queue_scale=_next_scale(self.queue_scale, unstable=cosine < -OPPOSED),
            usual=running(self.usual, factor**2 * square, _LENGTH_RATE, self.steps + 1),
            steps=self.steps + 1,
        )


def _next_scale(scale: float, unstable: bool) -> float:
    return scale * _BACKOFF if unstable else min(scale + _RECOVERY, 1.0)
