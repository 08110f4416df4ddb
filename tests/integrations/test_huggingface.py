"""The mixin, with the real Trainer and SFTTrainer on real models, and the limits for LoRA."""

import html
import json
from functools import partial

import datasets
import peft
import pytest
import torch
import transformers
import trl
from markdown_it import MarkdownIt
from training import weights

from examples.language import byte_tokenizer
from torch_coldq import Constraint, ConstraintWarning, budgets, fairness
from torch_coldq.integrations import lora
from torch_coldq.integrations.huggingface import Constrained

SIZES = {
    "hidden_size": 16,
    "intermediate_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
TOKENS = torch.randint(1, 256, (256, 10), generator=torch.Generator().manual_seed(0))
QUIET = {
    "report_to": [],
    "use_cpu": True,
    "disable_tqdm": True,
    "learning_rate": 0.01,
    "dataloader_pin_memory": False,
}


def bert():
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=256, hidden_dropout_prob=0, attention_probs_dropout_prob=0, **SIZES
    )
    return transformers.BertForSequenceClassification(config).double()


def llama(**options):
    torch.manual_seed(0)
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=256, **SIZES))
    return peft.get_peft_model(
        model, peft.LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM", **options)
    )


class Classifier(Constrained, transformers.Trainer):
    def constraints(self, model, inputs, outputs):
        scores = outputs.logits.softmax(1)[:, 1]
        return {"score": Constraint(scores.mean(), upper=0.3, sampled=True, weight=len(scores))}


def classifier(folder, parts=1, kind=Classifier, **options):
    data = [{"input_ids": row, "labels": int(row[0] > 100)} for row in TOKENS]
    arguments = transformers.TrainingArguments(
        folder,
        per_device_train_batch_size=16 // parts,
        gradient_accumulation_steps=parts,
        logging_steps=4,
        **QUIET
        | {"max_steps": 16, "save_steps": 8, "optim": "sgd", "learning_rate": 0.5}
        | options,
    )
    return kind(bert(), arguments, train_dataset=data, eval_dataset=data[:48])


def test_micro_batches_and_a_resumed_run_equal_one_batch(tmp_path):
    (whole := classifier(tmp_path / "whole")).train()
    (parts := classifier(tmp_path / "parts", 8)).train()
    (resumed := classifier(tmp_path / "resumed")).train(str(tmp_path / "whole/checkpoint-8"))
    torch.testing.assert_close(weights(parts.model), weights(whole.model), atol=1e-7, rtol=0)
    assert torch.equal(weights(resumed.model), weights(whole.model))
    assert whole.state.log_history[-2]["constraints/score/multiplier"] > 0
    figure = whole.model(TOKENS[:48]).logits.softmax(1)[:, 1].mean().item()
    assert whole.evaluate()["eval_constraints/score/value"] == pytest.approx(figure)


@pytest.mark.parametrize("feasible", [(4, 12), ()])
def test_the_best_checkpoint_is_within_its_limits_or_it_says_that_none_is(feasible, tmp_path):
    class Scripted(Classifier):
        def constraints(self, model, inputs, outputs):
            bound = 1 if model.training or self.state.global_step in feasible else 0
            return budgets.positive_rate(outputs.logits + torch.tensor([0, 9]), bound=bound)

    options = {
        "eval_strategy": "steps",
        "eval_steps": 4,
        "save_steps": 4,
        "load_best_model_at_end": True,
    }
    trainer = classifier(tmp_path, kind=Scripted, save_total_limit=1, learning_rate=0.05, **options)
    if feasible:
        trainer.train()
        losses = {e["step"]: e["eval_loss"] for e in trainer.state.log_history if "eval_loss" in e}
        best = min(feasible, key=losses.get)
        assert min(losses, key=losses.get) not in feasible
        assert trainer.state.best_model_checkpoint.endswith(f"-{best}")
        assert trainer.evaluate()["eval_loss"] == pytest.approx(losses[best])
    else:
        with pytest.warns(ConstraintWarning, match="no checkpoint was within its limits"):
            trainer.train()


