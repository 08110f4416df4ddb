"""A gate's report, its state, and what it refuses."""

import copy
import io
import json
import math
import pickle
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from serving import drifting, same, serve
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torch_coldq import Constraint, Gate, budgets, fairness, rates

CAP = partial(budgets.positive_rate, bound=0.2)
CHECKPOINT = Path(__file__).parents[1] / "checkpoints" / "gate-format-1.pt"


def busy():
    limits = {
        "cost": partial(budgets.expected_cost, bound=0.4),
        "gap": partial(fairness.equal_opportunity, num_groups=2, bound=0.05),
    }
    return Gate(limits, period=70)


def go(gate, size, count=120, seed=1):
    torch.manual_seed(seed)
    scores, labels, groups = drifting(count)
    costs = torch.rand(count) + 0.5
    return serve(gate, scores, size, 2, {"labels": labels}, groups=groups, costs=costs)


def test_the_report_shows_what_was_served():
    gate, scores = Gate({"flags": CAP}, period=100), torch.rand(350)
    assert gate.report() == {} and gate.report().scalars() == {}
    scores[:300] -= torch.tensor([0.95, 0.88, 0.97]).repeat_interleave(100)
    served = serve(gate, scores, 50)
    shares = [float(part.double().mean()) for part in (served > 0).split(100)]
    assert gate.report().scalars() == pytest.approx(
        {
            "served/flags/upper": 0.2,
            "served/flags/this_period": shares[3],
            "served/flags/worst_period": max(shares[:3]),
            "served/flags/stream": float((served > 0).double().mean()),
            "served/flags/budget_left": 20 - 50 * shares[3],
            "served/flags/price": float((scores - served)[-50:].median()),
        }
    )
    headings, line = str(gate.report()).splitlines()
    assert "worst period" in headings and "debt" not in headings and line.startswith("flags")


def test_the_report_gives_records_fit_for_json():
    gate = Gate({"all": CAP, "each": partial(CAP, categories=["a", "b"])}, period=100)
    assert gate.report().to_records() == []
    acted = gate(torch.rand(50), groups=["a"] * 50) > 0
    whole, a, b = json.loads(json.dumps(gate.report().to_records(), allow_nan=False))
    names = [(record["constraint"], record["entry"]) for record in (whole, a, b)]
    assert names == [("all", None), ("each", "a"), ("each", "b")]
    assert a["stream"] == acted.double().mean() and whole["budget_left"] == 20 - acted.sum()
    assert b["stream"] is None and b["lower"] is None and b["upper"] == 0.2


def saved_and_loaded(gate):
    torch.save(torch.nn.Sequential(gate).half().state_dict(), file := io.BytesIO())
    file.seek(0)
    torch.nn.Sequential(fresh := busy()).load_state_dict(torch.load(file, weights_only=True))
    return fresh


@pytest.mark.parametrize("size, count", [(1, 23), (25, 120), (25, 0)])
def test_a_copy_or_a_checkpoint_goes_on_bit_for_bit(size, count):
    gate = busy()
    if count:
        go(gate, size, count)
    twins = saved_and_loaded(gate), copy.deepcopy(gate), pickle.loads(pickle.dumps(gate))
    expected = go(gate, size, 12 if size == 1 else 100, seed=2)
    for twin in twins:
        assert torch.equal(go(twin, size, len(expected), seed=2), expected) and same(twin, gate)


