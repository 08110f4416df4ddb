"""Collecting the constraints that the optimizer is given between two steps."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._core.arrays import to_device
from ..._core.checks import new_warnings
from ..._core.deepspeed import refuse_deepspeed
from ..._core.indexed import Visits
from ..._core.reading import Reading, Spec, read
from ..._torch import graph
from ..._torch.backward import BackwardPasses
from ..._torch.modes import full_precision
from ..._torch.own_pass import OwnPasses, Refused
from ..._torch.pool import Mean, RowGradient
from ..._torch.protocols import refuse_private_training
from ..._torch.ranks import Ranks
from ..._torch.replay import Replay
from ..._torch.term import Backward, LaterPasses, LossScale, with_term
from ..._torch.trial import Trials
from ..._torch.weights import Group, WeightLayout, Weights
from ...constraint import Constraints
from .._pricing.plan import Plan
from .._pricing.pricer import Pricer
from .._pricing.schedule import Graph
from .._solving.closure import Closure, precision
from . import admit
from .diagnose import Monitor
from .history import History


class StepInputs(NamedTuple):
    """What one step is given: this rank's micro-batches so far, and after pooling, all ranks'.

    Attributes:
        means: Each constraint's figures and rows, averaged over the micro-batches.
        layout: The trainable parameters when the constraints were given.
        plan: The prices of the sampled constraints.
        backwards: A record of the backward pass of each priced loss that `constrain` returned.
        term_gradient: The gradient of the terms that no loss carries. It is not yet in `.grad`.
        visits: The limits of each indexed constraint that the micro-batches had.
        gradient: The gradient of the loss and the terms on the sketch, unscaled and unclipped.
        scaling: How the user's loop scaled the loss.
        clip_ratio: How many times shorter clipping made the gradient. It is measured only in a step
            with an occasional constraint's term, and is otherwise 1.
    """

    means: dict[str, Mean] = {}
    layout: WeightLayout = []
    plan: Plan | None = None
    backwards: tuple[Backward, ...] = ()
    term_gradient: Tensor | None = None
    visits: tuple[tuple[str, Visits], ...] = ()
    # `check_and_pool` fills in the rest.
    gradient: np.ndarray = np.zeros(0)
    scaling: LossScale = LossScale()
    clip_ratio: float = 1.0

    @property
    def exact(self) -> dict[str, Mean]:
        return {name: mean for name, mean in self.means.items() if not mean.spec.sampled}

    @property
    def sampled(self) -> dict[str, Mean]:
        return {name: mean for name, mean in self.means.items() if mean.spec.sampled}

    def exact_mask(self) -> np.ndarray | None:
        """Which entries are exact, or None unless there are both kinds."""
        exact = [not mean.spec.sampled for mean in self.means.values()]
        if len(set(exact)) < 2:
            return None
        return np.repeat(exact, [mean.spec.size for mean in self.means.values()])


@dataclass
class _MicroBatch:
    """The constraints of one call, while they are being priced and differentiated.

    Attributes:
        readings: The constraints that this rank gave.
        specs: Those that any rank gave.
        own_graphs: With `second_pass=False`, the constraints whose graphs are not the loss's.
        agreed: Whether every rank gave the same constraints, in the same order.
        wanted: The indices of the rows to differentiate.
        factors: Each row's factor in the term.
        rows: The gradients of the wanted rows.
        term_gradient: The term's gradient, if no loss will carry it.
        own_gradients: Pairs of a weight and its gradient from a term in `own_graphs`.
    """

    loss: Tensor | None
    passes: BackwardPasses
    readings: dict[str, Reading]
    specs: dict[str, Spec]
    own_graphs: list[Graph]
    agreed: bool
    visits: tuple[tuple[str, Visits], ...]
    wanted: dict[str, list[int]] = field(default_factory=dict)
    factors: dict[str, np.ndarray] = field(default_factory=dict)
    rows: dict[str, dict[int, RowGradient]] = field(default_factory=dict)
    term_gradient: Tensor | None = None
    own_gradients: list[tuple[Tensor, Any]] = field(default_factory=list)

    def has_own_graph(self, name: str) -> bool:
        return any(name in names for names in self.own_graphs)


class Gatherer:
    """Reads, checks, prices and differentiates each micro-batch, and adds it to `inputs`."""

    def __init__(
        self, history: History, pricer: Pricer, process_group: Any, max_constraints: int
    ) -> None:
        self.inputs = StepInputs()
        self.monitor = Monitor()
        self._history = history
        self._pricer = pricer
        self._process_group = process_group
        self._max_constraints = max_constraints
        self._trials = Trials()
        self._own_passes = OwnPasses()
        self._later_passes = LaterPasses()
        self._step_failed = False
        self._weights: Weights | None = None

    def weights(self, groups: list[Group]) -> Weights:
        if self._weights is None or not self._weights.still_fit(groups):
            refuse_deepspeed(param for group in groups for param in group["params"])
            self._weights = Weights(groups)
        return self._weights

    def ranks(self, weights: Weights) -> Ranks:
        return Ranks(self._process_group, weights.device, weights.mesh)

    def add(self, constraints: Constraints, weights: Weights, loss: Tensor | None = None) -> Any:
        """Add a micro-batch, or on an error nothing. Returns the loss with its term."""
        self._later_passes.stop()
        # A backward pass that began and never ended, as when memory ran out, has spoilt its step.
        spoilt = any(b.upstream is not None and b.gradient is None for b in self.inputs.backwards)
        earlier = StepInputs() if self._step_failed or spoilt else self.inputs
        inputs, micro = self._extended(earlier, constraints, weights, loss)
        found = self.monitor.check_micro_batch(micro.readings, loss)
        due, self._history.warned = new_warnings(found, self._history.warned)
        for warning in due:
            warnings.warn(warning, stacklevel=4)
        self.inputs = inputs
        self._step_failed = False
        return micro.loss

    def discard(self) -> None:
        """Forget the constraints given since the last step."""
        self._later_passes.stop()
        self.inputs = StepInputs()
        self._step_failed = False

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """A block that uses up the inputs.

        If it fails, the inputs from before it are kept for a retry, until more are given.
        """
        before = self.inputs
        try:
            yield
        except BaseException:
            if self.inputs is not before:
                self.inputs = StepInputs()
            self._step_failed = True
            self._later_passes.stop()
            raise
        self.discard()

    def complete(
        self, constraints: Callable[[], Constraints] | None, replay: Replay, weights: Weights
    ) -> tuple[StepInputs, Closure | None]:
        """The step's inputs, including its closure's constraints, and that closure."""
        inputs, closure = self.inputs, None
        if constraints is not None:
            inputs, closure = self._with_closure(constraints, replay, weights)
        # A step without sampled constraints still moves those that are being tracked.
        if inputs.plan is None and self._history.shared is not None:
            plan = self._plan({}, [], weights, None)
            inputs = inputs._replace(plan=plan, layout=inputs.layout or weights.layout)
        return inputs, closure

    def check_layout(self, inputs: StepInputs, weights: Weights) -> None:
        if inputs.means and weights.layout != inputs.layout:
            self.inputs = StepInputs()
            raise RuntimeError(
                "the trainable parameters changed between observe() or constrain() and step(). "
                "Add, freeze or unfreeze parameters just after a step"
            )

    def _with_closure(
        self, constraints: Callable[[], Constraints], replay: Replay, weights: Weights
    ) -> tuple[StepInputs, Closure]:
        ranks = self.ranks(weights)
        with ranks.together():
            given, call_again = replay.first(constraints)
        inputs, micro = self._extended(self.inputs, given, weights, None)
        repeated = self.inputs.means.keys() & micro.readings.keys()
        if repeated:
            raise ValueError(f"constraint {min(repeated)!r} was given to both observe() and step()")
        curved = [n for n, r in micro.readings.items() if r.spec.smooth and not r.spec.sampled]
        if not micro.agreed and any(theirs != curved for theirs in ranks.gather(curved)):
            raise ValueError(
                "every rank's closure must return the same constraints in the same order. Give "
                f"weight=0 to what a rank has not seen; this one has {curved}"
            )
        eps = precision(weights, micro.readings, replay.autocast)
        return inputs, Closure(call_again, curved, eps, micro.passes)

    def _extended(
        self, inputs: StepInputs, constraints: Constraints, weights: Weights, loss: Tensor | None
    ) -> tuple[StepInputs, _MicroBatch]:
        """`inputs` with one more micro-batch, whose term goes into `loss` if there is one."""
        ranks = self.ranks(weights)
        micro = self._read(inputs, constraints, weights, ranks, loss)

        # Price the sampled constraints.
        plan = inputs.plan
        sampled = {name: spec for name, spec in micro.specs.items() if spec.sampled}
        if sampled:
            earlier = {name: mean.spec for name, mean in inputs.sampled.items()}
            plan = self._plan(earlier | sampled, micro.own_graphs, weights, plan)
        for name, spec in micro.specs.items():
            micro.wanted[name] = plan.wanted[name] if plan and spec.sampled else [*range(spec.rows)]
        # Each rank's term is weighted by its own samples. The ranks' gradients are then averaged.
        for name, reading in micro.readings.items():
            if plan and reading.spec.sampled and reading.value.requires_grad:
                micro.factors[name] = ranks.count * plan.prices[name] * reading.weight

        # Run the backward passes that are due.
        term_is_due = False
        if loss is None and plan is not None:
            term_is_due = any(plan.prices[name].any() for name in sampled)
        try:
            if term_is_due or micro.own_graphs or any(micro.wanted.values()):
                self._differentiate(micro, plan, term_is_due)
        except Refused:  # The graph is now known to refuse a pass of ours, and is not tried again.
            return self._extended(inputs, constraints, weights, loss)

        # Add the micro-batch to the earlier ones.
        means = dict(inputs.means)
        for name, spec in micro.specs.items():
            rows = micro.rows.get(name, {})
            mean = Mean.of(spec, micro.readings.get(name), micro.wanted[name], rows)
            means[name] = means[name].merged(mean) if name in means else mean
        term_gradient = inputs.term_gradient
        if term_gradient is None:
            term_gradient = micro.term_gradient
        elif micro.term_gradient is not None:
            term_gradient = micro.term_gradient.add_(term_gradient)
        backwards = inputs.backwards
        if loss is not None and sampled and plan:
            micro.loss, backward = self._priced_loss(loss, micro, plan)
            backwards += (backward,)
            if ranks.count > 1:
                graph.show_to_ddp(micro.loss)
        self.monitor.see_micro_batch(micro.readings, weights, self._history.rounds)
        visits = inputs.visits + micro.visits
        return StepInputs(means, weights.layout, plan, backwards, term_gradient, visits), micro

    def _plan(
        self, given: dict[str, Spec], graphs: list[Graph], weights: Weights, earlier: Plan | None
    ) -> Plan | None:
        history = self._history
        return self._pricer.plan(history.sampled, history.shared, given, graphs, weights, earlier)

    def _read(
        self,
        inputs: StepInputs,
        constraints: Constraints,
        weights: Weights,
        ranks: Ranks,
        loss: Tensor | None,
    ) -> _MicroBatch:
        """Read the constraints, and check them against earlier ones and the other ranks'."""
        history, second_pass = self._history, self._pricer.second_pass
        in_step = {name: mean.spec for name, mean in inputs.means.items()}
        wide = [name for name, sampled in history.sampled.items() if sampled.needs_wide_stand_in]
        own_graphs = []
        with ranks.together() as meeting:
            self.check_layout(inputs, weights)
            readings = read(constraints, wide=wide)
            graph.forgive_empty_means(readings)
            readings, visits = admit.reduce_indexed(readings, inputs.visits, history.ledgers)
            if second_pass:
                readings = admit.mark_priced(readings, history.tracks)
            specs = {name: reading.spec for name, reading in readings.items()}
            admit.check_specs(specs, in_step, history.tracks, self._max_constraints)
            if readings:
                refuse_private_training(weights.params)
            if not second_pass:
                admit.check_one_pass(readings, loss)
                if loss is not None:
                    own_graphs = self._own_passes.find(readings, loss)
            if ranks.count > 1:
                signatures = [(name, admit.signature(spec)) for name, spec in specs.items()]
                has_graph = [reading.value.requires_grad for reading in readings.values()]
                meeting.claim = signatures, has_graph, own_graphs
        if not meeting.agreed:
            specs, own_graphs = admit.reconcile(specs, own_graphs, ranks)
            admit.check_specs(specs, in_step, history.tracks, self._max_constraints)
        passes = BackwardPasses(weights, ranks)
        return _MicroBatch(loss, passes, readings, specs, own_graphs, meeting.agreed, visits)

    def _differentiate(self, micro: _MicroBatch, plan: Plan | None, term_is_due: bool) -> None:
        """Differentiate the wanted rows, and the term if that is due because no loss carries it.

        Exact constraints' rows are kept whole, and sampled ones' only on the sketch.
        """
        weights, ranks = micro.passes.weights, micro.passes.ranks
        wanted, factors = micro.wanted, micro.factors
        with ranks.together(), full_precision(weights.device):
            due = {
                name: reading
                for name, reading in micro.readings.items()
                if (wanted[name] or (term_is_due and name in factors))
                and not micro.has_own_graph(name)
            }
            passes = self._trials.passes(due, weights, ranks if micro.agreed else ranks.alone())
            exact = {name: reading for name, reading in due.items() if not reading.spec.sampled}
            sampled = {name: reading for name, reading in due.items() if reading.spec.sampled}
            if exact:
                micro.rows |= passes.rows(exact, wanted, weights.flatten)
            if plan and sampled:
                micro.rows |= passes.rows(sampled, wanted, plan.sketch.take, to_host=True)
            if term_is_due and factors:
                values = {name: micro.readings[name].value for name in factors}
                micro.term_gradient = passes.weighted_sum(values, factors)
            elif term_is_due:
                micro.term_gradient = weights.zeros()
            for names in micro.own_graphs:
                readings = {name: micro.readings[name] for name in names if name in factors}
                if plan and readings:
                    rows, gradients = self._own_passes.run(
                        readings, wanted, factors, weights, ranks, plan.sketch.take
                    )
                    micro.rows |= rows
                    pairs = zip(weights.params, gradients, strict=False)
                    micro.own_gradients += [(p, grad) for p, grad in pairs if grad is not None]
        micro.passes = passes._replace(ranks=ranks)

    def _priced_loss(self, loss: Tensor, micro: _MicroBatch, plan: Plan) -> tuple[Tensor, Backward]:
        """The loss with the term in its gradient, and the record of its backward pass."""
        params, sketch = micro.passes.weights.params, plan.sketch
        seeds = []
        for name, factors in micro.factors.items():
            if not micro.has_own_graph(name):
                value = micro.readings[name].value
                seeds.append((value, to_device(factors.reshape(value.shape), value)))
        seeds += micro.own_gradients
        return with_term(
            loss,
            [tensor for tensor, _ in seeds],
            [seed for _, seed in seeds],
            self._history.scaling,
            lambda: sketch.take([param.grad for param in params]),
            lambda finish: self._later_passes.listen(params, finish),
            alone=plan.idle,
        )