def test_a_mixin_that_is_bypassed_says_so(tmp_path):
    class Own(Classifier):
        def compute_loss(self, model, inputs, **_):
            return model(**inputs).loss

    with pytest.raises(RuntimeError, match="never reached the loss"):
        classifier(tmp_path, kind=Own).train()
    with pytest.raises(TypeError, match="must come first"):
        type("Wrong", (transformers.Trainer, Constrained), {})


class Tuner(Constrained, trl.SFTTrainer):
    def constraints(self, model, inputs, outputs):
        return {"drift": lora.drift(model, inputs, bound=2e-4)}


def tuned(folder, parts=1, resume=None, coldq_options=None, **options):
    # Texts of different lengths, so that micro-batches have different numbers of tokens.
    data = datasets.Dataset.from_dict(
        {"input_ids": [row[: 4 + row[0] % 6].tolist() for row in TOKENS % 9 + 1]}
    )
    arguments = trl.SFTConfig(
        folder,
        per_device_train_batch_size=8 // parts,
        gradient_accumulation_steps=parts,
        **QUIET | {"max_steps": 12, "save_steps": 6, "bf16": False, "logging_steps": 1} | options,
    )
    trainer = Tuner(
        llama(),
        arguments,
        train_dataset=data,
        eval_dataset=data.select(range(48)),
        processing_class=byte_tokenizer(),
        coldq_options=coldq_options,
    )
    trainer.train(resume)
    return trainer


def test_sft_trainer_accumulates_and_resumes(tmp_path):
    whole, parts = tuned(tmp_path / "whole"), tuned(tmp_path / "parts", 4)
    resumed = tuned(tmp_path / "resumed", resume=str(tmp_path / "whole/checkpoint-6"))
    assert any(entry.get("constraints/drift/multiplier") for entry in whole.state.log_history)
    torch.testing.assert_close(weights(parts.model), weights(whole.model), atol=2e-3, rtol=0)
    assert torch.equal(weights(resumed.model), weights(whole.model))


@pytest.mark.parametrize("second_pass", [True, False])
def test_sft_trainer_ends_at_its_limit(second_pass, tmp_path):
    options = {
        "activation_checkpointing_kwargs": {"use_reentrant": not second_pass},
        "bf16": second_pass,
    }
    trainer = tuned(
        tmp_path,
        coldq_options={"second_pass": second_pass},
        max_steps=100,
        save_steps=999,
        learning_rate=3e-3,
        **options,
    )
    assert 1e-4 < trainer.evaluate()["eval_constraints/drift/value"] < 2.5e-4


def test_lora_limits_match_a_second_copy_and_ignore_dropout_and_padding():
    model, tokens = llama(init_lora_weights=False, lora_dropout=0.5), TOKENS[:4]
    base, mask = (
        llama().unload().eval(),
        (torch.arange(10) < torch.tensor([[10], [7], [3], [10]])).long(),
    )
    batch = {
        "input_ids": tokens,
        "attention_mask": mask,
        "labels": tokens.masked_fill(mask == 0, -100),
    }
    forgetting, drift = (
        limit(model.train(), batch, bound=1) for limit in (lora.forgetting, lora.drift)
    )
    assert model.training and forgetting.weight == drift.weight == 26 and drift.value.requires_grad
    new, old = model.eval()(**batch), base(**batch)
    assert forgetting.value.item() == pytest.approx((new.loss - old.loss).item(), abs=1e-5)
    kl = torch.distributions.kl_divergence(
        *(torch.distributions.Categorical(logits=o.logits) for o in (old, new))
    )
    assert drift.value.item() == pytest.approx(kl[:, :-1][mask[:, 1:] > 0].mean().item(), rel=1e-3)
    with pytest.raises(TypeError, match="PEFT model"):
        lora.drift(base, tokens, bound=1)


