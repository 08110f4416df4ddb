"""A tiny language model with LoRA."""

import copy
import functools
from typing import Any

import torch
from torch import Tensor

from torch_coldq import Constraint
from torch_coldq.integrations import lora

from .scoring import Task


def forgetting() -> Task:
    """It learns Python code, while its loss on the prose that it knew rises by at most 0.05."""
    import peft

    pretrained, old, new = _setting()
    config = peft.LoraConfig(r=8, target_modules="all-linear")
    model = peft.get_peft_model(copy.deepcopy(pretrained), config)

    def forward(learn: Tensor, keep: Tensor) -> tuple[Tensor, Constraint]:
        loss = model(learn, labels=learn, use_cache=False).loss
        return loss, lora.forgetting(model, keep, bound=0.05)

    return Task(
        torch.optim.AdamW([param for param in model.parameters() if param.requires_grad], 2e-3),
        lambda _: forward(new.sample(8), old.sample(8)),
        lambda _: forward(new.held_out[::12], old.training[::24]),
        dual_rate=0.3,
        slack=0.005,
        steps=200,
        marks=10,
    )


@functools.cache
def _setting() -> tuple[Any, Any, Any]:
    from examples import language

    with torch.random.fork_rng():
        model, _ = language.base_model(None)
    old, new = (
        language.windows(list(text.encode())) for text in (language.prose(), language.source())
    )
    return model, old, new
