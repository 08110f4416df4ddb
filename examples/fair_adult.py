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
CALIBRATE_EVERY = 50
BATCH = 500  # in evaluation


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
    bound: float | None,
    seed: int = 0,
    steps: int = 1500,
    every: int = EVERY,
    confidence: float | None = None,
) -> tuple[nn.Module, list[tuple[float, float, float]]]:
    """The model, and its figures on held-out people as it went.

    With no bound it is plain Adam. With a confidence the limit is calibrated, and the figures are
    those of the people who calibrate it.
    """
    training, held_out = adult.thirds()[:2] if confidence else adult.split()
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
        if bound is not None and confidence and (step + 1) % CALIBRATE_EVERY == 0:
            found = evaluate(model, held_out.batches(BATCH), lambda p: judge(model, p, bound))
            optimizer.calibrate(found, confidence=confidence)
        if (step + 1) % every == 0 or step + 1 == steps:
            history.append(measure(model, held_out))
            bar.set_postfix(accuracy=history[-1][1], gap=history[-1][2], refresh=False)
    if bound is not None:
        print(f"\nAs the optimizer sees it:\n{optimizer.report()}")
    return model, history


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.fair_adult", description=__doc__)
    parser.add_argument("--bound", type=float, default=0.05, help="on the gap, for new people")
    parser.add_argument("--confidence", type=float, default=0.95, help="that the limit holds")
    parser.add_argument("--required", type=float, help="judge by this limit in place of --bound")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)  # faster, for a model this small
    options = args.seed, args.steps, EVERY, args.confidence
    (adam, plain), (model, limited) = train(None, *options), train(args.bound, *options)

    runs = {"Adam": plain, "COLDQ": limited}
    figure, (left, right) = panels(2)
    for name, run in runs.items():
        steps = [min(EVERY * (mark + 1), args.steps) for mark in range(len(run))]
        left.plot(steps, [loss for loss, _, _ in run], label=name)
        right.plot(steps, [gap for _, _, gap in run], label=name)
    right.axhline(args.bound, color="black", linestyle="--", label="limit")
    left.set(xlabel="step", ylabel="held-out loss")
    right.set(xlabel="step", ylabel="held-out gap in selection rate")
    right.legend()
    figure.suptitle("On the people who calibrate")
    save(figure, "fair_adult")

    unseen, limit = adult.thirds()[2], args.bound if args.required is None else args.required
    models = {"Adam": adam, "COLDQ": model}
    rows = [[name, *(f"{n:.3f}" for n in measure(m, unseen))] for name, m in models.items()]
    print_table(["Unseen people", "Loss", "Accuracy", f"Gap (limit {limit})"], rows)
    print("The verdict, from people who were used for nothing else:")
    print(evaluate(model, unseen.batches(BATCH), lambda people: judge(model, people, limit)))


if __name__ == "__main__":
    main()
