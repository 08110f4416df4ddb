"""How hard a price may push: its queue, the trust in the plan, and the guard for SGD."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.records import running
from .filter import Estimate
from .sampled import OPPOSED, Dual, Entry

FULL = 0.999  # of its queue, at which a multiplier counts as using all of it
_FORCE = 2.0  # γ lets one entry's term be this many times as long as the loss's gradient
_DECAY, _GROWTH = 0.005, 0.025  # η, and a step's increment as a share of Q: 5γ takes 80 steps
_CEILING = 5  # times γ. A longer term would drown the loss in Adam's second moment
_WARM_UP = 50  # observations over which γ rises from 0, under a base like SGD
_MISS = 1 / 3  # A policy's miss by this many of its figure's standard deviations is priced at γ.
_LEAST_BELIEF = 1e-4  # This keeps a response above 0 while all the rollouts have one figure.

_MEMORY = 0.99  # of an entry's opposition, in each step: one noisy row must not set the plan free
_RADIUS = 0.25  # of the loss's gradient. It costs Adam 3% of its step
_RADIUS_GROWTH = 0.1  # of the mean term's length, so that a high price is reached in the end
_OPENING = 40  # for each unit of cosine below OPPOSED: at 0.5, only the queues are left to bind

_SPIKE = 2.0  # times its usual length. At 3 small networks still die, and 1.5 weakens hard limits
_LENGTH_RATE = 0.02  # of the usual length, which can so grow by 3% in a step
_CUT, _RECOVERY = 0.8, 0.01  # of γ: three spikes halve it, and 50 calm steps bring it back


def warmth(entry: Entry, proportional: bool) -> float:
    """The share of γ that is in use so far.

    The first rows may be far shorter than those that follow, as on data that the model already
    fits. A base like SGD would turn the price that they suggest into a ruinous step.
    """
    return min(entry.observations / _WARM_UP, 1) if proportional else 1


def floor(energy: float, size: float, warmth: float) -> float:
    """γ = 2 √(E / (G + N)), the queue's floor in the task's own units."""
    gamma = _FORCE * math.sqrt(energy / size) * warmth if size > 0 else 0
    return gamma if 0 < gamma < 1e30 else 1.0  # no gradient gives no units


def chosen(settings: dict[str, Any]) -> tuple[float, float | None]:
    """η, and γ if the user has set it."""
    horizon = settings.get("horizon")
    eta = settings.get("eta") or (1 / horizon if horizon else _DECAY)
    return eta, settings.get("gamma") or (horizon and settings["epsilon"] * horizon)


def queue(last: Dual, old: float, excess: float, eta: float, floor: float, frozen: bool) -> float:
    """One side's queue, from its `old` one, with the measured `floor` as γ:

        Q ← (0.995 + 0.025 · [violated, with λ at Q]) Q,   within [γ, 5γ]

    The growth compounds because E says little near the loss's own minimum, where it rises with the
    price. A `frozen` queue does not grow, or the price of an impossible limit would have no end.
    """
    grows = excess > 0 and abs(last.multiplier) >= FULL * old > 0
    new = max(min(old * (1 - eta + _GROWTH * grows), _CEILING * floor), floor)
    return min(new, old) if frozen and old else new


def believed(response: float, estimate: Estimate, floor: float) -> float:
    """The share of its forecast response to a price that a mean over rollouts is credited with.

    A policy's gradients fade as it commits, so the earlier ones overstate what a price will do. The
    price would then change too slowly, and the policy could swing past its limit to an extreme that
    it never leaves. So the response is taken to be at most what makes a set miss cost γ.
    """
    if estimate.observations < 2 or not response > 0:
        return 1.0
    most = _MISS * math.sqrt(estimate.noise) / floor / max(estimate.slope, estimate.units)
    return min(max(most / response, _LEAST_BELIEF), 1)


def opposition(
    gram: np.ndarray, related: np.ndarray, sides: np.ndarray, earlier: np.ndarray
) -> np.ndarray:
    """For each entry, the cosine with which its term would pull against another's, at most.

    Args:
        gram: G, for the entries.
        related: The pairs that are opposed only in form, and do not count: two gaps that share
            a group, or two shares of one whole.
        sides: The sign that each λ has or could have. It is 0 for a band that has no price.
        earlier: What this returned in the last step.
    """
    scales = sides / (np.sqrt(abs(gram.diagonal())) + 1e-100)
    cosines = gram * scales * scales[:, None]
    cosines[related] = 0
    return np.maximum(-cosines.min(1), _MEMORY * earlier)


def trusted(
    wanted: np.ndarray, means: np.ndarray, opposed: np.ndarray, force: np.ndarray
) -> np.ndarray:
    """The point nearest to the `wanted` λ, on the way there from its `means`, that is trusted.

    A recall floor and a cap on false alarms have nearly opposite rows. Meeting both within a few
    steps would take huge prices that almost cancel, and what is left of them is mostly noise, which
    drowns the loss. Training itself usually makes room for both. So there the plan is only a short
    correction to the running mean, and that mean becomes a slow integral of the excess.

    `force` is (G + N) / E, so that λᵀ force λ is the squared length of λ's term, in units of the
    loss's gradient.
    """

    def length(multipliers: np.ndarray) -> float:
        return math.sqrt(max(multipliers @ force @ multipliers, 0))

    cosine = opposed.max(where=(wanted != 0) | (means != 0), initial=0)
    radius = _RADIUS + _OPENING * max(OPPOSED - cosine, 0) + _RADIUS_GROWTH * length(means)
    distance = length(wanted - means)
    return wanted if distance <= radius else means + (wanted - means) * (radius / distance)


@dataclass
class Guard:
    """Keeps prices from making a base like SGD diverge.

    A price steepens the loss, and past some price the learning rate is no longer stable. The
    gradient then grows from step to step, faster than the plan could take the price back. Adam's
    step does not grow with the gradient, so it needs none of this.
    """

    factor: float = 1.0  # on the latest step's gradient
    caution: float = 1.0  # the share of γ that is in use, which each spike cuts
    calm: float = 1.0  # the same for indexed queues, cut when a step turns the last one back
    usual: float = 0.0  # a running mean of the squared length of a priced gradient
    steps: int = 0

    def after(self, square: float, loss_square: float, cosine: float) -> "Guard":
        """A priced gradient of this squared length. The loss's own length is always allowed.

        `cosine` is between the gradient and the running mean of those before it.
        """
        most = _SPIKE**2 * max(self.usual, loss_square)
        factor = math.sqrt(most / square) if square > most > 0 else 1.0
        return Guard(
            factor=factor,
            caution=self.caution * _CUT if factor < 1 else min(self.caution + _RECOVERY, 1.0),
            calm=self.calm * _CUT if cosine < -OPPOSED else min(self.calm + _RECOVERY, 1.0),
            usual=running(self.usual, factor**2 * square, _LENGTH_RATE, self.steps + 1),
            steps=self.steps + 1,
        )