EVALUATED = {"eval_strategy": "steps", "eval_steps": 4, "save_steps": 4}


class Flattered(Classifier):
    """Training sees a score that is 0.1 too low."""

    def constraints(self, model, inputs, outputs):
        limit = super().constraints(model, inputs, outputs)["score"]
        limit.value = limit.value - 0.1 * model.training
        return {"score": limit}


def test_the_trainer_calibrates_from_its_own_evaluations_and_resumes(tmp_path):
    def made(name, **options):
        kind = partial(Flattered, calibrate=True)
        options = (
            EVALUATED
            | {"max_steps": 80, "save_steps": 40, "learning_rate": 0.01, "optim": "adamw_torch"}
            | options
        )
        return classifier(tmp_path / name, kind=kind, **options)

    (whole := made("whole")).train()
    (resumed := made("resumed")).train(str(tmp_path / "whole/checkpoint-40"))
    assert torch.equal(weights(resumed.model), weights(whole.model))
    assert 0.22 < whole.evaluation["score"].value < 0.3
    before = whole.coldq.report().scalars()
    whole.predict(whole.train_dataset[100:])  # a test set calibrates nothing
    assert whole.coldq.report().scalars() == before
    with pytest.raises(ValueError, match="eval_strategy"):
        made("never", eval_strategy="no")


def test_each_evaluation_set_is_judged_and_a_broken_run_is_still_saved(tmp_path):
    class Scripted(Classifier):
        def constraints(self, model, inputs, outputs):
            broken = not model.training and len(outputs.logits) == 3
            return Constraint(outputs.logits.mean(), upper=0.5, sampled=True, measured=broken)

    options = {"save_strategy": "best", "metric_for_best_model": "large_loss", "max_steps": 4}
    trainer = classifier(tmp_path, kind=Scripted, **EVALUATED | options)
    trainer.eval_dataset = {"small": trainer.eval_dataset[:3], "large": trainer.eval_dataset}
    trainer.train()
    assert trainer.state.best_model_checkpoint is None and trainer.evaluation.violation == 0.5
    assert (tmp_path / "checkpoint-4").exists()


def test_a_search_still_minimises_the_loss(tmp_path, monkeypatch):
    def search(self, hp_space, compute_objective):
        self.train()
        return compute_objective(metrics := self.evaluate()), metrics["eval_loss"]

    monkeypatch.setattr(transformers.Trainer, "hyperparameter_search", search)
    objective, loss = classifier(tmp_path).hyperparameter_search()
    assert objective == loss


def test_early_stopping_is_the_plain_trainers_while_a_limit_is_broken(tmp_path):
    class Scripted(Classifier):
        def constraints(self, model, inputs, outputs):
            broken = not model.training and self.state.global_step > 4
            return Constraint(outputs.logits.mean(), upper=0.5, sampled=True, measured=broken)

    stops = []
    for kind in (Scripted, transformers.Trainer):
        options = {"load_best_model_at_end": True, "metric_for_best_model": "my_loss"}
        trainer = classifier(tmp_path, kind=kind, max_steps=32, **EVALUATED | options)
        scores = iter([9, 5, 4, 6, 7, 8, 8, 8])
        trainer.compute_metrics = lambda _, scores=scores: {"my_loss": next(scores)}
        trainer.add_callback(transformers.EarlyStoppingCallback(2))
        trainer.train()
        stops.append((trainer.state.global_step, trainer.state.best_global_step))
    assert stops == [(20, 4), (20, 12)]


def test_running_out_of_memory_in_backward_finds_a_smaller_batch(tmp_path):
    def exhaust(_):
        raise RuntimeError("CUDA out of memory.")

    class Greedy(Classifier):
        def constraints(self, model, inputs, outputs):
            if len(outputs.logits) == 16:
                outputs.logits.register_hook(exhaust)
            return super().constraints(model, inputs, outputs)

    kind = partial(Greedy, coldq_options={"second_pass": False})
    (trainer := classifier(tmp_path, kind=kind, auto_find_batch_size=True)).train()
    assert trainer.state.global_step == 16 and trainer._train_batch_size < 16


