"""Whether the final model keeps its limit on unseen people, beside what is done by hand."""

import copy
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from fairlearn.postprocessing import ThresholdOptimizer
from scipy import special
from sklearn.base import BaseEstimator
from torch import Tensor, nn
from torch.distributions import Bernoulli, kl_divergence
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from examples import adult
from examples.adult import People
from examples.output import in_parallel, print_table
from torch_coldq import (
    COLDQOptimizer,
    Constraint,
    budgets,
    evaluate,
    fairness,
    finish,
    frontier,
    rates,
)
from torch_coldq.evaluation import Evaluation

BOUNDS = {"recall": 0.8, "gap": 0.05, "churn": 0.05, "drift": 0.03}
SWEEPS = {"recall": (0.65, 0.8, 0.9), "gap": (0.15, 0.1, 0.05), "drift": (0.1, 0.03, 0.01)}
TRAINING, HELD_OUT, OLD = 3000, 3000, 200  # people
STEPS, EVERY = 500, 50
CONFIDENCES = 0.6, 0.9, 0.98
Z = special.ndtri(0.9)  # standard errors, in the peers' margins


class Scores(BaseEstimator):
    """Hands fairlearn the logits that it is given as features."""

    def fit(self, *_: Any) -> "Scores":
        self.fitted_ = True
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return X[:, 0]


@dataclass(frozen=True)
class Case:
    """One limit on one random split. Churn and drift are from `first`, where training begins."""

    name: str
    bound: float
    training: People
    held_out: People
    test: People
    first: nn.Module

    @staticmethod
    def of(name: str, seed: int) -> "Case":
        torch.manual_seed(seed)
        people = adult.load()
        rows = torch.randperm(len(people.sex)).tensor_split([TRAINING, TRAINING + HELD_OUT])
        training, held_out, test = (people.rows(some) for some in rows)
        first = adult.network(training)
        case = Case(
            name=name,
            bound=BOUNDS[name],
            training=training,
            held_out=held_out,
            test=test,
            first=first,
        )
        if name in ("churn", "drift"):
            old = replace(case, training=test.rows(slice(OLD))).train(100)
            return replace(case, first=old, test=test.rows(slice(OLD, None)))
        return case

    def judge(self, model: nn.Module, people: People) -> tuple[Tensor, Constraint]:
        logits = model(people.features)
        if self.name == "recall":
            limit = rates.recall(logits, people.income, bound=self.bound)
        elif self.name == "gap":
            limit = fairness.demographic_parity(logits, people.sex, num_groups=2, bound=self.bound)
        elif self.name == "churn":
            limit = rates.churn(logits, self.first(people.features) > 0, bound=self.bound)
        else:
            limit = budgets.kl_divergence(
                logits, self.first(people.features).detach(), bound=self.bound
            )
        return cross_entropy(logits, people.income), limit

    def train(self, steps: int, limited: bool = False, calibrated: bool = False) -> nn.Module:
        model = copy.deepcopy(self.first)
        optimizer: Any = torch.optim.Adam(model.parameters(), 3e-3)
        optimizer = COLDQOptimizer.wrap(optimizer) if limited else optimizer
        for step in range(1, steps + 1):
            some = self.training.sample(128)
            optimizer.zero_grad()
            if limited:
                optimizer.constrain(*self.judge(model, some)).backward()
            else:
                cross_entropy(model(some.features), some.income).backward()
            optimizer.step()
            if calibrated and step % EVERY == 0:
                optimizer.calibrate(self.evaluate(model))
        return model

    def evaluate(self, model: nn.Module) -> Evaluation:
        return evaluate(model, self.held_out.batches(600), partial(self.judge, model))

    def problem(self, model: nn.Module) -> tuple[Any, Any, Any, Any]:
        batches = self.training.batches(200), self.held_out.batches(600)
        return model, *batches, partial(self.judge, model)

    def finished(self, model: nn.Module, confidence: float = 0.9) -> nn.Module:
        model = copy.deepcopy(model)
        finish(*self.problem(model), confidence=confidence, progress=False)
        return model

    @torch.no_grad()
    def changes(self, logits: Tensor, people: People) -> Tensor:
        """Each person's part in the churn or the drift."""
        old = self.first(people.features)
        if self.name == "churn":
            return ((logits > 0) != (old > 0)).float()
        return kl_divergence(*(Bernoulli(logits=z.double().clamp(-30, 30)) for z in (old, logits)))

    def score(self, logits: Tensor) -> tuple[bool, float]:
        """Whether the limit holds on the test people, and the share of wrong answers."""
        test, chosen = self.test, (logits > 0).float()
        if self.name == "recall":
            excess = self.bound - chosen[test.income > 0].mean()
        elif self.name == "gap":
            excess = (
                chosen[test.sex == 0].mean() - chosen[test.sex == 1].mean()
            ).abs() - self.bound
        else:
            excess = self.changes(logits, test).mean() - self.bound
        return bool(excess <= 0), float((chosen != test.income).float().mean())


