"""Passes over the data: the training batches give directions, and the held-out ones values."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_leaves

from .._arrays import SIGNS, spans, to_device, to_host
from .._deepspeed import refuse_deepspeed
from .._reading import read
from .._torch.padding import paddings
from .._torch.ranks import Ranks
from .._tuning.modes import noiseless
from ..constraint import _Constraints
from ..evaluation import Evaluation, _Tally
from .span import Gradients, Span, copy, write

Judge = Callable[[Any], tuple[Tensor, _Constraints]]
_TRAINING_BATCHES = 32  # or as many as are held out, if that is more


@dataclass(frozen=True, eq=False)
class Point:
    """The held-out figures at some weights. The arrays have every entry, end to end."""

    evaluation: Evaluation
    loss: float
    slopes: np.ndarray  # of the loss, by its place in the span

    @cached_property
    def records(self) -> list[dict[str, Any]]:
        return self.evaluation.to_records()

    @property
    def entries(self) -> dict[str, slice]:
        return spans((name, found.value.numel()) for name, found in self.evaluation.items())

    @cached_property
    def values(self) -> np.ndarray:
        return self._column("value")

    @property
    def errors(self) -> np.ndarray:
        return self._column("error")

    @property
    def limits(self) -> np.ndarray:
        limits = np.array([self._column("lower"), self._column("upper")])
        return np.where(np.isnan(limits), SIGNS * np.inf, limits)

    @property
    def shares(self) -> np.ndarray:
        """The entries that are a share of samples, or a ratio of such that is at most 1."""
        evidence = (finding._evidence for finding in self.evaluation.values())
        counted = np.concatenate([e.counted & e.positive for e in evidence if e is not None])
        return counted & (self.values <= 1) & (self.limits[0] <= 1)

    @cached_property
    def spreads(self) -> np.ndarray:
        """(2, entries): the errors below and above, as the interval has them. 0 if not known.

        These allow for small counts, for skew, and for an error that is itself unsure.
        """
        ends = np.array([self._column("interval_low"), self._column("interval_high")])
        spreads = abs(ends - self.values) / special.ndtri((1 + self._column("confidence")) / 2)
        return np.nan_to_num(np.where(np.isnan(spreads), self.errors, spreads))

    def _column(self, key: str) -> np.ndarray:
        return np.array([record[key] for record in self.records], dtype=float)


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
        refuse_deepspeed(model.parameters())
        self.params = _trainable(model)
        self.ranks = Ranks(group, self.params[0].device)
        self.count = self.samples = self._batches = 0
        self.rows: dict[str, slice] = {}  # each constraint's, in the span
        self._model, self._judge, self._most = model, judge, most
        self._training, self._taken = training, list[Any]()
        self._held_out = list(held_out) if isinstance(held_out, Iterator) else held_out
        self._progress = progress and (self.ranks.count == 1 or not torch.distributed.get_rank())

    def start(self) -> Point:
        """The first pass. It refuses what cannot be finished, at the first batch that shows it."""
        tally, sizes = _Tally(), dict[str, int]()
        with self.ranks.together(np.zeros(2)) as meeting, self._running(graph=False):
            for batch, loss, constraints in self._judged():
                sizes |= self._sizes(constraints)
                tally.add(loss, constraints)
                meeting.numbers += 1, _length(batch)
        self._batches = math.ceil(meeting.numbers[0] / self.ranks.count)
        self.samples = int(meeting.numbers[1])
        self.rows = spans(
            {n: s for some in self.ranks.gather(sizes) for n, s in some.items()}.items()
        )
        if not (point := self._point(tally, np.zeros(0))).evaluation:
            raise ValueError("held_out is empty, or none of its batches gave a constraint")
        if not math.isfinite(point.loss):
            raise ValueError(f"the loss on the held-out data is {point.loss}")
        return point

    def measure(self, span: Span) -> Point | None:
        """At the present weights. None if a figure is not finite there."""
        tally, slopes = _Tally(), []
        with self.ranks.together(np.zeros(len(span.gram) + 2)) as meeting, self._running():
            for _, loss, constraints in self._judged():
                slopes.append(span.slopes(loss))
                try:
                    tally.add(loss, constraints)
                except ValueError:
                    meeting.numbers[0] = 1
            if slopes:
                meeting.numbers[1:] = len(slopes), *to_host(torch.stack(slopes).sum(0))
        if meeting.numbers[0] or not np.isfinite(meeting.numbers).all():
            return None
        point = self._point(tally, span.by_place(meeting.numbers[2:] / meeting.numbers[1]))
        return point if math.isfinite(point.loss) else None

    def blank_loss(self) -> float:
        """With the trainable weights at zero. NaN if the model cannot run so."""
        kept, sums = copy(self.params), np.array([np.nan, 1])
        write(self.params, [param.new_zeros(()) for param in self.params])
        with suppress(ValueError, RuntimeError), self._running(graph=False):
            losses = [float(loss) for _, loss, _ in self._judged()]
            sums = np.array([sum(losses), len(losses)])
        write(self.params, kept)
        return float(np.divide(*self.ranks.sum(sums)))

    def span(self, origin: list[Tensor]) -> Span:
        """Its rows are the constraints' gradients, the loss's, and `Span`'s own two."""
        count = max(rows.stop for rows in self.rows.values())
        with self.ranks.together(np.zeros(count + 1)) as meeting, self._running():
            gradients, weights = Gradients(self.params, count + 3), meeting.numbers
            most = max(_TRAINING_BATCHES, self._batches)
            self._taken = self._taken or list(islice(self._training, most))
            for batch in self._taken:
                loss, constraints = _pair(self._judge(batch))
                gradients.add(count, loss, squared=True)
                weights[count] += 1
                for name, reading in read(constraints).items():
                    rows = self.rows.get(name, slice(0, 0))
                    if rows.stop and rows.stop - rows.start != len(reading.weight):
                        raise ValueError(
                            f"constraint {name!r} has other entries in training than in held_out. "
                            "For groups, list them all in categories"
                        )
                    for row in np.flatnonzero(reading.weight[: rows.stop]).tolist():
                        weight = float(reading.weight[row])
                        gradients.add(rows.start + row, weight * reading.value.flatten()[row])
                        weights[rows.start + row] += weight
        if not meeting.numbers[count]:
            raise ValueError("training is empty: give it the batches that the model learned from")
        with torch.autocast(self.params[0].device.type, enabled=False):
            for sums, squares in zip(gradients.rows, gradients.squares, strict=True):
                self.ranks.sum_(squares), self.ranks.sum_(sums)
                sums[:-2] /= to_device(np.where(meeting.numbers, meeting.numbers, 1), sums)[:, None]
            span = Span(gradients, origin)
        if not span.gram[:-2, :-2].any():
            raise ValueError(
                "neither the loss nor a constraint depends on this model's trainable weights. "
                "Does `constraints` call another copy of the model?"
            )
        return span

    def say(self, text: str) -> None:
        if self._progress:
            print(f"\r{text:<72}", end="", file=sys.stderr, flush=True)

    def end_line(self) -> None:
        if self._progress:
            print(file=sys.stderr)

    def _judged(self) -> Iterator[tuple[Any, Tensor, _Constraints]]:
        self.count += 1
        for given, padding in zip(self._held_out, paddings(self._held_out), strict=False):
            (batch,), counts = padding.trimmed(given)
            loss, constraints = _pair(self._judge(batch))
            if counts:
                yield batch, loss, constraints

    def _point(self, tally: _Tally, slopes: np.ndarray) -> Point:
        evaluation = tally.result(self.ranks)
        loss = math.nan if evaluation.loss is None else evaluation.loss
        self.say(f"Finishing: pass {self.count}, held-out loss {loss:.4g}")
        return Point(evaluation=evaluation, loss=loss, slopes=slopes)

    def _sizes(self, constraints: _Constraints) -> dict[str, int]:
        readings = read(constraints, graph=False)
        for name, reading in readings.items():
            if reading.indexed:
                raise ValueError(
                    f"constraint {name!r} has a limit for each sample, which held-out data says "
                    "nothing of. Train under it, and leave it out here"
                )
        sizes = {name: len(reading.weight) for name, reading in readings.items()}
        if (total := sum(sizes.values())) > self._most:
            raise ValueError(
                f"the constraints have {total} entries, or groups' rates behind their gaps. Each "
                "takes a copy of the trainable weights, and several passes over the data. Give "
                f"only those that matter, or pass max_entries={total} in place of {self._most}"
            )
        return sizes

    @contextmanager
    def _running(self, graph: bool = True) -> Iterator[None]:
        """In evaluation mode, with the same random numbers in every pass."""
        with ExitStack() as stack:
            devices = {param.device for param in self.params if not param.is_cpu}
            kind = next((device.type for device in devices), "cpu")
            stack.enter_context(torch.random.fork_rng(list(devices), device_type=kind))
            stack.enter_context(torch.set_grad_enabled(graph))
            stack.enter_context(noiseless(self._model))
            modules = list(self._model.modules())
            for module in modules:
                if isinstance(module, DistributedDataParallel):
                    stack.enter_context(module.no_sync())
            if any(isinstance(module, nn.RNNBase) for module in modules):
                # cuDNN has no backward pass for these in evaluation mode.
                stack.enter_context(torch.backends.cudnn.flags(enabled=False))
            if "torch._dynamo" in sys.modules:  # a compiled graph may not bear a second backward
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            yield


def _trainable(model: nn.Module) -> list[Tensor]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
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


def _pair(given: Any) -> tuple[Tensor, _Constraints]:
    if not (isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], Tensor)):
        raise TypeError(
            "constraints(batch) must return the pair (loss, constraints), since the limits are met "
            f"at the least loss. It returned a {type(given).__name__}"
        )
    if given[0].numel() != 1:
        raise ValueError(f"the loss must be one number, but has shape {tuple(given[0].shape)}")
    return given


def _length(batch: Any) -> int:
    """How many samples it holds, going by its first tensor."""
    leaves = tree_leaves(dict(batch) if hasattr(batch, "keys") else batch)
    shapes = (getattr(leaf, "shape", ()) for leaf in leaves)
    return next((shape[0] for shape in shapes if shape), len(leaves))
