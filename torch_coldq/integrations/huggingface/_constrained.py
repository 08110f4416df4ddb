"""`Constrained`: its options, and the course of a run.

Each of its other jobs is a base class in a file of its own. `Saving` and `Finishing` build on
`Evaluating`, which builds on `Training`, which builds on `RolloutLimits`.
"""

from collections.abc import Mapping
from typing import Any

from ..._core.deepspeed import REFUSAL
from ..._torch.private import require_private
from ...constraint import Constraints
from .._shared import read_confidence, warn_of_no_best
from ._finishing import Finishing
from ._limit import Limit
from ._rollouts import RolloutLimits
from ._saving import Saving
from ._seen_texts import SeenTexts

# The trainer has no public way to choose the best checkpoint, or to load more from one.
_PRIVATE = "_determine_best_metric", "_evaluate", "_load_from_checkpoint", "_prepare_inputs"
_NEEDS = "Constrained needs transformers 5.27 or later, and a Trainer after it among the bases"


class Constrained(Finishing, Saving):
    """Put it first among a trainer's bases, and write `constraints` or give `limits`.

        class MyTrainer(Constrained, SFTTrainer):
            def constraints(self, model, inputs, outputs):
                return {"drift": self.anchor.drift(inputs, bound=0.05)}

    It wraps the trainer's optimizer, prices the constraints into each loss, and logs the report.
    Evaluation measures them too, and only a checkpoint that is within its limits can be the best.
    What it finds is saved beside the model, in constraints.json, and goes in the model's card.

    Args:
        limits: For `GRPOTrainer` and `RLOOTrainer`: a `Limit` on the rollouts for each name.
        coldq_options: For `COLDQOptimizer.wrap`, such as `{"second_pass": False}`.
        calibrate: True, or a confidence: each evaluation in training calibrates the limits.
        finish: True, or a confidence: training ends with `finish`, after the best model is loaded
            and before any callback's `on_train_end`.

    Attributes:
        coldq: The optimizer, once training has begun.
        evaluation: The constraints, as the latest evaluation found them. With several sets of
            data, each entry is from the set where it does worst. After `train`, it is always of
            the weights that the model ends with.
    """

    def __init__(
        self,
        *arguments: Any,
        limits: Mapping[str, Limit] | None = None,
        coldq_options: Mapping[str, Any] | None = None,
        calibrate: bool | float = False,
        finish: bool | float = False,
        **options: Any,
    ) -> None:
        self._coldq_options = dict(coldq_options or {})
        self._calibrate_confidence = read_confidence("calibrate", calibrate)
        self._finish_confidence = read_confidence("finish", finish)
        self._seen_texts = SeenTexts()
        # `RolloutLimits` is our last base, so this looks past our overrides, at the trainer itself.
        require_private(super(RolloutLimits, self), _PRIVATE, _NEEDS)
        if limits:
            self._check_limits(limits)
        super().__init__(*arguments, **options)
        if limits:
            self._set_up_limits(limits)
        require_private(self, ["_loss_shifts_labels", "callback_handler.eval_dataloader"], _NEEDS)
        if calibrate and self.args.eval_strategy == "no":
            raise ValueError("calibrate needs evaluations: set eval_strategy and eval_dataset")
        if finish:
            self._check_finishing(self.eval_dataset)
        if self.is_deepspeed_enabled:
            raise ValueError(REFUSAL)
        if self.args.n_gpu > 1:
            raise ValueError(
                "constraints cannot be used with DataParallel: launch one process for each device, "
                "with DDP or FSDP2"
            )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        before = cls.__mro__[: cls.__mro__.index(Constrained)]
        if any("training_step" in vars(b) and not issubclass(b, Constrained) for b in before):
            raise TypeError(f"Constrained must come first among the bases of {cls.__name__}")

    def constraints(self, model: Any, inputs: dict[str, Any], outputs: Any) -> Constraints:
        """The constraints for one batch, in training and in evaluation alike.

        Args:
            model: The model, without a distributed wrapper. `model.training` tells the two apart.
            inputs: The batch, with its labels.
            outputs: What the model returned for the loss. `SFTTrainer` may leave out the logits.
        """
        if self._rollout_limits:
            return {}
        raise NotImplementedError("define constraints(self, model, inputs, outputs)")

    def train(self, *arguments: Any, **options: Any) -> Any:
        if self._finish_confidence:
            return self._train_and_finish(*arguments, **options)
        result = super().train(*arguments, **options)
        self._weights_moved = True
        self._refresh_evaluation()
        if self.args.load_best_model_at_end and self.state.best_model_checkpoint is None:
            warn_of_no_best(
                "on the evaluation data, so the model keeps its last weights",
                option_holder="trainer",
                calibrating=bool(self._calibrate_confidence),
                evaluation=self.evaluation,
            )
        return result

    def call_model_init(self, *arguments: Any, **options: Any) -> Any:
        """The trainer makes a new model, as for each trial of a search, so forget the old one."""
        self._anchor = None
        self._weights_moved = False
        self._eval_dataset_steered = False
        self._steering_samples = ()
        return super().call_model_init(*arguments, **options)
