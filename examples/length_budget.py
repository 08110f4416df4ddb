"""distilgpt2 learns under GRPO to finish a sentence with long words, on a budget of tokens.

Each different word of six letters or more earns a point, so with no limit the sentences grow.
"""

import argparse
import copy
import os
import re
from functools import partial
from typing import Any

os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")  # The libraries read it when imported.

import peft
import torch
from datasets import Dataset
from trl import GRPOConfig, GRPOTrainer

from torch_coldq.integrations.huggingface import Constrained, Limit

from . import language
from .output import FOLDER, panels, print_table, save

SUBJECTS = "film book city meal team plan song house school river game report".split()
VERBS = "was is seems became has needs".split()
MOST_TOKENS = 20


class Trainer(Constrained, GRPOTrainer):
    """A `GRPOTrainer` that takes `limits`."""


def long_words(completions: list[str], **_: Any) -> list[float]:
    return [len(set(re.findall("[a-z]{6,}", text.lower()))) for text in completions]


def tokens(completion_ids: list[list[int]], **_: Any) -> list[float]:
    return [len(ids) for ids in completion_ids]


def train(
    base: Any, tokenizer: Any, args: argparse.Namespace, penalty: float = 0.0, **limits: Limit
) -> tuple[list[dict[str, float]], dict[str, float]]:
    """The log of each step, and the figures on prompts that training did not have."""
    prompts = [f"The {subject} {verb}" for subject in SUBJECTS for verb in VERBS]
    data = Dataset.from_dict({"prompt": prompts}).train_test_split(16, seed=0)
    words = tokenizer.batch_decode([[token] for token in range(len(tokenizer))])
    stops = [token for token, word in enumerate(words) if set(word) & set(".!?\n")]
    torch.manual_seed(args.seed)
    settings = GRPOConfig(
        str(FOLDER / "length_budget"),
        max_steps=args.steps,
        learning_rate=args.lr,
        per_device_train_batch_size=16,
        per_device_eval_batch_size=16,
        num_generations=8,
        max_completion_length=MOST_TOKENS,
        generation_kwargs={"eos_token_id": [tokenizer.eos_token_id, *stops]},
        reward_weights=[1.0, -penalty],
        disable_dropout=True,
        activation_checkpointing=False,
        bf16=False,
        dataloader_pin_memory=False,
        logging_steps=1,
        save_strategy="no",
        report_to=[],
        seed=args.seed,
    )
    kind = partial(Trainer, limits=limits) if limits else GRPOTrainer
    trainer = kind(
        copy.deepcopy(base),
        [long_words, tokens],
        settings,
        train_dataset=data["train"],
        eval_dataset=data["test"],
        processing_class=tokenizer,
        peft_config=peft.LoraConfig(r=8, target_modules="all-linear", task_type="CAUSAL_LM"),
    )
    trainer.callback_handler.on_log = lambda args, state, control, logs: control  # Print no logs.
    trainer.train()
    steps = [line for line in trainer.state.log_history if "reward" in line]
    return steps, trainer.evaluate()


def plot(logs: dict[str, list[dict[str, float]]], budget: float) -> None:
    figure, (length, reward, price) = panels(3)
    for name, lines in logs.items():
        steps = [line["step"] for line in lines]
        length.plot(steps, [line["completions/mean_length"] for line in lines], label=name)
        reward.plot(steps, [line["rewards/long_words/mean"] for line in lines])
    price.plot(steps, [line["constraints/length/multiplier"] for line in logs["COLDQ"]], "C2")
    length.axhline(budget, color="black", linestyle="--", label="the budget")
    length.set(xlabel="step", ylabel="mean length, tokens")
    reward.set(xlabel="step", ylabel="long words in a sentence")
    price.set(xlabel="step", ylabel="COLDQ's multiplier")
    reward.legend(*length.get_legend_handles_labels())
    save(figure, "length_budget")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m examples.length_budget", description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name or a folder")
    parser.add_argument("--budget", type=float, default=8, help="the mean length, in tokens")
    parser.add_argument("--penalty", type=float, default=0.45, help="in points for each token")
    parser.add_argument("--lr", type=float, default=1e-3)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(arguments)
    try:
        base, tokenizer = language.base_model(args.model)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    runs: dict[str, dict[str, Any]] = {
        "no limit": {},
        f"penalty {args.penalty:g}": {"penalty": args.penalty},
        "COLDQ": {"length": Limit("length", upper=args.budget)},
    }
    logs, rows = {}, []
    for name, options in runs.items():
        print(f"Training with {name}", flush=True)
        logs[name], found = train(base, tokenizer, args, **options)
        length, reward = (
            found["eval_completions/mean_length"],
            found["eval_rewards/long_words/mean"],
        )
        rows.append([name, f"{length:.1f}", f"{reward:.2f}"])
    print_table([f"A budget of {args.budget:g} tokens", "Mean length", "Long words"], rows)
    plot(logs, args.budget)


if __name__ == "__main__":
    main()
