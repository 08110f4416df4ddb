"""Gathering what the optimizer is shown between two steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._arrays import to_device
from .._reading import Reading, Spec, read
from .._sampled.pricing import Pricing, Quote
from .._torch import graph
from .._torch.backward import Passes
from .._torch.pool import Mean
from .._torch.protocols import refuse_private_training
from .._torch.ranks import Ranks
from .._torch.replay import full_precision
from .._torch.term import Receipt, with_term
from .._torch.trial import Trials
from .._torch.weights import Group, Layout, Weights
from ..constraint import _Constraints
from .history import History
from .strays import Strays


class Batch(NamedTuple):
    """The micro-batches of one step so far, on this rank."""

    means: dict[str, Mean] = {}
    layout: Layout = []
    quote: Quote | None = None  # the prices of its sampled constraints
    receipts: tuple[Receipt, ...] = ()  # one for each result of `constrain` that holds a term
    term: Tensor | None = None  # the gradient of the terms that no loss carries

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


class Gatherer:
    def __init__(self, history: History, pricing: Pricing, process_group: Any, most: int) -> None:
        self.history, self.pricing = history, pricing
        self.process_group, self.max_constraints = process_group, most
        self.batch = Batch()
        self.strays = Strays()
        self._trials = Trials()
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
        added = self.add(Batch() if self._failed else self.batch, constraints, weights, loss)
        self.batch, self._failed = added.batch, False
        return added.loss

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
        self.batch, self._failed = Batch(), False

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
        readings, specs, agreed = self._read(batch, constraints, weights, ranks, loss)
        quote, prices = batch.quote, {}
        wanted = {name: list(range(spec.rows)) for name, spec in specs.items() if not spec.sampled}
        if sampled := {name: spec for name, spec in specs.items() if spec.sampled}:
            earlier = {name: mean.spec for name, mean in batch.means.items() if mean.spec.sampled}
            quote = self.pricing.quote(
                earlier | sampled, weights, quote, self.history.stalled(), self.history.calibrations
            )
            prices = {name: quote.prices[name] for name in sampled}
            wanted |= {name: quote.wanted[name] for name in sampled}

        # Each rank's term is weighted by its own samples. The ranks' gradients are then averaged.
        values = {n: r.value for n, r in readings.items() if n in prices and r.value.requires_grad}
        factors = {name: ranks.count * prices[name] * readings[name].weight for name in values}
        owed = loss is None and any(price.any() for price in prices.values())
        passes, rows, term = Passes(weights, ranks), {}, batch.term
        if owed or any(wanted.values()):
            with ranks.together(), full_precision(weights.device):
                used = {n: r for n, r in readings.items() if wanted[n] or (owed and n in values)}
                passes = self._trials.passes(used, weights, ranks if agreed else ranks.alone())
                rows = self._rows(passes, used, wanted)
                if owed:
                    fresh = passes.weighted_sum(values, factors) if values else weights.zeros()
                    term = fresh if term is None else fresh.add_(term)

        means, receipts = dict(batch.means), batch.receipts
        for name, spec in specs.items():
            mean = Mean.of(spec, readings.get(name), wanted[name], rows.get(name, {}))
            means[name] = means[name].merged(mean) if name in means else mean
        if loss is not None and sampled and quote:
            loss, receipt = self._priced(loss, values, factors, weights, bool(quote.spent_on))
            receipts += (receipt,)
        self.strays.look(readings, weights)
        batch = Batch(means, weights.layout, quote, receipts, term)
        return Added(batch, loss, readings, passes._replace(ranks=ranks), agreed)

    def _read(
        self,
        batch: Batch,
        constraints: _Constraints,
        weights: Weights,
        ranks: Ranks,
        loss: Tensor | None,
    ) -> tuple[dict[str, Reading], dict[str, Spec], bool]:
        """This rank's checked constraints, the specs of all the ranks', and whether they agree."""
        with ranks.together() as meeting:
            self.check_layout(batch, weights)
            readings = read(constraints)
            specs = {name: reading.spec for name, reading in readings.items()}
            self._check(specs, batch)
            self._check_graphs(readings, weights, loss)
            if ranks.count > 1:
                meeting.claim = [
                    (n, _kind(specs[n]), r.value.requires_grad) for n, r in readings.items()
                ]
        if not meeting.agreed:
            self._check(specs := _reconcile(specs, ranks), batch)
        graph.forgive_empty_means(readings)
        return readings, specs, meeting.agreed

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

    def _priced(
        self,
        loss: Tensor,
        values: dict[str, Tensor],
        factors: dict[str, np.ndarray],
        weights: Weights,
        alone: bool,
    ) -> tuple[Tensor, Receipt]:
        sketch = self.pricing.sketch(weights)
        return with_term(
            loss,
            list(values.values()),
            [to_device(factors[name].reshape(v.shape), v) for name, v in values.items()],
            self.pricing.scaling,
            lambda: sketch.take([param.grad for param in weights.params]),
            alone,
        )

    def _check(self, specs: dict[str, Spec], batch: Batch) -> None:
        """Raise if the constraints contradict earlier ones, or are too many."""
        known = {name: mean.spec for name, mean in batch.means.items()}
        for name, spec in specs.items():
            earlier = known.setdefault(name, spec)
            for before in (earlier, self.history.earlier(name) or spec):
                if before.shape != spec.shape:
                    raise ValueError(
                        f"constraint {name!r}: its shape changed from {before.shape} to "
                        f"{spec.shape}. Keep the shape and give absent entries weight=0 (for "
                        "groups, list them all in categories), or use a new name"
                    )
                if before.names and spec.names and before.names != spec.names:
                    raise ValueError(
                        f"constraint {name!r}: its entries changed from {before.names} to "
                        f"{spec.names}. For groups, list them all in categories"
                    )
            if (earlier.sampled, earlier.rows) != (spec.sampled, spec.rows):
                raise ValueError(f"constraint {name!r}: its kind changed between micro-batches")
        if (count := sum(spec.size for spec in known.values())) > self.max_constraints:
            raise ValueError(
                f"{count} constraint entries, most of them in "
                f"{max(known, key=lambda name: known[name].size)!r}, exceed max_constraints="
                f"{self.max_constraints}. Each step solves for them all together: combine them, "
                "use a Box for bounds on weights, or raise max_constraints"
            )

    def _check_graphs(
        self, readings: dict[str, Reading], weights: Weights, loss: Tensor | None
    ) -> None:
        if readings:
            refuse_private_training(weights.params)
        if self.pricing.settings.second_pass:
            return
        for name, reading in readings.items():
            if loss is None and reading.spec.sampled:
                raise ValueError(f"constraint {name!r}: second_pass=False needs it in constrain()")
            if (
                loss is not None
                and not reading.spec.sampled
                and graph.overlap([loss], [reading.value])
            ):
                raise ValueError(
                    f"constraint {name!r} is exact and shares the loss's graph, so it needs the "
                    "backward passes that second_pass=False forbids. Give it sampled=True, or a "
                    "forward pass of its own"
                )


def _kind(spec: Spec) -> tuple[object, ...]:
    return spec.shape, spec.rows, spec.limits.tolist(), spec.sampled, spec.smooth, spec.names


def _reconcile(specs: dict[str, Spec], ranks: Ranks) -> dict[str, Spec]:
    """Every rank's constraints. One that a rank lacks was not seen there."""
    if ranks.sharded:
        raise ValueError(
            "with FSDP2 every rank must give the same constraints in the same order, each from "
            "the model's forward pass. Give weight=0 to what a rank has not seen; this one has "
            f"{list(specs)}"
        )
    union: dict[str, Spec] = {}
    for theirs in ranks.gather(specs):
        for name, spec in theirs.items():
            if _kind(union.setdefault(name, spec)) != _kind(spec):
                raise ValueError(
                    f"constraint {name!r}: its shape, limits or kind differ between ranks. Move "
                    "whatever depends on the batch from the limits into the value"
                )
    return union
