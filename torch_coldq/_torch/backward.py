"""The optimizer's own backward passes, which leave the user's graph and gradients alone."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import LARGEST, fetch, to_device
from .._core.reading import Reading
from . import graph
from .pool import RowGradient
from .ranks import Ranks
from .weights import Weights

Gradients = Sequence[Tensor | None]  # one for each parameter

# Factors on a seed in float16, exact in binary. The first keeps gradients from underflowing, and
# the others are tried if it overflows.
_HALF_SCALES = (2.0**10, 1.0, 2.0**-10)
_BATCH = 16  # rows in one batched pass
_SMALL = 1 << 15  # weights, beyond which a batched pass is no faster

ONE_PASS = "Give the optimizer second_pass=False, and the constraints to constrain()"
_IF_ONCE = f"If its graph allows only one backward pass, as offloaded activations do: {ONE_PASS}"
_REMEDIES = {
    "donated buffer": (
        f"torch.compile allows one backward pass. {ONE_PASS}, or set "
        "torch._functorch.config.donated_buffer = False before compiling"
    ),
    "through the graph a second time": (
        "its graph was already freed. Call constrain() or observe() before backward(), or compute "
        "the value inside the constraints' closure"
    ),
}


class Passes(NamedTuple):
    """Backward passes through a graph that `trial` has vouched for."""

    weights: Weights
    ranks: Ranks
    half: bool = False  # the graph has float16 in it
    plain: bool = False  # only torch's own backward functions run: others may not take a batch

    def gradients(self, values: Sequence[Tensor], seeds: Sequence[Tensor]) -> Gradients:
        """One pass. Under FSDP2 it gives this rank's shard of the mean over the ranks."""
        if self.ranks.sharded:
            return through_fsdp(values, seeds, self.weights, self.ranks)
        params = self.weights.params
        return torch.autograd.grad(values, params, seeds, retain_graph=True, allow_unused=True)

    def rows(
        self,
        readings: dict[str, Reading],
        wanted: dict[str, list[int]],
        collect: Callable[[Gradients], Tensor],
        to_host: bool = False,
    ) -> dict[str, dict[int, RowGradient]]:
        """The wanted rows that were seen, each made into a vector by `collect`.

        Under FSDP2 they cover all the ranks' samples. Otherwise they cover this rank's.
        """
        ranks, found, failure = self.ranks, dict[str, dict[int, RowGradient]](), ""
        for name, reading in readings.items():
            own = reading.weight.tolist()
            totals = ranks.sum(reading.weight).tolist() if ranks.sharded else own
            # A backward pass may hold a collective, so a rank runs even those it has no use for.
            everywhere = ranks.count > 1 and reading.value.requires_grad
            # FSDP2 averages over the ranks, so each seeds its pass with its relative weight.
            shares = {
                n: own[n] / (totals[n] or 1) * (ranks.count if ranks.sharded else 1)
                for n in wanted[name]
                if totals[n] or everywhere
            }
            seen = [place for place, n in enumerate(shares) if totals[n]]
            attempt = partial(self._each, name, reading.value, shares, collect)
            vectors, bad = self._finite(attempt, seen, to_host) if shares else ([], None)
            found[name] = {
                n: RowGradient(totals[n], v)
                for n, v in zip(shares, vectors, strict=True)
                if totals[n]
            }
            if bad is not None:
                failure = (
                    f"constraint {name!r}: the gradient of entry {list(shares)[bad]} is not finite"
                )
        if failure:  # only now, when the other ranks' passes no longer wait for this one's
            raise ValueError(failure)
        return found

    def weighted_sum(self, values: dict[str, Tensor], factors: dict[str, np.ndarray]) -> Tensor:
        """The gradient of Σ factor · value, as one vector."""
        unit = max(np.abs(factor).max() for factor in factors.values()) if self.half else 0
        unit = 2.0 ** math.frexp(unit)[1]

        def attempt(scale: float) -> list[Tensor]:
            seeds = [
                to_device((factors[n] * (scale / unit)).reshape(v.shape), v)
                for n, v in values.items()
            ]
            try:
                return [self.weights.flatten(self.gradients(list(values.values()), seeds))]
            except Exception as error:
                explain(error, list(values))

        (vector,), bad = self._finite(attempt, [0], False)
        if bad is not None:
            raise ValueError(f"{_subject(list(values))}: the gradient is not finite")
        return vector if unit == 1 else vector.mul_(unit)

    def _each(
        self,
        name: str,
        value: Tensor,
        shares: dict[int, float],
        collect: Callable[[Gradients], Tensor],
        scale: float,
    ) -> list[Tensor]:
        """The gradient of scale · share · value[n], for each row n in `shares`."""
        units, vectors = _units(value.shape, value.dtype, value.device), []
        factors = {n: scale * share for n, share in shares.items()}
        # Only a copy is safe with a custom backward function, which may write over its seed.
        seeds = [units[n] if f == 1 and self.plain else units[n] * f for n, f in factors.items()]
        try:
            for start in range(0, len(seeds), _BATCH):
                some = seeds[start : start + _BATCH]
                for gradients in self._batched(value, some) or (
                    self.gradients([value], [s]) for s in some
                ):
                    if all(gradient is None for gradient in gradients) and any(shares.values()):
                        raise ValueError(UNREACHED.format(name))
                    vectors.append(collect(gradients))
                    del gradients  # or the next pass would make a second copy of the weights
        except Exception as error:
            explain(error, [name])
        return vectors

    def _batched(self, value: Tensor, seeds: list[Tensor]) -> list[Gradients] | None:
        """Several rows of a small model in one pass, which is faster."""
        if len(seeds) < 4 or self.weights.size > _SMALL or not self.plain:
            return None
        try:
            stacks = torch.autograd.grad(
                value, self.weights.params, torch.stack(seeds), True, is_grads_batched=True
            )
        except RuntimeError:  # an unused parameter, or an operation that cannot be batched
            return None
        return list(zip(*stacks, strict=True))

    def _finite(
        self, attempt: Callable[[float], list[Tensor]], checked: list[int], to_host: bool
    ) -> tuple[list[Any], int | None]:
        """`attempt`'s vectors at the first scale that leaves the checked ones finite.

        Also returns the place of one that is not, if there is no such scale.
        """
        for scale in _HALF_SCALES if self.half else (1.0,):
            vectors: list[Any] = attempt(scale)
            if to_host:
                vectors = fetch(vectors)
                norms = [abs(vector).max() for vector in vectors]
            else:
                norms = self.weights.norms(vectors).tolist()
            bad = next((place for place in checked if not norms[place] < LARGEST), None)
            if not (self.half and self.ranks.any(bad is not None)):
                break
        return vectors if scale == 1 else [vector / scale for vector in vectors], bad


