"""distilgpt2 learns new text with LoRA and SFTTrainer, under a limit on forgetting the old.

By default the new text is census records, and the old is the prose of Python's own help.
"""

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

from torch_coldq import Anchor, evaluate
from torch_coldq.evaluation import Evaluation
from torch_coldq.integrations import lora
from torch_coldq.integrations.huggingface import Constrained

from . import language
from .language import Text
from .output import FOLDER, panels, print_table, save

_CHECKED = 64  # windows of each text, at the end


def limited(old: Text, bound: float, batch: int = 8) -> type:
    """All that the limit takes."""

    class Trainer(Constrained, SFTTrainer):
        def constraints(self, model: Any, inputs: Any, outputs: Any) -> Any:
            return {"limit": self.anchor.forgetting(old.sample(batch), bound=bound)}

    return Trainer


def self_limited(base: Any, bound: float, batch: int) -> type:
    """With no old text at hand: a limit on drift, on text that the model wrote itself."""
    own = Anchor(base).generate(count=256, length=language.LENGTH - 1)

    class Trainer(Constrained, SFTTrainer):
        def constraints(self, model: Any, inputs: Any, outputs: Any) -> Any:
            return {"limit": self.anchor.drift(own, bound=bound, subset=batch)}

    return Trainer


def penalised(old: Text, weight: float, batch: int) -> type:
    """The usual way, for comparison: a penalty whose weight someone has to guess."""

    class Trainer(SFTTrainer):
        def compute_loss(self, model: Any, *arguments: Any, **options: Any) -> Any:
            loss = super().compute_loss(model, *arguments, **options)
            return loss + weight * language.loss(model, old.sample(batch).to(loss.device))

    return Trainer


def finetune(
    kind: type, base: Any, tokenizer: Any, new: Text, steps: int, lr: float, batch: int = 8
) -> Any:
    """A trainer of this kind, after it has trained an adapter on the new text."""
    torch.manual_seed(0)
    settings = SFTConfig(
        FOLDER / "finetune",
        max_steps=steps,
        learning_rate=lr,
        per_device_train_batch_size=batch,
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


def check(model: Any, old: Text, bound: float, count: int = 1024) -> Evaluation:
    """Forgetting, on `count` windows of the old text that training could see, and of the rest."""
    parts = (language.spread(rows, count).tensor_split(max(count // 8, 16)) for rows in old)

    def limits(pair: Any) -> Any:
        texts = zip(("seen", "held out"), pair, strict=True)
        return {
            name: lora.forgetting(model, rows, bound=bound) for name, rows in texts if len(rows)
        }

    return evaluate(model, zip(*parts, strict=True), limits)


def plot(ends: dict[str, tuple[float, float]], logs: dict[str, Any], bound: float) -> None:
    figure, (trade, value, price) = panels(3)
    for n, (name, end) in enumerate(ends.items()):
        trade.plot(*end, f"C{n}o", label=name)
        if lines := [line for line in logs[name] if "constraints/limit/value" in line]:
            for axis, key in ((value, "value"), (price, "multiplier")):
                points = [(line["step"], line[f"constraints/limit/{key}"]) for line in lines]
                axis.plot(*zip(*points, strict=True), f"C{n}")
    trade.set(xlabel="loss on new text", ylabel="forgetting, nats", title="held out, at the end")
    value.set(xlabel="step", ylabel="tracked value, nats", title="dashed: the limit")
    price.set(xlabel="step", ylabel="multiplier")
    for axis in (trade, value):
        axis.axhline(bound, color="black", linestyle="--")
    trade.legend()
    save(figure, "finetune")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m examples.finetune", description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name or a folder")
    parser.add_argument("--old", nargs="+", type=Path, help=f"not to forget: {language.FORMATS}")
    parser.add_argument("--new", nargs="+", type=Path, help="files to learn")
    parser.add_argument("--bound", type=float, default=0.05, help="in nats for each token")
    parser.add_argument("--penalty", type=float, default=1.0, help="the fixed penalty's weight")
    parser.add_argument("--lr", type=float, default=2e-3)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--batch", type=int, default=4, help="windows of each text in a step")
    parser.add_argument("--all", action="store_true", help="add a tenth of lr, and its own text")
    args = parser.parse_args(arguments)
    try:
        texts = [
            language.read(args.old) if args.old else language.prose(),
            language.read(args.new) if args.new else language.census(),
        ]
        base, tokenizer = language.base_model(args.model)
        old, new = (language.windows(tokenizer.encode(text, verbose=False)) for text in texts)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    torch.manual_seed(0)
    runs = {
        "AdamW": (SFTTrainer, args.lr),
        f"penalty {args.penalty:g}": (penalised(old, args.penalty, args.batch), args.lr),
        "COLDQ": (limited(old, args.bound, args.batch), args.lr),
    }
    if args.all:
        runs["COLDQ, own text"] = self_limited(base, args.bound, args.batch), args.lr
        runs["AdamW, lr / 10"] = SFTTrainer, args.lr / 10
    unseen, ends, logs = language.spread(new.held_out, _CHECKED), {}, {}
    rows = [["untrained", f"{language.mean(language.loss, base.eval(), unseen):.3f}", "0", "0"]]
    for name, (kind, lr) in runs.items():
        print(f"Training with {name}", flush=True)
        trainer = finetune(kind, base, tokenizer, new, args.steps, lr, args.batch)
        model = trainer.model.eval()
        found = check(model, old, args.bound, _CHECKED)
        loss = language.mean(language.loss, model, unseen.to(model.device))
        ends[name], logs[name] = (loss, float(found["held out"].value)), trainer.state.log_history
        figures = (f"{f.value:.3f} ± {f.error:.3f}" for f in found.values())
        rows.append([name, f"{loss:.3f}", *figures])
    headings = ["New text, held out", "Forgetting, seen", "Forgetting, held out"]
    print_table([f"Limit {args.bound}", *headings], rows)
    plot(ends, logs, args.bound)


if __name__ == "__main__":
    main()
