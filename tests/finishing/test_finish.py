"""`finish` and `frontier`, against CVXPY, closed forms and thresholds."""

import copy
import itertools
import math
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import cvxpy
import numpy as np
import pytest
import torch
from scipy import special
from torch.nn.functional import binary_cross_entropy_with_logits as loss_fn
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts
from training import weights

import torch_coldq
from torch_coldq import Constraint, ConstraintWarning, budgets, evaluate, fairness, rates


def finish(*arguments, **options):
    return torch_coldq.finish(*arguments, progress=False, **options)


def frontier(*arguments, **options):
    return torch_coldq.frontier(*arguments, progress=False, **options)


def people(batches=5, size=400):
    """The true logit is 2x₀ − x₁, and x₁ is the group."""
    x = torch.stack([torch.randn(batches, size), torch.randint(2, (batches, size))], 2)
    return list(zip(x, (2 * x[..., 0] - x[..., 1]).sigmoid().bernoulli(), strict=True))


def linear(bias=0.0):
    model = torch.nn.Linear(2, 1)
    model.load_state_dict({"weight": torch.tensor([[2.0, -1]]), "bias": torch.tensor([bias])})
    return model


def judged(model, limits):
    def judge(batch):
        logits = model(batch[0])[:, 0].float()
        return loss_fn(logits, batch[1]), limits(logits, batch[1], batch[0][:, 1].long())

    return judge


def recall(bound):
    return lambda logits, y, _: {"recall": rates.recall(logits, y, bound=bound)}


def true_rate(model):
    """The share of all people with a positive logit."""
    (slope, shift), bias = model.weight[0].tolist(), model.bias.item()
    return special.ndtr(np.array([bias, bias + shift]) / abs(slope)).mean()


@pytest.mark.parametrize("seed", range(3))
def test_a_convex_problem_ends_at_cvxpys_optimum(seed):
    """With a ceiling, a floor, a band and an equality, and stand-ins in other units."""
    torch.manual_seed(seed)
    model, target, rows = torch.nn.Linear(4, 1, bias=False), torch.randn(4), torch.randn(4, 4)
    rows += 3 * torch.eye(4)
    lower, upper = [-np.inf, 1, -0.5, 0.3], [-0.2, np.inf, 0.5, 0.3]

    def judge(_):
        values = rows @ model.weight[0]
        limit = Constraint(values * 100.0 ** (seed % 3 - 1), lower, upper, measured=values.detach())
        return 1 + (model.weight - target).square().sum(), limit

    found = finish(model, [0], [0], judge, max_loss=math.inf)
    x = cvxpy.Variable(4)
    v = rows.numpy() @ x
    limits = [v[0] <= -0.2, v[1] >= 1, cvxpy.abs(v[2]) <= 0.5, v[3] == 0.3]
    least = cvxpy.Problem(cvxpy.Minimize(1 + cvxpy.sum_squares(x - target.numpy())), limits).solve()
    assert found.violation < 1e-3 and found.loss == pytest.approx(least, rel=0.02)


@pytest.mark.parametrize(("confidence", "least", "most"), [(0.5, 7, 25), (0.9, 23, 30)])
def test_the_limit_holds_on_all_people_as_often_as_stated(confidence, least, most):
    rates_found, training = [], people(1)
    for _ in range(30):
        judge = judged(model := linear(), lambda z, *_: budgets.positive_rate(z, bound=0.3))
        finish(model, training, people(1, 1000), judge, confidence=confidence)
        rates_found.append(true_rate(model))
    assert least <= sum(rate <= 0.3 for rate in rates_found) <= most
    error = math.sqrt(0.3 * 0.7 / 1000)  # and it is no more cautious than that needs
    margin = (0.3 - np.mean(rates_found)) / error
    assert margin == pytest.approx(special.ndtri(confidence) + 0.1, abs=0.65)


