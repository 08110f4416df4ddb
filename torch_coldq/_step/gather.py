"""Gathering what the optimizer is shown between two steps."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._arrays import to_device, to_host
from .._checks import ConstraintWarning
from .._indexed import Visits
from .._reading import Reading, Spec, read
from .._sampled.one_pass import Team
from .._sampled.pricing import Pricing, Quote
from .._torch import graph
from .._torch.backward import Gradients, Passes
from .._torch.own_pass import OwnPasses, Refused
from .._torch.pool import Mean, RowGradient
from .._torch.protocols import refuse_private_training
from .._torch.ranks import Ranks
from .._torch.replay import full_precision
from .._torch.term import LaterPasses, Receipt, with_term
from .._torch.trial import Trials
from .._torch.weights import Group, Layout, Weights
from ..constraint import _Constraints
from . import admit
from .history import History
from .layouts import mismatch
from .outside import OutsideMoves
from .unheld import UnheldWeights


class Batch(NamedTuple):
    """The micro-batches of one step so far, on this rank."""

    means: dict[str, Mean] = {}
    layout: Layout = []
    quote: Quote | None = None  # the prices of its sampled constraints
    receipts: tuple[Receipt, ...] = ()  # one for each result of `constrain` that holds a term
    term: Tensor | None = None  # the gradient of the terms that no loss carries
    visits: tuple[tuple[str, Visits], ...] = ()  # to the limits of indexed constraints

    def solved(self) -> np.ndarray | None:
        """Which entries are exact, if there are both kinds."""
        exact = [not mean.spec.sampled for mean in self.means.values()]
        if len(set(exact)) < 2:
            return None
        return np.repeat(exact, [mean.spec.size for mean in self.means.values()])


class Added(NamedTuple):
    batch: Batch
    loss: Tensor | None
    readings: dict[str, Reading]
    passes: Passes
    agreed: bool  # every rank gave the same constraints, in the same order


_Seeds = list[tuple[Tensor, Any]]


class _Given(NamedTuple):
    readings: dict[str, Reading]  # this rank's
    specs: dict[str, Spec]  # all the ranks'
    own: list[Team]  # without a second pass: those that have a graph of their own
    agreed: bool
    visits: tuple[tuple[str, Visits], ...]

    def is_own(self, name: str) -> bool:
        return any(name in team for team in self.own)


class _Found(NamedTuple):
    passes: Passes
    rows: dict[str, dict[int, RowGradient]]
    term: Tensor | None = None  # the gradient that no loss will carry
    carried: _Seeds = []  # the weights, with the gradients of terms that had a pass of their own


class Gatherer:
    def __init__(self, history: History, pricing: Pricing, process_group: Any, most: int) -> None:
        self.history, self.pricing = history, pricing
        self.process_group, self.max_constraints = process_group, most
        self.batch = Batch()
        self.unheld, self.outside = UnheldWeights(), OutsideMoves()
        self._told_of_bypass = False
        self._trials, self._own, self._later = Trials(), OwnPasses(), LaterPasses()
        self._compared: set[str] = set()  # with the loss, for how each reads the logits
        self._failed = False
        self._weights: Weights | None = None

    def weights(self, groups: list[Group]) -> Weights:
        if self._weights is None or not self._weights.still_fit(groups):
            self._weights = Weights(groups)
        return self._weights

    def ranks(self, weights: Weights) -> Ranks:
        return Ranks(self.process_group, weights.device, weights.mesh)

    def take(self, constraints: _Constraints, weights: Weights, loss: Tensor | None = None) -> Any:
        """Add a micro-batch: all of it, or on an error none of it. Returns the loss to use."""
        self._later.stop()
        # A backward pass that began and never ended, as when memory ran out, spoilt its step.
        died = any(r.upstream is not None and r.gradient is None for r in self.batch.receipts)
        added = self.add(
            Batch() if self._failed or died else self.batch, constraints, weights, loss
        )
        if loss is not None:
            for name in added.readings.keys() - self._compared:
                self._compared.add(name)
                if message := mismatch(name, added.readings[name].source, loss):
                    warnings.warn(message, ConstraintWarning, stacklevel=4)
        self.outside.gathered(weights)
        if self.outside.bypassed and not self._told_of_bypass:
            self._told_of_bypass = True
            warnings.warn(
                "the weights keep moving, but this optimizer's step() has not run since the "
                "constraints were given, so they are not enforced. Call step() on what wrap "
                "returned, and not on the base or by a method of the base's own",
                ConstraintWarning,
                stacklevel=4,
            )
        self.batch, self._failed = added.batch, False
        return added.loss

    def discard(self) -> None:
        """Forget the constraints given since the last step."""
        self._later.stop()
        self.batch = Batch()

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
            raise
        finally:
            self._later.stop()
        self.batch, self._failed = Batch(), False

    def quoted(self, batch: Batch, weights: Weights) -> Batch:
        """A step without sampled constraints still moves those that are being tracked."""
        if batch.quote is not None or self.pricing.state is None:
            return batch
        quote = self.pricing.quote({}, [], weights, None, self.history.orders)
        return batch._replace(quote=quote, layout=batch.layout or weights.layout)

    def check_layout(self, batch: Batch, weights: Weights) -> None:
        if batch.means and weights.layout != batch.layout:
            self.batch = Batch()
            raise RuntimeError(
                "the trainable parameters changed between observe() or constrain() and step(). "
                "Add, freeze or unfreeze parameters just after a step"
            )

    def add(
        self, batch: Batch, constraints: _Constraints, weights: Weights, loss: Tensor | None
    ) -> Added:
        """`batch` with one more micro-batch. Its term goes into `loss`, if there is one."""
        ranks = self.ranks(weights)
        given = self._read(batch, constraints, weights, ranks, loss)
        quote = self._quote(batch, given, weights)
        wanted = {
            name: quote.wanted[name] if quote and spec.sampled else list(range(spec.rows))
            for name, spec in given.specs.items()
        }
        # Each rank's term is weighted by its own samples. The ranks' gradients are then averaged.
        factors = {
            name: ranks.count * quote.prices[name] * reading.weight
            for name, reading in given.readings.items()
            if quote and reading.spec.sampled and reading.value.requires_grad
        }
        sampled = [name for name, spec in given.specs.items() if spec.sampled]
        owed = loss is None and quote is not None and any(quote.prices[n].any() for n in sampled)
        try:
            found = self._differentiate(given, wanted, factors, owed, Passes(weights, ranks))
        except Refused:  # which is now known, so it is not tried again
            return self.add(batch, constraints, weights, loss)

        means, receipts, term = dict(batch.means), batch.receipts, batch.term
        for name, spec in given.specs.items():
            mean = Mean.of(spec, given.readings.get(name), wanted[name], found.rows.get(name, {}))
            means[name] = means[name].merged(mean) if name in means else mean
        if found.term is not None:
            term = found.term if term is None else found.term.add_(term)
        if loss is not None and sampled and quote:
            loss, receipt = self._priced(loss, given, factors, found.carried, weights, quote)
            receipts += (receipt,)
        self.unheld.look(given.readings, weights)
        batch = Batch(means, weights.layout, quote, receipts, term, batch.visits + given.visits)
        return Added(batch, loss, given.readings, found.passes, given.agreed)

    def _read(
        self,
        batch: Batch,
        constraints: _Constraints,
        weights: Weights,
        ranks: Ranks,
        loss: Tensor | None,
    ) -> _Given:
        in_step, own = {name: mean.spec for name, mean in batch.means.items()}, []
        with ranks.together() as meeting:
            self.check_layout(batch, weights)
            graph.forgive_empty_means(readings := read(constraints))
            readings, visits = admit.reduce_indexed(readings, batch.visits, self.history)
            specs = {name: reading.spec for name, reading in readings.items()}
            admit.check_specs(specs, in_step, self.history, self.max_constraints)
            if readings:
                refuse_private_training(weights.params)
            if not self.pricing.settings.second_pass:
                admit.check_one_pass(readings, loss)
                own = [] if loss is None else self._own.find(readings, loss, weights)
            if ranks.count > 1:
                graphs = [reading.value.requires_grad for reading in readings.values()]
                meeting.claim = [(n, admit.kind(spec)) for n, spec in specs.items()], graphs, own
        if not meeting.agreed:
            specs, own = admit.reconcile(specs, own, ranks)
            admit.check_specs(specs, in_step, self.history, self.max_constraints)
        return _Given(readings, specs, own, meeting.agreed, visits)

    def _quote(self, batch: Batch, given: _Given, weights: Weights) -> Quote | None:
        if not (sampled := {name: spec for name, spec in given.specs.items() if spec.sampled}):
            return batch.quote
        earlier = {name: mean.spec for name, mean in batch.means.items() if mean.spec.sampled}
        orders = self.history.orders
        return self.pricing.quote(earlier | sampled, given.own, weights, batch.quote, orders)

    def _differentiate(
        self,
        given: _Given,
        wanted: dict[str, list[int]],
        factors: dict[str, np.ndarray],
        owed: bool,
        passes: Passes,
    ) -> _Found:
        """Run the passes that are due. With `owed`, no loss will carry the term."""
        (weights, ranks, *_), term, carried = passes, None, _Seeds()
        if not (owed or given.own or any(wanted.values())):
            return _Found(passes, {})
        with ranks.together(), full_precision(weights.device):
            used = {
                name: reading
                for name, reading in given.readings.items()
                if not given.is_own(name) and (wanted[name] or (owed and name in factors))
            }
            passes = self._trials.passes(used, weights, ranks if given.agreed else ranks.alone())
            rows = self._rows(passes, used, wanted)
            if owed:
                values = {name: given.readings[name].value for name in factors}
                term = passes.weighted_sum(values, factors) if values else weights.zeros()
            for team in given.own:
                if own := {name: given.readings[name] for name in team if name in factors}:
                    own_rows, gradients = self._own_pass(own, wanted, factors, weights)
                    rows |= own_rows
                    pairs = zip(weights.params, gradients, strict=False)
                    carried += [pair for pair in pairs if pair[1] is not None]
        return _Found(passes._replace(ranks=ranks), rows, term, carried)

    def _rows(
        self, passes: Passes, readings: dict[str, Reading], wanted: dict[str, list[int]]
    ) -> dict[str, Any]:
        """Exact constraints' rows whole, and sampled ones' on the sketch."""
        exact = {name: reading for name, reading in readings.items() if not reading.spec.sampled}
        rows = passes.rows(exact, wanted, passes.weights.flatten) if exact else {}
        if sampled := {name: r for name, r in readings.items() if name not in exact}:
            sketch = self.pricing.sketch(passes.weights)
            rows |= passes.rows(sampled, wanted, sketch.take, to_host=True)
        return rows

    def _own_pass(
        self,
        readings: dict[str, Reading],
        wanted: dict[str, list[int]],
        factors: dict[str, np.ndarray],
        weights: Weights,
    ) -> tuple[dict[str, Any], Gradients]:
        """One graph's one pass: the row that is wanted of it, if any, and its term's gradient."""
        values = {name: reading.value for name, reading in readings.items()}
        priced = {(name, row) for name in values for row in factors[name].nonzero()[0].tolist()}
        due = [(n, row) for n in values for row in wanted[n] if readings[n].weight[row]]
        if not due or not priced <= {due[0]}:
            return {}, self._own.gradients(values, {n: factors[n] for n in values}, weights)
        name, row = due[0]
        unit = (np.arange(len(factors[name])) == row).astype(float)
        if not (gradients := self._own.gradients({name: values[name]}, {name: unit}, weights)):
            return {}, ()
        sketched = to_host(self.pricing.sketch(weights).take(gradients))
        term = [g if g is None else g * float(factors[name][row]) for g in gradients]
        return {name: {row: RowGradient(float(readings[name].weight[row]), sketched)}}, term

    def _priced(
        self,
        loss: Tensor,
        given: _Given,
        factors: dict[str, np.ndarray],
        carried: _Seeds,
        weights: Weights,
        quote: Quote,
    ) -> tuple[Tensor, Receipt]:
        values = {name: given.readings[name].value for name in factors if not given.is_own(name)}
        seeds = [(v, to_device(factors[name].reshape(v.shape), v)) for name, v in values.items()]
        seeds += carried
        sketch = self.pricing.sketch(weights)
        return with_term(
            loss,
            [tensor for tensor, _ in seeds],
            [seed for _, seed in seeds],
            self.pricing.scaling,
            lambda: sketch.take([param.grad for param in weights.params]),
            lambda finish: self._later.listen(weights.params, finish),
            alone=quote.idle,
        )