def test_a_checkpoint_of_format_1_opens():
    saved, gate = torch.load(CHECKPOINT), busy()
    gate.load_state_dict(saved["state"])
    assert gate.report().scalars() == pytest.approx(saved["report"])
    arrays = dict(np.load(io.BytesIO(gate.state_dict()["_extra_state"].numpy().tobytes())))
    for key in ("entries.top", "entries.bottom"):  # These were dense matrices.
        rows = np.eye(arrays["entries.rows"])[arrays["entries.picks"]]
        arrays[key] = (arrays[key][..., None] * rows).sum(1)
    for key in saved["state"].keys() - {"format_version", "header"}:
        np.testing.assert_array_equal(arrays[key], saved["state"][key], key)
    old, new = (json.loads(bytes(a["header"].tolist())) for a in (saved["state"], arrays))
    assert all(arrays[key] == count for key, count in old.pop("counts").items())
    assert all(old.pop(part).items() <= new[part].items() for part in ("clock", "coverage"))
    assert old.items() <= new.items()
    # Its period has 20 cases to go, and what they may spend is what was left.
    spent = (gate(torch.ones(20), costs=torch.ones(20), groups=torch.arange(20) % 2) > 0).sum()
    assert spent == math.floor(saved["report"]["served/cost/budget_left"]) > 0


@pytest.mark.parametrize(
    "key, value, message",
    [
        ("format_version", torch.tensor(99), "Upgrade"),
        ("header", torch.zeros(3, dtype=torch.uint8), "damaged"),
        ("debt", torch.zeros(2, 5, dtype=torch.float64), "debt must be"),
        ("prices", torch.zeros(2), "prices must be torch.float64"),
        ("stream.effects", None, "incomplete"),
    ],
)
def test_a_damaged_checkpoint_is_refused(key, value, message):
    state, gate = torch.load(CHECKPOINT)["state"] | {key: value}, busy()
    with pytest.raises(ValueError, match=message):
        gate.load_state_dict({k: v for k, v in state.items() if v is not None})
    assert same(gate, busy())


def test_another_gates_checkpoint_is_refused():
    with pytest.raises(ValueError, match="saved gate has the limits"):
        Gate(CAP).load_state_dict(torch.load(CHECKPOINT)["state"])
    with pytest.raises(RuntimeError, match="Missing key"):
        Gate(CAP).load_state_dict({})


def test_memory_stays_flat():
    gate, sizes = (
        Gate({"cap": partial(CAP, bound=0.6), "recall": partial(rates.recall, bound=0.5)}),
        [],
    )
    for _ in range(3):
        scores, labels, _ = drifting(30_000, shift=0)
        serve(gate, scores, 10_000, later={"labels": labels})
        sizes.append(len(pickle.dumps(gate)))
    assert sizes[2] < 1.001 * sizes[0] < 2e6


ONES, GROUPS = torch.ones(90), torch.arange(90) % 2
LAST = torch.arange(90) == 89  # beyond the end of the period


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"logits": ONES.masked_fill(LAST, torch.nan)}, "finite, but case 89"),
        ({"logits": ONES.long()}, "floating-point"),
        ({"logits": [1.0]}, "floating-point"),
        ({"logits": ONES[0]}, "first dimension of 1"),
        ({"logits": ONES.view(-1, 2)}, "as before"),
        ({"costs": ONES.masked_fill(LAST, torch.inf)}, "'cost'.*not finite"),
        ({"costs": ONES[:50]}, "costs"),
        ({"costs": ONES[:40]}, "costs"),  # as long as the part in this period
        ({"costs": None}, "needs 'costs'"),
        ({"groups": GROUPS + 2 * LAST}, "groups"),
        ({"cost": ONES}, "no limit .* named 'cost'"),
        ({"labels": GROUPS}, "update"),
        ({"bound": -1}, "bound"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(changes, message):
    go(gate := busy(), 30, 30)
    before, given = copy.deepcopy(gate), {"logits": ONES, "costs": ONES, "groups": GROUPS} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        gate(**{name: value for name, value in given.items() if value is not None})
    assert same(gate, before)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"served": ONES[:5]}, "served has shape"),
        ({"labels": None}, "needs the cases' labels"),
        ({"labels": 3 * GROUPS}, "labels must be"),
        ({"sample_weight": -ONES}, "sample_weight"),
    ],
)
def test_a_bad_update_changes_nothing(changes, message):
    go(gate := busy(), 30, 30)
    before, given = copy.deepcopy(gate), {"served": ONES, "labels": GROUPS} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        gate.update(ONES, costs=ONES, groups=GROUPS, **given)
    assert same(gate, before)


