"""Constraints in Hugging Face's `Trainer`, and in the trainers that are built on it."""

import copy
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import finishing
from .._core.checks import ConstraintWarning
from .._core.deepspeed import REFUSAL
from .._core.reading import DEFAULT_NAME
from .._predictions.batch import evaluating
from .._torch.padding import Padding, paddings
from .._torch.ranks import Ranks
from ..anchor import Anchor
from ..anchor._limits import recording_limits
from ..constraint import Constraints
from ..evaluation import Evaluation, evaluate
from ..evaluation._batches import fingerprints
from ..evaluation._evaluate import _Tally
from ..finishing._passes import MAX_ENTRIES, NO_POLICY, count_rows, trainable
from ..optimizer import COLDQOptimizer
from ._accumulation import Weighing, count_labels, find_weighing
from ._columns import check_column
from ._limit import Limit
from ._rollouts import Rollouts
from ._seen_texts import SeenTexts
from ._validation import calibrate, confidence_of, remedy, replaced, require_private, worst_of
from ._verdicts import Subject, add_to_card, same_data, save_verdicts

__all__ = ["Constrained", "Limit", "chosen"]

_ANCHOR_FILE = "anchor.pt"
# The trainer has no public way to choose the best checkpoint, or to load more from one.
_PRIVATE = "_determine_best_metric", "_evaluate", "_load_from_checkpoint", "_prepare_inputs"
_NEEDS = "Constrained needs transformers 5.27 or later, and a Trainer after it among the bases"
_BYPASSED = (
    "the constraints never reached the loss. Call super().compute_loss from your own "
    "compute_loss, or put yours in a base class after Constrained"
)


def _without_constraints(metrics: dict[str, float]) -> dict[str, float]:
    return {key: number for key, number in metrics.items() if "_constraints/" not in key}


@dataclass
class _Sets:
    """The evaluation of each set of data, and the fingerprints of all their samples."""

    found: list[Evaluation] = field(default_factory=list)
    samples: Counter[int] = field(default_factory=Counter)


class _LossPass:
    """A hook that keeps the forward pass which a loss comes from. A trainer may run others too."""

    def __init__(self, tokens: Any) -> None:
        self.options: dict[str, Any] = {}
        self.output: Any = None
        self._tokens, self._rank = tokens, -1

    def __call__(self, module: Any, arguments: Any, options: dict[str, Any], output: Any) -> None:
        rank = 2 * torch.is_grad_enabled() + (options.get("input_ids") is self._tokens)
        if rank > self._rank:
            self.options, self.output, self._rank = options, output, rank


