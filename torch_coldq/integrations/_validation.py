"""What the trainers share: judging several validation sets, and calibrating from them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from operator import attrgetter
from typing import Any

import torch

from .._core.checks import check_confidence
from ..evaluation._findings import Evaluation, Finding, worst_verdict
from ..optimizer._pricing.calibration import CONFIDENCE
from ..optimizer._step.optimizer import RoundOptimizer


def confidence_of(name: str, option: bool | float) -> float | None:
    """From a trainer's option, which is a switch or the confidence itself."""
    if isinstance(option, bool):
        return CONFIDENCE if option else None
    return check_confidence(name, option)


def require_private(holder: Any, names: Iterable[str], needs: str) -> None:
    """Raise if another library has dropped one of the private names that an integration uses."""
    for name in names:
        try:
            attrgetter(name)(holder)
        except AttributeError:
            raise ImportError(f"{name} is missing, and the limits rely on it. {needs}") from None


@contextmanager
def replaced(holder: Any, name: str, value: Any) -> Iterator[None]:
    """The attribute has this value within the block."""
    own, old = name in vars(holder), getattr(holder, name, None)
    setattr(holder, name, value)
    try:
        yield
    finally:
        setattr(holder, name, old) if own else delattr(holder, name)


def remedy(holder: str, calibrating: float | None) -> str:
    """For a run that had no checkpoint within its limits, and was not finished."""
    options = "finish=True" if calibrating else "finish=True or calibrate=True"
    return f"Give the {holder} {options}, or train for longer."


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
            pairs = ((n, f) for n, f in evaluation.items() if f.broken is None)
            own = {n: f for n, f in pairs if optimizer._history.tracked(n) is not None}
            if own:
                optimizer.calibrate(Evaluation(own), confidence=confidence)


def _worst(name: str, findings: Sequence[Finding]) -> Finding:
    if len(findings) == 1:
        return findings[0]
    if len({(finding.value.shape, finding.names) for finding in findings}) > 1:
        raise ValueError(
            f"constraint {name!r} has other entries in one validation set than in another. For "
            "groups, list them all in categories"
        )
    keys = "value", "error", "lower", "upper"
    stacks = {key: torch.stack([getattr(f, key) for f in findings]) for key in keys}
    excess = torch.maximum(stacks["lower"] - stacks["value"], stacks["value"] - stacks["upper"])
    excess = excess.nan_to_num(-torch.inf)
    chosen = excess.argmax(0, keepdim=True)
    seen = (~stacks["value"].isnan()).reshape(len(findings), -1).T.tolist()
    verdicts = [
        worst_verdict(
            f.verdicts[n] for f, has in zip(findings, row, strict=True) if has or not any(row)
        )
        for n, row in enumerate(seen)
    ]
    picked: dict[str, Any] = {key: stack.gather(0, chosen)[0] for key, stack in stacks.items()}
    worst = findings[int(excess.reshape(len(findings), -1).amax(1).argmax())]
    return replace(worst, verdicts=tuple(verdicts), **picked)
