"""The fine-tuning example as a benchmark task."""

import functools
from collections.abc import Iterator
from typing import Any

import torch

from examples import finetune, language
from examples.language import loss, mean

from .tasks import Method, Score

BOUND, STEPS = 0.05, 300


@functools.cache
def _setting() -> tuple[Any, language.Text, language.Text]:
    base, encode = language.base_model(None)
    old, new = (language.windows(encode(text)) for text in (language.prose(), language.source()))
    return base, old, new


def start(method: Method, seed: int, steps: int = STEPS) -> Iterator[Any]:
    return finetune.finetune(*_setting(), method, BOUND, steps, seed=seed)


@functools.cache
def _probe() -> tuple[torch.Tensor, float]:
    """A fixed sixth of the old text, and the base model's loss on it."""
    base, old, _ = _setting()
    return old.training[::6], mean(loss, base, old.training[::6])


def run(method: Method, seed: int, steps: int = STEPS) -> Score:
    """Forgetting is measured ten times, and the loss on held-out new text at the last two."""
    (rows, before), new = _probe(), _setting()[2].held_out[::4]
    marks, violations, losses = [steps * mark // 10 for mark in range(1, 11)], [], []
    for index, model in enumerate(start(method, seed, steps), 1):
        if index in marks:
            violations.append(max(mean(loss, model, rows) - before - BOUND, 0))
        if index in marks[-2:]:
            losses.append(mean(loss, model, new))
    return Score(sum(violations) / 10, sum(losses) / 2)