@pytest.mark.parametrize("bias", [0.0, 3.0], ids=["broken", "overpaid"])
def test_it_lands_where_a_threshold_would_and_touches_nothing_else(bias):
    model = torch.nn.Sequential(linear(bias), torch.nn.Dropout(), torch.nn.BatchNorm1d(1))
    model[0].weight.requires_grad_(False), model[2].requires_grad_(False)
    model[0].unused = torch.nn.Parameter(torch.ones(3))
    training, held_out, judge = people(), people(), judged(model, recall(0.9))
    state, random = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with torch.no_grad():
        found = finish(model, itertools.cycle(training), iter(held_out), judge, confidence=0.5)
    assert torch.equal(random, torch.get_rng_state())
    assert model[1].training and model[0].bias.grad is None
    assert [k for k, v in model.state_dict().items() if not torch.equal(v, state[k])] == ["0.bias"]
    assert found.to_records() == evaluate(model, held_out, judge).to_records()
    scores = torch.cat([linear()(x)[y > 0] for x, y in held_out])
    assert model[0].bias.item() == pytest.approx(-scores.quantile(0.1).item(), abs=0.1)


def test_several_limits_hold_in_bfloat16_with_weights_and_overlapping_groups():
    model = linear().bfloat16()
    training, held_out = ([(x.bfloat16(), y) for x, y in people(5, 800)] for _ in "12")

    def limits(logits, y, group):
        members = torch.stack([group > 0, group >= 0], 1)
        weight = 1.0 + torch.arange(len(y)) % 3
        return {
            "gap": fairness.demographic_parity(logits, group, num_groups=2, bound=0.08),
            "recall": rates.recall(logits, y, members=members, sample_weight=weight, bound=0.85),
            "watched": Constraint(logits.mean(), upper=math.inf, sampled=True),
        }

    judge = judged(model, limits)
    assert evaluate(model, held_out, judge).violation > 0.08
    found = finish(model, training, held_out, judge)
    assert found.violation == 0 and found["recall"].value.min() < 0.89 and found.loss < 0.58


def test_a_limit_that_is_not_in_the_way_changes_nothing():
    model = linear()
    finish(model, people(), people(), judged(model, recall(0.3)))
    assert torch.equal(weights(model), weights(linear()))


def conflict(logits, y, _):
    alarms = rates.false_positive_rate(logits, y, bound=0.25)
    return {"recall": rates.recall(logits, y, bound=0.97), "alarms": alarms}


@pytest.mark.parametrize(
    ("limits", "options", "message"),
    [
        (conflict, {}, "(?=.*'recall')(?=.*'alarms').*as they were.*Train under"),
        (lambda z, *_: Constraint(z.mean(), lower=9, sampled=True), {}, "pass max_loss"),
        (recall(0.95), {"max_loss": 0.5}, r"'recall' \(at 0.\d+, lower 0.95\) would take"),
    ],
)
def test_what_is_out_of_reach_leaves_the_weights_and_says_so(limits, options, message):
    model = linear()
    with pytest.warns(ConstraintWarning, match=message):
        found = finish(model, people(2), people(), judged(model, limits), **options)
    assert torch.equal(weights(model), weights(linear())) and found.violation > 0.1


@pytest.mark.parametrize(
    ("limits", "batches", "message"),
    [
        (
            lambda z, _, g: fairness.demographic_parity(z, g, num_groups=2, bound=0.02),
            1,
            "Hold out about",
        ),
        (lambda z, y, _: rates.false_positive_rate(z[:6], y[:6], bound=0.2), 1, "Hold out about"),
        (lambda z, *_: Constraint(z.mean(), lower=0, sampled=True), 2, "has no margin"),
        (
            lambda z, y, g: rates.recall(z, y, groups=g, num_groups=3, bound=0.8),
            5,
            "no held-out samples",
        ),
    ],
)
def test_too_little_data_is_named_and_the_rest_is_done(limits, batches, message):
    model = linear()
    with pytest.warns(ConstraintWarning, match=message):
        assert not finish(model, people(2), people(batches), judged(model, limits)).violation


def warned(*arguments, **options):
    with pytest.warns(ConstraintWarning) as caught:
        finish(*arguments, **options)
    (message,) = caught
    return str(message.message)


