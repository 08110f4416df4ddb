"""The warnings about training. Nothing here changes a step.

Each check returns its messages by key. A key names the kind of warning and its constraint, and
`new_warnings` lets each key through once.
"""

from collections.abc import Iterator

from torch import Tensor

from ..._core.indexed import INDEXED
from ..._core.reading import Reading, Spec
from ..._core.source import Source
from ..._core.tables import entry_label
from ..._predictions.logits import PASSIVE
from ..._predictions.stand_in import WIDTH
from ..._torch import graph
from ..._torch.private import softmax_dim, stored_rows
from ..._torch.weights import Weights, checksums
from .._pricing import schedule
from .._pricing.plan import Plan
from .._pricing.row import MAX_INTERVAL
from .._result import Result
from .history import History

Messages = dict[str, str]

# The weights are checked for edits once in this many steps. A check waits for the device twice.
_EDIT_INTERVAL = 16
_EDITS = 3  # This many checks in a row must find an edit. Fewer may be a checkpoint or a swap.
_BURSTS = 3  # This many bursts get a warning. Fewer may be changes of task.
_NOISY_STEPS = 300  # This many steps with a standard error larger than the limit get a warning.
# Logits are suspected of being probabilities once this many, in this many steps, lay in [0, 1].
_SUSPECT_LOGITS, _SUSPECT_STEPS = 3000, 100
# A ready-made rate's stand-in suits scores of a size between these two.
_LEAST_SCALE, _MOST_SCALE = WIDTH / 2, 300 * WIDTH
_ILL_SCALED_STEPS = 200  # A new head's scores start small, and get this many steps to grow.
_SEVERE_CLIPPING = 3.0  # Clipping gets a warning if it makes a gradient this many times shorter.
# With more rows than this taking turns at one backward pass, their gradients get about 100 steps
# old. A model that is larger than the sketch has noisier rows, so it is allowed fewer.
_MOST_ROWS, _MOST_SKETCHED_ROWS = 12, 6
# These autograd nodes treat each logit as a binary decision of its own.
_BINARY_NODES = "BinaryCrossEntropyWithLogits", "Sigmoid", "LogSigmoid", "MultilabelMargin"
_LOSS_DEPTH = 16  # A loss is taken to read its logits within its last 16 operations.