def own_precision(logits, labels):
    said = logits.sigmoid()
    return Constraint((said * labels).sum() / said.sum().clamp(min=1e-6), lower=0.9)


@pytest.mark.parametrize(
    "limits, message",
    [
        (partial(budgets.kl_divergence, reference_logits=torch.zeros(8, 3), bound=1), "Optimizer"),
        (lambda logits: cross_entropy(logits, torch.ones(8, 3)) - 0.5, "not a mean"),
        (own_precision, "not a mean"),
        (lambda logits: Constraint(logits[:, 0], upper=0, index=range(8), count=8), "no index"),
        (lambda z: replace(rates.precision(z, GROUPS[:8], bound=0), upper=0.5), "its floor"),
        (lambda logits: {"cap": CAP(logits)}, "dict of functions"),
        ({"a": CAP, "b": partial(CAP, multilabel=True)}, "multilabel=True to all"),
        (budgets.positive_rate, "needs 'bound'"),
        (CAP(ONES), "function of the logits"),
        ({}, "empty"),
    ],
)
def test_what_cannot_be_served_is_refused(limits, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Gate(limits)(torch.randn(8, 3))


def test_too_many_entries_and_other_limits_are_refused():
    with pytest.raises(ValueError, match="too many for a gate"):
        Gate(CAP)(torch.randn(8, 1000))
    (gate := Gate({"cap": CAP}))(ONES)
    gate.limits["more"] = CAP
    with pytest.raises(ValueError, match="Only bounds may change"):
        gate(ONES)


def test_a_bound_may_change_in_place_or_come_as_a_column():
    bound = torch.tensor(0.0)
    gate = Gate(partial(CAP, bound=bound), period=1)
    assert [bool(gate(ONES[:1]) > 0) for _ in range(3)] == [False] * 3
    bound += 1
    assert gate(ONES[:1]) > 0 and gate(ONES[:1], bound=0) <= 0


@pytest.mark.parametrize("width, multilabel", [(1, None), (3, None), (3, True)])
def test_one_case_at_a_time_is_charged_its_own_costs(width, multilabel):
    scores, costs, groups = torch.randn(30, width), torch.randn(30, width) + 2, GROUPS[:30]
    cost = partial(budgets.expected_cost, bound=1.9, num_groups=2, multilabel=multilabel)
    gate = Gate({"cap": partial(CAP, bound=0.9, multilabel=multilabel), "cost": cost})
    served = serve(gate, scores, 1, costs=costs, groups=groups)
    acted = served == served.amax(1, True) if width > 1 and not multilabel else served > 0
    spent = [float((acted * costs).sum(1)[groups == group].mean()) for group in (0, 1)]
    assert gate.report()["cost"].stream.tolist() == pytest.approx(spent)
    assert gate.report()["cap"].stream.allclose(acted.double().mean(0))


def test_it_serves_alike_in_inference_mode_and_under_autocast():
    scores, expected = torch.randn(100, 3), []
    costs = torch.tensor([0.0, 1.003, 2.007])

    def spend(logits, scale):
        return Constraint((logits.softmax(1) @ costs * scale).mean(), upper=0.5)

    for mode in (torch.enable_grad(), torch.inference_mode(), torch.autocast("cpu")):
        with mode:
            expected.append(serve(Gate(spend).eval(), scores, 25, scale=torch.ones(100)))
    assert torch.equal(expected[0], expected[1]) and torch.equal(expected[0], expected[2])


def test_an_empty_batch_and_a_column_of_logits():
    gate, scores = Gate(CAP, period=50), torch.rand(50, 1, requires_grad=True)
    assert gate(scores[:0]).shape == (0, 1) and same(gate, Gate(CAP, period=50))
    served = gate(scores)
    assert not served.requires_grad and torch.equal(served > 0, scores > scores.quantile(0.8))
