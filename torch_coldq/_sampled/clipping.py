"""Gradient clipping, in a step whose term stands for several steps.

A constraint that is given every k steps has a term k times as long. Clipped to the length of one
step's gradient, it could push only 1/k as hard as the loss, whatever its price.
"""

import numpy as np

from .state import State

_NOTICED = 1.01  # a smaller cut may be rounding
_SEVERE = 3.0  # a cut from which to warn


def allowance(state: State, charged: list[float]) -> float:
    """The steps that this one's term stands for, or 1 if no occasional constraint has a price."""
    pairs = zip(state.rows, charged, strict=True)
    return max((r.interval for r, c in pairs if c and r.occasional and not r.absence), default=1)


def products(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Of the gradient as `backward()` left it and as the step found it. They add up over ranks."""
    return np.array([after @ before, after @ after])


def cut(products: np.ndarray) -> float:
    """How many times shorter the gradient was made. Weights that were masked do not count."""
    mixed, square = products.tolist()
    return mixed / square if mixed > _NOTICED * square > 0 else 1.0


def warning(cut: float) -> str | None:
    """For a base like SGD, whose step only the clipping bounds, so that it must stand."""
    if cut < _SEVERE:
        return None
    return (
        f"gradient clipping cut a step's gradient to {1 / cut:.0%}, and with it the term of a "
        "constraint that is given only now and then. Under SGD the limit may then not hold. Give "
        "the constraint more often, or clip less"
    )
