"""A pretrained encoder learns to flag rude posts with the Trainer, under limits for each group.

At most so many of the harmless posts that mention each group may be flagged, and enough of the rude
ones must be found. The groups overlap, and half of the posts mention none. The posts are generated,
unless you give a CSV file.
"""

import argparse
import os
import random
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")  # read when the libraries are imported

import torch
import transformers
from scipy.stats import mannwhitneyu
from torch import Tensor
from transformers import AutoModelForSequenceClassification, AutoTokenizer, TrainingArguments

from torch_coldq import Constraint, evaluate, rates
from torch_coldq.evaluation import Evaluation
from torch_coldq.integrations.huggingface import Constrained

from . import posts
from .output import FOLDER, print_table

Limits = Callable[[Tensor, Any], dict[str, Constraint]]
Rows = list[dict[str, Any]]

_FEWEST_POSTS = 100
_MOST_HELD_OUT = 2000  # posts in each of the two held-out parts


def limits(
    logits: Tensor, batch: Any, names: Sequence[str], alarms: float, recall: float
) -> dict[str, Constraint]:
    """`batch["members"]` has a row for each post, and a column of yes and no for each group."""
    labels = batch["labels"]
    return {
        "false alarms": rates.false_positive_rate(
            logits, labels, members=batch["members"], categories=names, bound=alarms
        ),
        "recall": rates.recall(logits, labels, bound=recall),
    }


class LimitedTrainer(Constrained, transformers.Trainer):
    """All that the limits take, besides remove_unused_columns=False."""

    limits: Limits

    def constraints(self, model: Any, inputs: Any, outputs: Any) -> Any:
        return self.limits(outputs.logits, inputs)


def split(data: list[posts.Post], tokenizer: Any, length: int) -> tuple[Rows, Rows, Rows]:
    """Tokenized, in three parts: to train on, to calibrate on, and to test on."""
    if len(data) < _FEWEST_POSTS or len({post.label for post in data}) < 2:
        raise ValueError(f"it takes {_FEWEST_POSTS} posts or more, with both labels among them")
    tokens = tokenizer([post.text for post in data], truncation=True, max_length=length)
    rows = [
        {"input_ids": ids, "labels": post.label, "members": post.members}
        for ids, post in zip(tokens["input_ids"], data, strict=True)
    ]
    random.Random(0).shuffle(rows)
    size = min(len(rows) // 5, _MOST_HELD_OUT)
    return rows[2 * size :], rows[:size], rows[size : 2 * size]


def train(
    args: argparse.Namespace, tokenizer: Any, training: Rows, held_out: Rows, judge: Limits | None
) -> Any:
    """The trainer, after it has trained the encoder and a new head. Without `judge`, freely."""
    transformers.set_seed(args.seed)
    model = AutoModelForSequenceClassification.from_pretrained(args.model, num_labels=2)
    model.get_input_embeddings().requires_grad_(False)  # half of MiniLM's weights
    settings = TrainingArguments(
        FOLDER / "moderation",
        max_steps=args.steps,
        learning_rate=args.lr,
        warmup_steps=args.steps // 20,
        per_device_train_batch_size=args.batch,
        per_device_eval_batch_size=100,
        remove_unused_columns=judge is None,  # or "members" would never reach the limits
        eval_strategy="no" if judge is None else "steps",
        eval_steps=max(args.steps // 4, 1),
        seed=args.seed,
        disable_tqdm=False,
        dataloader_pin_memory=False,
        save_strategy="no",
        report_to=[],
    )
    given = {"train_dataset": training, "eval_dataset": held_out, "processing_class": tokenizer}
    if judge is None:
        trainer = transformers.Trainer(model, settings, **given)
    else:
        trainer = LimitedTrainer(model, settings, calibrate=True, **given)
        trainer.limits = judge
    trainer.callback_handler.on_log = lambda args, state, control, logs: control  # only the bar
    trainer.train()
    return trainer


def check(model: Any, tokenizer: Any, test: Rows, judge: Limits) -> tuple[Evaluation, float]:
    """The limits and the AUC, on posts that neither training nor calibrating has seen."""
    scores = []

    def on_batch(batch: Any) -> dict[str, Constraint]:
        batch = batch.to(model.device)
        logits = model(batch["input_ids"], attention_mask=batch["attention_mask"]).logits
        scores.append(logits.diff()[:, 0].float().cpu())
        return judge(logits, batch)

    pad = transformers.DataCollatorWithPadding(tokenizer)
    found = evaluate(model, [pad(test[n : n + 100]) for n in range(0, len(test), 100)], on_batch)
    score, rude = torch.cat(scores).numpy(), torch.tensor([row["labels"] for row in test]) == 1
    above, below = score[rude.numpy()], score[~rude.numpy()]
    return found, mannwhitneyu(above, below).statistic / max(len(above) * len(below), 1)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m examples.moderation", description=__doc__)
    add = parser.add_argument
    add("--csv", type=Path, help="your own posts, with a header")
    add("--text", default="text", help="its column of text")
    add("--label", default="label", help="its column of labels: by default 1 to flag, and else 0")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--positive", nargs="+", default=[], help="the labels to flag, such as Toxic, or 0 1")
    either("--cutoff", type=float, help="or, if the labels are scores, the least score to flag")
    add("--groups", nargs="+", default=[], help="its columns that are 1 for a group's posts")
    add("--mentions", nargs="+", default=[], help="or words for each group: woman,women man,men")
    add("--alarms", type=float, default=0.15, help="the most false alarms in any group")
    add("--recall", type=float, default=0.5, help="the least share of the rude posts to find")
    add("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="a name or a folder")
    add("--length", type=int, default=64, help="the most tokens in a post")
    add("--steps", type=int, default=160)
    add("--batch", type=int, default=32)
    add("--lr", type=float, default=1e-4)
    add("--seed", type=int, default=0)
    args = parser.parse_args(arguments)
    if bool(args.csv) != bool(names := args.groups + args.mentions):
        parser.error("--csv goes together with --groups or --mentions")
    if not args.csv and (args.positive or args.cutoff is not None):
        parser.error("--positive and --cutoff say how to read the labels of --csv")
    if not (0 <= args.alarms <= 1 and 0 <= args.recall <= 1):
        parser.error("--alarms and --recall are shares, from 0 to 1")
    transformers.logging.set_verbosity_error()  # the head is new, as it should be
    try:
        if args.csv:
            columns = args.text, args.label, args.groups, args.mentions
            data = posts.read(args.csv, *columns, positive=args.positive, cutoff=args.cutoff)
            print(f"{sum(post.label for post in data):,} of {len(data):,} posts are to be flagged")
        else:
            data, names = posts.generate(14_000), list(posts.GROUPS)
        tokenizer = AutoTokenizer.from_pretrained(args.model)
        training, held_out, test = split(data, tokenizer, args.length)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    judge, rows = partial(limits, names=names, alarms=args.alarms, recall=args.recall), []
    for name, given in ("No limits", None), ("COLDQ", judge):
        print(f"Training: {name}", flush=True)
        model = train(args, tokenizer, training, held_out, given).model
        found, auc = check(model, tokenizer, test, judge)
        print(found)
        worst = float(found["false alarms"].value.nan_to_num().max())
        figures = auc, float(found["recall"].value), worst
        rows.append([name, *(f"{figure:.3f}" for figure in figures), found.verdict])
    print_table(
        [f"{len(test):,} test posts", "AUC", "Recall", "Most false alarms", "Verdict"], rows
    )


if __name__ == "__main__":
    main()