def test_a_trainer_without_the_hook_for_the_best_is_refused(tmp_path, monkeypatch):
    monkeypatch.delattr(transformers.Trainer, "_determine_best_metric")
    with pytest.raises(ImportError, match="transformers 5.27"):
        classifier(tmp_path)


@pytest.mark.parametrize("form", [list, datasets.Dataset.from_list])
def test_a_column_that_is_removed_is_named_with_a_remedy_that_works(form, tmp_path):
    class Grouped(Classifier):
        def constraints(self, model, inputs, outputs):
            return fairness.demographic_parity(
                outputs.logits, inputs["groups"], num_groups=2, bound=0.5
            )

    def run(groups, **options):
        trainer = classifier(tmp_path, kind=Grouped, max_steps=1, **options)
        rows = enumerate(trainer.train_dataset[:16])
        trainer.train_dataset = form([row | {"groups": groups[n % 2]} for n, row in rows])
        trainer.train()
        return trainer.coldq.report()

    with pytest.raises(KeyError, match="'groups'.*remove_unused_columns=False"):
        run([0, 1])
    with pytest.raises(KeyError, match="give groups as numbers"):
        run("ab", remove_unused_columns=False)
    assert run([0, 1], remove_unused_columns=False)["constraint"].upper == 0.5


class Flagger(Classifier):
    def constraints(self, model, inputs, outputs):
        return {"flag|ged": budgets.positive_rate(outputs.logits, bound=0.4)}


def flagged(model, rows):
    return (model.eval()(rows).logits.argmax(1) == 1).double().mean().item()


def test_training_ends_by_finishing_and_the_verdicts_are_saved_with_those_weights(tmp_path):
    kind, options = partial(Flagger, finish=0.8), {"load_best_model_at_end": True}
    options |= {"learning_rate": 1e-4, "max_steps": 4, "per_device_eval_batch_size": 128}
    trainer = classifier(tmp_path, kind=kind, **EVALUATED | options)
    trainer.model.classifier.bias.data[1] += 0.01
    trainer.eval_dataset, trainer.train_dataset = trainer.train_dataset, trainer.train_dataset[:48]
    trainer.train()
    trainer.save_model(), trainer.create_model_card()
    assert trainer.state.log_history[1]["eval_constraints/violation"] > 0.1
    shipped = transformers.BertForSequenceClassification.from_pretrained(tmp_path)
    saved = json.loads((tmp_path / "constraints.json").read_text())
    assert 0.3 < flagged(shipped, TOKENS) == saved["constraints"][0]["value"] < 0.38
    assert saved["constraints"][0]["upper"] == 0.4 and saved["data_steered_the_model"]
    assert rf"| flag\|ged |  | 0.4 | {flagged(shipped, TOKENS):.4g} |" in card(tmp_path)

    trainer.evaluate(trainer.train_dataset), trainer.save_model()
    assert not json.loads((tmp_path / "constraints.json").read_text())["data_steered_the_model"]
    trainer.model.classifier.bias.data += torch.tensor([1, -1])
    trainer.save_model(), trainer.create_model_card()
    assert not (tmp_path / "constraints.json").exists() and "not been evaluated" in card(tmp_path)


