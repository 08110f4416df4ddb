"""Lightning, the Hugging Face Trainer and accelerate give the weights of a plain loop."""

import time
from contextlib import nullcontext

import lightning
import pytest
import torch
import transformers
from accelerate import Accelerator
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from lightning.pytorch.plugins import AsyncCheckpointIO, MixedPrecision
from torch.utils.data import DataLoader, SequentialSampler
from training import (
    batches,
    judge,
    limit,
    mixed_run,
    network,
    pieces,
    plain_run,
    train,
    weights,
    wrapped,
)

from torch_coldq import COLDQOptimizer, Constraint, ConstraintWarning, budgets
from torch_coldq.integrations.lightning import ConstrainedCheckpoint

pytestmark = [
    pytest.mark.filterwarnings("ignore:::lightning"),
    pytest.mark.filterwarnings("ignore:.*pin_memory"),
]
DATA = batches(16)


def assert_plain(model, data=DATA):
    torch.testing.assert_close(weights(model), plain_run(data), atol=1e-9, rtol=0)


def split(data, count):
    return [piece for batch in data for piece in pieces(batch, count)]


class Module(lightning.LightningModule):
    def __init__(self, dtype=torch.float64, through="constrain"):
        super().__init__()
        self.model, self.through = network(dtype), through

    def configure_optimizers(self):
        return wrapped(self.model)

    def training_step(self, batch):
        loss, constraints = judge(self.model(batch[0]), batch)
        loss = limit(self.optimizers(), loss, constraints, self.through)
        self.log_dict(self.optimizers().report().scalars())
        return loss


def fit(module, data, folder, resume=None, validation=None, **options):
    trainer = lightning.Trainer(
        accelerator="cpu",
        logger=lightning.pytorch.loggers.CSVLogger(folder),
        log_every_n_steps=1,
        enable_progress_bar=False,
        enable_model_summary=False,
        **{"max_epochs": 1} | options,
    )
    trainer.fit(module, DataLoader(data, batch_size=None), validation, ckpt_path=resume)
    return trainer


@pytest.mark.parametrize("accumulate", [1, 2])
def test_lightning_trains_logs_and_resumes(accumulate, through, tmp_path):
    data, options = split(DATA, accumulate), {"accumulate_grad_batches": accumulate}
    trainer = fit(module := Module(through=through), data, tmp_path, **options)
    assert_plain(module)
    assert "constraints/rate/multiplier" in next(tmp_path.rglob("metrics.csv")).read_text()
    saved = trainer.checkpoint_callback.best_model_path
    fit(module := Module(through=through), data, tmp_path, saved, max_epochs=2, **options)
    assert_plain(module, DATA * 2)


def test_lightning_clips_in_float16(tmp_path):
    data = batches(8, dtype=torch.float32)
    half = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=1024))
    fit(module := Module(torch.float32), data, tmp_path, plugins=[half], gradient_clip_val=0.1)
    assert torch.equal(weights(module), weights(mixed_run(torch.float16, data, clip=0.1)))