@torch.no_grad()
def by_hand(case: Case, model: nn.Module) -> Tensor:
    """The test scores after the usual remedy, tuned on the held-out people with a margin."""
    held_out, test = case.held_out, case.test
    known, unknown = model(held_out.features), model(test.features)
    if case.name == "recall":
        positives = known[held_out.income > 0]
        aim = case.bound + Z * (case.bound * (1 - case.bound) / len(positives)) ** 0.5
        return unknown - positives.quantile(1 - aim)
    if case.name == "gap":
        share = (known > 0).float().mean()
        error = float(share * (1 - share) * (1 / held_out.sex.bincount()).sum()) ** 0.5
        tuner = ThresholdOptimizer(
            estimator=Scores().fit(),
            prefit=True,
            predict_method="predict",
            tol=case.bound - Z * error,
        )
        tuner.fit(known[:, None].double().numpy(), held_out.income, sensitive_features=held_out.sex)
        said = tuner.predict(
            unknown[:, None].double().numpy(), sensitive_features=test.sex, random_state=0
        )
        return torch.tensor(said) - 0.5
    old, new = case.first.state_dict(), model.state_dict()
    for weight in np.linspace(1, 0, 101).tolist():
        mixed = {name: old[name].lerp(new[name], weight) for name in old}
        scores = partial(torch.func.functional_call, model, mixed)
        changes = case.changes(scores(held_out.features), held_out)
        if changes.mean() + Z * changes.std() / len(changes) ** 0.5 <= case.bound:
            break
    return scores(test.features)


def run(name: str, seed: int, steps: int = STEPS) -> dict[str, tuple[bool, float]]:
    case = Case.of(name, seed)
    with warnings.catch_warnings(action="ignore"):
        plain, limited = case.train(steps), case.train(steps, limited=True)
        models = {"no limit": plain, "no limit, finish": case.finished(plain), "COLDQ": limited}
        models |= {f"COLDQ, finish at {c}": case.finished(limited, c) for c in CONFIDENCES}
        if name in ("recall", "gap"):
            models["calibrate"] = case.train(steps, limited=True, calibrated=True)
            models["calibrate, finish"] = case.finished(models["calibrate"])
        scores = {"no limit, by hand": by_hand(case, plain)}
    scores |= {method: model(case.test.features).detach() for method, model in models.items()}
    return {method: case.score(logits) for method, logits in scores.items()}


def sweep(name: str, seed: int, steps: int = STEPS) -> list[tuple[float, float]]:
    """The held-out loss at each bound: as a plain model's frontier has it, and after training."""
    case, losses = Case.of(name, seed), []
    plain = case.train(steps)
    for cost in frontier(*case.problem(plain), bounds=SWEEPS[name], progress=False):
        own = replace(case, bound=cost.bound)
        with warnings.catch_warnings(action="ignore"):
            model = own.finished(own.train(steps, limited=True))
        found = own.evaluate(model)
        losses.append((cost.loss, np.nan if found.violation or not found.loss else found.loss))
    return losses


def holds(confidence: float, seed: int) -> bool:
    """Whether a finished linear model flags at most 30% of a Gaussian, which is known exactly."""
    torch.manual_seed(seed)
    model, x = nn.Linear(4, 1), torch.randn(2, 1, 1000, 4)
    model.load_state_dict({"weight": torch.ones(1, 4), "bias": torch.zeros(1)})

    def judge(batch: Tensor) -> tuple[Tensor, Constraint]:
        logits, chances = model(batch), batch.sum(1, keepdim=True).sigmoid()
        return cross_entropy(logits, chances), budgets.positive_rate(logits, bound=0.3)

    finish(model, x[0], x[1], judge, confidence=confidence, progress=False)
    return bool(torch.special.ndtr(model.bias / model.weight.norm()) <= 0.3)


def main(seeds: int = 5, sweeps: int = 1, draws: int = 200) -> None:
    held = [in_parallel(holds, [(c, n) for n in range(draws)], str(c)) for c in CONFIDENCES[:2]]
    print_table(
        ["Confidence", *map(str, CONFIDENCES[:2])], [[f"Within, of {draws}", *map(sum, held)]]
    )

    cells: dict[str, dict[str, str]] = {}
    for name in BOUNDS:
        runs = in_parallel(run, [(name, seed) for seed in range(seeds)], name)
        for method in runs[0]:
            within, wrong = np.array([found[method] for found in runs]).T
            cells.setdefault(method, {})[name] = f"{within.sum():.0f}, {wrong.mean():.3f}"
    rows = [[method, *(row.get(name, "") for name in BOUNDS)] for method, row in cells.items()]
    print_table([f"Within of {seeds}, wrong answers", *BOUNDS], rows)

    rows = []
    for name, bounds in SWEEPS.items():
        losses = np.mean(in_parallel(sweep, [(name, seed) for seed in range(sweeps)], name), 0)
        for bound, pair in zip(bounds, losses, strict=True):
            rows.append([f"{name} {bound}", *(f"{loss:.3f}" for loss in pair)])
    print_table(["Bound", "Frontier", "Trained under it, and finished"], rows)