class Constrained(Rollouts):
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

    coldq: COLDQOptimizer | None = None
    evaluation: Evaluation | None = None
    _anchor: Anchor | None = None
    _tally: _Tally | None = None
    _sets: _Sets | None = None  # of an evaluation that is under way
    _subject: Subject | None = None  # of `evaluation`
    _judged: list[Constraints] | None = None  # while `_judge` runs
    model_accepts_loss_kwargs: bool
    control: Any
    _padding = Padding()
    _weighing: Weighing | None = None
    _labels: Tensor | None = None
    _constrained = _eligible = _moved = _choosing = _steered = _unrehearsed = False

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
        self._seen = SeenTexts()
        self._confidence = confidence_of("calibrate", calibrate)
        self._finishing = confidence_of("finish", finish)
        self._steering: list[Counter[int]] = []  # The samples of each set that steered the model.
        require_private(super(), _PRIVATE, _NEEDS)
        if limits:
            self._check_limits(limits)
        super().__init__(*arguments, **options)
        if limits:
            self._take_limits(limits)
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

    @property
    def anchor(self) -> Anchor:
        """The model as training first began. It is made at first use, and saved in checkpoints."""
        if self._anchor is None:
            if self._moved or (self.is_in_train and self.state.global_step):
                raise RuntimeError(
                    "the anchor was first used after the weights had moved, or the checkpoint has "
                    "none. Use trainer.anchor once before train(), while the model is as it began"
                )
            self._anchor = Anchor(self.model)
        return self._anchor

    def call_model_init(self, *arguments: Any, **options: Any) -> Any:
        self._anchor, self._moved, self._steered = None, False, False
        self._steering = []
        return super().call_model_init(*arguments, **options)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        if self.args.should_save:  # first, since saving may push the folder to the hub
            save_verdicts(Path(output_dir or self.args.output_dir), self.model, self._subject)
            if _internal_call and self.args.push_to_hub:  # A checkpoint is pushed from this folder.
                save_verdicts(Path(self.args.output_dir), self.model, self._subject)
        super().save_model(output_dir, _internal_call)
        if self._anchor is not None and _internal_call and output_dir:  # a checkpoint
            state = {
                name: (copy.full_tensor() if hasattr(copy, "device_mesh") else copy).cpu()
                for name, copy in self._anchor.state_dict().items()
            }
            if self.args.should_save:
                Path(output_dir).mkdir(parents=True, exist_ok=True)  # shards are saved only later
                torch.save(state, Path(output_dir) / _ANCHOR_FILE)

    def create_model_card(self, *arguments: Any, **options: Any) -> None:
        # The trainer's own list of results would not escape the constraints' names.
        history = [_without_constraints(entry) for entry in self.state.log_history]
        with replaced(self.state, "log_history", history):
            super().create_model_card(*arguments, **options)
        if self.is_world_process_zero():
            add_to_card(Path(self.args.output_dir), self.model, self._subject)

    def _load_from_checkpoint(self, folder: str, *arguments: Any, **options: Any) -> None:
        super()._load_from_checkpoint(folder, *arguments, **options)
        self._moved = True
        if (file := Path(folder) / _ANCHOR_FILE).exists():
            self._anchor = Anchor(self.model)
            self._anchor.load_state_dict(torch.load(file, "cpu", weights_only=True, mmap=True))

    def create_optimizer(self, *arguments: Any, **options: Any) -> Any:
        made = super().create_optimizer(*arguments, **options)
        inner = made.optimizer if type(made).__name__ == "AcceleratedOptimizer" else made
        if not isinstance(inner, COLDQOptimizer):
            inner = self.optimizer = COLDQOptimizer.wrap(inner, **self._coldq_options)
        self.coldq = inner
        if self.is_fsdp_enabled or any(hasattr(p, "device_mesh") for p in self.model.parameters()):
            # Gradients that FSDP2 held back would be mixed into a constraint's.
            self.accelerator.gradient_state.plugin_kwargs["sync_each_batch"] = True
        inner._gatherer.discard()  # training begins again after running out of memory
        return self.optimizer

    def compute_loss(
        self, model: Any, inputs: dict[str, Any], *arguments: Any, **options: Any
    ) -> Any:
        if model.training and self._weighing is None:
            self._check_weighing(model, inputs, options.get("num_items_in_batch"))
        given, seen = dict(inputs), _LossPass(inputs.get("input_ids"))
        with model.register_forward_hook(seen, with_kwargs=True):
            result = super().compute_loss(model, inputs, *arguments, **options)
        loss, *rest = result if isinstance(result, tuple) else (result,)
        if self._judged is not None:
            self._judged.append(self._limits(given, seen.output))
        elif self._tally is not None:
            self._measure(self._tally, given, seen)
        elif self.coldq is not None and model.training:
            limits = self._limits(given, seen.output)
            if self._rollout_limits:
                limits = {**limits, **self._constrain_rollouts(given, seen)}
            if self._weighing is not None:
                loss = self._weighing.weighed(loss, given, self._labels)
            loss, self._constrained = self.coldq.constrain(loss, limits), True
        return (loss, *rest) if rest else loss

    def _limits(self, inputs: dict[str, Any], outputs: Any) -> Any:
        try:
            with recording_limits() as recorded:
                limits = self.constraints(self.model, inputs, outputs)
        except KeyError as error:
            check_column(self, error, inputs)
            raise
        if self._rollout_limits:
            limits = dict(limits) if isinstance(limits, Mapping) else {DEFAULT_NAME: limits}
            for name in limits.keys() & self._rollout_limits.keys():
                raise ValueError(f"limits= and constraints() both have a limit named {name!r}")
        if self.model.training:
            self._seen.remember(recorded, inputs)
        else:
            named = limits if isinstance(limits, Mapping) else {DEFAULT_NAME: limits}
            self._seen.check(recorded, inputs, named)
        return limits

    def get_batch_samples(self, *arguments: Any, **options: Any) -> Any:
        batches, count = super().get_batch_samples(*arguments, **options)
        self._labels = count_labels(self, batches)
        return batches, count

    def _check_weighing(self, model: Any, inputs: dict[str, Any], count: Any) -> None:
        plain = super().compute_loss.__qualname__ == "Trainer.compute_loss"
        self._weighing = find_weighing(self, super().compute_loss, plain, model, inputs, count)
        if self._weighing.ignores_count:
            self.model_accepts_loss_kwargs = False

    def training_step(self, *arguments: Any, **options: Any) -> Any:
        if self._unrehearsed:
            self._unrehearsed = False
            self._rehearse()
        if self.coldq is not None:
            self.coldq._expect_steps(self.state.max_steps)
        self._constrained = False
        loss = super().training_step(*arguments, **options)
        if not self._constrained:
            raise RuntimeError(_BYPASSED)
        return loss

    def evaluation_loop(self, dataloader: Any, *arguments: Any, **options: Any) -> Any:
        self._tally = tally = _Tally()
        self._paddings = paddings(dataloader)
        try:
            output = super().evaluation_loop(dataloader, *arguments, **options)
        finally:
            self._tally = None
        if evaluation := tally.result(Ranks(None, self.args.device)):
            prefix = options.get("metric_key_prefix", "eval")
            output.metrics.update(evaluation.scalars(f"{prefix}_constraints/"))
            output.metrics[f"{prefix}_constraints/violation"] = evaluation.violation
        if self._sets is not None:
            self._sets.found.append(evaluation)
        if self._choosing and evaluation.violation:
            self.state.best_metric = self._best_regardless()
        return output

    def evaluate(self, eval_dataset: Any = None, *arguments: Any, **options: Any) -> Any:
        if self._sets is not None:  # one of several sets, or an evaluation in training
            return super().evaluate(eval_dataset, *arguments, **options)
        sets = _Sets()
        with replaced(self, "_sets", sets):
            metrics = super().evaluate(eval_dataset, *arguments, **options)
        self._record(sets, self._is_own(eval_dataset))
        return metrics

    def predict(self, test_dataset: Any, *arguments: Any, **options: Any) -> Any:
        sets = _Sets()
        with replaced(self, "_sets", sets):
            output = super().predict(test_dataset, *arguments, **options)
        self._record(sets, self._is_own(test_dataset))
        return output

    def get_eval_dataloader(self, *arguments: Any, **options: Any) -> Any:
        """With persistent workers, the trainer would return its first loader for any dataset."""
        persistent = self.args.dataloader_persistent_workers and self._choosing
        with replaced(self.args, "dataloader_persistent_workers", persistent):
            return super().get_eval_dataloader(*arguments, **options)

    def _is_own(self, data: Any) -> bool:
        return data is None or data is self.eval_dataset

    def _record(self, sets: _Sets, own: bool, steered: bool = False) -> None:
        """`own` says that they are from `eval_dataset`, and `steered` that they moved the model."""
        self._steered |= own and steered
        if not any(sets.found):
            return
        samples = sum(Ranks(None, self.args.device).gather(sets.samples), Counter[int]())
        known = any(same_data(samples, steering) for steering in self._steering)
        if steered and not known:
            self._steering = [*self._steering[-7:], samples]  # A random collator never repeats.
        steered = steered or known or (own and self._steered) or bool(self._seen.not_held_out)
        self.evaluation = worst_of(sets.found)
        self._subject = Subject.of(self.model, self.evaluation, own=own, steered=steered)

    def finish(self, eval_dataset: Any = None, **options: Any) -> Evaluation:
        """`torch_coldq.finish` with this trainer's data and loss. The options are that function's.

        It then evaluates, so that the loggers and the model's card get the finished figures.

        Args:
            eval_dataset: The held-out data, if it is not the trainer's own.
        """
        found = self._run(finishing.finish, eval_dataset, options)
        self._moved = True
        samples = self._validate(eval_dataset).samples
        self._record(_Sets([found], samples), self._is_own(eval_dataset), steered=True)
        return found

    def frontier(
        self, name: str | None = None, eval_dataset: Any = None, **options: Any
    ) -> finishing.Frontier:
        """`torch_coldq.frontier`, in the same way."""
        return self._run(finishing.frontier, eval_dataset, options | {"name": name})

    @property
    def _trains_a_policy(self) -> bool:
        return hasattr(self, "reward_funcs")

    def _check_finishing(self, data: Any) -> None:
        if self._trains_a_policy:
            raise ValueError(f"{type(self).__name__} learns from rollouts, and {NO_POLICY}")
        if data is None or isinstance(data, dict):
            raise ValueError(
                "finishing needs one set of held-out data: give the trainer a single eval_dataset, "
                "or call trainer.finish(dataset) after training"
            )
        if self.is_fsdp_enabled:
            raise ValueError("a sharded model cannot be finished: load it whole, or under DDP")
        if any(base.__module__.startswith("trl.trainer.") for base in type(self).__mro__):
            require_private(self, ["_metrics"], "Finishing is tested with trl 1.20")

    def _rehearse(self) -> None:
        """Judge one held-out batch, so that what finishing would refuse stops the first step."""
        trainable(self.model)
        loader = self.get_eval_dataloader()
        samples = list(islice(loader.dataset, self.args.eval_batch_size))
        if not samples:
            raise ValueError("finishing needs held-out data, but eval_dataset is empty")
        with torch.random.fork_rng([]), torch.no_grad(), self._trying():
            count_rows(self._judge(loader.collate_fn(samples))[1], MAX_ENTRIES)

    def _validate(self, data: Any) -> _Sets:
        """Evaluate as in training, where `fp16_full_eval` does not round the weights for good."""
        sets, training = _Sets(), replaced(self, "is_in_train", True)
        with replaced(self, "_sets", sets), training, evaluating(self.model):
            self.evaluate(None if self._is_own(data) else data)
        return sets

    @contextmanager
    def _trying(self) -> Iterator[None]:
        """A block whose passes change neither the model's mode nor the figures that TRL logs."""
        figures = copy.deepcopy(getattr(self, "_metrics", None))
        with evaluating(self.model), replaced(self, "_metrics", figures):
            yield

    def _run(self, function: Any, data: Any, options: dict[str, Any]) -> Any:
        self._check_finishing(self.eval_dataset if data is None else data)
        if hasattr(self.optimizer, "eval"):
            self.optimizer.eval()  # A schedule-free optimizer now puts in the weights to ship.
        if self._is_own(data):
            held_out = self.get_eval_dataloader()
        else:  # Only `evaluate` knows how to prepare a dataset, as TRL's does by tokenising it.
            self._validate(data)
            held_out = self.callback_handler.eval_dataloader
        options = {"progress": not self.args.disable_tqdm} | options
        with self._trying():
            self.model.train()  # which is how finishing tells the layers that use checkpointing
            return function(
                self.model, self.get_train_dataloader(), held_out, self._judge, **options
            )

    def _judge(self, batch: Any) -> tuple[Tensor, Constraints]:
        self._judged = found = list[Constraints]()
        try:
            inputs = self._prepare_inputs(copy.copy(batch))
            with self.compute_loss_context_manager():
                loss = self.compute_loss(self.model, inputs)
        finally:
            self._judged = None
        if not found:
            raise RuntimeError(_BYPASSED)
        return loss, found[-1]

    def prediction_step(self, model: Any, inputs: Any, *arguments: Any, **options: Any) -> Any:
        if self._tally is None:
            return super().prediction_step(model, inputs, *arguments, **options)
        self._padding, self._constrained, given = next(self._paddings), False, copy.copy(inputs)
        result = super().prediction_step(model, inputs, *arguments, **options)
        if self._trains_a_policy:  # Its batch holds prompts, and `_measure` has cut the rollouts.
            return result
        tangled = self._padding.is_tangled(given) and self._padding.remake is not None
        # Such a batch is run again without its repeats, and the other ranks keep it company.
        again = Ranks(None, self.args.device).any(tangled)
        if tangled:
            (given,), _ = self._padding.trimmed(given)
            self._padding = Padding()
        elif again and self._constrained:
            self._padding = Padding(real=0)
        if again or (not self._constrained and "labels" in given):  # as with predict_with_generate
            with torch.no_grad(), self.compute_loss_context_manager():
                self.compute_loss(model, self._prepare_inputs(given))
        return result

    def _measure(self, tally: _Tally, inputs: dict[str, Any], seen: _LossPass) -> None:
        if self._rollout_limits:
            real = self._padding.real if self._padding.real < self._padding.size else None
            stated = self._evaluate_rollouts(inputs, seen, real)
            if self.accelerator.is_main_process:  # Every rank has found the same.
                tally.add(None, stated, inputs)
        (inputs, outputs), counts = self._padding.trimmed(inputs, seen.output)
        limits, self._constrained = self._limits(inputs, outputs), True
        if counts:
            tally.add(None, limits, inputs)
        if "prompt_ids" in inputs and self._trains_a_policy:  # Only the prompts are the set's own.
            inputs = {"input_ids": inputs["prompt_ids"], "attention_mask": inputs["prompt_mask"]}
        if counts and self._sets is not None:
            self._sets.samples.update(fingerprints(inputs))

    def _evaluate(self, *arguments: Any, **options: Any) -> Any:
        """The evaluation that training runs. No other may calibrate, or choose the best."""
        sets, best = _Sets(), replaced(self.state, "best_metric", self.state.best_metric)
        with replaced(self, "_sets", sets), replaced(self, "_choosing", True), best:
            metrics = super()._evaluate(*arguments, **options)
        measured = bool(sets.found) and all(sets.found)
        self._eligible = measured and not any(found.violation for found in sets.found)
        needed = self.args.load_best_model_at_end or self.args.save_strategy == "best"
        if (needed and not measured) or (self._confidence and not any(sets.found)):
            raise ValueError(
                "an evaluation measured no constraint, so it can neither calibrate nor choose the "
                "best checkpoint. Give the evaluation data labels, and name them in label_names"
            )
        self._record(sets, own=True, steered=bool(needed or self._confidence))
        if self._confidence and self.evaluation:
            flattered = set().union(*Ranks(None, self.args.device).gather(self._seen.not_held_out))
            held_out = {n: f for n, f in self.evaluation.items() if n not in flattered}
            calibrate([self.coldq], Evaluation(held_out), self._confidence)
        return metrics

    def _best_regardless(self) -> float | None:
        """The plain trainer's best, which early stopping compares a broken checkpoint with."""
        name = "eval_" + (self.args.metric_for_best_model or "").removeprefix("eval_")
        past = [entry[name] for entry in self.state.log_history if name in entry]
        return (max if self.args.greater_is_better else min)(past, default=None)

    def hyperparameter_search(
        self, hp_space: Any = None, compute_objective: Any = None, *arguments: Any, **options: Any
    ) -> Any:
        """The default objective adds up all the metrics, so it is not shown the constraints'."""
        from transformers.trainer_utils import default_compute_objective

        def plain(metrics: dict[str, float]) -> float:
            return default_compute_objective(_without_constraints(metrics))

        return super().hyperparameter_search(
            hp_space, compute_objective or plain, *arguments, **options
        )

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
        if self._finishing:
            return self._train_and_finish(*arguments, **options)
        result = super().train(*arguments, **options)
        self._moved = True
        self._measure_again()
        if self.args.load_best_model_at_end and self.state.best_model_checkpoint is None:
            warnings.warn(
                "no checkpoint was within its limits on the evaluation data, so the model keeps "
                f"its last weights. {remedy('trainer', self._confidence)}\n{self.evaluation}",
                ConstraintWarning,
                stacklevel=2,
            )
        return result

    def _train_and_finish(self, *arguments: Any, **options: Any) -> Any:
        """Callbacks hear of the end only after finishing, since that is when they upload."""
        self._check_finishing(self.eval_dataset)
        self._unrehearsed = True
        handler, ended = self.callback_handler, list[Any]()

        def wait(args: Any, state: Any, control: Any, **options: Any) -> Any:
            ended.append(options)
            return control

        try:
            with replaced(handler, "on_train_end", wait):
                result = super().train(*arguments, **options)
        except Exception:
            if ended:  # A search has pruned this trial.
                handler.on_train_end(self.args, self.state, self.control)
            raise
        self._moved = True
        self.finish(confidence=self._finishing)
        self.control = handler.on_train_end(self.args, self.state, self.control)
        return result

    def _measure_again(self) -> None:
        """If the weights have changed since the latest evaluation, as when the best is loaded."""
        stale = self._subject is not None and not self._subject.is_of(self.model)
        if not Ranks(None, self.args.device).any(stale):
            return
        self.evaluation = self._subject = None
        if self.args.eval_strategy == "no":
            return
        if self._trains_a_policy:  # Only the trainer's own loop can share out the rollouts.
            self._record(self._validate(None), own=True)
        else:
            names = self.eval_dataset if isinstance(self.eval_dataset, dict) else [None]
            loaders = map(self.get_eval_dataloader, names)
            with self._trying():
                found = [evaluate(self.model, each, self._judge) for each in loaders]
            self._record(_Sets(found), own=True)


def chosen(batch: Mapping[str, Any]) -> dict[str, Any]:
    """The chosen answers of a batch of `DPOTrainer`'s, for `drift` or `forgetting`.

    Given the whole batch, a limit on forgetting would hold up the rejected answers too.
    """
    pairs = isinstance(batch, Mapping) and {"input_ids", "completion_mask"} <= batch.keys()
    if not pairs or "label" in batch or len(batch["input_ids"]) % 2:
        raise ValueError(
            "chosen takes a batch as DPOTrainer makes it: input_ids and completion_mask, with the "
            "chosen answers in the first half of the rows and the rejected in the second"
        )
    return {
        key: value[: len(value) // 2]
        for key, value in batch.items()
        if isinstance(value, Tensor) and value.ndim and not key.startswith("ref_")
    }
