"""Checking that an evaluation is of the constraints in training, before it calibrates them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.checks import check_confidence
from ..._core.records import copied
from ..._torch.ranks import Ranks
from ..._torch.weights import Weights
from ...evaluation._findings import Finding
from .._pricing import calibration
from .._pricing.calibration import Seen
from . import diagnose
from .history import History


def calibrate(
    evaluation: Any, confidence: float, history: History, weights: Weights, ranks: Ranks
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
        seen = {name: _seen(name, evaluation[name], history) for name in sorted(evaluation)}
        meeting.claim = (
            confidence,
            [(n, s.value.tolist(), s.error.tolist()) for n, s in seen.items()],
        )
    if not meeting.agreed:
        raise ValueError(
            "the ranks gave calibrate different evaluations. Call evaluate on every rank, which "
            "pools their data"
        )
    sampled, new = history.sampled, copied(history)
    earlier = {name: sampled[name].calibration for name in seen}
    found, needed = calibration.calibrate(earlier, seen, history.rounds, confidence)
    new.tracks, messages = dict(history.tracks), []
    for name, own in found.items():
        new.tracks[name] = replace(new.tracks[name], sampled=sampled[name].calibrated(own))
        messages += diagnose.unheard(
            new, diagnose.of_calibration(name, own, seen[name], needed[name])
        )
    messages += diagnose.unheard(new, diagnose.of_evaluation(evaluation, weights))
    history.become(new, {})
    return messages


def _seen(name: str, finding: Finding, history: History) -> Seen:
    if (track := history.tracks.get(name)) is None:
        raise ValueError(
            f"constraint {name!r} is unknown: the steps so far have had {list(history.tracks)}. "
            "Calibrate after the first step, with the names that training uses"
        )
    if track.ledger or finding.broken is not None:
        raise ValueError(
            f"constraint {name!r} is indexed, so its limits belong to its own samples and cannot "
            "be calibrated on others. Leave it out of the evaluation"
        )
    tracked, evidence = history.tracked(name), finding._evidence
    if not any(track.status["error"]) and tracked is None or evidence and not evidence.spec.sampled:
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
    if shape != track.shape or (finding.names and track.names and finding.names != track.names):
        raise ValueError(
            f"constraint {name!r} has other entries in the evaluation than in training: shape "
            f"{shape} and names {finding.names}, against {track.shape} and {track.names}. For "
            "groups, list them all in categories"
        )
    sides = [bool(side.isfinite().any()) for side in (finding.lower, finding.upper)]
    if sides.count(True) == 1 and np.isfinite(track.limits).any(1).tolist() == sides[::-1]:
        raise ValueError(
            f"constraint {name!r} is limited from above in one of training and the evaluation, "
            "and from below in the other. Evaluate the same constraint that training has"
        )
    return Seen(finding, *tracked, track.limits)
