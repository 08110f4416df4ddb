"""Every public path, as a function of where the model lies. Each returns numbers to compare."""

import copy
import io
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from training import update

import torch_coldq as coldq
from torch_coldq import (
    Anchor,
    COLDQOptimizer,
    Constraint,
    baselines,
    budgets,
    fairness,
    functional,
    metrics,
    rates,
)

PATHS = {}


def path(function):
    PATHS[function.__name__] = function
    return function


class Place(NamedTuple):
    first: torch.device  # of the inputs and the first layer
    last: torch.device  # of the last layer


class Network(nn.Module):
    def __init__(self, place, width=6, outputs=1):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Linear(4, width, device="cpu").to(place.first)
        self.head = nn.Linear(width, outputs, device="cpu").to(place.last)

    def forward(self, x):
        return self.head(self.body(x).tanh().to(self.head.weight.device)).squeeze(1)


def batches(place, count, size=32):
    """(x, y, groups)."""
    made = []
    for x in np.random.default_rng(size).normal(size=(count, size, 4)).astype("float32"):
        x, groups = torch.from_numpy(x), torch.arange(size, device="cpu") % 2
        y = (x[:, 0] + groups > 0.5).float()
        made.append((x.to(place.first), y.to(place.last), groups.to(place.last)))
    return made


def wrapped(model, **options):
    return COLDQOptimizer.wrap(torch.optim.Adam(model.parameters(), 0.02), **options)


def rate(model, batch):
    logits = model(batch[0])
    return cross_entropy(logits, batch[1]), {"rate": budgets.positive_rate(logits, bound=0.3)}


def train(model, optimizer, data, through="constrain"):
    for batch in data:
        update(optimizer, *rate(model, batch), through)
    return [*model.parameters(), *optimizer.report().scalars().values()]


# Each takes logits, labels and groups.
READY_MADE = {
    "demographic_parity": lambda z, y, g: partial(fairness.demographic_parity, z, g, num_groups=2),
    "demographic_parity_ratio": lambda z, y, g: partial(
        fairness.demographic_parity_ratio, z, g, categories=[0, 1]
    ),
    "equal_opportunity": lambda z, y, g: partial(fairness.equal_opportunity, z, y, g, num_groups=2),
    "equalized_odds": lambda z, y, g: partial(fairness.equalized_odds, z, y, g, num_groups=2),
    "bounded_group_loss": lambda z, y, g: partial(
        fairness.bounded_group_loss, z.square(), g, num_groups=2, measured=y
    ),
    "recall": lambda z, y, g: partial(rates.recall, z, y, groups=g, num_groups=2),
    "false_positive_rate": lambda z, y, g: partial(
        rates.false_positive_rate, z, y, sample_weight=g
    ),
    "precision": lambda z, y, g: partial(rates.precision, z, y, members=g[:, None]),
    "f_score": lambda z, y, g: partial(rates.f_score, z, y),
    "churn": lambda z, y, g: partial(rates.churn, z, y),
    "positive_rate": lambda z, y, g: partial(budgets.positive_rate, z, mask=y),
    "expected_cost": lambda z, y, g: partial(budgets.expected_cost, z, y),
    "kl_divergence": lambda z, y, g: partial(budgets.kl_divergence, z, -z.detach(), mask=g),
}


@path
def ready_made_constraints(place):
    model, [(x, *columns)] = Network(place), batches(place, 1)
    logits = model(x)
    limits = {name: make(logits, *columns)(bound=0.4) for name, make in READY_MADE.items()}
    columns = [column.cpu().double().numpy() for column in columns]
    for name in "equalized_odds", "bounded_group_loss", "expected_cost":
        limits[f"{name}, from NumPy"] = READY_MADE[name](logits, *columns)(bound=0.4)
    found = coldq.evaluate(model, [limits], lambda given: given)
    sum(limit.value.sum() for limit in limits.values()).backward()
    return [*found.scalars().values(), model.body.weight.grad]


@path
def classes_and_tokens(place):
    model, [(x, y, _)] = Network(place, outputs=3), batches(place, 1)
    logits, labels = model(x).view(4, 8, 3), (3 * y.long() - 1).clamp(0).view(4, 8)
    limits = {
        "recall": rates.recall(logits, labels, classes=[0, 2], bound=[0.5, 0.6]),
        "cost": budgets.expected_cost(model(x), [0.0, 1.0, 2.0], bound=0.5),
        "gap": fairness.demographic_parity(model(x), ["a", "b"] * 16, classes=[1], bound=0.1),
    }
    update(wrapped(model), logits.square().mean(), limits)
    return list(model.parameters())


