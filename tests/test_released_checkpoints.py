"""Checkpoints of every released format open whole. The files here are never written again.

Run this file to add those of a new format version.
"""

import copy
from pathlib import Path

import pytest
import torch
from training import batches, network, train, with_closures, wrapped

from torch_coldq import COLDQExpertOptimizer, COLDQOptimizer, baselines

FOLDER, DATA = Path(__file__).with_name("checkpoints"), batches(18)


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
@pytest.mark.parametrize("version", [1])
def test_an_old_checkpoint_trains_on(version, name):
    saved = torch.load(FOLDER / f"format-{version}.pt", weights_only=True)[name]
    (make, run), model = RUNS[name], network()
    optimizer = make(model)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert optimizer.report().scalars() == saved["report"]
    torch.testing.assert_close(run(model, optimizer, DATA[14:]), saved["end"], atol=1e-9, rtol=0)


if __name__ == "__main__":
    entries = {}
    for name, (make, run) in RUNS.items():
        run(model := network(), optimizer := make(model), DATA[:14])
        states = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
        entries[name] = copy.deepcopy(states) | {"report": optimizer.report().scalars()}
        entries[name]["end"] = run(model, optimizer, DATA[14:])
    version = states["optimizer"]["param_groups"][0]["coldq_format_version"]
    with open(FOLDER / f"format-{version}.pt", "xb") as file:
        torch.save(entries, file)
