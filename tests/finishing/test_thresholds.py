"""Where a threshold meets the limits, `finish` does as well as it."""

import copy

import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as loss_fn
from torch.nn.functional import cross_entropy

from torch_coldq import Constraint, ConstraintWarning, budgets, finish, rates

pytestmark = pytest.mark.filterwarnings("ignore:.*only logits between 0 and 1")
LIMITS = {
    "false alarms": lambda z, y: rates.false_positive_rate(z, y, bound=0.02),
    "recall": lambda z, y: rates.recall(z, y, bound=0.9),
    "precision": lambda z, y: rates.precision(z, y, bound=0.85),
    "f_score": lambda z, y: rates.f_score(z, y, bound=0.6),
}
# Scores are N(0, 1) for the 80% of negatives, and N(2, 1) for the positives. These are the
# thresholds between which each limit holds on all people, with little to spare.
THRESHOLDS = {
    "false alarms": (1.95, 2.4),
    "recall": (0.4, 0.8),
    "precision": (1.85, 2.7),
    "f_score": (0.75, 2.1),
}


@pytest.mark.parametrize(
    ("offset", "scale", "logits"), [(98, 0.5, 1), (-3e7, 1e6, 2), (-5, 0.01, 1), (0, 1e-3, 2)]
)
@pytest.mark.parametrize("name", LIMITS)
def test_it_finds_the_threshold_at_any_offset_and_scale(name, offset, scale, logits):
    def draw():
        y = (torch.rand(4000) < 0.2).long()
        return [(offset + scale * (torch.randn(4000) + 2 * y)[:, None], y)]

    def judge(batch):
        z, y = model(batch[0]), batch[1]
        loss = cross_entropy(z, y) if logits == 2 else loss_fn(z[:, 0], y.float())
        return loss, LIMITS[name](z, y)

    model, signs = nn.Linear(1, logits), torch.tensor([-1.0, 1])[-logits:]
    model.load_state_dict({"weight": signs[:, None] / logits, "bias": 0 * signs})
    assert not finish(model, draw(), draw(), judge, progress=False).violation
    slope, bias = (signs @ model.weight).item(), (signs @ model.bias).item()
    least, most = THRESHOLDS[name]
    assert slope > 0 and least < (-bias / slope - offset) / scale < most


def applicants(count):
    x = torch.randn(count, 4)
    return x, (2.6 + x[:, 0] + 0.5 * x[:, 1]).sigmoid().bernoulli()


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 1), nn.Flatten(0))
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for x, y in (applicants(256) for _ in range(80)):
        optimizer.zero_grad()
        loss_fn(model(x), y).backward()
        optimizer.step()
    return model


def finished(model, limits):
    def judge(batch):
        z = model(batch[0])
        return loss_fn(z, batch[1]), limits(z, *batch)

    model = copy.deepcopy(model)
    return model, finish(model, [applicants(2000)], [applicants(4000)], judge, progress=False)


def own_cap(z, *_):
    count = {"weight": len(z), "share": True, "sampled": True}
    return Constraint(z.sigmoid().mean(), upper=0.7, measured=(z > 0).float().mean(), **count)


@pytest.mark.parametrize(
    "limits",
    [
        own_cap,
        lambda z, x, y: budgets.positive_rate(z, groups=x[:, 3] > 0, num_groups=2, bound=0.7),
        lambda z, x, y: {"cap": own_cap(z), "recall": rates.recall(z, y, bound=0.5)},
    ],
)
def test_a_far_cap_keeps_a_networks_ranking(limits, trained):
    (model, found), (x, y) = finished(trained, limits), applicants(20_000)
    assert not found.violation and (model(x) > 0).float().mean() > 0.64
    before, after = (roc_auc_score(y, each(x).detach()) for each in (trained, model))
    assert after > before - 0.01


def test_a_threshold_that_spoils_the_probabilities_says_so(trained):
    with pytest.warns(ConstraintWarning, match="keeps the ranking.*zero weights give"):
        _, found = finished(trained, lambda z, *_: budgets.positive_rate(z, bound=0.2))
    assert 0.17 < found["constraint"].value < 0.2


