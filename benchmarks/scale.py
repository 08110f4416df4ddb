"""Time and peak memory as weights, constraints and steps grow."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from torch import nn
from tqdm import trange

from examples.output import print_table
from torch_coldq import Constraint

from . import methods
from .tasks import Method
from .timing import take_turns

CASES = [(10**6, 1), (10**6, 100), (10**7, 1), (10**7, 30)]


def stepper(size: int, count: int, method: Method) -> tuple[Callable[[], object], int]:
    """A step on ten square layers whose every limit is in force, and its number of weights."""
    torch.manual_seed(0)
    width = round((size / 10) ** 0.5)
    layers = [m for _ in range(10) for m in (nn.Linear(width, width), nn.LayerNorm(width))]
    model, mixing = nn.Sequential(*layers), torch.randn(width, count) / width**0.5
    step = method(torch.optim.Adam(model.parameters(), lr=1e-4))

    def once() -> None:
        outputs = (model(torch.randn(32, width)) @ mixing).mean(0)
        step(-outputs.sum(), Constraint(outputs, upper=0, sampled=True))

    return once, sum(p.numel() for p in model.parameters())


def resident(field: str) -> int:
    """Bytes, as Linux reports them."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def peak(size: int, count: int, method: Method) -> int:
    torch.set_num_threads(1)
    for case in ((100, 1), (100, count)):  # so that loading code is not counted
        warm = stepper(*case, method)[0]
        warm(), warm()
    before, (step, _) = resident("VmRSS"), stepper(size, count, method)
    for _ in range(12):
        step()
    return resident("VmHWM") - before


def main() -> None:
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "16384"  # the children return what they free
    rows = []
    for size, count in CASES:
        (plain, weights), (ours, _) = (
            stepper(size, count, m) for m in (methods.unconstrained, methods.coldq)
        )
        seconds = take_turns({"Adam": plain, "COLDQ": ours}, calls=10, turns=3)
        del plain, ours
        copies = ""
        if size >= 10**6:  # below this, the allocator's own noise is larger
            with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
                low, high = pool.map(
                    peak, [size] * 2, [count] * 2, [methods.unconstrained, methods.coldq]
                )
            copies = f"{(high - low) / (4 * weights):.1f}"
        times = [f"{1e3 * np.median(own):.1f}" for own in seconds.values()]
        rows.append(
            [
                f"{size:.0e}",
                count,
                *times,
                f"{np.median(seconds['COLDQ'] / seconds['Adam']):.1f}",
                copies,
            ]
        )
    print_table(["Weights", "Constraints", "Adam, ms", "COLDQ, ms", "× Adam", "Extra copies"], rows)


def endurance(steps: int = 1_000_000) -> None:
    x = torch.zeros(10, requires_grad=True)
    step, rows, start = methods.coldq(torch.optim.SGD([x], lr=0.01)), [], time.perf_counter()
    for index in trange(1, steps + 1, mininterval=5):
        step(-x.sum(), Constraint(x @ torch.rand(10), upper=1, sampled=True))
        if index == steps // 100 or index % (steps // 4) == 0:
            minutes = (time.perf_counter() - start) / 60
            rows.append([f"{index:,}", f"{resident('VmRSS') / 2**20:.1f}", f"{minutes:.1f}"])
    print_table(["Steps", "Resident, MiB", "Minutes"], rows)
