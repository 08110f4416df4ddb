"""Checkpoints of every released format open whole. The files here are never written again.

To add those of a new format version, run this file with PYTHONPATH=tests.
"""

import copy
import json
from pathlib import Path

import pytest
import torch
from training import (
    assert_identical,
    batches,
    judge,
    network,
    train,
    true_figures,
    update,
    weights,
    with_closures,
    wrapped,
)

from torch_coldq import COLDQExpertOptimizer, COLDQOptimizer, Constraint, baselines, evaluate

FOLDER, DATA = Path(__file__).parents[1] / "checkpoints", batches(18)
PARTS = "estimate", "gradient", "order"  # of a row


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
@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_an_old_checkpoint_opens_whole_and_trains_on(version, name):
    saved = torch.load(FOLDER / f"format-{version}.pt", weights_only=True)[name]
    (make, run), model = RUNS[name], network()
    optimizer = make(model)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    scalars = optimizer.report().scalars()
    if version == 4 and name != "wrap":  # these files have an exact constraint's price too
        scalars["constraints/constraint/price"] = optimizer.report()["constraint"].price.item()
    assert scalars == saved["report"]
    assert_identical(optimizer.state_dict()["state"], saved["optimizer"]["state"])
    if name != "wrap":  # Pricing may differ between releases, but the paper's algorithms do not.
        move = (saved["end"] - weights(model)).norm()
        assert (run(model, optimizer, DATA[14:]) - saved["end"]).norm() < 0.01 * move


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_an_old_checkpoint_of_wrap_trains_on_within_its_limits(version):
    saved = torch.load(FOLDER / f"format-{version}.pt", weights_only=True)["wrap"]
    figures, losses = [], []
    for seed in range(2, 6):  # One run's 3,200 people show a gap only to about ±0.02.
        optimizer = wrapped(model := network())
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))
        data = batches(114, seed=seed)[14:]
        for start in range(0, 100, 10):
            train(model, optimizer, data[start : start + 10], ["constrain", "observe"][seed % 2])
            figures += [true_figures(model)] * (start >= 20)
        losses += [judge(model(batch[0]), batch)[0].item() for batch in DATA]
    gap, rate = torch.stack(figures).mean(0)
    assert gap < 0.12 and rate < 0.41
    assert sum(losses) / len(losses) < 0.6  # A model that has learned nothing has 0.69.


def test_tracked_values_of_format_1_carry_over():
    saved, model = torch.load(FOLDER / "format-1.pt", weights_only=True)["wrap"], network()
    model.load_state_dict(saved["model"])
    (first := wrapped(model)).load_state_dict(saved["optimizer"])
    (optimizer := wrapped(model)).load_state_dict(first.state_dict())  # saved again at once

    unseen = judge(model(DATA[14][0]), DATA[14])[1]["rate"]
    unseen.weight = 0
    optimizer.step(constraints={"rate": unseen})
    assert optimizer.report()["rate"].value == saved["report"]["constraints/rate/value"]


def calibrated_and_indexed(model, optimizer, steps):
    held_out = batches(10, 200)
    for n in steps:
        loss, limits = judge(logits := model(DATA[n][0]), DATA[n])
        rows = (torch.arange(32) + 32 * n) % 100
        limits["each"] = Constraint(logits.flatten(), upper=0.3, index=rows, count=100)
        update(optimizer, loss, limits)
        if n % 4 == 3:
            optimizer.calibrate(evaluate(model, held_out, lambda b: judge(model(b[0]), b)))


@pytest.mark.parametrize("version", [3, 4, 5])
def test_calibrations_and_indexed_queues_carry_over(version):
    saved = torch.load(FOLDER / f"format-{version}.pt", weights_only=True)["calibrated"]
    model = network()
    model.load_state_dict(saved["model"])
    (optimizer := wrapped(model)).load_state_dict(saved["optimizer"])
    assert optimizer.report().scalars() == saved["report"]
    assert_identical(optimizer.costliest("each"), saved["costliest"])
    calibrated_and_indexed(model, optimizer, [14])
    aims = [key for key in saved["report"] if "aim" in key]
    assert aims and all(optimizer.report().scalars()[key] == saved["report"][key] for key in aims)


def own_part(state_dict):
    return json.loads(state_dict["param_groups"][0]["coldq"])