@lru_cache(maxsize=16)
def _units(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Sequence[Tensor]:
    """A seed for each entry of a value."""
    return torch.eye(shape.numel(), dtype=dtype, device=device).view(-1, *shape).unbind()


UNREACHED = (
    "constraint {!r}: the value does not depend on any trainable parameter of this optimizer. "
    "Look for detach(), or torch.tensor([...]) in place of torch.stack"
)


def _subject(names: list[str]) -> str:
    return f"constraint {', '.join(map(repr, names[:3]))}" + (" and others" if names[3:] else "")


def explain(error: Exception, names: list[str]) -> NoReturn:
    """Raise it again, saying which constraint's pass failed and what to do. It keeps its type."""
    if type(error) is not RuntimeError:
        error.add_note(f"It happened in a backward pass for {_subject(names)}. {_IF_ONCE}")
        raise error
    known = (remedy for sign, remedy in _REMEDIES.items() if sign in str(error))
    remedy = next(known, f"{error}\n{_IF_ONCE}")
    raise RuntimeError(f"{_subject(names)} could not be differentiated: {remedy}") from error


def through_fsdp(
    values: Sequence[Tensor],
    seeds: Sequence[Tensor],
    weights: Weights,
    ranks: Ranks,
    keep: bool = True,
) -> Gradients:
    """FSDP2 gives the shards' gradients only to `.grad`, so the user's are set aside meanwhile."""
    unsynced = (
        "FSDP2 is holding gradients back, which would mix the loss's with the constraint's. Do not "
        "use set_requires_gradient_sync(False); with accelerate, set sync_each_batch=True"
    )
    gathered = graph.parameters(list(graph.nodes(values)))
    with ranks.together():
        if not gathered:
            raise ValueError(
                "with FSDP2 the value must come from the model's forward pass, on every rank, even "
                "where its weight is 0"
            )
        if any(hasattr(leaf, "device_mesh") for leaf in gathered):
            raise ValueError(
                "with FSDP2 the value must come from the model's outputs, not its weights"
            )
        if any(leaf.grad is not None for leaf in gathered):
            raise ValueError(unsynced)
    with weights.gradients_replaced([None] * len(weights.params)):
        torch.autograd.backward(values, seeds, retain_graph=keep)
        gradients = [param.grad for param in weights.params]
    if all(gradient is None for gradient in gradients):
        for leaf in gathered:
            leaf.grad = None
        raise ValueError(unsynced)
    if sum(gradient is not None for gradient in gradients) < len(gathered):
        raise ValueError("with FSDP2 the optimizer must hold every parameter that requires grad")
    return gradients