@path
def sampled_constraints(place):
    found = []
    cases = ("observe", 6, True), ("constrain", 4000, True), ("constrain", 6, False)
    for through, width, second_pass in cases:
        model = Network(place, width)
        found += train(model, wrapped(model, second_pass=second_pass), batches(place, 2), through)
    return found


@path
def indexed_limits(place):
    optimizer = wrapped(model := Network(place))
    for x, *_ in batches(place, 3):
        scores, index = model(x), torch.arange(32, device=place.last)
        each = Constraint(scores, upper=torch.zeros_like(scores), index=index, count=32)
        update(optimizer, -scores.mean(), each)
    found = coldq.evaluate(model, [each], lambda given: given)
    return [*model.parameters(), optimizer.costliest(count=1), found.violation]


@path
def calibrating_and_resuming(place):
    optimizer, data = wrapped(model := Network(place)), batches(place, 5)
    train(model, optimizer, data[:2])
    optimizer.calibrate(found := coldq.evaluate(model, data, partial(rate, model)))
    (best := coldq.BestFeasible(model, optimizer, tolerance=1)).update(found.loss, found)
    best.restore()
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    results = [len(str(found)), len(found.to_records()), len(str(optimizer.report()))]
    for location in "cpu", None:
        resumed = wrapped(twin := copy.deepcopy(model))
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), location))
        results += train(twin, resumed, data[2:3])
    return [*results, resumed.queue.get("rate", "upper")]


def descend(place, make):
    model, [(x, y, _)] = Network(place, 2), batches(place, 1)
    optimizer, start = make(model), [p.detach().cpu() for p in copy.deepcopy(model).parameters()]

    def closure():
        optimizer.zero_grad()
        (loss := cross_entropy(model(x), y)).backward()
        return loss

    def limits():
        near = budgets.weight_distance(model.parameters(), start, bound=5)
        return {"near": near, "bias": Constraint(model.head.bias, upper=-1)}

    optimizer.step(closure, limits)
    return list(model.parameters())


@path
def exact_constraints(place):
    plain = descend(place, lambda model: COLDQOptimizer(model.parameters(), 0.1, horizon=10))
    return plain + descend(place, wrapped)


@path
def domains(place):
    found = []
    for make in (
        lambda model: coldq.Box(torch.full((), -0.2, device=place.first), 0.2),
        lambda model: coldq.Ball(0.1, [param.detach() for param in model.parameters()]),
        lambda model: coldq.Simplex(),
    ):
        optimizer = wrapped(model := Network(place, 2), domain=make(model))
        update(optimizer, model(batches(place, 1)[0][0]).mean(), model.head.bias + 1)
        found += [*model.parameters(), make(model).project(torch.ones(13, device=place.last))]
    return found


@path
def experts_and_baselines(place):
    found = descend(place, lambda model: coldq.COLDQExpertOptimizer(model.parameters(), 3))
    for kind in (
        baselines.RECOO,
        partial(baselines.Yi2021, horizon=10),
        baselines.Yi2023,
        partial(baselines.SinhaVaze, horizon=10, diameter=2, lipschitz=1),
    ):
        found += descend(place, lambda model, kind=kind: kind(model.parameters(), 0.1))
    return found


@path
def cvxpy(place):
    solver = coldq.CvxpyLayerSolver()
    return descend(place, lambda model: COLDQOptimizer(model.parameters(), solver=solver))


@path
def functions_and_metrics(place):
    x = batches(place, 1)[0][0].clone().requires_grad_()
    queue = functional.update_queue(x[0, :2].abs(), x[1, :2], 0.1, 1.0)
    point = functional.step(x[2], x[3], x[4, :2], x[5:7], queue, 2.0)
    found = metrics.hard_violation(x), metrics.path_length(x), metrics.static_regret(x[0], x[1])
    return [point, *torch.autograd.grad(point.square().sum(), x), *found]


DOMAINS = None, coldq.Box(-0.5, 0.5), coldq.Ball(0.5), coldq.Simplex()


