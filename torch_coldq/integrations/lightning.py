"""Choosing a Lightning checkpoint that is within its limits."""

import warnings
from collections.abc import Mapping
from typing import Any

from lightning.pytorch.callbacks import ModelCheckpoint

from .._checks import ConstraintWarning
from .._torch.ranks import Ranks
from ..evaluation import Evaluation, _Tally

__all__ = ["ConstrainedCheckpoint"]


class ConstrainedCheckpoint(ModelCheckpoint):
    """A `ModelCheckpoint` whose best is the best among those within their limits in validation.

    `validation_step` returns `{"constraints": ...}`. They are pooled over the batches and ranks,
    and logged under "val_constraints/". Of `ModelCheckpoint`'s arguments, it needs `monitor`.

    Attributes:
        evaluation: The constraints, as the latest validation found them.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if self.monitor is None:
            raise ValueError(
                "ConstrainedCheckpoint needs monitor=, the metric that says what is best"
            )
        self.evaluation: Evaluation | None = None
        self._tally, self._evaluated_at = _Tally(), -1

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._tally = _Tally()

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, *_: Any, **__: Any
    ) -> None:
        if not (isinstance(outputs, Mapping) and "constraints" in outputs):
            raise TypeError(
                'ConstrainedCheckpoint needs validation_step to return {"constraints": ...}'
            )
        self._tally.add(None, outputs["constraints"])

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self.evaluation = self._tally.result(Ranks(None, pl_module.device))
        self._evaluated_at = trainer.global_step
        pl_module.log_dict(self.evaluation.scalars("val_constraints/"), rank_zero_only=True)

    def check_monitor_top_k(self, trainer: Any, current: Any = None) -> bool:
        if self.evaluation is None or self._evaluated_at != trainer.global_step:
            return False  # nothing is known of these weights
        return not self.evaluation.violation and super().check_monitor_top_k(trainer, current)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        if not self.best_model_path:
            warnings.warn(
                "no checkpoint was within its limits in validation, so there is no best one. "
                f"Train with tighter limits, or for longer.\n{self.evaluation}",
                ConstraintWarning,
                stacklevel=2,
            )