def test_all_that_is_logged_uploaded_or_saved_is_of_the_finished_model(tmp_path):
    class Uploads(transformers.TrainerCallback):
        def on_train_end(self, args, state, control, model, **_):
            uploaded.extend([flagged(model, TOKENS[:192]), state.log_history[-1]])

    def saved():
        trainer.save_model()
        return json.loads((tmp_path / "constraints.json").read_text())

    options = {"learning_rate": 1e-4, "max_steps": 2, "per_device_eval_batch_size": 24}
    options |= {"bf16_full_eval": True}
    kind, uploaded = partial(Flagger, finish=True, callbacks=[Uploads()]), []
    trainer = classifier(tmp_path, kind=kind, **options)
    trainer.model.classifier.bias.data[1] += 0.01
    rows = trainer.train_dataset
    trainer.eval_dataset, trainer.train_dataset = rows[:192], rows[:32]
    trainer.create_model_card()
    trainer.train()
    rate, logged = uploaded
    assert 0.3 < rate < 0.4 and logged["eval_constraints/flag|ged/value"] == rate
    assert saved()["constraints"][0]["value"] == rate and trainer.model.dtype == torch.float64
    assert f"| {rate:.4g} |" in card(tmp_path) and card(tmp_path).count("## Limits") == 1

    trainer.args.bf16_full_eval = False
    trainer.predict(rows[:192][::-1])
    assert saved()["data_steered_the_model"]
    # With persistent workers, the trainer keeps its first loader under this name.
    trainer._eval_dataloaders = {"eval": trainer.get_eval_dataloader()}
    trainer.args.dataloader_persistent_workers = True
    trainer.evaluate(rows[192:])
    assert saved()["constraints"][0]["value"] == flagged(trainer.model, TOKENS[192:])
    assert not saved()["data_steered_the_model"]


def test_a_pushed_checkpoint_does_not_get_earlier_weights_verdicts(tmp_path):
    (trainer := classifier(tmp_path)).evaluate()
    trainer.save_model()
    assert (tmp_path / "constraints.json").exists()
    trainer.model.classifier.bias.data += 1
    trainer.args.push_to_hub = True  # The trainer would now copy the checkpoint up to this folder.
    trainer.save_model(str(tmp_path / "checkpoint-1"), _internal_call=True)
    assert not (tmp_path / "constraints.json").exists()


def test_names_stay_text_in_the_card(tmp_path):
    names = ["<unk>", "<img src=x>", "[a](b)", "__a_b__", "`c` *d* &amp; ~~e~~ \\"]

    class Named(Classifier):
        def constraints(self, model, inputs, outputs):
            values = outputs.logits.mean().expand(len(names))
            return {"<i>": Constraint(values, upper=9, sampled=True, names=names)}

    (trainer := classifier(tmp_path, kind=Named)).evaluate()
    trainer.create_model_card()
    page = MarkdownIt().enable(["table", "strikethrough"]).render(card(tmp_path))
    assert "<i>" not in page and all(f"<td>{html.escape('<i>: ' + n)}</td>" in page for n in names)


def test_what_cannot_be_finished_is_refused_before_training(tmp_path):
    class Each(Classifier):
        def constraints(self, model, inputs, outputs):
            return Constraint(outputs.logits[:2, 0], upper=0, index=[0, 1], count=2)

    class Policy(Classifier):
        reward_funcs = [len]

    trainer = classifier(tmp_path, kind=partial(Each, finish=True))
    with pytest.raises(ValueError, match="a limit for each sample"):
        trainer.train()
    assert torch.equal(weights(trainer.model), weights(bert()))
    trainer = classifier(tmp_path, kind=partial(Classifier, finish=True))
    trainer.eval_dataset = [{"input_ids": row["input_ids"]} for row in trainer.train_dataset]
    with pytest.raises(ValueError, match="did not return a loss"):
        trainer.train()
    assert trainer.state.global_step == 0
    with pytest.raises(ValueError, match="policy cannot be finished"):
        classifier(tmp_path, kind=partial(Policy, finish=True))


