"""Train a classifier on the Adult census data under a limit on demographic parity."""

import argparse
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from tqdm import trange

from torch_coldq import COLDQOptimizer, Constraint, evaluate
from torch_coldq.fairness import demographic_parity

from . import adult
from .output import panels, print_table, save

EVERY = 25  # steps between measurements


def measure(model: nn.Module, people: adult.People) -> tuple[float, float, float]:
    """The loss, the accuracy, and the gap in selection rate between men and women."""
    with torch.no_grad():
        logits = model(people.features)
    selected = (logits > 0).float()
    gap = (selected[people.sex == 1].mean() - selected[people.sex == 0].mean()).abs()
    accuracy = (selected == people.income).float().mean()
    return cross_entropy(logits, people.income).item(), accuracy.item(), gap.item()


def judge(
    model: nn.Module, people: adult.People, bound: float
) -> tuple[Tensor, dict[str, Constraint]]:
    """The loss and the limit, for training and for the final check alike."""
    logits = model(people.features)
    parity = demographic_parity(logits, people.sex, categories=adult.SEXES, bound=bound)
    return cross_entropy(logits, people.income), {"parity": parity}


def train(
    bound: float | None, seed: int = 0, steps: int = 1500, every: int = EVERY
) -> tuple[nn.Module, list[tuple[float, float, float]]]:
    """The model, and its figures on held-out people as it went. With no bound it is plain Adam."""
    training, held_out = adult.split()
    torch.manual_seed(seed)
    model = adult.network(training)
    optimizer: Any = torch.optim.Adam(model.parameters(), lr=1e-3)
    if bound is not None:
        optimizer = COLDQOptimizer.wrap(optimizer)
    history = []
    for step in (bar := trange(steps, desc="Adam" if bound is None else "COLDQ")):
        optimizer.zero_grad()
        loss, limits = judge(model, training.sample(256), bound or 0)
        if bound is not None:
            loss = optimizer.constrain(loss, limits)
        loss.backward()
        optimizer.step()
        if (step + 1) % every == 0 or step + 1 == steps:
            history.append(measure(model, held_out))
            bar.set_postfix(accuracy=history[-1][1], gap=history[-1][2], refresh=False)
    if bound is not None:
        print(f"\nOn the training data, as the optimizer sees it:\n{optimizer.report()}")
    return model, history


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.fair_adult", description=__doc__)
    parser.add_argument("--bound", type=float, default=0.03, help="on the gap, in training")
    parser.add_argument("--required", type=float, default=0.05, help="on the gap, held out")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)  # faster, for a model this small
    _, plain = train(None, args.seed, args.steps)
    model, limited = train(args.bound, args.seed, args.steps)

    runs = {"Adam": plain, "COLDQ": limited}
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

    print(f"\nTrained for a gap of {args.bound}. Is it within {args.required} on held-out people?")
    batches = adult.split()[1].batches(1024)
    print(evaluate(model, batches, lambda people: judge(model, people, args.required)))


if __name__ == "__main__":
    main()
