"""The part of `Constrained` that measures the constraints, calibrates, and chooses the best.

Data has *steered* the model once it has been used to calibrate it, to choose its best checkpoint or
to finish it. Figures on that data may then flatter the model, and the saved verdicts say so.
"""

import copy
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._torch.modes import evaluating
from ..._torch.padding import Padding, paddings
from ...constraint import Constraints
from ...evaluation import Evaluation, evaluate
from ...evaluation._batches import fingerprints
from ...evaluation._evaluate import Tally
from .._shared import calibrate, replaced, worst_of
from ._training import BYPASSED, LossPass, Training
from ._verdicts import Verdicts

_MAX_STEERING_SETS = 8  # No more are remembered, since under a random collator no set repeats.


@dataclass
class Results:
    """The evaluation of each set of data, and the fingerprints of all their samples."""

    evaluations: list[Evaluation] = field(default_factory=list)
    samples: Counter[int] = field(default_factory=Counter)


@dataclass
class _EvalPass:
    """The state of a pass over one set of data. A `Padding` tells a batch's repeated samples."""

    tally: Tally
    paddings: Iterator[Padding]
    padding: Padding = Padding()


class Evaluating(Training):
    evaluation: Evaluation | None = None
    _calibrate_confidence: float | None
    _verdicts: Verdicts | None = None  # This is `evaluation`, with the weights that it is of.
    _eval_results: Results | None = None  # This is set while `evaluate` or `predict` runs.
    _eval_pass: _EvalPass | None = None  # This is set while `evaluation_loop` runs.
    _in_scheduled_evaluation = False  # This is set during the evaluations that training runs.
    _may_be_best = False  # The latest of those found the model within its limits.
    _eval_dataset_steered = False
    _steering_samples: tuple[Counter[int], ...] = ()  # Each is of a set that steered the model.

    def evaluate(self, eval_dataset: Any = None, *arguments: Any, **options: Any) -> Any:
        if self._eval_results is not None:  # The caller will record the results.
            return super().evaluate(eval_dataset, *arguments, **options)
        with self._collecting() as results:
            metrics = super().evaluate(eval_dataset, *arguments, **options)
        self._record(results, on_eval_dataset=self._is_eval_dataset(eval_dataset))
        return metrics

    def predict(self, test_dataset: Any, *arguments: Any, **options: Any) -> Any:
        with self._collecting() as results:
            output = super().predict(test_dataset, *arguments, **options)
        self._record(results, on_eval_dataset=self._is_eval_dataset(test_dataset))
        return output

    def _evaluate(self, *arguments: Any, **options: Any) -> Any:
        """The evaluation that training schedules. No other may calibrate, or choose the best."""
        with (
            self._collecting() as results,
            replaced(self, "_in_scheduled_evaluation", True),
            replaced(self.state, "best_metric", self.state.best_metric),  # The loop may change it.
        ):
            metrics = super()._evaluate(*arguments, **options)
        evaluations, confidence = results.evaluations, self._calibrate_confidence
        all_measured = bool(evaluations) and all(evaluations)
        self._may_be_best = all_measured and not any(each.violation for each in evaluations)
        chooses_best = self.args.load_best_model_at_end or self.args.save_strategy == "best"
        if (chooses_best and not all_measured) or (confidence and not any(evaluations)):
            raise ValueError(
                "an evaluation measured no constraint, so it can neither calibrate nor choose the "
                "best checkpoint. Give the evaluation data labels, and name them in label_names"
            )
        self._record(results, on_eval_dataset=True, steers=bool(chooses_best or confidence))
        if confidence and self.evaluation:
            not_held_out = set().union(*self._ranks().gather(self._seen_texts.not_held_out))
            held_out = {n: f for n, f in self.evaluation.items() if n not in not_held_out}
            calibrate([self.coldq], Evaluation(held_out), confidence)
        return metrics

    def _determine_best_metric(self, metrics: dict[str, float], trial: Any) -> bool:
        if self._may_be_best:
            return super()._determine_best_metric(metrics, trial)
        # The answer only decides whether to save. Until there is a best, a crash would lose all.
        return self.args.save_strategy == "best" and not self.state.best_global_step

    def get_eval_dataloader(self, *arguments: Any, **options: Any) -> Any:
        """With persistent workers, the trainer would return its first loader for any dataset."""
        persistent = self.args.dataloader_persistent_workers and self._in_scheduled_evaluation
        with replaced(self.args, "dataloader_persistent_workers", persistent):
            return super().get_eval_dataloader(*arguments, **options)

    def evaluation_loop(self, dataloader: Any, *arguments: Any, **options: Any) -> Any:
        eval_pass = _EvalPass(Tally(), paddings(dataloader))
        measure = partial(self._measure_batch, eval_pass)
        with replaced(self, "_eval_pass", eval_pass), replaced(self, "_loss_observer", measure):
            output = super().evaluation_loop(dataloader, *arguments, **options)
        evaluation = eval_pass.tally.result(self._ranks())
        if evaluation:
            prefix = options.get("metric_key_prefix", "eval")
            output.metrics.update(evaluation.scalars(f"{prefix}_constraints/"))
            output.metrics[f"{prefix}_constraints/violation"] = evaluation.violation
        if self._eval_results is not None:
            self._eval_results.evaluations.append(evaluation)
        if self._in_scheduled_evaluation and evaluation.violation:
            # While a limit is broken, early stopping acts as it would in a trainer without limits.
            self.state.best_metric = self._best_metric_ignoring_limits()
        return output

    def prediction_step(self, model: Any, inputs: Any, *arguments: Any, **options: Any) -> Any:
        eval_pass = self._eval_pass
        if eval_pass is None:
            return super().prediction_step(model, inputs, *arguments, **options)
        eval_pass.padding = next(eval_pass.paddings)
        self._constraints_reached = False
        batch = copy.copy(inputs)
        result = super().prediction_step(model, inputs, *arguments, **options)
        if self._trains_a_policy:  # The batch holds only prompts, and its rollouts were measured.
            return result

        # A batch whose repeats cannot be cut off is made again without them, and run again. The
        # other ranks run theirs again too, without counting it, so that the collectives match.
        remake = eval_pass.padding.cannot_be_cut(batch) and eval_pass.padding.remake is not None
        any_rank_remakes = self._ranks().any(remake)
        if remake:
            (batch,), _ = eval_pass.padding.trimmed(batch)
            eval_pass.padding = Padding()
        elif any_rank_remakes and self._constraints_reached:
            eval_pass.padding = Padding(real=0)
        # With `predict_with_generate`, the trainer does not call `compute_loss` itself.
        unmeasured = not self._constraints_reached and "labels" in batch
        if any_rank_remakes or unmeasured:
            with torch.no_grad(), self.compute_loss_context_manager():
                self.compute_loss(model, self._prepare_inputs(batch))
        return result

    def hyperparameter_search(
        self, hp_space: Any = None, compute_objective: Any = None, *arguments: Any, **options: Any
    ) -> Any:
        """The default objective adds up all the metrics, so it is not shown the constraints'."""
        from transformers.trainer_utils import default_compute_objective

        def objective(metrics: dict[str, float]) -> float:
            return default_compute_objective(without_constraints(metrics))

        return super().hyperparameter_search(
            hp_space, compute_objective or objective, *arguments, **options
        )

    def _measure_batch(
        self, eval_pass: _EvalPass, inputs: dict[str, Any], loss_pass: LossPass
    ) -> None:
        padding = eval_pass.padding
        if self._rollout_limits:
            real = padding.real if padding.real < padding.size else None
            rollout_constraints = self._evaluate_rollouts(inputs, loss_pass, real)
            if self.accelerator.is_main_process:  # Every rank has found the same.
                eval_pass.tally.add(None, rollout_constraints, inputs)
        (inputs, outputs), counts = padding.trimmed(inputs, loss_pass.output)
        constraints = self._call_constraints(inputs, outputs)
        self._constraints_reached = True
        if not counts:
            return
        eval_pass.tally.add(None, constraints, inputs)
        if "prompt_ids" in inputs and self._trains_a_policy:  # Only the prompts identify the set.
            inputs = {"input_ids": inputs["prompt_ids"], "attention_mask": inputs["prompt_mask"]}
        if self._eval_results is not None:
            self._eval_results.samples.update(fingerprints(inputs))

    def _best_metric_ignoring_limits(self) -> float | None:
        name = "eval_" + (self.args.metric_for_best_model or "").removeprefix("eval_")
        past = [entry[name] for entry in self.state.log_history if name in entry]
        return (max if self.args.greater_is_better else min)(past, default=None)

    def _is_eval_dataset(self, data: Any) -> bool:
        return data is None or data is self.eval_dataset

    @contextmanager
    def _collecting(self) -> Iterator[Results]:
        """Collect the results of the block's evaluation loops, and record none of them."""
        results = Results()
        with replaced(self, "_eval_results", results):
            yield results

    def _record(self, results: Results, *, on_eval_dataset: bool, steers: bool = False) -> None:
        """Make these results the trainer's `evaluation`, and note whether they steer the model."""
        if steers and on_eval_dataset:
            self._eval_dataset_steered = True
        if not any(results.evaluations):
            return
        samples = sum(self._ranks().gather(results.samples), Counter[int]())
        steered_before = any(_is_same_data(samples, past) for past in self._steering_samples)
        if steers and not steered_before:
            self._steering_samples = (*self._steering_samples, samples)[-_MAX_STEERING_SETS:]
        steered = (
            steers
            or steered_before
            or (on_eval_dataset and self._eval_dataset_steered)
            or bool(self._seen_texts.not_held_out)
        )
        self.evaluation = worst_of(results.evaluations)
        self._verdicts = Verdicts(
            self.model, self.evaluation, on_eval_dataset=on_eval_dataset, steered=steered
        )

    def _refresh_evaluation(self) -> None:
        """Evaluate again if the weights have changed since, as they do when the best are loaded."""
        stale = self._verdicts is not None and not self._verdicts.are_of(self.model)
        if not self._ranks().any(stale):
            return
        self.evaluation = self._verdicts = None
        if self.args.eval_strategy == "no":
            return
        if self._trains_a_policy:  # Only the trainer's own loop can share out the rollouts.
            results = self._evaluate_and_log(None)
        else:
            names = self.eval_dataset if isinstance(self.eval_dataset, dict) else [None]
            loaders = map(self.get_eval_dataloader, names)
            with self._unlogged_passes():
                results = Results([evaluate(self.model, each, self._judge) for each in loaders])
        self._record(results, on_eval_dataset=True)

    def _evaluate_and_log(self, data: Any) -> Results:
        """Run the trainer's own evaluation, and return its results without recording them."""
        # Outside training, `fp16_full_eval` would round the weights for good.
        as_in_training = replaced(self, "is_in_train", True)
        with self._collecting() as results, as_in_training, evaluating(self.model):
            self.evaluate(None if self._is_eval_dataset(data) else data)
        return results

    @contextmanager
    def _unlogged_passes(self) -> Iterator[None]:
        """A block in evaluation mode, whose passes add nothing to the figures that TRL logs."""
        figures = copy.deepcopy(getattr(self, "_metrics", None))
        with evaluating(self.model), replaced(self, "_metrics", figures):
            yield

    def _judge(self, batch: Any) -> tuple[Tensor, Constraints]:
        """A batch's loss and constraints, as `evaluate` and `finish` take them."""
        found: list[Constraints] = []

        def keep_constraints(inputs: dict[str, Any], loss_pass: LossPass) -> None:
            found.append(self._call_constraints(inputs, loss_pass.output))

        with replaced(self, "_loss_observer", keep_constraints):
            inputs = self._prepare_inputs(copy.copy(batch))
            with self.compute_loss_context_manager():
                loss = self.compute_loss(self.model, inputs)
        if not found:
            raise RuntimeError(BYPASSED)
        return loss, found[-1]


def without_constraints(metrics: dict[str, float]) -> dict[str, float]:
    return {key: number for key, number in metrics.items() if "_constraints/" not in key}


def _is_same_data(samples: Counter[int], steering: Counter[int]) -> bool:
    """Whether one set of fingerprints is nearly all within the other.

    A set that is much smaller than `steering` does not count, since with few features it may lie
    within it by chance.
    """
    shared = (samples & steering).total()
    return shared > 0.9 * min(samples.total(), steering.total()) and shared > steering.total() / 4
