"""The library's warnings, and the checks on its numeric settings."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np


class ConstraintWarning(UserWarning):
    """Training goes on, but a limit may not be met."""


class SolverWarning(UserWarning):
    """The solver of a round's subproblem, the paper's P_t, stopped short of its tolerance."""


def new_warnings(
    messages: Mapping[str, str], warned: frozenset[str]
) -> tuple[list[Warning], frozenset[str]]:
    """A warning for each message whose key is not yet in `warned`, and `warned` with those keys."""
    new: list[Warning] = [
        ConstraintWarning(message) for key, message in messages.items() if key not in warned
    ]
    return new, warned.union(messages)


def check_number(name: str, value: Any, *, zero: bool = False, below: float = math.inf) -> float:
    """`value` as a float, if it is positive (or zero, where allowed) and under `below`."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not (0 < number < below or (zero and number == 0)):
        raise ValueError(f"{name} must be in {'[' if zero else '('}0, {below}), got {value!r}")
    return number


def check_confidence(name: str, value: Any) -> float:
    """`value` as a float from 0.5 to under 1. Any less would make a margin loosen its limit."""
    number = check_number(name, value, below=1)
    if number < 0.5:
        raise ValueError(f"{name} must be a confidence of at least 0.5, got {value!r}")
    return number


def check_count(name: str, value: Any, *, zero: bool = False) -> int:
    """`value` as an int, if it is a whole number that is positive (or zero, where allowed)."""
    least = 0 if zero else 1
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        wanted = "a positive integer or 0" if zero else "a positive integer"
        raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return int(value)


def check_bounds(name: str, value: Any) -> float | list[float]:
    """A number that is not negative, or a list of them."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if not np.ndim(value):
        return check_number(name, value, zero=True)
    return [check_number(name, number, zero=True) for number in value]


def check_shares(name: str, value: Any) -> float | list[float]:
    """A number from 0 to 1, or a list of them."""
    shares = check_bounds(name, value)
    if any(share > 1 for share in (shares if isinstance(shares, list) else [shares])):
        raise ValueError(f"{name} is a share, so it must be in [0, 1], got {value!r}")
    return shares
