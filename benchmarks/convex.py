"""Is a limit that can be met, met? Generated least-squares problems, against CVXPY's optimum."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, optim

from examples.output import in_parallel, print_table
from torch_coldq import COLDQOptimizer, Constraint, ConstraintWarning

FORMS = "exact", "sampled", "measured", "indexed"
# Each base with its lr. SGD's is for a loss in units of 1: its user would adjust it to the loss.
BASES: dict[str, tuple[Callable[..., optim.Optimizer], float]] = {
    "Adam": (optim.Adam, 0.01),
    "SGD": (optim.SGD, 0.02),
    "RMSprop": (optim.RMSprop, 0.004),
    "SGD with momentum": (lambda params, lr: optim.SGD(params, lr, momentum=0.9), 0.003),
    "NAdam": (optim.NAdam, 0.01),
}
PROBLEMS, STEPS = 40, 1500
MOST_LEFT, MOST_OVERPAID = 0.05, 0.1
_WEIGHTS, _SAMPLES, _INDEXED, _VISITED = 24, 256, 16, 4


@dataclass(frozen=True)
class Problem:
    """The least mean of (features @ x - targets)², with rows @ x at most the bounds, or equal."""

    seed: int
    form: str
    base: str
    lr: float
    features: Tensor
    targets: Tensor
    batch: int  # samples in a step's loss
    loss_units: float
    rows: Tensor
    bounds: Tensor
    equal: bool
    units: float  # of the constraint
    noise: float  # of a sampled value
    stand_in: Tensor  # the rows of the value that is differentiated, where a figure is measured
    free: Tensor  # the least loss with no limits
    start: Tensor

    def __str__(self) -> str:
        return (
            f"{self.form}, {self.base}, {len(self.rows)} {'=' if self.equal else '≤'} in units of "
            f"{self.units:.1g}, a loss in units of {self.loss_units:.1g} on {self.batch} samples"
        )

    def loss(self, x: Tensor, some: Tensor | slice = slice(None)) -> Tensor:
        return (self.features[some] @ x - self.targets[some]).square().mean() / 2

    def violation(self, x: Tensor) -> float:
        excess = self.rows @ x - self.bounds
        return float((excess.abs() if self.equal else excess.relu()).sum())

    def constraint(self, x: Tensor) -> Constraint:
        value, lower = self.units * (self.rows @ x - self.bounds), 0 if self.equal else None
        if self.form == "exact":
            return Constraint(value, lower, 0)
        if self.form == "indexed":
            index = torch.randperm(len(value))[:_VISITED]
            return Constraint(value[index], lower, 0, index=index, count=len(value))
        value = value + self.units * self.noise * torch.randn(len(value))
        if self.form == "sampled":
            return Constraint(value, lower, 0, sampled=True)
        smooth = self.units * self.stand_in @ x
        return Constraint(smooth, lower, 0, sampled=True, measured=value.detach())


class Result(NamedTuple):
    left: float  # of the violation that the least loss with no limits has
    loss: float
    warnings: list[str]


def generate(seed: int) -> Problem:
    """A feasible problem. The forms and the bases take turns, and the rest is drawn."""
    torch.manual_seed(seed)
    draw = np.random.default_rng(seed)
    form, base = FORMS[seed % len(FORMS)], list(BASES)[seed % len(BASES)]
    mixing = torch.linalg.qr(torch.randn(_WEIGHTS, _WEIGHTS)).Q
    features = torch.randn(_SAMPLES, _WEIGHTS) * torch.linspace(0.6, 1.6, _WEIGHTS) @ mixing
    targets = features @ torch.randn(_WEIGHTS) + 0.3 * torch.randn(_SAMPLES)
    # The default driver rounds differently from run to run.
    free = torch.linalg.lstsq(features, targets, driver="gels").solution

    # The limits pass through one point, and face away from the least loss.
    count = _INDEXED if form == "indexed" else int(draw.integers(1, 7))
    rows = torch.randn(count, _WEIGHTS) + draw.uniform(0, 1) * torch.randn(_WEIGHTS)
    rows = rows / rows.norm(dim=1, keepdim=True)
    way, distance = torch.randn(count) @ rows, draw.uniform(0.5, 3)
    rows = rows * (rows @ way).sign()[:, None]
    bounds = rows @ (free - distance * way / way.norm())
    if not (equal := draw.random() < 0.4):
        bounds[2::3] += distance  # these are met with no help

    loss_units, units, stand_in_units = map(float, 10 ** draw.uniform(-2, 2, 3))
    return Problem(
        seed=seed,
        form=form,
        base=base,
        lr=BASES[base][1] / (loss_units if "SGD" in base else 1),
        features=features,
        targets=targets,
        batch=int(draw.choice([32, _SAMPLES])),
        loss_units=loss_units,
        rows=rows,
        bounds=bounds,
        equal=equal,
        units=units,
        noise=distance * draw.uniform(0.01, 0.05),
        stand_in=stand_in_units * rows,
        free=free,
        start=free + int(draw.integers(2)) * torch.randn(_WEIGHTS) / 3,  # half are pretrained
    )


def train(problem: Problem, steps: int) -> Tensor:
    """With no options. Returns the mean of the weights over the last fifth of the steps."""
    torch.manual_seed(problem.seed)
    x, path = problem.start.clone().requires_grad_(), []
    optimizer = COLDQOptimizer.wrap(BASES[problem.base][0]([x], problem.lr))
    for _ in range(steps):
        loss = problem.loss_units * problem.loss(x, torch.randperm(_SAMPLES)[: problem.batch])
        optimizer.zero_grad()
        optimizer.constrain(loss, problem.constraint(x)).backward()
        optimizer.step()
        path.append(x.detach().clone())
    return torch.stack(path[-steps // 5 :]).mean(0)


def run(problem: Problem, steps: int = STEPS) -> Result:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConstraintWarning)
        end = train(problem, steps)
    return Result(
        left=problem.violation(end) / problem.violation(problem.free),
        loss=float(problem.loss(end)),
        warnings=[str(w.message) for w in caught if issubclass(w.category, ConstraintWarning)],
    )


def overpaid(problem: Problem, result: Result) -> float:
    """The loss above CVXPY's optimum, as a share of what the limits cost there."""
    import cvxpy

    x, bounds = cvxpy.Variable(_WEIGHTS), problem.bounds.numpy()
    errors = problem.features.numpy() @ x - problem.targets.numpy()
    values = problem.rows.numpy() @ x
    least = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(errors) / (2 * _SAMPLES)),
        [values == bounds if problem.equal else values <= bounds],
    ).solve()
    return float((result.loss - least) / (least - problem.loss(problem.free)))


def main() -> None:
    problems = [generate(seed) for seed in range(PROBLEMS)]
    results = in_parallel(run, [(problem,) for problem in problems], "convex")
    left = np.array([result.left for result in results])
    paid = np.array(list(map(overpaid, problems, results))).clip(0)
    warned = np.array([bool(result.warnings) for result in results])
    failed = ~((left <= MOST_LEFT) & (paid <= MOST_OVERPAID))
    rows = []
    for form in (*FORMS, "all"):
        own = np.array([form in (problem.form, "all") for problem in problems])
        counts = (sum(own & which) for which in (own, failed, failed & warned, ~failed & warned))
        shares = (f"{share[own].mean():.1%}, {share[own].max():.1%}" for share in (left, paid))
        rows.append([form, *counts, *shares])
    headings = "Form", "Problems", "Fail", "Fail, warned", "Pass, warned"
    print_table([*headings, "Left: mean, worst", "Overpaid: mean, worst"], rows)
    for n in np.flatnonzero(failed | warned):
        print(f"Seed {n}: {problems[n]}. Left {left[n]:.0%}, overpaid {paid[n]:.0%}")
        print(*results[n].warnings or ["No warning"], sep="\n")
