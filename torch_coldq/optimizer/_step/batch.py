"""Collecting what the optimizer is shown between two steps."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._core.arrays import to_device
from ..._core.checks import ConstraintWarning
from ..._core.deepspeed import refuse_deepspeed
from ..._core.indexed import Visits
from ..._core.reading import Reading, Spec, read
from ..._torch import graph
from ..._torch.backward import Passes
from ..._torch.own_pass import OwnPasses, Refused
from ..._torch.pool import Mean, RowGradient
from ..._torch.protocols import refuse_private_training
from ..._torch.ranks import Ranks
from ..._torch.replay import full_precision
from ..._torch.term import Backward, LaterPasses, with_term
from ..._torch.trial import Trials
from ..._torch.weights import Group, Layout, Weights
from ...constraint import Constraints
from .._pricing.plan import Plan
from .._pricing.pricer import Pricer
from .._pricing.schedule import Graph
from . import admit
from .diagnose import Monitor
from .history import History


class Batch(NamedTuple):
    """The micro-batches of one step so far, on this rank."""

    means: dict[str, Mean] = {}
    layout: Layout = []
    plan: Plan | None = None  # the prices of its sampled constraints
    backwards: tuple[Backward, ...] = ()  # one for each result of `constrain` that holds a term
    term: Tensor | None = None  # the gradient of the terms that no loss carries
    visits: tuple[tuple[str, Visits], ...] = ()  # to the limits of indexed constraints

    def solved(self) -> np.ndarray | None:
        """Which entries are exact, if there are both kinds."""
        exact = [not mean.spec.sampled for mean in self.means.values()]
        if len(set(exact)) < 2:
            return None
        return np.repeat(exact, [mean.spec.size for mean in self.means.values()])


@dataclass
class MicroBatch:
    """One call's constraints, on their way into the batch."""

    loss: Tensor | None
    passes: Passes
    readings: dict[str, Reading]  # this rank's
    specs: dict[str, Spec]  # all the ranks'
    own: list[Graph]  # without a second pass: those that have a graph of their own
    agreed: bool  # every rank gave the same constraints, in the same order
    visits: tuple[tuple[str, Visits], ...]

    wanted: dict[str, list[int]] = field(default_factory=dict)  # the rows to differentiate
    factors: dict[str, np.ndarray] = field(default_factory=dict)  # of each row in the term
    rows: dict[str, dict[int, RowGradient]] = field(default_factory=dict)
    term: Tensor | None = None  # its gradient, if no loss will carry it
    # The weights, with the gradients of terms that had a pass of their own.
    carried: list[tuple[Tensor, Any]] = field(default_factory=list)

    def is_own(self, name: str) -> bool:
        return any(name in names for names in self.own) if self.own else False


