"""The part of `Constrained` that runs `finish` and `frontier` with the trainer's data and loss."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import torch

from ... import finishing
from ..._torch.private import require_private
from ...evaluation import Evaluation
from ...finishing._passes import MAX_ENTRIES, NO_POLICY, count_rows, trainable
from .._shared import replaced
from ._evaluating import Evaluating, Results


class Finishing(Evaluating):
    control: Any
    _finish_confidence: float | None
    _dry_run_due = False

    def finish(self, eval_dataset: Any = None, **options: Any) -> Evaluation:
        """`torch_coldq.finish` with this trainer's data and loss. The options are that function's.

        It then evaluates, so that the loggers and the model's card get the finished figures.

        Args:
            eval_dataset: The held-out data, if it is not the trainer's own.
        """
        evaluation = self._run_search(finishing.finish, eval_dataset, options)
        self._weights_moved = True
        results = Results([evaluation], self._evaluate_and_log(eval_dataset).samples)
        self._record(results, on_eval_dataset=self._is_eval_dataset(eval_dataset), steers=True)
        return evaluation

    def frontier(
        self, name: str | None = None, eval_dataset: Any = None, **options: Any
    ) -> finishing.Frontier:
        """`torch_coldq.frontier` with this trainer's data and loss, as for `finish`."""
        return self._run_search(finishing.frontier, eval_dataset, options | {"name": name})

    def training_step(self, *arguments: Any, **options: Any) -> Any:
        if self._dry_run_due:
            self._dry_run_due = False
            self._dry_run()
        return super().training_step(*arguments, **options)

    def _train_and_finish(self, *arguments: Any, **options: Any) -> Any:
        """Put off the callbacks' `on_train_end` until after finishing, since they upload there."""
        self._check_finishing(self.eval_dataset)
        self._dry_run_due = True
        handler = self.callback_handler
        ended = False

        def note_end(args: Any, state: Any, control: Any, **_: Any) -> Any:
            nonlocal ended
            ended = True
            return control

        try:
            with replaced(handler, "on_train_end", note_end):
                result = super().train(*arguments, **options)
        except Exception:
            if ended:  # A hyperparameter search has pruned this trial.
                handler.on_train_end(self.args, self.state, self.control)
            raise
        self._weights_moved = True
        self.finish(confidence=self._finish_confidence)
        self.control = handler.on_train_end(self.args, self.state, self.control)
        return result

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

    def _dry_run(self) -> None:
        """Judge one held-out batch, so that what finishing would refuse stops the first step."""
        trainable(self.model)
        loader = self.get_eval_dataloader()
        samples = list(islice(loader.dataset, self.args.eval_batch_size))
        if not samples:
            raise ValueError("finishing needs held-out data, but eval_dataset is empty")
        with torch.random.fork_rng([]), torch.no_grad(), self._unlogged_passes():
            _, constraints = self._judge(loader.collate_fn(samples))
            count_rows(constraints, MAX_ENTRIES)

    def _run_search(self, search: Callable[..., Any], data: Any, options: dict[str, Any]) -> Any:
        """Call `finish` or `frontier`, with this held-out data or else the trainer's own."""
        self._check_finishing(self.eval_dataset if data is None else data)
        if hasattr(self.optimizer, "eval"):
            self.optimizer.eval()  # A schedule-free optimizer now puts in its averaged weights.
        if self._is_eval_dataset(data):
            held_out = self.get_eval_dataloader()
        else:  # Only `evaluate` knows how to prepare a dataset, as TRL's does by tokenising it.
            self._evaluate_and_log(data)
            held_out = self.callback_handler.eval_dataloader
        options = {"progress": not self.args.disable_tqdm} | options
        with self._unlogged_passes():
            # Finishing can see which layers use activation checkpointing only in training mode.
            self.model.train()
            return search(self.model, self.get_train_dataloader(), held_out, self._judge, **options)
