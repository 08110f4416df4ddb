"""A language model with LoRA learns a stream of new text, under a limit on forgetting the old."""

import argparse
import copy
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import peft
import torch
from torch import Tensor
from torch.optim import Optimizer
from tqdm import tqdm

from torch_coldq import COLDQOptimizer, Constraint

from . import language
from .language import Text, loss, mean
from .output import panels, print_table, save

BATCH = 8
Step = Callable[[Tensor, Constraint], None]


def coldq(base: Optimizer) -> Step:
    optimizer = COLDQOptimizer.wrap(base)

    def step(new_loss: Tensor, limit: Constraint) -> None:
        optimizer.zero_grad()
        optimizer.observe(limit)
        new_loss.backward()
        optimizer.step()

    return step


def fixed_penalty(optimizer: Optimizer, weight: float) -> Step:
    def step(new_loss: Tensor, limit: Constraint) -> None:
        optimizer.zero_grad()
        (new_loss + weight * limit.value if weight else new_loss).backward()
        optimizer.step()

    return step


def forgetting(model: Any, tokens: Tensor) -> Tensor:
    """How far the loss has risen. Taking both on the same tokens cancels most of the noise."""
    with torch.no_grad(), model.disable_adapter():
        before = loss(model, tokens)
    return loss(model, tokens) - before


def finetune(
    base: Any,
    old: Text,
    new: Text,
    method: Callable[[Optimizer], Step],
    bound: float,
    steps: int,
    lr: float = 2e-3,
    seed: int = 0,
) -> Iterator[Any]:
    """Train on the new text in its own order, and yield the model after each step."""
    torch.manual_seed(seed)
    model = peft.get_peft_model(
        copy.deepcopy(base), peft.LoraConfig(r=8, target_modules="all-linear")
    ).eval()
    step = method(torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr))
    for index in range(steps):
        place = (index + torch.arange(BATCH) / BATCH) / steps
        stream = new.training[(place * len(new.training)).long()]
        limit = Constraint(
            forgetting(model, old.sample(BATCH)), upper=bound, sampled=True, weight=BATCH
        )
        step(loss(model, stream), limit)
        yield model


def evaluate(model: Any, old: Tensor, new: Tensor) -> tuple[float, float]:
    """The loss on new text and the forgetting of old text, over at most 256 windows of each."""
    old, new = (rows[:: -(-len(rows) // 256)] for rows in (old, new))
    return mean(loss, model, new), mean(forgetting, model, old)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m examples.finetune", description=__doc__)
    parser.add_argument("--model", help="a Hugging Face name or folder; by default a tiny one")
    parser.add_argument("--old", nargs="+", type=Path, help="text files not to forget")
    parser.add_argument("--new", nargs="+", type=Path, help="text files to learn")
    parser.add_argument("--bound", type=float, default=0.05, help="in nats for each token")
    parser.add_argument("--penalty", type=float, default=1.0, help="the fixed penalty's weight")
    parser.add_argument("--lr", type=float, default=2e-3)
    parser.add_argument("--steps", type=int, default=300)
    args = parser.parse_args(arguments)
    try:
        texts = [
            language.read(args.old) if args.old else language.prose(),
            language.read(args.new) if args.new else language.source(),
        ]
        base, encode = language.base_model(args.model)
        old, new = (language.windows(encode(text)) for text in texts)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    methods: dict[str, Callable[[Optimizer], Step]] = {
        "AdamW": partial(fixed_penalty, weight=0),
        f"penalty {args.penalty:g}": partial(fixed_penalty, weight=args.penalty),
        "COLDQ": coldq,
    }
    marks = sorted({max(args.steps * mark // 15, 1) for mark in range(1, 16)})
    (figure, (left, right)), rows = panels(2), []
    for name, method in methods.items():
        curve = []
        run = finetune(base, old, new, method, args.bound, args.steps, args.lr)
        for index, model in enumerate(tqdm(run, name, args.steps), 1):
            if index in marks:
                curve.append(evaluate(model, old.held_out, new.held_out))
        on_training = evaluate(model, old.training, new.held_out)[1]
        rows.append([name, *(f"{number:.3f}" for number in (*curve[-1], on_training))])
        left.plot(marks, np.array(curve)[:, 0], label=name)
        right.plot(marks, np.array(curve)[:, 1], label=name)
    print_table(
        [f"Limit {args.bound}", "New text, held out", "Forgetting, held out", "Forgetting, seen"],
        rows,
    )
    right.axhline(args.bound, color="black", linestyle="--", label="limit")
    left.set(xlabel="step", ylabel="held-out loss on new text")
    right.set(xlabel="step", ylabel="held-out forgetting, nats")
    right.legend()
    save(figure, "finetune")


if __name__ == "__main__":
    main()