@pytest.mark.parametrize(
    ("limits", "max_loss"),
    [(lambda z, *_: Constraint(z.mean(), lower=4, sampled=True), None), (recall(0.95), 0.5)],
)
def test_the_max_loss_that_is_advised_works(limits, max_loss):
    given = (model := linear()), people(2), people(), judged(model, limits)
    message = warned(*given, max_loss=max_loss)
    advised = float(re.search(r"max_loss=(\d+\.\d+)", message)[1])
    found = finish(*given, max_loss=advised)
    assert not found.violation and found.loss == pytest.approx(advised, rel=0.01)
    assert "calibrate" not in message


def test_a_margin_that_only_max_loss_rules_out_is_put_down_to_that():
    data, losses = (people(2), people()), []
    for confidence in 0.5, 0.9:
        judge = judged(model := linear(), recall(0.95))
        losses.append(finish(model, *data, judge, confidence=confidence).loss)
    given = (model := linear()), *data, judged(model, recall(0.95))
    message = warned(*given, max_loss=sum(losses) / 2)
    assert "limits hold" in message and "samples" not in message
    found = finish(*given, max_loss=float(message.rpartition("max_loss=")[2]) + 0.01)
    assert found["recall"].value > 0.955


def test_holding_out_as_many_samples_as_advised_works():
    def gap(logits, _, group):
        return fairness.demographic_parity(logits, group, num_groups=2, bound=0.03)

    message = warned(model := linear(), people(2), people(1), judged(model, gap))
    size = int(re.search(r"about ([\d,]+) samples in place of 400", message)[1].replace(",", ""))
    found = finish(model := linear(), people(2), people(1, size), judged(model, gap))
    assert abs(found["constraint"].value) < 0.03 - found["constraint"].error


def test_calibrating_is_advised_where_the_limit_holds_only_in_training():
    model, batch = linear(), people(1)[0]

    def judge(excess):
        return loss_fn(model(batch[0])[:, 0], batch[1]), 0 * model.bias + excess

    assert "with calibrate" in warned(model, [-1], [1], judge)


def test_holding_out_as_many_batches_as_advised_works():
    judge = judged(model := linear(), lambda z, *_: Constraint(z.mean(), lower=0, sampled=True))
    count = int(re.search(r"Hold out (\d+) or more", warned(model, people(2), people(2), judge))[1])
    found = finish(model, people(2), people(count), judge)["constraint"]
    assert found.value > found.error


def test_calibrating_as_advised_brings_an_overfitted_limit_within_reach():
    """Intervals that fit 30 training points by heart are far too narrow for new ones."""

    def trained(calibrating):
        model = torch.nn.ParameterList([torch.zeros(40), torch.zeros(())])

        def judge(x):
            errors, half = (x[:, 0] - x[:, 1:] @ model[0]).abs(), model[1]
            room = Constraint(half - errors.mean().detach(), lower=0, sampled=True)
            return errors.square().mean() + 15 * half**2, room

        optimizer = torch_coldq.COLDQOptimizer.wrap(torch.optim.Adam(model.parameters(), 0.03))
        for step in range(1, 401):
            optimizer.zero_grad()
            optimizer.constrain(*judge(training[torch.randint(30, (20,))])).backward()
            optimizer.step()
            if calibrating and step % 20 == 0:
                optimizer.calibrate(evaluate(model, held_out, judge))
        return model, [training], held_out, judge

    training, held_out = torch.randn(30, 41), torch.randn(8, 100, 41)
    assert "with calibrate" in warned(*trained(calibrating=False))
    assert not finish(*trained(calibrating=True)).violation


def test_a_limit_that_no_sample_breaks_gets_no_advice():
    def never(logits, *_):
        return Constraint((logits - 50).relu().mean(), upper=0, sampled=True)

    model = linear()
    assert not finish(model, people(1), people(), judged(model, never)).violation


@pytest.mark.parametrize("constant", [-1000, 1000])
def test_a_constant_in_the_loss_changes_nothing(constant):
    def run(constant, floor):
        def judge(batch):
            loss, limits = judged(model, lambda z, *_: Constraint(z.mean(), floor, sampled=True))(
                batch
            )
            return loss.double() + constant, limits

        finish(model := linear(), *data, judge)
        return weights(model)

    data = people(2), people()
    torch.testing.assert_close(run(constant, 0.3), run(0, 0.3))
    with pytest.warns(ConstraintWarning, match="pass max_loss"):
        assert torch.equal(run(constant, 4), weights(linear()))


