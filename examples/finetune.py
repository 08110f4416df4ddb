"""LoRA fine-tuning with TRL's SFTTrainer, under a limit on forgetting the old text."""

import argparse
import copy
import os
from pathlib import Path
from typing import Any

os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")  # read when the libraries are imported

import peft
import torch
from datasets import Dataset
from trl import SFTConfig, SFTTrainer

from torch_coldq import evaluate
from torch_coldq.evaluation import Evaluation
from torch_coldq.integrations import lora
from torch_coldq.integrations.huggingface import Constrained

from . import language
from .language import Text
from .output import FOLDER, panels, print_table, save

BATCH = 8


def limited(old: Text, bound: float) -> type:
    """All that the limit takes."""

    class Trainer(Constrained, SFTTrainer):
        def constraints(self, model: Any, inputs: Any, outputs: Any) -> Any:
            return {"forgetting": lora.forgetting(model, old.sample(BATCH), bound=bound)}

    return Trainer


def penalised(old: Text, weight: float) -> type:
    """The usual way, for comparison: a penalty whose weight someone has to guess."""

    class Trainer(SFTTrainer):
        def compute_loss(self, model: Any, *arguments: Any, **options: Any) -> Any:
            loss = super().compute_loss(model, *arguments, **options)
            return loss + weight * lora.forgetting(self.model, old.sample(BATCH), bound=0).value

    return Trainer


def finetune(kind: type, base: Any, tokenizer: Any, new: Text, steps: int, lr: float) -> Any:
    """A trainer of this kind, after it has trained an adapter on the new text."""
    torch.manual_seed(0)
    settings = SFTConfig(
        FOLDER / "finetune",
        max_steps=steps,
        learning_rate=lr,
        per_device_train_batch_size=BATCH,
        logging_steps=max(steps // 30, 1),
        bf16=False,
        activation_checkpointing=False,
        dataloader_pin_memory=False,
        save_strategy="no",
        report_to=[],
    )
    trainer = kind(
        copy.deepcopy(base),
        settings,
        train_dataset=Dataset.from_dict({"input_ids": new.training.tolist()}),
        processing_class=tokenizer,
        peft_config=peft.LoraConfig(r=8, target_modules="all-linear", task_type="CAUSAL_LM"),
    )
    trainer.callback_handler.on_log = lambda args, state, control, logs: control  # only the bar
    trainer.train()
    return trainer


def check(model: Any, old: Text, bound: float) -> Evaluation:
    """Forgetting, on about 1,000 windows of the old text that training saw, and of the rest."""
    pairs = zip(
        *(rows[torch.randperm(len(rows))[:1024]].tensor_split(32) for rows in old), strict=True
    )

    def limits(pair: Any) -> Any:
        texts = zip(("seen", "held out"), pair, strict=True)
        return {
            name: lora.forgetting(model, rows, bound=bound) for name, rows in texts if len(rows)
        }

    return evaluate(model, pairs, limits)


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
        base, tokenizer = language.base_model(args.model)
        old, new = (language.windows(tokenizer.encode(text)) for text in texts)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    kinds = {
        "AdamW": SFTTrainer,
        f"penalty {args.penalty:g}": penalised(old, args.penalty),
        "COLDQ": limited(old, args.bound),
    }
    rows = []
    for name, kind in kinds.items():
        trainer = finetune(kind, base, tokenizer, new, args.steps, args.lr)
        model = trainer.model.eval()
        found = check(model, old, args.bound)
        loss = language.mean(language.loss, model, new.held_out[:512].to(model.device))
        rows.append(
            [name, f"{loss:.3f}", *(f"{f.value:.3f} ± {f.error:.3f}" for f in found.values())]
        )
    print_table(
        [f"Limit {args.bound}", "New text, held out", "Forgetting, seen", "Forgetting, held out"],
        rows,
    )
    print(f"As the optimizer saw it at the end:\n{trainer.coldq.report()}\n\nChecked:\n{found}")
    print(
        "Expect the seen text to end a little inside the limit. From small batches the optimizer "
        "knows the value only to within the error that it reports, and aims about that far inside."
    )

    logs = [entry for entry in trainer.state.log_history if "loss" in entry]
    figure, axes = panels(2)
    for axis, field in zip(axes, ("value", "multiplier"), strict=True):
        axis.plot([e["step"] for e in logs], [e[f"constraints/forgetting/{field}"] for e in logs])
    axes[0].axhline(args.bound, color="black", linestyle="--")
    axes[0].set(xlabel="step", ylabel="tracked forgetting, nats", title="dashed: the limit")
    axes[1].set(xlabel="step", ylabel="multiplier")
    save(figure, "finetune")


if __name__ == "__main__":
    main()
