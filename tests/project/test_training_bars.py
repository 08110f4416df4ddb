"""What `wrap` with no options achieves on real data."""

import dataclasses

import pytest
import schedulefree
import torch
from torch import optim

from benchmarks.methods import coldq
from benchmarks.tasks import TASKS, run
from examples import fair_adult

BARS = {"sex": (0.0015, 0.343), "race": (0.008, 0.318), "kl": (0.0002, 0.452)}


@pytest.mark.parametrize("task", BARS)
def test_violation_and_loss(task):
    violation, loss = run(TASKS[task], coldq, 0)
    assert violation <= BARS[task][0] and loss <= BARS[task][1]


class Lion(optim.Optimizer):
    def __init__(self, params):
        super().__init__(params, {"lr": 3e-4, "betas": (0.9, 0.99)})

    @torch.no_grad()
    def step(self):
        for param in self.param_groups[0]["params"]:
            mean = self.state[param].setdefault("mean", torch.zeros_like(param))
            param -= self.defaults["lr"] * mean.lerp(param.grad, 0.1).sign()
            mean.lerp_(param.grad, 0.01)


def schedule_free(params):
    (optimizer := schedulefree.AdamWScheduleFree(params, 2e-3)).train()
    return optimizer


BASES = {
    "SGD": lambda params: optim.SGD(params, 0.03, 0.9),
    "RMSprop": lambda params: optim.RMSprop(params, 1e-3),
    "NAdam": lambda params: optim.NAdam(params, 1e-3),
    "Adafactor": optim.Adafactor,
    "Lion": Lion,
    "schedule-free": schedule_free,
}


@pytest.mark.parametrize("name", BASES)
def test_any_base(name):
    violation, loss = run(
        TASKS["sex"], lambda adam: coldq(BASES[name](adam.param_groups[0]["params"])), 0
    )
    assert violation <= 0.004 and loss <= 0.345


def test_a_thousandfold_constraint_hardly_changes_the_result():
    def scaled(base):
        step = coldq(base)
        return lambda loss, c: step(
            loss,
            dataclasses.replace(c, value=1e3 * c.value, lower=1e3 * c.lower, upper=1e3 * c.upper),
        )

    plain, large = (
        run(lambda: TASKS["sex"]()._replace(steps=300, marks=10), m, 0) for m in (coldq, scaled)
    )
    assert large == pytest.approx(plain, abs=5e-4)


def test_hard_parity_on_held_out_people():
    # One final model's gap varies by about 0.015, so this takes five late looks at two runs.
    looks = [fair_adult.train(0.03, seed, every=100)[1][-5:] for seed in (0, 1)]
    _, accuracy, gap = torch.tensor(looks).mean((0, 1))
    assert gap <= 0.045 and accuracy >= 0.836
