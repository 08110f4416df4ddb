"""What wrap(adam), with no options, achieves on real data. Each figure is a mean of 3 seeds."""

import dataclasses

import numpy as np
import pytest

from benchmarks.methods import coldq
from benchmarks.tasks import Task
from examples import fair_adult

BARS = {
    "sex": (0.0020, 0.342),
    "repair": (0.0012, 0.333),
    "race": (0.0125, 0.316),
    "kl": (0.0005, 0.460),
}


@pytest.mark.parametrize("task", BARS)
def test_violation_and_loss(task):
    violation, loss = np.mean([Task(task, seed).run(coldq) for seed in range(3)], 0)
    assert violation <= BARS[task][0] and loss <= BARS[task][1]


def test_a_thousandfold_constraint_hardly_changes_the_result():
    def scaled(base):
        step = coldq(base)
        return lambda loss, c: step(
            loss,
            dataclasses.replace(c, value=1e3 * c.value, lower=1e3 * c.lower, upper=1e3 * c.upper),
        )

    plain, large = (Task("sex", 0).run(method, 400) for method in (coldq, scaled))
    assert large == pytest.approx(plain, abs=5e-4)


def test_hard_parity_on_held_out_people():
    _, accuracy, gap = np.mean([fair_adult.train(0.03, s, every=1500)[-1] for s in range(3)], 0)
    assert gap <= 0.045 and accuracy >= 0.836
