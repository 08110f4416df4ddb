"""The part of `Constrained` that wraps the optimizer, and prices the constraints into each loss."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..._core.reading import DEFAULT_NAME
from ...anchor import Anchor
from ...anchor._limits import recording_limits
from ...optimizer import COLDQOptimizer
from ._accumulation import LossWeighting, find_weighting, mean_label_counts
from ._rollouts import RolloutLimits
from ._seen_texts import SeenTexts

BYPASSED = (
    "the constraints never reached the loss. Call super().compute_loss from your own "
    "compute_loss, or put yours in a base class after Constrained"
)


class LossPass:
    """A forward hook that keeps the keyword arguments and output of the pass that gives the loss.

    A trainer may run other passes too. The hook prefers one with a graph, and then one on the
    batch's own tokens. Of equals, it keeps the first.
    """

    def __init__(self, tokens: Any) -> None:
        self.options: dict[str, Any] = {}
        self.output: Any = None
        self._tokens = tokens
        self._priority = -1

    def __call__(self, module: Any, arguments: Any, options: dict[str, Any], output: Any) -> None:
        priority = 2 * torch.is_grad_enabled() + (options.get("input_ids") is self._tokens)
        if priority > self._priority:
            self.options = options
            self.output = output
            self._priority = priority


class Training(RolloutLimits):
    coldq: COLDQOptimizer | None = None
    model_accepts_loss_kwargs: bool
    _coldq_options: dict[str, Any]
    _seen_texts: SeenTexts
    _anchor: Anchor | None = None
    _weights_moved = False  # After training, finishing or resuming, it is too late to anchor.
    _weighting: LossWeighting | None = None
    _label_counts: Tensor | None = None  # These are the means over this step's micro-batches.
    _constraints_reached = False  # This shows whether a subclass has bypassed `compute_loss`.
    # Evaluation and finishing set this function. It gets each batch and its pass, and no loss is
    # constrained meanwhile.
    _loss_observer: Callable[[dict[str, Any], LossPass], None] | None = None

    @property
    def anchor(self) -> Anchor:
        """The model as training first began. It is made at first use, and saved in checkpoints."""
        if self._anchor is None:
            if self._weights_moved or (self.is_in_train and self.state.global_step):
                raise RuntimeError(
                    "the anchor was first used after the weights had moved, or the checkpoint has "
                    "none. Use trainer.anchor once before train(), while the model is as it began"
                )
            self._anchor = Anchor(self.model)
        return self._anchor

    def create_optimizer(self, *arguments: Any, **options: Any) -> Any:
        made = super().create_optimizer(*arguments, **options)
        inner = made.optimizer if type(made).__name__ == "AcceleratedOptimizer" else made
        if not isinstance(inner, COLDQOptimizer):
            inner = self.optimizer = COLDQOptimizer.wrap(inner, **self._coldq_options)
        self.coldq = inner
        if self.is_fsdp_enabled or any(hasattr(p, "device_mesh") for p in self.model.parameters()):
            # Gradients that FSDP2 held back would be mixed into a constraint's.
            self.accelerator.gradient_state.plugin_kwargs["sync_each_batch"] = True
        inner._gatherer.discard()  # Training may be starting again after running out of memory.
        return self.optimizer

    def get_batch_samples(self, *arguments: Any, **options: Any) -> Any:
        batches, count = super().get_batch_samples(*arguments, **options)
        self._label_counts = mean_label_counts(self, batches)
        return batches, count

    def training_step(self, *arguments: Any, **options: Any) -> Any:
        if self.coldq is not None:
            self.coldq._expect_steps(self.state.max_steps)
        self._constraints_reached = False
        loss = super().training_step(*arguments, **options)
        if not self._constraints_reached:
            raise RuntimeError(BYPASSED)
        return loss

    def compute_loss(
        self, model: Any, inputs: dict[str, Any], *arguments: Any, **options: Any
    ) -> Any:
        if model.training and self._weighting is None:
            count = options.get("num_items_in_batch")
            self._weighting = find_weighting(self, super().compute_loss, model, inputs, count)
            if self._weighting.ignores_count:
                self.model_accepts_loss_kwargs = False
        batch = dict(inputs)  # The trainer may take the labels out of `inputs`.
        loss_pass = LossPass(inputs.get("input_ids"))
        with model.register_forward_hook(loss_pass, with_kwargs=True):
            result = super().compute_loss(model, inputs, *arguments, **options)
        loss, *rest = result if isinstance(result, tuple) else (result,)
        if self._loss_observer is not None:
            self._loss_observer(batch, loss_pass)
        elif self.coldq is not None and model.training:
            constraints = self._call_constraints(batch, loss_pass.output)
            if self._rollout_limits:
                constraints = {**constraints, **self._constrain_rollouts(batch, loss_pass)}
            if self._weighting is not None:
                loss = self._weighting.apply(loss, batch, self._label_counts)
            loss = self.coldq.constrain(loss, constraints)
            self._constraints_reached = True
        return (loss, *rest) if rest else loss

    def log(self, logs: dict[str, float], *arguments: Any, **options: Any) -> None:
        if self.coldq is not None and "loss" in logs:
            logs = logs | self.coldq.report().scalars()
        super().log(logs, *arguments, **options)

    def _call_constraints(self, inputs: dict[str, Any], outputs: Any) -> Any:
        """What the user's `constraints` returns, after checks for the usual mistakes."""
        try:
            with recording_limits() as recorded:
                constraints = self.constraints(self.model, inputs, outputs)
        except KeyError as error:
            self._explain_missing_column(error, inputs)
            raise
        named = constraints if isinstance(constraints, Mapping) else {DEFAULT_NAME: constraints}
        for name in self._rollout_limits:
            if name in named:
                raise ValueError(f"limits= and constraints() both have a limit named {name!r}")
        if self.model.training:
            self._seen_texts.remember(recorded, inputs)
        else:
            self._seen_texts.check(recorded, inputs, named)
        return named if self._rollout_limits else constraints

    def _explain_missing_column(self, error: KeyError, inputs: dict[str, Any]) -> None:
        """Raise the error again with a remedy, if its key may be a column that was dropped."""
        name = error.args[0] if error.args else None
        if not isinstance(name, str) or name in inputs:
            return
        columns = getattr(self.train_dataset, "column_names", None)
        if columns is not None and name not in columns:
            return
        if self.args.remove_unused_columns:
            remedy = (
                "The trainer removes the columns that the model does not take: set "
                "remove_unused_columns=False in its arguments, and drop those that are not "
                "numbers, such as the raw text, from the dataset yourself"
            )
        else:
            remedy = (
                "Every dataset needs it, and the collator has to pass it on. The default one "
                "leaves out strings, so give groups as numbers"
            )
        message = f"the batch has no column {name!r}, only {list(inputs)}. {remedy}"
        raise KeyError(message) from error
