"""The doubly-bounded queue that limits each sampled entry's multiplier."""

import math
from typing import Any

from .state import Dual
from .table import Entry

FULL = 0.999  # of its queue, at which a multiplier counts as using all of it
_FORCE = 2.0  # γ lets one entry's term be this many times as long as the loss's gradient
_DECAY, _GROWTH = 0.005, 0.025  # η, and a step's increment as a share of Q: 5γ takes 80 steps
_CEILING = 5  # times γ. A longer term would drown the loss in Adam's second moment
_WARM_UP = 50  # sightings over which γ rises from 0, under a base like SGD


def warmth(entry: Entry, linear: bool) -> float:
    """The share of γ that is in use so far.

    The first rows may be far shorter than those that follow, as on data that the model already
    fits. A `linear` base would turn the price that they suggest into a ruinous step.
    """
    return min(entry.sightings / _WARM_UP, 1) if linear else 1


def floor(energy: float, size: float, entry: Entry, linear: bool) -> float:
    """γ = 2 √(E / (G + N)), the queue's floor in the task's own units."""
    gamma = _FORCE * math.sqrt(energy / size) * warmth(entry, linear) if size > 0 else 0
    return gamma if 0 < gamma < 1e30 else 1.0  # no gradient gives no units


def given(settings: dict[str, Any]) -> float | None:
    """γ, if the user has set it."""
    horizon = settings.get("horizon")
    return settings.get("gamma") or (horizon and settings["epsilon"] * horizon)


def advance(
    last: Dual,
    excesses: tuple[float, float],
    floor: float,
    settings: dict[str, Any],
    frozen: bool,
    linear: bool,
) -> Dual:
    """Equation (8) where the user has set γ. Otherwise, with the measured `floor` as γ:

        Q ← (0.995 + 0.025 · [violated, with λ at Q]) Q,   within [γ, 5γ]

    The growth compounds because E says little near the loss's own minimum, where it rises with the
    price. A `frozen` queue does not grow, or the price of an impossible limit would have no end.
    Under a `linear` base, which a high price can ruin, one that is not in full use falls with γ.
    """
    horizon = settings.get("horizon")
    eta = settings.get("eta") or (1 / horizon if horizon else _DECAY)
    gamma = given(settings)
    fall = floor / max(last.floor, floor) if linear else 1

    def side(queue: float, excess: float) -> float:
        if excess == -math.inf:
            return 0.0
        if gamma:
            return max((1 - eta) * queue + max(excess, 0) * (queue > 0), gamma)
        pressed = excess > 0 and abs(last.multiplier) >= FULL * queue > 0
        grown = queue * (1 - eta + _GROWTH if pressed else (1 - eta) * fall)
        grown = max(min(grown, _CEILING * floor), floor)
        return min(grown, queue) if frozen and queue else grown

    lower, upper = side(last.lower, excesses[0]), side(last.upper, excesses[1])
    return last._replace(lower=lower, upper=upper, floor=floor)
