"""Choosing a Lightning checkpoint that is within its limits."""

import itertools
import os
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from .._torch.private import require_private
from .._torch.ranks import Ranks
from ..evaluation import Evaluation
from ..evaluation._evaluate import Tally
from ..finishing._passes import trainable
from ..optimizer import COLDQOptimizer
from ._lightning_finish import (
    finish_module,
    load_weights,
    validation_loader,
    wait_for_files,
    weight_averagers,
)
from ._shared import calibrate, read_confidence, replaced, warn_of_no_best, worst_of

__all__ = ["ConstrainedCheckpoint"]

# ModelCheckpoint has no public way to keep a checkpoint from being the best.
_PRIVATE = (
    "_defer_save_until_validation",
    "_enable_version_counter",
    "_get_metric_interpolated_filepath_name",
    "_last_global_step_saved",
    "_monitor_candidates",
    "_save_checkpoint",
    "_save_last_checkpoint",
    "_save_topk_checkpoint",
    "_update_best_and_save",
)
# Nor has the trainer a public way to validate within `fit`.
_LOOP = [f"fit_loop.epoch_loop.val_loop.{name}" for name in ("restarting", "run", "setup_data")]
_NEEDS = "ConstrainedCheckpoint is tested with lightning 2.6"


class ConstrainedCheckpoint(ModelCheckpoint):
    """A `ModelCheckpoint` whose best is the best among those within their limits in validation.

    `validation_step` returns `{"constraints": ...}`. They are pooled over the batches and ranks,
    and logged under "val_constraints/". Of `ModelCheckpoint`'s arguments, it needs `monitor`.

    The limits decide only which checkpoint is best. Any other is saved as the last, if there is no
    best yet or `save_last` asks for it. A best that falls due between validations waits for one.

    Args:
        calibrate: True, or a confidence: each validation in training calibrates the limits.
        finish: True, or a confidence: training ends by loading the best weights into the module,
            and finishing them on the validation data. The result is validated, and saved as the
            best checkpoint. The module needs a method `constraints(batch)`, which returns (loss,
            constraints).

    Attributes:
        evaluation: The constraints, as the latest validation found them. With several loaders,
            each entry is from the one where it does worst. After finishing, it is of those weights.
        best_evaluation: The same for the best checkpoint, if this run saved it.
    """

    def __init__(
        self,
        *arguments: Any,
        calibrate: bool | float = False,
        finish: bool | float = False,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        require_private(ModelCheckpoint(), _PRIVATE, _NEEDS)
        if self.monitor is None:
            raise ValueError(
                "ConstrainedCheckpoint needs monitor=, the metric that says what is best"
            )
        self.evaluation: Evaluation | None = None
        self.best_evaluation: Evaluation | None = None
        self._calibrate_confidence = read_confidence("calibrate", calibrate)
        self._finish_confidence = read_confidence("finish", finish)
        self._tallies: dict[int, Tally] = defaultdict(Tally)  # Each loader has one.
        self._validated_step = -1  # The latest validation in training was at this step.
        self._ranked_step = -1  # A checkpoint last entered the top k at this step.
        self._awaiting_validation = False  # A checkpoint fell due between validations.
        self._training_ended = False

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if not isinstance(trainer, Trainer):
            raise TypeError(
                "ConstrainedCheckpoint needs the Trainer of lightning.pytorch: any other would "
                "choose the best with a callback of its own. Import lightning in place of "
                "pytorch_lightning"
            )
        if self._finish_confidence and not callable(getattr(pl_module, "constraints", None)):
            raise TypeError(
                "to finish, the module needs a method constraints(self, batch) that returns the "
                "pair (loss, constraints)"
            )
        if self.save_weights_only and weight_averagers(trainer):
            raise ValueError(
                "with save_weights_only=True, Lightning validates the averaged weights but saves "
                "the others, so no checkpoint would have its own verdict. Leave that option out"
            )
        if stage == "fit":
            self._training_ended = False
        super().setup(trainer, pl_module, stage)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        super().on_train_start(trainer, pl_module)
        for optimizer in trainer.optimizers:
            if isinstance(optimizer, COLDQOptimizer):
                optimizer._expect_steps(trainer.estimated_stepping_batches)
        if self._finish_confidence:  # Each check raises if finishing would fail.
            require_private(trainer, _LOOP, _NEEDS)
            trainable(pl_module)
            validation_loader(trainer)

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._tallies.clear()

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not (isinstance(outputs, Mapping) and "constraints" in outputs):
            raise TypeError(
                'ConstrainedCheckpoint needs validation_step to return {"constraints": ...}'
            )
        self._tallies[dataloader_idx].add(None, outputs["constraints"], batch)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if trainer.sanity_checking:  # Its few batches say too little.
            return
        ranks = Ranks(None, pl_module.device)
        loaders = len(trainer.num_val_batches) if isinstance(trainer.num_val_batches, list) else 1
        self.evaluation = worst_of(self._tallies[n].result(ranks) for n in range(loaders))
        pl_module.log_dict(self.evaluation.scalars("val_constraints/"), rank_zero_only=True)
        if trainer.state.fn == "fit" and not self._training_ended:
            self._validated_step = trainer.global_step
            if self._calibrate_confidence:
                calibrate(trainer.optimizers, self.evaluation, self._calibrate_confidence)

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if self._training_ended:
            return
        due = self._awaiting_validation or self._defer_save_until_validation
        candidates = self._monitor_candidates(trainer)
        if due and self._validated_step == trainer.global_step and self.monitor in candidates:
            self._awaiting_validation = self._defer_save_until_validation = False
            self._save_topk_checkpoint(trainer, candidates)
            self._save_last_checkpoint(trainer, candidates)
        super().on_validation_end(trainer, pl_module)

    def _save_topk_checkpoint(self, trainer: Any, monitor_candidates: dict[str, Any]) -> None:
        self._awaiting_validation = self._validated_step != trainer.global_step
        if not self._awaiting_validation and self.evaluation and not self.evaluation.violation:
            return super()._save_topk_checkpoint(trainer, monitor_candidates)
        if self.save_top_k == -1:  # Every checkpoint is kept, but this one is not ranked.
            name = self._get_metric_interpolated_filepath_name(monitor_candidates, trainer)
            self._save_checkpoint(trainer, name)
        elif self.save_last is None and self.save_top_k and not self.best_model_path:
            self.save_last = True  # Until there is a best, a crash would otherwise lose all.
        # Lightning writes the last checkpoint only in a step that has saved another.
        self._last_global_step_saved = trainer.global_step

    def _update_best_and_save(self, current: Any, trainer: Any, monitor_candidates: Any) -> None:
        old_path, old_score = self.best_model_path, self.best_model_score
        super()._update_best_and_save(current, trainer, monitor_candidates)
        self._ranked_step = trainer.global_step
        if self.best_model_path != old_path or self.best_model_score != old_score:
            self.best_evaluation = self.evaluation

    def _save_last_checkpoint(self, trainer: Any, monitor_candidates: dict[str, Any]) -> None:
        if self.save_last != "link" or self._ranked_step == trainer.global_step:
            return super()._save_last_checkpoint(trainer, monitor_candidates)
        # There is no file of these weights to link to, and writing through a link would spoil one.
        if os.path.islink(self.last_model_path) and trainer.is_global_zero:
            os.remove(self.last_model_path)
        with replaced(self, "save_last", True):
            super()._save_last_checkpoint(trainer, monitor_candidates)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        super().on_train_end(trainer, pl_module)
        self._training_ended = True
        if self._finish_confidence:
            self._finish(trainer, pl_module, self._finish_confidence)

    def _finish(self, trainer: Any, pl_module: Any, confidence: float) -> None:
        """Take the best weights, finish and validate them, save them, and tell the loggers."""
        if self.best_model_path:
            load_weights(trainer, pl_module, self.best_model_path)
        self.evaluation = finish_module(trainer, pl_module, confidence)
        if self.evaluation.violation or trainer.fast_dev_run:
            return
        self.best_model_path = self._finished_path(trainer)
        self.best_evaluation = self.evaluation
        self.best_model_score = trainer.callback_metrics.get(self.monitor)
        trainer.save_checkpoint(self.best_model_path, self.save_weights_only)
        wait_for_files(trainer)
        if trainer.is_global_zero:
            for logger in trainer.loggers:
                logger.after_save_checkpoint(self)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if self._finish_confidence and self._training_ended:
            # An earlier callback may have put other weights in the checkpoint, such as averages.
            saved, finished = checkpoint["state_dict"], pl_module.state_dict()
            saved.update({key: finished[key] for key in finished.keys() & saved.keys()})

    def _finished_path(self, trainer: Any) -> str:
        """A path that spares an earlier run's file, as `ModelCheckpoint` spares its own."""
        for version in itertools.count():
            path = self.format_checkpoint_name({}, "finished", ver=version or None)
            if not (self._enable_version_counter and self.file_exists(path, trainer)):
                break
        return path

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        if self._finish_confidence and not self._training_ended and trainer.global_step:
            # A resumed run had no step left, so Lightning has skipped on_train_end.
            self._training_ended = True
            trainer.strategy.model_to_device()
            self._finish(trainer, pl_module, self._finish_confidence)
            pl_module.cpu()
        if not (self.best_model_path or self._finish_confidence):  # Finishing gives its own advice.
            warn_of_no_best(
                "in validation, so there is no best one",
                option_holder="callback",
                calibrating=bool(self._calibrate_confidence),
                evaluation=self.evaluation,
            )