class LimitedTrainer(transformers.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        loss, constraints = judge(model(inputs["batch"][0]), inputs["batch"])
        if model.training:
            loss = limit(self.coldq, loss, constraints, self.through)
        return loss

    def log(self, logs, start_time=None):
        super().log(logs | self.coldq.report().scalars(), start_time)

    def _get_train_sampler(self, dataset=None):
        return SequentialSampler(self.train_dataset)


@pytest.mark.parametrize("accumulate", [1, 2])
def test_hugging_face_trainer_trains_logs_and_resumes(accumulate, through, tmp_path):
    for resume in (None, str(tmp_path / "checkpoint-12")):
        optimizer = wrapped(model := network())
        arguments = transformers.TrainingArguments(
            tmp_path,
            per_device_train_batch_size=1,
            gradient_accumulation_steps=accumulate,
            num_train_epochs=1,
            lr_scheduler_type="constant",
            max_grad_norm=0,
            save_steps=12,
            logging_steps=4,
            report_to=[],
            use_cpu=True,
            disable_tqdm=True,
            remove_unused_columns=False,
        )
        trainer = LimitedTrainer(
            model,
            arguments,
            data_collator=lambda items: {"batch": items[0]},
            train_dataset=split(DATA, accumulate),
            optimizers=(optimizer, None),
        )
        trainer.coldq, trainer.through = optimizer, through
        trainer.train(resume)
        assert_plain(model)
        assert "constraints/parity/0/value" in trainer.state.log_history[-2]


def test_accelerate_trains_logs_and_resumes(through, tmp_path):
    def run(data, load):
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
        coldq = wrapped(model := network())
        model, optimizer = accelerator.prepare(model, coldq)
        if load:
            accelerator.load_state(tmp_path)
        for batch in split(data, 2):
            with accelerator.accumulate(model):
                loss, constraints = judge(model(batch[0]), batch)
                accelerator.backward(limit(coldq, loss, constraints, through))
                optimizer.step()
                optimizer.zero_grad()
        accelerator.save_state(tmp_path)
        return model, coldq.report().scalars()

    run(DATA[:12], load=False)
    model, figures = run(DATA[12:], load=True)
    assert_plain(model)
    assert figures["constraints/rate/upper"] == 0.4


def test_fabric_in_mixed_precision_needs_one_pass():
    fabric, data = (
        lightning.Fabric(accelerator="cpu", precision="bf16-mixed"),
        batches(200, dtype=torch.float32),
    )
    with pytest.raises(RuntimeError, match="second_pass=False"):
        train(*fabric.setup(model := network(torch.float32), wrapped(model)), data)
    model, optimizer = fabric.setup(
        model := network(torch.float32), wrapped(model, second_pass=False)
    )
    for batch in data:
        optimizer.zero_grad()
        loss, constraints = judge(model(batch[0]), batch)
        fabric.backward(optimizer.constrain(loss, constraints["rate"]))
        optimizer.step()
    assert optimizer.report()["constraint"].value.item() == pytest.approx(0.39, abs=0.03)


def test_fabric_takes_a_limit_with_its_own_forward_pass():
    fabric = lightning.Fabric(accelerator="cpu", precision="bf16-mixed")
    model, optimizer = fabric.setup(
        model := network(torch.float32), wrapped(model, second_pass=False)
    )
    for batch in batches(200, dtype=torch.float32):
        optimizer.zero_grad()
        loss, rate = judge(model(batch[0]), batch)[0], judge(model(batch[0]), batch)[1]["rate"]
        fabric.backward(optimizer.constrain(loss, rate))
        optimizer.step()
    assert optimizer.report()["constraint"].value.item() == pytest.approx(0.39, abs=0.03)


@pytest.mark.parametrize("rates", [[0.5, 0.3, 0.35, 0.45], [0.5] * 4])
def test_lightnings_best_checkpoint_is_within_its_limits(rates, tmp_path):
    class Validated(Module):
        def validation_step(self, batch):
            rate = judge(self.model(batch[0]), batch)[1]["rate"]
            rate.measured = rates[self.current_epoch]
            self.log("val_loss", -float(self.current_epoch), batch_size=1)
            return {"constraints": {"rate": rate}}

    best = ConstrainedCheckpoint(tmp_path, monitor="val_loss")
    options = {"max_epochs": 4, "callbacks": [best], "num_sanity_val_steps": 0}
    with nullcontext() if 0.3 in rates else pytest.warns(ConstraintWarning, match="no checkpoint"):
        trainer = fit(Validated(), DATA[:2], tmp_path, None, DataLoader(DATA[:2], None), **options)
    assert ("epoch=2" in best.best_model_path) if 0.3 in rates else not best.best_model_path
    assert trainer.logged_metrics["val_constraints/rate/value"] == pytest.approx(rates[-1])


class Scripted(Module):
    """Its loss falls in every step. `rate(step, loader)` is its validation figure."""

    def __init__(self, rate):
        super().__init__()
        self.rate = rate

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        rate = judge(self.model(batch[0]), batch)[1]["rate"]
        rate.measured = self.rate(self.global_step, dataloader_idx, rate.value)
        if not dataloader_idx:
            self.log("val_loss", -float(self.global_step), batch_size=1, add_dataloader_idx=False)
        return {"constraints": {"rate": rate}}


def validated(rate, folder, epochs=3, loaders=(8,), **options):
    best = ConstrainedCheckpoint(folder, monitor="val_loss", **options)
    validation = [DataLoader(DATA[:count], None) for count in loaders]
    return best, fit(
        Scripted(rate), DATA[:4], folder, None, validation, max_epochs=epochs, callbacks=[best]
    )


@pytest.mark.parametrize(
    ("options", "files"),
    [
        ({"save_last": True}, 2),
        ({"save_last": "link"}, 2),
        ({"save_last": True, "every_n_train_steps": 3}, 2),
        ({"save_last": True, "save_top_k": -1}, 4),
        ({}, 2),
    ],
)
def test_lightning_loses_no_checkpoint_to_a_broken_limit(options, files, tmp_path):
    best, _ = validated(lambda step, *_: 0.3 if step == 8 else 0.5, tmp_path, **options)
    steps = [torch.load(p)["global_step"] for p in (best.best_model_path, best.last_model_path)]
    assert steps == [8, 12] and len(list(tmp_path.glob("*.ckpt"))) == files


def test_lightning_judges_each_loader(tmp_path):
    with pytest.warns(ConstraintWarning, match="no checkpoint"):
        best, _ = validated(lambda _, loader, __: [0.1, 0.9][loader], tmp_path, 1, (16, 1))
    assert best.evaluation.violation == pytest.approx(0.5)


def test_lightning_calibrates_from_its_own_validation(tmp_path):
    best, trainer = validated(lambda *given: given[2] + 0.1, tmp_path, 30, calibrate=0.8)
    assert 0.34 < best.evaluation["rate"].value < 0.41 and best.best_model_path
    assert trainer.optimizers[0].report()["rate"].aim_upper < 0.32


def test_the_other_lightning_package_is_refused():
    with pytest.raises(TypeError, match="lightning.pytorch"):
        ConstrainedCheckpoint(monitor="loss").setup(object(), None, "fit")


def test_lightning_finishes_its_best_weights_and_saves_them_as_the_best(tmp_path):
    class Finished(Scripted):
        def constraints(self, batch):
            seen.append(weights(self))
            loss, limits = judge(self.model(batch[0]), batch)
            return loss, Constraint(limits["rate"].value, upper=0.35, sampled=True)

    best, seen = ConstrainedCheckpoint(tmp_path, monitor="val_loss", finish=True), []
    options = {"max_epochs": 2, "callbacks": [best]}
    module = Finished(lambda step, *_: 0.3 if step == 4 else 0.5)
    fit(module, DATA[:4], tmp_path, None, DataLoader(DATA[4:10], None), **options)
    (plain := wrapped(twin := network()))._expect_steps(8)  # The callback tells it this too.
    assert torch.equal(seen[0], train(twin, plain, DATA[:4]))
    assert best.best_evaluation is best.evaluation
    (shipped := Module()).load_state_dict(torch.load(best.best_model_path)["state_dict"])
    rates = [judge(shipped.model(batch[0]), batch)[1]["rate"].value for batch in DATA[4:10]]
    assert 0.29 < sum(rates) / 6 < 0.35
    assert best.evaluation["constraint"].value == pytest.approx(sum(rates).item() / 6)
    with pytest.raises(TypeError, match=r"constraints\(self, batch\)"):
        validated(None, tmp_path, finish=True)


class Capped(lightning.LightningModule):
    """It augments in training, logs in `constraints`, and leaves a layer out of checkpoints."""

    def __init__(self):
        super().__init__()
        self.model, self.strict_loading = torch.nn.Linear(1, 1), False
        self.frozen = torch.nn.Identity()
        self.frozen.register_buffer("unsaved", torch.zeros(1))

    def state_dict(self, **options):
        return {k: v for k, v in super().state_dict(**options).items() if "unsaved" not in k}

    def configure_optimizers(self):
        return COLDQOptimizer.wrap(torch.optim.Adam(self.parameters(), 0.2))

    def on_after_batch_transfer(self, batch, _):
        return batch - int(self.trainer.training)

    def constraints(self, batch):
        logits = self.model(batch)
        self.log("loss", loss := (logits - batch + 1).square().mean())
        return loss, budgets.positive_rate(logits, bound=0.3)

    def training_step(self, batch):
        return self.optimizers().constrain(*self.constraints(batch))

    def validation_step(self, batch):
        return {"constraints": self.constraints(batch)[1]}


class Uploader(lightning.pytorch.loggers.CSVLogger):
    def after_save_checkpoint(self, callback):
        self.latest = callback.best_model_path, callback.best_model_score


class SlowFiles(lightning.pytorch.plugins.TorchCheckpointIO):
    def save_checkpoint(self, *arguments, **options):
        time.sleep(0.2)
        super().save_checkpoint(*arguments, **options)


@pytest.mark.parametrize("setting", ["averaged", "slow files", "some batches", "resumed"])
def test_all_that_lightning_saves_and_logs_is_of_the_finished_model(setting, tmp_path):
    def run(finish, resume=None):
        best = ConstrainedCheckpoint(tmp_path, monitor="loss", finish=finish, save_last=True)
        options = {
            "averaged": {"callbacks": [EMAWeightAveraging(decay=0.5), best]},
            "slow files": {"plugins": [AsyncCheckpointIO(SlowFiles())]},
            "some batches": {"limit_val_batches": 2, "check_val_every_n_epoch": 2},
        }.get(setting, {})
        usual = {"callbacks": [best], "logger": Uploader(tmp_path), "num_sanity_val_steps": 0}
        trainer = lightning.Trainer(
            accelerator="cpu", max_epochs=2, enable_progress_bar=False, **usual | options
        )
        trainer.fit(Capped(), *(DataLoader(part, None) for part in (training, held)), None, resume)
        return best, trainer

    training, held = torch.randn(8, 64, 1) + 1, torch.randn(4, 200, 1) + (setting != "slow files")
    if setting == "resumed":
        with pytest.warns(ConstraintWarning, match="no checkpoint"):
            run(False)
    best, trainer = run(True, tmp_path / "last.ckpt" if setting == "resumed" else None)
    (shipped := Capped()).load_state_dict(torch.load(best.best_model_path)["state_dict"], False)
    x = held[:2] if setting == "some batches" else held
    rate, loss = (shipped.model(x) > 0).double().mean(), (shipped.model(x) - x + 1).square().mean()
    assert rate < 0.3 and best.best_evaluation["constraint"].value == pytest.approx(rate.item())
    logged = trainer.logger.experiment.metrics_file_path
    assert f"{float(rate.float())}" in open(logged).read().splitlines()[-1]
    assert trainer.logger.latest == (str(tmp_path / "finished.ckpt"), pytest.approx(loss.item()))
    trainer.validate(trainer.lightning_module, DataLoader(x, None), verbose=False)
    assert best.evaluation["constraint"].value == pytest.approx(rate.item())


def test_lightning_refuses_what_it_cannot_keep_true(tmp_path, monkeypatch):
    best = ConstrainedCheckpoint(tmp_path, monitor="loss", save_weights_only=True)
    with pytest.raises(ValueError, match="save_weights_only"):
        fit(Capped(), DATA, tmp_path, callbacks=[EMAWeightAveraging(), best])
    monkeypatch.delattr(ModelCheckpoint, "_update_best_and_save")
    with pytest.raises(ImportError, match="_update_best_and_save"):
        ConstrainedCheckpoint(monitor="loss")


def test_lightning_refuses_to_start_without_the_validation_loops_hooks(tmp_path, monkeypatch):
    best = ConstrainedCheckpoint(tmp_path, monitor="loss", finish=True)
    trainer = lightning.Trainer(accelerator="cpu", logger=False, callbacks=[best], max_steps=1)
    monkeypatch.setattr("torch_coldq.integrations.lightning._LOOP", ["fit_loop.renamed"])
    with pytest.raises(ImportError, match="fit_loop.renamed is missing"):
        trainer.fit(Capped(), *[DataLoader([torch.ones(4, 1)], None)] * 2)
    assert trainer.global_step == 0


def test_calibrating_is_not_advised_where_it_is_set(tmp_path):
    with pytest.warns(ConstraintWarning) as caught:
        validated(lambda *_: 0.9, tmp_path, 1, calibrate=True)
    assert "Give the callback finish=True, or" in str(caught[-1].message)


@pytest.mark.parametrize(("steps", "arrives"), [(60, True), (2000, False)])
def test_lightning_eases_a_far_limit_in_by_the_length_of_its_run(steps, arrives, tmp_path):
    class Far(Module):
        def training_step(self, batch):
            self.trainer.should_stop = self.global_step >= 59
            return self.optimizers().constrain(*far_limit(self.model(batch[0]), batch))

    best = ConstrainedCheckpoint(tmp_path, monitor="val_loss")
    options = {"max_epochs": -1, "max_steps": steps, "callbacks": [best]}
    trainer = fit(Far(), batches(60), tmp_path, **options)
    assert (trainer.optimizers[0].report()["constraint"].violation < 0.02) == arrives


def far_limit(logits, batch):
    rate = logits.sigmoid().mean()
    return judge(logits, batch)[0], Constraint(
        rate, upper=0.2, sampled=True, measured=rate.detach()
    )