def test_how_the_held_out_data_is_cut_changes_nothing():
    (x, y), training, found = people(1, 1025)[0], people(2), []
    for size in 1025, 512:
        held_out = list(zip(x.split(size), y.split(size), strict=True))
        finish(model := linear(), training, held_out, judged(model, recall(0.9)))
        found.append(weights(model))
    torch.testing.assert_close(*found, atol=0.02, rtol=0)


@pytest.mark.parametrize("how", ["float16", "selective", "reentrant"])
def test_it_works_on_awkward_graphs_or_names_the_cause(how):
    def judge(batch):
        x, y = batch
        if how == "float16":
            with torch.autocast("cpu", torch.float16):
                logits = model(x).float()
        elif how == "selective":
            saved = partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
            logits = checkpoint(model, x, use_reentrant=False, context_fn=saved)
        else:
            logits = checkpoint(model, x.clone().requires_grad_(), use_reentrant=True)
        groups = {"groups": x[:, 1].long(), "num_groups": 2, "sample_weight": 1e5 + 0 * y}
        return loss_fn(logits[:, 0], y), fairness.demographic_parity(logits, **groups, bound=0.08)

    model = linear()
    if how == "reentrant":
        with pytest.raises(ValueError, match="use_reentrant=False"):
            finish(model, people(2), people(), judge)
    else:
        assert not finish(model, people(2), people(), judge).violation


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_at_any_call_leaves_the_weights(error):
    model, data = linear(), people(1)
    for failing in itertools.count():
        calls = itertools.count()

        def limits(*given, calls=calls, failing=failing):
            if next(calls) == failing:
                raise error
            return recall(0.75)(*given)

        try:
            finish(model, data, data, judged(model, limits))
        except error:
            assert torch.equal(weights(model), weights(linear())) and model.training
        else:
            break
    assert failing > 4 and not torch.equal(weights(model), weights(linear()))


def test_a_trial_at_which_the_model_overflows_is_stepped_back_from():
    model = linear(0.3)

    def judge(_):
        return 1 + model.bias.square().sum(), Constraint((0.31 - model.bias).log(), lower=0)

    finish(model, [0], [0], judge, max_loss=2)
    assert model.bias.item() == pytest.approx(-0.69, abs=0.02)


@pytest.mark.parametrize("logit", [-52.0, -200.0], ids=["tiny", "zero"])
def test_gradients_that_have_vanished_leave_the_weights_and_blame_no_other_copy(logit):
    model = linear(logit)
    data = [(x, torch.zeros_like(y)) for x, y in people()]
    judge = judged(model, lambda z, *_: Constraint(z.sigmoid().mean(), lower=0.5, sampled=True))
    assert "found no weights" in warned(model, data, data, judge)
    assert torch.equal(weights(model), weights(linear(logit)))


def test_a_search_with_nowhere_to_go_stops():
    model = linear()

    def judge(_):
        assert model.bias.isfinite().all()
        limits = {"stuck": 0 * model.bias + 1, "slack": Constraint(model.bias, upper=5)}
        return 1 + model.bias.square().sum(), limits

    assert "found no weights that meet constraint 'stuck'" in warned(model, [0], [0], judge)


def test_limits_with_no_held_out_samples_at_all_leave_the_weights():
    model, negatives = linear(), [(x, torch.zeros_like(y)) for x, y in people()]
    assert "no held-out samples" in warned(model, negatives, negatives, judged(model, recall(0.9)))
    assert torch.equal(weights(model), weights(linear()))


