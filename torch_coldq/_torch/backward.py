"""The optimizer's own backward passes, which leave the user's graph and `.grad` alone.

A pass's *seed* is its `grad_outputs`. A seed with a single 1 in it gives one row of the Jacobian,
and a seed of prices gives the gradient of Σ price · value.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import LARGEST, fetch, to_device
from .._core.reading import Reading
from . import graph
from .pool import RowGradient
from .ranks import Ranks
from .weights import Weights

Gradients = Sequence[Tensor | None]  # There is one for each parameter.

# These are the loss scales of a pass through float16. The first keeps gradients from underflowing,
# and the others are tried in turn if it overflows. Powers of 2 add no rounding error.
HALF_SCALES = (2.0**10, 1.0, 2.0**-10)
_FEWEST_BATCHED, _MOST_BATCHED = 4, 16  # One batched pass takes this many rows.
_SMALL_MODEL = 1 << 15  # With more weights than this, a batched pass is no faster.

UNREACHED = (
    "constraint {!r}: the value does not depend on any trainable parameter of this optimizer. "
    "Look for detach(), or torch.tensor([...]) in place of torch.stack"
)
ONE_PASS = "Give the optimizer second_pass=False, and the constraints to constrain()"
_IF_ONCE = f"If its graph allows only one backward pass, as offloaded activations do: {ONE_PASS}"
_REMEDIES = {  # Each key is a phrase in one of torch's errors.
    "donated buffer": (
        f"torch.compile allows one backward pass. {ONE_PASS}, or set "
        "torch._functorch.config.donated_buffer = False before compiling"
    ),
    "through the graph a second time": (
        "its graph was already freed. Call constrain() or observe() before backward(), or compute "
        "the value inside the constraints' closure"
    ),
}


class BackwardPasses(NamedTuple):
    """Runs backward passes through one graph. `Trials.passes` finds out the last two fields."""

    weights: Weights
    ranks: Ranks
    half: bool = False  # The graph has float16 in it, so its passes need a loss scale.
    builtin: bool = False  # A pass runs only torch's built-in backward functions.

    def gradients(
        self, values: Sequence[Tensor], seeds: Sequence[Tensor], retain_graph: bool = True
    ) -> Gradients:
        """One pass. Under FSDP2 it gives this rank's shard of the mean over the ranks."""
        if self.ranks.sharded:
            return self._through_fsdp(values, seeds, retain_graph)
        params = self.weights.params
        return torch.autograd.grad(values, params, seeds, retain_graph, allow_unused=True)

    def rows(
        self,
        readings: dict[str, Reading],
        wanted: dict[str, list[int]],
        collect: Callable[[Gradients], Tensor],
        to_host: bool = False,
    ) -> dict[str, dict[int, RowGradient]]:
        """The wanted rows that have samples, each made into a vector by `collect`.

        Under FSDP2 they cover all the ranks' samples. Otherwise they cover this rank's.
        """
        ranks = self.ranks
        found: dict[str, dict[int, RowGradient]] = {name: {} for name in readings}
        failure = ""
        for name, reading in readings.items():
            own = reading.weight.tolist()
            totals = ranks.sum(reading.weight).tolist() if ranks.sharded else own
            # A pass may contain a collective, so a rank also runs those of rows that it lacks.
            run_all = ranks.count > 1 and reading.value.requires_grad
            rows = [row for row in wanted[name] if totals[row] or run_all]
            if not rows:
                continue
            # FSDP2 takes a plain mean over the ranks, so the seeds carry the ranks' weights.
            averaged = ranks.count if ranks.sharded else 1
            shares = {row: own[row] / (totals[row] or 1) * averaged for row in rows}
            seen = [place for place, row in enumerate(rows) if totals[row]]
            attempt = partial(self._scaled_rows, name, reading.value, shares, collect)
            vectors, bad = self._with_loss_scale(attempt, seen, to_host)
            for place in seen:
                found[name][rows[place]] = RowGradient(totals[rows[place]], vectors[place])
            if bad is not None:
                failure = f"constraint {name!r}: the gradient of entry {rows[bad]} is not finite"
        if failure:  # Raising any earlier would leave the other ranks waiting in their passes.
            raise ValueError(failure)
        return found

    def weighted_sum(self, values: dict[str, Tensor], factors: dict[str, np.ndarray]) -> Tensor:
        """The gradient of Σ factor · value, as one vector."""
        unit = 1.0
        if self.half:  # Dividing by this power of 2 brings the largest factor just under 1.
            unit = 2.0 ** math.frexp(largest_factor(factors))[1]

        def attempt(scale: float) -> list[Tensor]:
            seeds = seeds_from(values, factors, scale / unit)
            with explaining_errors(list(values)):
                return [self.weights.flatten(self.gradients(list(values.values()), seeds))]

        (vector,), bad = self._with_loss_scale(attempt, checked=[0], to_host=False)
        if bad is not None:
            raise ValueError(f"{_subject(list(values))}: the gradient is not finite")
        return vector if unit == 1 else vector.mul_(unit)

    def _with_loss_scale(
        self, attempt: Callable[[float], list[Tensor]], checked: list[int], to_host: bool
    ) -> tuple[list[Any], int | None]:
        """Run `attempt(scale)` at falling scales, until the vectors at `checked` are finite.

        Returns:
            The unscaled vectors, and the place of one that is still not finite, if there is one.
        """
        for scale in HALF_SCALES if self.half else (1.0,):
            vectors: list[Any] = attempt(scale)
            if to_host:
                vectors = fetch(vectors)
                norms = [abs(vector).max() for vector in vectors]
            else:
                norms = self.weights.norms(vectors).tolist()
            bad = next((place for place in checked if not norms[place] < LARGEST), None)
            if not (self.half and self.ranks.any(bad is not None)):  # All ranks retry together.
                break
        if scale != 1:
            vectors = [vector / scale for vector in vectors]
        return vectors, bad

    def _scaled_rows(
        self,
        name: str,
        value: Tensor,
        shares: dict[int, float],
        collect: Callable[[Gradients], Tensor],
        scale: float,
    ) -> list[Tensor]:
        """The gradient of scale · share · value[row], for each row in `shares`."""
        one_hot = _one_hot_seeds(value.shape, value.dtype, value.device)
        seeds = []
        for row, share in shares.items():
            # A custom backward function may write over its seed, so it never gets the cached one.
            as_cached = self.builtin and scale * share == 1
            seeds.append(one_hot[row] if as_cached else one_hot[row] * (scale * share))
        vectors = []
        with explaining_errors([name]):
            for start in range(0, len(seeds), _MOST_BATCHED):
                for gradients in self._for_each_seed(value, seeds[start : start + _MOST_BATCHED]):
                    if all(gradient is None for gradient in gradients) and any(shares.values()):
                        raise ValueError(UNREACHED.format(name))
                    vectors.append(collect(gradients))
                    del gradients  # This frees a model's worth of memory before the next pass.
        return vectors

    def _for_each_seed(self, value: Tensor, seeds: list[Tensor]) -> Iterator[Gradients]:
        """Each seed's gradients: from one batched pass where that is faster, or one at a time."""
        if self.builtin and len(seeds) >= _FEWEST_BATCHED and self.weights.size <= _SMALL_MODEL:
            try:
                stacks = torch.autograd.grad(
                    value,
                    self.weights.params,
                    torch.stack(seeds),
                    retain_graph=True,
                    is_grads_batched=True,
                )
                return zip(*stacks, strict=True)
            except RuntimeError:
                pass  # A parameter is unused, or an operation cannot be batched.
        return (self.gradients([value], [seed]) for seed in seeds)

    def _through_fsdp(
        self, values: Sequence[Tensor], seeds: Sequence[Tensor], retain_graph: bool
    ) -> Gradients:
        """One pass under FSDP2, where `autograd.grad` cannot reach the optimizer's parameters.

        Those are shards, and the graph's leaves are whole copies that FSDP2 gathered from them. Its
        hooks put the shards' gradients only in `.grad`, so the user's are set aside meanwhile.
        """
        unsynced = (
            "FSDP2 is holding gradients back, which would mix the loss's with the constraint's. Do "
            "not use set_requires_gradient_sync(False); with accelerate, set sync_each_batch=True"
        )
        params = self.weights.params
        gathered = graph.parameters(list(graph.nodes(values)))
        with self.ranks.together():
            if not gathered:
                raise ValueError(
                    "with FSDP2 the value must come from the model's forward pass, on every rank, "
                    "even where its weight is 0"
                )
            if any(hasattr(leaf, "device_mesh") for leaf in gathered):
                raise ValueError(
                    "with FSDP2 the value must come from the model's outputs, not its weights"
                )
            if any(leaf.grad is not None for leaf in gathered):
                raise ValueError(unsynced)
        with self.weights.gradients_replaced([None] * len(params)):
            torch.autograd.backward(values, seeds, retain_graph=retain_graph)
            gradients = [param.grad for param in params]
        if all(gradient is None for gradient in gradients):
            for leaf in gathered:
                leaf.grad = None
            raise ValueError(unsynced)
        if sum(gradient is not None for gradient in gradients) < len(gathered):
            raise ValueError(
                "with FSDP2 the optimizer must hold every parameter that requires grad"
            )
        return gradients


