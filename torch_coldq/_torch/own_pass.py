"""With `second_pass=False`, differentiating the values that have a forward pass of their own.

Each graph then gets one backward pass. A value whose graph is not the loss's need not share the
loss's pass, so its term's gradient is taken at once. The user's pass only carries that gradient to
the weights, as if the loss had the term ⟨gradient, weights⟩. Clipping, loss scaling and DDP then
treat it as any other part of the loss.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from .._core.arrays import LARGEST, to_host
from .._core.reading import Reading
from . import graph
from .backward import (
    HALF_SCALES,
    UNREACHED,
    BackwardPasses,
    Gradients,
    explaining_errors,
    has_half,
    largest_factor,
    seeds_from,
)
from .pool import RowGradient
from .ranks import Ranks
from .weights import Weights

_BACK_OFF = 2.0**-5  # An overflow in float16 multiplies the loss scale by this.


class Refused(Exception):
    """The graph takes only the user's own backward call. Nothing in it has been freed."""


class OwnPasses:
    """Finds such graphs and runs their passes, remembering what it learns of each constraint."""

    def __init__(self) -> None:
        self._succeeded: set[str] = set()
        self._refused: set[str] = set()
        self._half_scale = HALF_SCALES[0]

    def find(self, readings: dict[str, Reading], loss: Tensor) -> list[tuple[str, ...]]:
        """The graphs that can have a pass of their own, each as its sampled constraints' names."""
        graphs: dict[tuple[str, ...], set[graph.Node]] = {}
        for name, reading in readings.items():
            if not reading.spec.sampled:
                continue
            # Constraints whose graphs share an operation must share a pass.
            names, nodes = [name], graph.operations([reading.value])
            for others in [others for others, theirs in graphs.items() if nodes & theirs]:
                names += others
                nodes |= graphs.pop(others)
            graphs[tuple(sorted(names))] = nodes
        of_loss = graph.operations([loss])
        return [
            names
            for names, nodes in graphs.items()
            if nodes.isdisjoint(of_loss)
            and self._refused.isdisjoint(names)
            and not any(map(_needs_users_pass, nodes))
        ]

    def run(
        self,
        readings: dict[str, Reading],
        wanted: dict[str, list[int]],
        factors: dict[str, np.ndarray],
        weights: Weights,
        ranks: Ranks,
        collect: Callable[[Gradients], Tensor],
    ) -> tuple[dict[str, dict[int, RowGradient]], Gradients]:
        """Run one graph's one pass.

        The pass gives a wanted row as well as the term if no other row has a price, since the
        term's gradient is then a multiple of that row.

        Returns:
            That row, if any, and the gradient of the term Σ factor · value. Under FSDP2 both are
            this rank's shard of what all the ranks' samples give.
        """
        ranks = ranks if ranks.sharded else ranks.alone()
        passes = BackwardPasses(weights, ranks)
        values = {name: reading.value for name, reading in readings.items()}
        totals, mean_factors = {}, {}
        for name, reading in readings.items():
            own = np.array([reading.weight, factors[name] / ranks.count])
            totals[name], mean_factors[name] = ranks.sum(own)
        priced = {(name, row) for name in values for row in mean_factors[name].nonzero()[0]}
        due = [(name, row) for name in values for row in wanted[name] if totals[name][row]]
        if not due or not priced <= {due[0]}:
            return {}, self._gradients(values, {name: factors[name] for name in values}, passes)

        name, row = due[0]
        share = ranks.count * readings[name].weight[row] / totals[name][row]
        seed = share * (np.arange(len(factors[name])) == row)
        gradients = self._gradients({name: values[name]}, {name: seed}, passes)
        if not gradients:
            return {}, ()
        found = RowGradient(weight=float(totals[name][row]), gradient=to_host(collect(gradients)))
        term = [g if g is None else g * float(mean_factors[name][row]) for g in gradients]
        return {name: {row: found}}, term

    def _gradients(
        self, values: dict[str, Tensor], factors: dict[str, np.ndarray], passes: BackwardPasses
    ) -> Gradients:
        """The gradients of Σ factor · value, or none at all if they overflowed in float16.

        The pass cannot be repeated. As in a GradScaler, an overflow lowers the next one's scale.
        """
        outputs = list(values.values())
        nodes = list(graph.nodes(outputs))
        half, scale = has_half(nodes, passes.weights), 1.0
        if half:
            largest = passes.ranks.sum(np.array([largest_factor(factors)]))[0]
            scale = self._half_scale / largest if largest else 1.0
        seeds = seeds_from(values, factors, scale)

        # A graph of built-in functions is kept, since the user may run another pass through it.
        # Any other is kept only on the first try, which may be refused, and never if torch.compile
        # made it, since that forbids retain_graph.
        custom = [node.name() for node in nodes if graph.is_custom(node)]
        first_try = not self._succeeded.issuperset(values)
        retain_graph = not custom or (first_try and "CompiledFunctionBackward" not in custom)
        with explaining_errors(list(values)):
            try:
                found = passes.gradients(outputs, seeds, retain_graph)
            except Exception as error:
                if "fabric.backward" not in str(error):  # Lightning Fabric insists on that call.
                    raise
                self._refused.update(values)
                raise Refused from None
        self._succeeded.update(values)

        if all(gradient is None for gradient in found):
            raise ValueError(UNREACHED.format(min(values)))
        if passes.ranks.any(not passes.weights.norms(found).max() < LARGEST):
            if not (half and self._half_scale > HALF_SCALES[-1]):
                raise ValueError(f"constraint {min(values)!r}: the gradient is not finite")
            self._half_scale *= _BACK_OFF
            return ()
        return found if scale == 1 else [g if g is None else g.float() / scale for g in found]


def _needs_users_pass(node: graph.Node) -> bool:
    """Whether a pass of the optimizer's would go wrong at this node, without any error."""
    return graph.is_custom(node) and (graph.is_reentrant(node) or graph.is_static_ddp(node))