def batch_of_rounds(place):
    """The arguments of 16 problems, in two sets that each share a Jacobian."""
    x = batches(place, 1, 64)[0][0].clone().requires_grad_()
    point, gradient, rest = x[:16].view(2, 8, 4), x[16:24], x[24:40].view(2, 8, 4)
    rows, alpha = x[40:46].view(2, 1, 3, 4), rest[..., 3].exp()
    return x, (point, gradient, rest[..., :3], rows, x[46, :3].exp(), alpha)


@path
def batched_rounds(place):
    x, given = batch_of_rounds(place)
    points = [functional.step(*given, domain=domain) for domain in DOMAINS]
    points.append(functional.step(*given, solver=coldq.CvxpyLayerSolver()))
    assert all(point.device == x.device for point in points)
    return [*points, torch.autograd.grad(torch.stack(points).sin().mean(), x)[0]]


@path
def policy(place):
    optimizer = wrapped(model := Network(place, outputs=3))
    for x, y, groups in batches(place, 3):
        rows = torch.arange(8, 24, device="cpu")
        log_probs = model(x[rows]).log_softmax(1)
        options = {"group_size": 4, "groups": groups, "num_groups": 2, "mask": x[rows, :3] > -1}
        limits = {
            "cost": budgets.policy_mean(log_probs, y, upper=0.1, rows=rows, **options),
            "listed": budgets.policy_mean(log_probs[:3, 0], [1, None, 2], lower=2),
        }
        update(optimizer, log_probs.mean(), limits)
    return [*model.parameters(), optimizer.report()["cost"].value]


@path
def anchor(place):
    model = Network(Place(torch.device("cpu"), torch.device("cpu")))
    model.body.weight.requires_grad_(False), model.head.bias.requires_grad_(False)
    old = Anchor(model)
    model.body.to(place.first), model.head.to(place.last)
    optimizer = wrapped(model, second_pass=False)
    for x, y, _ in batches(place, 3):
        drift = budgets.kl_divergence(model(x), old(x), bound=1e-4)
        update(optimizer, cross_entropy(model(x), y), drift)
    (resumed := Anchor(model)).load_state_dict({k: v.cpu() for k, v in old.state_dict().items()})
    return [*model.parameters(), resumed(x)]


@path
def language_model(place):
    import models

    from torch_coldq.integrations import lora

    with torch.device("cpu"):
        old = Anchor(model := models.lora(models.llama(attn_implementation="eager")))
        models.nudge(model).to(place.first)
    packed = {"input_ids": models.TOKENS[:1], "position_ids": np.arange(10)[None] % 5}
    drift = old.drift(packed, bound=0.01, subset=1)
    drift.value.backward()
    forgetting = lora.forgetting(model, models.TOKENS[:2], bound=0.01)
    gradients = [param.grad for param in model.parameters() if param.requires_grad]
    return [drift.value, forgetting.value, *gradients, len(old.generate(length=1)["labels"])]


@path
def finishing(place):
    model, data = Network(place), batches(place, 2, 256)
    given = model, data[:1], data[1:], partial(rate, model)
    [cost] = coldq.frontier(*given, "rate", bounds=[0.4], max_loss=9, progress=False)
    found = coldq.finish(*given, max_loss=9, progress=False)
    return [cost.value, cost.loss, found["rate"].value, *model.parameters()]


@path
def finishing_with_no_bias(place):
    model, data = Network(place), batches(place, 2, 256)
    model.head.bias = None
    model.body.bias.data[0] = 5  # This unit is then constant, so it can take the bias's place.
    found = coldq.finish(
        model, data[:1], data[1:], partial(rate, model), max_loss=9, progress=False
    )
    return [found["rate"].value, model(data[0][0])]


@path
def gate(place):
    limits = {
        "cost": partial(budgets.expected_cost, bound=0.3),
        "recall": partial(rates.recall, bound=0.6),
        "gap": partial(fairness.demographic_parity, num_groups=2, bound=0.1),
        "own": lambda logits, costs: Constraint((logits.sigmoid() * costs).mean(), upper=0.4),
    }
    gate, found = coldq.Gate(limits, period=48).to(place.first), []
    for x, y, groups in batches(place, 2):
        logits, columns = x[:, 0], {"costs": x[:, 1].abs(), "groups": groups}
        found.append(served := gate(logits, **columns))
        assert served.device == logits.device
        gate.update(logits, served, labels=y, **columns)
        torch.save(gate.state_dict(), file := io.BytesIO())
        gate.load_state_dict(torch.load(io.BytesIO(file.getvalue()), "cpu"))
    return [*found, *gate.report().scalars().values()]
