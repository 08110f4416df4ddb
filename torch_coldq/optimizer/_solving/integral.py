"""An integral term for exact constraints that curve more than their linearisation predicts.

A correction follows the constraint's tangent. At a sharply curved limit each step misses by the
linearisation's error, the next correction only makes up for that miss, and the limit is never met.
So the part of λ that made up for misses is summed into a price, whose term joins the loss's
gradient. The base then takes shorter steps across the limit, and its momentum helps to hold it.
A linear constraint is never missed, so its price stays 0.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.arrays import violation
from ...solvers._problem import Solution
from .linearisation import Linearisation

# In each step the price loses 1% and gains 3% of λ, so it is at most 3 times λ.
_DECAY, _RATE = 0.01, 0.03
_RELEASE = 0.2  # The price fades this fast in a step with no correction, or it would overshoot.
_ROUNDING = 0.01  # A miss that is under this share of a correction may be only rounding.


@dataclass
class Integral:
    """Each entry's price, and the violation that the last step predicted that it would leave."""

    prices: np.ndarray
    predicted: np.ndarray

    @staticmethod
    def read(saved: dict[str, Any], linear: Linearisation) -> "Integral":
        """The state of this round's entries, from what `advance` returned."""
        found = Integral(np.zeros(len(linear.values)), np.full(len(linear.values), np.inf))
        for name in saved.keys() & linear.spans.keys():
            span = linear.spans[name]
            found.prices[span] = saved[name]["price"]
            found.predicted[span] = saved[name]["foreseen"]
        # A price is dropped if the limit on its side has gone.
        found.prices *= np.where(found.prices > 0, linear.limited[1], linear.limited[0])
        return found

    def advance(self, linear: Linearisation, solution: Solution) -> dict[str, Any]:
        """The state after this round, by constraint."""
        missed = np.maximum(linear.violation.sum(0) - self.predicted, 0)
        share = min(abs(solution.multipliers) @ missed / (solution.squared_length or np.inf), 1)
        prices = self.prices * (1 - np.where(solution.multipliers == 0, _RELEASE, _DECAY))
        if share > _ROUNDING:
            prices += _RATE * share * solution.multipliers
        predicted = violation(solution.values, linear.limits).sum(0)
        return {
            name: {"price": prices[span], "foreseen": predicted[span]}
            for name, span in linear.spans.items()
        }
