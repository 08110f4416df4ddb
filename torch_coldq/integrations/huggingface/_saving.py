"""The part of `Constrained` that saves the verdicts with a model, and the anchor in checkpoints."""

from pathlib import Path
from typing import Any

import torch

from ...anchor import Anchor
from .._shared import replaced
from ._evaluating import Evaluating, without_constraints
from ._verdicts import Verdicts, add_to_card, save_verdicts

_ANCHOR_FILE = "anchor.pt"


class Saving(Evaluating):
    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        # The verdicts are written first, since saving the model may push the folder to the hub.
        if self.args.should_save:
            verdicts = self._current_verdicts()
            save_verdicts(Path(output_dir or self.args.output_dir), verdicts)
            if _internal_call and self.args.push_to_hub:  # A checkpoint is pushed from this folder.
                save_verdicts(Path(self.args.output_dir), verdicts)
        super().save_model(output_dir, _internal_call)
        if self._anchor is not None and _internal_call and output_dir:  # This is a checkpoint.
            self._save_anchor(self._anchor, Path(output_dir))

    def create_model_card(self, *arguments: Any, **options: Any) -> None:
        # The trainer's own list of results would not escape the constraints' names.
        history = [without_constraints(entry) for entry in self.state.log_history]
        with replaced(self.state, "log_history", history):
            super().create_model_card(*arguments, **options)
        if self.is_world_process_zero():
            add_to_card(Path(self.args.output_dir), self._current_verdicts())

    def _load_from_checkpoint(self, folder: str, *arguments: Any, **options: Any) -> None:
        super()._load_from_checkpoint(folder, *arguments, **options)
        self._weights_moved = True
        file = Path(folder) / _ANCHOR_FILE
        if file.exists():
            self._anchor = Anchor(self.model)
            self._anchor.load_state_dict(torch.load(file, "cpu", weights_only=True, mmap=True))

    def _current_verdicts(self) -> Verdicts | None:
        """The latest verdicts, unless the weights have changed since."""
        if self._verdicts is not None and self._verdicts.are_of(self.model):
            return self._verdicts
        return None

    def _save_anchor(self, anchor: Anchor, folder: Path) -> None:
        """Every rank must call it, since it gathers sharded copies."""
        copies: dict[str, Any] = anchor.state_dict()
        state = {
            name: (copy.full_tensor() if hasattr(copy, "device_mesh") else copy).cpu()
            for name, copy in copies.items()
        }
        if self.args.should_save:
            folder.mkdir(parents=True, exist_ok=True)  # A sharded model has not been saved yet.
            torch.save(state, folder / _ANCHOR_FILE)
