"""The optimizer's `calibrate`: checking a held-out evaluation, and storing the new aims."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import SIGNS
from ..._core.checks import check_confidence, new_warnings
from ..._core.records import copied
from ..._core.tables import entry_label
from ..._torch.ranks import Ranks
from ..._torch.weights import Weights
from ...evaluation import _margins
from ...evaluation._findings import Finding
from .._pricing import calibration
from .._pricing.calibration import Calibration, Seen
from .history import History


def calibrate(
    evaluation: Any, confidence: float, history: History, weights: Weights, ranks: Ranks
) -> list[Warning]:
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
        numbers = [(name, s.value.tolist(), s.finding.error.tolist()) for name, s in seen.items()]
        meeting.claim = confidence, numbers
    if not meeting.agreed:
        raise ValueError(
            "the ranks gave calibrate different evaluations. Call evaluate on every rank, which "
            "pools their data"
        )

    sampled = history.sampled
    earlier = {name: sampled[name].calibration for name in seen}
    calibrations, margins = calibration.calibrate(earlier, seen, history.rounds, confidence)
    new = copied(history)
    new.tracks = dict(history.tracks)
    found: dict[str, str] = {}
    for name, latest in calibrations.items():
        new.tracks[name] = replace(new.tracks[name], sampled=sampled[name].calibrated(latest))
        found |= _advice(name, latest, seen[name], margins[name])
    # FSDP2 swaps a model's parameters in and out, so their ids tell nothing there.
    evaluated = getattr(evaluation, "_params", None)
    if evaluated and weights.mesh is None and evaluated.isdisjoint(map(id, weights.params)):
        found["other weights"] = (
            "calibrate was given the evaluation of other weights than this optimizer's. Averaged "
            "weights follow training late, which sets it swinging. Evaluate the model that is "
            "being trained, and call finish on the average at the end"
        )
    due, new.warned = new_warnings(found, history.warned)
    history.commit(new, {})
    return due


def _advice(name: str, latest: Calibration, seen: Seen, margins: np.ndarray) -> dict[str, str]:
    """Warnings by key. `margins` are those that the held-out data's error alone calls for."""
    # A group that training has not seen either needs no held-out samples.
    limits = np.where(np.isnan(seen.value) & np.isnan(seen.tracked), SIGNS * np.inf, seen.limits)
    advice = _margins.advice(name, seen.finding, limits, margins)
    found = {f"{kind}:{name}": text for kind, text in advice}
    if latest.overfits:
        entry = int(np.nanargmax(seen.excess))
        label = entry_label(name, seen.finding.names, entry, len(seen.value))
        found[f"overfits:{name}"] = (
            f"constraint {label!r} is at {seen.tracked[entry]:.3g} in training, but stays at "
            f"{seen.value[entry]:.3g} on held-out data however it is aimed. If the model overfits, "
            "use more training data, more regularisation or fewer steps. If you evaluate averaged "
            "weights, or data of another kind, use finish in place of calibrate"
        )
    return found


def _seen(name: str, finding: Finding, history: History) -> Seen:
    """The constraint on held-out data and in training. Raises unless it can be calibrated."""
    track = history.tracks.get(name)
    if track is None:
        raise ValueError(
            f"constraint {name!r} is unknown: the steps so far have had {list(history.tracks)}. "
            "Calibrate after the first step, with the names that training uses"
        )
    if name in history.ledgers or finding.broken is not None:
        raise ValueError(
            f"constraint {name!r} is indexed, so its limits belong to its own samples and cannot "
            "be calibrated on others. Leave it out of the evaluation"
        )
    tracked, evidence = history.tracked(name), finding._evidence
    trained_as_exact = tracked is None and not any(track.status["error"])
    if trained_as_exact or (evidence and not evidence.spec.sampled):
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
    evaluated_sides = np.isfinite(finding._limits).any(1).tolist()
    trained_sides = np.isfinite(track.limits).any(1).tolist()
    if evaluated_sides.count(True) == 1 and trained_sides == evaluated_sides[::-1]:
        raise ValueError(
            f"constraint {name!r} is limited from above in one of training and the evaluation, "
            "and from below in the other. Evaluate the same constraint that training has"
        )
    return Seen(finding, finding._values, *tracked, track.limits)
