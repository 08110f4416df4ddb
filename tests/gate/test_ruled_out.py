"""A score of -inf, or a very low one, rules an action out."""

from functools import partial

import pytest
import torch
from serving import drifting, same, serve
from sklearn.metrics import recall_score

from torch_coldq import Constraint, ConstraintWarning, Gate, budgets, rates

MASKS = -torch.inf, torch.finfo(torch.float32).min, -1e9, -1e4, -100
BILL = partial(budgets.expected_cost, costs=[0.1, 0.5, 3.0], bound=0.8)


def floor(logits):
    return Constraint(logits.sigmoid().mean(), lower=0.9)


@pytest.mark.parametrize("period", [None, 500])
def test_a_mask_moves_no_price(period):
    scores, masked = torch.rand(1000), torch.arange(1000) % 97 == 0
    cap = partial(budgets.positive_rate, bound=0.02)
    expected, *others = (
        serve(Gate(cap, period=period), scores.masked_fill(masked, low), 100) for low in MASKS
    )
    assert 10 <= (expected > 0).sum() <= 25 and expected[masked].isneginf().all()
    assert all(torch.equal(served[~masked], expected[~masked]) for served in others)


def test_a_huge_score_does_not_turn_a_cap_off():
    scores = torch.rand(3000).index_fill(0, torch.arange(0, 3000, 97), 1e30)
    assert (serve(Gate(partial(budgets.positive_rate, bound=0.03)), scores, 50) > 0).sum() < 110


@pytest.mark.parametrize("low", MASKS)
@pytest.mark.parametrize("period", [None, 500])
def test_a_model_that_is_down_gets_no_request_and_the_budget_is_kept(low, period):
    quality = torch.rand(1000, 3) / 2 + torch.tensor([0, 0.2, 0.45])
    quality[600:660, :2] = low
    choice = serve(Gate(BILL, period=period), quality, 50).argmax(1)
    assert (choice[600:660] == 2).all()
    assert 0.77 < torch.tensor([0.1, 0.5, 3.0])[choice].mean() <= (0.8 if period else 0.83)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("finite", [False, True])
def test_a_budget_that_masks_break_is_named_at_once(dtype, finite):
    quality = torch.rand(40, 3, dtype=dtype)
    quality[:, :2] = torch.finfo(dtype).min if finite else -torch.inf
    with pytest.warns(ConstraintWarning, match="was not kept in a period.*ruled out"):
        assert (Gate(BILL, period=100)(quality).argmax(1) == 2).all()


@pytest.mark.parametrize("low", MASKS)
def test_a_floor_is_met_from_the_cases_that_are_allowed(low):
    masked = torch.arange(200) % 20 == 19
    acted = serve(Gate(floor, period=200), (-torch.rand(200)).masked_fill(masked, low), 40) > 0
    assert acted.sum() >= 180 and not acted[masked].any()


def test_large_real_losses_are_not_taken_for_masks():
    for scores in (-5e4 * torch.rand(200), -5e4 - torch.rand(200)):
        assert (serve(Gate(floor, period=200), scores, 40) > 0).sum() >= 180


def test_masked_cases_count_in_a_rate_that_needs_labels():
    (scores, labels, _), masked = drifting(4000, shift=0), torch.rand(4000) < 0.05
    gate, scores = Gate(partial(rates.recall, bound=0.85)), scores.masked_fill(masked, -torch.inf)
    acted = serve(gate, scores, 200, later={"labels": labels}) > 0
    assert recall_score(labels, acted) == pytest.approx(0.85, abs=0.025)
    assert not acted[masked].any()


@pytest.mark.parametrize("low", [-999, torch.finfo(torch.float64).min])
def test_a_mask_is_told_from_wide_logits(low):
    logits = 4 * torch.randn(200, 3, dtype=torch.float64)
    logits[100:, :2] = low
    with pytest.warns(ConstraintWarning, match="ruled out"):
        assert (serve(Gate(BILL, period=200), logits, 50).argmax(1)[100:] == 2).all()


def test_a_case_needs_some_action():
    gate, quality = Gate(BILL), torch.rand(5, 3)
    with pytest.raises(ValueError, match="-inf for every class"):
        gate(quality.index_fill(0, torch.tensor(3), -torch.inf))
    with pytest.raises(ValueError, match="Only -inf"):
        gate(quality.index_fill(0, torch.tensor(3), torch.inf))
    assert same(gate, Gate(BILL))
    assert gate(quality.index_fill(0, torch.tensor(3), -1e9)).isfinite().all()
