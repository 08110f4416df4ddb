"""The steps of finishing a Lightning module, each done as Lightning's own loops would do it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from lightning.pytorch import callbacks
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.model_helpers import is_overridden

from ..evaluation import Evaluation
from ..finishing import finish
from ._shared import replaced


class _FirstBatches:
    """A loader that ends after `count` batches, and is otherwise the same."""

    def __init__(self, loader: Any, count: int) -> None:
        self._loader = loader
        self._count = count

    def __iter__(self) -> Iterator[Any]:
        return islice(self._loader, self._count)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)


def weight_averagers(trainer: Any) -> list[Any]:
    """The callbacks that put averaged weights in the module for validation, and in checkpoints."""
    averaging = getattr(callbacks, "WeightAveraging", ())  # It is new in Lightning 2.6.
    return [callback for callback in trainer.callbacks if isinstance(callback, averaging)]


def validation_loader(trainer: Any) -> Any:
    """The one validation loader, as far as `limit_val_batches` lets validation read it."""
    if trainer.enable_validation and not trainer.num_val_batches:
        with _validating(trainer) as loop:
            loop.setup_data()
    if len(trainer.num_val_batches) != 1:
        raise ValueError("finishing needs one validation loader: join yours, or give one")
    (loader,) = CombinedLoader(trainer.val_dataloaders).flattened
    (count,) = trainer.num_val_batches
    if count == float("inf"):
        return loader
    return islice(loader, count) if isinstance(loader, Iterator) else _FirstBatches(loader, count)


def wait_for_files(trainer: Any) -> None:
    """Wait for the checkpoints that another thread or another rank may still be writing."""
    trainer.strategy.checkpoint_io.teardown()
    trainer.strategy.barrier()


def load_weights(trainer: Any, module: Any, path: str) -> None:
    wait_for_files(trainer)
    checkpoint = trainer.strategy.load_checkpoint(path, weights_only=False)
    module.on_load_checkpoint(checkpoint)
    trainer.strategy.load_model_state_dict(checkpoint, strict=module.strict_loading)


def finish_module(trainer: Any, module: Any, confidence: float) -> Evaluation:
    """Finish the module on the validation data, then validate it for the loggers."""
    strategy, data = trainer.strategy, trainer.datamodule
    hooks = data if data is not None and is_overridden("on_before_batch_transfer", data) else module

    def judge(batch: Any) -> Any:
        batch = hooks.on_before_batch_transfer(strategy.precision_plugin.convert_input(batch), 0)
        batch = strategy.batch_to_device(batch)
        with strategy.precision_plugin.forward_context():
            return module.constraints(batch)

    training = (batch for batch, _, _ in CombinedLoader(trainer.train_dataloader, "max_size_cycle"))
    held_out = validation_loader(trainer)
    progress = trainer.progress_bar_callback is not None
    with _validating(trainer) as loop:
        # The figures of trial weights are not for the loggers.
        with replaced(module, "log", lambda *_, **__: None):
            evaluation = finish(
                module, training, held_out, judge, confidence=confidence, progress=progress
            )
        for averager in weight_averagers(trainer):
            # Given only a state dict, an averager takes it for its average, and warns of that.
            with warnings.catch_warnings(action="ignore"):
                averager.on_load_checkpoint(trainer, module, {"state_dict": module.state_dict()})
        loop.restarting = False
        loop.run()
    return evaluation


@contextmanager
def _validating(trainer: Any) -> Iterator[Any]:
    """Yield the validation loop. In the block, the trainer tells hooks that it is validating."""
    stage = trainer.state.stage
    trainer.validating = True
    try:
        yield trainer.fit_loop.epoch_loop.val_loop
    finally:
        trainer.state.stage = stage