def test_what_cannot_be_finished_is_refused():
    model, data = linear(), people(2)
    judge, calls = judged(model, recall(0.9)), []

    def many(logits, *_):
        calls.append(1)
        return Constraint(logits[:33], upper=0, sampled=True)

    class Once:
        batches = iter(data)

        def __iter__(self):
            return self.batches

    def each(logits, *_):
        return Constraint(logits[:2], upper=0, index=[0, 1], count=2)

    for arguments, options, message in [
        ((model, data, data, judged(model, many)), {}, "max_entries=33"),
        ((model, data, data, judged(model, each)), {}, "a limit for each sample"),
        ((model, data, data, lambda batch: judge(batch)[1]), {}, "pair"),
        ((model, [], data, judge), {}, "training is empty"),
        ((model, data, [], judge), {}, "held_out is empty"),
        ((model, data, Once(), judge), {}, r"only once, pass list\(held_out\)"),
        ((linear(), data, data, judge), {}, "another copy"),
        ((linear().requires_grad_(False), data, data, judge), {}, "no trainable weight"),
        ((model, data, data, judge), {"confidence": 0.3}, "at least 0.5"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            finish(*arguments, **options)
    assert len(calls) == 1 and torch.equal(weights(model), weights(linear()))


def test_progress_counts_the_passes(capsys):
    class Counted(list):
        passes = 0

        def __iter__(self):
            self.passes += 1
            return super().__iter__()

    model, held_out = linear(), Counted(people(2))
    torch_coldq.finish(model, people(2), held_out, judged(model, recall(0.9)))
    assert f"took {held_out.passes} passes" in capsys.readouterr().err and held_out.passes < 30


def test_the_frontier_is_what_finish_gives_and_changes_nothing():
    model, training, held_out = linear(), people(2), people(2, 1000)
    bounds = [0.8, 0.9, 1.0]
    found = frontier(
        model, training, held_out, judged(model, recall(0.5)), bounds=bounds, max_loss=0.65
    )
    assert torch.equal(weights(model), weights(linear()))
    for cost in found[:2]:
        other = linear()
        own = finish(other, training, held_out, judged(other, recall(cost.bound)), max_loss=0.65)
        assert (cost.value, cost.loss) == pytest.approx((own["recall"].value.item(), own.loss))
    assert found.loss < found[0].loss < found[1].loss and math.isnan(found[2].loss)
    assert str(found).splitlines()[3].endswith("out of reach") and "has 2,000" in str(found)
    # A margin of 1.28 errors is a quarter of the 0.2 of room. Two people in five are positives.
    assert found[0].samples == pytest.approx(0.8 * 0.2 * (1.28 / 0.05) ** 2 / 0.43, rel=0.25)


def test_the_frontier_varies_one_band_and_keeps_the_other_limits():
    def limits(logits, y, group):
        gap = fairness.demographic_parity(logits, group, num_groups=2, bound=0.1)
        return {"gap": gap} | recall(0.85)(logits, y, group)

    model, data = linear(), people(1, 2500)
    found = frontier(model, data, data, judged(model, limits), "gap")
    assert 0.1 in [cost.bound for cost in found] and len(found) == 5
    assert all(0 < cost.value < cost.bound and cost.loss > found.loss + 0.02 for cost in found)
    with pytest.raises(ValueError, match=r"\['gap', 'recall'\]"):
        frontier(model, data, data, judged(model, limits))


def test_the_frontier_shows_the_other_limits_and_keeps_names_on_their_lines():
    def limits(logits, y, _):
        return {
            "a\nb": rates.recall(logits, y, bound=0.9),
            "c\x1b": rates.precision(logits, y, bound=0),
        }

    model, [(x, y)] = linear(), (data := people(1, 2000))
    found = frontier(model, data, data, judged(model, limits), "a\nb", bounds=[0.95])
    finish(model, data, data, judged(model, recall(0.95)))
    precision = y[model(x)[:, 0] > 0].mean().item()
    assert found[0].evaluation["c\x1b"].value.item() == pytest.approx(precision, abs=0.01)
    heading, line, _ = str(found).splitlines()
    assert r"c\x1b" in heading and f"{found[0].evaluation['c' + chr(27)].value:.4g}" in line


def test_two_ranks_with_unequal_shares_match_one_process(tmp_path):
    script = Path(__file__).with_name("two_ranks.py")
    subprocess.run([sys.executable, script, tmp_path], check=True, timeout=200)
    first, second, alone = (torch.load(tmp_path / n) for n in ("0 of 2", "1 of 2", "0 of 1"))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    torch.testing.assert_close(first, alone, atol=1e-3, rtol=0)
    assert 0.25 < alone[1] < 0.3
