"""Hard demographic parity on held-out people, beside fairlearn's ExponentiatedGradient."""

import contextlib
import io
import time
from typing import Any

import numpy as np
import torch
from fairlearn.reductions import DemographicParity, ExponentiatedGradient
from sklearn.base import BaseEstimator
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from examples import adult, fair_adult
from examples.output import print_table

STEPS = 1500


class Network(BaseEstimator):
    """The same network and training, as the reduction's learner."""

    def fit(self, X: Any, y: Any, sample_weight: Any) -> "Network":
        x, y, weight = (
            torch.tensor(np.array(a), dtype=torch.float32) for a in (X, y, sample_weight)
        )
        self.model_ = adult.network(adult.load())
        optimizer = torch.optim.Adam(self.model_.parameters(), lr=1e-3)
        for rows in torch.randint(len(x), (STEPS, 256)):
            optimizer.zero_grad()
            cross_entropy(self.model_(x[rows]), y[rows], weight[rows]).backward()
            optimizer.step()
        return self

    def predict(self, X: Any) -> np.ndarray:
        return (self.model_(torch.tensor(np.array(X))) > 0).long().numpy()


def reduction(bound: float, seed: int) -> tuple[float, float]:
    """The expected accuracy and gap of its randomised predictions."""
    training, held_out = adult.split()
    torch.manual_seed(seed)
    mixture = ExponentiatedGradient(Network(), DemographicParity(difference_bound=bound))
    mixture.fit(
        training.features.numpy(), training.income.numpy(), sensitive_features=training.sex.numpy()
    )
    members = zip(mixture.weights_.sort_index(), mixture.predictors_, strict=True)
    chance: Any = sum(
        weight * member.predict(held_out.features.numpy()) for weight, member in members
    )
    men, income = held_out.sex.numpy() == 1, held_out.income.numpy()
    return 1 - np.abs(chance - income).mean(), abs(chance[men].mean() - chance[~men].mean())


def ours(bound: float | None, seed: int) -> tuple[float, float]:
    with contextlib.redirect_stdout(io.StringIO()):
        return fair_adult.train(bound, seed, STEPS, every=STEPS)[1][-1][1:]


def main(seeds: int = 3) -> None:
    # fairlearn bounds each group's distance from the overall rate. Women are a third of the
    # people, so 0.02 there is a gap of 0.03 between the two groups.
    contenders: dict[str, Any] = {
        "Adam": (ours, None),
        "COLDQ": (ours, 0.03),
        "ExponentiatedGradient": (reduction, 0.02),
    }
    results: dict[str, list[list[float]]] = {name: [] for name in contenders}
    for seed in range(seeds):
        for name, (run, bound) in contenders.items():
            start = time.perf_counter()
            results[name].append([*run(bound, seed), time.perf_counter() - start])
    rows = []
    for name, runs in results.items():
        accuracy, gap, seconds = np.mean(runs, 0)
        rows.append([name, f"{accuracy:.3f}", f"{gap:.3f}", f"{seconds:.0f}"])
    print_table(["Held out, limit 0.03", "Accuracy", "Gap", "Seconds"], rows)