class Gatherer:
    def __init__(self, history: History, pricer: Pricer, process_group: Any, most: int) -> None:
        self.history, self.pricer = history, pricer
        self.process_group, self.max_constraints = process_group, most
        self.batch, self.monitor = Batch(), Monitor()
        self._trials, self._own, self._later = Trials(), OwnPasses(), LaterPasses()
        self._failed = False
        self._weights: Weights | None = None

    def weights(self, groups: list[Group]) -> Weights:
        if self._weights is None or not self._weights.still_fit(groups):
            refuse_deepspeed(param for group in groups for param in group["params"])
            self._weights = Weights(groups)
        return self._weights

    def ranks(self, weights: Weights) -> Ranks:
        return Ranks(self.process_group, weights.device, weights.mesh)

    def take(self, constraints: Constraints, weights: Weights, loss: Tensor | None = None) -> Any:
        """Add a micro-batch: all of it, or on an error none of it. Returns the loss to use."""
        self._later.stop()
        # A backward pass that began and never ended, as when memory ran out, spoilt its step.
        died = any(b.upstream is not None and b.gradient is None for b in self.batch.backwards)
        earlier = Batch() if self._failed or died else self.batch
        batch, added = self.add(earlier, constraints, weights, loss)
        for text in self.history.new_warnings(self.monitor.check_micro_batch(added.readings, loss)):
            warnings.warn(text, ConstraintWarning, stacklevel=4)
        self.batch, self._failed = batch, False
        return added.loss

    def discard(self) -> None:
        """Forget the constraints given since the last step."""
        self._later.stop()
        self.batch, self._failed = Batch(), False

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """A step uses up the batch.

        After a failed one, a batch gathered before it serves a retry, unless more arrives first.
        """
        before = self.batch
        try:
            yield
        except BaseException:
            self.batch, self._failed = before if self.batch is before else Batch(), True
            self._later.stop()
            raise
        self.discard()

    def planned(self, batch: Batch, weights: Weights) -> Batch:
        """A step without sampled constraints still moves those that are being tracked."""
        if batch.plan is not None or self.history.shared is None:
            return batch
        plan = self._plan({}, [], weights, None)
        return batch._replace(plan=plan, layout=batch.layout or weights.layout)

    def check_layout(self, batch: Batch, weights: Weights) -> None:
        if batch.means and weights.layout != batch.layout:
            self.batch = Batch()
            raise RuntimeError(
                "the trainable parameters changed between observe() or constrain() and step(). "
                "Add, freeze or unfreeze parameters just after a step"
            )

    def add(
        self, batch: Batch, constraints: Constraints, weights: Weights, loss: Tensor | None
    ) -> tuple[Batch, MicroBatch]:
        """`batch` with one more micro-batch. Its term goes into `loss`, if there is one."""
        ranks, plan = self.ranks(weights), batch.plan
        micro = self._read(batch, constraints, Passes(weights, ranks), loss)
        if sampled := {name: spec for name, spec in micro.specs.items() if spec.sampled}:
            earlier = {name: mean.spec for name, mean in batch.means.items() if mean.spec.sampled}
            plan = self._plan(earlier | sampled, micro.own, weights, plan)
        for name, spec in micro.specs.items():
            micro.wanted[name] = plan.wanted[name] if plan and spec.sampled else [*range(spec.rows)]
        # Each rank's term is weighted by its own samples. The ranks' gradients are then averaged.
        for name, reading in micro.readings.items():
            if plan and reading.spec.sampled and reading.value.requires_grad:
                micro.factors[name] = ranks.count * plan.prices[name] * reading.weight
        owed = loss is None and plan is not None and any(plan.prices[n].any() for n in sampled)
        try:
            if owed or micro.own or any(micro.wanted.values()):
                self._differentiate(micro, plan, owed)
        except Refused:  # which is now known, so it is not tried again
            return self.add(batch, constraints, weights, loss)

        means, backwards, term = dict(batch.means), batch.backwards, batch.term
        for name, spec in micro.specs.items():
            rows = micro.rows.get(name, {})
            mean = Mean.of(spec, micro.readings.get(name), micro.wanted[name], rows)
            means[name] = means[name].merged(mean) if name in means else mean
        if micro.term is not None:
            term = micro.term if term is None else micro.term.add_(term)
        if loss is not None and sampled and plan:
            micro.loss, backward = self._priced(loss, micro, plan)
            backwards += (backward,)
            if ranks.count > 1:
                graph.show_to_ddp(micro.loss)
        self.monitor.see_micro_batch(micro.readings, weights)
        batch = Batch(
            means=means,
            layout=weights.layout,
            plan=plan,
            backwards=backwards,
            term=term,
            visits=batch.visits + micro.visits,
        )
        return batch, micro

    def _plan(
        self, given: dict[str, Spec], own: list[Graph], weights: Weights, earlier: Plan | None
    ) -> Plan | None:
        history = self.history
        return self.pricer.plan(history.sampled, history.shared, given, own, weights, earlier)

    def _read(
        self, batch: Batch, constraints: Constraints, passes: Passes, loss: Tensor | None
    ) -> MicroBatch:
        weights, ranks, tracks = passes.weights, passes.ranks, self.history.tracks
        in_step, own = {name: mean.spec for name, mean in batch.means.items()}, []
        calibrated = [name for name, one in self.history.sampled.items() if one.calibration]
        with ranks.together() as meeting:
            self.check_layout(batch, weights)
            readings = read(constraints, calibrated=calibrated)
            graph.forgive_empty_means(readings)
            readings, visits = admit.reduce_indexed(readings, batch.visits, self.history.ledgers)
            if self.pricer.second_pass:
                readings = admit.price_exact(readings, tracks)
            specs = {name: reading.spec for name, reading in readings.items()}
            admit.check_specs(specs, in_step, tracks, self.max_constraints)
            if readings:
                refuse_private_training(weights.params)
            if not self.pricer.second_pass:
                admit.check_one_pass(readings, loss)
                own = [] if loss is None else self._own.find(readings, loss, weights)
            if ranks.count > 1:
                graphs = [reading.value.requires_grad for reading in readings.values()]
                meeting.claim = [(n, admit.kind(spec)) for n, spec in specs.items()], graphs, own
        if not meeting.agreed:
            specs, own = admit.reconcile(specs, own, ranks)
            admit.check_specs(specs, in_step, tracks, self.max_constraints)
        return MicroBatch(
            loss=loss,
            passes=passes,
            readings=readings,
            specs=specs,
            own=own,
            agreed=meeting.agreed,
            visits=visits,
        )

    def _differentiate(self, micro: MicroBatch, plan: Plan | None, owed: bool) -> None:
        """Run the passes that are due. With `owed`, no loss will carry the term.

        Exact constraints' rows are kept whole, and sampled ones' on the sketch.
        """
        (weights, ranks, *_), wanted, factors = micro.passes, micro.wanted, micro.factors
        with ranks.together(), full_precision(weights.device):
            used = {
                name: reading
                for name, reading in micro.readings.items()
                if not micro.is_own(name) and (wanted[name] or (owed and name in factors))
            }
            passes = self._trials.passes(used, weights, ranks if micro.agreed else ranks.alone())
            if exact := {name: r for name, r in used.items() if not r.spec.sampled}:
                micro.rows |= passes.rows(exact, wanted, weights.flatten)
            if plan and (sampled := {name: r for name, r in used.items() if name not in exact}):
                micro.rows |= passes.rows(sampled, wanted, plan.sketch.take, to_host=True)
            if owed:
                values = {name: micro.readings[name].value for name in factors}
                micro.term = passes.weighted_sum(values, factors) if values else weights.zeros()
            for names in micro.own:
                if plan and (own := {n: micro.readings[n] for n in names if n in factors}):
                    rows, gradients = self._own.run(
                        own, wanted, factors, weights, ranks, plan.sketch.take
                    )
                    pairs = zip(weights.params, gradients, strict=False)
                    micro.rows |= rows
                    micro.carried += [pair for pair in pairs if pair[1] is not None]
        micro.passes = passes._replace(ranks=ranks)

    def _priced(self, loss: Tensor, micro: MicroBatch, plan: Plan) -> tuple[Tensor, Backward]:
        params, sketch = micro.passes.weights.params, plan.sketch
        values = {n: micro.readings[n].value for n in micro.factors if not micro.is_own(n)}
        seeds = [(v, to_device(micro.factors[n].reshape(v.shape), v)) for n, v in values.items()]
        seeds += micro.carried
        return with_term(
            loss,
            [tensor for tensor, _ in seeds],
            [seed for _, seed in seeds],
            self.history.scaling,
            lambda: sketch.take([param.grad for param in params]),
            lambda finish: self._later.listen(params, finish),
            alone=plan.idle,
        )
