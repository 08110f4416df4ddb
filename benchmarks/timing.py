"""Timing contenders by turns, so that they share whatever else the machine is doing."""

import time
from collections.abc import Callable, Mapping

import numpy as np


def take_turns(
    contenders: Mapping[str, Callable[[], object]], calls: int, turns: int = 15
) -> dict[str, np.ndarray]:
    """Seconds per call in each turn, after one turn to warm up."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(1 + turns):
        for name, call in contenders.items():
            start = time.perf_counter()
            for _ in range(calls):
                call()
            seconds[name].append((time.perf_counter() - start) / calls)
    return {name: np.array(times[1:]) for name, times in seconds.items()}


def spread(numbers: np.ndarray) -> str:
    """The median, and the quartiles."""
    low, middle, high = np.percentile(numbers, [25, 50, 75])
    return f"{middle:.2f} ({low:.2f}–{high:.2f})"
