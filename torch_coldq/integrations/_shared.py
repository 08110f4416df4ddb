"""What the integrations with Hugging Face and with Lightning both use."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._core.checks import ConstraintWarning, check_confidence
from ..evaluation._findings import Evaluation, Finding, worst_verdict
from ..optimizer._pricing.calibration import CONFIDENCE
from ..optimizer._step.optimizer import RoundOptimizer


def read_confidence(name: str, option: bool | float) -> float | None:
    """The confidence that an option asks for: the default for True, and None for False."""
    if isinstance(option, bool):
        return CONFIDENCE if option else None
    return check_confidence(name, option)


@contextmanager
def replaced(holder: Any, name: str, value: Any) -> Iterator[None]:
    """The attribute has this value within the block."""
    on_instance = name in vars(holder)
    old = getattr(holder, name, None)
    setattr(holder, name, value)
    try:
        yield
    finally:
        if on_instance:
            setattr(holder, name, old)
        else:
            delattr(holder, name)


def warn_of_no_best(
    outcome: str, *, option_holder: str, calibrating: bool, evaluation: Evaluation | None
) -> None:
    """Warn that a run, which was not finished, had no checkpoint within its limits."""
    options = "finish=True" if calibrating else "finish=True or calibrate=True"
    warnings.warn(
        f"no checkpoint was within its limits {outcome}. Give the {option_holder} {options}, or "
        f"train for longer.\n{evaluation}",
        ConstraintWarning,
        stacklevel=3,
    )


def worst_of(evaluations: Iterable[Evaluation]) -> Evaluation:
    """Each entry as it is in the set where it does worst, among those that have samples of it."""
    by_name: dict[str, list[Finding]] = {}
    for evaluation in evaluations:
        for name, finding in evaluation.items():
            by_name.setdefault(name, []).append(finding)
    return Evaluation({name: _worst(name, findings) for name, findings in by_name.items()})


def calibrate(optimizers: Iterable[Any], evaluation: Evaluation, confidence: float) -> None:
    """Calibrate each optimizer with the sampled constraints that it is tracking."""
    for optimizer in optimizers:
        if isinstance(optimizer, RoundOptimizer):
            tracked = {
                name: finding
                for name, finding in evaluation.items()
                if finding.broken is None and optimizer._history.tracked(name) is not None
            }
            if tracked:
                optimizer.calibrate(Evaluation(tracked), confidence=confidence)


def _worst(name: str, findings: Sequence[Finding]) -> Finding:
    if len(findings) == 1:
        return findings[0]
    if len({(finding.value.shape, finding.names) for finding in findings}) > 1:
        raise ValueError(
            f"constraint {name!r} has other entries in one validation set than in another. For "
            "groups, list them all in categories"
        )
    excess = np.array([finding._excess for finding in findings])  # It has a row for each set.
    worst_sets = torch.from_numpy(excess.argmax(0)).view(1, *findings[0].value.shape)
    figures: dict[str, Any] = {
        key: torch.stack([getattr(finding, key) for finding in findings]).gather(0, worst_sets)[0]
        for key in ("value", "error", "lower", "upper")
    }
    verdicts = []
    for entry in range(excess.shape[1]):
        measured = [finding for finding in findings if not np.isnan(finding._values[entry])]
        verdicts.append(worst_verdict(f.verdicts[entry] for f in measured or findings))
    return replace(findings[excess.max(1).argmax()], verdicts=tuple(verdicts), **figures)
