"""Far limits: how they are approached, what the model ends with, and what is said on the way."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from reference import descend, variable
from torch import optim
from training import assert_identical, snapshot, update

from benchmarks.methods import coldq
from benchmarks.tasks import run
from benchmarks.tasks.budgeted import BUDGETS
from torch_coldq import COLDQOptimizer, Constraint, ConstraintWarning

KINDS = {
    "sampled": lambda x, bound: Constraint(x + 0, upper=bound, sampled=True),
    "exact": lambda x, bound: Constraint(x + 0, upper=bound),
    "measured": lambda x, bound: Constraint(x / 2, upper=bound, measured=x.detach()),
}


def approach(optimizer, x, steps, kind="sampled", bound=1.0, schedule=None):
    """The path of x, whose loss is least at 5."""
    path = []
    for _ in range(steps):
        update(optimizer, (x - 5).square().sum(), KINDS[kind](x, bound))
        path.append(x.item())
        if schedule:
            schedule.step()
    return np.array(path)


def start(lr=0.1, **options):
    x = variable([4.0])
    return COLDQOptimizer.wrap(optim.Adam([x], lr), **options), x


def arrival(path, bound=1.0):
    return np.flatnonzero(path < bound + 0.05)[0]


def ending(name, **options):
    return run(BUDGETS[name], partial(coldq, **options), seed=0, skipped=4 / 5)


@pytest.mark.parametrize("name", ["features", "bitrate"])
def test_a_model_that_is_eased_onto_its_budget_ends_better_than_a_rushed_one(name):
    eased, rushed = ending(name), ending(name, ease=0)
    assert eased.violation < BUDGETS[name]().slack and eased.loss < 0.9 * rushed.loss


@pytest.mark.parametrize("name", ["experts", "flops"])
def test_a_budget_on_compute_is_met_and_used(name):
    """An overshoot would leave the classifier little better than chance, whose loss is 2.3."""
    end = ending(name)
    assert end.violation < 2 * BUDGETS[name]().slack and end.loss < 0.8


@pytest.mark.parametrize("kind", KINDS)
def test_ease_is_the_most_steps_that_a_limit_takes(kind):
    path = approach(*start(ease=300), 400, kind)
    assert 100 < arrival(path) < 330 and path[-1] == pytest.approx(1, abs=0.02)
    assert path.min() > 0.9 and arrival(approach(*start(ease=0), 80, kind)) < 70


@pytest.mark.parametrize("kind", ["sampled", "exact"])
def test_a_tightened_limit_is_eased_in_too(kind):
    optimizer, x = start(ease=150)
    approach(optimizer, x, 200, kind, bound=3)
    assert 60 < arrival(approach(optimizer, x, 200, kind)) < 180  # At once, it takes about 20.


def test_a_falling_learning_rate_ends_the_easing_in_time():
    optimizer, x = start(lr=0.2, ease=10_000)
    schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / 200)
    assert approach(optimizer, x, 200, schedule=schedule)[-1] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("kind", ["sampled", "exact"])
def test_a_long_way_at_a_low_learning_rate_gets_no_warning(kind):
    path = approach(*start(lr=3e-3), 1000, kind)
    assert arrival(path) > 500 and path[-1] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_that_is_saved_on_the_way_resumes_bit_for_bit(kind):
    optimizer, x = start(ease=60)
    approach(optimizer, x, 25, kind)
    resumed, twin = start()
    twin.data.copy_(x)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert_identical(
        *(approach(*one, 80, kind).tolist() for one in [(optimizer, x), (resumed, twin)])
    )
    assert_identical(snapshot(optimizer), snapshot(resumed))


def test_a_far_exact_limit_shows_its_true_value_and_then_holds_exactly():
    optimizer, x = start(lr=0.03)
    for _ in range(30):
        before = x.item()
        approach(optimizer, x, 1, "exact")
        status = optimizer.report()["constraint"]
        assert (status.value, status.error, status.upper) == (before, 0, 1)
    assert approach(optimizer, x, 400, "exact")[-20:] == pytest.approx(1, abs=1e-9)


def test_algorithm_1_takes_the_papers_step_however_far_the_limit_is():
    """With a queue this long, P_t's answer is the projection of the gradient step."""
    x = variable([1000.0])
    descend(COLDQOptimizer([x], lr=0.01, gamma=1e6, ease=100), lambda: -x.sum(), lambda: x - 1)
    assert x.item() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("ease", [-1, 0.5, True, "slow"])
def test_an_ease_that_is_no_count_is_refused(ease):
    with pytest.raises((TypeError, ValueError), match="ease"):
        start(ease=ease)


def test_a_plateau_just_after_the_easing_gets_no_warning():
    """The loss is least at 0, where the limit has hardly any gradient, as in a collapsed VAE."""
    x = variable([1.0] * 8)
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.02))
    for _ in range(450):
        spread = (x + 0.1 * torch.randn(8)).square().mean()
        limit = Constraint(spread, lower=4, sampled=True, measured=spread.detach())
        update(optimizer, x.square().sum(), limit)
    assert x.square().mean().item() == pytest.approx(4, rel=0.1)


def test_a_short_run_that_stays_well_beyond_its_limit_is_told_so():
    """The queue is too short to hold this limit, so x settles 40% beyond it."""
    x = variable([0.0])
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.05), gamma=7.2, eta=0.99)
    with pytest.warns(ConstraintWarning, match="beyond its limits"):
        path = approach(optimizer, x, 280)
    assert 1.25 < path[-1] < 1.5
