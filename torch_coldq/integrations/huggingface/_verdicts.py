"""Saving a model's limits and verdicts beside it, and only beside the weights that earned them."""

import json
import re
from pathlib import Path
from typing import Any

from ..._core.tables import printable
from ..._torch.modes import reshard
from ..._torch.weights import checksums
from ...evaluation._findings import Evaluation

_FILE, _CARD = "constraints.json", "README.md"
_START, _END = "<!-- limits -->", "<!-- end of limits -->"  # They enclose the card's section.
# This matches what Markdown could take for markup or a link. An underscore in a word is neither.
_MARKUP = re.compile(r"[][\\`*<>|~&$@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.")
_MAX_CARD_ROWS = 50  # The card's table lists at most this many entries.


class Verdicts:
    """An evaluation, with a record of the weights and the data that it is of.

    Attributes:
        on_eval_dataset: Whether the data is the trainer's `eval_dataset`.
        steered: Whether the data has also calibrated, chosen or finished the model.
    """

    def __init__(
        self, model: Any, evaluation: Evaluation, *, on_eval_dataset: bool, steered: bool
    ) -> None:
        self.evaluation = evaluation
        self.on_eval_dataset = on_eval_dataset
        self.steered = steered
        self._weights = _checksum(model)

    def are_of(self, model: Any) -> bool:
        """Whether the model still has the weights that were evaluated."""
        return self._weights == _checksum(model)


def save_verdicts(folder: Path, verdicts: Verdicts | None) -> None:
    """Write the JSON file, or without verdicts, remove that of an earlier model."""
    # TRL writes a card with each checkpoint, so there may be an earlier one to bring up to date.
    if (folder / _CARD).exists() and _START in (folder / _CARD).read_text("utf-8"):
        add_to_card(folder, verdicts)
    if verdicts is None:
        (folder / _FILE).unlink(missing_ok=True)
        return
    content = {
        "verdict": verdicts.evaluation.verdict,
        "data": "eval_dataset" if verdicts.on_eval_dataset else "other",
        "data_steered_the_model": verdicts.steered,
        "constraints": verdicts.evaluation.to_records(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _FILE).write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", "utf-8")


def add_to_card(folder: Path, verdicts: Verdicts | None) -> None:
    """Write the section on the limits, in place of any earlier one."""
    before, _, rest = (folder / _CARD).read_text("utf-8").partition(_START)
    section = f"{_START}\n## Limits\n\n{_card_text(verdicts)}\n\n{_END}"
    after = rest.partition(_END)[2] or "\n"
    (folder / _CARD).write_text(f"{before.rstrip()}\n\n{section}{after}", "utf-8")


def _card_text(verdicts: Verdicts | None) -> str:
    if verdicts is None:
        return "This model has limits, but these weights have not been evaluated against them."
    records = verdicts.evaluation.to_records()
    subject = f"The verdict on all {len(records)} together" if len(records) > 1 else "The verdict"
    lines = [
        "| Constraint | Lower limit | Upper limit | Value | Interval | Verdict |",
        "| --- | --- | --- | --- | --- | --- |",
        *map(_table_row, records[:_MAX_CARD_ROWS]),
        "",
        f"{subject} is: {verdicts.evaluation.verdict}. The intervals are for 95% confidence.",
    ]
    if len(records) > _MAX_CARD_ROWS:
        lines.append(f"These are the first {_MAX_CARD_ROWS} entries. `{_FILE}` has them all.")
    if verdicts.steered:
        lines.append("The data also steered the model, so these figures may flatter it.")
    return "\n".join(lines)


def _table_row(record: dict[str, Any]) -> str:
    def number(key: str) -> str:
        return "" if record[key] is None else f"{record[key]:.4g}"

    name = ": ".join(filter(None, [record["constraint"], record["entry"]]))
    ends = number("interval_low"), number("interval_high")
    cells = [
        _MARKUP.sub(r"\\\g<0>", printable(name)),
        *map(number, ("lower", "upper", "value")),
        " to ".join(ends) if all(ends) else "",
        record["verdict"],
    ]
    return f"| {' | '.join(cells)} |"


def _checksum(model: Any) -> list[bytes]:
    reshard(model)
    return checksums(param for param in model.parameters() if param.is_floating_point())
