"""A whole step of SFTTrainer on distilgpt2 with LoRA: its time and its peak memory."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import peft
import torch
import transformers
from datasets import Dataset
from trl import SFTConfig, SFTTrainer

from examples import language
from examples.output import FOLDER, print_table
from torch_coldq.integrations.huggingface import Constrained

from .scale import resident

WARM_UP, STEPS = 8, 16  # each a multiple of the eight steps between the optimizer's own passes
BATCH, LENGTH, BOUND = 8, 32, 0.01


def kl(model: Any, tokens: torch.Tensor, logits: torch.Tensor) -> torch.Tensor:
    """As it is written by hand."""
    with torch.no_grad(), model.disable_adapter():
        before = model(tokens, use_cache=False).logits.log_softmax(-1)
    terms = torch.nn.functional.kl_div(logits.log_softmax(-1), before, None, None, "none", True)
    return terms.sum(-1).mean()


class Penalty(SFTTrainer):
    def compute_loss(self, model: Any, inputs: Any, **options: Any) -> Any:
        tokens = inputs["input_ids"]
        loss = super().compute_loss(model, inputs, **options)
        return loss + kl(model, tokens, model(tokens, use_cache=False).logits)


class Limit(Constrained, SFTTrainer):
    subset: int | None = None

    def constraints(self, model: Any, inputs: Any, outputs: Any) -> Any:
        return self.anchor.drift(inputs, bound=BOUND, subset=self.subset)


class SmallLimit(Limit):
    subset = 1


KINDS: dict[str, type] = {
    "SFT": SFTTrainer,
    "KL penalty": Penalty,
    "anchor.drift": Limit,
    "anchor.drift, subset=1": SmallLimit,
}


def measure(name: str, base: str = "distilbert/distilgpt2") -> tuple[float, int]:
    """Seconds in a step, and the peak resident bytes. Each kind needs a process of its own."""
    torch.set_num_threads(1)
    (model, tokenizer), ends = language.base_model(base), []
    tokens = tokenizer.encode(language.prose()[:100_000], verbose=False)

    class Clock(transformers.TrainerCallback):
        def on_step_end(self, *_: Any, **__: Any) -> None:
            ends.append(time.perf_counter())

    settings = SFTConfig(
        FOLDER / "tuning",
        max_steps=WARM_UP + STEPS,
        learning_rate=2e-3,
        per_device_train_batch_size=BATCH,
        bf16=False,
        activation_checkpointing=False,
        save_strategy="no",
        report_to="none",
    )
    KINDS[name](
        model,
        settings,
        train_dataset=Dataset.from_dict(
            {"input_ids": language.windows(tokens).training[:, :LENGTH]}
        ),
        processing_class=tokenizer,
        peft_config=peft.LoraConfig(r=8, target_modules="all-linear", task_type="CAUSAL_LM"),
        callbacks=[Clock()],
    ).train()
    return (ends[-1] - ends[-1 - STEPS]) / STEPS, resident("VmHWM")


def main() -> None:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        found = dict(zip(KINDS, pool.map(measure, KINDS), strict=True))
    rows = [
        [name, f"{seconds:.2f}", f"{seconds / found['SFT'][0]:.2f}", f"{peak / 2**20:.0f}"]
        for name, (seconds, peak) in found.items()
    ]
    print_table(["Step", "Seconds", "× SFT", "Peak MiB"], rows)
