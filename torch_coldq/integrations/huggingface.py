"""Constraints in Hugging Face's `Trainer`, and in the trainers that are built on it."""

import copy
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch

from .._batch import evaluating
from .._checks import ConstraintWarning
from .._torch.padding import Padding, paddings
from .._torch.ranks import Ranks
from ..constraint import _Constraints
from ..evaluation import Evaluation, _Tally
from ..optimizer import COLDQOptimizer
from ._validation import calibrate, confidence_of, worst_of

if TYPE_CHECKING:
    from transformers import Trainer as _Trainer
else:
    _Trainer = object

__all__ = ["Constrained"]


class Constrained(_Trainer):
    """Put it first among a trainer's bases, and write `constraints`.

        class MyTrainer(Constrained, SFTTrainer):
            def constraints(self, model, inputs, outputs):
                return {"drift": lora.drift(model, inputs, bound=0.05)}

    It wraps the trainer's optimizer, prices the constraints into each loss, and logs the report.
    Evaluation measures them too, and only a checkpoint that is within its limits can be the best.

    Args:
        coldq_options: For `COLDQOptimizer.wrap`, such as `{"second_pass": False}`.
        calibrate: True, or a confidence: each evaluation in training calibrates the limits.

    Attributes:
        coldq: The optimizer, once training has begun.
        evaluation: The constraints, as the latest evaluation found them. With several sets of
            data in training, each entry is from the set where it does worst.
    """

    coldq: COLDQOptimizer | None = None
    evaluation: Evaluation | None = None
    _tally: _Tally | None = None
    _sets: list[Evaluation] | None = None  # of an evaluation in training
    model_accepts_loss_kwargs: bool
    _padding = Padding()
    _weighing_checked = _constrained = _eligible = False

    def __init__(
        self,
        *arguments: Any,
        coldq_options: Mapping[str, Any] | None = None,
        calibrate: bool | float = False,
        **options: Any,
    ) -> None:
        self._coldq_options = dict(coldq_options or {})
        self._confidence = confidence_of(calibrate)
        super().__init__(*arguments, **options)
        if calibrate and self.args.eval_strategy == "no":
            raise ValueError("calibrate needs evaluations: set eval_strategy and eval_dataset")
        if self.is_deepspeed_enabled or self.args.n_gpu > 1:
            raise ValueError(
                "constraints cannot be used with DeepSpeed or DataParallel: launch one process for "
                "each device, with DDP or FSDP2"
            )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        before = cls.__mro__[: cls.__mro__.index(Constrained)]
        if any("training_step" in vars(b) and not issubclass(b, Constrained) for b in before):
            raise TypeError(f"Constrained must come first among the bases of {cls.__name__}")

    def constraints(self, model: Any, inputs: dict[str, Any], outputs: Any) -> _Constraints:
        """The constraints for one batch, in training and in evaluation alike.

        Args:
            model: The model, without a distributed wrapper. `model.training` tells the two apart.
            inputs: The batch, with its labels.
            outputs: What the model returned for the loss. `SFTTrainer` may leave out the logits.
        """
        raise NotImplementedError("define constraints(self, model, inputs, outputs)")

    def create_optimizer(self, *arguments: Any, **options: Any) -> Any:
        made = super().create_optimizer(*arguments, **options)
        inner = made.optimizer if type(made).__name__ == "AcceleratedOptimizer" else made
        if not isinstance(inner, COLDQOptimizer):
            inner = self.optimizer = COLDQOptimizer.wrap(inner, **self._coldq_options)
        self.coldq = inner
        return self.optimizer

    def compute_loss(
        self, model: Any, inputs: dict[str, Any], *arguments: Any, **options: Any
    ) -> Any:
        if model.training and not self._weighing_checked:
            self._check_weighing(model, inputs, options.get("num_items_in_batch"))
        given, outputs = dict(inputs), []
        with model.register_forward_hook(lambda _, __, output: outputs.append(output)):
            result = super().compute_loss(model, inputs, *arguments, **options)
        loss, *rest = result if isinstance(result, tuple) else (result,)
        if self._tally is not None:
            self._measure(self._tally, given, next(iter(outputs), None))
        elif self.coldq is not None and model.training:
            limits = self.constraints(self.model, given, next(iter(outputs), None))
            loss, self._constrained = self.coldq.constrain(loss, limits), True
        return (loss, *rest) if rest else loss

    def _check_weighing(self, model: Any, inputs: dict[str, Any], count: Any) -> None:
        """The trainer leaves a micro-batch's weight to any model that accepts `num_items_in_batch`.

        Many accept it and ignore it, as BERT's classifier does, and k micro-batches would then give
        k times the gradient. Causal language models use it. For the rest, this tries two counts.
        """
        if count is None or self.compute_loss_func or getattr(self, "_loss_shifts_labels", False):
            return
        own = super().compute_loss
        with evaluating(model), torch.no_grad():
            first, second = (own(model, dict(inputs), num_items_in_batch=n * count) for n in (1, 2))
        self._weighing_checked = True
        if abs(second) > 0.75 * abs(first):
            self.model_accepts_loss_kwargs = False

    def training_step(self, *arguments: Any, **options: Any) -> Any:
        self._constrained = False
        loss = super().training_step(*arguments, **options)
        if not self._constrained:
            raise RuntimeError(
                "the constraints never reached the loss. Call super().compute_loss from your own "
                "compute_loss, or put yours in a base class after Constrained"
            )
        return loss

    def evaluation_loop(self, dataloader: Any, *arguments: Any, **options: Any) -> Any:
        self._tally = tally = _Tally()
        self._paddings = paddings(dataloader)
        try:
            output = super().evaluation_loop(dataloader, *arguments, **options)
        finally:
            self._tally = None
        if evaluation := tally.result(Ranks(None, self.args.device)):
            prefix, self.evaluation = options.get("metric_key_prefix", "eval"), evaluation
            output.metrics.update(evaluation.scalars(f"{prefix}_constraints/"))
            output.metrics[f"{prefix}_constraints/violation"] = evaluation.violation
        if self._sets is not None:
            self._sets.append(evaluation)
        return output

    def prediction_step(self, model: Any, inputs: Any, *arguments: Any, **options: Any) -> Any:
        if self._tally is None:
            return super().prediction_step(model, inputs, *arguments, **options)
        self._padding, self._constrained, given = next(self._paddings), False, copy.copy(inputs)
        result = super().prediction_step(model, inputs, *arguments, **options)
        if not self._constrained and "labels" in given:  # as with predict_with_generate
            with torch.no_grad(), self.compute_loss_context_manager():
                self.compute_loss(model, self._prepare_inputs(given))
        return result

    def _measure(self, tally: _Tally, inputs: dict[str, Any], outputs: Any) -> None:
        (inputs, outputs), counts = self._padding.trimmed(inputs, outputs)
        limits, self._constrained = self.constraints(self.model, inputs, outputs), True
        if counts:
            tally.add(None, limits)

    def _evaluate(self, *arguments: Any, **options: Any) -> Any:
        """The evaluation that training runs. No other may calibrate, or choose the best."""
        self._sets = sets = list[Evaluation]()
        try:
            metrics = super()._evaluate(*arguments, **options)
        finally:
            self._sets = None
        self._eligible = bool(sets) and all(found and not found.violation for found in sets)
        needed = self.args.load_best_model_at_end or self.args.save_strategy == "best"
        if (needed and not (sets and all(sets))) or (self._confidence and not any(sets)):
            raise ValueError(
                "an evaluation measured no constraint, so it can neither calibrate nor choose the "
                "best checkpoint. Give the evaluation data labels, and name them in label_names"
            )
        if any(sets):
            self.evaluation = worst_of(sets)
            if self._confidence:
                calibrate([self.coldq], self.evaluation, self._confidence)
        return metrics

    def log(self, logs: dict[str, float], *arguments: Any, **options: Any) -> None:
        if self.coldq is not None and "loss" in logs:
            logs = logs | self.coldq.report().scalars()
        super().log(logs, *arguments, **options)

    def _determine_best_metric(self, metrics: dict[str, float], trial: Any) -> bool:
        if self._eligible:
            return super()._determine_best_metric(metrics, trial)
        # The answer only decides whether to save. Until there is a best, a crash would lose all.
        return self.args.save_strategy == "best" and not self.state.best_global_step

    def train(self, *arguments: Any, **options: Any) -> Any:
        result = super().train(*arguments, **options)
        if self.args.load_best_model_at_end and self.state.best_model_checkpoint is None:
            warnings.warn(
                "no checkpoint was within its limits on the evaluation data, so the model keeps "
                f"its last weights. Give the trainer calibrate=True, or train for longer.\n"
                f"{self.evaluation}",
                ConstraintWarning,
                stacklevel=2,
            )
        return result
