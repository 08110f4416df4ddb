"""Run by test_accelerators.py, on the stand-in or on the hardware that DEVICE names."""

import functools
import os
import sys
import warnings
from contextlib import contextmanager, nullcontext
from pathlib import Path

import pytest
import torch
from jobs import record
from public_paths import (
    DOMAINS,
    PATHS,
    READY_MADE,
    Network,
    Place,
    batch_of_rounds,
    batches,
    wrapped,
)
from training import update

from torch_coldq import Constraint, ConstraintWarning, functional

REAL = os.environ.get("DEVICE")
CPU = torch.device("cpu")
SETTINGS = ["gpu", "default device", "default device, model on the CPU"] + ["mps"] * (not REAL)
SETTINGS += ["default mps"] * (not REAL)
if not REAL or (REAL == "cuda" and torch.cuda.device_count() > 1):
    SETTINGS.append("two devices")


@contextmanager
def placed(setting):
    first, second = (torch.device(REAL or stand_in.NAME, index) for index in (0, 1))
    rules, place = nullcontext(), Place(first, first)
    if "mps" in setting:
        rules = stand_in.like_mps()
    elif setting == "two devices":
        rules, place = nullcontext() if REAL else stand_in.two_devices(), Place(first, second)
    elif setting.startswith("default"):
        rules, place = first, Place(CPU, CPU) if "CPU" in setting else place
    with rules, first if setting == "default mps" else nullcontext():
        yield place


def on_host(numbers):
    return [torch.as_tensor(number).detach().cpu().double() for number in numbers]


@functools.cache
def expected(name):
    return on_host(PATHS[name](Place(CPU, CPU)))


def matches_the_cpu(name, setting):
    reference = expected(name)
    with placed(setting) as place:
        found = PATHS[name](place)
    tolerance = 1e-2 if REAL else 1e-5  # real kernels round otherwise
    torch.testing.assert_close(
        on_host(found), reference, atol=tolerance, rtol=tolerance, equal_nan=True
    )


def waits_at_most_five_times(name):
    with placed("gpu") as place:
        optimizer = wrapped(model := Network(place), reuse=1)  # so every step has extra passes
        for x, *columns in batches(place, 2):
            with stand_in.waits() as lines:
                limit = READY_MADE[name](logits := model(x), *columns)(bound=0.4)
                update(optimizer, logits.square().mean(), limit)
    assert 0 < lines.total() <= 5, dict(lines)


def a_batch_of_rounds_waits_a_few_times():
    for domain in DOMAINS:
        with placed("gpu") as place:
            _, given = batch_of_rounds(place)
            with stand_in.waits() as lines:
                functional.step(*given, domain=domain).sum().backward()
        assert 0 < lines.total() <= 5, dict(lines)


def the_stand_in_keeps_a_gpus_rules():
    x, host = torch.ones(3, device=stand_in.GPU), torch.ones(3)
    for wrong in (
        lambda: x + host,
        lambda: x + x.to(stand_in.SECOND),
        lambda: x.numpy(),
        lambda: host[x.long()],
        lambda: torch.stack([x.sum(), host.sum()]),
        stand_in.like_mps()(x.double),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            wrong()


def a_split_model_is_not_gathered():
    with placed("two devices") as place:
        halves = [torch.nn.Sequential(*(torch.nn.Linear(256, 256) for _ in "ab")) for _ in place]
        first, last = (half.to(d, torch.bfloat16) for half, d in zip(halves, place, strict=True))
        optimizer = wrapped(torch.nn.ModuleList(halves))
        for _ in range(2):
            output = last(first(first[0].weight.new_ones(4, 256)).to(place.last))
            limit = Constraint(output.mean(), upper=-1, sampled=True)
            optimizer.constrain(output.square().mean(), limit).backward()
            added = stand_in.peak(optimizer.step)[place.first]
    assert added < 2.5 * sum(param.nbytes for param in first.parameters())


CHECKS = {f"{n}: {s}": (matches_the_cpu, n, s) for n in PATHS for s in SETTINGS}
if not REAL:  # only the stand-in counts
    CHECKS |= {f"few waits: {name}": (waits_at_most_five_times, name) for name in READY_MADE}
    CHECKS["few waits: batched rounds"] = (a_batch_of_rounds_waits_a_few_times,)
    CHECKS["a split model is not gathered"] = (a_split_model_is_not_gathered,)
    CHECKS["the stand-in keeps a GPU's rules"] = (the_stand_in_keeps_a_gpus_rules,)

if __name__ == "__main__":
    if not REAL:
        try:
            import stand_in

            (torch.ones(2, device=stand_in.GPU, requires_grad=True) * 2).sum().backward()
        except Exception as error:
            (Path(sys.argv[1]) / "unavailable").write_text(repr(error))
            sys.exit()
    warnings.simplefilter("ignore", ConstraintWarning)  # the runs are too short to meet a limit
    for name, check in CHECKS.items():
        if all(word in name for word in sys.argv[2:]):
            record(name, *check)
