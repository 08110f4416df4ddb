"""Every warning about training. They only read, and `History.warned` has each given once.

Each function yields the warnings whose cause it finds, with a key for their kind and constraint.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ..._core.arrays import SIGNS
from ..._core.indexed import KIND
from ..._core.reading import Spec
from ..._core.tables import _label
from ..._torch.weights import Weights
from ...evaluation import _margins
from ...report import _Result
from .._pricing import schedule
from .._pricing.calibration import Calibration, Seen
from .._pricing.plan import Plan
from .._pricing.row import RAREST
from .history import History
from .layouts import MULTILABEL
from .watch import Watch

Found = Iterator[tuple[str, str]]

_NOISY = 300  # steps in which the error is larger than the limit, less those in which it is not
_BURSTS = 3  # one or two may be a change of task
_SUSPECT = 100, 3000  # steps in a row whose logits could be probabilities, and those logits
_ILL_SCALED = 200  # A new head's scores start small, and get this many steps to grow.
_SEVERE = 3.0  # how many times shorter clipping must make a gradient
# Rows for one graph, beyond which a gradient is about a hundred steps old. A model that exceeds the
# sketch has noisier rows.
_MOST_ROWS = {True: 12, False: 6}


def unheard(history: History, found: Iterable[tuple[str, str]]) -> list[str]:
    """The warnings that have not been given yet, which now count as given."""
    fresh = {key: text for key, text in found if key not in history.warned}
    if fresh:
        history.warned = history.warned.union(fresh)
    return list(fresh.values())


def of_micro_batch(layouts: dict[str, tuple[int | None, int]], watch: Watch) -> Found:
    """`layouts` has the constraints that take their classes along another axis than the loss."""
    for name, (ours, theirs) in layouts.items():
        if theirs == MULTILABEL:
            yield f"layout:{name}", (
                f"constraint {name!r} reads its logits as exclusive classes, but the loss takes "
                "each as a yes or no of its own. For multi-label logits pass multilabel=True, and "
                "otherwise multilabel=False"
            )  # fmt: skip
        else:
            yield f"layout:{name}", (
                f"constraint {name!r} takes the classes along dimension {ours} of its logits, "
                f"but the loss takes them along dimension {theirs}. Pass dim={theirs}"
            )  # fmt: skip
    if watch.bypassed:
        yield "bypassed", (
            "the weights keep moving, but this optimizer's step() has not run since the "
            "constraints were given, so they are not enforced. Call step() on what wrap "
            "returned, and not on the base or by a method of the base's own"
        )  # fmt: skip


def of_weights(watch: Watch, euclidean: str) -> Found:
    """`euclidean` names the base, if exact constraints were solved without knowing its metric."""
    if euclidean:
        yield "metric", (
            f"under {euclidean}, exact constraints and domains are enforced by Euclidean "
            "corrections, and training may not settle at the constrained optimum. Wrap a single "
            "SGD, Adam, AdamW, RMSprop or Adagrad, with parameter groups if their settings differ"
        )  # fmt: skip
    for name, shape in watch.unheld.items():
        yield f"unheld:{name}", (
            f"constraint {name!r} depends on weights that this optimizer does not hold, such as "
            f"one of shape {shape}, and another optimizer is moving them. The limit may be broken "
            "while the report shows it met. Wrap them together: "
            "COLDQOptimizer.wrap([first, second])"
        )  # fmt: skip


def of_plan(plan: Plan, weights: Weights, second_pass: bool, cut: float) -> Found:
    """Setups that pricing serves badly. Clipping made the gradient `cut` times shorter."""
    if not second_pass and len(plan.rows) > (most := _MOST_ROWS[plan.sketch.whole]):
        graphs = [*plan.turns.own, set(plan.tracked).difference(*plan.turns.own)]
        crowd = max((schedule.places(plan.tracked, names) for names in graphs), key=len)
        if len(crowd) > most:
            yield "crowd", (
                f"constraint {crowd[len(crowd) // 2][0]!r} is among {len(crowd)} rows that take "
                f"turns at one backward pass, and second_pass=False serves {most} at most. The "
                "limits may not hold, or cost far more loss. Combine entries, or allow a second "
                "pass"
            )  # fmt: skip
    if plan.shared.countdown == 1 and any(plan.charged) and _has_sparse_momentum(weights):
        yield "sparse", (
            "SparseAdam's momentum decays at each visit to a row, not at each step. In a large "
            "table a price then acts for hundreds of steps, and a sampled constraint swings far "
            "past its limits. Give it betas=(0.0, 0.999), or use dense Adam"
        )  # fmt: skip
    if plan.base.proportional and not plan.idle and cut >= _SEVERE:
        yield "clipped", (
            f"gradient clipping cut a step's gradient to {1 / cut:.0%}, and with it the term of a "
            "constraint that is given only now and then. Under SGD the limit may then not hold. "
            "Give the constraint more often, or clip less"
        )  # fmt: skip


def _has_sparse_momentum(weights: Weights) -> bool:
    moving = [block for block in weights.blocks if block.group.get("betas", [0])[0]]
    gradients = [param.grad for block in moving for param in block.params]
    return any(g is not None and g.is_sparse and 2 * g._nnz() < len(g) for g in gradients)


def of_constraint(history: History, name: str, spec: Spec, result: _Result, watch: Watch) -> Found:
    """Once the `history` has taken in the step."""
    track = history.tracks[name]
    progress, status = track.progress, track.status
    if spec.sampled and progress.long_gaps > 1:
        yield f"rare:{name}", (
            f"constraint {name!r} was last given {progress.gap} steps ago. A sampled constraint is "
            f"enforced only if it is given at least every {RAREST} steps: give it more often, on a "
            "smaller batch if it is costly"
        )  # fmt: skip
    elif spec.sampled and progress.bursts >= _BURSTS:
        yield f"bursts:{name}", (
            f"constraint {name!r} is given in bursts, last after a pause of {progress.gap} steps. "
            "Nothing holds it during a pause, so its value drifts beyond its limits. Give it at "
            "even intervals, on a smaller batch if it is costly"
        )  # fmt: skip
    elif watch.edited and not spec.sampled and any(status["violation"]) and any(result.multipliers):
        yield f"edited:{name}", (
            f"constraint {name!r} is exact, and something changes the weights between steps, as "
            "clamping them does. That undoes the corrections, so the limit may not hold. In place "
            "of a clamp, give the optimizer domain=Box(lower, upper), which they then respect"
        )  # fmt: skip
    elif progress.overdue or progress.stalled:
        if history.warned.isdisjoint(f"{k}:{name}" for k in ("unmet", "rare", "bursts", "edited")):
            yield f"unmet:{name}", _unmet(history, name, spec, result)
    rows = track.sampled.rows if track.sampled and spec.sampled and spec.kind != KIND else []
    if any(row.order.clumped for row in rows):
        yield f"clumped:{name}", (
            f"constraint {name!r} is given batches that are not independent: its figure keeps "
            "jumping from one level to another, or a group is missing for long. So it is held on "
            "recent batches, and may be broken on all the data. Sorted data needs a shuffle, and "
            "a repeated batch needs the constraint only the first time. On a stream this is to be "
            "expected, and a Gate holds a limit on what is served"
        )  # fmt: skip
    if progress.noisy >= _NOISY and (entry := progress.noisy_entry) is not None:
        yield f"noisy:{name}", (
            f"constraint {_label(name, spec.names, entry, spec.size)!r} has too few samples for "
            f"its limit: its value is known only to ±{status['error'][entry]:.2g}, so it may be "
            "broken while the report shows it met. If a group is too rare, sample it more often. "
            "Otherwise use larger batches, give it in every step, or loosen the limit"
        )  # fmt: skip
    scale, since = watch.ill_scaled.get(name, (1, history.rounds))
    if history.rounds - since >= _ILL_SCALED and any(result.multipliers):
        yield f"scale:{name}", (
            f"constraint {name!r} has had scores on a scale of about {scale:.2g} for "
            f"{history.rounds - since} steps. Its gradient suits scores of about 1, as logits are, "
            "so the limit may cost needless loss, or not hold. Multiply the scores that it is "
            f"given by about {float(f'{3 / scale:.1g}'):g}, which changes no prediction"
        )  # fmt: skip
    if progress.suspect >= _SUSPECT[0] and progress.suspects >= _SUSPECT[1]:
        yield f"suspect:{name}", (
            f"constraint {name!r} has had only logits between 0 and 1 for {progress.suspect} "
            "steps. If they are probabilities, it measures the wrong thing: pass the scores from "
            "before the sigmoid or softmax"
        )  # fmt: skip


def _unmet(history: History, name: str, spec: Spec, result: _Result) -> str:
    """That a constraint stays beyond its limits, and the likeliest cause."""

    def label(name: str, entry: int) -> str:
        track = history.tracks[name]
        return _label(name, track.names, entry, len(track.status["value"]))

    progress, violations = history.tracks[name].progress, history.tracks[name].status["violation"]
    entry = violations.index(max(violations))
    text = f"constraint {name!r} is {sum(violations):.3g} beyond its limits, and "
    if progress.stalled:
        text += "steps bring it no closer. "
    else:
        text += f"has been far from them for about {progress.late} steps. "
    if other := result.opponent and result.opponent(entry):
        return text + (
            f"It is in conflict with another limit: {label(name, entry)!r} and {label(*other)!r} "
            "pull against each other, and may be impossible together. Loosen one of them"
        )
    if spec.kind == KIND:
        return text + (
            "That is the mean over its limits, some of which may be impossible. See "
            "optimizer.costliest(), and loosen those or train for longer"
        )
    if spec.mix and spec.mix.is_ratio and not result.values[entry]:
        return text + (
            "It is a ratio, and hardly anything is flagged, so it counts as 0. Add a floor on "
            "recall, or use larger batches"
        )
    if spec.sampled and progress.gap > 1:
        return text + (
            f"It is given only every {progress.gap} steps, so it is enforced slowly. Give it more "
            "often, on a smaller batch if it is costly. If that does not help, the limit may be "
            "impossible"
        )
    if spec.kind == "kl" and (progress.first or 0) > 1e-6:
        return text + (
            f"The model and the reference differed by {progress.first:.3g} before any step. If "
            "they have the same weights, the cause is dropout or BatchNorm in training mode: turn "
            "dropout off, or compute both in evaluation mode"
        )
    return text + (
        "The limit may be impossible, or its gradient may be zero or may not move the measured "
        "figure. Otherwise it needs more steps, or a larger learning rate or gamma"
    )


def of_evaluation(evaluation: object, weights: Weights) -> Found:
    """FSDP2 swaps a model's parameters in and out, so there nothing can be told."""
    evaluated = getattr(evaluation, "_params", None)
    if evaluated and weights.mesh is None and evaluated.isdisjoint(map(id, weights.params)):
        yield "other weights", (
            "calibrate was given the evaluation of other weights than this optimizer's. Averaged "
            "weights follow training late, which sets it swinging. Evaluate the model that is "
            "being trained, and call finish on the average at the end"
        )  # fmt: skip


def of_calibration(name: str, calibration: Calibration, seen: Seen, needed: np.ndarray) -> Found:
    """`needed` is the margin that the held-out data's error alone calls for."""
    # A group that training has not seen either needs no held-out samples.
    limits = np.where(np.isnan(seen.value) & np.isnan(seen.tracked), SIGNS * np.inf, seen.limits)
    for kind, text in _margins.advice(name, seen.finding, limits, needed):
        yield f"{kind}:{name}", text
    if calibration.overfits:
        entry = int(np.nanargmax(seen.excess))
        label = _label(name, seen.finding.names, entry, len(seen.value))
        yield f"overfits:{name}", (
            f"constraint {label!r} is at {seen.tracked[entry]:.3g} in training, but stays at "
            f"{seen.value[entry]:.3g} on held-out data however it is aimed. If the model overfits, "
            "use more training data, more regularisation or fewer steps. If you evaluate averaged "
            "weights, or data of another kind, use finish in place of calibrate"
        )  # fmt: skip