def has_half(nodes: list[graph.Node], weights: Weights) -> bool:
    """Whether a pass through these nodes to the weights meets float16."""
    return torch.float16 in weights.dtypes or any(map(graph.is_half, nodes))


def largest_factor(factors: dict[str, np.ndarray]) -> float:
    return max(np.abs(factor).max() for factor in factors.values())


def seeds_from(
    values: dict[str, Tensor], factors: dict[str, np.ndarray], scale: float
) -> list[Tensor]:
    """The seeds that give the gradient of scale · Σ factor · value."""
    return [
        to_device((scale * factors[name]).reshape(value.shape), value)
        for name, value in values.items()
    ]


@contextmanager
def explaining_errors(names: list[str]) -> Iterator[None]:
    """A block whose errors keep their type, and say which constraints failed and what to do."""
    try:
        yield
    except Exception as error:
        if type(error) is not RuntimeError:
            error.add_note(f"It happened in a backward pass for {_subject(names)}. {_IF_ONCE}")
            raise
        known = (remedy for phrase, remedy in _REMEDIES.items() if phrase in str(error))
        remedy = next(known, f"{error}\n{_IF_ONCE}")
        raise RuntimeError(f"{_subject(names)} could not be differentiated: {remedy}") from error


def _subject(names: list[str]) -> str:
    return f"constraint {', '.join(map(repr, names[:3]))}" + (" and others" if names[3:] else "")


@lru_cache(maxsize=16)
def _one_hot_seeds(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Sequence[Tensor]:
    """For each element of a value, the seed that picks it out."""
    return torch.eye(shape.numel(), dtype=dtype, device=device).view(-1, *shape).unbind()
