"""Passes over the data: the training batches give directions, and the held-out ones values."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._core.arrays import spans, to_host
from .._core.deepspeed import refuse_deepspeed
from .._core.reading import POLICY, read
from .._torch.graph import forgive_empty_means
from .._torch.padding import paddings
from .._torch.ranks import Ranks
from ..anchor._modes import noiseless
from ..constraint import Constraints
from ..evaluation._batches import count_samples
from ..evaluation._evaluate import _Tally
from ._point import Point
from ._span import Span, copy, write

Judge = Callable[[Any], tuple[Tensor, Constraints]]
MAX_ENTRIES = 32
NO_POLICY = (
    "a policy cannot be finished: its loss is a surrogate, so finish and frontier could ruin its "
    "reward. Train under the limits, and calibrate them for a margin. To see what another bound "
    "costs, read the report's price, or train under that bound"
)
_TRAINING_BATCHES = 32  # It reads this many, or as many as are held out if that is more.


class Passes:
    """Every rank makes the same calls, and gets the same numbers."""

    def __init__(
        self,
        model: nn.Module,
        training: Iterable[Any],
        held_out: Iterable[Any],
        judge: Judge,
        most: int,
        group: Any,
        progress: bool,
    ) -> None:
        self.model, self.params = model, trainable(model)
        self.ranks = Ranks(group, self.params[0].device)
        self.count = self.samples = 0
        self.rows: dict[str, slice] = {}  # Each constraint's rows, among all `row_count` of them.
        self.row_count = 0
        self.loss_spread = 0.0  # The standard deviation of one held-out sample's loss.
        self._losses: list[tuple[float, int]] = []  # As `_Tally.losses`, in the first pass.
        self._judge, self._most, self._batches = judge, most, 0
        self._training: Any = training  # `start` replaces it with a list of its first batches.
        self._held_out = list(held_out) if isinstance(held_out, Iterator) else held_out
        self._progress = progress and (self.ranks.count == 1 or not torch.distributed.get_rank())

    @property
    def trains_last_layer(self) -> bool:
        params = list(self.model.parameters())
        return ([p for p in params if p.ndim > 1] or params)[-1].requires_grad

    def start(self) -> Point:
        """The first pass. It refuses what cannot be finished, at the first batch that shows it."""
        tally, sizes = _Tally(), dict[str, int]()
        with self.ranks.together(), self.running(graph=False):
            for batch, loss, constraints in self.judged():
                sizes |= count_rows(constraints, self._most)
                tally.add(loss, constraints, batch)
        point = self._point(tally, np.zeros(0))
        if not point.evaluation:
            raise ValueError("held_out is empty, or none of its batches gave a constraint")
        if not math.isfinite(point.loss):
            raise ValueError(f"the loss on the held-out data is {point.loss}")
        sizes = {name: size for some in self.ranks.gather(sizes) for name, size in some.items()}
        self.rows = spans((name, sizes[name]) for name in point.evaluation)
        self.row_count, self._losses = sum(sizes.values()), tally.losses
        batches, samples = self.ranks.sum(
            np.array([self._batches, sum(n for _, n in tally.losses)])
        )
        self.samples, self.loss_spread = int(samples), self._pooled(tally.losses)[1]
        with self.ranks.together(np.zeros(1)) as meeting, self.running():
            most = max(_TRAINING_BATCHES, math.ceil(batches / self.ranks.count))
            self._training = list(islice(self._training, most))
            meeting.numbers += len(self._training)
        if not meeting.numbers[0]:
            raise ValueError("training is empty: give it the batches that the model learned from")
        return point

    def measure(self, span: Span) -> Point | None:
        """At the present weights. None if a figure is not finite there."""
        tally, slopes = _Tally(), []
        with self.ranks.together(np.zeros(span.size + 1)) as meeting, self.running():
            for batch, loss, constraints in self.judged():
                share = count_samples(batch) / self.samples
                slopes += [share * span.slopes(loss)] if share else []
                try:
                    tally.add(loss, constraints, batch)
                except ValueError:
                    meeting.numbers[0] = np.nan
            if slopes:
                meeting.numbers[1:] = to_host(torch.stack(slopes).sum(0))
        if not np.isfinite(meeting.numbers).all():
            return None
        point = self._point(tally, meeting.numbers[1:])
        return point if math.isfinite(point.loss) else None

    def blank_rise(self) -> tuple[float, float]:
        """How much higher the loss is with the trainable weights at zero, and the error of that.

        Both are NaN if the model cannot run so.
        """
        kept, rises = copy(self.params), [(math.nan, 1)]
        write(self.params, [param.new_zeros(()) for param in self.params])
        with suppress(ValueError, RuntimeError), self.running(graph=False):
            losses = [float(loss) for _, loss, _ in self.judged()]
            pairs = zip(losses, self._losses, strict=False)
            rises = [(new - old, count) for new, (old, count) in pairs]
        write(self.params, kept)
        rise, spread = self._pooled(rises)
        return rise, spread / math.sqrt(self.samples)

    def training_violation(self) -> float:
        tally = _Tally()
        with self.ranks.together(), self.running(graph=False):
            for batch in self._training:
                tally.add(None, self._judge(batch)[1], batch)
        return tally.result(self.ranks).violation

    def training_values(self) -> Iterator[tuple[int, float, Tensor]]:
        """Each row's number, weight and value in each training batch. The loss is the last row.

        Each value has a forward pass of its own, since some graphs bear only one backward pass.
        """
        for batch in self._training:
            for name, rows in self.rows.items():
                for row in range(rows.stop - rows.start):
                    reading = read(_pair(self._judge(batch))[1]).get(name)
                    if reading is not None and len(reading.weight) != rows.stop - rows.start:
                        raise ValueError(
                            f"constraint {name!r} has other entries in training than in held_out. "
                            "For groups, list them all in categories"
                        )
                    if reading is not None and reading.weight[row]:
                        forgive_empty_means({name: reading})
                        yield rows.start + row, reading.weight[row], reading.value.flatten()[row]
            yield self.row_count, count_samples(batch), _pair(self._judge(batch))[0]

    def say(self, text: str) -> None:
        if self._progress:
            print(f"\r{text:<72}", end="", file=sys.stderr, flush=True)

    def end_line(self) -> None:
        if self._progress:
            print(file=sys.stderr)

    def judged(self) -> Iterator[tuple[Any, Tensor, Constraints]]:
        """One pass over the held-out data: each batch, with its loss and its constraints."""
        self.count, batches = self.count + 1, 0
        for given, padding in zip(self._held_out, paddings(self._held_out), strict=False):
            (batch,), counts = padding.trimmed(given)
            loss, constraints = _pair(self._judge(batch))
            batches += 1
            if counts:
                yield batch, loss, constraints
        if 2 * batches < self._batches:  # A shuffled loader that packs texts may vary a little.
            raise ValueError(
                f"held_out gave {self._batches} batches at first, and only {batches} when it was "
                "read again. If it can be read only once, pass list(held_out)"
            )
        self._batches = batches

    def _pooled(self, batches: list[tuple[float, int]]) -> tuple[float, float]:
        """The samples' mean and standard deviation, from each batch's mean and size."""
        pairs = [pair for some in self.ranks.gather(batches) for pair in some if pair[1]]
        means, counts = np.transpose(pairs)
        with np.errstate(invalid="ignore"):
            mean = np.average(means, weights=counts)
            return float(mean), math.sqrt(counts @ (means - mean) ** 2 / max(len(means) - 1, 1))

    def _point(self, tally: _Tally, slopes: np.ndarray) -> Point:
        evaluation = tally.result(self.ranks)
        loss = math.nan if evaluation.loss is None else evaluation.loss
        self.say(f"Finishing: pass {self.count}, held-out loss {loss:.4g}")
        return Point(evaluation=evaluation, loss=loss, slopes=slopes)

    @contextmanager
    def running(self, graph: bool = True) -> Iterator[None]:
        """In evaluation mode, with the same random numbers in every pass."""
        torch.clear_autocast_cache()  # Before torch 2.7, it may hold casts that have no graph.
        with ExitStack() as stack:
            devices = {param.device for param in self.params if not param.is_cpu}
            kind = next((device.type for device in devices), "cpu")
            stack.enter_context(torch.random.fork_rng(list(devices), device_type=kind))
            stack.enter_context(torch.set_grad_enabled(graph))
            stack.enter_context(noiseless(self.model))
            modules = list(self.model.modules())
            for module in modules:
                if isinstance(module, DistributedDataParallel):
                    stack.enter_context(module.no_sync())
            if any(isinstance(module, nn.RNNBase) for module in modules):
                # cuDNN has no backward pass for these in evaluation mode.
                stack.enter_context(torch.backends.cudnn.flags(enabled=False))
            if "torch._dynamo" in sys.modules:  # a compiled graph may not bear a second backward
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            yield


def count_rows(constraints: Constraints, most: int) -> dict[str, int]:
    """How many rows each constraint has. It refuses constraints that cannot be finished."""
    readings = read(constraints, graph=False)
    for name, reading in readings.items():
        if reading.indexed:
            raise ValueError(
                f"constraint {name!r} has a limit for each sample, which held-out data says "
                "nothing of. Train under it, and leave it out of finishing"
            )
        if reading.spec.kind == POLICY:
            raise ValueError(f"constraint {name!r} is a policy_mean, and {NO_POLICY}")
    sizes = {name: len(reading.weight) for name, reading in readings.items()}
    total = sum(sizes.values())
    if total > most:
        raise ValueError(
            f"the constraints have {total} entries, or groups' rates behind their gaps. Each "
            "takes a copy of the trainable weights, and several passes over the data. Give "
            f"only those that matter, or call finish with max_entries={total} in place of {most}"
        )
    return sizes


def trainable(model: nn.Module) -> list[Tensor]:
    """The weights that finishing may move. It refuses a model that cannot be finished."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    refuse_deepspeed(model.parameters())
    params: list[Tensor] = [param for param in model.parameters() if param.requires_grad]
    if not params:
        raise ValueError(
            "the model has no trainable weight to move. Call requires_grad_() on it, or on a part "
            "of it. Load a PEFT adapter with is_trainable=True"
        )
    if any(hasattr(p, "device_mesh") or hasattr(p, "_fsdp_flattened") for p in params):
        raise ValueError(
            "a sharded model cannot be finished. Save it, and load it whole or under DDP. With "
            "only its last layers trainable, finishing takes little more memory than evaluation"
        )
    if any(param.is_complex() for param in params):
        raise TypeError("complex parameters are not supported: use torch.view_as_real")
    return params


def _pair(given: Any) -> tuple[Tensor, Constraints]:
    if not (isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], Tensor)):
        raise TypeError(
            "constraints(batch) must return the pair (loss, constraints), since the limits are met "
            f"at the least loss. It returned a {type(given).__name__}"
        )
    if given[0].numel() != 1:
        raise ValueError(f"the loss must be one number, but has shape {tuple(given[0].shape)}")
    return given
