"""The result of a step, which solving and pricing both return."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

SATURATED = 0.999  # A multiplier counts as being at its bound once it is this share of its queue.


class Result(NamedTuple):
    """What one step found of one constraint, entry by entry.

    Attributes:
        values: NaN where a value is not known.
        queues: Of shape (2, ..., entries), with the lower side first.
        saturations: From 0 to 1. It is 1 if the multiplier hit its bound.
        slopes: How much a measured figure changes for each unit of its stand-in.
        allowances: How far beyond its limits each entry may be for now, by design.
        start_pricing: Whether it is exact, and is to be priced from the next step on.
        response: For an indexed constraint, how the weights responded to its term.
        opponent: Given an entry, returns the constraint and entry that pull against it, if any.
    """

    values: list[float]
    errors: list[float]
    multipliers: list[float]
    queues: np.ndarray
    saturations: list[Any]
    slopes: Sequence[float] | None = None
    allowances: Sequence[float] | None = None
    start_pricing: bool = False
    response: Any = None
    opponent: Callable[[int], tuple[str, int] | None] | None = None
