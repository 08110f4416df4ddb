"""Any sequence of calls: nothing non-finite is ever written, and a failed call changes nothing."""

import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from training import assert_identical, limit, network, snapshot, weights

from torch_coldq import COLDQOptimizer, Constraint, fairness

SCALES = [1.0, 1.0, 1.0, 1.0, 0.0, 1e-12, 1e9, 1e200, math.nan]
LIMITS = [(None, 0.3), (0.6, None), (0.2, 0.2), (-1e9, 1e9), (None, math.inf), (1, 0)]
CONSTRAINTS = st.dictionaries(
    st.sampled_from(["a", "b", "exact", "gap"]),
    st.tuples(
        st.sampled_from(SCALES), st.sampled_from(LIMITS), st.sampled_from([1, 1, 0, 1e-3, 500])
    ),
)
STEP = st.tuples(
    st.sampled_from(["constrain", "constrain", "observe"]),
    st.lists(CONSTRAINTS, min_size=1, max_size=2),
    st.sampled_from(SCALES),
    st.integers(1, 6),
)
ACTIONS = st.one_of(STEP, STEP, STEP, st.sampled_from([("reload",), ("freeze",), ("lr",)]))


def build(logits, drawn):
    constraints = {}
    for name, (scale, (lower, upper), weight) in drawn.items():
        value = scale * logits.sigmoid().view(2, -1).mean(1)
        constraints[name] = Constraint(
            value, lower, upper, sampled=name != "exact", weight=[weight, 1]
        )
    if "gap" in drawn:
        groups = torch.arange(8) % (3 if drawn["gap"][2] else 2)
        constraints["gap"] = fairness.demographic_parity_ratio(
            logits, groups, num_groups=3, bound=0.8
        )
    return constraints


def act(model, optimizer, action, seed):
    if action == ("freeze",):
        model[0].weight.requires_grad_(not model[0].weight.requires_grad)
    elif action == ("lr",):
        optimizer.param_groups[0]["lr"] = 0.02 - optimizer.param_groups[0]["lr"]
    elif len(action) > 1:
        through, micro_batches, scale, repeats = action
        for x in torch.randn(repeats, 8, 5, generator=torch.Generator().manual_seed(seed)).double():
            before = snapshot(optimizer)
            try:
                optimizer.zero_grad()
                for index, drawn in enumerate(micro_batches):
                    loss = scale * ((logits := model(x + index)) - 1).square().mean()
                    limit(optimizer, loss, build(logits, drawn), through).backward()
                optimizer.step()
            except ValueError:
                assert_identical(snapshot(optimizer), before)
                optimizer.load_state_dict(before[1])  # which drops the good micro-batches too


def priced(optimizer):
    saved = optimizer._history.to_dict()
    return [saved["shared"], *(track["sampled"] for track in saved["tracks"].values())]


def finite(state):
    if isinstance(state, dict):
        return all(finite(value) for key, value in state.items() if key != "spec")
    if isinstance(state, list | tuple):
        return all(map(finite, state))
    return (
        not isinstance(state, float | np.ndarray | torch.Tensor)
        or np.isfinite(np.asarray(state)).all()
    )


@pytest.mark.filterwarnings(
    "ignore::torch_coldq.ConstraintWarning", "ignore::torch_coldq.SolverWarning"
)
@pytest.mark.parametrize(("base", "second_pass"), [("Adam", True), ("Adam", False), ("SGD", True)])
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(actions=st.lists(ACTIONS, min_size=3, max_size=10))
def test_any_sequence(base, second_pass, actions):
    def wrap(model):
        return COLDQOptimizer.wrap(
            getattr(torch.optim, base)(model.parameters(), 0.02), second_pass=second_pass
        )

    optimizer, resumed = wrap(model := network()), wrap(twin := network())
    for seed, action in enumerate(actions):
        if action == ("reload",):
            state, resumed = copy.deepcopy(resumed.state_dict()), wrap(twin)
            resumed.load_state_dict(state)
        act(model, optimizer, action, seed)
        act(twin, resumed, action, seed)
        assert finite([weights(model), optimizer.state_dict()["state"], priced(optimizer)])
    assert torch.equal(weights(model), weights(twin))
    assert_identical(optimizer.state_dict(), resumed.state_dict())
