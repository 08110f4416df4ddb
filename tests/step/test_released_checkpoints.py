"""Checkpoints of every released format open whole. The files here are never written again.

To add those of a new format version, run this file with PYTHONPATH=tests.
"""

import copy
from pathlib import Path

import pytest
import torch
from training import (
    assert_identical,
    batches,
    judge,
    network,
    train,
    update,
    with_closures,
    wrapped,
)

from torch_coldq import COLDQExpertOptimizer, COLDQOptimizer, Constraint, baselines, evaluate

FOLDER, DATA = Path(__file__).parents[1] / "checkpoints", batches(18)


def maker(kind, *arguments, **options):
    return lambda model: kind(model.parameters(), *arguments, **options)


RUNS = {
    "wrap": (wrapped, train),
    "coldq": (maker(COLDQOptimizer, 0.1, gamma=0.05, eta=0.1), with_closures),
    "expert": (maker(COLDQExpertOptimizer, 10), with_closures),
    "recoo": (maker(baselines.RECOO, 0.1), with_closures),
    "yi2021": (maker(baselines.Yi2021, horizon=100), with_closures),
    "yi2023": (maker(baselines.Yi2023, 0.1), with_closures),
    "sinha": (maker(baselines.SinhaVaze, horizon=100, diameter=1, lipschitz=1), with_closures),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_old_checkpoint_trains_on(version, name):
    saved = torch.load(FOLDER / f"format-{version}.pt", weights_only=True)[name]
    (make, run), model = RUNS[name], network()
    optimizer = make(model)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert optimizer.report().scalars() == saved["report"]
    assert_identical(optimizer.state_dict()["state"], saved["optimizer"]["state"])
    if (version, name) != (1, "wrap"):  # whose sampled constraints were solved, not priced
        torch.testing.assert_close(
            run(model, optimizer, DATA[14:]), saved["end"], atol=1e-9, rtol=0
        )


def test_tracked_values_of_format_1_carry_over_and_the_limits_hold(through):
    saved, model = torch.load(FOLDER / "format-1.pt", weights_only=True)["wrap"], network()
    model.load_state_dict(saved["model"])
    (first := wrapped(model)).load_state_dict(saved["optimizer"])
    (optimizer := wrapped(model)).load_state_dict(first.state_dict())  # saved again at once

    unseen = judge(model(DATA[14][0]), DATA[14])[1]["rate"]
    unseen.weight = 0
    optimizer.step(constraints={"rate": unseen})
    assert optimizer.report()["rate"].value == saved["report"]["constraints/rate/value"]

    everyone, figures = batches(1, 5000)[0], []
    for batch in batches(134)[14:]:
        train(model, optimizer, [batch], through)
        limits = judge(model(everyone[0]), everyone)[1]
        figures.append([limits["parity"].measured.abs().max(), limits["rate"].value.detach()])
    gap, rate = torch.tensor(figures)[20:].mean(0)
    assert gap < 0.12 and rate < 0.41


def calibrated_and_indexed(model, optimizer, steps):
    held_out = batches(10, 200)
    for n in steps:
        loss, limits = judge(logits := model(DATA[n][0]), DATA[n])
        rows = (torch.arange(32) + 32 * n) % 100
        limits["each"] = Constraint(logits.flatten(), upper=0.3, index=rows, count=100)
        update(optimizer, loss, limits)
        if n % 4 == 3:
            optimizer.calibrate(evaluate(model, held_out, lambda b: judge(model(b[0]), b)))


def test_calibrations_and_indexed_queues_carry_over():
    saved, model = torch.load(FOLDER / "format-3.pt", weights_only=True)["calibrated"], network()
    model.load_state_dict(saved["model"])
    (optimizer := wrapped(model)).load_state_dict(saved["optimizer"])
    assert optimizer.report().scalars() == saved["report"]
    assert_identical(optimizer.costliest("each"), saved["costliest"])
    calibrated_and_indexed(model, optimizer, [14])
    aims = [key for key in saved["report"] if "aim" in key]
    assert aims and all(optimizer.report().scalars()[key] == saved["report"][key] for key in aims)


if __name__ == "__main__":
    calibrated_and_indexed(model := network(), optimizer := wrapped(model), range(14))
    entries = {
        "calibrated": {
            "model": model.state_dict(),
            "optimizer": optimizer.state_dict(),
            "report": optimizer.report().scalars(),
            "costliest": optimizer.costliest("each"),
        }
    }
    for name, (make, run) in RUNS.items():
        run(model := network(), optimizer := make(model), DATA[:14])
        states = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
        entries[name] = copy.deepcopy(states) | {"report": optimizer.report().scalars()}
        entries[name]["end"] = run(model, optimizer, DATA[14:])
    version = states["optimizer"]["param_groups"][0]["coldq_format_version"]
    with open(FOLDER / f"format-{version}.pt", "xb") as file:
        torch.save(entries, file)
