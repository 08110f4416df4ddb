"""A tiny policy under TRL's trainers. It earns a point for each "a", so it likes to go on."""

import random

import datasets
import tokenizers
import transformers
import trl
from models import QUIET, llama

from torch_coldq.integrations.huggingface import Constrained

WORDS = ["<pad>", "<end>", "a", "b", "c", "d", "easy", "hard"]
END, A, B = 1, 2, 3


def tokenizer():
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({w: n for n, w in enumerate(WORDS)}))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="<pad>", eos_token="<end>"
    )


def policy():
    return llama(vocab_size=len(WORDS), pad_token_id=0, eos_token_id=END, bos_token_id=None)


def prompts(count=64):
    levels = [["easy", "hard"][n % 2] for n in range(count)]
    return datasets.Dataset.from_dict({"prompt": levels, "level": levels, "seed": range(count)})


def points(completion_ids, **_):
    return [float(ids.count(A)) for ids in completion_ids]


def scripted(prompts, trainer):
    """A `rollout_func` that gives the same rollouts on any number of ranks.

    Each "b" is marked as a tool's output.
    """
    start, completions = trainer.accelerator.process_index * len(prompts), []
    for row, prompt in enumerate(prompts, start):
        draw = random.Random(f"{trainer.state.global_step} {row} {prompt}")
        completions.append([A, *draw.choices([A, B, 4], k=draw.randint(0, 5)), END])
    return {
        "prompt_ids": [[WORDS.index(prompt)] for prompt in prompts],
        "completion_ids": completions,
        "logprobs": None,
        "env_mask": [[int(token != B) for token in ids] for ids in completions],
    }


def made(folder, limits, name="GRPO", model=None, kind=None, given=None, **options):
    """`given` goes to the trainer, and `options` to its arguments."""
    defaults = {
        "max_steps": 3,
        "learning_rate": 1e-2,
        "lr_scheduler_type": "constant",
        "per_device_train_batch_size": 32,
        "per_device_eval_batch_size": 128,
        "num_generations": 8,
        "max_completion_length": 8,
        "beta": 0.0,
        "bf16": False,
        "activation_checkpointing": False,
        "logging_steps": 1000,
    }
    arguments = getattr(trl, name + "Config")(str(folder), **QUIET | defaults | options)
    kind = kind or type("Trainer", (Constrained, getattr(trl, name + "Trainer")), {})
    data = {"train_dataset": prompts(), "eval_dataset": prompts(), "reward_funcs": points}
    return kind(
        model or policy(),
        args=arguments,
        processing_class=tokenizer(),
        limits=limits,
        **data | (given or {}),
    )
