"""Saving a model's limits and verdicts beside it, and only beside the weights that earned them."""

import json
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from .._core.arrays import fetch
from .._core.tables import _printable
from .._torch.weights import local
from ..anchor._modes import reshard
from ..evaluation._findings import Evaluation

_FILE, _CARD = "constraints.json", "README.md"
_START, _END = "<!-- limits -->", "<!-- end of limits -->"  # They enclose the card's section.
# What Markdown could take for markup or a link. An underscore inside a word is neither.
_MARKUP = re.compile(r"[][\\`*<>|~&$@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.")
_MOST_LINES = 50  # in the card


@dataclass(frozen=True)
class Subject:
    """An evaluation, with the weights and the data that it is of."""

    evaluation: Evaluation
    weights: bytes
    own: bool  # the data is the trainer's `eval_dataset`
    steered: bool  # it has calibrated, chosen or finished the model

    @staticmethod
    def of(model: Any, evaluation: Evaluation, *, own: bool, steered: bool) -> "Subject":
        return Subject(evaluation=evaluation, weights=_mark(model), own=own, steered=steered)

    def is_of(self, model: Any) -> bool:
        return self.weights == _mark(model)


def same_data(samples: Counter[int], steering: Counter[int]) -> bool:
    """Whether one set of fingerprints is nearly all within the other.

    A set that is much the smaller does not count, since with few features it may be so by chance.
    """
    shared, sizes = (samples & steering).total(), (samples.total(), steering.total())
    return shared > max(0.9 * min(sizes), sizes[1] / 4)


def save_verdicts(folder: Path, model: Any, subject: Subject | None) -> None:
    """Also in a card that was written earlier, as TRL writes one with each checkpoint."""
    if (folder / _CARD).exists() and _START in (folder / _CARD).read_text("utf-8"):
        add_to_card(folder, model, subject)
    if subject is None or not subject.is_of(model):
        (folder / _FILE).unlink(missing_ok=True)  # it would be of an earlier model
        return
    content = {
        "verdict": subject.evaluation.verdict,
        "data": "eval_dataset" if subject.own else "other",
        "data_steered_the_model": subject.steered,
        "constraints": subject.evaluation.to_records(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _FILE).write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", "utf-8")


def add_to_card(folder: Path, model: Any, subject: Subject | None) -> None:
    """Write the section on the limits, in place of any earlier one."""
    if subject is None or not subject.is_of(model):
        text = "This model has limits, but these weights have not been evaluated against them."
    else:
        text = _section(subject)
    before, _, rest = (folder / _CARD).read_text("utf-8").partition(_START)
    section = f"{_START}\n## Limits\n\n{text}\n\n{_END}"
    after = rest.partition(_END)[2] or "\n"
    (folder / _CARD).write_text(f"{before.rstrip()}\n\n{section}{after}", "utf-8")


def _section(subject: Subject) -> str:
    records = subject.evaluation.to_records()
    lines = [
        "| Constraint | Lower limit | Upper limit | Value | Interval | Verdict |",
        "| --- | --- | --- | --- | --- | --- |",
        *map(_line, records[:_MOST_LINES]),
        "",
        f"The verdict on all {len(records)} together" if len(records) > 1 else "The verdict",
    ]
    lines[-1] += f" is: {subject.evaluation.verdict}. The intervals are for 95% confidence."
    if len(records) > _MOST_LINES:
        lines.append(f"These are the first {_MOST_LINES} entries. `{_FILE}` has them all.")
    if subject.steered:
        lines.append("The data also steered the model, so these figures may flatter it.")
    return "\n".join(lines)


def _line(record: dict[str, Any]) -> str:
    def number(key: str) -> str:
        return "" if record[key] is None else f"{record[key]:.4g}"

    name = ": ".join(filter(None, [record["constraint"], record["entry"]]))
    ends = number("interval_low"), number("interval_high")
    cells = [
        _MARKUP.sub(r"\\\g<0>", _printable(name)),
        *map(number, ("lower", "upper", "value")),
        " to ".join(ends) if all(ends) else "",
        record["verdict"],
    ]
    return f"| {' | '.join(cells)} |"


def _mark(model: Any) -> bytes:
    """It changes with the weights. Their version counters would miss a fused optimizer's step."""
    reshard(model)
    with torch.no_grad():
        parts = (local(param) for param in model.parameters() if param.is_floating_point())
        # A softmax's gradient leaves the sum of its layer as it is, so the first number is added.
        sums = [
            torch.cat([part.sum(dtype=torch.float32)[None], part.flatten()[:1].float()])
            for part in parts
            if not part.is_meta
        ]
    return b"".join(total.tobytes() for total in fetch(sums))