class Monitor:
    """Watches the training loop for mistakes that show only over many calls. It is not saved.

    It tells whether weights have changed from their checksums, which it reads only now and then.
    """

    def __init__(self) -> None:
        self._micro_batches = 0  # They are counted from the last step.
        self._checksums: list[bytes] | None = None
        self._moves_without_step = 0
        self._edits_between_steps = 0
        self._compared_with_loss: set[str] = set()
        # This has the latest size of each rate's ill-scaled scores, and the step when that began.
        self._ill_scaled: dict[str, tuple[float, int]] = {}
        # This has the weights in each constraint's graph that the optimizer does not hold, their
        # first checksums, and the number of steps since.
        self._unheld: dict[str, tuple[list[Tensor], list[bytes], int]] = {}
        self._unheld_messages: Messages = {}

    def see_micro_batch(self, readings: dict[str, Reading], weights: Weights, rounds: int) -> None:
        """The weights are read at a step's 4th micro-batch, its 8th, its 16th and so on."""
        self._micro_batches += 1
        if self._micro_batches >= 4 and _is_power_of_two(self._micro_batches):
            earlier = self._checksums
            self._checksums = checksums(weights.params)
            if self._micro_batches > 4 and self._checksums != earlier:
                self._moves_without_step += 1
        for name, reading in readings.items():
            _, since = self._ill_scaled.pop(name, (0, rounds))
            if reading.scale < _LEAST_SCALE or reading.scale > _MOST_SCALE:
                self._ill_scaled[name] = reading.scale, since
            # Under FSDP2 a graph holds gathered copies of the weights, so it tells nothing.
            if name not in self._unheld and reading.value.requires_grad and weights.mesh is None:
                held = set(weights.params)
                used = graph.parameters(list(graph.nodes([reading.value])))
                unheld = [param for param in used if param not in held and not param.is_meta]
                self._unheld[name] = unheld, checksums(unheld), 0

    def check_micro_batch(self, readings: dict[str, Reading], loss: Tensor | None) -> Messages:
        found: Messages = {}
        for name, reading in readings.items():
            if loss is not None and name not in self._compared_with_loss:
                self._compared_with_loss.add(name)
                found |= _check_class_axis(name, reading.source, loss)
        if self._moves_without_step >= 2:
            found["bypassed"] = (
                "the weights keep moving, but this optimizer's step() has not run since the "
                "constraints were given, so they are not enforced. Call step() on what wrap "
                "returned, and not on the base or by a method of the base's own"
            )
        return found

    def before_move(self, weights: Weights, step: int, has_exact: bool) -> None:
        """Look for edits since the last step. They matter only to exact constraints."""
        from_last_step = self._checksums is not None and self._micro_batches < 4
        if has_exact and step % _EDIT_INTERVAL == 1 and from_last_step:
            edited = checksums(weights.params) != self._checksums
            self._edits_between_steps = self._edits_between_steps + 1 if edited else 0

    def after_move(self, weights: Weights, step: int, has_exact: bool) -> Messages:
        self._micro_batches = self._moves_without_step = 0
        due = has_exact and step % _EDIT_INTERVAL == 0
        self._checksums = checksums(weights.params) if due else None

        for name, (params, first_sums, steps) in self._unheld.items():
            self._unheld[name] = params, first_sums, steps + 1
            # Weights that are left alone do no harm, so they are checked ever more rarely.
            if params and _is_power_of_two(steps + 1):
                held = set(weights.params)
                sums = zip(params, first_sums, checksums(params), strict=True)
                moved = [param for param, old, new in sums if old != new and param not in held]
                if moved:
                    self._unheld[name] = [], [], 0
                    self._unheld_messages[f"unheld:{name}"] = (
                        f"constraint {name!r} depends on weights that this optimizer does not "
                        f"hold, such as one of shape {tuple(moved[0].shape)}, and another "
                        "optimizer is moving them. The limit may be broken while the report shows "
                        "it met. Wrap them together: COLDQOptimizer.wrap([first, second])"
                    )
        return dict(self._unheld_messages)

    def check_constraint(self, history: History, name: str, spec: Spec, result: Result) -> Messages:
        """`history` must have taken in the step that had this `result`."""
        track, found = history.tracks[name], {}
        progress, status = track.progress, track.status
        pushing = any(result.multipliers)
        edited = self._edits_between_steps >= _EDITS

        # These four all explain why a limit is not met, so only the first that applies is given.
        if spec.sampled and progress.long_gaps > 1:
            found[f"rare:{name}"] = (
                f"constraint {name!r} was last given {progress.gap} steps ago. A sampled "
                f"constraint is enforced only if it is given at least every {MAX_INTERVAL} steps: "
                "give it more often, on a smaller batch if it is costly"
            )
        elif spec.sampled and progress.bursts >= _BURSTS:
            found[f"bursts:{name}"] = (
                f"constraint {name!r} is given in bursts, last after a pause of {progress.gap} "
                "steps. Nothing holds it during a pause, so its value drifts beyond its limits. "
                "Give it at even intervals, on a smaller batch if it is costly"
            )
        elif edited and not spec.sampled and any(status["violation"]) and pushing:
            found[f"edited:{name}"] = (
                f"constraint {name!r} is exact, and something changes the weights between steps, "
                "as clamping them does. That undoes the corrections, so the limit may not hold. In "
                "place of a clamp, give the optimizer domain=Box(lower, upper), which they then "
                "respect"
            )
        elif progress.overdue or progress.stalled:
            explanations = (f"{kind}:{name}" for kind in ("unmet", "rare", "bursts", "edited"))
            if history.warned.isdisjoint(explanations):
                found[f"unmet:{name}"] = _explain_unmet(history, name, spec, result)

        rows = track.sampled.rows if track.sampled and spec.sampled and spec.kind != INDEXED else []
        if any(row.order.clumped for row in rows):
            found[f"clumped:{name}"] = (
                f"constraint {name!r} is given batches that are not independent: its figure keeps "
                "jumping from one level to another, or a group is missing for long. So it is held "
                "on recent batches, and may be broken on all the data. Sorted data needs a "
                "shuffle, and a repeated batch needs the constraint only the first time. On a "
                "stream this is to be expected, and a Gate holds a limit on what is served"
            )
        entry = progress.noisy_entry
        if progress.noisy_steps >= _NOISY_STEPS and entry is not None:
            label = entry_label(name, spec.names, entry, spec.size)
            found[f"noisy:{name}"] = (
                f"constraint {label!r} has too few samples "
                f"for its limit: its value is known only to ±{status['error'][entry]:.2g}, so it "
                "may be broken while the report shows it met. If a group is too rare, sample it "
                "more often. Otherwise use larger batches, give it in every step, or loosen the "
                "limit"
            )
        scale, since = self._ill_scaled.get(name, (1, history.rounds))
        if history.rounds - since >= _ILL_SCALED_STEPS and pushing:
            factor = float(f"{3 / scale:.1g}")
            found[f"scale:{name}"] = (
                f"constraint {name!r} has had scores on a scale of about {scale:.2g} for "
                f"{history.rounds - since} steps. Its gradient suits scores of about 1, as logits "
                "are, so the limit may cost needless loss, or not hold. Multiply the scores that "
                f"it is given by about {factor:g}, which changes no prediction"
            )
        if progress.suspect_steps >= _SUSPECT_STEPS and progress.suspect_logits >= _SUSPECT_LOGITS:
            found[f"suspect:{name}"] = (
                f"constraint {name!r} has had only logits between 0 and 1 for "
                f"{progress.suspect_steps} steps. If they are probabilities, it measures the wrong "
                "thing: pass the scores from before the sigmoid or softmax"
            )
        return found