# Where today's fields were in formats 2 and 3, if not under the same name.
EARLIER = {
    2: {"bias": "echo", "boost": "alertness", "velocity": "speed", "mean_velocity": "heading"}
    | {"mean_price": "price"},
    3: {},
}


@pytest.mark.parametrize(("version", "name"), [(2, "wrap"), (3, "wrap"), (3, "calibrated")])
def test_each_saved_number_lands_in_the_field_of_its_meaning(version, name):
    """A few steps of training would not notice two fields that had been swapped."""
    saved = torch.load(FOLDER / f"format-{version}.pt", weights_only=True)[name]["optimizer"]
    (optimizer := wrapped(network())).load_state_dict(saved)
    old, new = own_part(saved), own_part(optimizer.state_dict())["history"]
    state, tracks = old["pricing"]["state"], sorted(new["tracks"].items())

    def assert_kept(before, after, **renamed):
        names = {was: now for now, was in (EARLIER[version] | renamed).items()}
        kept = {names.get(k, k): v for k, v in before.items() if k not in ("lag", *PARTS)}
        assert kept == {key: after[key] for key in kept}

    rows = [row for _, track in tracks for row in track["sampled"]["rows"]]
    for before, after in zip(state["rows"], rows, strict=True):
        assert_kept(before, after)
        assert_kept(
            before["estimate"], after["estimate"], observations="sightings", weight="samples"
        )
        assert_kept(before["gradient"], after["gradient"])
        assert_kept(before.get("order", {}), after["order"])
    duals = [dual for _, track in tracks for dual in track["sampled"]["duals"]]
    for before, after in zip(state["duals"], duals, strict=True):
        assert after["floor"] == before[3] and after["mean"] == before[4 if version > 2 else 0]
        assert [after["multiplier"], after["lower"], after["upper"]] == before[:3]
    for key in ("metric", "means", "gram", "energies", "countdown", "identity"):
        assert new["shared"][key] == state[key]
    for key, before in old["history"].get("calibrations", {}).items():
        after = new["tracks"][key]["sampled"]["calibration"]
        assert all(after[k] == v for k, v in before.items() if k not in ("beyond", "warned"))


def test_an_old_guard_and_its_warnings_are_read_by_position_and_kind():
    saved = torch.load(FOLDER / "format-3.pt", weights_only=True)["calibrated"]["optimizer"]
    old = own_part(saved)
    old["pricing"]["state"]["guard"] = [0.5, 0.6, 7.0, 8]
    old["history"]["calibrations"]["rate"] |= {"beyond": [3, 2, 0.1], "warned": ["few"]}
    old["history"]["records"]["rate"]["alarms"]["given"] = ["stuck"]
    saved["param_groups"][0]["coldq"] = json.dumps(old)
    (optimizer := wrapped(network())).load_state_dict(saved)
    history = optimizer._history
    guard, found = history.shared.guard, history.tracks["rate"].sampled.calibration
    assert (guard.factor, guard.floor_scale, guard.usual, guard.steps) == (0.5, 0.6, 7.0, 8)
    assert (found.beyond_step, found.beyond_evaluations, found.beyond_excess) == (3, 2, 0.1)
    assert {"few:rate", "unmet:rate"} <= history.warned


@pytest.mark.parametrize("name", ["wrap", "calibrated"])
def test_todays_format_is_saved_again_just_as_it_was_read(name):
    saved = torch.load(FOLDER / "format-5.pt", weights_only=True)[name]["optimizer"]
    (optimizer := wrapped(network())).load_state_dict(saved)
    assert optimizer.state_dict()["param_groups"][0]["coldq"] == saved["param_groups"][0]["coldq"]


@pytest.mark.parametrize("name", ["wrap", "calibrated"])
def test_all_that_format_4_held_is_saved_again(name):
    def assert_within(old, new):
        if isinstance(old, dict):
            for key, part in old.items():
                assert_within(part, new[key])
        elif isinstance(old, list):
            for pair in zip(old, new, strict=True):
                assert_within(*pair)
        else:
            assert json.dumps(old) == json.dumps(new)

    saved = torch.load(FOLDER / "format-4.pt", weights_only=True)[name]["optimizer"]
    (optimizer := wrapped(network())).load_state_dict(saved)
    assert_within(own_part(saved), own_part(optimizer.state_dict()))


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
