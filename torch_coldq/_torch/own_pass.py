"""Differentiating, once and alone, the values that have a forward pass of their own.

Where a graph survives only one backward pass, such a value need not share the loss's. Its gradient
is taken at once, and the user's pass only carries it to the weights, as if the loss had the term
⟨gradient, weights⟩. Clipping, loss scaling and DDP then treat it as any other part of the loss.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import LARGEST, to_device, to_host
from .._core.reading import Reading
from . import graph
from .backward import UNREACHED, Gradients, explain, through_fsdp
from .pool import RowGradient
from .ranks import Ranks
from .weights import Weights

_HALF_SCALE, _BACK_OFF = 2.0**10, 2.0**-5  # of a seed in float16, and after it overflows


class Refused(Exception):
    """The graph takes only the user's own backward call. Nothing in it has been freed."""


class OwnPasses:
    def __init__(self) -> None:
        self._tried: set[str] = set()
        self._refused: set[str] = set()
        self._half_scale = _HALF_SCALE

    def find(
        self, readings: dict[str, Reading], loss: Tensor, weights: Weights
    ) -> list[tuple[str, ...]]:
        """The sampled constraints' graphs that are not the loss's, and take a pass of ours."""
        graphs: dict[tuple[str, ...], set[graph.Node]] = {}
        for name, reading in readings.items():
            if reading.spec.sampled:
                nodes = _inner_nodes(reading.value)
                joined = [names for names, theirs in graphs.items() if nodes & theirs]
                graphs[tuple(sorted(sum(joined, (name,))))] = nodes.union(*map(graphs.pop, joined))
        shared = _inner_nodes(loss)
        return [
            names
            for names, nodes in graphs.items()
            if not (
                nodes & shared
                or self._refused & set(names)
                or any(map(graph.needs_backward, nodes))
            )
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
        """One graph's one pass: the row that is wanted of it, if any, and its term's gradient.

        Under FSDP2 both are this rank's shard, of what all the ranks' samples give.
        """
        pool = ranks if ranks.sharded else ranks.alone()
        values = {name: reading.value for name, reading in readings.items()}
        seen, means = {}, {}
        for name, reading in readings.items():
            seen[name], means[name] = pool.sum(
                np.array([reading.weight, factors[name] / pool.count])
            )
        priced = {(name, row) for name in values for row in means[name].nonzero()[0].tolist()}
        due = [(name, row) for name in values for row in wanted[name] if seen[name][row]]
        if not due or not priced <= {due[0]}:
            return {}, self.gradients(values, {n: factors[n] for n in values}, weights, pool)
        name, row = due[0]
        share = pool.count * readings[name].weight[row] / seen[name][row]
        unit = share * (np.arange(len(factors[name])) == row)
        if not (gradients := self.gradients({name: values[name]}, {name: unit}, weights, pool)):
            return {}, ()
        found = RowGradient(weight=float(seen[name][row]), gradient=to_host(collect(gradients)))
        term = [g if g is None else g * float(means[name][row]) for g in gradients]
        return {name: {row: found}}, term

    def gradients(
        self,
        values: dict[str, Tensor],
        factors: dict[str, np.ndarray],
        weights: Weights,
        pool: Ranks,
    ) -> Gradients:
        """Of Σ factor · value. Empty if that overflowed in float16."""
        nodes = list(graph.nodes(list(values.values())))
        custom = [node.name() for node in nodes if graph.is_custom(node)]
        half = torch.float16 in weights.dtypes or any(map(graph.is_half, nodes))
        largest = max(np.abs(factor).max() for factor in factors.values())
        largest = pool.sum(np.array([largest]))[0] if half else largest
        scale = self._half_scale / largest if half and largest else 1.0
        seeds = [to_device((scale * factors[n]).reshape(v.shape), v) for n, v in values.items()]
        # Torch's own functions survive a pass, so the user may have more in store for them.
        first = not self._tried.issuperset(values) and "CompiledFunctionBackward" not in custom
        outputs, keep = list(values.values()), first or not custom
        try:
            if pool.sharded:
                found = through_fsdp(outputs, seeds, weights, pool, keep)
            else:
                found = torch.autograd.grad(outputs, weights.params, seeds, keep, allow_unused=True)
        except Exception as error:
            if "fabric.backward" in str(error):
                self._refused.update(values)
                raise Refused from None
            explain(error, list(values))
        self._tried.update(values)
        if all(gradient is None for gradient in found):
            raise ValueError(UNREACHED.format(min(values)))
        if pool.any(not weights.norms(found).max() < LARGEST):
            if not (half and self._half_scale > 1 / _HALF_SCALE):
                raise ValueError(f"constraint {min(values)!r}: the gradient is not finite")
            self._half_scale *= _BACK_OFF
            return ()
        return found if scale == 1 else [g if g is None else g.float() / scale for g in found]


def _inner_nodes(value: Tensor) -> set[graph.Node]:
    return {node for node in graph.nodes([value]) if node.next_functions}