def check_pricing(plan: Plan, weights: Weights, second_pass: bool, clip_ratio: float) -> Messages:
    """Setups that pricing serves badly. Clipping made the gradient `clip_ratio` times shorter."""
    found = {}
    most = _MOST_ROWS if plan.sketch.whole else _MOST_SKETCHED_ROWS
    if not second_pass and len(plan.rows) > most:
        graphs = [*plan.turns.own, set(plan.tracked).difference(*plan.turns.own)]
        rows = max((schedule.places(plan.tracked, names) for names in graphs), key=len)
        if len(rows) > most:
            name, _ = rows[len(rows) // 2]
            found["crowd"] = (
                f"constraint {name!r} is among {len(rows)} rows that take turns at one backward "
                f"pass, and second_pass=False serves {most} at most. The limits may not hold, or "
                "cost far more loss. Combine entries, or allow a second pass"
            )
    if plan.shared.countdown == 1 and any(plan.charged) and _has_sparse_momentum(weights):
        found["sparse"] = (
            "SparseAdam's momentum decays at each visit to a row, not at each step. In a large "
            "table a price then acts for hundreds of steps, and a sampled constraint swings far "
            "past its limits. Give it betas=(0.0, 0.999), or use dense Adam"
        )
    if plan.base.proportional and not plan.idle and clip_ratio >= _SEVERE_CLIPPING:
        found["clipped"] = (
            f"gradient clipping cut a step's gradient to {1 / clip_ratio:.0%}, and with it the "
            "term of a constraint that is given only now and then. Under SGD the limit may then "
            "not hold. Give the constraint more often, or clip less"
        )
    return found


def _has_sparse_momentum(weights: Weights) -> bool:
    """Whether a weight with momentum has a sparse gradient that reaches under half of its rows."""
    blocks = [block for block in weights.blocks if block.group.get("betas", [0])[0]]
    gradients = [param.grad for block in blocks for param in block.params]
    return any(g is not None and g.is_sparse and 2 * stored_rows(g) < len(g) for g in gradients)


def _explain_unmet(history: History, name: str, spec: Spec, result: Result) -> str:
    """The message that a constraint stays beyond its limits, with the likeliest cause."""

    def label(name: str, entry: int) -> str:
        track = history.tracks[name]
        return entry_label(name, track.names, entry, len(track.status["value"]))

    progress = history.tracks[name].progress
    violations = history.tracks[name].status["violation"]
    entry = violations.index(max(violations))
    text = f"constraint {name!r} is {sum(violations):.3g} beyond its limits, and "
    if progress.stalled:
        text += "steps bring it no closer. "
    else:
        text += f"has been far from them for about {progress.far_steps} steps. "
    opponent = result.opponent and result.opponent(entry)
    if opponent:
        return text + (
            f"It is in conflict with another limit: {label(name, entry)!r} and "
            f"{label(*opponent)!r} pull against each other, and may be impossible together. "
            "Loosen one of them"
        )
    if spec.kind == INDEXED:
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
    if spec.kind == "kl" and (progress.first_value or 0) > 1e-6:
        return text + (
            f"The model and the reference differed by {progress.first_value:.3g} before any step. "
            "If they have the same weights, the cause is dropout or BatchNorm in training mode: "
            "turn dropout off, or compute both in evaluation mode"
        )
    return text + (
        "The limit may be impossible, or its gradient may be zero or may not move the measured "
        "figure. Otherwise it needs more steps, or a larger learning rate or gamma"
    )


def _check_class_axis(name: str, source: Source, loss: Tensor) -> Messages:
    """Whether the loss reads the classes in a constraint's logits as the constraint does."""
    if source.node is None or source.axis is None:
        return {}
    consumers = list(_consumers(source.node, loss))
    softmaxes = [node for node in consumers if "Softmax" in node.name()]
    binary = any(node.name().startswith(_BINARY_NODES) for node in consumers)
    direct = [node for node in softmaxes if node.next_functions[0][0] is source.node]
    axes = {softmax_dim(node) % source.ndim for node in direct}
    found = {}
    if source.guessed and binary and not softmaxes:
        found[f"layout:{name}"] = (
            f"constraint {name!r} reads its logits as exclusive classes, but the loss takes "
            "each as a yes or no of its own. For multi-label logits pass multilabel=True, and "
            "otherwise multilabel=False"
        )
    elif axes and source.axis not in axes:
        found[f"layout:{name}"] = (
            f"constraint {name!r} takes the classes along dimension {source.axis} of its logits, "
            f"but the loss takes them along dimension {min(axes)}. Pass dim={min(axes)}"
        )
    return found


def _consumers(logits: graph.Node, loss: Tensor) -> Iterator[graph.Node]:
    """The loss's operations on these logits, or on a rearrangement of them."""
    for consumer in graph.nodes([loss], _LOSS_DEPTH):
        node = consumer.next_functions[0][0] if consumer.next_functions else None
        while node is not None and node is not logits and node.name().startswith(PASSIVE):
            node = node.next_functions[0][0]
        if node is logits:
            yield consumer


def _is_power_of_two(count: int) -> bool:
    return count.bit_count() == 1
