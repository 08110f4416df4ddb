"""Each real trainer, in its default settings, holds a limit on drift that binds."""

import copy
from contextlib import nullcontext

import datasets
import pytest
import torch
import transformers
import trl
from models import QUIET, TOKENS, bart_decoder, bert, llama, lora, t5
from training import weights

from examples.language import byte_tokenizer
from torch_coldq import Constraint, ConstraintWarning
from torch_coldq.integrations.huggingface import Constrained

PROMPTS, ANSWERS = [f"{n}+{n}=" for n in range(32)], [f"{2 * n}!" for n in range(32)]
COLUMNS = {
    "SFT": {"completion": ANSWERS},
    "DPO": {"chosen": ANSWERS, "rejected": ["no"] * 32},
    "KTO": {
        "completion": [[a, "no"][n % 2] for n, a in enumerate(ANSWERS)],
        "label": [True, False] * 16,
    },
    "GRPO": {},
}


def low_tokens(completion_ids, **_):
    return [sum(token < 128 for token in ids) / len(ids) for ids in completion_ids]


def made(name, folder, bound, model=None, **options):
    def constraints(self, model, inputs, outputs):
        if name == "KTO":  # whose first pass is on other texts, and has no graph
            assert outputs.log_probs.requires_grad == model.training
            assert outputs.log_probs.shape[1] == inputs["input_ids"].shape[1] - 1
        return {"drift": self.anchor.drift(inputs, bound=bound)}

    options, more = QUIET | {"max_steps": 50, "learning_rate": 5e-3} | options, {}
    if name == "Seq2Seq":
        library, model = transformers, t5()
        data = [{"input_ids": row, "labels": row[:4] % 5} for row in TOKENS[:32]]
        arguments = library.Seq2SeqTrainingArguments(folder, predict_with_generate=True, **options)
        more = {"compute_metrics": lambda _: {}}
    else:
        library, model = trl, model or lora(llama(), init_lora_weights="pissa")
        data = datasets.Dataset.from_dict({"prompt": PROMPTS} | COLUMNS[name])
        more = {"processing_class": byte_tokenizer()}
        if name == "GRPO":
            options["max_completion_length"], more["reward_funcs"] = 3, low_tokens
        arguments = getattr(trl, name + "Config")(folder, **options)
    kind = type(
        "Mine", (Constrained, getattr(library, name + "Trainer")), {"constraints": constraints}
    )
    return kind(model=model, args=arguments, train_dataset=data, eval_dataset=data, **more)


@pytest.mark.parametrize("name", [*COLUMNS, "Seq2Seq"])
def test_a_limit_binds_and_holds(name, tmp_path):
    (free := made(name, tmp_path, 99, max_steps=25 if name == "GRPO" else 10)).train()
    (limited := made(name, tmp_path, 0.02)).train()
    assert free.evaluate()["eval_constraints/drift/value"] > 0.04
    assert 0.005 < limited.evaluate()["eval_constraints/drift/value"] < 0.026


def test_the_anchor_is_kept_across_a_resume_and_made_only_if_used(tmp_path):
    options = {"max_steps": 8, "save_strategy": "steps", "save_steps": 4, "neftune_noise_alpha": 5}
    start = copy.deepcopy(model := llama())
    (whole := made("SFT", tmp_path, 0.01, model, **options)).train()
    resumed = made("SFT", tmp_path / "again", 0.01, llama(initializer_range=1.0), **options)
    resumed.train(str(tmp_path / "checkpoint-4"))
    assert torch.equal(weights(resumed.model), weights(whole.model))
    torch.testing.assert_close(resumed.anchor.state_dict()["lm_head.weight"], start.lm_head.weight)

    (tmp_path / "checkpoint-4/anchor.pt").unlink()
    with pytest.raises(RuntimeError, match="once before train"):
        made("SFT", tmp_path / "lost", 0.01, llama(), **options).train(
            str(tmp_path / "checkpoint-4")
        )


@pytest.mark.parametrize("held_out", [False, True])
def test_retained_texts_that_were_trained_on_are_not_taken_for_held_out(held_out, tmp_path):
    class Retaining(Constrained, transformers.Trainer):
        def constraints(self, model, inputs, outputs):
            old = TOKENS[32:] if held_out and not model.training else TOKENS[24:32]
            return {"old": self.anchor.forgetting(old, bound=1, subset=7)}

    data = [{"input_ids": row, "labels": row} for row in TOKENS[:6]]
    options = {"max_steps": 2, "eval_strategy": "steps", "per_device_eval_batch_size": 1}
    arguments = transformers.TrainingArguments(tmp_path, eval_steps=2, **QUIET | options)
    trainer = Retaining(llama(), arguments, train_dataset=data, eval_dataset=data, calibrate=True)
    with nullcontext() if held_out else pytest.warns(ConstraintWarning, match="'old'.*trained on"):
        trainer.train()
    assert trainer.coldq.report()["old"].held_out.isfinite() == held_out


class Slack(Constrained, transformers.Trainer):
    def constraints(self, model, inputs, outputs):
        return Constraint(outputs.logits.mean(), upper=1e3, sampled=True)


@pytest.mark.parametrize(
    "make", [lambda: bert("TokenClassification", 0), lambda: t5(0), bart_decoder, llama]
)
def test_micro_batches_of_uneven_lengths_equal_one_batch(make, tmp_path):
    lengths = zip(TOKENS, [2, 2, 2, 3, 5, 5, 10, 10], strict=False)
    data = [
        {"input_ids": row, "labels": (row % 2).masked_fill(torch.arange(10) >= length, -100)}
        for row, length in lengths
    ]
    steps = []
    for parts in (1, 4):
        sizes = {"per_device_train_batch_size": 8 // parts, "gradient_accumulation_steps": parts}
        options = {"optim": "sgd", "learning_rate": 1.0, "max_steps": 1, "max_grad_norm": 0}
        arguments = transformers.TrainingArguments(tmp_path, **QUIET | sizes | options)
        (trainer := Slack(make(), arguments, train_dataset=data)).train()
        steps.append(weights(trainer.model) - weights(make()))
    assert (steps[1] - steps[0]).norm() < 1e-4 * steps[0].norm() and trainer._anchor is None
