"""Checking that an evaluation is of the constraints in training, before it calibrates them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import check_confidence
from .._findings import Finding
from .._sampled import calibration
from .._sampled.calibration import Seen
from .._sampled.pricing import Pricing
from .._torch.ranks import Ranks
from .history import History


def calibrate(
    evaluation: Any, confidence: float, history: History, pricing: Pricing, ranks: Ranks
) -> list[str]:
    """Store the new calibrations, all or none. Returns the warnings."""
    with ranks.together() as meeting:
        confidence = check_confidence("confidence", confidence)
        if not (
            isinstance(evaluation, Mapping)
            and all(isinstance(finding, Finding) for finding in evaluation.values())
        ):
            raise TypeError(f"calibrate takes what evaluate returns, got {evaluation!r:.60}")
        if not evaluation:
            raise ValueError("the evaluation has no constraint to calibrate")
        seen = {
            name: _seen(name, evaluation[name], history, pricing) for name in sorted(evaluation)
        }
        meeting.claim = (
            confidence,
            [(n, s.value.tolist(), s.error.tolist()) for n, s in seen.items()],
        )
    if not meeting.agreed:
        raise ValueError(
            "the ranks gave calibrate different evaluations. Call evaluate on every rank, which "
            "pools their data"
        )
    history.calibrations, messages = calibration.calibrate(
        history.calibrations, seen, history.rounds, confidence
    )
    return messages


def _seen(name: str, finding: Finding, history: History, pricing: Pricing) -> Seen:
    if (record := history.earlier(name)) is None:
        raise ValueError(
            f"constraint {name!r} is unknown: the steps so far have had {list(history.report())}. "
            "Calibrate after the first step, with the names that training uses"
        )
    if name in history.ledgers or finding.broken is not None:
        raise ValueError(
            f"constraint {name!r} is indexed, so its limits belong to its own samples and cannot "
            "be calibrated on others. Leave it out of the evaluation"
        )
    tracked, evidence = pricing.tracked(name), finding._evidence
    if (
        not any(record.status["error"])
        and tracked is None
        or evidence
        and not evidence.spec.sampled
    ):
        raise ValueError(
            f"constraint {name!r} is exact, and only sampled ones can be calibrated. Leave it out "
            "of the evaluation, or give it sampled=True if it is a mean over data"
        )
    if tracked is None:
        raise ValueError(
            f"constraint {name!r} has not been in a recent step, so its value in training is not "
            "known. Calibrate after a step that has it, or leave it out of the evaluation"
        )
    shape = tuple(finding.value.shape)
    if shape != record.shape or (finding.names and record.names and finding.names != record.names):
        raise ValueError(
            f"constraint {name!r} has other entries in the evaluation than in training: shape "
            f"{shape} and names {finding.names}, against {record.shape} and {record.names}. For "
            "groups, list them all in categories"
        )
    sides = [bool(side.isfinite().any()) for side in (finding.lower, finding.upper)]
    if sides.count(True) == 1 and np.isfinite(record.limits).any(1).tolist() == sides[::-1]:
        raise ValueError(
            f"constraint {name!r} is limited from above in one of training and the evaluation, "
            "and from below in the other. Evaluate the same constraint that training has"
        )
    return Seen(finding, *tracked, record.limits)
