"""A slow price behind the corrections, for exact constraints that curve more than they foresee.

A correction follows the constraint's tangent. Where the base's step leaves a sharply curved limit
by more than that, each correction only mends the last step's miss, and the limit is never met.
So the part of λ that went to such mending is summed into a price, whose term joins the loss's
gradient. The base then takes shorter steps across the limit, and its momentum works for it.
A linear constraint is never missed, so its price stays 0.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.arrays import violation
from .linearisation import Linearisation
from .round import Outcome

_DECAY, _RATE = 0.01, 0.03  # so the price is at most 3 times the corrections' multiplier
_RELEASE = 0.2  # The price fades this fast in a step with no correction, or it would overshoot.
_ROUNDING = 0.01  # a smaller share of a correction is no sign of curvature


@dataclass
class Integral:
    prices: np.ndarray
    foreseen: np.ndarray  # the violation that the last step expected to leave

    @staticmethod
    def read(saved: dict[str, Any], linear: Linearisation) -> "Integral":
        """For this round's entries, from what `advance` returned."""
        found = Integral(np.zeros(len(linear.values)), np.full(len(linear.values), np.inf))
        for name in saved.keys() & linear.spans.keys():
            span = linear.spans[name]
            found.prices[span], found.foreseen[span] = saved[name]["price"], saved[name]["foreseen"]
        found.prices *= np.where(found.prices > 0, linear.limited[1], linear.limited[0])
        return found

    def advance(self, linear: Linearisation, outcome: Outcome) -> dict[str, Any]:
        """The prices after this round, by name."""
        solution = outcome.solution
        missed = np.maximum(linear.violation.sum(0) - self.foreseen, 0)
        share = min(abs(solution.multipliers) @ missed / (solution.squared_length or np.inf), 1)
        prices = self.prices * (1 - np.where(solution.multipliers == 0, _RELEASE, _DECAY))
        if share > _ROUNDING:
            prices += _RATE * share * solution.multipliers
        foreseen = violation(solution.values, linear.limits).sum(0)
        return {
            name: {"price": prices[span], "foreseen": foreseen[span]}
            for name, span in linear.spans.items()
        }
