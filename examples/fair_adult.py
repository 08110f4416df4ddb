"""Train a classifier on the Adult census data under a limit on demographic parity."""

import argparse
from typing import Any

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from tqdm import trange

from torch_coldq import COLDQOptimizer
from torch_coldq.fairness import demographic_parity

from . import adult
from .output import panels, print_table, save

EVERY = 25  # steps between measurements


def evaluate(model: nn.Module, people: adult.People) -> tuple[float, float, float]:
    """The loss, the accuracy, and the gap in selection rate between men and women."""
    with torch.no_grad():
        logits = model(people.features)
    selected = (logits > 0).float()
    gap = (selected[people.sex == 1].mean() - selected[people.sex == 0].mean()).abs()
    accuracy = (selected == people.income).float().mean()
    return cross_entropy(logits, people.income).item(), accuracy.item(), gap.item()


def train(
    bound: float | None, seed: int = 0, steps: int = 1500, every: int = EVERY
) -> list[tuple[float, float, float]]:
    """The figures on held-out people as training goes. With no bound it is plain Adam."""
    training, held_out = adult.split()
    torch.manual_seed(seed)
    model = adult.network(training)
    optimizer: Any = torch.optim.Adam(model.parameters(), lr=1e-3)
    if bound is not None:
        optimizer = COLDQOptimizer.wrap(optimizer)
    history = []
    for step in (bar := trange(steps, desc="Adam" if bound is None else "COLDQ")):
        batch = training.sample(256)
        optimizer.zero_grad()
        logits = model(batch.features)
        if bound is not None:
            parity = demographic_parity(logits, batch.sex, num_groups=2, bound=bound)
            optimizer.observe({"parity": parity})
        cross_entropy(logits, batch.income).backward()
        optimizer.step()
        if (step + 1) % every == 0 or step + 1 == steps:
            history.append(evaluate(model, held_out))
            bar.set_postfix(accuracy=history[-1][1], gap=history[-1][2], refresh=False)
    if bound is not None:
        print(f"\nOn the training data, as the optimizer sees it:\n{optimizer.report()}")
    return history


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.fair_adult", description=__doc__)
    parser.add_argument("--bound", type=float, default=0.03, help="on the gap in selection rate")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)  # faster, for a model this small
    bounds = {"Adam": None, "COLDQ": args.bound}
    runs = {name: train(bound, args.seed, args.steps) for name, bound in bounds.items()}

    rows = [[name, *(f"{figure:.3f}" for figure in run[-1])] for name, run in runs.items()]
    print_table(["Held-out people", "Loss", "Accuracy", f"Gap (limit {args.bound})"], rows)
    figure, (left, right) = panels(2)
    for name, run in runs.items():
        steps = [min(EVERY * (mark + 1), args.steps) for mark in range(len(run))]
        left.plot(steps, [loss for loss, _, _ in run], label=name)
        right.plot(steps, [gap for _, _, gap in run], label=name)
    right.axhline(args.bound, color="black", linestyle="--", label="limit")
    left.set(xlabel="step", ylabel="held-out loss")
    right.set(xlabel="step", ylabel="held-out gap in selection rate")
    right.legend()
    save(figure, "fair_adult")


if __name__ == "__main__":
    main()