def test_dpo_is_finished_without_dropout_on_raw_texts_and_logs_only_the_result(tmp_path):
    class Preferences(Constrained, trl.DPOTrainer):
        def constraints(self, model, inputs, outputs):
            return self.anchor.drift(inputs, bound=1)

    def pairs(*numbers):
        rows = [{"prompt": f"{n}+{n}", "chosen": f"={2 * n}", "rejected": "?"} for n in numbers]
        return datasets.Dataset.from_list(rows)

    config = transformers.OPTConfig(
        vocab_size=256, word_embed_proj_dim=16, ffn_dim=32, init_std=0.2, **SIZES
    )
    trainer = Preferences(
        transformers.OPTForCausalLM(config),
        args=trl.DPOConfig(tmp_path, max_steps=1, bf16=False, save_strategy="no", **QUIET),
        train_dataset=pairs(1, 2),
        processing_class=byte_tokenizer(),
        peft_config=peft.LoraConfig(task_type="CAUSAL_LM"),
    )
    trainer.train()
    with pytest.warns(ConstraintWarning, match="too few held-out batches"):
        found = trainer.finish(pairs(3, 4, 5))
    logged, again = trainer.state.log_history[-1], trainer.evaluate(pairs(3, 4, 5))
    assert found.loss == pytest.approx(again["eval_loss"], abs=1e-5)
    assert logged["eval_entropy"] == pytest.approx(trainer.state.log_history[-1]["eval_entropy"])


def card(folder):
    return (folder / "README.md").read_text("utf-8")


@pytest.mark.parametrize("best", [True, False])
def test_the_evaluation_is_of_the_final_weights_and_of_every_set(best, tmp_path):
    class Loose(Classifier):
        def constraints(self, model, inputs, outputs):
            return Constraint(outputs.logits.softmax(1)[:, 1].mean(), upper=1, sampled=True)

    options = {"load_best_model_at_end": best, "metric_for_best_model": "epoch", "max_steps": 6}
    trainer = classifier(tmp_path, kind=Loose, greater_is_better=False, **EVALUATED | options)
    trainer.compute_metrics = lambda _: {"eval_epoch": trainer.state.global_step}
    trainer.train()
    scores = trainer.model.eval()(TOKENS[:48]).logits.softmax(1)[:, 1]
    assert trainer.evaluation["constraint"].value == pytest.approx(scores.mean().item(), abs=1e-9)
    rows = [[trainer.eval_dataset[n]] for n in (scores.argmax(), scores.argmin())]
    trainer.evaluate(dict(zip("ab", rows, strict=True)))
    assert trainer.evaluation["constraint"].value == pytest.approx(scores.max().item(), abs=1e-9)


def test_a_lora_model_is_finished_onto_a_tighter_limit_on_drift(tmp_path):
    trainer = tuned(tmp_path, max_steps=4, per_device_eval_batch_size=48)
    base = weights(trainer.model.base_model.model.lm_head)
    bound = trainer.evaluate()["eval_constraints/drift/value"] / 3
    trainer.constraints = lambda model, inputs, _: lora.drift(model, inputs, bound=bound)
    trainer.train_dataset, trainer.args.per_device_eval_batch_size = trainer.eval_dataset, 9
    assert 0.6 * bound < trainer.finish()["constraint"].value < bound
    assert torch.equal(base, weights(trainer.model.base_model.model.lm_head))
    with pytest.raises(ValueError, match="one set of held-out data"):
        trainer.finish({"a": trainer.eval_dataset})


@pytest.mark.parametrize(("steps", "arrives"), [(60, True), (2000, False)])
def test_a_far_limit_is_eased_in_by_the_length_of_the_run(steps, arrives, tmp_path):
    class Far(Classifier):
        def constraints(self, model, inputs, outputs):
            self.control.should_training_stop = self.state.global_step >= 49
            score = super().constraints(model, inputs, outputs)["score"].value
            return {"score": Constraint(score, upper=0.3, sampled=True, measured=score.detach())}

    options = {"optim": "adamw_torch", "learning_rate": 2e-3, "lr_scheduler_type": "constant"}
    trainer = classifier(tmp_path, kind=Far, max_steps=steps, save_strategy="no", **options)
    trainer.train()
    assert (trainer.coldq.report()["score"].violation < 0.05) == arrives
