"""Choosing a Lightning checkpoint that is within its limits."""

import itertools
import os
import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from .._checks import ConstraintWarning
from .._torch.ranks import Ranks
from ..evaluation import Evaluation, _Tally
from ..finishing import finish
from ._validation import calibrate, confidence_of, remedy, worst_of

__all__ = ["ConstrainedCheckpoint"]


class ConstrainedCheckpoint(ModelCheckpoint):
    """A `ModelCheckpoint` whose best is the best among those within their limits in validation.

    `validation_step` returns `{"constraints": ...}`. They are pooled over the batches and ranks,
    and logged under "val_constraints/". Of `ModelCheckpoint`'s arguments, it needs `monitor`.

    The limits decide only which checkpoint is best. Any other is saved as the last, if there is no
    best yet or `save_last` asks for it. A best that falls due between validations waits for one.

    Args:
        calibrate: True, or a confidence: each validation in training calibrates the limits.
        finish: True, or a confidence: training ends by loading the best weights into the module,
            and finishing them on the validation data. The result is saved as the best checkpoint.
            The module needs a method `constraints(batch)`, which returns (loss, constraints).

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
        if self.monitor is None:
            raise ValueError(
                "ConstrainedCheckpoint needs monitor=, the metric that says what is best"
            )
        self.evaluation: Evaluation | None = None
        self.best_evaluation: Evaluation | None = None
        self._confidence = confidence_of("calibrate", calibrate)
        self._finishing = confidence_of("finish", finish)
        self._tallies: dict[int, _Tally] = defaultdict(_Tally)
        self._evaluated_at = self._kept_at = -1
        self._waiting = False

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if not isinstance(trainer, Trainer):
            raise TypeError(
                "ConstrainedCheckpoint needs the Trainer of lightning.pytorch: any other would "
                "choose the best with a callback of its own. Import lightning in place of "
                "pytorch_lightning"
            )
        if self._finishing and not callable(getattr(pl_module, "constraints", None)):
            raise TypeError(
                "to finish, the module needs a method constraints(self, batch) that returns the "
                "pair (loss, constraints)"
            )
        super().setup(trainer, pl_module, stage)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        super().on_train_start(trainer, pl_module)
        if self._finishing and len(trainer.num_val_batches) != 1:
            raise ValueError("finishing needs one validation loader: join yours, or give one")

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
        self._tallies[dataloader_idx].add(None, outputs["constraints"])

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if trainer.sanity_checking:  # a few batches say too little
            return
        ranks, batches = Ranks(None, pl_module.device), trainer.num_val_batches
        loaders = len(batches) if isinstance(batches, list) else 1
        self.evaluation = worst_of(self._tallies[n].result(ranks) for n in range(loaders))
        pl_module.log_dict(self.evaluation.scalars("val_constraints/"), rank_zero_only=True)
        if trainer.state.fn == "fit":
            self._evaluated_at = trainer.global_step
            if self._confidence:
                calibrate(trainer.optimizers, self.evaluation, self._confidence)

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        due = self._waiting or getattr(self, "_defer_save_until_validation", False)
        candidates = self._monitor_candidates(trainer)
        if due and self._evaluated_at == trainer.global_step and self.monitor in candidates:
            self._waiting = self._defer_save_until_validation = False
            self._save_topk_checkpoint(trainer, candidates)
            self._save_last_checkpoint(trainer, candidates)
        super().on_validation_end(trainer, pl_module)

    def _save_topk_checkpoint(self, trainer: Any, monitor_candidates: dict[str, Any]) -> None:
        self._waiting = self._evaluated_at != trainer.global_step
        if self.evaluation and not (self._waiting or self.evaluation.violation):
            return super()._save_topk_checkpoint(trainer, monitor_candidates)
        if self.save_top_k == -1:  # all are kept, but this one is not ranked
            name = self._get_metric_interpolated_filepath_name(monitor_candidates, trainer)
            self._save_checkpoint(trainer, name)
        elif self.save_last is None and self.save_top_k and not self.best_model_path:
            self.save_last = True
        # Lightning writes the last checkpoint only in a step that has saved another.
        self._last_global_step_saved = trainer.global_step

    def _update_best_and_save(self, current: Any, trainer: Any, monitor_candidates: Any) -> None:
        before, score = self.best_model_path, self.best_model_score
        super()._update_best_and_save(current, trainer, monitor_candidates)
        self._kept_at = trainer.global_step
        if self.best_model_path != before or self.best_model_score != score:
            self.best_evaluation = self.evaluation

    def _save_last_checkpoint(self, trainer: Any, monitor_candidates: dict[str, Any]) -> None:
        if self.save_last != "link" or self._kept_at == trainer.global_step:
            return super()._save_last_checkpoint(trainer, monitor_candidates)
        # There is no file of these weights to link to, and writing through a link would spoil one.
        if os.path.islink(self.last_model_path) and trainer.is_global_zero:
            os.remove(self.last_model_path)
        try:
            self.save_last = True
            super()._save_last_checkpoint(trainer, monitor_candidates)
        finally:
            self.save_last = "link"

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        super().on_train_end(trainer, pl_module)
        if not self._finishing:
            return
        strategy = trainer.strategy
        if self.best_model_path:
            strategy.barrier()  # until the file is written
            best = strategy.load_checkpoint(self.best_model_path, weights_only=False)
            strategy.load_model_state_dict(best)

        def judge(batch: Any) -> Any:
            batch = strategy.precision_plugin.convert_input(batch)
            batch = strategy.batch_to_device(pl_module._on_before_batch_transfer(batch))
            with strategy.precision_plugin.forward_context():
                return pl_module.constraints(batch)

        (held_out,) = trainer.fit_loop.epoch_loop.val_loop._combined_loader.flattened
        self.evaluation = finish(
            pl_module,
            (batch for batch, _, _ in trainer.fit_loop._combined_loader),
            held_out,
            judge,
            confidence=self._finishing,
            progress=trainer.progress_bar_callback is not None,
        )
        if not self.evaluation.violation:
            self.best_model_path = self._finished_path(trainer)
            self.best_evaluation = self.evaluation
            trainer.save_checkpoint(self.best_model_path, self.save_weights_only)

    def _finished_path(self, trainer: Any) -> str:
        """An earlier run's is kept, as `ModelCheckpoint` keeps its own files."""
        for version in itertools.count():
            path = self.format_checkpoint_name({}, "finished", ver=version or None)
            if not (self._enable_version_counter and self.file_exists(path, trainer)):
                break
        return path

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        if not (self.best_model_path or self._finishing):  # finishing gives its own advice
            warnings.warn(
                "no checkpoint was within its limits in validation, so there is no best one. "
                f"{remedy('callback', self._confidence)}\n{self.evaluation}",
                ConstraintWarning,
                stacklevel=2,
            )
