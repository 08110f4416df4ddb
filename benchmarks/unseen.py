"""Whether the final model keeps its limit on unseen people, beside what is done after training."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from fairlearn.postprocessing import ThresholdOptimizer
from scipy import special
from sklearn.base import BaseEstimator
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from examples import adult
from examples.adult import People
from examples.output import in_parallel, print_table
from torch_coldq import COLDQOptimizer, Constraint, evaluate, fairness, rates

RECALL, GAP = 0.8, 0.05
HELD_OUT, EVERY = 3000, 25
CONFIDENCES = 0.6, 0.9, 0.98


class Case(NamedTuple):
    training: int  # people
    hidden: bool  # the model has a hidden layer, and so can overfit
    parity: bool


CASES = {
    "recall": Case(3000, True, False),
    "gap": Case(3000, True, True),
    "recall, no overfitting": Case(18_000, False, False),
}


class Scores(BaseEstimator):
    """Hands fairlearn the logits that it is given as features."""

    def fit(self, *_: Any) -> "Scores":
        self.fitted_ = True
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return X[:, 0]


def limit(case: Case, logits: Tensor, people: People) -> Constraint:
    if case.parity:
        return fairness.demographic_parity(logits, people.sex, num_groups=2, bound=GAP)
    return rates.recall(logits, people.income, bound=RECALL)


def train(
    case: Case, parts: list[People], steps: int, limited: bool, confidence: float | None
) -> nn.Module:
    training, held_out, _ = parts
    linear = nn.Sequential(nn.Linear(training.features.shape[1], 1), nn.Flatten(0))
    model = adult.network(training) if case.hidden else linear
    optimizer: Any = torch.optim.Adam(model.parameters(), 3e-3 if case.hidden else 1e-2)
    optimizer = COLDQOptimizer.wrap(optimizer) if limited else optimizer
    for step in range(1, steps + 1):
        logits = model((some := training.sample(128)).features)
        loss = cross_entropy(logits, some.income)
        optimizer.zero_grad()
        (optimizer.constrain(loss, limit(case, logits, some)) if limited else loss).backward()
        optimizer.step()
        if confidence and step % EVERY == 0:
            found = evaluate(
                model, held_out.batches(600), lambda p: limit(case, model(p.features), p)
            )
            optimizer.calibrate(found, confidence=confidence)
    return model.requires_grad_(False)


def afterwards(case: Case, model: nn.Module, held_out: People, test: People) -> dict[str, Tensor]:
    """The test predictions of thresholds tuned on the held-out people: at the limit, and inside."""
    known, unknown, found = model(held_out.features), model(test.features), {}
    for name, z in (("at the limit", 0), ("with a margin", special.ndtri(0.9))):
        if case.parity:
            share = (known > 0).float().mean()
            error = float(share * (1 - share) * (1 / held_out.sex.bincount()).sum()) ** 0.5
            tuner = ThresholdOptimizer(
                estimator=Scores().fit(), prefit=True, predict_method="predict", tol=GAP - z * error
            )
            tuner.fit(
                known[:, None].double().numpy(), held_out.income, sensitive_features=held_out.sex
            )
            said = tuner.predict(
                unknown[:, None].double().numpy(), sensitive_features=test.sex, random_state=0
            )
            found[f"ThresholdOptimizer, {name}"] = torch.tensor(said) > 0
        else:
            positives = known[held_out.income > 0]
            aim = RECALL + z * (RECALL * (1 - RECALL) / len(positives)) ** 0.5
            found[f"threshold, {name}"] = unknown >= positives.quantile(1 - aim)
    return found


def run(name: str, seed: int, steps: int = 500) -> dict[str, tuple[float, float]]:
    """Each method's excess over the limit, and its share of wrong answers, on the test people."""
    torch.manual_seed(seed)
    case, people = CASES[name], adult.load()
    rows = torch.randperm(len(people.sex)).tensor_split([case.training, case.training + HELD_OUT])
    _, held_out, test = parts = [people.rows(some) for some in rows]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        said = afterwards(case, train(case, parts, steps, False, None), held_out, test)
        for confidence in (None, *CONFIDENCES):
            model = train(case, parts, steps, True, confidence)
            said[f"calibrate, {confidence}" if confidence else "COLDQ"] = model(test.features) > 0

    def judged(chosen: Tensor) -> tuple[float, float]:
        gap = (chosen[test.sex == 0].mean() - chosen[test.sex == 1].mean()).abs()
        excess = gap - GAP if case.parity else RECALL - chosen[test.income > 0].mean()
        return max(float(excess), 0), float((chosen != test.income).float().mean())

    return {method: judged(chosen.float()) for method, chosen in said.items()}


def main(seeds: int = 24) -> None:
    rows = []
    for name in CASES:
        runs = in_parallel(run, [(name, seed) for seed in range(seeds)], name)
        for method in runs[0]:
            excess, wrong = np.array([found[method] for found in runs]).T
            within = f"{(excess == 0).sum()} of {seeds}"
            rows.append([name, method, within, f"{excess.mean():.4f}", f"{wrong.mean():.3f}"])
    print_table(["Limit", "Method", "Within", "Mean excess", "Wrong answers"], rows)