def test_a_users_own_gap_is_not_closed_by_flagging_nobody():
    def judge(x):
        z = model(x)[:, 0]
        soft, hard = (
            p[x[:, 1] > 0].mean() - p[x[:, 1] < 0].mean() for p in (z.sigmoid(), 1.0 * (z > 0))
        )
        gap = Constraint(soft, -0.05, 0.05, sampled=True, measured=hard)
        return loss_fn(z, (x @ truth - 1).sigmoid()), gap

    model, truth, x = nn.Linear(2, 1), torch.tensor([2.0, 0.5]), torch.randn(10, 1000, 2)
    model.load_state_dict({"weight": truth[None], "bias": -torch.ones(1)})
    assert not finish(model, x[:4], x[4:], judge, progress=False).violation
    assert (model(x) > 0).float().mean() > 0.25


def test_a_threshold_is_kept_where_other_weights_would_cost_too_much(trained):
    with pytest.warns(ConstraintWarning, match="keeps the ranking"):
        _, found = finished(trained, lambda z, _, y: rates.precision(z, y, bound=0.975))
    assert not found.violation


def test_a_hidden_layers_bias_is_not_taken_for_a_threshold(trained):
    frozen = copy.deepcopy(trained)
    frozen[2].requires_grad_(False)
    with pytest.warns(ConstraintWarning, match="weights are as they were"):
        finished(frozen, lambda z, *_: budgets.positive_rate(z, bound=0.2))


def test_each_class_gets_a_threshold_of_its_own():
    def judge(x):
        z = model(x)
        limit = budgets.positive_rate(z, bound=[0.3, 0.2], multilabel=True)
        return loss_fn(z, x.sigmoid()), limit

    model, x = nn.Linear(2, 2), torch.randn(2, 1, 4000, 2)
    model.load_state_dict({"weight": torch.eye(2), "bias": torch.zeros(2)})
    found = finish(model, *x, judge, progress=False)["constraint"].value
    assert found.tolist() == pytest.approx([0.285, 0.185], abs=0.012)
    assert model.weight[0, 1] == model.weight[1, 0] == 0


@pytest.mark.filterwarnings("ignore:.*keeps the ranking")
@pytest.mark.parametrize("scale", [0.01, 1, 100])
def test_an_output_layer_with_no_bias_keeps_its_ranking(scale):
    """As a language model's classifier does, it scores every token and reads only the last."""

    def draw(count):
        x = torch.randn(count, 3, 4)
        x[:, -1, 2:] = x[:, -1, :1] * torch.tensor([1.0, -1]) + 2 + 0.01 * x[:, -1, 2:]
        return x, (2 * x[:, -1, 0] + x[:, -1, 1] + 1).sigmoid().bernoulli()

    def judge(batch):
        z = model(batch[0])[:, -1, 0]
        return loss_fn(z, batch[1]), budgets.positive_rate(z, bound=0.3)

    model, (x, y) = nn.Linear(4, 1, bias=False), draw(20_000)
    model.load_state_dict({"weight": scale * torch.tensor([[2.0, 1, 0.25, 0.25]])})
    before = roc_auc_score(y, model(x)[:, -1, 0].detach())
    assert not finish(model, [draw(2000)], [draw(4000)], judge, progress=False).violation
    z = model(x)[:, -1, 0].detach()
    assert 0.26 < (z > 0).float().mean() < 0.315 and roc_auc_score(y, z) > before - 0.002


def test_a_ranking_that_is_lost_for_want_of_a_bias_is_named_and_a_bias_mends_it():
    def draw(count):
        x = torch.randn(count, 2) + torch.tensor([1.0, 0.5])
        return x, (3 * x[:, 0] + x[:, 1] - 2).sigmoid().bernoulli()

    def finished_auc(bias):
        def judge(batch):
            z = model(batch[0])[:, 0]
            return loss_fn(z, batch[1]), budgets.positive_rate(z, bound=0.55)

        model = nn.Linear(2, 1, bias=bias)
        model.load_state_dict({"weight": weight, "bias": torch.zeros(1)}, strict=False)
        finish(model, [draw(2000)], [draw(4000)], judge, max_loss=9, progress=False)
        return roc_auc_score(y, model(x)[:, 0].detach())

    weight, (x, y) = torch.tensor([[3.0, 1]]), draw(20_000)
    before = roc_auc_score(y, x @ weight[0])
    with pytest.warns(ConstraintWarning, match="AUC fell by .* no trainable bias"):
        assert finished_auc(bias=False) < before - 0.01
    assert finished_auc(bias=True) == pytest.approx(before, abs=1e-4)
